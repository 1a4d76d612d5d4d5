"""What must hold for every model and covariance."""

import itertools
import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from tests.helpers import (
    COV_TYPES,
    EVERY_MODEL,
    SMOOTH_MODELS,
    Linear,
    Resampler,
    classes_named,
    close,
    ignore_few_clusters,
    make,
    numerical_influences,
    same_fit,
)

pytestmark = ignore_few_clusters

# Efron's form would take a repeated row for a tie.
MODELS = EVERY_MODEL | {k: partial(EVERY_MODEL[k], ties="breslow") for k in ("cox", "fine-gray")}
ESTIMATORS = MODELS | {"resampler": Resampler}
each_model = pytest.mark.parametrize("kind", MODELS)
each_estimator = pytest.mark.parametrize("kind", ESTIMATORS)
each_covariance = pytest.mark.parametrize(
    ("kind", "cov_type"), [*itertools.product(MODELS, COV_TYPES), ("resampler", "sandwich")]
)
seeds = given(seed=st.integers(0, 10_000))
few = settings(max_examples=3)


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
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


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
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
    assert classes_named(model) == {f"skics.{type(model).__name__}"}
    opened = pickle.loads(pickle.dumps(model))
    close(opened.summary(), model.summary())
    close(opened.predict(X), model.predict(X))
    assert not hasattr(clone(model), "coef_")


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMOOTH_MODELS)
def test_cr0_is_the_sum_of_squared_derivatives(kind):
    X, y, groups = make(kind, n_clusters=25)
    model = EVERY_MODEL[kind](cov_type=None)
    moves = numerical_influences(lambda w: model.fit(X, y, groups, sample_weight=w).params_, groups)
    close(EVERY_MODEL[kind]().fit(X, y, groups).params_cov_, moves.T @ moves, rtol=1e-4, atol=1e-7)


@each_covariance
def test_a_linear_change_of_columns_changes_no_prediction_or_joint_test(kind, cov_type):
    X, y, groups = make(kind)
    mixed = X.assign(a=1e4 * (X["a"] + X["b"]), b=X["a"] - X["b"] + X["c"])
    one, other = (ESTIMATORS[kind](cov_type=cov_type).fit(t, y, groups) for t in (X, mixed))
    close(one.predict(X), other.predict(mixed), rtol=1e-6)
    close(list(one.wald_test(["a", "b", "c"])), list(other.wald_test(["a", "b", "c"])), rtol=1e-5)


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
