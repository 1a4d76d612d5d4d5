"""Tests of one sample's centre."""

from typing import Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_number, check_option
from skics._core.results import ALTERNATIVES
from skics._estimates.results import TestResult
from skics._estimates.scores import NO_VARIANCE, Scores, score_test
from skics._inputs.keywords import Common, refuse_weights, statistic
from skics._inputs.sample import Sample, read_sample
from skics.stats._degenerate import warn_if_skewed, why_untestable
from skics.stats._moments import centred
from skics.stats._scores import CentreByScores, MeanByScores, centre_scores


@statistic()
def ttest_1samp(
    x: Data, popmean: float = 0, *, alternative: str = "two-sided", **common: Unpack[Common]
) -> TestResult:
    r"""Test the mean of a typical member of a typical cluster.

    The variance is taken about ``popmean`` and the reference is normal, so the statistic is a
    little smaller than the estimate's distance from ``popmean`` in standard errors.

    Parameters
    ----------
    {x}
    popmean : float, default=0
        The mean under the null hypothesis.
    {test_options}

    Returns
    -------
    result : TestResult
        The estimate is ``mean`` and its standard error is ``sem``.

    See Also
    --------
    skics.stats.wilcoxon : The signed-rank test.
    skics.stats.sign_test : A test of the median.

    Notes
    -----
    The statistic :math:`z = \sum_i S_i / (\sum_i S_i^2)^{1/2}` is referred to the normal
    distribution, where :math:`S_i = \sum_j w_{ij} (x_{ij} - \mu_0)` and :math:`\mu_0` is
    ``popmean``. The confidence interval holds the values that the test does not reject.

    {weights_note}

    References
    ----------
    {paper}
    {gregg_2022}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> stats.ttest_1samp(pups.target, 6, groups=pups.groups)
    TestResult(statistic=1.807, pvalue=0.07075, estimate=6.215, standard_error=0.1114,
               n_clusters=27)
    """
    sample = read_sample(common, x=x).weighted_rows()
    reason = why_untestable(sample.clusters, x=sample.x)
    return _mean_test(sample.x, sample, check_number("popmean", popmean), alternative, reason)


@statistic()
def ttest_rel(
    x: Data, y: Data, *, alternative: str = "two-sided", **common: Unpack[Common]
) -> TestResult:
    r"""Test that paired differences have mean zero, as ``ttest_1samp`` of ``x - y``.

    Parameters
    ----------
    {x_and_y}
    {test_options}

    Returns
    -------
    result : TestResult
        The estimate is the weighted mean of ``x - y``.

    See Also
    --------
    skics.stats.ttest_1samp : A test and a confidence interval for the mean.
    skics.stats.wilcoxon : The signed-rank test.

    Notes
    -----
    The statistic :math:`z = \sum_i S_i / (\sum_i S_i^2)^{1/2}` is referred to the normal
    distribution, where :math:`S_i = \sum_j w_{ij} (x_{ij} - y_{ij})`. The confidence interval holds
    the values that the test does not reject.

    {weights_note}

    References
    ----------
    {paper}
    {gregg_2022}

    Examples
    --------
    >>> from skics import stats
    >>> stats.ttest_rel([3, 5, 4, 9], [2, 2, 4, 5], groups=[1, 1, 2, 3]).estimate
    2.0
    """
    sample = read_sample(common, x=x, y=y).weighted_rows()
    first, second = sample.columns
    reason = why_untestable(sample.clusters, np.abs(first), **{"x - y": first - second})
    return _mean_test(first - second, sample, 0.0, alternative, reason)


@statistic()
def sign_test(
    x: Data, center: float = 0, *, alternative: str = "two-sided", **common: Unpack[Common]
) -> TestResult:
    r"""Test that a typical member is as likely above ``center`` as below it.

    Parameters
    ----------
    {x}
    center : float, default=0
        The median under the null hypothesis. Values equal to it stay in, with sign 0.
    {test_options}

    Returns
    -------
    result : TestResult
        A normal statistic. The estimate is ``median``; it and the interval are found on request.

    See Also
    --------
    skics.stats.wilcoxon : The signed-rank test.
    skics.stats.median : The weighted median.

    Notes
    -----
    The statistic :math:`z = \sum_i S_i / (\sum_i S_i^2)^{1/2}` is referred to the normal
    distribution, where :math:`S_i = \sum_j w_{ij}\, \mathrm{sign}(x_{ij} - c)` and :math:`c` is
    ``center``. The confidence interval holds the values that the test does not reject, and the
    limits themselves. Where many values tie with ``center``, the test can therefore reject a
    limit of its own interval, and ``confidence_interval`` warns of that.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> stats.sign_test(pups.target, 6, groups=pups.groups).confidence_interval()
    ConfidenceInterval(low=5.9, high=6.33)
    """
    return _centre_test(x, center, "sign", alternative, common)


