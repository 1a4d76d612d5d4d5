"""Designs that cannot support every number."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from skics.exceptions import DegenerateDataWarning, FewClustersWarning, SeparationWarning
from tests.helpers import (
    COMBINATIONS,
    ESTIMATORS,
    MODELS,
    Huber,
    Linear,
    Logistic,
    Resampler,
    close,
    each_covariance,
    each_model,
    ignore_few_clusters,
    make,
)

pytestmark = ignore_few_clusters

INFERENCE = ["std_error", "statistic", "pvalue", "ci_low", "ci_high"]
each_sandwich = pytest.mark.parametrize("cov_type", ["CR0", "CR1", "CR1S", "CR3"])
each_weighted = pytest.mark.parametrize(
    ("kind", "cov_type"), [c for c in COMBINATIONS if c[0] in MODELS]
)


def undefined_terms(model):
    table = model.summary()[INFERENCE]
    assert (table.isna().all(axis=1) | np.isfinite(table).all(axis=1)).all()
    return table.index[table["pvalue"].isna()].tolist()


@each_weighted
@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
def test_one_cluster(kind, cov_type):
    X, y, groups = make(kind)
    with pytest.warns(DegenerateDataWarning, match="only one cluster"):
        model = MODELS[kind](cov_type=cov_type).fit(X, y, groups * 0)
    close(model.params_, MODELS[kind](weighting="observation").fit(X, y, groups).params_)
    assert undefined_terms(model) == ["intercept", "a", "b", "c"]


def test_the_resampler_needs_a_cluster_for_each_term():
    X, y, groups = make()
    with pytest.raises(ValueError, match=r"1 cluster.*cannot fit 4 terms"):
        Resampler().fit(X, y, groups * 0)
    with pytest.warns(DegenerateDataWarning, match="zero or negative"):
        assert np.isnan(Resampler().fit(X, y, groups % 4).coef_se_).all()


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@each_model
def test_few_clusters_warn_when_inference_is_asked_for(kind):
    X, y, groups = make(kind, n_clusters=39)
    model = MODELS[kind]().fit(X, y, groups)
    for ask in (
        model.summary,
        model.conf_int,
        lambda: model.wald_test("a"),
        lambda: model.predict_interval(X),
    ):
        with pytest.warns(FewClustersWarning, match="39 clusters.*CR2") as caught:
            ask()
        assert caught[0].filename == __file__
    MODELS[kind]().fit(*make(kind, n_clusters=40)).summary()


@each_weighted
def test_a_joint_test_needs_more_clusters_than_terms(kind, cov_type):
    X, y, groups = make(kind)
    model = MODELS[kind](cov_type=cov_type).fit(X, y, groups % 3)
    with pytest.raises(ValueError, match=r"3 term.*only 3 cluster"):
        model.wald_test(["a", "b", "c"])


@each_covariance
@pytest.mark.parametrize(
    ("inside", "outside", "lost"), [(1, 0, ["rare"]), (0, 1, ["intercept", "rare"])]
)
def test_a_column_that_differs_in_one_cluster_only(kind, cov_type, inside, outside, lost):
    X, y, groups = make(kind)
    X["rare"] = np.where(groups == np.bincount(groups).argmax(), inside, outside)
    with pytest.warns(DegenerateDataWarning, match="Only one cluster determines.*'rare'"):
        model = ESTIMATORS[kind](cov_type=cov_type).fit(X, y, groups)
    assert undefined_terms(model) == lost
    with pytest.warns(DegenerateDataWarning, match="intervals are NaN"):
        limits = model.predict_interval(X)
    assert (np.isnan(limits[:, 0]) == (X["rare"] == inside)).all()


@each_sandwich
@pytest.mark.parametrize("bread", ["derivative", "weights"])
@pytest.mark.parametrize("line", [[2, 1, -3, 0], [5, 0, 0, 0], [0, 0, 0, 0]])
@pytest.mark.parametrize("outlier", [0, 50])
def test_huber_on_an_exact_line(cov_type, bread, line, outlier):
    X, _, groups = make()
    y = line[0] + X.to_numpy() @ line[1:] + outlier * (X.index == 7)
    with pytest.warns(DegenerateDataWarning, match="scale is zero"):
        model = Huber(cov_type=cov_type, bread=bread).fit(X, y, groups)
    close(model.params_, line, atol=1e-9)
    assert model.scale_ == 0
    assert np.flatnonzero(model.outliers_).tolist() == ([7] if outlier else [])
    assert len(undefined_terms(model)) == 4


@pytest.mark.parametrize(
    ("kind", "cov_type"), [c for c in COMBINATIONS if c[0] not in ("huber", "logistic")]
)
@pytest.mark.parametrize("slope", [0, 0.3])
def test_an_exact_fit_has_no_confident_pvalues(kind, cov_type, slope):
    X, _, groups = make()
    y = np.exp(1 + slope * X["a"]) if kind == "poisson" else 1 + slope * X["a"]
    with pytest.warns(DegenerateDataWarning, match="fit is exact"):
        model = ESTIMATORS[kind](cov_type=cov_type).fit(X, y, groups)
    close(model.params_, [1, slope, 0, 0])
    assert len(undefined_terms(model)) == 4


def test_tiny_noise_is_not_an_exact_fit():
    X, y, groups = make()
    for model in (Linear, Huber):
        small = model().fit(X, X["a"] + 1e-8 * y, groups)
        close(small.coef_se_ * 1e8, model().fit(X, y, groups).coef_se_, rtol=1e-5)


def test_huber_level_of_opposite_outliers_is_not_unique():
    X, y, groups = make()
    X["rare"], y[:2], groups[:2] = X.index < 2, [100, -100], [98, 99]
    with pytest.warns(DegenerateDataWarning, match="'rare' are not unique"):
        assert undefined_terms(Huber().fit(X, y, groups)) == ["rare"]


@each_sandwich
@pytest.mark.parametrize("kind", ["logistic", "poisson"])
@pytest.mark.parametrize("is_reference", [False, True])
def test_a_level_without_events(kind, cov_type, is_reference):
    X, y, groups = make(kind)
    level = groups < 8
    with pytest.warns(SeparationWarning, match="separation.*'level'"):
        model = MODELS[kind](cov_type=cov_type).fit(
            X.assign(level=level ^ is_reference), y * ~level, groups
        )
    assert undefined_terms(model) == ["intercept"] * is_reference + ["level"]
    rest = MODELS[kind](cov_type=cov_type).fit(X[~level], y[~level], groups[~level])
    close(model.params_[1:4], rest.params_[1:])
    if cov_type in ("CR0", "CR3"):  # the others' factors count the clusters
        close(model.params_cov_[1:4, 1:4], rest.params_cov_[1:, 1:], rtol=1e-6)


@each_sandwich
@pytest.mark.parametrize("n_clusters", [40, 4000])
def test_complete_separation(cov_type, n_clusters):
    X, _, groups = make(n_clusters=n_clusters)
    y = X["a"] + X["b"] > 0.2
    with pytest.warns(SeparationWarning):
        model = Logistic(cov_type=cov_type).fit(X, y, groups)
    assert len(undefined_terms(model)) == 4
    assert (model.predict(X) == y).all()


@pytest.mark.parametrize("kind", ["huber", "logistic", "poisson"])
def test_max_iter(kind):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = MODELS[kind](max_iter=1).fit(*make(kind))
    assert model.n_iter_ == 1
    assert len(undefined_terms(model)) == 4


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@each_weighted
@settings(max_examples=10)
@given(seed=st.integers(0, 10_000), tol=st.sampled_from([1e-8, 1e-4]))
def test_a_lone_column_is_found_whatever_its_values(kind, cov_type, seed, tol):
    X, y, groups = make(kind, seed=seed)
    X["rare"] = (groups == np.bincount(groups).argmax()) * np.random.default_rng(seed).normal(
        size=len(y)
    )
    model = MODELS[kind](cov_type=cov_type, **({} if kind == "linear" else {"tol": tol}))
    with pytest.warns(DegenerateDataWarning, match="'rare'"):
        assert undefined_terms(model.fit(X, y, groups)) == ["rare"]


@pytest.mark.parametrize("cov_type", ["CR0", "CR2", "CR3"])
def test_an_outcome_centred_in_each_cluster_says_nothing_of_cluster_level_terms(cov_type):
    X, _, groups = make()
    y = X["a"] - X["a"].groupby(groups).transform("mean")
    with pytest.warns(DegenerateDataWarning, match="zero or negative"):
        assert undefined_terms(Linear(cov_type=cov_type).fit(X[["c"]], y, groups)) == [
            "intercept",
            "c",
        ]
