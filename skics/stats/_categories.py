"""Tests of the shares of categories."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, check_memory, nan_where
from skics._core.checks import check_indexes
from skics._core.docstrings import shared_docs
from skics._core.messages import listing, warn
from skics._core.results import TestResult, check_joint_size, quadratic_form, sign_flip_test
from skics._inputs.ids import MISSING, encode
from skics._inputs.numeric import float_column
from skics._inputs.sample import nan_remedy
from skics._inputs.tables import own_order
from skics.exceptions import DegenerateDataWarning
from skics.stats._degenerate import NO_SPREAD, undefined, why_too_few
from skics.stats._levels import by_level, chi_square_result, read_levels

# Typed probabilities may miss a sum of one by this much.
_SUM_TOLERANCE = 1e-6


@shared_docs
def chisquare(x: Data, p: Data = None, *, groups: Data, nan_policy: str = "raise") -> TestResult:
    """Test that a typical member of a typical cluster falls in each category with given chances.

    Parameters
    ----------
    {categories}
    p : array-like of shape (n_levels,), dict or Series, default=None
        The chances, in the order of the levels that occur or by their names. None means equal.
    {groups}
    {nan_policy}

    Returns
    -------
    result : TestResult
        A chi-square statistic. The estimate, standard error and interval are those of each level's
        share, of shape (n_levels,).

    Examples
    --------
    >>> from skics import datasets, stats
    >>> visits = datasets.load_pbc_visits().frame
    >>> result = stats.chisquare(visits["stage"], [0.05, 0.15, 0.35, 0.45], groups=visits["id"])
    >>> round(result.pvalue, 3)
    0.029
    """
    sample = read_levels(x, groups, nan_policy, name="x")
    if p is None and (unused := [v for v in own_order(x) or [] if v not in sample.labels]):
        warn(
            f"No row has the category {listing(unused)} of x, so it was left out, and the test is "
            "of equal chances among the others. If it could not occur, remove it from x.",
            DegenerateDataWarning,
        )
    counts, m = by_level(sample), sample.clusters.count
    shares = counts / sample.clusters.sizes[:, None]
    scores, estimate = (shares - _chances(p, sample.labels))[:, 1:], shares.mean(axis=0)
    reason = why_too_few(sample, counts, "x")
    if reason is None and not np.ptp(shares, axis=0).any():
        reason = NO_SPREAD
    form = np.nan if reason else quadratic_form(scores.sum(axis=0), scores.T @ scores)
    if np.isnan(form):
        undefined(reason or "the shares have a singular covariance; merge rare levels")
    errors = nan_where(form, np.linalg.norm(shares - estimate, axis=0) / m)
    return replace(
        chi_square_result(form, scores.shape[1], sample), _estimate=estimate, standard_error=errors
    )


@shared_docs
def chi2_contingency(x: Data, *, by: Data, groups: Data, nan_policy: str = "raise") -> TestResult:
    """Test that two factors are independent in a typical member of a typical cluster.

    Either may vary within clusters or between them. The clusters' sums of centred products are
    referred to their distribution under random signs; nothing is drawn.

    Parameters
    ----------
    {categories}
    {by}
    {groups}
    {nan_policy}

    Returns
    -------
    result : TestResult
        An F statistic, with a pair of ``df``.

    Examples
    --------
    >>> from skics import datasets, stats
    >>> visits = datasets.load_pbc_visits().frame
    >>> result = stats.chi2_contingency(visits["stage"], by=visits["sex"], groups=visits["id"])
    >>> round(result.pvalue, 2)
    0.51
    """
    check_indexes(x=x, by=by, groups=groups)
    codes, labels = encode(x, "x", nan_remedy(nan_policy), are_levels=True)
    second = read_levels(by, groups, nan_policy, x=np.where(codes == MISSING, np.nan, codes))
    first = second.with_levels(second.x.astype(np.intp), pd.Index(labels).tolist())
    m, shape = second.clusters.count, (len(first.labels), len(second.labels))
    if shape[0] < 2:
        raise ValueError(f"x must have at least two levels, but has only {listing(first.labels)}.")
    if m > 1:
        check_joint_size((shape[0] - 1) * (shape[1] - 1), m, "x crossed with by")
    check_memory(6.0 * m * math.prod(shape), "A table of clusters by cells", "Merge levels.")
    cells = (second.clusters.codes * shape[0] + first.levels) * shape[1] + second.levels
    shares = np.bincount(cells, second.clusters.weights(), m * math.prod(shape)).reshape(m, *shape)
    # Row a of each of these is the centred indicator of level a, at every level.
    left, right = (
        np.eye(k) - shares.sum(axis=3 - at).mean(axis=0)[:, None] for at, k in enumerate(shape, 1)
    )
    reason = why_too_few(first, by_level(first), "x") or why_too_few(second, by_level(second))
    statistic, pvalue, df = np.nan, np.nan, None
    if reason is None:
        statistic, pvalue, df = sign_flip_test(
            (left[1:] @ shares @ right[1:].T).reshape(m, -1), 1e-10
        )
    if np.isnan(pvalue):
        undefined(reason or "too few clusters bear on the table; merge rare levels")
    return TestResult(statistic=statistic, pvalue=pvalue, n_clusters=m, df=df, levels=second.labels)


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
            "p must hold chances above 0 that add up to 1, with one for each level that occurs in "
            f"x: {listing(labels)}. Merge any level that no row has with another."
        )
    return chances / chances.sum()
