from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from skics import stats
from skics.exceptions import DegenerateDataWarning, FewClustersWarning
from tests.definitions import (
    cluster_sums,
    dense_df_of_means,
    jackknife_error,
    mid_ranks,
    size_weights,
)
from tests.helpers import close, make

X, Y, GROUPS = make(n_clusters=40)
Y = Y.round()
WITHIN = np.random.default_rng(0).integers(6, size=len(Y))
LAYOUTS = {"within": WITHIN, "between": GROUPS, "both": np.where(GROUPS < 20, GROUPS, WITHIN)}
each_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
TWO_LEVEL = [stats.ttest_ind, stats.ranksums, partial(stats.ranksums, method="datta_satten")]
each_test = pytest.mark.parametrize("test", [*TWO_LEVEL, stats.f_oneway, stats.kruskal])


def level_means(rows, by):
    within = pd.Series(Y[rows]).groupby([GROUPS[rows], by[rows]]).mean().unstack()
    weights = within.notna().div(within.count(axis=1), axis=0)
    return ((within * weights).sum() / weights.sum()).to_numpy()


@each_layout
def test_means_use_the_cluster_jackknife(layout):
    by = layout % 2
    result = stats.ttest_ind(Y, by=by, groups=GROUPS)
    close(result.estimate, level_means(GROUPS >= 0, by) @ [1, -1])
    close(
        result.standard_error, jackknife_error(lambda rows: level_means(rows, by) @ [1, -1], GROUPS)
    )
    is_present = pd.crosstab(GROUPS, by).to_numpy() > 0
    df = dense_df_of_means(is_present / is_present.sum(axis=1, keepdims=True), [1, -1])
    close(
        result.confidence_interval(),
        scipy.stats.t.interval(0.95, df, result.estimate, result.standard_error),
    )
    close(list(stats.f_oneway(Y, by=by, groups=GROUPS)), [result.statistic**2, result.pvalue])
    three = stats.f_oneway(Y, by=layout % 3, groups=GROUPS)
    close(three.standard_error, jackknife_error(lambda rows: level_means(rows, layout % 3), GROUPS))


@each_layout
def test_rank_tests_follow_their_definitions(layout):
    w, marks = size_weights(GROUPS), (layout % 3)[:, None] == [1, 2]
    scores = (marks - np.average(marks, 0, w)) * (w * (mid_ranks(Y, w) - 0.5))[:, None]
    sums = cluster_sums(scores, GROUPS)
    form = sums.sum(axis=0) @ np.linalg.solve(sums.T @ sums, sums.sum(axis=0))
    close(
        list(stats.kruskal(Y, by=layout % 3, groups=GROUPS)), [form, scipy.stats.chi2.sf(form, 2)]
    )
    z = stats.ranksums(Y, by=~marks[:, 0], groups=GROUPS).statistic
    close(z, sums[:, 0].sum() / np.linalg.norm(sums[:, 0]))


@pytest.mark.parametrize("test", TWO_LEVEL)
def test_first_level_minus_second(test):
    names = np.where(X["a"] > 0, "high", "low")
    result = test(Y, by=names, groups=GROUPS, alternative="greater")
    ordered = pd.Categorical(names, ["unused", "low", "high"])
    flipped = test(Y, by=ordered, groups=GROUPS, alternative="less")
    assert (result.levels, flipped.levels) == (("high", "low"), ("low", "high"))
    assert result.statistic > 0 > flipped.statistic
    assert result.pvalue < 0.5
    close(flipped.pvalue, result.pvalue)


@each_test
def test_invariance_and_omission(test):
    by = WITHIN % 2 / 2
    expected = test(Y, by=by, groups=GROUPS).pvalue
    close(test(Y[::-1] * 1000 + 1e12, by=by[::-1], groups=GROUPS[::-1]).pvalue, expected)
    close(test(Y * 1e-12, by=by, groups=GROUPS).pvalue, expected)
    extra = {"by": [*by, 7, None], "groups": [*GROUPS, 0, 1]}
    close(test([*Y, np.nan, 3], **extra, nan_policy="omit").pvalue, expected)
    with pytest.raises(ValueError, match="by has 1 missing"):
        test([*Y, 3, 3], **extra)


@each_test
def test_nothing_to_go_on(test):
    for x, by, groups, reason in [
        (Y * 0 + 0.1, WITHIN % 2, GROUPS, "constant"),
        (Y, GROUPS == 0, GROUPS, r"one cluster only \(True\)"),
        (Y, WITHIN % 2, GROUPS * 0, "only one cluster"),
    ]:
        with pytest.warns(DegenerateDataWarning, match=reason) as caught:
            assert np.isnan(list(test(x, by=by, groups=groups))).all()
        assert len(caught) == 1


def test_wrong_numbers_of_levels():
    with pytest.raises(ValueError, match=r"exactly two.*f_oneway"):
        stats.ttest_ind(Y, by=WITHIN, groups=GROUPS)
    with pytest.raises(ValueError, match="at least two"):
        stats.kruskal(Y, by=WITHIN * 0, groups=GROUPS)
    with pytest.raises(ValueError, match="joint test of 5"):
        stats.f_oneway(Y, by=WITHIN, groups=GROUPS % 5)
    with pytest.raises(ValueError, match="no confidence interval"):
        stats.kruskal(Y, by=WITHIN, groups=GROUPS).confidence_interval()


def test_each_levels_interval_has_a_t_reference(pbc):
    result = stats.f_oneway("albumin", by="trt", groups="id", data=pbc.frame)
    margin = result.confidence_interval().high - result.estimate
    n_patients = pbc.frame.groupby("trt")["id"].nunique()
    close(margin / result.standard_error, scipy.stats.t.isf(0.025, n_patients - 1))


def test_a_rare_level_gets_its_own_degrees_of_freedom():
    x, ids = np.random.default_rng(0).normal(size=100), np.arange(100)
    with pytest.warns(FewClustersWarning, match="as few as 3.3 degrees"):
        few = stats.ttest_ind(x, by=ids < 4, groups=ids)
    half = stats.ttest_ind(x, by=ids < 50, groups=ids)
    parts = np.array([1 / 4, 1 / 96])  # Welch's, for equal variances
    close(few.df, parts.sum() ** 2 / (parts**2 / [3, 95]).sum())
    close(half.df, 98)
