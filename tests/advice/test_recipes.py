"""The manual's recipes, followed to the letter, give the right numbers.

A number is checked against another library, its definition, or the truth of a simulation.
"""

import doctest
import re

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from scipy.stats import binomtest, gmean
from sklearn.ensemble import AdaBoostRegressor
from sklearn.linear_model import Lasso, LinearRegression, Ridge
from sklearn.model_selection import cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Bunch
from statsmodels.stats.contingency_tables import mcnemar

import skics
from skics import effects, stats
from skics.exceptions import EstimandWarning
from skics.metrics import cluster_scorer
from skics.model_selection import ClusterKFold, ClusterSearchCV
from tests.helpers import Cox, Huber, Linear, Logistic, Ordinal, Poisson, close
from tests.test_docs import TOP, blocks

# What a page's earlier blocks import.
IMPORTED = {"np": np, "pd": pd, "skics": skics, "sklearn": sklearn} | {
    item.__name__: item
    for item in (
        ClusterKFold,
        ClusterSearchCV,
        StandardScaler,
        cluster_scorer,
        cross_validate,
        make_pipeline,
    )
}


def run_printed(page, name, /, **names):
    """Run the one block of a page that holds `name`, and return its variables."""
    ((language, code),) = (block for block in blocks(TOP / "docs" / page) if name in block[1])
    if language == "pycon":
        code = "".join(example.source for example in doctest.DocTestParser().get_examples(code))
    names = IMPORTED | names
    exec(code, names)
    return names


def printed_sizes(situation, d):
    """Evaluate what the table of sizes says to pass in a situation."""
    page = (TOP / "docs" / "formulas.md").read_text("utf-8")
    (code,) = re.findall(rf"^\| {situation}[^|]*\| `(.*?)`", page, re.MULTILINE)
    return eval(code, {"d": d})


def finds(table, truth):
    """Say whether all the estimates are within four standard errors of the truth."""
    return bool(np.all(np.abs(table["estimate"] - truth) < 4 * table["std_error"]))


def one_over_size(ids):
    _, codes, sizes = np.unique(ids, return_inverse=True, return_counts=True)
    return 1 / sizes[codes]


def mouths(rng, n_patients):
    """Half of the patients are frail and have 2 teeth, and the others have 10."""
    is_frail = np.arange(n_patients) % 2 == 0
    patient = np.arange(n_patients).repeat(np.where(is_frail, 2, 10))
    d = pd.DataFrame({"patient": patient, "frail": is_frail[patient]})
    return d.assign(tooth=d.groupby("patient").cumcount(), x=1.0 * (rng.random(len(d)) < 0.5))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def visits(pbc):
    return pbc.frame


# Visits, and confounding by cluster


def test_weights_for_drop_out_give_the_means_had_nobody_left():
    names = run_printed("visits.md", "p_return")
    seen = names["seen"]
    assert finds(names["means"], 0)
    attenders = Linear(formula="y ~ 0 + C(visit)", weighting="observation").fit(seen, groups="id")
    assert not finds(attenders.summary(), 0)
    # Those who attend a visit stand for all who entered.
    stand_for = seen.pivot(index="id", columns="visit", values="weight").fillna(0).iloc[:, 1:]
    assert finds({"estimate": stand_for.mean(), "std_error": stand_for.sem()}, 1)


def test_first_rows_in_order_of_time_describe_patients_at_entry(visits):
    in_order = visits.sample(frac=1, random_state=0).sort_values("day")
    found = stats.mean("bili", groups="id", data=in_order, weighting="first")
    close(found, visits.loc[visits["day"] == 0, "bili"].mean())


def test_observation_weights_describe_those_who_attend_each_visit(visits):
    d = visits.assign(visit=visits.groupby("id").cumcount()).query("visit < 5")
    model = Linear(formula="albumin ~ 0 + C(visit)", weighting="observation").fit(d, groups="id")
    close(model.params_, d.groupby("visit")["albumin"].mean())


def confounded(rng, n_patients):
    """Frail patients have more exposed teeth and worse ones, and the exposure does nothing."""
    d = mouths(rng, n_patients)
    d["exposed"] = 1.0 * (rng.random(len(d)) < np.where(d["frail"], 0.8, 0.2))
    d["share_exposed"] = d.groupby("patient")["exposed"].transform("mean")
    return d.assign(y=2 * d["frail"] + rng.normal(size=len(d)))


