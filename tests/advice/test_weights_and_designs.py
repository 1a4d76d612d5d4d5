"""Advice on clusters, weights and designs, followed to the letter."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import CensoredData, ecdf, gmean, norm
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.metrics import make_scorer, mean_squared_error
from sklearn.utils import Bunch

import skics
from skics import diagnostics, effects, stats
from skics.exceptions import (
    DegenerateDataWarning,
    EstimandWarning,
    FewClustersWarning,
    SuspiciousGroupsWarning,
)
from skics.model_selection import ClusterSearchCV, compare_models
from tests.advice import by_hand
from tests.advice.by_hand import advised, check_linear
from tests.advice.test_recipes import finds, printed_sizes, run_printed
from tests.helpers import Cox, Linear, Logistic, Poisson, close, make, make_frame
from tests.test_docs import TOP

PUPS = skics.datasets.load_rat_pups()
LITTERS = PUPS.frame.groupby(["litter", "treatment"], as_index=False, observed=True).agg(
    weight=("weight", "mean"), n=("weight", "size")
)

VISITS = skics.datasets.load_pbc_visits().frame
INTERVALS = VISITS.assign(
    stop=VISITS.groupby("id")["day"].shift(-1).fillna(VISITS["futime"]),
    days=lambda d: d["stop"] - d["day"],
    died=(VISITS["status"] == 2) & ~VISITS["id"].duplicated(keep="last"),
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_crossed_ids_are_refused_and_only_a_key_is_combined():
    d = make_frame().assign(centre=lambda d: d["id"] // 10, patient=lambda d: d["id"] % 10)
    model, both = Linear(formula="y ~ a"), ["centre", "patient"]
    for call in (
        lambda: model.fit(d, groups=both),
        lambda: model.fit(d, groups=d[both]),
        lambda: stats.mean("y", groups=both, data=d),
    ):
        with pytest.raises(
            ValueError, match=r"two-way clustering, which is not supported.*one key"
        ):
            call()
    check_linear(model.fit(d, groups=d.groupby(both).ngroup()), d[["a"]], d["y"], d["id"])
    with advised("pass the outer one, 'centre', alone"):
        model.fit(d, groups=["id", "centre"])


def test_crossed_strata_keep_their_meaning_in_new_rows():
    X, y, ids = make("cox")
    d = X.assign(time=y[:, 0], event=y[:, 1], s=X["b"] > 0, t=X["c"] > 0)
    model = Cox(formula="Surv(time, event) ~ a")
    with advised("frame['a'].astype(str) + ':' + frame['b'].astype(str)"):
        model.fit(d, groups=ids, strata=["s", "t"])
    d["both"] = d["s"].astype(str) + ":" + d["t"].astype(str)
    model.fit(d, groups=ids, strata="both")
    close(
        model.coef_,
        by_hand.cox(d[["a"]], *y.T, by_hand.weights_of(ids), strata=d["both"].to_numpy(str)),
    )
    is_new = d["s"].to_numpy()
    whole, part = (model.predict_survival(rows, [1], strata="both") for rows in (d, d[is_new]))
    close(part, whole[is_new])


def test_a_row_for_each_litter_needs_its_count_as_weight_and_size():
    model = Linear(formula="weight ~ treatment")
    with advised("as both sample_weight= and cluster_size=", DegenerateDataWarning):
        diagnostics.weighting_test(model, LITTERS, groups="litter")
    with advised("pass their number as sample_weight= too", EstimandWarning):
        model.fit(LITTERS, groups="litter", cluster_size="n")
    with advised("pass their number as sample_weight= too", EstimandWarning):
        stats.mean("weight", groups="litter", cluster_size="n", data=LITTERS)
    counts = {"groups": "litter", "cluster_size": "n", "sample_weight": "n"}
    dummies = pd.get_dummies(PUPS.frame["treatment"], drop_first=True)
    check_linear(model.fit(LITTERS, **counts), dummies, PUPS.target, PUPS.groups)
    close(
        diagnostics.weighting_test(model, LITTERS, **counts).terms,
        diagnostics.weighting_test(clone(model), PUPS.frame, groups="litter").terms,
    )


def test_the_sizes_for_the_mean_at_a_visit_count_each_patient_once(rng):
    n_teeth, n_visits = rng.integers(2, 9, 60), rng.integers(1, 5, 60)
    rows = [(i, j, k) for i in range(60) for j in range(n_teeth[i]) for k in range(n_visits[i])]
    d = pd.DataFrame(rows, columns=["patient", "tooth", "visit"])
    d["y"] = rng.normal(size=len(d)) - n_visits[d["patient"]]
    sizes = printed_sizes("Visits within teeth within patients, for the mean at each visit", d)
    model = Linear(formula="y ~ 0 + C(visit)", cov_type="CR2")
    model.fit(d, groups="patient", cluster_size=sizes)
    close(model.coef_, d.groupby(["visit", "patient"])["y"].mean().groupby("visit").mean())

    sizes = printed_sizes("The same, for a typical visit", d)
    model.set_params(formula="y ~ 1").fit(d, groups="patient", cluster_size=sizes)
    close(
        model.intercept_,
        d.groupby(["patient", "tooth"])["y"].mean().groupby("patient").mean().mean(),
    )


@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
@pytest.mark.parametrize("sizes", [lambda d: d["n"] + 0.1209, lambda d: d["n"] + d.index % 2])
def test_a_size_prints_as_a_count(sizes):
    d = PUPS.frame.assign(n=lambda d: d.groupby("litter")["weight"].transform("size"))
    model = Linear(formula="weight ~ sex").fit(d, groups="litter", cluster_size=sizes(d))
    assert "27, of size 2 to 18 (median 13)" in repr(model.report())


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
def test_a_trial_of_rates_says_how_to_average_the_clusters_own(rng):
    d = pd.DataFrame({"id": range(80), "arm": np.arange(80) % 2, "years": rng.uniform(5, 90, 80)})
    d["cases"] = rng.poisson(np.sqrt(d["years"]) * (3 + d["arm"]))
    model, rows = (
        Poisson(formula="cases ~ arm", cov_type="CR2"),
        {"groups": "id", "exposure": "years"},
    )
    plain = effects.trial_means(model, d, treatment="arm", **rows)
    assert "count by their exposure" in repr(plain)
    assert "total exposure as cluster_size=" in repr(plain)
    stated = effects.trial_means(model, d, treatment="arm", cluster_size="years", **rows)
    totals = d.groupby("arm").sum()
    expected = [
        (d["cases"] / d["years"]).groupby(d["arm"]).mean(),
        totals["cases"] / totals["years"],
    ]
    close(stated.estimate, np.transpose(expected).ravel())
    assert "count by their exposure" not in repr(stated)


def test_a_stepped_wedge_is_told_that_it_needs_the_period(rng):
    d = pd.DataFrame({"id": np.arange(60).repeat(10), "period": np.tile(np.arange(10) // 2, 60)})
    d["arm"] = 1 * (d["period"] > d["id"] % 4)
    d["y"] = d["arm"] + d["period"] + rng.normal(size=60)[d["id"]] + rng.normal(size=600)

    def means(formula, d):
        return effects.trial_means(
            Linear(formula=formula, cov_type="CR2"), d, treatment="arm", groups="id"
        )

    assert "does not apply" in repr(means("y ~ arm", d))
    assert not finds(means("y ~ arm", d).contrast(), 1)
    assert finds(means("y ~ arm + C(period)", d).contrast(), 1)
    assert "does not apply" not in repr(means("y ~ arm", d.assign(arm=d["id"] % 2)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "1 / its cluster's size"),
        ({"sample_weight": "w"}, "sample_weight / its cluster's size"),
        ({"sample_weight": "w", "cluster_size": 20}, "sample_weight / cluster_size"),
        ({"sample_weight": "w", "weighting": "observation"}, "sample_weight"),
        ({"weighting": "first"}, "1 if it is its cluster's first, and else 0"),
    ],
)
def test_every_report_and_note_says_what_a_row_weighs(options, words, rng):
    d = make_frame(n_clusters=200).assign(w=lambda d: rng.uniform(1, 2, len(d)), event=True)
    rows = {"groups": "id"} | {k: v for k, v in options.items() if k != "weighting"}
    model = Linear(formula="y ~ arm", cov_type="CR2", weighting=options.get("weighting", "cluster"))
    curves = stats.kaplan_meier("y", "event", groups="id", data=d, **options)
    for report in (
        model.fit(d, **rows).report(),
        effects.adjusted_means(model, d, by="arm", **rows).report(),
        curves.report(),
        curves.at(0).report(),
    ):
        assert report.facts["A row weighs"] == words
    table = stats.table_one(d[["id", "w", "a"]], groups="id", layout="journal", **options)
    assert table.index[-1].endswith(f"A row weighs {words}.")


def test_cluster_dummies_get_one_warning_and_keep_their_estimates():
    d = make_frame(n_clusters=30).assign(treated=lambda d: d["a"] > 0)
    model = Linear(formula="y ~ treated + C(id)", cov_type="CR2")
    with pytest.warns(DegenerateDataWarning, match="a term for each cluster") as caught:
        means = effects.trial_means(model, d, treatment="treated", groups="id")
    with pytest.warns(DegenerateDataWarning, match="a term for each cluster") as later:
        table = means.report(scale="difference").table
    assert len(caught) == len(later) == 1
    assert "erge" not in f"{caught[0].message} {later[0].message}"
    assert f"{means.estimate.iloc[0]:.3f}"[:4] in table.to_string()
    assert "(no interval)" in table.to_string()
    assert "not estimable" not in table.to_string()
    x, y = (d[name] - d.groupby("id")[name].transform("mean") for name in ("treated", "y"))
    close(means.contrast()["estimate"].iloc[1], x @ y / (x @ x))
    assert means.contrast().notna().all(axis=None)


def test_stated_sizes_give_the_rank_test_the_weights_of_the_t_test(rng):
    # Within a cluster, a level has higher values where it has more rows, and both levels do alike.
    cells = pd.DataFrame({"litter": np.arange(600) // 2, "sex": np.arange(600) % 2})
    is_high = rng.random(600) < 0.5
    n_rows = np.where(cells["sex"] == 1, 1 + 7 * is_high, 3)
    d = cells.loc[cells.index.repeat(n_rows)].reset_index(drop=True)
    d["weight"] = 2 * is_high.repeat(n_rows) + rng.normal(size=len(d))
    assert stats.ranksums("weight", by="sex", groups="litter", data=d).pvalue < 1e-4
    found = run_printed("stats.md", "of_level", pups=Bunch(frame=d), stats=stats)
    given = {"by": "sex", "groups": "litter", "data": d}
    as_stated = stats.ttest_ind("weight", weighting="cluster", cluster_size=found["sizes"], **given)
    close(as_stated.estimate, stats.ttest_ind("weight", **given).estimate)
    assert found["ranks"].pvalue > 0.01


def test_small_strata_become_the_clusters_and_keep_the_weights():
    X, y, ids = make("cox", n_clusters=120)
    X, strata, sizes = X[["c"]], ids // 2, np.bincount(ids)[ids]
    with advised("original clusters' sizes as cluster_size", FewClustersWarning):
        Cox().fit(X, y, ids, strata=strata).summary()
    table = Cox(cov_type="CR2").fit(X, y, strata, strata=strata, cluster_size=sizes).summary()
    close(table["estimate"], by_hand.cox(X, *y.T, 1 / sizes, strata=strata), rtol=1e-6)


def test_the_weights_for_drop_out_allow_for_each_visit_and_any_order(rng):
    text = (TOP / "docs" / "visits.md").read_text("utf-8")
    values = rng.normal(size=(6000, 1)) + rng.normal(size=(6000, 5)) / 2
    leaves = rng.random(values.shape) < 1 / (1 + np.exp([0.5, 2, 3, 3, 3] - values / 2))
    patient, visit = np.nonzero(leaves.cumsum(axis=1) == leaves)
    seen = pd.DataFrame({"id": patient, "visit": visit, "y": values[patient, visit]})
    names = {"np": np, "skics": skics, "seen": seen.sample(frac=1, random_state=0)}
    exec(text[text.index("seen = seen.sort_values") :].partition("```")[0], names)
    assert finds(names["means"], 0)


def test_a_weighted_dummy_is_the_baseline_that_a_useless_model_does_not_beat(rng):
    sizes = rng.integers(1, 20, 300)
    ids = np.arange(300).repeat(sizes)
    X, y = rng.normal(size=(len(ids), 1)), np.log(sizes)[ids] + rng.normal(size=len(ids)) / 4
    models = {"noise": Linear(), "weighted": skics.ClusterWeightedEstimator(DummyRegressor())}
    scores = compare_models(models | {"bare": DummyRegressor()}, X, y, groups=ids).estimate
    close(scores["weighted"], scores["noise"], rtol=0.01)
    assert scores["bare"] < 1.05 * scores["noise"]


def test_a_loss_is_wrapped_so_that_the_least_wins():
    X, y, ids = make()
    search = ClusterSearchCV(Linear(), {"alpha": [1, 1000]}, scoring=mean_squared_error)
    with advised("greater_is_better=False for a loss"):
        search.fit(X, y, groups=ids)
    for scoring in (
        "neg_mean_squared_error",
        make_scorer(mean_squared_error, greater_is_better=False),
    ):
        assert search.set_params(scoring=scoring).fit(X, y, groups=ids).best_params_ == {"alpha": 1}


def test_a_separated_level_stays_in_the_model():
    X, y, ids = make("logistic", n_clusters=120)
    is_safe = ids < 20
    with advised("Any other terms' estimates stand", skics.exceptions.SeparationWarning):
        model = Logistic().fit(X.assign(safe=is_safe), y * ~is_safe, ids)
    rest = by_hand.logistic(X[~is_safe], y[~is_safe], by_hand.weights_of(ids)[~is_safe])
    close(model.params_[:4], rest, rtol=1e-5)


def test_the_horizon_that_is_offered_is_taken():
    curve = stats.kaplan_meier([1, 2, 14.30549], [1, 1, 0], groups=[0, 1, 2])
    with advised("Use at most 14.30549."):
        curve.restricted_mean(15)
    close(curve.restricted_mean(14.30549).estimate, 1 + 2 / 3 + 12.30549 / 3)


def test_small_strata_are_named_in_the_log_rank_test_too(rng):
    ids = np.arange(80).repeat(5)
    time, strata = rng.exponential(np.exp(rng.normal(size=80))[ids]), ids // 2
    given = {"by": ids % 2, "strata": strata, "variance": "robust"}
    with advised("pass the strata as groups= too", FewClustersWarning):
        stats.logrank(time, np.ones(400), groups=ids, **given)
    found = stats.logrank(time, np.ones(400), groups=strata, cluster_size=5, **given)
    # Each pair's score is its observed events less those expected, so the pairs are independent.
    at_risk, arm = (time[:, None] <= time) & (strata[:, None] == strata), ids % 2
    scores = np.bincount(strata, arm - at_risk @ arm / at_risk.sum(axis=1))
    close(found.statistic, scores.sum() ** 2 / (scores @ scores))


@pytest.mark.filterwarnings("ignore::skics.exceptions.DegenerateDataWarning")
def test_cluster_dummies_bias_a_logistic_model_and_cluster_means_do_not(rng):
    d = pd.DataFrame({"id": np.arange(150).repeat(2), "x": np.tile([0, 1], 150)})
    d["y"] = rng.logistic(size=300) < rng.normal(size=150)[d["id"]] + d["x"] - 0.5
    discordant = d["y"].astype(int).diff()[1::2].value_counts()
    with advised("add the cluster mean of each term", EstimandWarning):
        model = Logistic(formula="y ~ x + C(id)").fit(d, groups="id")
    close(model.params_[1], 2 * np.log(discordant[1] / discordant[-1]), rtol=1e-5)
    # Here that mean is the same in every pair.
    risks = d.groupby("x")["y"].mean()
    close(
        Logistic(formula="y ~ x").fit(d, groups="id").coef_[0], np.diff(np.log(risks / (1 - risks)))
    )


def test_skewed_rates_are_not_sent_to_a_test_of_their_counts(rng):
    d = pd.DataFrame({"id": range(120), "arm": np.arange(120) < 10})
    d["years"] = np.where(d["arm"], 60, 15)
    d["cases"] = rng.poisson(d["years"] * np.exp(1.2 * rng.normal(size=120)))
    model = Poisson(formula="cases ~ arm", cov_type="CR2").fit(d, groups="id", exposure="years")
    with advised("would ignore the exposure", FewClustersWarning):
        model.summary()


def test_a_measurement_with_rare_events_is_tested_by_its_correlation(rng):
    ids, x, y = np.arange(300).repeat(3), rng.lognormal(size=900), rng.random(900) < 0.02
    with advised("for a measurement stats.pearsonr", FewClustersWarning):
        Logistic(cov_type="CR2").fit(x[:, None], y, ids).summary()
    # The rows are independent, so a permutation test has the right variance.
    z = np.corrcoef(x, y)[0, 1] * np.sqrt(900)
    close(stats.pearsonr(x, y, groups=ids).pvalue, 2 * norm.sf(abs(z)), atol=0.02)


@pytest.mark.parametrize(
    "name", ["ttest_ind", "f_oneway", "ranksums", "kruskal", "chi2_contingency"]
)
def test_every_comparison_of_occasions_is_told_the_sizes_to_state(name):
    visits = VISITS.assign(entry=VISITS["day"] == 0, low=VISITS["albumin"] < 3.5)
    test, given = getattr(stats, name), {"by": "entry", "groups": "id", "data": visits}
    with advised("as cluster_size, with weighting='cluster'", EstimandWarning):
        test("low", **given)
    stated = test("low", weighting="cluster", cluster_size=16, **given)
    close(stated.pvalue, test("low", weighting="observation", **given).pvalue)
    with advised("seems to mark an occasion", EstimandWarning):
        stats.table_one(["low"], **given)


def test_start_times_go_to_entry(rng):
    X, y, ids = make("cox")
    start = y[:, 0] * rng.random(len(y))
    with advised("Pass any start times as entry="):
        Cox().fit(X, np.column_stack([start, y]), ids)
    expected = by_hand.cox(X, *y.T, by_hand.weights_of(ids), entry=start)
    close(Cox().fit(X, y, ids, entry=start).coef_, expected, rtol=1e-6)


def test_an_event_on_the_day_of_entry_is_kept():
    time, entry, ids = np.arange(10.0), np.zeros(10), np.arange(10)
    with advised("move entry a little earlier"):
        stats.kaplan_meier(time, np.ones(10), entry=entry, groups=ids)
    close(stats.kaplan_meier(time, np.ones(10), entry=entry - 0.5, groups=ids).evaluate(2), 0.7)


def test_logarithms_of_zeros_lead_to_a_ratio_of_means():
    d = make_frame("poisson").assign(high=lambda d: d["a"] > 0)
    with advised("a Poisson model gives ratios of means"):
        Linear(formula="np.log(y) ~ high").fit(d, groups="id")
    weights = by_hand.weights_of(d["id"])
    low, high = (np.average(d["y"], weights=weights * (d["high"] == k)) for k in (False, True))
    close(np.exp(Poisson(formula="y ~ high").fit(d, groups="id").coef_), high / low)


def test_a_difference_of_logarithms_is_raised_to_their_own_base():
    d = make_frame(n_clusters=120).assign(y=lambda d: np.exp(d["y"] + 9), high=lambda d: d["a"] > 0)
    means = effects.adjusted_means(
        Linear(formula="np.log2(y) ~ high", cov_type="CR2"), d, by="high", groups="id"
    )
    with advised("base, 2, to the power of each difference", UserWarning):
        means.contrast("ratio")
    weights = by_hand.weights_of(d["id"])
    low, high = (gmean(d["y"], weights=weights * (d["high"] == k)) for k in (False, True))
    close(2 ** means.contrast()["estimate"], high / low)


@pytest.mark.parametrize("name", ["chi2_contingency", "ranksums"])
def test_the_test_that_replaces_a_t_test_keeps_its_level_weights(name, rng):
    # The exposure does nothing, but sicker clusters have more exposed members.
    is_sick = rng.random(300) < 0.3
    n_members = np.where(is_sick[:, None], [2, 8], [10, 1]).ravel()
    d = pd.DataFrame({"id": np.arange(600) // 2, "arm": np.arange(600) % 2, "n": n_members})
    d = d.loc[d.index.repeat(n_members)].reset_index(drop=True)
    if name == "ranksums":
        d["y"] = rng.lognormal(is_sick[d["id"]], 1.5) * (rng.random(len(d)) < 0.8)
    else:
        d["y"] = rng.random(len(d)) < np.where(is_sick, 0.04, 0.004)[d["id"]]
    test, given = getattr(stats, name), {"by": "arm", "groups": "id", "data": d}
    for remedy in (name, "times that cluster's number of levels"):
        with advised(remedy, FewClustersWarning):
            stats.ttest_ind("y", **given)
    assert test("y", **given).pvalue < 0.001
    assert test("y", cluster_size=2 * d["n"], **given).pvalue > 0.05


def test_deaths_in_the_intervals_between_visits_give_the_rate_per_day():
    model, rows = Poisson(formula="died ~ 0 + C(trt)"), {"groups": "id", "exposure": "days"}
    with advised("members=, which is the same as groups", SuspiciousGroupsWarning):
        model.fit(INTERVALS, **rows)
    totals = INTERVALS.groupby("trt")[["died", "days"]].sum()
    model.fit(INTERVALS, members="id", **rows)
    close(np.exp(model.coef_), totals["died"] / totals["days"])


def test_members_whose_rare_events_fall_apart_by_chance_are_not_taken_for_intervals(rng):
    ids = np.arange(100).repeat(rng.integers(1, 9, 100))
    events = ~pd.Series(ids).duplicated().to_numpy() & (ids < 10)
    X, exposure = rng.normal(size=(len(ids), 1)), rng.uniform(1, 2, len(ids))
    assert Poisson().fit(X, events, ids, exposure=exposure).n_clusters_ == 100


@pytest.mark.parametrize("event", ["died", "ill"])
def test_survival_to_a_first_event_keeps_all_the_intervals_before_it(event):
    d = INTERVALS.assign(ill=INTERVALS["died"] | (INTERVALS["bili"] > 10))
    given = {"groups": "id", "entry": "day"}
    with advised("drop each member's rows after that event", SuspiciousGroupsWarning):
        Cox(formula=f"Surv(stop, {event}) ~ albumin").fit(d, **given)
    d = d[d.groupby("id")[event].cumsum() == d[event]]
    curve = stats.kaplan_meier("stop", event, members="id", data=d, **given)
    last = d.drop_duplicates("id", keep="last")
    expected = ecdf(CensoredData.right_censored(last["stop"], ~last[event])).sf
    close(curve.evaluate([365, 2000]), expected.evaluate([365, 2000]))


def test_a_member_sampled_from_each_cluster_needs_no_size():
    sized = VISITS.assign(n=VISITS.groupby("id")["id"].transform("size"))
    given = {"groups": "id", "data": sized.groupby("id").sample(1, random_state=0)}
    with advised("If it was sampled from them, leave cluster_size out", EstimandWarning):
        stats.mean("albumin", cluster_size="n", **given)
    of_all = by_hand.mean(VISITS["albumin"], VISITS["id"])
    assert abs(stats.mean("albumin", **given) - of_all) < 2 * stats.sem("albumin", **given)


def test_a_trial_of_cluster_means_needs_their_counts_as_sizes_too():
    model, given = (
        Linear(formula="weight ~ treatment", cov_type="CR2"),
        {"treatment": "treatment", "groups": "litter"},
    )
    with advised("pass the same numbers as cluster_size= too", EstimandWarning):
        effects.trial_means(model, LITTERS, sample_weight="n", **given)
    means = effects.trial_means(model, LITTERS, sample_weight="n", cluster_size="n", **given)
    of_litters, of_pups = (
        d.groupby("treatment", observed=True)["weight"].mean() for d in (LITTERS, PUPS.frame)
    )
    close(means.estimate, np.transpose([of_litters, of_pups]).ravel())
