"""Compare the distributions of levels by ranks."""

from typing import Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.distributions import pvalue_of, quadratic_form
from skics._core.messages import undefined
from skics._core.results import ALTERNATIVES, TestResult
from skics._core.ties import Ties
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Sample
from skics.stats._degenerate import NO_VARIANCE, warn_if_skewed, why_incomparable
from skics.stats._levels import by_level, chi_square_result, read_levels
from skics.stats._one_sample import check_rank_method
from skics.stats._scores import standardised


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
    counts = by_level(sample)
    reason, z = why_incomparable(sample, counts), np.nan
    if reason is None:
        if method == "weighted":
            z = standardised(_scores(sample)[:, 0])
        else:
            z = _datta_satten(sample, counts[:, 0] / sample.clusters.sizes)
    if np.isnan(z):
        undefined(reason or NO_VARIANCE)
    return TestResult(
        statistic=z,
        pvalue=float(pvalue_of(z, alternative=alternative)),
        n_clusters=sample.clusters.count,
        alternative=alternative,
        levels=sample.by.labels,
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
    counts = by_level(sample)
    reason, form = why_incomparable(sample, counts), np.nan
    if reason is None:
        scores = _scores(sample)[:, :-1]
        if not np.isnan([standardised(level) for level in scores.T]).any():
            form = quadratic_form(scores.sum(axis=0), scores.T @ scores)
    if np.isnan(form):
        undefined(reason or "the levels' scores have a singular covariance; merge rare levels")
    return chi_square_result(form, len(sample.by.labels) - 1, sample)


def _scores(sample: Sample) -> Array:
    """Return the (clusters, levels) scores."""
    weights = sample.weights()
    ranks = Ties.of(sample.x).mid_ranks(weights) - 0.5
    warn_if_skewed(ranks, weights, sample.clusters, sample.by)
    sums = by_level(sample, weights * ranks) * sample.clusters.count
    return sums - sums.sum(axis=1, keepdims=True) * np.bincount(sample.by.codes, weights)


def _datta_satten(sample: Sample, shares: Array) -> float:
    clusters, ties, is_first = sample.clusters, Ties.of(sample.x), sample.by.codes == 0
    weights, m = clusters.weights(), clusters.count
    total = (weights * is_first) @ (1 + ties.among_others(clusters)) - (m + 1) * shares.sum() / 2
    others = (shares.sum() - shares)[clusters.codes]
    scores = clusters.sum(weights * ((m - 1) * is_first - others) * ties.pooled())
    return standardised(scores / m - (shares - shares.mean()) / 2, total / m)
