"""Tests of one sample's centre."""

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_number, check_option
from skics._core.clusters import Clusters
from skics._core.docstrings import shared_docs
from skics._core.results import ALTERNATIVES, TestResult, pvalue_of
from skics._inputs.sample import read_sample
from skics.stats._degenerate import NO_SPREAD, undefined, why_untestable
from skics.stats._moments import centred
from skics.stats._scores import CentreResult, MeanResult, centre_statistic, standardised

RANK_METHODS = ("weighted", "datta_satten")


@shared_docs
def ttest_1samp(
    x: Data,
    popmean: float = 0,
    *,
    groups: Data,
    alternative: str = "two-sided",
    nan_policy: str = "raise",
) -> TestResult:
    """Test the mean of a typical member of a typical cluster.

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

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> stats.ttest_1samp(pups.target, 6, groups=pups.groups)
    TestResult(statistic=1.807, pvalue=0.07075, estimate=6.215, standard_error=0.1114,
               n_clusters=27)
    """
    sample = read_sample(groups, nan_policy, x=x)
    reason = why_untestable(sample.clusters, x=sample.x)
    return _mean_test(
        sample.x, sample.clusters, check_number("popmean", popmean), alternative, reason
    )


@shared_docs
def ttest_rel(
    x: Data, y: Data, *, groups: Data, alternative: str = "two-sided", nan_policy: str = "raise"
) -> TestResult:
    """Test that paired differences have mean zero, as ``ttest_1samp`` of ``x - y``.

    Parameters
    ----------
    {x_and_y}
    {test_options}

    Returns
    -------
    result : TestResult
        The estimate is the weighted mean of ``x - y``.

    Examples
    --------
    >>> from skics import stats
    >>> stats.ttest_rel([3, 5, 4, 9], [2, 2, 4, 5], groups=[1, 1, 2, 3]).estimate
    2.0
    """
    sample = read_sample(groups, nan_policy, x=x, y=y)
    first, second = sample.columns
    reason = why_untestable(sample.clusters, np.abs(first), **{"x - y": first - second})
    return _mean_test(first - second, sample.clusters, 0.0, alternative, reason)


@shared_docs
def sign_test(
    x: Data,
    center: float = 0,
    *,
    groups: Data,
    alternative: str = "two-sided",
    nan_policy: str = "raise",
) -> TestResult:
    """Test that a typical member is as likely above ``center`` as below it.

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
    return _centre_test(x, center, "sign", groups, alternative, nan_policy)


@shared_docs
def wilcoxon(
    x: Data,
    center: float = 0,
    method: str = "weighted",
    *,
    groups: Data,
    alternative: str = "two-sided",
    nan_policy: str = "raise",
) -> TestResult:
    """Test by signed ranks that a typical member's distribution is symmetric about ``center``.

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

    References
    ----------
    Datta and Satten (2008).

    {paper}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups()
    >>> stats.wilcoxon(pups.target, 6, groups=pups.groups)
    TestResult(statistic=1.495, pvalue=0.1348, estimate=6.17, n_clusters=27)
    """
    check_option("method", method, RANK_METHODS)
    return _centre_test(x, center, method, groups, alternative, nan_policy)


def _mean_test(
    x: Array, clusters: Clusters, null: float, alternative: str, reason: str | None
) -> TestResult:
    check_option("alternative", alternative, ALTERNATIVES)
    estimate, deviations = centred(x, clusters.weights() / clusters.count)
    scores = clusters.mean(deviations)
    error, unit = float(np.linalg.norm(scores)) / clusters.count, np.abs(deviations).max()
    if reason is None and np.isnan(standardised(scores / unit)):
        reason = NO_SPREAD
    z = undefined(reason) if reason else standardised((scores + (estimate - null)) / unit)
    return MeanResult(
        statistic=z,
        pvalue=float(pvalue_of(z, alternative=alternative)),
        n_clusters=clusters.count,
        standard_error=np.nan if reason else error,
        alternative=alternative,
        _estimate=estimate,
    )


def _centre_test(
    x: Data, center: float, method: str, groups: Data, alternative: str, nan_policy: str
) -> TestResult:
    check_option("alternative", alternative, ALTERNATIVES)
    if np.ndim(center):
        raise ValueError("center must be one number. For paired data, pass the differences as x.")
    center, sample = check_number("center", center), read_sample(groups, nan_policy, x=x)
    reason = why_untestable(sample.clusters, x=sample.x)
    z = np.nan if reason else centre_statistic(sample.x, sample.clusters, center, method)
    if np.isnan(z):
        undefined(reason or NO_SPREAD)
    return CentreResult(
        statistic=z,
        pvalue=float(pvalue_of(z, alternative=alternative)),
        n_clusters=sample.clusters.count,
        alternative=alternative,
        _x=sample.x.copy(),
        _codes=sample.clusters.codes,
        _method=method,
    )
