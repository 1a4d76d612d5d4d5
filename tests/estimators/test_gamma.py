"""Gamma regression, and what the log-linear models call their results."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import GammaRegressor, PoissonRegressor

from skics import cluster_weights, stats
from skics.effects import adjusted_means, trial_means
from skics.exceptions import EstimandWarning, SkewnessWarning
from skics.model_selection import compare_models
from tests.advice.by_hand import advised
from tests.definitions import cluster_sums, with_ones
from tests.helpers import (
    Gamma,
    Linear,
    Logistic,
    Poisson,
    Quantile,
    Resampler,
    check_sandwich,
    close,
    failed_checks,
    ignore_few_clusters,
    make,
    make_frame,
    same_fit,
)

pytestmark = ignore_few_clusters
ignore_long_tails = pytest.mark.filterwarnings("ignore:The outcome has a long tail")
X, Y, GROUPS = make("gamma")
WEIGHTS, D = cluster_weights(GROUPS), make_frame("gamma").assign(treated=GROUPS % 2)


@pytest.mark.parametrize("alpha", [0, 3])
def test_it_is_scikit_learns_with_the_weights(alpha):
    model = Gamma(alpha=alpha).fit(X, Y, GROUPS)
    peer = GammaRegressor(alpha=alpha / 60, tol=1e-12, solver="newton-cholesky").fit(X, Y, WEIGHTS)
    close(model.predict(X), peer.predict(X))
    close(model.score(X, Y, GROUPS), peer.score(X, Y, WEIGHTS))
    scores = [
        compare_models(model, X, Y, groups=GROUPS, scoring=scoring).estimate
        for scoring in (None, "neg_mean_gamma_deviance")
    ]
    close(*scores)


@pytest.mark.parametrize("cov_type", ["CR0", "CR2", "CR3"])
def test_the_sandwich_has_the_observed_hessian(cov_type):
    model, Z = Gamma(cov_type=cov_type).fit(X, Y, GROUPS), with_ones(X.to_numpy())
    ratios = Y / model.predict(X)
    scores = Z * (WEIGHTS * (ratios - 1))[:, None]
    hessians = np.einsum("n,na,nb->nab", WEIGHTS * ratios, Z, Z)
    check_sandwich(model, cluster_sums(scores, GROUPS), cluster_sums(hessians, GROUPS))


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_move_only_the_intercept(unit):
    expected, model = Gamma().fit(X, Y, GROUPS), Gamma().fit(X, unit * Y, GROUPS)
    close(model.params_, expected.params_ + np.log(unit) * np.eye(4)[0])
    close(model.params_cov_, expected.params_cov_, rtol=1e-6)


def test_means_that_span_many_orders_are_found():
    steep = Gamma().fit(X, Y * np.exp(8 * X["a"]), GROUPS)
    close(steep.coef_, Gamma().fit(X, Y, GROUPS).coef_ + np.array([8, 0, 0]), rtol=1e-6)


def test_the_resampler_averages_its_fits():
    alone = np.arange(len(Y))  # every draw is then the whole
    drawn = Resampler(Gamma(), n_resamples=2).fit(X, Y, alone)
    same_fit(drawn, whole := Gamma(cov_type="CR3").fit(X, Y, alone), rtol=1e-6)
    close(drawn.score(X, Y, alone), whole.score(X, Y, alone))


@ignore_long_tails
def test_a_trials_means_are_the_arms_own_and_covariates_get_a_caveat():
    options = {"treatment": "treated", "groups": "id"}
    means = trial_means(Gamma(formula="y ~ treated"), D, **options)
    close(means.estimate, trial_means(Linear(formula="y ~ treated"), D, **options).estimate)
    assert "Model" not in means.report().facts
    adjusted = trial_means(Gamma(formula="y ~ treated + a"), D, **options)
    assert "only if the model is right" in adjusted.report().facts["Model"]


def test_zeros_are_sent_to_the_poisson_model():
    frame = D.assign(y=D["y"] * (D.index % 4 > 0))
    model = Gamma(formula="y ~ treated")
    with advised("first at position 0, but a Gamma model needs values above zero. Dropping"):
        model.fit(frame, groups="id")
    with advised("ClusterWeightedPoissonRegressor allows zeros"):
        model.fit(D, groups="id").score(frame, groups=frame["id"] + 99)
    with advised("Check the negative ones"):
        model.fit(D.assign(y=D["y"] - 1), groups="id")
    control, treated = (
        stats.mean("y", groups="id", data=one) for _, one in frame.groupby("treated")
    )
    close(np.exp(Poisson(formula=model.formula).fit(frame, groups="id").coef_), treated / control)
    absent = Gamma().fit(X, frame["y"], GROUPS, sample_weight=frame["y"] > 0)
    same_fit(absent, Gamma().fit(*(part[frame["y"] > 0] for part in (X, Y, GROUPS))))


@ignore_long_tails
@pytest.mark.parametrize(
    ("model", "left", "rows", "quantity", "ratio"),
    [
        (Gamma, "y", {}, "mean", "Ratio of means"),
        (Poisson, "y", {}, "mean", "Ratio of means"),
        (Poisson, "I(y > 1)", {}, "risk", "Risk ratio"),
        (Poisson, "I(y > 1)", {"exposure": 2}, "rate", "Rate ratio"),
        (Poisson, "y", {"exposure": 1}, "rate", "Rate ratio"),
    ],
)
def test_results_are_named_for_the_outcome(model, left, rows, quantity, ratio):
    model = model(formula=f"{left} ~ treated").fit(D, groups="id", **rows)
    assert model.report(exponentiate=True).table.columns[0] == f"{ratio} (95% CI)"
    means = adjusted_means(model, D, by="treated", groups="id", **rows)
    assert means.report().title == f"Adjusted {quantity} by treated"


@ignore_long_tails
@pytest.mark.parametrize("model", [Gamma, Poisson])
def test_a_logarithm_on_the_left_leaves_a_log_links_ratios_alone(model):
    model = model(formula="np.log2(y + 2) ~ treated").fit(D, groups="id")
    close(model.summary(exponentiate=True)["estimate"], np.exp(model.params_))
    assert model.report(exponentiate=True).table.columns[0] == "Ratio of means (95% CI)"


def test_so_are_those_of_another_librarys_log_linear_model():
    options = {"cov_type": "bootstrap", "n_resamples": 2, "n_bootstrap": 3}
    model = Resampler(PoissonRegressor(), **options).fit(X, Y, GROUPS)
    assert model.report(exponentiate=True).table.columns[0] == "Ratio of means (95% CI)"


def test_a_risk_above_one_is_warned_of():
    formula, asked = "I(a > 0.3 * b) ~ a", {"by": "a", "values": [4], "groups": "id"}
    with advised("Use ClusterWeightedLogisticRegression", EstimandWarning):
        assert adjusted_means(Poisson(formula=formula), D, **asked).estimate.item() > 1
    logistic = Logistic(formula=formula).fit(D, groups="id")
    close(adjusted_means(logistic, D, **asked).estimate, expit(logistic.params_ @ [1, 4]))


def test_a_long_tail_is_sent_to_the_models_that_help():
    x, y, groups = make("gamma", n_clusters=200)
    frame = x.assign(c=x["c"] ** 2 / 2, high=x["c"].abs() > 1.3, id=groups)
    frame["y"] = y * np.exp(1.2 * frame["c"])
    with advised("ClusterWeightedGammaRegressor helps if the spread grows", SkewnessWarning):
        Linear(formula="y ~ c", cov_type="CR2").fit(frame, groups="id").wald_test("c")
    table = Gamma(formula="y ~ c", cov_type="CR2").fit(frame, groups="id").summary()
    assert table.loc["c", "ci_low"] < 1.2 < table.loc["c", "ci_high"]
    with advised("if a median does, use ClusterWeightedQuantileRegressor", SkewnessWarning):
        stats.ttest_ind("y", by="high", groups="id", data=frame)
    medians = [stats.median("y", groups="id", data=one) for _, one in frame.groupby("high")]
    model = Quantile(formula="y ~ high", cov_type="CR2").fit(frame, groups="id")
    close(model.summary().loc["high", "estimate"], np.diff(medians))
    with pytest.warns(SkewnessWarning) as caught:
        Gamma(formula="I(y ** 3) ~ high", cov_type="CR2").fit(frame, groups="id").summary()
    assert "Gamma" not in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimator_checks():
    assert failed_checks(Gamma()) == {}
