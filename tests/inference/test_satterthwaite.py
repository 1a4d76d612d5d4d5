"""CR2's degrees of freedom: exact, or within 2% where they are approximated."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skics._core import arrays
from skics._inference import exact_df, pairwise_moments
from skics._inference import satterthwaite as degrees
from skics._inference.approximate_df import approximate_df
from skics._inference.concentrated_df import concentrated_df
from skics.exceptions import DegenerateDataWarning
from tests.definitions import dense_cr2, size_weights, with_ones
from tests.helpers import (
    EVERY_MODEL,
    SMOOTH_MODELS,
    Cox,
    Linear,
    Resampler,
    close,
    make,
    peak_memory,
)


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
def test_two_clusters_of_extreme_leverage():
    X, y, ids = make(n_clusters=20)
    X["rare"] = 1.0 * (ids == 0) + 1e-3 * (ids == 1)
    X["other"] = 1.0 * (ids == 2) + 1e-3 * (ids == 0) + 1e-3 * (ids == 3)
    X["third"] = 1.0 * (ids == 1) + 1e-2 * (ids == 2) + 1e-2 * (ids == 4)
    df = dense_cr2(with_ones(X), y, ids, size_weights(ids))[1]
    close(Linear(cov_type="CR2").fit(X, y, ids).summary()["df"], [*map(df, np.eye(7))], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@pytest.mark.parametrize("kind", SMOOTH_MODELS)  # a quantile's df hide those that are approximated
@pytest.mark.parametrize("weighting", ["cluster", "observation"])
def test_approximations_keep_their_bound(kind, weighting, monkeypatch):
    X, y, ids = make(kind, n_clusters=1200)
    X = X.assign(rare=ids < 60, half=ids % 2, skewed=np.exp(X["a"] * X["c"]))
    model = EVERY_MODEL[kind](cov_type="CR2", weighting=weighting).fit(X, y, ids)

    def figures():
        joint = [model.wald_test(terms).df for terms in (["b", "half"], ["rare", "skewed"])]
        return np.append(model.summary()["df"], [sum(df) - 1 for df in joint])

    monkeypatch.setattr(degrees, "_LITTLE_WORK", np.inf)
    exact = figures()
    monkeypatch.setattr(degrees, "_LITTLE_WORK", 0)
    monkeypatch.setattr(degrees, "_FIT_WORK", 0)
    errors = np.abs(figures() / exact - 1)
    assert 1e-9 < errors.max() < 0.02
    assert errors[exact <= 200].max() < 1e-9


@pytest.mark.parametrize("ratio", [1e4, 1e7])
def test_no_way_is_misled_by_weights_that_would_cancel(ratio, monkeypatch):
    X, y, ids = make(n_clusters=4000, largest=1)
    is_light = ids % 2 == 0
    light, heavy = is_light * X["a"], ~is_light * X["b"] / ratio
    model = Linear(cov_type="CR2", fit_intercept=False).fit(
        np.column_stack([light + heavy, light - heavy]),
        np.where(is_light, y, y / ratio),
        ids,
        sample_weight=np.where(is_light, 1, ratio**2),
    )
    geometry = model._uncertainty.geometry
    sets = np.linalg.eigh(geometry.squared_gram)[1].T[:, None, None]
    exact = degrees.cr2_df(geometry, sets)
    monkeypatch.setattr(degrees, "_LITTLE_WORK", 0)
    monkeypatch.setattr(degrees, "_FIT_WORK", 0)
    close(degrees.cr2_df(geometry, sets)[0], exact[0])


@pytest.mark.parametrize("kind", ["linear", "logistic"])
def test_many_contrasts_have_the_approximation_that_a_few_do(kind):
    X, y, ids = make(kind, n_clusters=3000)
    geometry = EVERY_MODEL[kind](cov_type="CR2").fit(X, y, ids)._uncertainty.geometry
    sets = geometry.standardised(np.random.default_rng(0).normal(size=(30, 1, 1, 4)))
    many = approximate_df(geometry, sets)
    assert np.isfinite(many[:5]).all()
    close(many[:5], approximate_df(geometry, sets[:5]), rtol=1e-4)


def with_centres(kind="linear", n_clusters=48, n_centres=12, **options):
    X, y, ids = make(kind, n_clusters, **options)
    dummies = pd.get_dummies(ids % n_centres, prefix="centre", drop_first=True, dtype=float)
    return X.join(dummies), y, ids


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@pytest.mark.parametrize("largest", [4, 90])  # the larger clusters are condensed
def test_centres_match_the_definition(largest):
    X, y, ids = with_centres(n_clusters=24, n_centres=8, largest=largest)
    weights = np.random.default_rng(1).lognormal(size=len(y))
    model = Linear(cov_type="CR2").fit(X, y, ids, sample_weight=weights)
    df = dense_cr2(with_ones(X), y, ids, size_weights(ids) * weights)[1]
    close(model.summary()["df"], [*map(df, np.eye(11))])
    close(model.wald_test([mixed := np.arange(11.0)]).df[1], df(mixed))


def test_a_joint_test_is_standardised_where_a_cluster_has_leverage_one():
    X, y, ids = make(n_clusters=12)
    weights = np.random.default_rng(0).lognormal(size=len(y))
    X["alone"] = 1.0 * (ids == np.bincount(ids).argmax())
    with pytest.warns(DegenerateDataWarning, match="alone"):
        model = Linear(cov_type="CR2").fit(X, y, ids, sample_weight=weights)
    df = dense_cr2(with_ones(X), y, ids, size_weights(ids) * weights)[1]
    close(sum(model.wald_test(["a", "b"]).df) - 1, df(np.eye(5)[1:3]))


def with_visits(kind="linear", n_clusters=60, **options):
    """Return data with a factor of 12 levels that varies within the clusters."""
    X, y, ids = make(kind, n_clusters, **options)
    visit = np.random.default_rng(0).integers(12, size=len(y))
    return X.join(pd.get_dummies(visit, prefix="visit", drop_first=True, dtype=float)), y, ids


@pytest.mark.parametrize("largest", [4, 90])
@pytest.mark.parametrize("outlier", [1, 1e3])  # which gives its cluster a leverage near 1
def test_predictions_match_the_definition(largest, outlier):
    X, y, ids = with_visits(n_clusters=24, largest=largest)
    X.loc[0, "a"], X["b"] = outlier, 2000 + X["b"]
    weights = np.random.default_rng(1).lognormal(size=len(y))
    model = Linear(cov_type="CR2").fit(X, y, ids, sample_weight=weights)
    Z = with_ones(X.assign(b=X["b"] - 2000))
    df = dense_cr2(Z, y, ids, size_weights(ids) * weights)[1]
    contrasts = model._uncertainty.in_theta(with_ones(X))
    close(model._errors_and_df(contrasts)[1][:, 0], [*map(df, Z)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@pytest.mark.parametrize("kind", ["linear", "huber", "logistic", "poisson"])
def test_many_predictions_have_the_limits_that_a_few_do(kind):
    X, y, ids = with_visits(kind, n_clusters=200)
    model = EVERY_MODEL[kind](cov_type="CR2").fit(X, y, ids)
    few = model.predict_interval(X[:10])
    for many in (X[:150], X.iloc[np.arange(12_000) % len(X)]):
        # Very many rows leave out pairs of clusters that hardly matter to their df.
        errors = np.abs(model.predict_interval(many)[:10] - few) / np.diff(few)
        assert errors.max() < (1e-10 if len(many) == 150 else 1e-3)


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
def test_single_terms_have_the_same_test_in_every_table():
    X, y, ids = with_centres()
    model = Linear(cov_type="CR2").fit(X, y, ids)
    tests, summary = model.term_tests(), model.summary().iloc[1:]
    close(tests[["df_denominator", "pvalue"]], summary[["df", "pvalue"]])
    close(tests["pvalue"], [model.wald_test(name).pvalue for name in X])


def test_a_cox_model_stores_its_rows_and_not_its_hessian_factors():
    X, y, ids = make("cox", n_clusters=300, largest=5)
    X = np.column_stack([X, np.random.default_rng(0).normal(size=(len(y), 37))])
    stored = pickle.dumps(model := Cox(cov_type="CR2").fit(X, y, ids))
    assert len(stored) < 1.4 * X.nbytes
    close((opened := pickle.loads(stored)).summary(), model.summary())
    assert len(pickle.dumps(opened)) < 1.4 * X.nbytes


@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
def test_the_bootstrap_has_a_t_reference():
    model = Resampler(cov_type="bootstrap", n_resamples=5, n_bootstrap=5).fit(*make())
    assert (model.summary()["df"] == 59).all()


@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
@pytest.mark.parametrize("largest", [4, 40])
@pytest.mark.parametrize("kind", [*EVERY_MODEL, "two outcomes"])
def test_pairs_of_clusters_give_the_same_joint_test_as_their_sum(kind, largest, monkeypatch):
    X, y, ids = with_centres(kind, n_clusters=60, n_centres=6, largest=largest)
    y = np.column_stack([y, y**2]) if kind == "two outcomes" else y
    weights = np.random.default_rng(1).lognormal(size=len(y))
    model = EVERY_MODEL.get(kind, Linear)(cov_type="CR2").fit(X, y, ids, sample_weight=weights)
    monkeypatch.setattr(pairwise_moments, "_BLOCK_ROWS", 50)
    found = []
    for work in (0, np.inf):
        monkeypatch.setattr(exact_df, "pairwise_work", lambda *_, work=work: work)
        found.append(model.wald_test(list(X.columns[2:])).df[1])
    close(*found, rtol=1e-9)


@pytest.mark.parametrize("kind", ["linear", "logistic"])
def test_a_centres_df_come_from_its_own_clusters(kind):
    X, y, ids = with_centres(kind, n_clusters=600, n_centres=30)
    covariance = EVERY_MODEL[kind](cov_type="CR2").fit(X, y, ids)._uncertainty
    contrasts = covariance.in_theta(with_ones(X)[:60])
    sets = covariance.geometry.standardised(contrasts[:, None, None])
    found = concentrated_df(covariance.geometry, sets[:, 0, 0])
    is_found = np.isfinite(found)
    assert is_found.mean() > 0.9
    close(found[is_found], exact_df.exact_df(covariance.geometry, sets)[is_found], rtol=2e-3)


def with_sites(n_clusters, n_sites):
    X, y, ids = make(n_clusters=n_clusters, largest=8)
    model = Linear(formula="y ~ a + C(site)", cov_type="CR2")
    return model.fit(X.assign(y=y, site=ids % n_sites), groups=ids)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
def test_a_journal_table_of_a_hundred_sites_is_small():
    model = with_sites(1500, 100)
    assert peak_memory(lambda: model.report(layout="journal")) < 200 * 2**20


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
def test_a_joint_test_that_cannot_be_had_leaves_only_its_own_cell_blank(monkeypatch):
    model = with_sites(300, 4)
    whole = model.report(layout="journal").table
    monkeypatch.setattr(arrays, "memory_limit", lambda: 1000)
    with pytest.warns(DegenerateDataWarning, match="GiB.*Test fewer terms, or use cov_type='CR3'"):
        report = model.report(layout="journal")
    assert (report.table != whole).to_numpy().sum() == 1
    assert "No joint test: for C(site)" in repr(report)
