"""Each quick route gives what the plain one does."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.preprocessing import OneHotEncoder

import skics.stats._hodges_lehmann as pairs
from skics import stats
from skics.exceptions import DegenerateDataWarning, FewClustersWarning
from tests.helpers import (
    ESTIMATORS,
    MODELS,
    Linear,
    Logistic,
    Resampler,
    close,
    each_covariance,
    make,
    same_fit,
)


def one_hot(kind, n_levels, drop):
    X, y, groups = make(kind, n_clusters=12 * n_levels)
    dummies = OneHotEncoder(drop=drop).fit_transform((X.index.to_numpy() % n_levels)[:, None])
    return sparse.hstack([sparse.csr_array(X + [0, 50, 0]), dummies], format="csr"), y, groups


@pytest.mark.filterwarnings("ignore:Aliased")
@each_covariance
@pytest.mark.parametrize("drop", ["first", None])
def test_sparse_and_wide(kind, cov_type, drop, monkeypatch):
    X, y, groups = one_hot(kind, 20, drop)
    model = ESTIMATORS[kind](cov_type=cov_type)
    if kind == "resampler":
        model.set_params(n_resamples=3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FewClustersWarning)
        plain = clone(model).fit(X.toarray(), y, groups).summary()
        monkeypatch.setattr("skics._inputs.features._MOST_DENSITY", 1)
        monkeypatch.setattr("skics._core.arrays.WIDE", 5)
        close(model.fit(X, y, groups).summary(), plain, rtol=1e-6, equal_nan=True)


@pytest.mark.parametrize("gather_cost", [0, 20])
def test_sparse_leverage_and_degenerate_levels(gather_cost, monkeypatch):
    monkeypatch.setattr("skics._fitting.block._GATHER_COST", gather_cost)
    X, y, groups = one_hot("logistic", 110, "first")
    extra = np.column_stack(
        [groups < 4, groups == np.bincount(groups).argmax(), (groups // 20 == 9) & (y == 1)]
    )
    X = sparse.hstack([X, sparse.csr_array(extra * 1.0)], format="csr")
    found = []
    for form in (X, X.toarray()):
        with pytest.warns(DegenerateDataWarning, match="separation|Only one"):
            model = Logistic().fit(form, y, groups)
        with pytest.warns(FewClustersWarning, match="test of 'x112' "):
            found.append(model.summary().dropna())
    close(*found, rtol=1e-6)
    assert len(found[0]) == X.shape[1] - 1


def test_a_nearly_aliased_column_is_kept():
    X, y, groups = make()
    close(
        Linear()
        .fit(X.assign(b=X["a"] + 1e-7 * X["b"]), y, groups)
        .predict(X.assign(b=X["a"] + 1e-7 * X["b"])),
        Linear().fit(X, y, groups).predict(X),
        atol=1e-6,
    )


@pytest.mark.parametrize("kind", ["huber", "logistic", "poisson"])
@pytest.mark.parametrize("cov_type", ["sandwich", "monte_carlo"])
@pytest.mark.parametrize("n_clusters", [16, 100])
@pytest.mark.filterwarnings("ignore:.*draws failed|The variance of")
def test_batched_draws(kind, cov_type, n_clusters, monkeypatch):
    X, y, groups = make(kind, n_clusters=n_clusters)
    model, weights = Resampler(MODELS[kind](), cov_type=cov_type), 1 + X.index % 3
    batched = clone(model).fit(X, y, groups, sample_weight=weights)
    monkeypatch.setattr("skics._estimators.resampler.batches._MOST_STEPS", 0)
    same_fit(model.fit(X, y, groups, sample_weight=weights), batched, rtol=1e-6, equal_nan=True)
    assert model.n_failed_ == batched.n_failed_


@pytest.mark.parametrize("digits", [0, 2, 12])
@pytest.mark.parametrize("n_clusters", [3, 2000])
def test_selection_among_many_rows(digits, n_clusters, monkeypatch):
    rng = np.random.default_rng(0)
    groups = rng.integers(n_clusters, size=6000) ** 2 // n_clusters
    x, levels = (rng.standard_t(2, 6000) + groups % 3).round(digits), [0, 0.25, 0.5, 0.51, 1]

    def everything():
        return [
            *(
                stats.hodges_lehmann(x, groups=groups, weighting=w)
                for w in ("cluster", "observation")
            ),
            *(
                stats.median(x, m, groups=groups, weighting="observation")
                for m in ("inverted_cdf", "averaged_inverted_cdf")
            ),
            *stats.quantile(x, levels, groups=groups),
            *stats.quantile(x, levels[1:3], groups=groups, weighting="first"),
            *stats.describe(x, groups=groups)[0],
        ]

    plain = everything()
    monkeypatch.setattr(pairs, "_MANY_ROWS", 100)
    monkeypatch.setattr("skics._core.quantiles._SAMPLE_ROWS", 600)
    monkeypatch.setattr("skics._core.quantiles._MARGIN", 0.08)
    close(everything(), plain, rtol=1e-14, atol=1e-15)
