"""Tests of the shares of categories."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, check_memory, transposed
from skics._core.messages import listing, warn
from skics._core.results import check_joint_size
from skics._estimates.quantities import Estimate
from skics._estimates.results import TestResult
from skics._estimates.scores import NO_VARIANCE, Scores, score_test
from skics._inference.engine import (
    inference_from_errors,
)
from skics._inference.influences import ratios
from skics._inference.pooled_variance import PooledVariance, check_variance
from skics._inference.scales import KornGraubard
from skics._inference.shares import df_of_means
from skics._inputs.containers import own_order
from skics._inputs.formula.operands import plain_levels
from skics._inputs.keywords import Common, looked_up, statistic
from skics._inputs.numeric import float_column
from skics.exceptions import DegenerateDataWarning
from skics.stats._degenerate import warn_if_occasions, why_too_few
from skics.stats._levels import (
    by_level,
    centred_indicators,
    indicators_less,
    read_levels,
)

# Typed probabilities may miss a sum of one by this much.
_SUM_TOLERANCE = 1e-6
_ROUNDING = 1e-14
# No share is 0 or 1, so its variance alone gives its effective sample size, up to this.
_MOST_MEMBERS = 1e9
_NEGLIGIBLE_SCORE = 1e-10


@statistic()
def chisquare(
    x: Data, p: Data = None, *, variance: str = "auto", **common: Unpack[Common]
) -> TestResult:
    r"""Test that the categories have given probabilities, in a typical member of a typical cluster.

    Parameters
    ----------
    {categories}
    p : array-like of shape (n_levels,), dict or Series, default=None
        The probabilities, in the order of the levels that occur or by name. None means equal.
    {variance}
    {common}

    Returns
    -------
    result : TestResult
        A chi-square statistic. The estimate, standard error and interval are those of each level's
        share, of shape (n_levels,). The intervals are Korn and Graubard's, and do not depend on
        ``p`` or ``variance``.

    See Also
    --------
    skics.stats.chi2_contingency : A test of the independence of two factors.

    Notes
    -----
    Cluster :math:`i`'s score for level :math:`a` is
    :math:`S_{ia} = \sum_j w_{ij} \{1(x_{ij} = a) - p_a\}`. With one of the :math:`k` levels left
    out, :math:`(\sum_i S_i)' (\sum_i S_i S_i')^{-1} (\sum_i S_i)` is referred to
    :math:`\chi^2_{k-1}`. The pooled variance for rare categories is our own; see :ref:`methods` and
    :ref:`validation`.

    {weights_note}

    References
    ----------
    {gregg_2020}
    {korn_1998}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> visits = datasets.load_pbc_visits().frame
    >>> result = stats.chisquare(visits["stage"], [0.05, 0.15, 0.35, 0.45], groups=visits["id"])
    >>> round(result.pvalue, 3)
    0.029
    """
    check_variance(variance)
    x = looked_up(common, x=x)["x"]
    sample = read_levels({"x": x}, common)
    if p is None and (unused := [v for v in own_order(x) or [] if v not in sample.by.labels]):
        warn(
            f"No row has the category {listing(unused)} of x, so it was left out, and the test is "
            "of equal probabilities among the others. If it could not occur, remove it from x.",
            DegenerateDataWarning,
        )
    chances, sums = _chances(p, sample.by.labels), by_level(sample, sample.weights())
    cluster_weights, own = sums.sum(axis=1, keepdims=True), sample.weights_of_members()
    shares = _shares(sums)
    reason, pooled = why_too_few(sample, sums, "x"), None
    if np.isnan(shares.standard_error).all():
        reason = reason or NO_VARIANCE
    else:
        pooled = PooledVariance(
            own[:, None],
            indicators_less(sample.by.codes, chances),
            sample.clusters,
            own,
            distribution=((np.eye(len(chances)) - chances)[:, 1:], chances),
            subject="some categories",
        ).if_wanted(variance)
    return score_test(
        Scores((sums - cluster_weights * chances)[:, 1:], pooled=pooled),
        sample.describe("chisquare", outcome=sample.by.name, options={"p": chances.tolist()}),
        levels=sample.by.labels,
        quantity=shares,
        reason=reason if pooled is None else None,  # which needs no second cluster of a level
        why_singular="the shares have a singular covariance; merge rare levels",
    )


def _shares(sums: Array) -> Estimate:
    """Estimate each level's share from the (clusters, levels) sums of weights, by CR0."""
    cluster_weights = sums.sum(axis=1, keepdims=True)
    shares, influences = ratios(sums, cluster_weights)
    errors = np.linalg.norm(influences, axis=0)
    if errors.max() < _ROUNDING:
        errors[:] = np.nan
    inference = inference_from_errors(errors, df_of_means(cluster_weights)[0], len(sums))
    return Estimate(shares, inference, KornGraubard(_MOST_MEMBERS))