def test_the_cluster_mean_of_an_exposure_does_what_a_term_for_each_cluster_does(rng):
    d = confounded(rng, 100)
    model = Linear(formula="y ~ exposed + share_exposed").fit(d, groups="patient")
    X = np.column_stack([d["exposed"], pd.get_dummies(d["patient"], dtype=float)])
    within = LinearRegression(fit_intercept=False).fit(X, d["y"], one_over_size(d["patient"]))
    close(model.coef_[0], within.coef_[0])


def test_the_cluster_mean_clears_a_harmless_exposure_in_a_logistic_model(rng):
    d = confounded(rng, 2000)

    def effect(terms):
        model = Logistic(formula=f"I(y > 1) ~ {terms}").fit(d, groups="patient")
        return model.summary().loc["exposed"]

    assert finds(effect("exposed + share_exposed"), 0)
    assert not finds(effect("exposed"), 0)


def test_level_weights_compare_within_clusters_that_all_hold_both_levels(rng):
    d = confounded(rng, 300).query("0 < share_exposed < 1")
    means = d.groupby(["patient", "exposed"])["y"].mean().unstack()
    result = stats.ttest_ind("y", by="exposed", groups="patient", data=d)
    close(result.estimate, (means[0] - means[1]).mean())


# Stated sizes


def test_sizes_from_before_filtering_describe_a_typical_tooth_given_its_subgroup(rng):
    # Half of a frail patient's teeth are molars, and a tenth of another's: so 5 to 1 are frail.
    d = mouths(rng, 100).assign(y=lambda d: 1.0 * d["frail"], molar=lambda d: d["tooth"] == 0)
    molars = d.assign(size=printed_sizes("A subgroup", d)).query("molar")
    sized = {"groups": "patient", "cluster_size": "size", "data": molars}
    with pytest.warns(EstimandWarning, match="only member in a subgroup.*pass sample_weight=1"):
        stats.mean("y", **sized)  # as each patient has but one
    close(stats.mean("y", sample_weight=1, **sized), 5 / 6)
    close(Linear(formula="y ~ molar", cov_type=None).fit(d, groups="patient").params_.sum(), 5 / 6)
    close(stats.mean("y", groups="patient", data=molars), 1 / 2)


def test_levels_weighted_apart_each_average_the_patients_who_have_them(rng):
    d = confounded(rng, 100)
    sizes = printed_sizes("Exposed and unexposed", d)
    model = Linear(formula="y ~ 0 + C(exposed)").fit(d, groups="patient", cluster_size=sizes)
    close(model.params_, d.groupby(["patient", "exposed"])["y"].mean().unstack().mean())


def test_a_tooth_with_several_intervals_counts_once(rng):
    teeth = mouths(rng, 100).assign(entry=0.0, event=1)
    teeth["time"] = rng.exponential(np.where(teeth["frail"], 1, 3))
    early = teeth.assign(time=teeth["time"].clip(upper=1), event=1 * (teeth["time"] <= 1))
    d = pd.concat([early, teeth.query("time > 1").assign(entry=1.0)], ignore_index=True)
    rows = {"groups": "patient", "members": "tooth", "data": d}
    curve = stats.kaplan_meier("time", "event", entry="entry", **rows)
    close(curve.evaluate(3), (teeth["time"] > 3).groupby(teeth["patient"]).mean().mean())


def test_the_printed_sizes_keep_the_weights_of_rows_that_are_not_omitted(visits):
    model = Linear(cov_type="CR2")
    run_printed("missing.md", 'visits["size"] =', visits=visits.copy(), model=model)
    is_kept = visits["platelet"].notna()
    d, weights = visits[is_kept], one_over_size(visits["id"])[is_kept]
    X = np.column_stack([d["age"], np.log(d["platelet"])])
    close(model.coef_, LinearRegression().fit(X, d["albumin"], weights).coef_)


