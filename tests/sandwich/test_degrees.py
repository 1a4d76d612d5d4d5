"""CR2's degrees of freedom: exact by every way but one, and within 2% by that."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skics._inference import satterthwaite as degrees
from skics._inference.pairs import Pairs
from skics._inference.quartic import Pattern
from skics.exceptions import DegenerateDataWarning
from tests.definitions import dense_cr2, size_weights, with_ones
from tests.helpers import EVERY_MODEL, Cox, Linear, Logistic, Resampler, close, make


def test_two_clusters_of_extreme_leverage():
    X, y, ids = make(n_clusters=20)
    X["rare"] = 1.0 * (ids == 0) + 1e-3 * (ids == 1)
    X["other"] = 1.0 * (ids == 2) + 1e-3 * (ids == 0) + 1e-3 * (ids == 3)
    X["third"] = 1.0 * (ids == 1) + 1e-2 * (ids == 2) + 1e-2 * (ids == 4)
    df = dense_cr2(with_ones(X), y, ids, size_weights(ids))[1]
    close(Linear(cov_type="CR2").fit(X, y, ids).summary()["df"], [*map(df, np.eye(7))], rtol=1e-5)


@pytest.mark.parametrize("kind", EVERY_MODEL)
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
    contrasts = np.linalg.eigh(geometry["q"])[1].T
    exact = degrees.satterthwaite_df(geometry, contrasts)
    close(degrees.satterthwaite_df(geometry, np.tile(contrasts, (3, 1))), np.tile(exact, 3))
    close(Pairs.of(geometry, contrasts).satterthwaite_df(geometry, contrasts), exact)
    monkeypatch.setattr(degrees, "_LITTLE_WORK", 0)
    monkeypatch.setattr(degrees, "_FIT_WORK", 0)
    close(degrees.satterthwaite_df(geometry, contrasts)[0], exact[0])


def with_centres(kind="linear", n_clusters=48, n_centres=12, **options):
    X, y, ids = make(kind, n_clusters, **options)
    dummies = pd.get_dummies(ids % n_centres, prefix="centre", drop_first=True, dtype=float)
    return X.join(dummies), y, ids


@pytest.fixture
def by_pattern(monkeypatch):
    """Return a switch that makes the polynomials seem free, and refuses the direct way."""

    def switch(is_only_way=True):
        monkeypatch.setattr(degrees, "_LITTLE_WORK", 0)
        monkeypatch.setattr(degrees, "_FIT_WORK", np.inf)
        if is_only_way:
            monkeypatch.setattr(degrees, "_directly", None)

    return switch


@pytest.mark.parametrize("largest", [4, 90])  # the larger clusters are condensed
def test_centres_by_pattern_match_the_definition(largest, by_pattern):
    X, y, ids = with_centres(n_clusters=24, n_centres=8, largest=largest)
    weights = np.random.default_rng(1).lognormal(size=len(y))
    model = Linear(cov_type="CR2").fit(X, y, ids, sample_weight=weights)
    df = dense_cr2(with_ones(X), y, ids, size_weights(ids) * weights)[1]
    by_pattern()
    close(model.summary()["df"], [*map(df, np.eye(11))])
    close(model.wald_test([mixed := np.arange(11.0)]).df[1], df(mixed))


@pytest.mark.parametrize("kind", [kind for kind in EVERY_MODEL if kind != "cox"])
def test_centres_by_pattern_match_the_direct_way(kind, by_pattern):
    X, y, ids = with_centres(kind, n_clusters=240)
    model = EVERY_MODEL[kind](cov_type="CR2").fit(X, y, ids)
    size = len(pickle.dumps(model))

    def figures(model):
        joint = [model.wald_test([*X.columns[start:]]).df[1] for start in (0, 3, 12)]
        return np.concatenate([model.summary()["df"], model.term_tests()["pvalue"], joint])

    direct = figures(model)
    by_pattern()
    close(figures(model), direct, rtol=1e-10)
    stored = pickle.dumps(model)
    assert len(stored) < size + 100
    close(figures(pickle.loads(stored)), direct, rtol=1e-10)


def test_a_cluster_touches_its_own_centre_and_the_shared_columns():
    X, y, ids = with_centres(n_clusters=240)
    X["a"] = 2000 + 1e-3 * X["a"]
    pattern = Pattern.of(Linear(cov_type="CR2").fit(X, y, ids)._uncertainty.geometry)
    assert pattern.kinds.shape == (12, 4)


@pytest.mark.filterwarnings("ignore::skics.exceptions.DegenerateDataWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_pattern_allows_a_centre_without_events_and_one_with_a_single_cluster(by_pattern):
    X, y, ids = with_centres("logistic", n_clusters=240)
    X, y = X.assign(alone=ids == 0), y * (ids % 12 != 5)
    model = Logistic(cov_type="CR2").fit(X, y, ids)
    direct = model.summary()["df"]
    assert direct.index[direct.isna()].tolist() == ["centre_5", "alone"]
    by_pattern()
    close(model.summary()["df"], direct, equal_nan=True)


def test_a_joint_test_is_standardised_where_a_cluster_has_leverage_one():
    X, y, ids = make(n_clusters=12)
    weights = np.random.default_rng(0).lognormal(size=len(y))
    X["alone"] = 1.0 * (ids == np.bincount(ids).argmax())
    with pytest.warns(DegenerateDataWarning, match="alone"):
        model = Linear(cov_type="CR2").fit(X, y, ids, sample_weight=weights)
    df = dense_cr2(with_ones(X), y, ids, size_weights(ids) * weights)[1]
    close(sum(model.wald_test(["a", "b"]).df) - 1, df(np.eye(5)[1:3]))


def test_a_pattern_leaves_extreme_leverage_to_the_direct_way(by_pattern):
    X, y, ids = with_centres()
    X["rare"] = 1.0 * (ids == 0) + 1e-4 * (ids == 12)
    model = Linear(cov_type="CR2").fit(X, y, ids)
    joint, df = (
        model.wald_test(["a", "rare"]).df,
        dense_cr2(with_ones(X), y, ids, size_weights(ids))[1],
    )
    by_pattern(is_only_way=False)
    close(model.summary()["df"], [*map(df, np.eye(16))], rtol=1e-5)
    close(model.wald_test(["a", "rare"]).df, joint)


@given(st.integers(0, 10**6), st.integers(4, 9), st.integers(1, 6))
def test_any_pattern_gives_the_direct_moments(seed, n_centres, largest):
    rng, (X, y, ids) = np.random.default_rng(seed), make(seed=seed, largest=largest)
    centre, other = np.eye(n_centres)[ids % n_centres], np.eye(4)[rng.integers(4, size=len(y))]
    X = np.column_stack([X["a"], centre * X[["b"]].to_numpy(), centre[:, 1:], other[:, :1]])
    model = Linear(cov_type="CR2").fit(X, y, ids, sample_weight=rng.lognormal(size=len(y)))
    geometry = model._uncertainty.geometry
    contrasts, quartic = (
        rng.normal(size=(3, X.shape[1] + 1)),
        Pattern.of(geometry).quartic(geometry),
    )
    close(quartic.satterthwaite_df(contrasts), degrees.satterthwaite_df(geometry, contrasts))
    close(quartic.hotelling_df(contrasts), degrees.hotelling_df(geometry, contrasts[:, None]))


def with_visits(kind="linear", n_clusters=60, **options):
    """Return data with a factor of 12 levels that varies within the clusters."""
    X, y, ids = make(kind, n_clusters, **options)
    visit = np.random.default_rng(0).integers(12, size=len(y))
    return X.join(pd.get_dummies(visit, prefix="visit", drop_first=True, dtype=float)), y, ids


def contrasts_of(model, X):
    """Return the contrasts whose df `predict_interval` asks for, and the geometry."""
    with mock.patch.object(degrees, "_df", wraps=degrees._df) as spy:
        model.predict_interval(X)
    geometry, sets = spy.call_args.args
    return geometry, sets[:, 0, 0]


@pytest.mark.parametrize("largest", [4, 90])
@pytest.mark.parametrize("outlier", [1, 1e3])  # which gives its cluster a leverage near 1
def test_predictions_by_pairs_match_the_definition(largest, outlier):
    X, y, ids = with_visits(n_clusters=24, largest=largest)
    X.loc[0, "a"], X["b"] = outlier, 2000 + X["b"]
    weights = np.random.default_rng(1).lognormal(size=len(y))
    model = Linear(cov_type="CR2").fit(X, y, ids, sample_weight=weights)
    geometry, contrasts = contrasts_of(model, X)
    pairs = Pairs.of(geometry, contrasts)
    assert len(pairs.first) == 10 + 11 * 5
    Z = with_ones(X.assign(b=X["b"] - 2000))
    df = dense_cr2(Z, y, ids, size_weights(ids) * weights)[1]
    close(pairs.satterthwaite_df(geometry, contrasts), [*map(df, Z)], rtol=1e-6)


@pytest.mark.parametrize("kind", ["linear", "huber", "logistic", "poisson"])
def test_many_predictions_have_the_limits_that_a_few_do(kind, monkeypatch):
    X, y, ids = with_visits(kind, n_clusters=200)
    model = EVERY_MODEL[kind](cov_type="CR2").fit(X, y, ids)
    few = model.predict_interval(X[:10])
    monkeypatch.setattr(degrees, "_directly", None)
    for many in (X[:150], X.iloc[np.arange(12_000) % len(X)]):
        close(model.predict_interval(many)[:10], few, rtol=1e-10)


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_any_pairs_give_the_direct_figures(seed, n_rows):
    rng, (X, y, ids) = np.random.default_rng(seed), with_visits(seed=seed)
    X = X.assign(slope=X["a"] * X["visit_1"], other=rng.random(len(y)) < 0.2)
    model = Linear(cov_type="CR2").fit(X, y, ids, sample_weight=rng.lognormal(size=len(y)))
    geometry, contrasts = contrasts_of(model, X.sample(n_rows, random_state=seed))
    direct = degrees._directly(geometry, contrasts[:, None, None])
    close(Pairs.of(geometry, contrasts).satterthwaite_df(geometry, contrasts), direct)


def test_single_terms_have_the_same_test_in_every_table():
    X, y, ids = with_centres()
    model = Linear(cov_type="CR2").fit(X, y, ids)
    tests, summary = model.term_tests(), model.summary().iloc[1:]
    close(tests[["df_denominator", "pvalue"]], summary[["df", "pvalue"]])
    close(tests["pvalue"], [model.wald_test(name).pvalue for name in X])


def test_a_cox_model_stores_its_rows_and_not_its_roots():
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
