"""The ridge penalty: its estimates, its covariance, and the inference that it rules out."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import sparse
from scipy.special import expit, log_softmax, logsumexp
from sklearn.base import clone
from sklearn.linear_model import HuberRegressor, LogisticRegression, PoissonRegressor, Ridge

import skics
from skics import cluster_weights, diagnostics, effects
from skics.exceptions import DegenerateDataWarning
from tests.helpers import (
    SMOOTH_MODELS,
    Cox,
    Huber,
    Linear,
    Logistic,
    Ordinal,
    Poisson,
    Resampler,
    close,
    make,
    make_frame,
    numerical_influences,
    same_fit,
)

every_model = pytest.mark.parametrize("kind", SMOOTH_MODELS)
NO_INFERENCE = "p-values and confidence limits are NaN: a ridge penalty"


def widened(X, n_more):
    """Add a copy of a column, and some columns of noise."""
    noise = np.random.default_rng(1).normal(size=(len(X), n_more))
    return np.column_stack([X, X["a"], noise])


def peer(kind, alpha, total):
    return {
        "linear": Ridge(alpha),
        "huber": HuberRegressor(epsilon=1.345, alpha=alpha, tol=1e-10, max_iter=10_000),
        "poisson": PoissonRegressor(alpha=alpha / total, tol=1e-12, solver="newton-cholesky"),
    }.get(kind) or LogisticRegression(C=1 / alpha, tol=1e-12, solver="newton-cg")


@pytest.mark.parametrize("n_more", [0, 130])
@pytest.mark.parametrize("kind", ["linear", "huber", "logistic", "multinomial", "poisson"])
def test_scikit_learn_agrees_when_given_the_weights(kind, n_more):
    X, y, groups = make(kind, n_clusters=20)
    X, weights, alpha = widened(X, n_more), cluster_weights(groups), 3.0 + n_more
    assert (X.shape[1] > len(X)) == (n_more > 0)
    options = {"d": 1} if kind == "huber" else {}
    model = SMOOTH_MODELS[kind](alpha=alpha, **options).fit(X, y, groups)
    other = peer(kind, alpha, weights.sum()).fit(X, y, sample_weight=weights)
    reference = other.coef_[0] if kind == "multinomial" else 0
    close(model.coef_, other.coef_ - reference, atol=1e-4 if kind == "huber" else 1e-6)
    method = "predict_proba" if hasattr(model, "classes_") else "predict"
    close(getattr(model, method)(X), getattr(other, method)(X), atol=1e-3)


def gradient(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / 2 / step


@pytest.mark.parametrize("n_more", [0, 130])
def test_the_ordinal_fit_minimises_its_definition(n_more):
    X, y, groups = make("ordinal", n_clusters=20)
    X, weights = widened(X, n_more), cluster_weights(groups)

    def objective(params):
        cuts, eta = np.array([-np.inf, *params[:2], np.inf]), X @ params[2:]
        chances = expit(cuts[y + 1] - eta) - expit(cuts[y] - eta)
        return -weights @ np.log(chances) + 2.0 / 2 * params[2:] @ params[2:]

    close(gradient(objective, Ordinal(alpha=2).fit(X, y, groups).params_), 0, atol=1e-6)


@pytest.mark.parametrize("n_more", [0, 130])
def test_the_cox_fit_minimises_its_definition_in_strata(n_more):
    X, y, groups = make("cox", n_clusters=20)
    strata, weights = groups % 2, cluster_weights(groups)
    X = np.column_stack([widened(X, n_more), X["b"] + strata])
    at_risk = (y[:, 0] >= y[:, :1]) & (strata == strata[:, None])

    def objective(coef):
        log_s0 = logsumexp(X @ coef, b=weights * at_risk, axis=1)
        return weights * y[:, 1] @ (log_s0 - X @ coef) + 2.0 / 2 * coef @ coef

    close(gradient(objective, Cox(alpha=2).fit(X, y, groups, strata=strata).coef_), 0, atol=1e-6)


@given(st.floats(-6, 6), st.booleans(), st.sampled_from(["cluster", "observation", "first"]))
def test_least_squares_has_its_closed_form(power, intercept, weighting):
    X, y, groups = make(n_clusters=12)
    X, y, alpha = widened(X, 3), np.column_stack([y, y**2]), 10.0**power
    model = Linear(alpha=alpha, fit_intercept=intercept, weighting=weighting).fit(X, y, groups)
    weights = cluster_weights(groups, weighting=weighting)
    other = Ridge(alpha, fit_intercept=intercept, solver="svd").fit(X, y, sample_weight=weights)
    close(model.predict(X), other.predict(X), atol=1e-7)


def test_a_constant_column_has_no_coefficient_and_no_error():
    X, y, groups = make()
    with pytest.warns(DegenerateDataWarning, match="variance of 'k'.*the column is constant"):
        model = Linear(alpha=1).fit(X.assign(k=7.0), y, groups)
    close(model.coef_, [*Linear(alpha=1).fit(X, y, groups).coef_, 0])


def test_the_reference_class_does_not_matter():
    X, y, groups = make("multinomial")
    one, other = (Logistic(alpha=5).fit(X, labels, groups) for labels in (y, 2 - y))
    close(one.predict_log_proba(X), log_softmax(other.decision_function(X), axis=1)[:, ::-1])


@pytest.mark.parametrize("alpha", [1e-9, 1e-3, 1e9])
@pytest.mark.parametrize("kind", ["logistic", "multinomial", "ordinal", "cox"])
def test_separated_outcomes_have_a_finite_fit_with_no_warning(kind, alpha):
    X, y, groups = make(kind, n_clusters=15)
    X["a"] = y[:, 1] if kind == "cox" else y
    model = SMOOTH_MODELS[kind](alpha=alpha).fit(X, y, groups)
    stronger = SMOOTH_MODELS[kind](alpha=10 * alpha).fit(X, y, groups)
    assert np.linalg.norm(stronger.coef_) < np.linalg.norm(model.coef_) < 200


def test_hubers_scale_may_vanish_with_more_columns_than_rows():
    X, y, groups = make(n_clusters=8)
    X = widened(X, 100)
    with pytest.warns(DegenerateDataWarning, match="The scale is zero"):
        model = Huber(alpha=0.01).fit(X, y, groups)
    close(model.predict(X), Ridge(1e-9).fit(X, y).predict(X), atol=1e-6)
    close(model.coef_, Ridge(1e-9).fit(X, y).coef_, atol=1e-6)


@every_model
def test_zero_changes_nothing_and_a_negative_alpha_is_refused(kind):
    data = make(kind)
    same_fit(SMOOTH_MODELS[kind](alpha=0).fit(*data), SMOOTH_MODELS[kind]().fit(*data), rtol=0)
    for alpha in (-1, np.nan, None, [1, 2]):
        with pytest.raises(ValueError, match="alpha must be a finite number of at least 0"):
            SMOOTH_MODELS[kind](alpha=alpha).fit(*data)
    with pytest.raises(ValueError, match=r"'CR2' cannot be used with alpha.*cov_type='CR0'"):
        SMOOTH_MODELS[kind](alpha=1, cov_type="CR2").fit(*data)


@every_model
def test_the_covariance_is_that_of_the_centred_influences(kind):
    X, y, groups = make(kind, n_clusters=12)
    X, model = (
        widened(X, 0),
        SMOOTH_MODELS[kind](alpha=2, tol=1e-12) if kind != "linear" else Linear(alpha=2),
    )
    influences = numerical_influences(
        lambda w: clone(model).fit(X, y, groups, sample_weight=w).params_, groups
    )
    influences -= influences.mean(axis=0)
    close(model.fit(X, y, groups).params_cov_, influences.T @ influences, atol=1e-6)


def test_a_clusters_influence_is_what_leaving_it_out_changes():
    X, y, groups = make(n_clusters=12)
    model = Linear(alpha=4)
    table = diagnostics.cluster_influence(model, X, y, groups=groups)
    without = clone(model).fit(X[groups != 5], y[groups != 5], groups[groups != 5])
    close(table.loc[5], model.fit(X, y, groups).params_ - without.params_)


def test_sparse_columns_counts_and_exposure_give_the_same_fit():
    X, y, groups = make("poisson")
    X = np.column_stack([X["a"] > 1, np.eye(60)[groups]])
    model = Poisson(alpha=1)
    same_fit(clone(model).fit(sparse.csr_array(X), y, groups), clone(model).fit(X, y, groups))
    time = 1.0 + groups % 3
    weights = time * cluster_weights(groups)
    other = peer("poisson", 1, weights.sum()).fit(X, y / time, sample_weight=weights)
    close(model.fit(X, y, groups, exposure=time).coef_, other.coef_, atol=1e-7)

    X, y, groups = make("logistic")
    trials = 1 + np.arange(len(y)) % 3
    rows, model = np.arange(len(y)).repeat(trials), Logistic(alpha=3)
    counted = clone(model).fit(X, y * trials, groups, trials=trials)
    same_fit(counted, model.fit(X.iloc[rows], y[rows], groups[rows]))


@every_model
@pytest.mark.parametrize("cov_type", ["sandwich", "monte_carlo", "bootstrap"])
def test_the_resampler_of_single_rows_is_the_model_itself(kind, cov_type):
    X, y, _ = make(kind, n_clusters=25, largest=1)
    X, ids, weights = widened(X, 30), np.arange(len(y)), np.linspace(1, 3, len(y))
    base = SMOOTH_MODELS[kind](alpha=200, cov_type="CR3" if cov_type == "sandwich" else "CR0")
    resampler = Resampler(base, n_resamples=2, n_bootstrap=3, cov_type=cov_type)
    resampler.fit(X, y, ids, sample_weight=weights)
    base.fit(X, y, ids, sample_weight=weights)
    close(resampler.params_, base.params_, atol=1e-7)
    if cov_type != "bootstrap":
        close(resampler.params_cov_, base.params_cov_, atol=1e-7)
    with pytest.warns(DegenerateDataWarning, match=NO_INFERENCE):
        assert resampler.summary()["pvalue"].isna().all()


def test_each_draw_has_the_whole_penalty():
    X, y, groups = make()
    own, other = (Resampler(base).fit(X, y, groups) for base in (Linear(alpha=30), Ridge(30)))
    close(own.coef_, other.coef_)


def with_one_warning(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    assert [NO_INFERENCE in str(one.message) for one in caught] == [True]
    return result


def has_estimates_alone(table):
    untested = table[["statistic", "df", "pvalue", "ci_low", "ci_high"]].isna().all(axis=None)
    return untested and table[["estimate", "std_error"]].notna().all(axis=None)


def fitted(kind, shift=0.0):
    X, y, groups = make(kind, n_clusters=20)
    frame = X.assign(a=X["a"] + shift * X["b"], arm=np.array([*"pqr"])[groups % 3])
    frame["late"] = np.arange(len(y)) % 2 == 0
    return (
        SMOOTH_MODELS[kind](formula="~ a + arm + late", alpha=2).fit(frame, y, groups),
        frame,
        y,
        groups,
    )


@every_model
def test_tables_give_estimates_and_one_warning(kind):
    model, frame, y, groups = fitted(kind)
    stored, pooled = pickle.loads(pickle.dumps(model)), skics.pool([model, fitted(kind, 0.1)[0]])
    for result in (stored, pooled):
        assert has_estimates_alone(with_one_warning(result.summary))
        for layout in ("long", "journal"):
            report = with_one_warning(lambda: result.report(layout=layout))  # noqa: B023
            assert "ridge, with alpha = 2" in report.facts["Penalty"]
            assert not any(word in str(report) for word in ("not estimable", "CI", "nan"))

    options = {"groups": groups, "times": [0.5] if kind in ("cox", "fine-gray") else None}
    means = effects.adjusted_means(model, frame, y, by="arm", within="late", **options)
    moved = frame.assign(a=frame["a"] + 0.1 * frame["b"])
    other = effects.adjusted_means(model, moved, y, by="arm", within="late", **options)
    for result in (means, skics.pool([means, other])):
        assert has_estimates_alone(with_one_warning(result.summary))
        assert has_estimates_alone(with_one_warning(lambda: result.contrast(adjust="max-t")))  # noqa: B023
        report = with_one_warning(lambda: result.report(scale="difference"))  # noqa: B023
        assert "not estimable" not in str(report)
    ax = with_one_warning(lambda: means.plot(Figure().subplots()))
    assert "interval" not in ax.get_xlabel()
    assert has_estimates_alone(
        with_one_warning(
            lambda: effects.treatment_effect(model, frame, y, treatment="late", **options)
        )
    )


def test_what_is_only_a_test_or_an_interval_is_refused():
    model, frame, y, groups = fitted("linear")
    means = effects.adjusted_means(model, frame, y, by="arm", within="late", groups=groups)
    pooled = skics.pool([model, fitted("linear", 0.1)[0]])
    calls = [
        model.conf_int,
        model.term_tests,
        pooled.term_tests,
        means.equality_test,
        means.interaction_test,
        lambda: model.wald_test("a"),
        lambda: pooled.wald_test("a"),
        lambda: model.predict_interval(frame),
        lambda: diagnostics.weighting_test(model, frame, y, groups=groups),
        lambda: diagnostics.proportional_odds_test(*fitted("ordinal")[:3], groups=groups),
        lambda: diagnostics.proportional_hazards_test(*fitted("cox")[:3], groups=groups),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"cannot be used with alpha=2.*fit with alpha=0"):
            call()


def test_fits_with_different_penalties_are_not_pooled():
    frame = make_frame()
    fits = [Linear(formula="y ~ a", alpha=alpha).fit(frame, groups="id") for alpha in (0, 1)]
    with pytest.raises(ValueError, match=r"differs from results\[0\] in its alpha"):
        skics.pool(fits)


def test_a_coefficient_plot_draws_shrunken_estimates():
    model = fitted("linear")[0]
    display = with_one_warning(
        lambda: diagnostics.CoefficientDisplay.from_estimators(
            {"ridge": model}, ax=Figure().subplots()
        )
    )
    drawn = pd.Series(display.errorbars_["ridge"].lines[0].get_xdata())
    close(drawn.astype(float), model.params_)
