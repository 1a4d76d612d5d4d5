"""Compare the means of levels."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.clusters import WEIGHTINGS, Clusters
from skics._core.distributions import pvalue_of
from skics._core.messages import undefined
from skics._core.results import ALTERNATIVES, TestResult
from skics._inference.engine import NO_TEST, Inference, inference_by_jackknife
from skics._inference.influences import InfluenceCovariance
from skics._inference.shares import WeightedMeans
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Sample
from skics.stats._degenerate import NO_VARIANCE, warn_if_occasions, warn_if_skewed, why_incomparable
from skics.stats._jackknife import jackknife_influence
from skics.stats._levels import by_level, read_levels
from skics.stats._moments import centred
from skics.stats._quantiles import quantile_of

_WEIGHTINGS = ("level", *WEIGHTINGS)


@statistic("level")
def ttest_ind(
    x: Data, *, by: Data, alternative: str = "two-sided", **common: Unpack[Common]
) -> TestResult:
    r"""Test that two levels have the same mean.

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
        The estimate is the first level's mean minus the second's, with a cluster jackknife standard
        error and a t test on Satterthwaite's degrees of freedom.

    See Also
    --------
    skics.stats.f_oneway : A comparison of several means.
    skics.stats.ranksums : A comparison of two levels by ranks.
    skics.ClusterWeightedLinearRegression : Cluster-weighted least squares.

    Notes
    -----
    {level_mean_note}
    The variance of the difference is from the delete-one-cluster jackknife. Unlike htestClust, we
    use :math:`t` with Satterthwaite's degrees of freedom, which come from the clusters' shares of
    each level. See :ref:`methods`.

    References
    ----------
    {huang_2011}
    {gregg_2022}
    {satterthwaite_1946}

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
    _, means, inference = _level_means(sample)
    difference = np.array([[1.0, -1.0]])
    estimate = float(means[0] - means[1])
    error = float(inference.standard_errors(difference)[0])
    df = float(inference.df_rule.each(difference)[0])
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
    r"""Test that all levels have the same mean.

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

    See Also
    --------
    skics.stats.ttest_ind : A comparison of two means.
    skics.stats.kruskal : A comparison of several levels by ranks.
    skics.stats.levene : A comparison of dispersions.

    Notes
    -----
    {level_mean_note}
    The covariance of the means is from the delete-one-cluster jackknife. The Wald statistic
    :math:`Q` of their :math:`q` differences is tested by referring
    :math:`Q (\nu - q + 1)/(q \nu)` to :math:`F_{q,\, \nu - q + 1}`. Unlike htestClust, we take
    :math:`\nu` from the Hotelling approximation of Pustejovsky and Tipton, applied to the clusters'
    shares of each level. See :ref:`methods`.

    References
    ----------
    {huang_2011}
    {gregg_2022}
    {pustejovsky_2018}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> result = stats.f_oneway(pups.target, by=pups.frame["treatment"], groups=pups.groups)
    >>> result.levels, round(result.df[1], 1)
    (('Control', 'High', 'Low'), 15.7)
    """
    return _equal_means(read_levels({"by": by}, common, None, _WEIGHTINGS, x=x), "f_oneway")


@statistic()
def levene(x: Data, *, by: Data, **common: Unpack[Common]) -> TestResult:
    """Test that all levels have the same dispersion.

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

    See Also
    --------
    skics.stats.f_oneway : A comparison of several means.
    skics.stats.var : The weighted variance.

    Notes
    -----
    The null hypothesis is that :math:`E|x - m_a|` is the same in each level :math:`a`, where
    :math:`m_a` is the level's median, for a typical member of a typical cluster. The weighted means
    of those distances are compared as in ``f_oneway``, with a delete-one-cluster jackknife
    covariance and an :math:`F` distribution. The medians are taken as fixed. This form of the test
    is our own; see :ref:`validation`.

    References
    ----------
    {pustejovsky_2018}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> stats.levene(pups.target, by=pups.frame["sex"], groups=pups.groups).levels
    ('Female', 'Male')
    """
    sample = read_levels({"by": by}, common, x=x)
    weights, by_levels = sample.weights(), Clusters(sample.by.codes)
    parts = np.split(by_levels.order, by_levels.starts[1:])
    medians = np.array([quantile_of(sample.x[rows], weights[rows], 0.5) for rows in parts])
    return _equal_means(
        replace(sample, columns=[np.abs(sample.x - medians[sample.by.codes])]), "levene"
    )


def _equal_means(sample: Sample, method: str) -> TestResult:
    # Distances from a median are skewed by construction, which makes their test conservative.
    offset, means, inference = _level_means(sample, warns_of_tail=method != "levene")
    each = np.eye(len(means))
    errors = inference.standard_errors(each)
    test = inference.joint_test(each[1:] - each[:1], means[1:] - means[0])
    if test.df is not None and test.df[0] < len(means) - 1:
        test = NO_TEST
    if np.isnan(test.pvalue) and not np.isnan(errors).any():
        undefined("the differences between levels have a singular covariance; merge rare levels")
    return TestResult(
        statistic=test.statistic,
        pvalue=test.pvalue,
        n_clusters=sample.clusters.count,
        standard_error=errors,
        df=test.df,
        levels=sample.by.labels,
        _estimate=offset + means,
        _interval_df=inference.df_rule.each(each),
        _description=sample.describe(method),
    )


def _level_means(
    sample: Sample, warns_of_tail: bool = True
) -> tuple[float, Array, Inference[InfluenceCovariance]]:
    """Return an offset, the means less that, and the inference on them."""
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
    working = WeightedMeans.of(weights)
    if reason is None:
        influence = jackknife_influence((weights * means - sums) / (totals - weights))
        if np.ptp(influence, axis=1).max() > 1e-13 * np.abs(x).max() / len(counts):
            warn_if_skewed(sample.x, of_rows, sample.clusters, sample.by, warns_of_tail)
            warn_if_occasions(sample, counts)
            return offset, means, inference_by_jackknife(influence, working)
    influence = np.full(counts.shape, undefined(reason or NO_VARIANCE))
    return offset, means, inference_by_jackknife(influence, working)
