"""Quantile regression, against scipy's linear programs and the sandwich's definition."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import d2_pinball_score

import skics
from skics import cluster_weights, stats
from skics.effects import adjusted_means
from skics.exceptions import DegenerateDataWarning, FewClustersWarning, SkewnessWarning
from skics.model_selection import compare_models
from tests.advice.by_hand import advised
from tests.definitions import cluster_sums, dense_sandwich, with_ones
from tests.helpers import (
    Quantile,
    Resampler,
    close,
    failed_checks,
    ignore_few_clusters,
    make,
    make_frame,
    peak_memory,
    same_fit,
    tied_samples,
)

pytestmark = ignore_few_clusters
X, Y, GROUPS = make()
WEIGHTS, D = cluster_weights(GROUPS), make_frame()
levels = st.sampled_from([0.5, 0.25, 1 / 3, 0.9, 0.02])


def loss(residuals, weights, tau):
    return weights @ (residuals * (tau - (residuals < 0)))


def least_loss(Z, y, weights, tau):
    """Solve the dual program, which has the same value."""
    found = linprog(-y, A_eq=Z.T, b_eq=0 * Z[0], bounds=np.outer(weights, [tau - 1, tau]))
    return -found.fun


def hard_problem(seed, n_rows):
    """Draw columns that are normal, coarse, aliased or rare, and a y with ties or outliers."""
    rng = np.random.default_rng(seed)
    shape = n_rows, rng.integers(1, 5)
    columns = [
        rng.normal(size=shape),
        rng.integers(0, 3, shape) / 1,
        np.eye(shape[1])[rng.integers(0, shape[1], n_rows)],
        (rng.random(shape) < 2 / n_rows) / 1,
    ][rng.integers(4)]
    y = [
        rng.standard_cauchy(n_rows),
        rng.integers(0, 3, n_rows) / 1,
        np.ones(n_rows),
        columns.sum(axis=1) + (rng.random(n_rows) < 0.2),
    ][rng.integers(4)]
    groups = rng.integers(0, n_rows, n_rows) if rng.random() < 0.5 else np.arange(n_rows)
    return columns, y, groups


def check_optimal(seed, n_rows, tau, unit):
    x, y, groups = hard_problem(seed, n_rows)
    weights, model = cluster_weights(groups), Quantile(quantile=tau, cov_type=None)
    fitted = model.fit(x, unit * y, groups).predict(x) / unit
    close(loss(y - fitted, weights, tau), least_loss(with_ones(x), y, weights, tau), atol=1e-7)
    close(model.fit(x[::-1], y[::-1], groups[::-1]).predict(x), fitted, atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Aliased")
@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(2, 40), levels, st.sampled_from([1, 1e-9, 1e9]))
def test_the_loss_is_the_least_in_any_order_and_units(seed, n_rows, tau, unit):
    check_optimal(seed, n_rows, tau, unit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Aliased")
@settings(max_examples=25)
@given(st.integers(0, 10**6), levels)
def test_so_it_is_after_a_pilot_fit(seed, tau):
    check_optimal(seed, 4000, tau, 1)


def test_a_poor_pilot_changes_nothing(monkeypatch):
    x, y, groups = make(n_clusters=800)
    x["rare"] = groups < 2
    expected = Quantile(cov_type=None).fit(x, y, groups).params_
    monkeypatch.setattr("skics._fitting.quantile._PILOT_GAP", np.inf)  # which leaves least squares
    outlier = np.where(y == y.max(), 1e4, y)
    close(Quantile(cov_type=None).fit(x, outlier, groups).params_, expected)


@pytest.mark.parametrize("tau", [0.2, 0.5])
@pytest.mark.parametrize("intercept", [True, False])
def test_it_is_scikit_learns_with_the_weights(tau, intercept):
    model = Quantile(quantile=tau, fit_intercept=intercept).fit(X, Y, GROUPS)
    peer = QuantileRegressor(quantile=tau, alpha=0, fit_intercept=intercept).fit(X, Y, WEIGHTS)
    close(model.predict(X), peer.predict(X))
    close(Quantile(**model.get_params()).fit(sparse.csr_array(X), Y, GROUPS).params_, model.params_)
    alone = np.arange(len(Y))
    expected = d2_pinball_score(Y[:-1], model.fit(X, Y, alone).predict(X[:-1]), alpha=tau)
    close(model.score(X[:-1], Y[:-1], alone[:-1] + len(Y)), expected, rtol=1e-3)


@pytest.mark.slow
@given(tied_samples(), levels)
def test_each_levels_fit_is_its_own_quantile(sample, tau):
    frame = pd.DataFrame({"y": sample[0], "id": sample[1]})
    frame["arm"] = np.where(frame["id"] % 2, "b", "a")
    options = {"quantile": tau, "cov_type": None}
    whole = Quantile(formula="y ~ 1", **options).fit(frame, groups="id")
    close(whole.intercept_, stats.quantile("y", tau, groups="id", data=frame))
    each = [stats.quantile("y", tau, groups="id", data=one) for _, one in frame.groupby("arm")]
    close(Quantile(formula="y ~ 0 + arm", **options).fit(frame, groups="id").coef_, each)
    close(Quantile(formula="y ~ arm", **options).fit(frame, groups="id").coef_, np.diff(each))


def test_a_solution_that_is_not_unique_does_not_depend_on_the_coding():
    frame = pd.DataFrame({"a": list("xxyy"), "b": list("uvuv"), "y": [0.0, 1.0, 5.0, 3.0]})
    formulas = ["y ~ a + b", "y ~ C(b, levels=['v', 'u']) + C(a, Sum)", "y ~ 0 + b + a"]
    fits = [Quantile(formula=f, cov_type=None).fit(frame, groups=range(4)) for f in formulas]
    for model in fits[1:]:
        close(model.predict(frame), fits[0].predict(frame))


def test_the_size_of_an_outlier_and_a_shift_of_y_change_nothing():
    expected = Quantile().fit(X, Y, GROUPS)
    same_fit(Quantile().fit(X, np.where(Y.max() == Y, 1e14, Y), GROUPS), expected)
    shifted = Quantile().fit(X, Y + 1e8, GROUPS)
    close(shifted.coef_, expected.coef_, rtol=1e-5)
    close(shifted.params_cov_, expected.params_cov_, rtol=1e-4)


def kernel(residuals, tau):
    """Return its standard deviation, and the degrees of freedom of the density."""
    n, z = WEIGHTS.sum() ** 2 / (WEIGHTS @ WEIGHTS), norm.ppf(tau)
    h = n ** (-1 / 3) * 1.96 ** (2 / 3) * (1.5 * norm.pdf(z) ** 2 / (2 * z**2 + 1)) ** (1 / 3)
    return np.ptp(stats.quantile(residuals, [tau - h, tau + h], groups=GROUPS)) / 12**0.5, h * n


@pytest.mark.parametrize("cov_type", ["CR0", "CR1", "CR2", "CR3"])
@pytest.mark.parametrize("tau", [0.5, 0.7])
def test_the_sandwich_and_its_degrees_of_freedom(cov_type, tau):
    model = pickle.loads(pickle.dumps(Quantile(quantile=tau, cov_type=cov_type).fit(X, Y, GROUPS)))
    Z, residuals = with_ones(X.to_numpy()), (Y - model.predict(X)).round(10)
    width, hessian_df = kernel(residuals, tau)
    scores = Z * (WEIGHTS * (tau - (residuals < 0)) * (residuals != 0))[:, None]
    hessians = np.einsum("n,na,nb->nab", WEIGHTS * norm.pdf(residuals, scale=width), Z, Z)
    parts = cluster_sums(scores, GROUPS), cluster_sums(hessians, GROUPS)
    covariance, own_df = dense_sandwich(*parts, "CR0" if cov_type == "CR1" else cov_type)
    close(model.params_cov_, covariance * (60 / 59 if cov_type == "CR1" else 1), rtol=1e-6)

    def df(contrasts):
        plain = {"CR0": np.inf, "CR2": own_df(contrasts) if cov_type == "CR2" else 0}
        return 1 / (1 / plain.get(cov_type, 59) + 1 / hessian_df)

    close(model.summary()["df"], [df(row[None]) for row in np.eye(4)], rtol=1e-6)
    close(model.wald_test(["a", "b"]).df, [2, df(np.eye(4)[1:3]) - 1], rtol=1e-6)
    means = adjusted_means(model, X, Y, by="a", values=[0, 1], groups=GROUPS).contrast()
    close(means[["std_error", "df"]].iloc[0], model.summary().loc["a", ["std_error", "df"]])


def test_results_name_the_quantile():
    model = Quantile(formula="np.log(y + 9) ~ arm", quantile=0.75).fit(D, groups="id")
    report = model.report()
    assert report.table.columns[0] == "Estimate for the 0.75 quantile (95% CI)"
    assert "are t, on df" in report.facts["Covariance"]
    assert (
        model.report(exponentiate=True).table.columns[0]
        == "Ratio of 0.75 quantiles of 9 + y (95% CI)"
    )
    means = adjusted_means(Quantile(formula="y ~ arm + a"), D, by="arm", groups="id")
    for text in (repr(means.report(scale="difference")), means.plot().get_xlabel()):
        assert "conditional median" in text
        assert "mean" not in text.lower()
    median = Quantile(formula=model.formula).fit(D, groups="id")
    with pytest.raises(ValueError, match=r"its quantile: it has 0\.5"):
        skics.pool([model, median])
    forest = skics.diagnostics.CoefficientDisplay.from_estimators
    assert forest({"a": median}).xlabel == "Estimate for the median, with 95% interval"
    assert forest({"a": median}, exponentiate=True).xlabel.startswith("Ratio of medians")
    assert forest({"a": median, "b": model}).xlabel == "Estimate, with 95% interval"


def test_quantiles_of_a_logarithm_are_not_called_means():
    logged, base = "np.log(y + 9) ~ arm", QuantileRegressor(quantile=0.9, alpha=0)
    with advised("For the ratio of quantiles, raise", UserWarning):
        adjusted_means(Quantile(formula=logged), D, by="arm", groups="id").contrast("ratio")
    options = {"n_resamples": 1, "cov_type": "bootstrap", "n_bootstrap": 5, "random_state": 0}
    drawn = Resampler(base, formula=logged, **options).fit(D, groups="id")
    assert drawn.report(exponentiate=True).table.columns[0].startswith("Ratio of 0.9 quantiles")


def test_a_nested_search_is_scored_at_the_quantile_of_its_grid():
    search = skics.model_selection.ClusterSearchCV(Quantile(), {"quantile": [0.8]}, cv=2)
    both = {"search": search, "plain": Quantile(quantile=0.8)}
    close(*compare_models(both, X, Y, groups=GROUPS, cv=2).estimate)
    with advised("different quantiles, 0.5, 0.8"):
        compare_models(both | {"plain": Quantile()}, X, Y, groups=GROUPS)


def test_its_default_score_is_its_own_pinball_loss():
    model, folds = Quantile(quantile=0.8), skics.model_selection.ClusterKFold(3)
    scores, residuals = compare_models(model, X, Y, groups=GROUPS, cv=3), np.empty(len(Y))
    for train, test in folds.split(X, Y, GROUPS):
        model.fit(X.iloc[train], Y[train], GROUPS[train])
        residuals[test] = Y[test] - model.predict(X.iloc[test])
    close(scores.estimate, -loss(residuals, WEIGHTS, 0.8) / 60)


def test_the_resampler_averages_exact_fits():
    alone = np.arange(len(Y))  # every draw is then the whole
    drawn = Resampler(Quantile(quantile=0.3), n_resamples=2).fit(X, Y, alone)
    same_fit(drawn, whole := Quantile(quantile=0.3, cov_type="CR3").fit(X, Y, alone))
    close(drawn.summary()["df"], whole.summary()["df"])
    close(drawn.score(X, Y, alone), whole.score(X, Y, alone))


def test_ties_are_warned_of():
    frame = D.assign(coarse=(1.5 * D["y"]).round(), zeros=D["y"].clip(lower=1.5))
    with advised("standard errors need a continuous outcome, and cannot be", DegenerateDataWarning):
        model = Quantile(formula="coarse ~ arm").fit(frame, groups="id")
    assert np.isfinite(model.coef_se_).all()
    for model in (Quantile(), Resampler(Quantile(), n_resamples=3)):
        with advised("and are NaN. For an outcome with few values", DegenerateDataWarning):
            model.set_params(formula="zeros ~ arm").fit(frame, groups="id")
        close(model.params_, [1.5, 0, 0])
        assert model.summary()["pvalue"].isna().all()
        assert model.report().table.iloc[0, 0] == "1.50 (no interval)"
    with advised("The outcome has ties", DegenerateDataWarning):
        skics.diagnostics.weighting_test(Quantile(formula="coarse ~ arm"), frame, groups="id")


def test_a_report_shows_no_estimate_for_an_aliased_column():
    with pytest.warns(DegenerateDataWarning, match="'twice'"):
        table = Quantile().fit(X.assign(twice=2 * X["a"]), Y, GROUPS).report().table
    assert (table.iloc[:, 0] == "not estimable").tolist() == [False] * 4 + [True]


@pytest.mark.parametrize("cov_type", ["CR0", "CR2"])
def test_a_widely_spread_group_is_warned_of(cov_type):
    rng, ids = np.random.default_rng(0), np.arange(900) // 3
    frame = pd.DataFrame({"id": ids, "arm": 1 * (ids < 60), "x": rng.normal(size=900)})
    frame["y"] = 50.0 ** frame["arm"] * np.exp(0.7 * rng.normal(size=900))
    model = Quantile(formula="y ~ arm + x", cov_type=cov_type).fit(frame, groups="id")
    with warnings.catch_warnings(action="error"):
        model.wald_test("x")
        with advised("near the fitted quantile to inform 'arm'", FewClustersWarning):
            model.wald_test("arm")
        with advised("model the logarithm", FewClustersWarning):
            adjusted_means(model, frame, by="arm", groups="id").contrast()
        model.set_params(formula="np.log(y) ~ arm").fit(frame, groups="id")
        ratio = model.summary().loc["arm"]
    # The variance of a normal sample's median is pi / 2 times that of its mean.
    close(ratio["std_error"], 0.7 * np.sqrt(np.pi / 2 * (1 / 180 + 1 / 720)), rtol=0.25)
    medians = frame.groupby("arm")["y"].quantile(0.5, interpolation="lower")
    close(np.exp(ratio["estimate"]), medians[1] / medians[0])


def test_the_members_near_the_fit_are_counted_for_each_term():
    model = Quantile(quantile=0.7).fit(X, Y, GROUPS)
    Z, residuals = with_ones(X.to_numpy()), Y - model.predict(X)
    weights = WEIGHTS * norm.pdf(residuals, scale=kernel(residuals, 0.7)[0])
    parts = weights[:, None] * (Z @ np.linalg.inv(Z.T * weights @ Z)) ** 2
    members = parts.sum(axis=0) ** 2 / (parts**2).sum(axis=0)
    close(model._uncertainty.hessian_df_of_terms, members / 2, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["CR0", "CR2", "CR3"])
def test_a_level_in_one_cluster_has_no_standard_error(cov_type):
    is_alone = np.bincount(GROUPS).argmax() == GROUPS
    with pytest.warns(DegenerateDataWarning, match="Only one cluster determines 'alone'"):
        model = Quantile(cov_type=cov_type).fit(X.assign(alone=is_alone), Y, GROUPS)
    assert np.isnan(model.coef_se_).tolist() == [False, False, False, True]


def test_a_kernel_with_no_width_is_not_blamed_on_ties():
    with advised("Choose a quantile nearer the median", DegenerateDataWarning):
        model = Quantile(formula="y ~ 1", quantile=1e-4).fit(D, groups="id")
    close(model.intercept_, D["y"].min())
    assert np.isnan(model.params_cov_).all()


def test_a_quantile_beyond_the_data_is_warned_of():
    model = Quantile(formula="y ~ 1", quantile=0.99, cov_type="CR2").fit(D, groups="id")
    with pytest.warns(FewClustersWarning) as caught:
        model.summary()
    assert {notice.category for notice in caught} == {FewClustersWarning, SkewnessWarning}
    assert all("a quantile nearer the median" in str(notice.message) for notice in caught)
    assert model.set_params(quantile=0.75).fit(D, groups="id").summary()["df"].item() > 4


def test_errors():
    for tau in (0, 1, 50, -0.1):
        with advised("strictly between 0 and 1"):
            Quantile(quantile=tau).fit(X, Y, GROUPS)
    with advised("quantile must be a finite number"):
        Quantile(quantile=[0.1, 0.9]).fit(X, Y, GROUPS)
    x, y, groups = make(n_clusters=200)
    with advised("Raise max_iter", ConvergenceWarning):
        assert np.isnan(Quantile(max_iter=1).fit(x, y**3, groups).coef_se_).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimator_checks():
    assert failed_checks(Quantile()) == {}


@pytest.mark.slow
def test_memory_is_linear_and_below_a_few_copies_of_x():
    x = np.random.default_rng(0).normal(size=(200_000, 11))
    x, y, groups = x[:, 1:].copy(), x[:, 0], np.arange(len(x)) // 9
    assert peak_memory(lambda: Quantile().fit(x, y, groups)) < 2.5 * x.nbytes
