"""The degrees of freedom of CR2: Satterthwaite's for one contrast, Hotelling's for several.

Both come from two moments of a clusters-by-clusters matrix P. There are several ways to those,
which take (sets, q, k, rank) contrasts and give a figure for each set, or NaN to leave it to the
next way. Work is counted in multiplications.
"""

import numpy as np

from skics._core.arrays import Array, check_memory, memory_limit, spans
from skics._inference.approximate_df import approximate_df
from skics._inference.exact_df import Variances, moments
from skics._inference.pairs import Pairs
from skics._inference.quartic import Pattern
from skics._sandwich.geometry import (
    WORKSPACE,
    Geometry,
    remembered,
    standardised,
    stored_rows,
    whitened,
)

# A fit's work is about so many times rows times rank^2.
_FIT_WORK = 8
# Below this, nothing is worth saving.
_LITTLE_WORK = 1e8
# A trace this near the identity needs no second pass.
_ROUNDING = 1e-10


def satterthwaite_df(geometry: Geometry, contrasts: Array) -> Array:
    """Return trace(P)^2 / sum(P^2) for each of (n, rank) contrasts of one outcome."""
    return _df(geometry, contrasts[:, None, None])


def hotelling_df(geometry: Geometry, contrasts: Array) -> float:
    """Return the eta of Pustejovsky and Tipton's HTZ test of (q, k, rank) contrasts."""
    return float(_df(geometry, standardised(geometry, contrasts[None]))[0])


def _df(geometry: Geometry, sets: Array) -> Array:
    df = np.full(len(sets), np.nan)
    ways = _by_small_pattern, _by_few_pairs, _approximately, _by_pattern, _by_pairs, _directly
    for way in ways:
        if (is_left := np.isnan(df)).any():
            df[is_left] = way(geometry, sets[is_left])
    return df


def _direct_work(geometry: Geometry, sets: Array) -> float:
    width = sets[0].size * (2.0 if geometry["weighing"] else 1.0)
    return len(sets) * sum(map(len, stored_rows(geometry))) * width**2


def _fit_work(geometry: Geometry) -> float:
    return _FIT_WORK * sum(float(x.size) * x.shape[2] for x in stored_rows(geometry))


def _by_small_pattern(geometry: Geometry, sets: Array) -> Array | float:
    return _by_pattern(geometry, sets, _fit_work(geometry))


def _by_pattern(geometry: Geometry, sets: Array, most_work: float = 0) -> Array | float:
    """Use a sparse design's polynomials, if they take less than some work, or the direct way's."""
    (_, q, k, rank), direct = sets.shape, _direct_work(geometry, sets)
    if "columns" not in geometry or k > 1 or direct < _LITTLE_WORK:
        return np.nan
    [pattern] = remembered(geometry, "pattern", lambda: [Pattern.of(geometry)])
    if pattern is None or pattern.work > (most_work or direct) or pattern.n_bytes > memory_limit():
        return np.nan
    [quartic] = remembered(geometry, "quartic", lambda: [pattern.quartic(geometry)])
    each = quartic.satterthwaite_df(sets.reshape(-1, rank))
    if q == 1:
        return each
    return np.nan if np.isnan(each).any() else quartic.hotelling_df(sets[0, :, 0])


def _by_few_pairs(geometry: Geometry, sets: Array) -> Array | float:
    to_approximate = len(sets) * sum(float(x.size) for x in stored_rows(geometry))
    return _by_pairs(geometry, sets, to_approximate)


def _by_pairs(geometry: Geometry, sets: Array, most_work: float = 0) -> Array | float:
    """Use many contrasts' polynomials, if they take less than some work, or the direct way's."""
    if len(sets) <= sets.shape[3]:
        return np.nan
    pairs, n_clusters = Pairs.of(geometry, sets[:, 0, 0]), sum(map(len, stored_rows(geometry)))
    n_pairs, direct = len(pairs.first), _direct_work(geometry, sets)
    # A pair costs as much as a contrast does directly; each other pair adds as much as a cluster.
    work = direct * n_pairs / len(sets) * (1 + n_pairs / n_clusters)
    if work > (most_work or direct) or pairs.n_bytes > memory_limit():
        return np.nan
    return pairs.satterthwaite_df(geometry, sets[:, 0, 0])


def _approximately(geometry: Geometry, sets: Array) -> Array | float:
    """Approximate large figures, if the direct way would cost more than the fit."""
    is_dear = _direct_work(geometry, sets) > max(_fit_work(geometry), _LITTLE_WORK)
    return approximate_df(geometry, sets) if is_dear and "map" in geometry else np.nan


def _directly(geometry: Geometry, sets: Array) -> Array:
    """Pass over the stored rows with the contrasts themselves."""
    if (q := sets.shape[1]) > 1:
        remedy = "Test fewer terms, or use cov_type='CR3'."
        check_memory(20.0 * sets.size**2, f"A CR2 test of {q} terms", remedy)
        trace, variances = moments(geometry, sets, Variances())
        if np.abs(trace - np.eye(q)).max() > _ROUNDING:
            variances = moments(geometry, whitened(sets, trace), Variances())[1]
        return q * (q + 1) / variances
    largest = max(*map(len, stored_rows(geometry)), 10 * sets.shape[3])
    some = spans(len(sets), WORKSPACE // (2 * sets.shape[3] * largest))
    parts = (moments(geometry, sets[span], Variances()) for span in some)
    return np.concatenate([2 * trace.ravel() ** 2 / variances for trace, variances in parts])
