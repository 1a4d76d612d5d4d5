"""The estimate that was asked for is the one that is judged, and a call warns once of a cause."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import skics
from skics import diagnostics, effects, stats
from skics._core.skewness import Coskewness, Skewness, imbalance
from skics.exceptions import FewClustersWarning, SkewnessWarning
from tests.calibration.designs import Design
from tests.helpers import Cox, Linear, Logistic, Ordinal, Poisson, close


def drawn(n_clusters, **options):
    d = Design(n_clusters, **options)(np.random.default_rng(0))
    columns = {
        name: getattr(d, name) for name in ("arm", "x", "level", "z", "other", "event", "time")
    }
    return pd.DataFrame(columns).assign(id=d.ids["groups"], cost=np.exp(1.2 * d.z))


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(notice.message) for notice in caught]


def test_the_skewness_of_a_contrast_of_two_follows_from_their_moments():
    z = np.random.default_rng(0).lognormal(size=(50, 3))
    moments = Coskewness(Skewness(1.0), z.T @ z, z.T**2 @ z, *np.zeros((2, 3, 3)))
    weights = np.array([[1, -1, 0], [0, 2, 0.5], [0, 0, 1]])
    close(moments.of_combinations(weights)[0], imbalance(z @ weights.T))


@pytest.mark.parametrize(("exposed", "is_skewed"), [(0.5, False), (0.15, True)])
def test_one_difference_gets_one_verdict_however_it_is_asked_for(exposed, is_skewed):
    d, model = drawn(80, exposed=exposed), Linear(formula="cost ~ arm", cov_type="CR2")
    means = effects.adjusted_means(model, d, by="arm", groups="id")
    found = [
        warnings_of(ask)
        for ask in (
            model.fit(d, groups="id").summary,
            skics.pool([model, pickle.loads(pickle.dumps(model))]).summary,
            model.report,
            model.term_tests,
            means.contrast,
            means.equality_test,
            pickle.loads(pickle.dumps(means)).contrast,
            lambda: stats.ttest_ind("cost", by="arm", groups="id", data=d),
        )
    ]
    assert [len(messages) for messages in found] == [is_skewed] * len(found)
    assert (
        len({text.split("about ")[1][:4] for messages in found for text in messages}) == is_skewed
    )


@pytest.mark.parametrize("terms", ["arm + x", "0 + arm + x", "arm * np.exp(x)", "arm * I(x + 5)"])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_contrast_of_risks_is_judged_whatever_the_coding(terms, scale):
    model = Logistic(formula=f"event ~ {terms}", cov_type="CR2")
    balanced, lopsided = (
        effects.adjusted_means(model, drawn(300, risk=0.03, exposed=share), by="arm", groups="id")
        for share in (0.5, 0.1)
    )
    assert not warnings_of(lambda: balanced.report(scale=scale))
    with pytest.warns(SkewnessWarning, match="Too few events inform 'True . False'"):
        lopsided.contrast(scale)


@pytest.mark.parametrize("cov_type", ["CR0", "CR2"])
@pytest.mark.parametrize("risk", [0.08, 0.4])
def test_a_balanced_difference_of_restricted_means_is_sound(cov_type, risk):
    d = drawn(60, risk=risk)
    curves = stats.kaplan_meier("time", "event", by="arm", groups="id", data=d, cov_type=cov_type)
    assert not warnings_of(curves.restricted_mean(0.9).contrast)


def test_a_restricted_mean_of_few_events_points_to_degrees_of_freedom_that_count_them():
    d = drawn(300, risk=0.02, exposed=0.15)
    areas = [
        stats.kaplan_meier(
            "time", "event", by="arm", groups="id", data=d, cov_type=cov_type
        ).restricted_mean(0.9)
        for cov_type in ("CR0", "CR2")
    ]
    with pytest.warns(SkewnessWarning, match="Use cov_type='CR2'"):
        areas[0].contrast()
    n_with_events = d[d["arm"] & (d["time"] < 0.9)]["id"].nunique()
    assert areas[1].contrast()["df"].item() <= max(n_with_events - 1, 1)


@pytest.mark.parametrize(("model", "left"), [(Logistic, "event"), (Cox, "Surv(time, event)")])
def test_few_events_cannot_carry_a_joint_test_of_measurements(model, left):
    d = drawn(100, risk=0.053)
    names = [f"x{k}" for k in range(5)]
    d[names] = np.random.default_rng(1).normal(size=(len(d), 5))
    fit = model(formula=f"{left} ~ {' + '.join(names)} + C(level)", cov_type="CR2").fit(
        d, groups="id"
    )
    n_with_events = d.loc[d["event"], "id"].nunique()
    with pytest.warns(FewClustersWarning, match=f"Only {n_with_events} clusters .* one at a time"):
        fit.wald_test(names)
    assert not warnings_of(lambda: [fit.wald_test(name) for name in [*names, "C(level)"]])


def test_the_leverage_of_a_poisson_model_is_weighted_by_its_means():
    d = drawn(100)
    d["x"] = np.random.default_rng(1).normal(size=100)[d["id"]]
    d["count"] = np.random.default_rng(2).poisson(3 ** d["x"] * np.exp(d["z"] / 2))
    model = Poisson(formula="count ~ x").fit(d, groups="id")
    weights = skics.cluster_weights(d["id"]) * model.predict(d)
    leverages = np.bincount(d["id"], weights * (d["x"] - np.average(d["x"], weights=weights)) ** 2)
    effective = leverages.sum() ** 2 / (leverages @ leverages)
    with pytest.warns(FewClustersWarning, match=f"clusters is {effective:.1f}"):
        model.summary()


def test_chance_seldom_gives_a_few_normal_clusters_a_long_tail():
    draws = (Design(12)(np.random.default_rng(seed)) for seed in range(200))
    found = [warnings_of(lambda d=d: stats.ttest_1samp(d.z, 0, **d.ids)) for d in draws]
    assert sum(map(bool, found)) <= scipy.stats.binom.isf(0.01, 200, 0.04)


def test_an_event_where_few_are_expected_does_not_make_all_events_rare():
    d = drawn(1500, risk=0.3)
    alone = d.index[~d["id"].duplicated(keep=False)][0]
    d.loc[alone, ["time", "event"]] = 1e-9, True
    d["x"] = np.exp(np.random.default_rng(1).normal(size=1500))[d["id"]]
    model = Cox(formula="Surv(time, event) ~ x")
    assert not warnings_of(lambda: diagnostics.weighting_test(model, d, groups="id"))


def test_a_call_warns_once_and_names_every_term():
    d = drawn(30).assign(a=lambda d: d["id"] < 4, b=lambda d: d["id"] > 25)
    model = Linear(formula="z ~ a + b + C(level)").fit(d, groups="id")
    for ask in (model.term_tests, lambda: model.report(layout="journal")):
        (message,) = warnings_of(ask)
        assert all(name in message for name in ("'a'", "'b'", "'C(level)[T.1]'"))
    means = effects.trial_means(
        Linear(formula="cost ~ a", cov_type="CR2"), d, treatment="a", groups="id"
    )
    assert len(warnings_of(lambda: means.report(scale="difference"))) == 1


SKEWED = drawn(120, exposed=0.15).assign(
    days=lambda d: np.where(d["z"] > -0.5, d["cost"], 0),
    rare=lambda d: d["z"] > 2,
    relapses=lambda d: np.floor(np.maximum(d["z"] - 1, 0) * 1.5),
)


@pytest.mark.parametrize(
    ("outcome", "of_a_mean", "of_a_difference"),
    [
        ("cost", "analyse the logarithm", "analyse the logarithm"),
        ("days", "use stats.sign_test", "use stats.ranksums or an ordinal model"),
        ("rare", "Use stats.chisquare", "Test with stats.chi2_contingency"),
        ("relapses", "any event, .* use stats.chisquare", "any event, .* stats.chi2_contingency"),
    ],
)
def test_the_remedy_for_skewness_suits_the_outcome(outcome, of_a_mean, of_a_difference):
    with pytest.warns(SkewnessWarning, match=of_a_mean):
        stats.ttest_1samp(outcome, 0, groups="id", data=SKEWED[SKEWED["id"] < 30])
    with pytest.warns(SkewnessWarning, match=of_a_difference):
        stats.ttest_ind(outcome, by="arm", groups="id", data=SKEWED)
    with pytest.warns(SkewnessWarning, match=of_a_difference):
        Linear(formula=f"{outcome} ~ arm", cov_type="CR2").fit(SKEWED, groups="id").summary()


def test_each_remedy_for_skewness_gives_the_truth_without_a_warning():
    # The arm does nothing, the median of z is zero, and 2.3% of z lie above 2.
    given, risk = {"groups": "id", "data": SKEWED}, scipy.stats.norm.sf(2)
    bands = SKEWED.assign(band=np.digitize(SKEWED["days"], [0.1, 1, 3]))
    tests = [
        Linear(formula="np.log(cost) ~ arm", cov_type="CR2")
        .fit(SKEWED, groups="id")
        .wald_test("arm"),
        Ordinal(formula="band ~ arm", cov_type="CR2").fit(bands, groups="id").wald_test("arm"),
        stats.sign_test("days", 1, **given),
        stats.ranksums("days", by="arm", **given),
        stats.chisquare("rare", [1 - risk, risk], **given),
        stats.chi2_contingency(SKEWED["relapses"] > 0, by="arm", **given),
    ]
    assert min(test.pvalue for test in tests) > 0.05 / len(tests)


def test_the_band_of_an_ecdf_and_its_interval_each_get_their_own_remedy():
    d = drawn(20)
    result = stats.ecdf("z", groups="id", data=d)
    with pytest.warns(FewClustersWarning, match="Pass confidence_level=None"):
        result.plot()
    assert not warnings_of(lambda: result.plot(confidence_level=None))
    with pytest.warns(FewClustersWarning, match="chisquare of x <= t"):
        result.confidence_interval()
    close(stats.chisquare(d["z"] <= 0, groups=d["id"]).estimate[1], result.evaluate(0))


@pytest.mark.parametrize(("n_exposed", "is_skewed"), [(5, False), (1, True)])
def test_a_long_tail_is_judged_where_the_levels_vary_within_clusters(n_exposed, is_skewed):
    d = pd.DataFrame({"id": np.arange(600) // 10, "arm": np.arange(600) % 10 < n_exposed})
    d["cost"] = np.random.default_rng(0).lognormal(sigma=1.5, size=600)
    model = Linear(formula="cost ~ arm", cov_type="CR2")
    found = [
        warnings_of(ask)
        for ask in (
            model.fit(d, groups="id").summary,
            effects.adjusted_means(model, d, by="arm", groups="id").contrast,
            lambda: stats.ttest_ind("cost", by="arm", groups="id", data=d),
        )
    ]
    z = np.where(d["arm"], 1 / d["arm"].sum(), -1 / (~d["arm"]).sum())
    residuals = d["cost"] - d.groupby("arm")["cost"].transform("mean")
    skewness = scipy.stats.skew(residuals) * (z**3).sum() / (z @ z) ** 1.5
    for messages in found:
        assert [f"skewed (about {skewness:.2f})" in one for one in messages] == [True] * is_skewed