def test_stated_sizes_are_unbiased_when_values_are_missing_completely_at_random(rng):
    d = mouths(rng, 10_000).assign(size=lambda d: np.where(d["frail"], 2, 10))
    d["y"] = (1.0 * d["frail"]).mask(rng.random(len(d)) < 0.5)
    model = Linear(formula="y ~ 1", nan_policy="omit")
    assert finds(model.fit(d, groups="patient", cluster_size="size").summary(), 0.5)
    # Small clusters more often lose all their rows.
    assert not finds(model.fit(d, groups="patient").summary(), 0.5)


# Models


def test_the_printed_test_of_linearity_is_that_of_a_restricted_cubic_spline(visits):
    model = run_printed("formulas.md", "constraints=np.eye", visits=visits)["linear"]
    age = visits["age"].to_numpy()
    knots = np.quantile(np.unique(age), np.linspace(0, 1, 4))
    cubes = np.maximum(age[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :3] - cubes[:, 3:]) / (knots[3] - knots[:3])
    X = np.column_stack([np.ones(len(age)), age, slopes[:, :2] - slopes[:, 2:]])
    fit = sm.WLS(visits["albumin"].to_numpy(), X, one_over_size(visits["id"])).fit(
        cov_type="cluster", cov_kwds={"groups": visits["id"], "use_correction": False}
    )
    close(model.predict(visits), fit.fittedvalues)
    # statsmodels has no CR2.
    test = model.set_params(cov_type="CR0").fit(visits, groups="id").term_tests().iloc[1]
    close(test["pvalue"], fit.wald_test(np.eye(4)[2:], scalar=True).pvalue, rtol=1e-6)


def test_a_logarithms_report_and_adjusted_means_give_the_ratio_of_geometric_means(visits):
    weights = one_over_size(visits["id"])
    women, men = (gmean(d["bili"], weights=weights[d.index]) for _, d in visits.groupby("sex"))
    model = Linear(formula="np.log(bili) ~ sex", cov_type="CR2").fit(visits, groups="id")
    assert model.report(exponentiate=True).table.iloc[1, 0].startswith(f"{men / women:.2f} ")
    means = effects.adjusted_means(model, visits, by="sex", groups="id")
    close(np.exp(means.contrast()["estimate"]), men / women)


def test_a_logistic_model_of_one_threshold_gives_its_odds_ratio(visits):
    shares = pd.crosstab(
        visits["sex"], visits["stage"] > 2, one_over_size(visits["id"]), aggfunc="sum"
    )
    odds = shares[True] / shares[False]
    model = Logistic(formula="I(stage > 2) ~ sex", cov_type="CR2").fit(visits, groups="id")
    close(np.exp(model.params_[1]), odds["m"] / odds["f"])


def test_overdispersed_fractions_over_unequal_times_have_their_true_rate_ratio(rng):
    # The exposure triples a frail patient's rate, and so doubles a typical patient's.
    d = mouths(rng, 2000)
    d["years"] = rng.uniform(0.5, 2, len(d))
    d["y"] = rng.gamma(2, d["years"] * (1 + 2 * d["x"] * d["frail"]))
    for weighting in ("cluster", "observation"):
        model = Poisson(formula="y ~ x", weighting=weighting)
        table = model.fit(d, groups="patient", exposure="years").summary()
        assert finds(table, np.log([2, 2])) == (weighting == "cluster")


def test_size_as_a_covariate_leaves_out_what_acts_through_size(rng):
    dose = np.arange(1000) % 2
    sizes = rng.integers(4, 10, 1000) - 3 * dose
    d = pd.DataFrame({"litter": range(1000), "dose": dose, "n": sizes}).iloc[
        np.arange(1000).repeat(sizes)
    ]
    d["weight"] = -0.5 * d["dose"] - 0.3 * d["n"] + rng.normal(size=len(d))
    for terms, truth in {"dose": -0.5 + 0.3 * 3, "dose + n": -0.5}.items():
        model = Linear(formula=f"weight ~ {terms}").fit(d, groups="litter")
        assert finds(model.summary().loc["dose"], truth)


@pytest.mark.parametrize("c", [0.5, 1.345, 3])
def test_every_huber_constant_has_one_estimand_if_a_typical_members_error_is_symmetric(rng, c):
    d = mouths(rng, 1000)
    d["y"] = d["x"] + np.where(d["frail"], 1, -1) + rng.standard_t(5, len(d))
    assert finds(Huber(formula="y ~ x", c=c).fit(d, groups="patient").summary(), [0, 1])


