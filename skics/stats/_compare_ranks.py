"""Compare the distributions of levels by ranks."""

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.docstrings import shared_docs
from skics._core.results import ALTERNATIVES, TestResult, pvalue_of, quadratic_form
from skics._core.ties import Ties
from skics._inputs.sample import Sample
from skics.stats._degenerate import NO_SPREAD, undefined, why_incomparable
from skics.stats._levels import by_level, chi_square_result, read_levels
from skics.stats._one_sample import RANK_METHODS
from skics.stats._scores import standardised


@shared_docs
def ranksums(
    x: Data,
    *,
    by: Data,
    groups: Data,
    method: str = "weighted",
    alternative: str = "two-sided",
    nan_policy: str = "raise",
) -> TestResult:
    """Test by ranks that two levels have the same distribution.

    Parameters
    ----------
    {x}
    {by}
    {groups}
    method : {"weighted", "datta_satten"}, default="weighted"
        "datta_satten" gives the numbers of R's clusrank, but rejects too often where large
        clusters are more spread out.
    {alternative}
    {nan_policy}

    Returns
    -------
    result : TestResult
        A normal statistic, positive where the first level has the larger values.

    References
    ----------
    Datta and Satten (2005).

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> result = stats.ranksums(pups.target, by=pups.frame["sex"], groups=pups.groups)
    >>> round(result.statistic, 2)
    -1.45
    """
    check_option("method", method, RANK_METHODS)
    check_option("alternative", alternative, ALTERNATIVES)
    sample = read_levels(by, groups, nan_policy, instead="kruskal", x=x)
    counts = by_level(sample)
    reason, z = why_incomparable(sample, counts), np.nan
    if reason is None:
        shares = counts / sample.clusters.sizes[:, None]
        is_weighted = method == "weighted"
        z = (
            standardised(_scores(sample, shares)[:, 0])
            if is_weighted
            else _datta_satten(sample, shares[:, 0])
        )
    if np.isnan(z):
        undefined(reason or NO_SPREAD)
    return TestResult(
        statistic=z,
        pvalue=float(pvalue_of(z, alternative=alternative)),
        n_clusters=sample.clusters.count,
        alternative=alternative,
        levels=sample.labels,
    )


@shared_docs
def kruskal(x: Data, *, by: Data, groups: Data, nan_policy: str = "raise") -> TestResult:
    """Test by ranks that all levels have the same distribution.

    Parameters
    ----------
    {x}
    {by}
    {groups}
    {nan_policy}

    Returns
    -------
    result : TestResult
        A chi-square statistic; for two levels, the square of that of ``ranksums``.

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> stats.kruskal(pups.target, by=pups.frame["treatment"], groups=pups.groups).df
    2
    """
    sample = read_levels(by, groups, nan_policy, x=x)
    counts = by_level(sample)
    reason, form = why_incomparable(sample, counts), np.nan
    if reason is None:
        scores = _scores(sample, counts / sample.clusters.sizes[:, None])[:, :-1]
        if not np.isnan([standardised(level) for level in scores.T]).any():
            form = quadratic_form(scores.sum(axis=0), scores.T @ scores)
    if np.isnan(form):
        undefined(reason or "the levels' scores have a singular covariance; merge rare levels")
    return chi_square_result(form, len(sample.labels) - 1, sample)


def _scores(sample: Sample, shares: Array) -> Array:
    """Return the (clusters, levels) scores, from each level's share of each cluster."""
    ranks = Ties.of(sample.x).mid_ranks(sample.weights()) - 0.5
    sums = by_level(sample, ranks) / sample.clusters.sizes[:, None]
    return sums - sums.sum(axis=1, keepdims=True) * shares.mean(axis=0)


def _datta_satten(sample: Sample, shares: Array) -> float:
    clusters, ties, is_first = sample.clusters, Ties.of(sample.x), sample.levels == 0
    weights, m = clusters.weights(), clusters.count
    total = (weights * is_first) @ (1 + ties.among_others(clusters)) - (m + 1) * shares.sum() / 2
    others = (shares.sum() - shares)[clusters.codes]
    scores = clusters.sum(weights * ((m - 1) * is_first - others) * ties.pooled())
    return standardised(scores / m - (shares - shares.mean()) / 2, total / m)
