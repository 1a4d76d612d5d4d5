"""Compare the means of levels."""

from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.clusters import WEIGHTINGS, Clusters
from skics._core.quantiles import quantile_of
from skics._core.results import ALTERNATIVES
from skics._estimates.quantities import Estimate
from skics._estimates.results import TestResult
from skics._estimates.scores import NO_VARIANCE
from skics._estimates.wald import equality_test, wald_test
from skics._inference.engine import (
    Inference,
    inference_by_jackknife,
    inference_on_contrast,
)
from skics._inference.influences import InfluenceCovariance
from skics._inference.shares import WeightedMeans
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Sample
from skics.stats._degenerate import warn_if_occasions, warn_if_skewed, why_incomparable
from skics.stats._levels import by_level, read_levels
from skics.stats._moments import centred

_WEIGHTINGS = ("level", *WEIGHTINGS)
# A change below this share of what one cluster could make is rounding error.
_ROUNDING = 1e-13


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
    means = _level_means(sample)
    contrast = np.array([1.0, -1.0])
    inference = inference_on_contrast(means.inference, contrast)
    return wald_test(
        Estimate(contrast @ means.centred, inference, null=0.0),
        sample.describe("ttest_ind"),
        alternative=alternative,
        levels=sample.by.labels,
        reason=means.reason,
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
    means = _level_means(sample, warns_of_tail=method != "levene")
    return equality_test(
        Estimate(means.overall + means.centred, means.inference),
        means.centred[1:] - means.centred[0],
        sample.describe(method),
        levels=sample.by.labels,
        reason=means.reason,
    )


class _LevelMeans(NamedTuple):
    """The levels' means, `centred` at the `overall` one; any `reason` for no test."""

    overall: float
    centred: Array
    inference: Inference[InfluenceCovariance]
    reason: str | None


def _level_means(sample: Sample, warns_of_tail: bool = True) -> _LevelMeans:
    """Estimate each level's mean, with its delete-one-cluster jackknife in closed form.

    In level a of cluster i, let W_ia = sum_j w_ij and T_ia = sum_j w_ij x_ij, and let W_a and T_a
    be their sums over clusters. The mean is m_a = T_a / W_a. Without cluster i it changes by

        (T_a - T_ia) / (W_a - W_ia) - m_a = (W_ia m_a - T_ia) / (W_a - W_ia).

    Satterthwaite's df follow from the shares W_ia / W_a.
    """
    n_members = by_level(sample, sample.clusters.counts)
    weights = _row_weights(sample, n_members)
    overall, x = centred(sample.x, weights / weights.sum())
    cell_weights = by_level(sample, weights)  # W_ia
    cell_totals = by_level(sample, weights * x)  # T_ia
    level_weights = cell_weights.sum(axis=0)  # W_a
    means = cell_totals.sum(axis=0) / level_weights
    reason, changes = why_incomparable(sample, n_members), np.zeros(n_members.shape)
    if reason is None:
        changes = (cell_weights * means - cell_totals) / (level_weights - cell_weights)
        if np.ptp(changes, axis=1).max() <= _ROUNDING * np.abs(x).max() / len(changes):
            reason = NO_VARIANCE
    if reason is None:
        # Where each cluster has one level, those are the usual weights.
        has_level_weights = sample.weighting == "level" and np.count_nonzero(n_members) > len(
            n_members
        )
        warn_if_skewed(
            sample.x, weights, sample.clusters, sample.by, warns_of_tail, bool(has_level_weights)
        )
        warn_if_occasions(sample, n_members)
    inference = inference_by_jackknife(changes, WeightedMeans.of(cell_weights))
    return _LevelMeans(overall, means, inference, reason)


def _row_weights(sample: Sample, n_members: Array) -> Array:
    """Return w_ij. For "level" it is 1 / (K_i N_ia), from the (clusters, levels) numbers N_ia."""
    if sample.weighting != "level":
        return sample.weights()
    if sample.membership.cluster_size is not None and sample.clusters.counts is None:
        raise ValueError("weighting='level' has no use for cluster_size. Pass weighting='cluster'.")
    n_levels = np.count_nonzero(n_members, axis=1, keepdims=True)  # K_i
    divisors = (n_levels * n_members)[sample.clusters.codes, sample.by.codes]
    return sample.weights("observation") / divisors
