"""What must hold for every model and covariance."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from tests.helpers import (
    ESTIMATORS,
    MODELS,
    Linear,
    close,
    each_covariance,
    each_estimator,
    each_model,
    make,
    same_fit,
)

seeds = given(seed=st.integers(0, 10_000))
few = settings(max_examples=5)


@each_covariance
@few
@seeds
def test_row_order_and_weight_scale_change_nothing(kind, cov_type, seed):
    (X, y, groups), rng = make(kind, seed=seed), np.random.default_rng(seed)
    weights, rows = rng.uniform(0.5, 2, len(y)), rng.permutation(len(y))
    model = ESTIMATORS[kind](cov_type=cov_type)
    expected = model.fit(X, y, groups, sample_weight=weights).summary()
    model.fit(X.iloc[rows], y[rows], groups[rows], sample_weight=1e-9 * weights[rows])
    close(model.summary(), expected, rtol=1e-6)


@each_covariance
@few
@seeds
def test_zero_weight_is_deletion(kind, cov_type, seed):
    X, y, groups = make(kind, seed=seed)
    kept = (np.random.default_rng(seed).random(len(y)) < 0.9) & (groups != 0)
    model = ESTIMATORS[kind](cov_type=cov_type)
    weighted = clone(model).fit(X, y, groups, sample_weight=kept)
    model.fit(X[kept], y[kept], groups[kept])
    close(weighted.summary(), model.summary(), rtol=1e-6)
    close(weighted.cluster_sizes_, model.cluster_sizes_)
    close(
        weighted.score(X, y, groups, sample_weight=kept),
        model.score(X[kept], y[kept], groups[kept]),
    )


@each_estimator
@few
@seeds
def test_repeating_a_whole_cluster_changes_nothing(kind, seed):
    X, y, groups = make(kind, seed=seed)
    rows = np.concatenate([np.arange(len(y)), *[np.flatnonzero(groups == 3)] * 2])
    model = ESTIMATORS[kind]
    same_fit(model().fit(X.iloc[rows], y[rows], groups[rows]), model().fit(X, y, groups))


@each_model
def test_first_weighting_fits_the_first_rows_that_count(kind):
    X, y, groups = make(kind)
    weights = np.arange(len(y)) >= 10
    first = 10 + np.unique(groups[10:], return_index=True)[1]
    model = MODELS[kind](weighting="first", cov_type="CR1S").fit(
        X, y, groups, sample_weight=weights
    )
    plain = MODELS[kind](cov_type="CR1S").fit(X.iloc[first], y[first], groups[first])
    same_fit(model, plain)
    close(
        model.score(X, y, groups, sample_weight=weights),
        plain.score(X.iloc[first], y[first], groups[first]),
    )


@each_covariance
def test_pickles_hold_no_private_objects(kind, cov_type):
    X, y, groups = make(kind)
    model = ESTIMATORS[kind](cov_type=cov_type).fit(X, y, groups)
    stored = pickle.dumps(model)
    assert b"skics._core" not in stored
    close(pickle.loads(stored).predict_interval(X), model.predict_interval(X))
    assert not hasattr(clone(model), "coef_")


@pytest.mark.parametrize("cov_type", ["CR0", "CR2", "CR3"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_several_outcomes_are_separate_fits_with_a_joint_covariance(cov_type, fit_intercept):
    X, y, groups = make()
    Y = X.assign(u=y, v=np.abs(y))[["u", "v"]]
    both = Linear(cov_type=cov_type, fit_intercept=fit_intercept).fit(X, Y, groups)
    for row, name in enumerate(Y):
        alone = clone(both).fit(X, Y[name], groups)
        close(both.summary().loc[name], alone.summary())
        close(both.coef_se_[row], alone.coef_se_)
        close(both.intercept_se_[row], alone.intercept_se_)
        close(both.predict_interval(X)[:, row], alone.predict_interval(X))
        close(list(both.wald_test([(name, "a"), (name, "c")])), list(alone.wald_test(["a", "c"])))
    difference = np.hstack([np.eye(3), -np.eye(3)])
    expected = clone(both).fit(X, Y["u"] - Y["v"], groups).coef_cov_
    close(difference @ both.coef_cov_ @ difference.T, expected)
    assert np.ravel(both.wald_test("a").df)[0] == 2
