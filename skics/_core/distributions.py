"""The reference distributions. Every statistic is turned into a p-value here."""

from typing import Any

import numpy as np
from scipy import special

from skics._core.arrays import EPS, Array

# Beyond these df, t is normal and F is chi-square to seven digits. Older scipy fails far beyond.
_LIMITING_DF = 1e9


def f_tail(statistic: Any, numerator: Any, denominator: Any) -> Any:
    """Refer a statistic to F. This is the one place that does so."""
    is_limit = np.asarray(denominator) > _LIMITING_DF
    exact = special.fdtrc(numerator, np.where(is_limit, 1, denominator), statistic)
    return np.where(is_limit, special.chdtrc(numerator, numerator * statistic), exact)[()]


def pvalue_of(statistic: Any, df: Any = np.inf, alternative: str = "two-sided") -> Any:
    """Refer a statistic to Student's t, or to the normal where `df` is infinite."""
    oriented = {"two-sided": -np.abs(statistic), "less": statistic, "greater": -statistic}
    value = oriented[alternative]
    tail = np.where(df > _LIMITING_DF, special.ndtr(value), special.stdtr(df, value))
    return (2 * tail if alternative == "two-sided" else tail)[()]


def critical_value(probability: float, df: Any = np.inf) -> Any:
    """Return a quantile of Student's t, or of the normal where `df` is infinite."""
    return np.where(
        df > _LIMITING_DF, special.ndtri(probability), special.stdtrit(df, probability)
    )[()]


def joint_test(wald: float, q: int, df: float) -> tuple[float, float, Any]:
    """Return the statistic, p-value and degrees of freedom for a Wald form in q terms.

    With a covariance on `df` degrees of freedom the form is Hotelling's T^2, a multiple of an F
    variable; with infinite `df` it is chi-square.
    """
    if np.isinf(df):
        return wald, float(special.chdtrc(q, wald)), q
    denominator = df - q + 1
    statistic = wald * denominator / (q * df) if denominator > 0 else np.nan
    return statistic, float(f_tail(statistic, q, denominator)), (q, denominator)


def type_one_error(q: int, df: Any, true_df: Any, bias: Any = 1.0) -> Any:
    """Return how often a 5% Wald test of q terms on `df` rejects a true null.

    Its covariance really has `true_df` degrees of freedom, and `bias` times the right mean.
    """
    spare = np.clip(df - q + 1.0, 1e-3, 1e9)  # on that many, F is chi-square
    critical = special.fdtri(q, spare, 0.95) * q * (spare + q - 1) / spare
    true_df = np.clip(true_df, q - 1 + 1e-3, 1e9)
    denominator = true_df - q + 1
    return f_tail(np.maximum(bias, 0) * critical * denominator / q / true_df, q, denominator)


def effective_count(shares: Array) -> Any:
    """Return how many equal parts are as even as these, along the first axis; 0 for none."""
    squares = (shares**2).sum(axis=0)
    return shares.sum(axis=0) ** 2 / np.where(squares > 0, squares, 1)


def quadratic_form(difference: Any, covariance: Any) -> float:
    """Return d' V^-1 d, or NaN if V is not positive definite."""
    variances = covariance.diagonal()
    if not (variances > 0).all():
        return np.nan
    errors = np.sqrt(variances)
    values, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    if values[0] < 1e-12 * values[-1]:
        return np.nan
    return float((((difference / errors) @ vectors) ** 2 / values).sum())


def sign_flip_test(vectors: Any, negligible: float) -> tuple[float, float, Any]:
    """Test that (clusters, d) vectors have mean zero, by giving their sum random signs.

    Return an F statistic, its p-value and its degrees of freedom. Directions whose singular value
    is `negligible` are left out. Nothing is drawn: the reference is the Beta with the same moments.
    """
    basis, lengths, _ = np.linalg.svd(vectors, full_matrices=False)
    basis, m = basis[:, lengths > negligible], len(vectors)
    q = basis.shape[1]
    if q == 0:
        return 0.0, 1.0, (0, m)
    share, mean = min((basis.sum(axis=0) ** 2).sum() / m, 1 - EPS), q / m
    variance = 2 * (q - ((basis**2).sum(axis=1) ** 2).sum()) / m**2
    if variance <= 1e-10 / m**2:  # each direction is one cluster's, so signs change nothing
        return np.nan, np.nan, None
    size = mean * (1 - mean) / variance - 1
    df = (float(2 * mean * size), float(2 * (1 - mean) * size))
    statistic = float(share / mean * (1 - mean) / (1 - share))
    return statistic, float(f_tail(statistic, *df)), df