@statistic()
def wilcoxon(
    x: Data,
    center: float = 0,
    method: str = "weighted",
    *,
    alternative: str = "two-sided",
    **common: Unpack[Common],
) -> TestResult:
    r"""Test by signed ranks that a typical member's distribution is symmetric about ``center``.

    Parameters
    ----------
    {x}
    center : float, default=0
        The centre under the null hypothesis. For paired data, pass the differences as ``x``.
    method : {"weighted", "datta_satten"}, default="weighted"
        "datta_satten" gives the numbers of R's htestClust and clusrank, but rejects too often
        where large clusters are more spread out.
    {test_options}

    Returns
    -------
    result : TestResult
        A normal statistic. The estimate is ``hodges_lehmann``; it and the interval are found on
        request.

    See Also
    --------
    skics.stats.hodges_lehmann : The estimate that goes with the signed-rank test.
    skics.stats.sign_test : A test of the median.

    Notes
    -----
    The statistic :math:`z = \sum_i S_i / (\sum_i S_i^2)^{1/2}` is referred to the normal
    distribution, where :math:`S_i = \sum_j w_{ij} R_{ij}` and :math:`R_{ij}` is the weighted signed
    rank of a value less ``center``. The confidence interval holds the values that the test does not
    reject. Datta and Satten's form uses unweighted ranks in the variance, and the default departs
    from it by weighting them; see :ref:`validation`.

    {weights_note}

    References
    ----------
    {paper}
    {datta_2008}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> stats.wilcoxon(pups.target, 6, groups=pups.groups)
    TestResult(statistic=1.495, pvalue=0.1348, estimate=6.17, n_clusters=27)
    """
    check_rank_method(method, common)
    return _centre_test(x, center, method, alternative, common)


def check_rank_method(method: str, common: Common) -> None:
    """Check the `method` of a rank test against its weights."""
    check_option("method", method, ("weighted", "datta_satten"))
    if method == "datta_satten":
        refuse_weights(common, "method='datta_satten'", "Or use method='weighted'.")


def _mean_test(
    x: Array, sample: Sample, null: float, alternative: str, reason: str | None
) -> TestResult:
    check_option("alternative", alternative, ALTERNATIVES)
    weights, clusters = sample.weights(), sample.clusters
    mean, deviations = centred(x, weights)
    about_mean, shares = clusters.sum(weights * deviations), clusters.sum(weights)
    unit = np.abs(deviations).max() or 1.0
    if reason is None and np.isnan(Scores(about_mean / unit).z()):
        reason = NO_VARIANCE
    if reason is None:
        warn_if_skewed(x, weights, clusters)
    estimate = MeanByScores.of(mean, about_mean, shares, null)
    return score_test(
        Scores((about_mean + shares * (mean - null)) / unit),
        sample.describe("a test of a mean"),
        alternative=alternative,
        quantity=estimate.without_errors() if reason else estimate,
        reason=reason,
    )


def _centre_test(
    x: Data, center: float, method: str, alternative: str, common: Common
) -> TestResult:
    check_option("alternative", alternative, ALTERNATIVES)
    if np.ndim(center):
        raise ValueError("center must be one number. For paired data, pass the differences as x.")
    center, sample = check_number("center", center), read_sample(common, x=x).weighted_rows()
    reason, weights = why_untestable(sample.clusters, x=sample.x), sample.weights()
    scores = centre_scores(sample.x, sample.clusters, weights, center, method)
    z = np.nan if reason else scores.z()
    return score_test(
        scores,
        sample.describe("a test of a centre", options={"method": method, "center": center}),
        alternative=alternative,
        quantity=CentreByScores(sample.x.copy(), sample.clusters.codes, weights, method, center, z),
        reason=reason,
    )
