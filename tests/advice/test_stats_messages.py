"""Do what a message of a statistic or a metric says, and get the right number."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.metrics import recall_score, roc_auc_score

from skics import metrics, pool, stats
from skics.exceptions import DegenerateDataWarning, SuspiciousGroupsWarning
from tests.advice import by_hand
from tests.advice.by_hand import advised, weights_of
from tests.definitions import mid_ranks
from tests.helpers import Linear, Logistic, close, ignore_few_clusters, make

X, Y, GROUPS = make()
WEIGHTS, ROW = weights_of(GROUPS), np.arange(len(Y))
MEANS = pd.Series(Y).groupby(GROUPS).mean().to_numpy()
TIME, EVENT = make("cox")[1].T


def test_paired_data_are_passed_as_differences():
    before, ids = X["a"].to_numpy(), ROW  # with single rows, the tests are the classical ones
    with advised("pass the differences as x"):
        stats.sign_test(Y, before, groups=ids)
    signs = np.sign(Y - before)
    close(stats.sign_test(Y - before, groups=ids).statistic, signs.sum() / np.sqrt(len(signs)))


def test_three_levels_need_the_test_for_more():
    arm = GROUPS % 3
    with advised("Use f_oneway for more"):
        stats.ttest_ind(Y, by=arm, groups=GROUPS)
    close(stats.f_oneway(Y, by=arm, groups=GROUPS).estimate, [MEANS[k::3].mean() for k in range(3)])
    with advised("Use kruskal for more"):
        stats.ranksums(Y, by=ROW % 3, groups=ROW)
    expected = scipy.stats.kruskal(*(Y[k::3] for k in range(3)))
    close(stats.kruskal(Y, by=ROW % 3, groups=ROW).statistic, expected.statistic, rtol=0.05)


@pytest.mark.parametrize("is_merged", [True, False])
def test_a_level_of_one_cluster_is_merged_or_dropped(is_merged):
    arm = np.where(GROUPS == 0, 2, GROUPS % 2)
    with advised("merge or drop it", DegenerateDataWarning):
        stats.f_oneway(Y, by=arm, groups=GROUPS)
    kept = (GROUPS > 0) | is_merged
    found = stats.f_oneway(Y[kept], by=arm[kept] % 2, groups=GROUPS[kept])
    close(found.estimate, [MEANS[0 if is_merged else 2 :: 2].mean(), MEANS[1::2].mean()])


def test_stated_sizes_need_the_weighting_by_cluster():
    sizes, arm = 9.0 + GROUPS % 5, ROW % 2
    with advised("Pass weighting='cluster'"):
        stats.f_oneway(Y, by=arm, groups=GROUPS, cluster_size=sizes)
    found = stats.f_oneway(Y, by=arm, groups=GROUPS, cluster_size=sizes, weighting="cluster")
    close(found.estimate, [np.average(Y, weights=(arm == k) / sizes) for k in (0, 1)])


def test_the_weighted_rank_test_takes_weights():
    options = {"groups": GROUPS, "weighting": "observation"}
    with advised("Or use method='weighted'"):
        stats.wilcoxon(Y, method="datta_satten", **options)
    ranks = np.sign(Y) * mid_ranks(np.abs(Y), np.ones(len(Y)))
    scores = np.bincount(GROUPS, ranks)
    found = stats.wilcoxon(Y, method="weighted", **options)
    close(found.statistic, scores.sum() / np.sqrt(scores @ scores), rtol=0.01)


def test_a_category_that_cannot_occur_is_removed():
    x = pd.Series(pd.Categorical(np.where(Y > 0, "yes", "no"), ["no", "yes", "never"]))
    with advised("remove it from x", DegenerateDataWarning):
        stats.chisquare(x, groups=ROW)
    found = stats.chisquare(x.cat.remove_unused_categories(), groups=ROW)
    close(found.statistic, scipy.stats.chisquare(x.value_counts()[:2]).statistic, rtol=0.01)


def test_residuals_give_the_correlation_that_a_covariate_leaves():
    rng, groups = np.random.default_rng(0), np.arange(150).repeat(4)
    noise, side = rng.normal(size=150)[groups] + rng.normal(size=600), np.arange(600) % 2
    y = 3 * side + noise
    with advised("pass a model's residuals as x"):
        stats.icc(y, by=side, groups=groups)
    residuals = y - Linear().fit(side[:, None], y, groups).predict(side[:, None])
    f = scipy.stats.f_oneway(*noise.reshape(-1, 4)).statistic
    close(stats.icc(residuals, groups=groups).estimate, (f - 1) / (f + 3), atol=0.005)


def test_one_array_is_resampled_in_a_tuple():
    options = {"groups": GROUPS, "n_resamples": 200, "rng": 0}
    with advised("For one array, pass (x,)"):
        stats.bootstrap(Y, stats.mean, **options)
    with advised("return its .estimate", TypeError):
        stats.bootstrap((Y,), stats.ttest_1samp, **options)
    found = stats.bootstrap(
        (Y,), lambda y, groups: stats.ttest_1samp(y, groups=groups).estimate, **options
    )
    close(found.estimate, MEANS.mean())
    close(found.standard_error, scipy.stats.sem(MEANS), rtol=0.15)


def test_weights_go_with_the_data_of_a_bootstrap():
    given, options = 1.0 + 9 * (GROUPS % 4 == 0), {"groups": GROUPS, "n_resamples": 300, "rng": 0}
    with advised("Put weights in data, for statistic to use"):
        stats.bootstrap((Y,), stats.mean, sample_weight=given, **options)
    found = stats.bootstrap(
        (Y, given), lambda y, w, groups: stats.mean(y, groups=groups, sample_weight=w), **options
    )
    params, covariance = by_hand.linear(X[[]], Y, GROUPS, WEIGHTS * given)
    close(found.estimate, params[0])
    close(found.standard_error, np.sqrt(covariance[0, 0]), rtol=0.15)


def test_a_bootstrap_uses_the_ids_that_it_hands_out():
    frame, options = pd.DataFrame({"y": Y, "id": GROUPS}), {"n_resamples": 300, "rng": 0}
    with advised("use the groups that statistic is given", SuspiciousGroupsWarning):
        merged = stats.bootstrap(
            (frame,), lambda d, groups: by_hand.mean(d["y"], d["id"]), groups=GROUPS, **options
        )
    found = stats.bootstrap(
        (frame[["y"]],), lambda d, groups: by_hand.mean(d["y"], groups), groups=GROUPS, **options
    )
    close(found.standard_error, scipy.stats.sem(MEANS), rtol=0.1)
    assert merged.standard_error < 0.85 * found.standard_error


def test_the_bootstrap_stands_in_for_a_negative_monte_carlo_variance():
    options = {"groups": GROUPS, "n_resamples": 30, "n_bootstrap": 60, "rng": 0}
    with advised("leave variance out", DegenerateDataWarning):
        stats.resample_test((Y,), np.mean, lambda y: 1e-9, **options)
    found = stats.resample_test((Y,), np.mean, **options)
    close(found.standard_error, scipy.stats.sem(MEANS), rtol=0.25)


def test_competing_causes_get_their_cumulative_incidence():
    cause = EVENT * (1 + ROW % 2)
    with advised("For competing causes, use cumulative_incidence"):
        stats.kaplan_meier(TIME, cause, groups=GROUPS)
    times, hazards = by_hand.hazards(TIME, cause, WEIGHTS, 1)
    steps = hazards * np.append(1, np.cumprod(1 - hazards)[:-1])
    expected = [steps[np.isin(times, TIME[cause == k])].sum() for k in (1, 2)]
    close(stats.cumulative_incidence(TIME, cause, groups=GROUPS).evaluate(1), expected)


def test_a_categorical_declares_censoring_that_never_occurs():
    cause, options = np.array(["death", "relapse"])[ROW % 2], {"censored": "none", "groups": GROUPS}
    with advised("make cause a Categorical that has that level too"):
        stats.cumulative_incidence(TIME, cause, **options)
    declared = pd.Categorical(cause, ["death", "relapse", "none"])
    expected = [by_hand.mean((TIME <= 1) & (k == ROW % 2), GROUPS) for k in (0, 1)]
    close(stats.cumulative_incidence(TIME, declared, **options).evaluate(1), expected)


@ignore_few_clusters
def test_the_longest_horizon_that_is_offered_gives_the_area_under_the_curve():
    days, event = np.ceil(TIME.clip(max=1) * 100), EVENT * (TIME < 0.99)
    with advised("needs kaplan_meier"):
        stats.nelson_aalen(days, event, groups=GROUPS).restricted_mean(50)
    curve = stats.kaplan_meier(days, event, groups=GROUPS)
    with pytest.raises(ValueError, match="Use at most") as raised:
        curve.restricted_mean(365)
    horizon = int(re.search(r"at most (\d+)", str(raised.value))[1])
    area = sum(by_hand.survival(days, event, WEIGHTS, day) for day in range(horizon))
    close(curve.restricted_mean(horizon).estimate, area)


def test_a_later_start_gives_survival_from_then_on():
    # Each row is its own cluster, so dropping rows leaves the others' weights as they were.
    time, event, entry = np.append(0.5, 1 + TIME), np.append(1, EVENT), np.append(0, 0 * TIME + 0.9)
    with advised("raise the others' entry to it", DegenerateDataWarning):
        stats.kaplan_meier(time, event, entry=entry, groups=np.arange(len(time)))
    kept = time > 1.1
    curve = stats.kaplan_meier(
        time[kept], event[kept], entry=entry[kept].clip(1.1), groups=np.flatnonzero(kept)
    )
    start, end = (by_hand.survival(TIME, EVENT, np.ones(len(Y)), t) for t in (0.1, 1))
    close(curve.evaluate(2), end / start)


def test_curves_are_pooled_at_some_times():
    times = [TIME * (1 + k * (ROW < 30)) for k in range(3)]
    curves = [stats.kaplan_meier(time, EVENT, groups=GROUPS) for time in times]
    with advised("For curves, pool at(times)"):
        pool(curves)
    each = [by_hand.survival(time, EVENT, WEIGHTS, 1) for time in times]
    close(pool([curve.at(1) for curve in curves]).estimate, np.mean(each), rtol=1e-3)


def test_scores_get_a_threshold_or_an_area():
    truth, scores = Y > 0, X["a"].to_numpy()
    with advised("as in scores > 0.5; or use roc_auc"):
        metrics.diagnostic_accuracy(truth, scores, groups=GROUPS)
    found = metrics.diagnostic_accuracy(truth, scores > 0.5, groups=GROUPS).estimate
    expected = recall_score(truth, scores > 0.5, sample_weight=WEIGHTS, average=None)
    close(np.ravel(found)[:2], expected[::-1])
    area = metrics.roc_auc(truth, scores, groups=ROW).estimate
    close(area, roc_auc_score(truth, scores))


def test_several_stages_need_a_comparison():
    stage = 1 + np.digitize(Y, [-1, 0, 1])
    with advised("such as stage == 4"):
        metrics.roc_auc(stage, X["a"], groups=ROW)
    close(metrics.roc_auc(stage == 4, X["a"], groups=ROW).estimate, roc_auc_score(Y >= 1, X["a"]))


def test_calibration_takes_the_probability_of_the_event():
    truth = np.where(Y > 0, "yes", "no")
    model, options = Logistic().fit(X, truth, GROUPS), {"pos_label": "yes", "groups": GROUPS}
    with advised("Pass predict_proba(X)[:, 1]"):
        metrics.calibration(truth, model.decision_function(X), **options)
    # On its own rows, a logistic model is calibrated exactly.
    found = metrics.calibration(truth, model.predict_proba(X)[:, 1], **options).estimate
    close(found.filter(regex="(?i)intercept|slope").sort_index(), [0, 1], atol=1e-6)
