"""Adjust p-values and limits for the number of contrasts."""

import numpy as np
from scipy import optimize, special

from skics._core.arrays import Array, spans
from skics._core.distributions import critical_value, f_tail, pvalue_of

# A fixed set of 2 ** 15 directions puts a p-value within a few per cent of itself, at worst.
_LOG_DIRECTIONS = 15
# Each is stretched along one contrast by one of these factors, so that all tails are sampled.
_STRETCHES = np.array([1.0, 2.0, 4.0, 8.0])
_N_BINS = 1024
_AT_A_TIME = 1024


def holm(pvalues: Array) -> Array:
    """Return Holm's step-down p-values."""
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(adjusted, 1)


def max_t(influence: Array, statistics: Array, df: Array, level: float) -> tuple[Array, Array]:
    """Return single-step p-values and critical values, each on its contrast's own df.

    The vector of statistics is a random direction times a length of known distribution, so only the
    directions are integrated over. The integral gives the chance that any statistic passes a bound
    as a share of Bonferroni's sum. That share tends to one, so it is accurate in the far tail too.
    """
    _, lengths, axes = np.linalg.svd(influence / np.linalg.norm(influence, axis=0), False)
    loadings = (lengths[:, None] * axes)[lengths > 1e-7 * lengths[0]]
    rank, q = loadings.shape
    cosines, of_largest, of_all = _cosines(loadings)

    def tail(bound: float, df: float) -> float:
        beyond = f_tail((bound / cosines) ** 2 / rank, rank, df)
        total = of_all @ beyond
        share = of_largest @ beyond / total if total > 0 else 1.0
        return float(min(share * q * pvalue_of(bound, df), 1))

    def critical(df: float) -> float:
        low, high = (critical_value(1 - (1 - level) / 2 / n, df) for n in (1, q))
        return optimize.brentq(
            lambda c: tail(c, df) - (1 - level), 0.99 * low, 1.01 * high, xtol=1e-5
        )

    by_df = {one: critical(one) for one in np.unique(df)}
    pvalues = [tail(abs(statistic), one) for statistic, one in zip(statistics, df, strict=True)]
    return np.array(pvalues), np.array([by_df[one] for one in df])


def _cosines(loadings: Array) -> tuple[Array, Array, Array]:
    """Tabulate the sizes of the cosines between a uniform direction and (rank, q) unit vectors.

    Return the bins' values, the weight in each of the largest cosine, and that of all q of them.
    Uniform directions would seldom come near any one vector, so they are importance sampled.
    """
    from scipy.stats import qmc

    rank, q = loadings.shape
    # The plain sequence, moved to the middles of its cells, needs no random numbers.
    cube = qmc.Sobol(rank + 1, scramble=False).random_base2(_LOG_DIRECTIONS)
    cube += 0.5 ** (_LOG_DIRECTIONS + 1)
    of_largest, of_all = np.zeros((2, _N_BINS))
    for span in spans(len(cube), _AT_A_TIME):
        kind, contrast = np.divmod((cube[span, 0] * len(_STRETCHES) * q).astype(np.intp), q)
        normal, along = special.ndtri(cube[span, 1:]), loadings.T[contrast]
        excess = (_STRETCHES[kind] - 1) * (normal * along).sum(axis=1)
        directions = normal + excess[:, None] * along
        cosines = np.abs(directions @ loadings) / np.linalg.norm(directions, axis=1, keepdims=True)
        # A stretched direction has the angular Gaussian density, here relative to the uniform.
        density = sum(
            ((1 - (1 - stretch**-2) * cosines**2) ** (-rank / 2)).mean(axis=1) / stretch
            for stretch in _STRETCHES
        )
        bins = np.minimum(cosines * _N_BINS, _N_BINS - 1).astype(np.intp)
        of_largest += np.bincount(bins.max(axis=1), 1 / density, _N_BINS)
        of_all += np.bincount(bins.ravel(), np.repeat(1 / density, q), _N_BINS)
    return (np.arange(_N_BINS) + 0.5) / _N_BINS, of_largest, of_all