def test_hubers_constant_leads_from_the_median_to_the_mean(visits):
    bili, weights = visits["bili"], one_over_size(visits["id"])
    order = np.argsort(bili.to_numpy())
    median = bili[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]]
    small, large = (
        Huber(formula="bili ~ 1", c=c).fit(visits, groups="id").params_[0] for c in (0.05, 100)
    )
    assert abs(small - median) < 0.1  # the step in which bilirubin is recorded
    close(large, np.average(bili, weights=weights))


# Time to an event


def lifetimes(rng, d, hazard_ratio):
    """Return each tooth's cumulative baseline hazard at its loss; frail patients' come first.

    A typical tooth of a typical patient has proportional hazards, and a typical tooth has not.
    """
    share_surviving = (rng.random(len(d)) + d["frail"]) / 2
    return -np.log(share_surviving) / hazard_ratio


def test_the_printed_split_finds_the_hazard_ratios_before_and_after(rng):
    d = mouths(rng, 3000).rename(columns={"patient": "cluster", "x": "row_x0"})
    d["cluster_x0"] = rng.normal(size=3000)[d["cluster"]]
    early, total = np.exp(d["row_x0"]), lifetimes(rng, d, np.exp(0.5 * d["cluster_x0"]))
    time = np.where(total < 0.5 * early, total / early, 0.5 + total - 0.5 * early)
    d = d.assign(time=np.minimum(time, 2), event=1 * (time < 2))
    size, model = d.groupby("cluster")["time"].transform("size"), Cox()
    names = run_printed("survival.md", ":late", d=d, size=size, model=model)
    assert finds(names["model"].summary(), [0.5, 1, -1])


def test_the_curves_of_small_and_large_clusters_show_what_the_hazard_ratios_do_not(rng, capsys):
    cluster = np.arange(300).repeat(rng.integers(1, 10, 300))
    d = pd.DataFrame({"cluster": cluster, "x": rng.normal(size=len(cluster)), "event": 1})
    d["time"] = rng.exponential(np.bincount(cluster)[cluster])
    run_printed("survival.md", "size.median()", d=d, model=Cox(formula="Surv(time, event) ~ x"))
    of_ratios, of_curves = map(float, re.findall(r"pvalue=([^,]+)", capsys.readouterr().out))
    assert of_curves < 1e-4 < of_ratios


def test_strata_for_a_factor_whose_hazards_cross_leave_the_true_hazard_ratio(rng):
    d = mouths(rng, 10_000)
    d["molar"] = rng.random(len(d)) < np.where(d["x"], 0.8, 0.2)
    d = d.assign(time=lifetimes(rng, d, np.exp(d["x"])) ** np.where(d["molar"], 3, 0.3), event=1)
    model = Cox(formula="Surv(time, event) ~ x").fit(d, groups="patient", strata="molar")
    assert finds(model.summary(), 1)
    model = Cox(formula="Surv(time, event) ~ x + molar").fit(d, groups="patient")
    assert not finds(model.summary().loc["x"], 1)


def test_competing_causes_have_their_true_hazards_risks_and_time_lost(rng):
    d = mouths(rng, 3000)
    first, second = np.exp(d["x"]), 1
    time, end = lifetimes(rng, d, first + second), rng.uniform(0, 3, 3000)[d["patient"]]
    cause = np.where(rng.random(len(d)) < first / (first + second), 1, 2)
    d = d.assign(time=np.minimum(time, end), cause=cause * (time <= end))
    model = Cox(formula="Surv(time, cause == 1) ~ x").fit(d, groups="patient")
    assert finds(model.summary(), 1)
    curves = stats.cumulative_incidence("time", "cause", by="x", groups="patient", data=d)
    own = np.array([1, 1, np.e, 1])
    both = np.array([2, 2, np.e + 1, np.e + 1])
    risk = 1 - np.exp(-both / 2)
    assert finds(curves.at(0.5).summary(), own / both * risk)
    assert finds(curves.restricted_mean(0.5).summary(), own / both * (0.5 - risk / both))


