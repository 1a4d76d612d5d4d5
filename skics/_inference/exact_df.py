"""The two moments of CR2's clusters-by-clusters matrix P, exactly, by a pass for given contrasts.

For a contrast c let a_i = B_i^(-1/2) W_i X_i c and z_i = (X_i' a_i, Y_i' a_i), in the notation of
`cr2`. Then P_il = 1(i = l) a_i' a_l - z_i' swap(z_l): a diagonal less a matrix of low rank, which
is never formed. Without weights Y is X / 2, so z_i is X_i' a_i alone and nothing is swapped.
"""

from typing import NamedTuple, Protocol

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
    def of(cls, x: Array, y: Array | None, a: Array, n_sets: int, q: int) -> "Own":
        """Take (m, rows, sets * q * k) a_i; a contrast of k outcomes adds up over them."""
        a, shape = transposed(a), (len(x), n_sets, q, -1)
        z = a @ (x if y is None else np.dstack([x, y]))
        left, right = (half.reshape(shape) for half in ([z, z] if y is None else np.dsplit(z, 2)))
        low_rank, a = _products(left, right), a.reshape(shape)
        low_rank = low_rank if y is None else low_rank + transposed(low_rank)
        return cls(z.reshape(shape), _products(a, a), low_rank)


class Squares(Protocol):
    """What is wanted of the products of P_il with itself, as a sum from each of two forms."""

    def of_blocks(self, blocks: Array) -> Array:
        """Sum them over (sets, any, q, q) blocks P_il."""

    def grams(self, z: Array) -> Array:
        """Return the sums of z_i z_i' that are needed, as (sets, any, r, any, r)."""

    def of_grams(self, left: Array, right: Array) -> Array:
        """Sum them over the low-rank parts of all pairs of clusters, from two `grams`."""


class Variances:
    """For each set, the sum of trace(P_il)^2 + trace(P_il^2): the variances of a covariance."""

    def of_blocks(self, blocks: Array) -> Array:
        traces = np.einsum("smaa->sm", blocks)
        return (traces**2).sum(axis=1) + np.einsum("smab,smba->s", blocks, blocks)

    def grams(self, z: Array) -> Array:
        by_set = z.reshape(*z.shape[:2], -1).swapaxes(0, 1)
        return (transposed(by_set) @ by_set).reshape(len(by_set), *z.shape[2:] * 2)

    def of_grams(self, left: Array, right: Array) -> Array:
        return np.einsum("sarbt,sarbt->s", left, right) + np.einsum("sarbt,sbrat->s", left, right)


def moments(geometry: Geometry, contrasts: Array, wanted: Squares) -> tuple[Array, Array]:
    """Return the sum of P_ii and the `wanted` squares, for (sets, q, k, rank) contrasts."""
    n_halves = 2 if geometry["weighing"] else 1
    places = np.arange(contrasts.shape[2] * n_halves * len(geometry["q"]))
    swap = places.reshape(contrasts.shape[2], n_halves, -1)[:, ::-1].ravel()
    trace, squares, gram, set_aside = np.zeros(()), np.zeros(()), np.zeros(()), []
    waiting: list[Array] = []
    for number, batch in enumerate(batches(geometry)):
        z, lengths, low_rank = _own(geometry, number, batch, contrasts)
        diagonal = lengths - low_rank
        is_high = np.einsum("smaa->sma", lengths - HIGH_LEVERAGE * diagonal).max(axis=(0, 2)) > 0
        set_aside.append(z[is_high])
        z[is_high], low_rank[:, is_high] = 0, 0
        trace = trace + diagonal.sum(axis=1)
        # The sum over all pairs, below, counts each low-rank diagonal where P_ii belongs.
        squares = squares + wanted.of_blocks(diagonal) - wanted.of_blocks(low_rank)
        # The cross-products of a few clusters cost more to add up than to form.
        waiting.append(z)
        if sum(part.size for part in waiting) > WORKSPACE or number == len(geometry["x"]) - 1:
            gram, waiting = gram + wanted.grams(np.concatenate(waiting)), []

    def all_pairs(left: Array, right: Array) -> Array:
        return wanted.of_grams(left, right.take(swap, axis=2).take(swap, axis=4))

    squares = squares + all_pairs(gram, gram)
    if len(z := np.concatenate(set_aside)):
        pairs = np.einsum("isar,lsbr->silab", z, z[..., swap])[:, ~np.eye(len(z), dtype=bool)]
        aside = wanted.grams(z)
        squares += all_pairs(gram, aside) + all_pairs(aside, gram)
        squares += wanted.of_blocks(pairs) if len(z) > 1 else 0
    return trace, squares


def _own(geometry: Geometry, number: int, batch: Batch, contrasts: Array) -> Own:
    (n_sets, q, _, rank), y = contrasts.shape, batch.y(geometry["q"])
    columns = contrasts.reshape(-1, rank).T
    if "adjusted" in geometry:
        a = times(geometry["adjusted"][number], columns)
    elif columns.shape[1] > rank:
        a = times(batch.adjusted(y, batch.weighted), geometry["map"].T @ columns)
    else:
        a = batch.adjusted(y, times(batch.weighted, geometry["map"].T @ columns))
    return Own.of(batch.x, y if geometry["weighing"] else None, a, n_sets, q)


def _products(left: Array, right: Array) -> Array:
    """Return the (sets, m, q, q) inner products of (m, sets, q, any) vectors."""
    if left.shape[2] == 1:  # too many small products for BLAS
        return np.einsum("msar,msbr->smab", left, right)
    return (left @ transposed(right)).swapaxes(0, 1)
