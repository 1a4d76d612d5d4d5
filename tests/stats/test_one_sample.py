import dataclasses
import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import assume, given

from skics import stats
from skics.exceptions import DegenerateDataWarning
from tests.definitions import cluster_sums, mid_ranks, size_weights
from tests.helpers import close, make, tied_samples

TESTS = {
    "t": stats.ttest_1samp,
    "sign": stats.sign_test,
    "weighted": stats.wilcoxon,
    "datta_satten": partial(stats.wilcoxon, method="datta_satten"),
}
each_test = pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)
X, Y, GROUPS = make()


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@given(tied_samples(min_clusters=4))
@pytest.mark.filterwarnings("ignore:Too few events")
def test_statistics_follow_their_definitions(sample):
    x, groups = sample
    w, sign, size, m = size_weights(groups), np.sign(x), np.abs(x), groups.max() + 1
    assume(
        np.ptp(cluster_sums(w * x, groups)) > 1e-9 and np.abs(cluster_sums(sign, groups)).max() > 0
    )
    for name, score in {"t": x, "sign": sign, "weighted": sign * mid_ranks(size, w)}.items():
        sums = cluster_sums(w * score, groups)
        close(TESTS[name](x, groups=groups).statistic, sums.sum() / np.linalg.norm(sums))
    others = (
        ((size < size[:, None]) + (size == size[:, None]) / 2) * (groups != groups[:, None])
    ) @ w
    sums = cluster_sums(w * sign * (1 + (m - 1) * mid_ranks(size, np.ones(len(x)))), groups)
    close(
        TESTS["datta_satten"](x, groups=groups).statistic,
        w * sign @ (1 + others) / np.linalg.norm(sums),
    )


@each_test
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("decimals", [0, 1, 5])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_interval_is_what_the_test_does_not_reject(test, alternative, decimals, level):
    run = partial(test, Y.round(decimals), groups=GROUPS, alternative=alternative)
    low, high = run(0.1).confidence_interval(level)
    assert (np.isinf(low), np.isinf(high)) == (alternative == "less", alternative == "greater")
    for limit, outward in [(low, -1e-7), (high, 1e-7)]:
        if np.isfinite(limit):
            assert run(limit + outward).pvalue < 1 - level
            assert low == high or run(limit - outward).pvalue >= 1 - level


@each_test
def test_three_clusters_can_reject_nothing(test):
    assert test([1, 2, 4, 8], groups=[0, 0, 1, 2]).confidence_interval() == (-np.inf, np.inf)


@each_test
def test_alternatives_and_invariance(test):
    both, less, greater = (
        test(Y, -0.3, groups=GROUPS, alternative=a).pvalue for a in ("two-sided", "less", "greater")
    )
    close([less + greater, both], [1, 2 * greater])
    for scale, shift in [(1e-12, 0), (1e6, 1e12), (-2, 5)]:
        close(test(Y * scale + shift, -0.3 * scale + shift, groups=GROUPS).pvalue, both)


def test_estimates():
    for name, estimate in {
        "t": stats.mean,
        "sign": stats.median,
        "weighted": stats.hodges_lehmann,
    }.items():
        close(TESTS[name](Y, 1, groups=GROUPS).estimate, estimate(Y, groups=GROUPS))
    close(stats.ttest_1samp(Y, 1, groups=GROUPS).standard_error, stats.sem(Y, groups=GROUPS))
    close(
        list(stats.ttest_rel(Y, X["a"], groups=GROUPS)),
        list(stats.ttest_1samp(Y - X["a"], groups=GROUPS)),
    )


@each_test
def test_rounding_error_makes_no_difference(test):
    before, after = np.random.default_rng(0).integers(995, 1005, (2, len(GROUPS)))
    exact = test(after - before, groups=GROUPS).statistic
    close(test(after / 10 - before * 0.1, groups=GROUPS).statistic, exact)
    close(test((after - before) * 0.1 + 0.3, 0.1 + 0.2, groups=GROUPS).statistic, exact)


def test_searches_wait_until_asked_for(monkeypatch):
    for module in ("_scores", "_hodges_lehmann"):
        monkeypatch.setattr(f"skics.stats.{module}.first_step", None)
    assert 0 < stats.wilcoxon(Y, groups=GROUPS).pvalue < 1


@each_test
def test_results_are_frozen_and_keep_their_own_data(test):
    x = Y.copy()
    result, expected = test(x, groups=GROUPS), test(Y, groups=GROUPS)
    x[:] = 0
    assert (
        pickle.loads(pickle.dumps(result)).confidence_interval() == expected.confidence_interval()
    )
    assert repr(result) == repr(expected)
    assert "n_clusters=60" in repr(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pvalue = 0


@each_test
@pytest.mark.parametrize(
    ("x", "groups", "reason"),
    [
        ([0.3, 0.1 + 0.2] * 3, range(6), "x is constant"),
        ([0] * 6, range(6), "x is constant"),
        ([1, 2, 3], [0, 0, 0], "only one cluster"),
        ([1, -1, 2, -2], [0, 0, 1, 1], "variance is zero"),
    ],
)
def test_nothing_to_go_on(test, x, groups, reason):
    with pytest.warns(DegenerateDataWarning, match=reason):
        result = test(x, groups=groups)
    assert np.isnan([*result, *result.confidence_interval()]).all()


def test_constant_paired_differences():
    with pytest.warns(DegenerateDataWarning, match="x - y is constant"):
        assert np.isnan(stats.ttest_rel(Y + 0.1, Y, groups=GROUPS).pvalue)


@each_test
def test_bad_input(test):
    with pytest.raises(ValueError, match="alternative"):
        test(Y, groups=GROUPS, alternative="two.sided")
    with pytest.raises(ValueError, match=r"center|popmean"):
        test(Y, Y, groups=GROUPS)
    with pytest.raises(ValueError, match="one column"):
        test(X, groups=GROUPS)
    with pytest.raises(ValueError, match="confidence_level"):
        test(Y, groups=GROUPS).confidence_interval(95)
