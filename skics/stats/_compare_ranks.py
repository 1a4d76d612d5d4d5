"""Compare the distributions of levels by ranks."""

from typing import Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.results import ALTERNATIVES
from skics._core.ties import Ties
from skics._estimates.results import TestResult
from skics._estimates.scores import Scores, score_test
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Sample
from skics.stats._degenerate import warn_if_occasions, warn_if_skewed, why_incomparable
from skics.stats._levels import by_level, read_levels
from skics.stats._one_sample import check_rank_method


@statistic()
def ranksums(
    x: Data,
    *,
    by: Data,
    method: str = "weighted",
    alternative: str = "two-sided",
    **common: Unpack[Common],
) -> TestResult:
    r"""Test by ranks that two levels have the same distribution.

    Parameters
    ----------
    {x}
    {by}
    method : {"weighted", "datta_satten"}, default="weighted"
        "datta_satten" gives the numbers of R's clusrank, but rejects too often where large
        clusters are more spread out.
    {test_options}

    Returns
    -------
    result : TestResult
        A normal statistic, positive where the first level has the larger values.

    See Also
    --------
    skics.stats.kruskal : A comparison of several levels by ranks.
    skics.stats.ttest_ind : A comparison of two means.

    Notes
    -----
    {rank_score_note}
    For the first level, :math:`\sum_i S_{ia} / (\sum_i S_{ia}^2)^{1/2}` is referred to the normal
    distribution. Datta and Satten's form uses unweighted ranks in the variance, and the default
    departs from it by weighting them; see :ref:`validation`.

    {weights_note}

    References
    ----------
    {datta_2005}
    {paper}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> result = stats.ranksums(pups.target, by=pups.frame["sex"], groups=pups.groups)
    >>> round(result.statistic, 2)
    -1.45
    """
    check_rank_method(method, common)
    check_option("alternative", alternative, ALTERNATIVES)
    sample = read_levels({"by": by}, common, instead="kruskal", x=x)
    n_rows = by_level(sample)
    reason = why_incomparable(sample, n_rows)
    if method == "weighted":
        scores = Scores(_scores(sample, n_rows, is_testable=reason is None)[:, 0])
    else:
        scores = _datta_satten(sample, n_rows[:, 0] / sample.clusters.sizes)
    return score_test(
        scores,
        sample.describe("ranksums", options={"method": method}),
        alternative=alternative,
        levels=sample.by.labels,
        reason=reason,
    )


@statistic()
def kruskal(x: Data, *, by: Data, **common: Unpack[Common]) -> TestResult:
    r"""Test by ranks that all levels have the same distribution.

    Parameters
    ----------
    {x}
    {by}
    {common}

    Returns
    -------
    result : TestResult
        A chi-square statistic; for two levels, the square of that of ``ranksums``.

    See Also
    --------
    skics.stats.ranksums : A comparison of two levels by ranks.
    skics.stats.f_oneway : A comparison of several means.

    Notes
    -----
    {rank_score_note}
    With one of the :math:`k` levels left out,
    :math:`(\sum_i S_i)' (\sum_i S_i S_i')^{-1} (\sum_i S_i)` is referred to :math:`\chi^2_{k-1}`.
    Datta and Satten's form uses unweighted ranks in the variance, and we depart from it by
    weighting them; see :ref:`validation`.

    {weights_note}

    References
    ----------
    {datta_2005}
    {paper}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> stats.kruskal(pups.target, by=pups.frame["treatment"], groups=pups.groups).df
    2
    """
    sample = read_levels({"by": by}, common, x=x)
    n_rows = by_level(sample)
    reason = why_incomparable(sample, n_rows)
    return score_test(
        Scores(_scores(sample, n_rows, is_testable=reason is None)[:, :-1]),
        sample.describe("kruskal"),
        levels=sample.by.labels,
        reason=reason,
        why_singular="the levels' scores have a singular covariance; merge rare levels",
    )


def _scores(sample: Sample, n_rows: Array, is_testable: bool) -> Array:
    """Return the (clusters, levels) scores S_ia = sum_j w_ij {1(by_ij = a) - p_a} (R_ij - 1/2)."""
    weights = sample.weights()
    ranks = Ties.of(sample.x).mid_ranks(weights) - 0.5
    if is_testable:
        warn_if_skewed(ranks, weights, sample.clusters, sample.by)
        warn_if_occasions(sample, n_rows)
    sums, shares = by_level(sample, weights * ranks), np.bincount(sample.by.codes, weights)
    return sums - sums.sum(axis=1, keepdims=True) * shares


def _datta_satten(sample: Sample, shares: Array) -> Scores:
    """Return their numerator U and the terms v_i of its variance, both over M^2.

    Let f mark the first level, and a_i be its share of cluster i. With F_l cluster l's own
    mid-distribution and H the unweighted one of all rows,

        U = sum_ij f {1 + sum over l != i of F_l(x)} / N_i - (M + 1) sum_i a_i / 2,
        v_i = sum_j {(M - 1) f - sum over l != i of a_l} H(x) / N_i - M (a_i - abar) / 2.
    """
    clusters, ties, is_first = sample.clusters, Ties.of(sample.x), sample.by.codes == 0
    weights, m = clusters.weights(), clusters.count
    total = (weights * is_first) @ (1 + ties.among_others(clusters)) - (m + 1) * shares.sum() / 2
    others = (shares.sum() - shares)[clusters.codes]
    terms = clusters.sum(weights * ((m - 1) * is_first - others) * ties.pooled())
    terms -= m * (shares - shares.mean()) / 2
    return Scores(terms / m**2, total / m**2)
