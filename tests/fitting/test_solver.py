import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from scipy.stats import norm
from sklearn.linear_model import (
    HuberRegressor,
    LogisticRegression,
    PoissonRegressor,
    QuantileRegressor,
)

from skics import cluster_weights, stats
from skics.exceptions import DegenerateDataWarning
from tests.definitions import with_ones
from tests.helpers import MODELS, Huber, Logistic, Poisson, close, make, same_fit


@given(st.integers(0, 1000), st.sampled_from([0.4, 1.345, 3.0]), st.sampled_from([1, 1e3, 1e12]))
def test_huber_solves_both_equations_whatever_the_outliers(seed, c, size):
    X, y, groups = make(seed=seed)
    y[::40] *= size
    model, weights = Huber(c=c).fit(X, y, groups), cluster_weights(groups)
    r = (y - model.predict(X)) / model.scale_
    psi = np.clip(r, -c, c)
    target = integrate.quad(lambda z: z * z * norm.pdf(z), -c, c)[0] + 2 * c * c * norm.sf(c)
    close(np.average(with_ones(X) * psi[:, None], 0, weights), 0, atol=1e-8)
    close(np.average(psi**2, 0, weights), target)
    assert (model.outliers_ == (np.abs(r) > c)).all()


@pytest.mark.parametrize(
    ("kind", "ours", "theirs"),
    [
        ("huber", Huber(c=1.35, d=1), HuberRegressor(alpha=0, tol=1e-9)),
        ("logistic", Logistic(), LogisticRegression(tol=1e-10)),
        ("poisson", Poisson(), PoissonRegressor(alpha=0, tol=1e-10)),
    ],
)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_agrees_with_scikit_learn(kind, ours, theirs, fit_intercept):
    X, y, groups = make(kind)
    weights = cluster_weights(groups)
    ours.set_params(fit_intercept=fit_intercept).fit(X, y, groups)
    # Large weights drown the logistic penalty, whose argument differs between versions.
    scaled = weights * (1e9 if kind == "logistic" else 1)
    theirs.set_params(fit_intercept=fit_intercept).fit(X, y, sample_weight=scaled)
    for name in ("coef_", "intercept_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        close(getattr(ours, name), getattr(theirs, name), atol=1e-4)
    close(ours.score(X, y, groups), theirs.score(X, y, weights), atol=1e-4)


@pytest.mark.parametrize("kind", ["huber", "logistic", "poisson"])
@pytest.mark.parametrize("rare", [False, True])
def test_a_pilot_fit_changes_nothing(kind, rare, monkeypatch):
    X, y, groups = make(kind, n_clusters=2000)
    if rare:  # the pilot's rows see none of this level
        X["d"] = (X.index % 400 == 1) & (X.index % (len(X) // 1000) != 0)
    direct = MODELS[kind]().fit(X, y, groups)
    monkeypatch.setattr("skics._fitting.solver._PILOT_ROWS", 1000)
    same_fit(MODELS[kind]().fit(X, y, groups), direct)


@pytest.mark.parametrize("size", [1e4, 1e9])
def test_a_perfectly_predicted_outlier_is_not_separation(size):
    X, y, groups = make("logistic")
    X.loc[0, "a"], y[0] = 100, 1
    mild = Logistic().fit(X, y, groups)
    X.loc[0, "a"] = size
    same_fit(Logistic().fit(X, y, groups), mild, rtol=1e-5)


def test_poisson_rates_may_differ_enormously():
    _, y, groups = make("poisson")
    high = groups % 2 == 1
    y = np.where(high, np.random.default_rng(0).poisson(1e12, len(y)), y)
    model = Poisson().fit(high[:, None], y, groups)
    low_mean, high_mean = (stats.mean(y[rows], groups=groups[rows]) for rows in (~high, high))
    close(model.params_, np.log([low_mean, high_mean / low_mean]))
    close(model.intercept_se_, stats.sem(y[~high], groups=groups[~high]) / low_mean)


@pytest.mark.parametrize("seed", range(6))
def test_huber_with_no_scale_left_has_the_least_absolute_deviations(seed):
    X, y, groups = make(n_clusters=8, seed=seed)
    X, weights = (
        np.random.default_rng(seed).normal(size=(len(y), len(y) - 8)),
        cluster_weights(groups),
    )
    with pytest.warns(DegenerateDataWarning, match="The scale is zero"):
        model = Huber(c=0.5).fit(X, y, groups)
    median = QuantileRegressor(alpha=0).fit(X, y, sample_weight=weights)
    close(weights @ np.abs(y - model.predict(X)), weights @ np.abs(y - median.predict(X)))
