"""Rubin's rules, for results from several imputations."""

from typing import Any

import numpy as np

from skics._core.arrays import Array
from skics._core.distributions import f_tail, quadratic_form


def pooled_df(increase: Array, n_imputations: int, own_df: Array) -> Array:
    """Return Barnard and Rubin's df, from the relative `increase` in variance that gaps cause."""
    share = increase / (1 + increase)
    finite = np.where(np.isinf(own_df), 1.0, own_df)
    observed = np.where(
        np.isinf(own_df), np.inf, finite * (finite + 1) / (finite + 3) * (1 - share)
    )
    with np.errstate(divide="ignore"):
        return 1 / (share**2 / (n_imputations - 1) + 1 / observed)


def missing_information(increase: Array, df: Array) -> Array:
    """Return the fraction of information that is missing, given `pooled_df`."""
    return (increase + 2 / (df + 3)) / (increase + 1)


def d1_test(
    difference: Array, within: Array, between: Array, n_imputations: int, own_df: float
) -> tuple[float, float, Any]:
    """Return the F statistic, p-value and df of Li, Raghunathan and Rubin's test D1.

    `between` includes its factor 1 + 1/m, and `own_df` is the denominator's for complete data.
    """
    q, form = len(difference), quadratic_form(difference, within)
    if np.isnan(form) or not own_df > 0:
        return np.nan, np.nan, None
    increase = max(np.trace(np.linalg.solve(within, between)) / q, 1e-12)
    statistic, t = form / q / (1 + increase), q * (n_imputations - 1)
    if q == 1:
        df = float(pooled_df(np.array(increase), n_imputations, np.array(own_df)))
    elif t <= 4:
        df = t * (1 + 1 / q) * (1 + 1 / increase) ** 2 / 2
    else:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    if q > 1 and np.isfinite(own_df):
        df = _reiter(increase, t, own_df * (own_df + 1) / (own_df + 3), df)
    return statistic, float(f_tail(statistic, q, df)), (q, df)


def _reiter(increase: float, t: int, observed: float, large_sample: float) -> float:
    """Return Reiter's (2007) df; where his expansion does not exist, a harmonic sum of the two."""
    a = increase * t / (t - 2) if t > 4 else np.inf
    c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if c2 <= 0:
        return 1 / (1 / large_sample + (1 + increase) / observed)
    terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    terms += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
    return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