def recurrences(rng, patients):
    """Give each patient a row for each interval between events, over one year at a `rate`."""
    d = patients.iloc[np.arange(len(patients)).repeat(rng.poisson(patients["rate"]) + 1)]
    d = d.rename_axis("id").reset_index()
    d["event"] = d["id"].duplicated(keep="last")
    d = d.assign(time=np.where(d["event"], rng.random(len(d)), 1)).sort_values(["id", "time"])
    return d.assign(start=d.groupby("id")["time"].shift(fill_value=0))


def test_a_size_of_one_gives_andersen_and_gills_rate_ratio(rng):
    x = np.arange(300) % 2
    d = recurrences(rng, pd.DataFrame({"x": x, "rate": rng.gamma(2, 1 + x)}))
    model = Cox(formula="Surv(time, event) ~ x").fit(d, groups="id", entry="start", cluster_size=1)
    # Everybody is at risk throughout, so it is the ratio of the mean counts.
    counts = d.groupby(["x", "id"])["event"].sum().groupby("x").mean()
    close(np.exp(model.coef_), counts[1] / counts[0])


def test_a_centres_number_of_patients_gives_the_rate_ratio_of_a_typical_centre(rng):
    patients = mouths(rng, 200).rename(columns={"patient": "centre"})
    patients["rate"] = 1 + 2 * patients["x"] * patients["frail"]
    patients["n"] = patients.groupby("centre")["x"].transform("size")
    d = recurrences(rng, patients)
    model = Cox(formula="Surv(time, event) ~ x")
    model.fit(d, groups="centre", entry="start", cluster_size="n")
    counts = d.groupby("id")["event"].sum()
    without, with_x = (
        np.average(counts[arm.index], weights=1 / arm["n"]) for _, arm in patients.groupby("x")
    )
    close(np.exp(model.coef_), with_x / without)


# Statistics


def test_one_proportion_of_independent_rows_has_the_textbook_test_and_interval():
    x, ids = 1 * (np.arange(1000) < 30), np.arange(1000)
    result = stats.chisquare(x, [0.98, 0.02], groups=ids)
    close(result.statistic, (30 - 20) ** 2 / (1000 * 0.02 * 0.98))
    # Korn and Graubard shrink the sample by the ratio of z to t, which is 0.1% here.
    limits = np.array(result.confidence_interval())[:, 1]
    close(limits, binomtest(30, 1000).proportion_ci(), rtol=1e-3)


def test_a_paired_t_test_of_two_binary_columns_is_mcnemars(rng):
    before, after = 1 * (rng.random((2, 200)) < [[0.4], [0.5]])
    expected = mcnemar(pd.crosstab(before, after), exact=False, correction=False)
    close(stats.ttest_rel(before, after, groups=np.arange(200)).pvalue, expected.pvalue)


def test_the_arm_as_by_keeps_a_treatments_effect_out_of_the_icc(rng):
    d = mouths(rng, 2000).assign(arm=lambda d: d["patient"] % 4 < 2)
    d["y"] = 2 * d["arm"] + rng.normal(size=2000)[d["patient"]] + rng.normal(0, 3**0.5, len(d))

    def covers(**by):
        low, high = stats.icc("y", groups="patient", data=d, **by).confidence_interval(0.9999)
        return low < 0.25 < high

    assert covers(by="arm")
    assert not covers()


def test_a_bootstrap_of_a_difference_of_variances_describes_a_typical_member(rng):
    # A typical patient's variances are (7 + 1) / 2 in one arm and 1 in the other.
    d = mouths(rng, 2000).assign(arm=lambda d: d["patient"] % 4 < 2)
    y = rng.normal(0, np.sqrt(1 + 6 * (d["arm"] & d["frail"])))

    def difference(y, arm, groups):
        return stats.var(y[arm], groups=groups[arm]) - stats.var(y[~arm], groups=groups[~arm])

    data = y, d["arm"].to_numpy()
    result = stats.bootstrap(data, difference, groups=d["patient"], n_resamples=50, rng=0)
    assert finds({"estimate": result.estimate, "std_error": result.standard_error}, 3)
    pooled = y[d["arm"]].var() - y[~d["arm"]].var()
    assert not finds({"estimate": pooled, "std_error": result.standard_error}, 3)


