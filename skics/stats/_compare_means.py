"""Compare the means of levels."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.clusters import WEIGHTINGS, Clusters
from skics._core.laws import effective_count, joint_test, pvalue_of, quadratic_form, safe_df
from skics._core.results import ALTERNATIVES, TestResult
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Sample
from skics.stats._degenerate import NO_SPREAD, undefined, warn_if_rare, why_incomparable
from skics.stats._jackknife import jackknife_influence
from skics.stats._levels import by_level, read_levels
from skics.stats._moments import centred
from skics.stats._quantiles import quantile_of

_WEIGHTINGS = ("level", *WEIGHTINGS)


@statistic("level")
def ttest_ind(
    x: Data, *, by: Data, alternative: str = "two-sided", **common: Unpack[Common]
) -> TestResult:
    """Test that two levels have the same mean.

    By default a level's mean averages its within-cluster means, and a cluster that holds both
    levels gives half its weight to each. **That is not how the regression models weight**, so where
    the levels vary within clusters the two can disagree. ``weighting="cluster"`` matches them.

    Parameters
    ----------
    {x}
    {by}
    {alternative}
    {level_weighting}

    Returns
    -------
    result : TestResult
        The estimate is the first level's mean minus the second's, with a cluster jackknife error
        and a t reference. Its df are one less than the number of clusters, or fewer if a level
        rests on few.

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> result = stats.ttest_ind(pups.target, by=pups.frame["sex"], groups=pups.groups)
    >>> result.levels, round(result.estimate, 2)
    (('Female', 'Male'), -0.29)
    """
    check_option("alternative", alternative, ALTERNATIVES)
    sample = read_levels({"by": by}, common, "f_oneway", _WEIGHTINGS, x=x)
    _, means, influence, shares = _level_means(sample)
    estimate, df = float(means[0] - means[1]), _joint_df(shares)
    error = float(np.linalg.norm(influence[:, 0] - influence[:, 1]))
    return TestResult(
        statistic=estimate / error,
        pvalue=float(pvalue_of(estimate / error, df, alternative)),
        n_clusters=sample.clusters.count,
        standard_error=error,
        df=df,
        alternative=alternative,
        levels=sample.by.labels,
        _estimate=estimate,
        _interval_df=df,
        _description=sample.describe("ttest_ind"),
    )


@statistic("level")
def f_oneway(x: Data, *, by: Data, **common: Unpack[Common]) -> TestResult:
    """Test that all levels have the same mean.

    Means are formed as in ``ttest_ind``, so by default not as in the regression models.

    Parameters
    ----------
    {x}
    {by}
    {level_weighting}

    Returns
    -------
    result : TestResult
        An F statistic. The estimate, standard error and interval are those of each level's mean,
        of shape (n_levels,).

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> result = stats.f_oneway(pups.target, by=pups.frame["treatment"], groups=pups.groups)
    >>> result.levels, result.df
    (('Control', 'High', 'Low'), (2, 25))
    """
    return _equal_means(read_levels({"by": by}, common, None, _WEIGHTINGS, x=x), "f_oneway")


@statistic()
def levene(x: Data, *, by: Data, **common: Unpack[Common]) -> TestResult:
    """Test that all levels have the same spread.

    It is ``f_oneway``, with these row weights, of the distances from each level's weighted median.

    Parameters
    ----------
    {x}
    {by}
    {common}

    Returns
    -------
    result : TestResult
        An F statistic. The estimate, standard error and interval are those of each level's mean
        distance, of shape (n_levels,).

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> stats.levene(pups.target, by=pups.frame["sex"], groups=pups.groups).df
    (1, 26)
    """
    sample = read_levels({"by": by}, common, x=x)
    weights, by_levels = sample.weights(), Clusters(sample.by.codes)
    parts = np.split(by_levels.order, by_levels.starts[1:])
    medians = np.array([quantile_of(sample.x[rows], weights[rows], 0.5) for rows in parts])
    return _equal_means(
        replace(sample, columns=[np.abs(sample.x - medians[sample.by.codes])]), "levene"
    )


def _equal_means(sample: Sample, method: str) -> TestResult:
    offset, means, influence, shares = _level_means(sample)
    contrasts, m = influence[:, 1:] - influence[:, :1], sample.clusters.count
    wald = quadratic_form(means[1:] - means[0], contrasts.T @ contrasts)
    if np.isnan(wald) and not np.isnan(influence).any():
        undefined("the differences between levels have a singular covariance; merge rare levels")
    statistic, pvalue, df = joint_test(wald, len(means) - 1, _joint_df(shares))
    own_df = safe_df(m - 1.0, np.maximum(effective_count(shares) - 1, 1))
    return TestResult(
        statistic=statistic,
        pvalue=pvalue,
        n_clusters=m,
        standard_error=np.linalg.norm(influence, axis=0),
        df=df,
        levels=sample.by.labels,
        _estimate=offset + means,
        _interval_df=own_df,
        _description=sample.describe(method),
    )


def _joint_df(shares: Array) -> Any:
    """Return M - 1, or if that is unsafe the df of Welch's kind for the levels' differences.

    `shares` are the clusters' in each level's mean, and all cells' means are taken to vary alike.
    """
    m, q = shares.shape[0], shares.shape[1] - 1
    if shares.max() > 1 - 1e-9:
        return m - 1
    precisions = 1 / (shares**2).sum(axis=0)
    form = np.diag(precisions) - np.outer(precisions, precisions) / precisions.sum()
    # Each cluster's part in the jackknife's covariance, whose mean is a little too large.
    parts = shares**2 / (1 - shares)
    traces = parts @ form.diagonal()
    bias = traces.sum() / q
    true_df = q * (q + 1) * bias**2 / (traces @ traces + np.sum((parts @ form**2) * parts))
    # Real cells' variances differ, which uses up about half of that margin.
    df = float(safe_df(m - 1, max(true_df, q), q, np.sqrt(bias * (1 - 1 / m))))
    return m - 1 if df >= m - 1 else df


def _level_means(sample: Sample) -> tuple[float, Array, Array, Array]:
    """Return an offset, the means less that, and the clusters' influences on and shares in them."""
    counts = by_level(sample, sample.clusters.counts)
    if sample.weighting != "level":
        weights = sample.weights()
    elif sample.membership.cluster_size is None or sample.clusters.counts is not None:
        cells = counts * np.count_nonzero(counts, axis=1, keepdims=True)
        weights = sample.weights("observation") / cells[sample.clusters.codes, sample.by.codes]
    else:
        raise ValueError("weighting='level' has no use for cluster_size. Pass weighting='cluster'.")
    offset, x = centred(sample.x, weights / weights.sum())
    of_rows, sums, weights = weights, by_level(sample, weights * x), by_level(sample, weights)
    totals = weights.sum(axis=0)
    means, reason = sums.sum(axis=0) / totals, why_incomparable(sample, counts)
    if reason is None:
        influence = jackknife_influence((weights * means - sums) / (totals - weights))
        if np.ptp(influence, axis=1).max() > 1e-13 * np.abs(x).max() / len(counts):
            warn_if_rare(sample.x, of_rows, sample.clusters, sample.by)
            return offset, means, influence, weights / totals
    return offset, means, np.full(counts.shape, undefined(reason or NO_SPREAD)), weights / totals
