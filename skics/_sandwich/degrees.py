"""The degrees of freedom of CR2: Satterthwaite's for one contrast, Hotelling's for several.

Both come from two moments of the clusters-by-clusters matrix P. For a contrast c let
a_i = B_i^(-1/2) W_i X_i c and z_i = (X_i' a_i, Y_i' a_i), in the notation of `cr2`. Then
P_il = 1(i = l) a_i' a_l - z_i' swap(z_l): a diagonal less a matrix of low rank, never formed.
"""

from typing import TypedDict

import numpy as np

from skics._core.arrays import Array, check_memory, spans, times, transposed

# How many numbers a temporary array may hold.
_WORKSPACE = 2**22
# Where a_i' a_i is this many times P_ii, leverage is near 1 and the difference would cancel.
_HIGH_LEVERAGE = 1e3


class Geometry(TypedDict):
    """What degrees of freedom need, as one (clusters, rows, ...) array per batch of clusters."""

    x: list[Array]
    weighing: list[Array]  # the rows' weights, or W_i X_i itself where rows were condensed
    adjusted: list[Array]  # B_i^(-1/2) W_i X_i
    q: Array


def add_batch(geometry: Geometry, x: Array, weighing: Array, adjusted: Array) -> None:
    """Record one batch of clusters."""
    geometry["x"].append(x)
    geometry["weighing"].append(weighing)
    geometry["adjusted"].append(adjusted)


def weighted_rows(x: Array, weighing: Array) -> Array:
    """Return W_i X_i."""
    return weighing if weighing.ndim == 3 else x * weighing[:, :, None]


def satterthwaite_df(geometry: Geometry, contrasts: Array) -> Array:
    """Return trace(P)^2 / sum(P^2) for each of (n, rank) contrasts of one outcome."""
    (n_contrasts, rank), parts = contrasts.shape, []
    if n_contrasts > rank**2 and rank**4 <= _WORKSPACE:
        # Both moments are polynomials in the contrast, so one pass serves any number of them.
        trace, squares = _moments(geometry, np.eye(rank)[None, :, None])
        for span in spans(n_contrasts, _WORKSPACE // rank**2):
            pairs = (contrasts[span, :, None] * contrasts[span, None]).reshape(-1, rank**2)
            second = np.einsum("na,na->n", pairs @ squares.reshape(rank**2, -1), pairs)
            parts.append((pairs @ trace.ravel()) ** 2 / second)
        return np.concatenate(parts)
    largest = max(max(map(len, geometry["x"])), 2 * rank)
    for span in spans(n_contrasts, _WORKSPACE // (2 * rank * largest)):
        trace, squares = _moments(geometry, contrasts[span, None, None])
        parts.append(trace.ravel() ** 2 / squares.ravel())
    return np.concatenate(parts)


def hotelling_df(geometry: Geometry, contrasts: Array) -> float:
    """Return the eta of Pustejovsky and Tipton's HTZ test of (q, k, rank) contrasts."""
    q, remedy = len(contrasts), "Test fewer terms, or use cov_type='CR3'."
    check_memory(16.0 * contrasts.size**2 + 4.0 * q**4, f"A CR2 test of {q} terms", remedy)
    trace, squares = (moment[0] for moment in _moments(geometry, contrasts[None]))
    inverse = np.linalg.inv(trace)
    # The summed variances of the entries of the standardised covariance estimate.
    total = sum(
        np.einsum(f"abcd,{pairs}->", squares, inverse, inverse) for pairs in ("ad,bc", "ab,cd")
    )
    return float(q * (q + 1) / total)


def _moments(geometry: Geometry, contrasts: Array) -> tuple[Array, Array]:
    """Return sum_i P_ii[a, b] and sum_il P_il[a, b] P_il[c, d] for (sets, q, k, rank) contrasts."""
    n_sets, q, n_outcomes, _ = contrasts.shape
    width = len(geometry["q"])
    swap = np.roll(np.arange(2 * width * n_outcomes).reshape(n_outcomes, -1), width, axis=1).ravel()
    trace, squares, gram, set_aside = np.zeros(()), np.zeros(()), np.zeros(()), []
    for batch in range(len(geometry["x"])):
        z, diagonal, low_rank, is_high = _diagonal_parts(geometry, batch, contrasts)
        set_aside.append(z[is_high])
        z[is_high], low_rank[:, is_high] = 0, 0
        trace = trace + diagonal.sum(axis=1)
        # The sum over all pairs, below, counts each low-rank diagonal where P_ii belongs.
        squares = squares + transposed(diagonal) @ diagonal - transposed(low_rank) @ low_rank
        gram = gram + _grams(z)
    squares = squares.reshape(n_sets, q, q, q, q) + _all_pairs(gram, gram, swap)
    if len(z := np.concatenate(set_aside)):
        pairs = np.einsum("isar,lsbr->ilsab", z, z[..., swap])[~np.eye(len(z), dtype=bool)]
        squares += _all_pairs(gram, _grams(z), swap) + _all_pairs(_grams(z), gram, swap)
        squares += np.einsum("psab,pscd->sabcd", pairs, pairs)
    return trace.reshape(n_sets, q, q), squares


def _diagonal_parts(geometry: Geometry, batch: int, contrasts: Array) -> tuple[Array, ...]:
    """Return one batch's z_i, its P_ii and z_i' swap(z_i), and which have high leverage."""
    (n_sets, q, n_outcomes, rank), x = contrasts.shape, geometry["x"][batch]
    a = transposed(times(geometry["adjusted"][batch], contrasts.reshape(-1, rank).T))
    y = weighted_rows(x, geometry["weighing"][batch]) - times(x, geometry["q"] / 2)
    z = (a @ np.dstack([x, y])).reshape(len(x), n_sets, q, n_outcomes, 2, -1)
    half = np.einsum("msakr,msbkr->smab", z[..., 0, :], z[..., 1, :])
    a = a.reshape(len(x), n_sets, q, -1)
    lengths, low_rank = np.einsum("msan,msbn->smab", a, a), half + transposed(half)
    diagonal, flat = lengths - low_rank, (n_sets, len(x), -1)
    is_high = np.einsum("smaa->sma", lengths - _HIGH_LEVERAGE * diagonal).max(axis=(0, 2)) > 0
    return z.reshape(*z.shape[:3], -1), diagonal.reshape(flat), low_rank.reshape(flat), is_high


def _grams(z: Array) -> Array:
    """Return sum_i z_i z_i' for each set of contrasts."""
    by_set = z.reshape(*z.shape[:2], -1).swapaxes(0, 1)
    return transposed(by_set) @ by_set


def _all_pairs(left: Array, right: Array, swap: Array) -> Array:
    """Sum products of the low-rank parts over all pairs of clusters from two `_grams`."""
    n_sets, q = len(left), left.shape[1] // len(swap)
    shape = (n_sets, q, len(swap), q, len(swap))
    left, swapped = (
        part.transpose(0, 1, 3, 2, 4).reshape(n_sets, q * q, -1)
        for part in (left.reshape(shape), right.reshape(shape)[:, :, swap][..., swap])
    )
    return (left @ transposed(swapped)).reshape(n_sets, q, q, q, q).swapaxes(2, 3)