@statistic()
def chi2_contingency(
    x: Data, *, by: Data, variance: str = "auto", **common: Unpack[Common]
) -> TestResult:
    """Test that two factors are independent in a typical member of a typical cluster.

    Either may vary within clusters or between them. The clusters' sums of centred products are
    referred to their distribution under random signs; nothing is drawn.

    Parameters
    ----------
    {categories}
    {by}
    {variance}
    {common}

    Returns
    -------
    result : TestResult
        An F statistic with a pair of ``df``, or if pooled a chi-square one.

    See Also
    --------
    skics.stats.chisquare : A test of given probabilities for one factor.

    Notes
    -----
    The clusters' weighted sums of :math:`(1(x = a) - p_a)(1(by = b) - q_b)` go into the sign-flip
    test of :ref:`methods`. Gregg and others use each cluster's own margins, and so test
    independence within clusters; we use the overall margins. See :ref:`validation`.

    References
    ----------
    {gregg_2020}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> visits = datasets.load_pbc_visits().frame
    >>> result = stats.chi2_contingency(visits["stage"], by=visits["sex"], groups=visits["id"])
    >>> round(result.pvalue, 2)
    0.53
    """
    check_variance(variance)
    second = read_levels({"by": by, "x": x}, common)
    first = replace(second, factors={"x": second.factors["x"]})
    clusters, weights = second.clusters, second.weights()
    m, shape = clusters.count, (len(first.by.labels), len(second.by.labels))
    if shape[0] < 2:
        raise ValueError(
            f"x must have at least two levels, but has only {listing(first.by.labels)}."
        )
    if m > 1:
        check_joint_size((shape[0] - 1) * (shape[1] - 1), m, "x crossed with by")
    check_memory(6.0 * m * math.prod(shape), "A table of clusters by cells", "Merge levels.")
    cells = (clusters.codes * shape[0] + first.by.codes) * shape[1] + second.by.codes
    shares = np.bincount(cells, weights, m * math.prod(shape)).reshape(m, *shape)
    # Row a of each of these is the centred indicator of level a, at every level.
    left, right = (
        np.eye(k) - shares.sum(axis=(0, 3 - at))[:, None] for at, k in enumerate(shape, 1)
    )
    by_cluster = (right[1:] @ transposed(shares) @ left[1:].T).reshape(m, -1)
    of_first, of_second = by_level(first), by_level(second)
    reason = why_too_few(first, of_first, "x") or why_too_few(second, of_second)
    pooled = None
    if reason is None:
        warn_if_occasions(first, of_first)
        warn_if_occasions(second, of_second)
        z, r = (centred_indicators(one.by, weights) for one in (second, first))
        own = second.weights_of_members()
        pooled = PooledVariance(z * own[:, None], r, clusters, own, subject="some cells")
    return score_test(
        Scores(
            by_cluster,
            pooled=pooled and pooled.if_wanted(variance),
            sign_flip_tolerance=_NEGLIGIBLE_SCORE / m,
        ),
        second.describe(
            "chi2_contingency",
            outcome=first.by.name,
            options={"levels of x": plain_levels(first.by.labels)},
        ),
        levels=second.by.labels,
        reason=reason,
        why_singular="too few clusters inform the table; merge rare levels",
    )


def _chances(p: Data, labels: tuple[Any, ...]) -> Array:
    if p is None:
        return np.full(len(labels), 1 / len(labels))
    is_named = isinstance(p, Mapping) or (
        isinstance(p, pd.Series) and not isinstance(p.index, pd.RangeIndex)
    )
    if is_named:
        p = [p[label] for label in labels] if set(p.keys()) == set(labels) else []
    chances = float_column(p, "p", "Pass probabilities.")
    if (
        len(chances) != len(labels)
        or (chances <= 0).any()
        or abs(chances.sum() - 1) > _SUM_TOLERANCE
    ):
        raise ValueError(
            "p must hold probabilities above 0 that add up to 1, with one for each level that "
            f"occurs in x: {listing(labels)}. A level that no row has is itself evidence against "
            "p, which merging it would hide: test only the shares among the other levels."
        )
    return chances / chances.sum()
