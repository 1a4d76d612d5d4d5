"""Tests and intervals for any statistic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from skics._core.arrays import EPS, Array, Data
from skics._core.checks import check_confidence_level, check_count, check_option
from skics._core.description import Description
from skics._core.docstrings import public, shared_docs
from skics._core.messages import undefined
from skics._core.results import ALTERNATIVES, ConfidenceInterval, describe_fields, plain
from skics._estimates.quantities import Estimate
from skics._estimates.results import TestResult
from skics._estimates.wald import wald_test
from skics._inference.engine import (
    inference_from_errors,
)
from skics._inputs.containers import take_rows
from skics._inputs.keywords import Clustering, statistic
from skics._resampling.draws import Resampling, check_table_size
from skics._resampling.parallel import check_parallel
from skics._resampling.sampler import read_seed
from skics.stats._any_statistic import StatisticDraws, evaluate, read_data, warn_of_ids_in_data
from skics.stats._degenerate import ONE_CLUSTER


@public("skics.stats")
@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult:
    """The outcome of ``bootstrap``.

    Attributes
    ----------
    estimate : float or ndarray
        The statistic on the data themselves.
    standard_error : float or ndarray
        Its standard deviation over the bootstrap samples.
    bootstrap_distribution : ndarray of shape (..., n_resamples)
        Its value in each sample that did not fail, along the last axis, as in scipy.
    n_clusters : int
        The number of clusters.

    Examples
    --------
    >>> from skics import stats
    >>> result = stats.bootstrap(([1, 2, 3, 9],), stats.mean, groups=[1, 1, 2, 3], rng=0)
    >>> result.bootstrap_distribution.shape
    (999,)
    """

    estimate: Any
    standard_error: Any
    bootstrap_distribution: Array
    n_clusters: int

    @shared_docs
    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return the percentile interval.

        Parameters
        ----------
        {confidence_level}

        Returns
        -------
        low, high : float, or ndarray shaped as ``estimate``
            A named tuple.
        """
        tail = (1 - check_confidence_level(confidence_level)) / 2
        # These plotting positions are the order statistics (B + 1) p of the percentile method.
        limits = np.quantile(
            self.bootstrap_distribution, [tail, 1 - tail], axis=-1, method="weibull"
        )
        return ConfidenceInterval(
            *map(plain, np.where(np.isnan(self.standard_error), np.nan, limits))
        )

    def _as_test(self) -> TestResult:
        """Return what `pool` needs. There is no null value, and the reference is t on M - 1 df."""
        inference = inference_from_errors(self.standard_error, self.n_clusters - 1.0)
        description = Description(method="bootstrap", n_clusters=self.n_clusters)
        return wald_test(Estimate(self.estimate, inference, null=np.nan), description)

    def __repr__(self) -> str:
        names = ("estimate", "standard_error", "n_clusters")
        return describe_fields("BootstrapResult", {name: getattr(self, name) for name in names})