# scikit-learn


def test_the_printed_lasso_is_scikit_learns_with_cluster_weights(visits):
    names = run_printed("choosing.md", "PolynomialFeatures(", visits=visits)
    names = run_printed("choosing.md", "import Lasso", **names)
    X, search = names["wider"], names["search"]
    lasso = Lasso(search.best_params_["model__estimator__alpha"])
    lasso.fit((X - X.mean()) / X.std(ddof=0), names["y"], one_over_size(visits["id"]))
    close(search.best_estimator_["model"].coef_, lasso.coef_)


def test_scikit_learns_ridge_with_cluster_weights_stands_in_for_ours(pbc):
    data = pbc.data, pbc.target, pbc.groups
    theirs = skics.ClusterWeightedEstimator(Ridge(30)).fit(*data)
    close(theirs.predict(pbc.data), Linear(alpha=30).fit(*data).predict(pbc.data))


def test_the_remedy_for_adaboost_starts_from_cluster_weights(pbc):
    base = AdaBoostRegressor(n_estimators=3, random_state=0)
    remedy = skics.ClusterWeightedEstimator(base).fit(pbc.data, pbc.target, pbc.groups)
    base.fit(pbc.data, pbc.target, one_over_size(pbc.groups))
    close(remedy.predict(pbc.data), base.predict(pbc.data))


def scores_by_hand(X, y, ids):
    """Return the weighted R² of a weighted line, in each of three folds."""
    weights, scores = one_over_size(ids), []
    for train, test in ClusterKFold(3).split(X, groups=ids):
        fit = LinearRegression().fit(X.iloc[train], y.iloc[train], weights[train])
        scores.append(fit.score(X.iloc[test], y.iloc[test], weights[test]))
    return scores


def test_the_printed_column_of_ids_weights_both_fits_and_scores(pbc):
    names = run_printed("scikit-learn.md", "make_column_transformer(", pbc=pbc)
    expected = scores_by_hand(pbc.frame[["age", "years"]], pbc.target, pbc.groups)
    close(names["scores"]["test_score"], expected)


def test_the_printed_learning_curve_ends_at_the_weighted_score(rng):
    # Equal folds let the last point use all the training rows, in whatever order.
    d = mouths(rng, 60)
    data = Bunch(data=d[["x"]], target=d["frail"] + rng.normal(d["x"]), groups=d["patient"])
    _, _, scores = run_printed("scikit-learn.md", "learning_curve(", pbc=data)["curve"]
    close(scores[-1], scores_by_hand(data.data, data.target, data.groups))


def test_the_printed_importances_are_those_of_a_typical_patient(rng):
    # The slope in years is 4 or 0, so 2 for a typical patient, and shuffling costs 2 * 2².
    d = mouths(rng, 2000)
    d = d.assign(age=rng.random(len(d)), sex=np.where(d["x"], "m", "f"))
    d["years"] = rng.normal(size=len(d))
    y = 4 * d["frail"] * d["years"] + rng.normal(0, 8**0.5, len(d))
    data = Bunch(frame=d, target=y, groups=d["patient"])
    names = run_printed("scikit-learn.md", "permutation_importance(", pbc=data)
    # The outcome's variance is 16. The shuffles have no seed: 0.1 is many times their noise.
    close(names["importances"][["age", "sex", "years"]], [0, 0, 0.5], atol=0.1)


def test_the_codes_of_a_categorical_keep_its_order_in_cross_validated_predictions(visits, routing):
    X, ids, names = visits[["log_bili"]], visits["id"], ["slight", "mild", "moderate", "severe"]
    y = pd.Series(pd.Categorical.from_codes(visits["stage"].astype(int) - 1, names, ordered=True))
    options = {"cv": ClusterKFold(3), "params": {"groups": ids}, "method": "predict_proba"}
    found = cross_val_predict(Ordinal(), X, y.cat.codes, **options)
    for train, test in ClusterKFold(3).split(X, groups=ids):
        fit = Ordinal().fit(X.iloc[train], y[train], ids[train])
        close(
            found[test], pd.DataFrame(fit.predict_proba(X.iloc[test]), columns=fit.classes_)[names]
        )
