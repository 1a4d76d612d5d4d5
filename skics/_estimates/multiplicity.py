"""Adjust p-values and limits for the number of contrasts."""

import numpy as np
from scipy import optimize, special

from skics._core.arrays import Array, spans
from skics._core.results import critical_value, pvalue_of

# A fixed set of 2 ** 14 directions puts a p-value within about 1% of itself.
_LOG_DIRECTIONS = 14
_GROUPS = 512
_AT_A_TIME = 256


def holm(pvalues: Array) -> Array:
    """Return Holm's step-down p-values."""
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(adjusted, 1)


def max_t(influence: Array, statistics: Array, df: Array, level: float) -> tuple[Array, Array]:
    """Return single-step p-values and critical values, each on its contrast's own df.

    The vector of statistics is a random direction times a length whose law is known, so only the
    directions are integrated over. That keeps the relative error small in the far tail too.
    """
    from scipy.stats import qmc

    _, lengths, axes = np.linalg.svd(influence / np.linalg.norm(influence, axis=0), False)
    loadings = (lengths[:, None] * axes)[lengths > 1e-7 * lengths[0]]
    rank, q = loadings.shape
    # The plain sequence, moved to the middles of its cells, needs no random numbers.
    cube = qmc.Sobol(rank, scramble=False).random_base2(_LOG_DIRECTIONS) + 0.5 ** (
        _LOG_DIRECTIONS + 1
    )
    directions = special.ndtri(cube)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    reach = np.max([np.abs(directions @ loadings[:, s]).max(1) for s in spans(q, _AT_A_TIME)], 0)

    # The tail is smooth in the reach, so the means of equal groups of directions serve.
    reach = np.sort(reach).reshape(_GROUPS, -1).mean(axis=1)

    def tail(bound: float, df: float) -> float:
        squares = (bound / reach) ** 2
        beyond = (
            special.chdtrc(rank, squares)
            if np.isinf(df)
            else special.fdtrc(rank, df, squares / rank)
        )
        alone = pvalue_of(bound, df)
        return float(np.clip(beyond.mean(), alone, q * alone))

    def critical(df: float) -> float:
        low, high = (critical_value(1 - (1 - level) / 2 / n, df) for n in (1, q))
        return optimize.brentq(
            lambda c: tail(c, df) - (1 - level), 0.99 * low, 1.01 * high, xtol=1e-5
        )

    by_df = {one: critical(one) for one in np.unique(df)}
    pvalues = [tail(abs(statistic), one) for statistic, one in zip(statistics, df, strict=True)]
    return np.array(pvalues), np.array([by_df[one] for one in df])