@statistic()
def resample_test(
    data: tuple[Data, ...],
    statistic: Callable[..., Any],
    variance: Callable[..., Any] | None = None,
    *,
    n_resamples: int = 1000,
    n_bootstrap: int = 200,
    alternative: str = "two-sided",
    rng: Data = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    **common: Unpack[Clustering],
) -> TestResult:
    """Average any statistic over draws of one row per cluster, and test it against zero.

    Parameters
    ----------
    data : tuple of array-like, each of shape (n_samples, ...)
        Row-aligned arrays or data frames.
    statistic : callable
        ``statistic(*rows)`` gives a number or an array, with mean zero under the null hypothesis.
    variance : callable, default=None
        ``variance(*rows)`` gives the statistic's variances, or its covariance matrix, for
        independent rows. With it, the standard error comes from the Monte-Carlo formula. Without
        it, the standard error comes from the cluster bootstrap.
    n_resamples : int, default=1000
        The number of draws.
    n_bootstrap : int, default=200
        The number of bootstrap samples, each of ``n_resamples`` draws.
    {alternative}
    {draw_options}
    {no_weights}

    Returns
    -------
    result : TestResult
        The estimate is the average. Each entry of an array is tested by itself.

    See Also
    --------
    skics.stats.bootstrap : A confidence interval for any statistic.
    skics.WithinClusterResampler : The average of fits to one row from each cluster.

    Notes
    -----
    The estimate is the mean of the statistic over draws of one row from each of the :math:`M`
    clusters. If ``variance`` is given, the variance of that mean is Hoffman's: the mean of the
    draws' own variances, less the variance between the draws. It can be negative, which gives NaN,
    and its test uses the normal distribution. Otherwise the whole procedure is repeated on clusters
    drawn with replacement, and the test uses :math:`t` on :math:`M - 1` degrees of freedom.

    References
    ----------
    {hoffman_2001}
    {paper}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pbc = datasets.load_pbc_visits()
    >>> result = stats.resample_test(
    ...     (pbc.target,), lambda x: x.mean(), lambda x: x.var(ddof=1) / len(x),
    ...     groups=pbc.groups, rng=0,
    ... )
    >>> round(result.estimate, 1), round(result.standard_error, 2)
    (0.8, 0.06)
    """
    check_option("alternative", alternative, ALTERNATIVES)
    check_count("n_bootstrap", n_bootstrap, 2)
    _check_draws(statistic, n_resamples, n_jobs, verbose)
    if variance is not None and not callable(variance):
        raise ValueError(
            f"variance must be a function of the drawn rows, or None; got {variance!r}."
        )
    tables, clusters, sampler = read_data(data, common)
    resampling = Resampling(sampler, read_seed(rng, "rng"), n_jobs, verbose)
    draws = StatisticDraws(tables, statistic, variance, max(min(20, 2**20 // clusters.count), 1))
    size = np.size(Resampling(sampler, resampling.seed).within_clusters(draws, 1).example)
    check_table_size(n_resamples, size, "n_resamples")
    check_table_size(n_bootstrap, size, "n_bootstrap")
    tally = resampling.within_clusters(draws, n_resamples)
    tally.report(n_resamples, "draws")
    table, df = tally.table(), np.inf if variance else clusters.count - 1
    if variance is None:
        variances = resampling.bootstrap_averages(draws, n_resamples, n_bootstrap).var(
            axis=0, ddof=1
        )
        cause = "it is the same in every bootstrap sample"
    else:
        variances = tally.totals["variance"] / len(table) - table.var(axis=0, ddof=1)
        cause = "the Monte-Carlo variance is not positive; leave variance out to use the bootstrap"
    estimate = table.mean(axis=0).reshape(tally.example.shape)
    error = _standard_error(variances, estimate, clusters.count, cause)
    inference = inference_from_errors(error, df, clusters.count)
    description = Description(method="resample_test", n_clusters=clusters.count)
    return wald_test(Estimate(estimate, inference, null=0.0), description, alternative=alternative)


@statistic()
def bootstrap(
    data: tuple[Data, ...],
    statistic: Callable[..., Any],
    *,
    n_resamples: int = 999,
    rng: Data = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    **common: Unpack[Clustering],
) -> BootstrapResult:
    """Bootstrap a statistic of clustered data by drawing whole clusters with replacement.

    Parameters
    ----------
    data : tuple of array-like, each of shape (n_samples, ...)
        Row-aligned arrays or data frames.
    statistic : callable
        ``statistic(*rows, groups=ids)`` gives a number or an array. The ids are integers, and a
        cluster that is drawn twice gets two.
    n_resamples : int, default=999
        The number of bootstrap samples.
    {draw_options}
    {no_weights}

    Returns
    -------
    result : BootstrapResult
        With ``estimate``, ``standard_error`` and ``confidence_interval``.

    See Also
    --------
    skics.stats.resample_test : A test of any statistic, by within-cluster resampling.
    skics.WithinClusterResampler : The average of fits to one row from each cluster.

    Notes
    -----
    Each of :math:`B` samples draws :math:`M` clusters with replacement from the :math:`M` observed.
    The standard error is the standard deviation of the statistic over the samples. The confidence
    interval is the percentile interval, whose limit for a probability :math:`p` is the order
    statistic :math:`p (B + 1)`. Neither has a correction for bias or for few clusters; see
    :ref:`validation`. The estimand is that of ``statistic``, which must do its own weighting.

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pbc = datasets.load_pbc_visits()
    >>> result = stats.bootstrap((pbc.frame["bili"],), stats.median, groups=pbc.groups, rng=0)
    >>> low, high = result.confidence_interval()
    >>> low < result.estimate < high
    True
    """
    _check_draws(statistic, n_resamples, n_jobs, verbose)
    tables, clusters, sampler = read_data(data, common)
    resampling = Resampling(sampler, read_seed(rng, "rng"), n_jobs, verbose)
    warn_of_ids_in_data(tables, clusters, common["groups"])
    copies = [take_rows(table, np.arange(len(clusters.codes))) for table in tables]
    estimate = evaluate(statistic, "statistic", copies, groups=clusters.codes)
    check_table_size(n_resamples, estimate.size, "n_resamples")
    table = resampling.bootstrap(StatisticDraws(tables, statistic).on_clusters, n_resamples)
    cause = "the statistic is the same in every bootstrap sample"
    error = _standard_error(table.var(axis=0, ddof=1), estimate, clusters.count, cause)
    return BootstrapResult(
        plain(estimate), plain(error), table.T.reshape(*estimate.shape, -1), clusters.count
    )


def _check_draws(statistic: Any, n_resamples: int, n_jobs: int | None, verbose: int) -> None:
    if not callable(statistic):
        raise ValueError(f"statistic must be a function of the drawn rows; got {statistic!r}.")
    check_count("n_resamples", n_resamples, 2)
    check_parallel(n_jobs, verbose)


def _standard_error(variances: Array, estimate: Array, n_clusters: int, cause: str) -> Array:
    variances = variances.reshape(estimate.shape)
    is_positive = (variances > (64 * EPS * estimate) ** 2) & (n_clusters > 1)
    if not is_positive.all():
        undefined(cause if n_clusters > 1 else ONE_CLUSTER, "A standard error")
    return np.sqrt(np.where(is_positive, variances, np.nan))
