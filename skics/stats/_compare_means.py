"""Compare the means of levels."""

from dataclasses import replace

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.clusters import Clusters
from skics._core.docstrings import shared_docs
from skics._core.results import ALTERNATIVES, TestResult, joint_test, pvalue_of, quadratic_form
from skics._inputs.sample import Sample
from skics.stats._degenerate import NO_SPREAD, undefined, why_incomparable
from skics.stats._jackknife import jackknife_influence
from skics.stats._levels import by_level, read_levels
from skics.stats._moments import centred
from skics.stats._quantiles import quantile_of


@shared_docs
def ttest_ind(
    x: Data,
    *,
    by: Data,
    groups: Data,
    alternative: str = "two-sided",
    nan_policy: str = "raise",
    weighting: str = "level",
) -> TestResult:
    """Test that two levels have the same mean.

    By default a level's mean averages its within-cluster means, and a cluster that holds both
    levels gives half its weight to each. **That is not how the regression models weight**, so where
    the levels vary within clusters the two can disagree. ``weighting="cluster"`` matches them.

    Parameters
    ----------
    {x}
    {by}
    {test_options}
    {level_weighting}

    Returns
    -------
    result : TestResult
        The estimate is the first level's mean minus the second's, with a cluster jackknife error
        and a t reference on one less than the number of clusters.

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> result = stats.ttest_ind(pups.target, by=pups.frame["sex"], groups=pups.groups)
    >>> result.levels, round(result.estimate, 2)
    (('Female', 'Male'), -0.29)
    """
    check_option("alternative", alternative, ALTERNATIVES)
    sample = read_levels(by, groups, nan_policy, instead="f_oneway", x=x)
    _, means, influence = _level_means(sample, weighting)
    estimate, df = float(means[0] - means[1]), sample.clusters.count - 1
    error = float(np.linalg.norm(influence[:, 0] - influence[:, 1]))
    return TestResult(
        statistic=estimate / error,
        pvalue=float(pvalue_of(estimate / error, df, alternative)),
        n_clusters=sample.clusters.count,
        standard_error=error,
        df=df,
        alternative=alternative,
        levels=sample.labels,
        _estimate=estimate,
        _interval_df=df,
    )


@shared_docs
def f_oneway(
    x: Data, *, by: Data, groups: Data, nan_policy: str = "raise", weighting: str = "level"
) -> TestResult:
    """Test that all levels have the same mean.

    Means are formed as in ``ttest_ind``, so by default not as in the regression models.

    Parameters
    ----------
    {x}
    {by}
    {groups}
    {nan_policy}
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
    return _equal_means(read_levels(by, groups, nan_policy, x=x), weighting)


@shared_docs
def levene(x: Data, *, by: Data, groups: Data, nan_policy: str = "raise") -> TestResult:
    """Test that all levels have the same spread.

    It is ``f_oneway(weighting="cluster")`` of the distances from each level's weighted median.

    Parameters
    ----------
    {x}
    {by}
    {groups}
    {nan_policy}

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
    sample = read_levels(by, groups, nan_policy, x=x)
    weights, by_levels = sample.weights(), Clusters(sample.levels)
    parts = np.split(by_levels.order, by_levels.starts[1:])
    medians = np.array([quantile_of(sample.x[rows], weights[rows], 0.5) for rows in parts])
    return _equal_means(
        replace(sample, columns=[np.abs(sample.x - medians[sample.levels])]), "cluster"
    )


def _equal_means(sample: Sample, weighting: str) -> TestResult:
    offset, means, influence = _level_means(sample, weighting)
    contrasts, m = influence[:, 1:] - influence[:, :1], sample.clusters.count
    wald = quadratic_form(means[1:] - means[0], contrasts.T @ contrasts)
    if np.isnan(wald) and not np.isnan(influence).any():
        undefined("the differences between levels have a singular covariance; merge rare levels")
    statistic, pvalue, df = joint_test(wald, len(means) - 1, m - 1)
    return TestResult(
        statistic=statistic,
        pvalue=pvalue,
        n_clusters=m,
        standard_error=np.linalg.norm(influence, axis=0),
        df=df,
        levels=sample.labels,
        _estimate=offset + means,
        _interval_df=m - 1,
    )


def _level_means(sample: Sample, weighting: str) -> tuple[float, Array, Array]:
    """Return an offset, the levels' means less that, and their (clusters, levels) influences."""
    check_option("weighting", weighting, ("level", "cluster", "observation"))
    offset, x = centred(sample.x, sample.weights())
    counts = by_level(sample)
    within = by_level(sample, x) / np.maximum(counts, 1)
    weights = counts > 0 if weighting == "level" else counts
    if weighting != "observation":
        weights = weights / weights.sum(axis=1, keepdims=True)
    totals = weights.sum(axis=0)
    means = (weights * within).sum(axis=0) / totals
    reason = why_incomparable(sample, counts)
    if reason is None:
        influence = jackknife_influence(weights * (means - within) / (totals - weights))
        if np.ptp(influence, axis=1).max() > 1e-13 * np.abs(x).max() / len(counts):
            return offset, means, influence
    return offset, means, np.full(counts.shape, undefined(reason or NO_SPREAD))
