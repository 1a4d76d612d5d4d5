"""Marginal correlations, with cluster jackknife errors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.concordance import concordance
from skics._core.results import ALTERNATIVES
from skics._core.skewness import imbalance
from skics._core.ties import Ties, is_constant
from skics._estimates.quantities import Estimate
from skics._estimates.results import TestResult
from skics._estimates.wald import wald_test
from skics._inference.engine import inference_by_jackknife, inference_from_errors
from skics._inference.pooled_variance import SKEWED, PooledVariance, check_variance
from skics._inference.scales import FISHER
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Sample, read_sample
from skics.stats._degenerate import why_untestable
from skics.stats._moments import centred
from skics.stats._skewed_correlation import SkewedCorrelation


@statistic()
def pearsonr(
    x: Data,
    y: Data,
    *,
    alternative: str = "two-sided",
    variance: str = "auto",
    **common: Unpack[Common],
) -> TestResult:
    r"""Estimate and test the correlation in a typical member of a typical cluster.

    {correlation_test}

    See Also
    --------
    skics.stats.spearmanr : The correlation of ranks, with a test.
    skics.stats.kendalltau : Kendall's tau, with a test.
    skics.stats.corrcoef : A matrix of correlations, without tests.

    Notes
    -----
    The estimate is :math:`r = C_{xy} / (C_{xx} C_{yy})^{1/2}`, where
    :math:`C_{xy} = \sum_{ij} w_{ij} (x_{ij} - \bar x)(y_{ij} - \bar y)`.

    {weights_note}

    {correlation_note}

    References
    ----------
    {lorenz_2011}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> visits = datasets.load_pbc_visits().frame
    >>> round(stats.pearsonr(visits["albumin"], visits["bili"], groups=visits["id"]).estimate, 2)
    -0.38
    """
    return _test("pearsonr", _pearson, x, y, alternative, variance, common)


@statistic()
def spearmanr(
    x: Data,
    y: Data,
    *,
    alternative: str = "two-sided",
    variance: str = "auto",
    **common: Unpack[Common],
) -> TestResult:
    """Estimate and test the weighted correlation of weighted ranks.

    {correlation_test}

    See Also
    --------
    skics.stats.pearsonr : The linear correlation, with a test.
    skics.stats.kendalltau : Kendall's tau, with a test.
    skics.stats.rankdata : Weighted mid-ranks.

    Notes
    -----
    The estimate :math:`r` is ``pearsonr`` of the weighted mid-ranks that ``rankdata`` gives. It
    describes a typical member of a typical cluster. Leaving out a cluster also changes the ranks of
    the others, and the jackknife includes that change to first order.

    {correlation_note}

    References
    ----------
    {lorenz_2011}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> visits = datasets.load_pbc_visits().frame
    >>> round(stats.spearmanr(visits["albumin"], visits["bili"], groups=visits["id"]).estimate, 2)
    -0.45
    """
    return _test("spearmanr", _spearman, x, y, alternative, variance, common)


@statistic()
def kendalltau(
    x: Data,
    y: Data,
    *,
    alternative: str = "two-sided",
    variance: str = "auto",
    **common: Unpack[Common],
) -> TestResult:
    r"""Estimate and test Kendall's tau between members of two different clusters.

    Tied pairs count as zero and nothing is rescaled: this is tau-a, where scipy gives tau-b.

    {correlation_test}

    See Also
    --------
    skics.stats.spearmanr : The correlation of ranks, with a test.
    skics.stats.pearsonr : The linear correlation, with a test.

    Notes
    -----
    The estimate :math:`r` is the weighted mean of
    :math:`\mathrm{sign}(x_{ij} - x_{kl})\, \mathrm{sign}(y_{ij} - y_{kl})` over all pairs with
    :math:`i \ne k`, where a pair has the weight :math:`w_{ij} w_{kl}`.

    {weights_note}

    {correlation_note}

    References
    ----------
    {lorenz_2011}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> visits = datasets.load_pbc_visits().frame
    >>> round(stats.kendalltau(visits["albumin"], visits["bili"], groups=visits["id"]).estimate, 2)
    -0.31
    """
    return _test("kendalltau", _kendall, x, y, alternative, variance, common)


class _Correlation(NamedTuple):
    """An estimate and its values without each cluster.

    If the columns are independent, it errs by about `factor` times the weighted sum of x y, where
    `x` and `y` are the rows' centred scores.
    """

    estimate: float
    deleted: Array
    x: Array
    y: Array
    factor: float


def _test(
    method: str,
    measure: Callable[[Sample], _Correlation],
    x: Data,
    y: Data,
    alternative: str,
    variance: str,
    common: Common,
) -> TestResult:
    check_option("alternative", alternative, ALTERNATIVES)
    check_variance(variance)
    sample = read_sample(common, x=x, y=y).weighted_rows()
    reason = why_untestable(sample.clusters, x=sample.x, y=sample.columns[1])
    r, deleted, found = np.nan, np.full(sample.clusters.count, np.nan), None
    with np.errstate(divide="ignore", invalid="ignore"):
        if not any(map(is_constant, sample.columns)):
            found = measure(sample)
            r, deleted = found.estimate, found.deleted
        inference = inference_by_jackknife(deleted[:, None])
    estimate = Estimate(np.clip(r, -1, 1), inference, FISHER, null=0.0, is_statistic=True)
    if reason is None and (
        len(deleted) < 3 or any(_hangs_on_one(c, sample) for c in sample.columns)
    ):
        reason = "leaving out one cluster leaves too few, or a constant column"
    if reason is None and (not estimate.standard_error > 1e-13 or abs(r) > 1 - 1e-14):
        reason = "the correlation is perfect, or the same without any one cluster"
    description = sample.describe(method)
    pooled = None if reason or found is None else _pooled_error(found, sample, variance)
    if pooled is None:
        return wald_test(estimate, description, alternative=alternative, reason=reason)
    under_null = inference_from_errors(pooled / FISHER.slope(r), estimate.df)
    test = wald_test(replace(estimate, inference=under_null), description, alternative=alternative)
    quantity = SkewedCorrelation.of(estimate, pooled)
    return replace(test, standard_error=quantity.standard_error, _quantity=quantity)


def _pooled_error(found: _Correlation, sample: Sample, variance: str) -> float | None:
    """Return the standard error under independence, if the `variance` calls for it."""
    weights, clusters = sample.weights(), sample.clusters
    if variance == "auto":  # this is the skewness if each cluster's rows are all alike
        most = imbalance(clusters.sum(weights))
        for column in (found.x, found.y):
            squares = weights * column * column
            most *= abs(squares @ column) / squares.sum() ** 1.5
        variance = "robust" if most <= SKEWED else variance
    if variance == "robust":
        return None
    # Either column can play the design's part, so both do.
    weights = sample.weights_of_members()
    pooled = [
        PooledVariance((weights * one)[:, None], other[:, None], clusters, weights)
        for one, other in [(found.x, found.y), (found.y, found.x)]
    ]
    if not any(one.is_to_pool(variance) for one in pooled):
        return None
    return found.factor * float(np.sqrt(np.mean([one.covariance() for one in pooled])))


def _hangs_on_one(column: Array, sample: Sample) -> bool:
    """Tell whether a column is constant outside one cluster, which must then hold an extreme."""
    codes = sample.clusters.codes
    return any(
        is_constant(column[codes != codes[row]]) for row in (column.argmin(), column.argmax())
    )


def _pearson(sample: Sample) -> _Correlation:
    x, y = (centred(column, sample.weights())[1] for column in sample.columns)
    return _from_moments(sample, x, y, [0, 0, 0])


def _spearman(sample: Sample) -> _Correlation:
    """As `_pearson` of ranks, with each cluster's effect on the others' ranks to first order."""
    weights = sample.weights()
    by_x, by_y = (Ties.of(column) for column in sample.columns)
    x, y = by_x.mid_ranks(weights) - 0.5, by_y.mid_ranks(weights) - 0.5

    def through(ranking: Ties, partner: Array) -> Array:
        # A row lifts the rank of each row above it, and `partner` sums to zero over all rows.
        effect = -ranking.mid_ranks(weights * partner)
        return effect - weights @ effect

    effects = [through(by_x, y) + through(by_y, x), 2 * through(by_x, x), 2 * through(by_y, y)]
    return _from_moments(sample, x, y, effects)


def _from_moments(sample: Sample, x: Array, y: Array, effects: list[Any]) -> _Correlation:
    clusters, weights = sample.clusters, sample.weights()
    others, whole, deleted = 1 - clusters.sum(weights), [], []
    sums = [clusters.sum(weights * column) / others for column in (x, y)]
    for (a, b), effect in zip([(0, 1), (0, 0), (1, 1)], effects, strict=True):
        parts = clusters.sum(weights * ((x, y)[a] * (x, y)[b] + effect))
        whole.append(parts.sum())
        deleted.append((parts.sum() - parts) / others - sums[a] * sums[b])
    estimate, estimates = (xy / np.sqrt(xx) / np.sqrt(yy) for xy, xx, yy in (whole, deleted))
    return _Correlation(estimate, estimates, x, y, 1 / np.sqrt(whole[1]) / np.sqrt(whole[2]))


def _kendall(sample: Sample) -> _Correlation:
    clusters, weights = sample.clusters, sample.weights()
    by_x, by_y = (Ties.of(column) for column in sample.columns)
    everyone, shares = concordance(by_x.dense(), by_y.dense(), weights), clusters.sum(weights)
    # Ranked by cluster first, all pairs across clusters are concordant, and so easy to take off.
    x, y = by_x.within(clusters).dense(), by_y.within(clusters).dense()
    own = concordance(x, y, weights) - (1 - shares[clusters.codes])
    parts, pairs = clusters.sum(weights * (everyone - own)), shares * (1 - shares)
    tau = parts.sum() / pairs.sum() if clusters.count > 1 else np.nan
    deleted = np.full(clusters.count, np.nan)
    if clusters.count > 2:
        deleted = (parts.sum() - 2 * parts) / (pairs.sum() - 2 * pairs)
    # By Hajek's projection, tau is twice the mean product of the rows' mean signs.
    x_signs, y_signs = (2 * ties.mid_ranks(weights) - 1 for ties in (by_x, by_y))
    return _Correlation(tau, deleted, x_signs, y_signs, 2.0)
