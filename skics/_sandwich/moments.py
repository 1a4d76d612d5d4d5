"""The two moments of CR2's clusters-by-clusters matrix P, exactly, by a pass for given contrasts.

For a contrast c let a_i = B_i^(-1/2) W_i X_i c and z_i = (X_i' a_i, Y_i' a_i), in the notation of
`cr2`. Then P_il = 1(i = l) a_i' a_l - z_i' swap(z_l): a diagonal less a matrix of low rank, which
is never formed.
"""

from typing import NamedTuple

import numpy as np

from skics._core.arrays import Array, times, transposed
from skics._sandwich.geometry import WORKSPACE, Batch, Geometry, batches

# Where a_i' a_i is this many times P_ii, leverage is near 1 and the difference would cancel.
HIGH_LEVERAGE = 1e3


class Own(NamedTuple):
    """Some clusters' (m, sets, q, any) z_i, and (sets, m, q, q) a_i' a_i and z_i' swap(z_i)."""

    z: Array
    lengths: Array
    low_rank: Array

    @classmethod
    def of(cls, x: Array, y: Array, a: Array, n_sets: int, q: int) -> "Own":
        """Take (m, rows, sets * q * k) a_i; a contrast of k outcomes adds up over them."""
        m, a = len(x), transposed(a)
        z = (a @ np.dstack([x, y])).reshape(m, n_sets, q, -1, 2, x.shape[2])
        half = np.einsum("msakr,msbkr->smab", z[..., 0, :], z[..., 1, :])
        a = a.reshape(m, n_sets, q, -1)
        lengths = np.einsum("msan,msbn->smab", a, a)
        return cls(z.reshape(m, n_sets, q, -1), lengths, half + transposed(half))

    @property
    def diagonal(self) -> Array:
        """P_ii."""
        return self.lengths - self.low_rank


def moments(geometry: Geometry, contrasts: Array) -> tuple[Array, Array]:
    """Return sum_i P_ii[a, b] and sum_il P_il[a, b] P_il[c, d] for (sets, q, k, rank) contrasts."""
    n_outcomes, width = contrasts.shape[2], len(geometry["q"])
    swap = np.roll(np.arange(2 * width * n_outcomes).reshape(n_outcomes, -1), width, axis=1).ravel()
    trace, squares, gram, set_aside = np.zeros(()), np.zeros(()), np.zeros(()), []
    waiting: list[Array] = []
    for number, batch in enumerate(batches(geometry)):
        z, lengths, low_rank = own = _own(geometry, number, batch, contrasts)
        diagonal = own.diagonal
        is_high = np.einsum("smaa->sma", lengths - HIGH_LEVERAGE * diagonal).max(axis=(0, 2)) > 0
        set_aside.append(z[is_high])
        z[is_high], low_rank[:, is_high] = 0, 0
        trace = trace + diagonal.sum(axis=1)
        squares = squares + own_squares(diagonal, low_rank)
        # The cross-products of a few clusters cost more to add up than to form.
        waiting.append(z)
        if sum(part.size for part in waiting) > WORKSPACE or number == len(geometry["x"]) - 1:
            gram, waiting = gram + _grams(np.concatenate(waiting)), []
    squares = squares + _all_pairs(gram, gram, swap)
    if len(z := np.concatenate(set_aside)):
        pairs = np.einsum("isar,lsbr->ilsab", z, z[..., swap])[~np.eye(len(z), dtype=bool)]
        squares += _all_pairs(gram, _grams(z), swap) + _all_pairs(_grams(z), gram, swap)
        squares += np.einsum("psab,pscd->sabcd", pairs, pairs)
    return trace, squares


def own_squares(diagonal: Array, low_rank: Array) -> Array:
    """Return what a sum over all pairs lacks, as it counts each low-rank part where P_ii belongs.

    The arguments are (..., m, q, q), and the result is (..., q, q, q, q).
    """
    *sets, m, q, _ = diagonal.shape
    diagonal, low_rank = diagonal.reshape(*sets, m, -1), low_rank.reshape(*sets, m, -1)
    squares = transposed(diagonal) @ diagonal - transposed(low_rank) @ low_rank
    return squares.reshape(*sets, q, q, q, q)


def _own(geometry: Geometry, number: int, batch: Batch, contrasts: Array) -> Own:
    (n_sets, q, _, rank), y = contrasts.shape, batch.y(geometry["q"])
    columns = contrasts.reshape(-1, rank).T
    if "adjusted" in geometry:
        a = times(geometry["adjusted"][number], columns)
    elif columns.shape[1] > rank:
        a = times(batch.adjusted(y, batch.weighted), geometry["map"].T @ columns)
    else:
        a = batch.adjusted(y, times(batch.weighted, geometry["map"].T @ columns))
    return Own.of(batch.x, y, a, n_sets, q)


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
