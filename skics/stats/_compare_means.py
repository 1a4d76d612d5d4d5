"""Compare the means of levels."""

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.docstrings import shared_docs
from skics._core.results import ALTERNATIVES, TestResult, joint_test, pvalue_of, quadratic_form
from skics._inputs.sample import Sample
from skics.stats._degenerate import NO_SPREAD, undefined, why_incomparable
from skics.stats._jackknife import jackknife_influence
from skics.stats._levels import by_level, read_levels
from skics.stats._moments import centred


@shared_docs
def ttest_ind(
    x: Data, *, by: Data, groups: Data, alternative: str = "two-sided", nan_policy: str = "raise"
) -> TestResult:
    """Test that two levels have the same mean.

    A level's mean averages its within-cluster means, and a cluster that holds both levels gives
    half its weight to each. So the levels' sizes within a cluster may be informative too.

    Parameters
    ----------
    {x}
    {by}
    {test_options}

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
    _, means, influence = _level_means(sample)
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
def f_oneway(x: Data, *, by: Data, groups: Data, nan_policy: str = "raise") -> TestResult:
    """Test that all levels have the same mean.

    Means are formed as in ``ttest_ind``: a cluster shares its weight among the levels it holds.

    Parameters
    ----------
    {x}
    {by}
    {groups}
    {nan_policy}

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
    sample = read_levels(by, groups, nan_policy, x=x)
    offset, means, influence = _level_means(sample)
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


def _level_means(sample: Sample) -> tuple[float, Array, Array]:
    """Return an offset, the levels' means less that, and their (clusters, levels) influences."""
    offset, x = centred(sample.x, sample.weights())
    counts = by_level(sample)
    within = by_level(sample, x) / np.maximum(counts, 1)
    weights = (counts > 0) / np.count_nonzero(counts, axis=1)[:, None]
    totals = weights.sum(axis=0)
    means = (weights * within).sum(axis=0) / totals
    reason = why_incomparable(sample, counts)
    if reason is None:
        influence = jackknife_influence(weights * (means - within) / (totals - weights))
        if np.ptp(influence, axis=1).max() > 1e-13 * np.abs(x).max() / len(counts):
            return offset, means, influence
    return offset, means, np.full(counts.shape, undefined(reason or NO_SPREAD))
