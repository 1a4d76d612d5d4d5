"""CR2's degrees of freedom, exactly, by one pass over the stored rows.

The estimated variance of a contrast is a quadratic form in the errors, whose mean and variance are
the trace and twice the sum of squares of a clusters-by-clusters matrix P. For a contrast c let
a_i = B_i^(-1/2) W_i X_i c and z_i = (X_i' a_i, Y_i' a_i), in the notation of `_sandwich.cr2`. Then

    P_il = 1(i = l) a_i' a_l - z_i' swap(z_l),

where swap exchanges the two halves. That is a diagonal less a matrix of low rank, so P is never
formed. Without weights Y is X / 2, so z_i is X_i' a_i alone and nothing is swapped. For q contrasts
tested together, each P_il is a q by q block.
"""

from typing import NamedTuple

import numpy as np

from skics._core.arrays import WORKSPACE, Array, check_memory, spans, times, transposed
from skics._inference.pairwise_moments import pairwise_moments, pairwise_work
from skics._sandwich.geometry import Batch, Geometry, whitened

# Where a_i' a_i is this many times P_ii, leverage is near 1 and the difference would cancel.
_HIGH_LEVERAGE = 1e3
# A trace this near the identity needs no second pass.
_ROUNDING = 1e-10


class _Parts(NamedTuple):
    """Some clusters' (m, sets, q, any) z_i, and (sets, m, q, q) a_i' a_i and z_i' swap(z_i)."""

    z: Array
    lengths: Array
    low_rank: Array


def exact_work(geometry: Geometry, sets: Array) -> float:
    """Return about how many multiplications it takes to sum the clusters first."""
    n_clusters = sum(len(x) for x in geometry.all_rows)
    width = sets[0].size * (2.0 if geometry.weights else 1.0)
    return len(sets) * n_clusters * width**2


def exact_df(geometry: Geometry, sets: Array) -> Array:
    """Return the df of each of (sets, q, k, rank) sets of contrasts, which are `standardised`."""
    n_sets, q, n_outcomes, rank = sets.shape
    if q > 1:
        moments = pairwise_moments
        if exact_work(geometry, sets) <= pairwise_work(geometry, q, n_outcomes):
            moments = _moments
            remedy = "Test fewer terms, or use cov_type='CR3'."
            check_memory(20.0 * sets.size**2, f"A CR2 test of {q} terms", remedy)
        trace, variances = moments(geometry, sets)
        if np.abs(trace - np.eye(q)).max() > _ROUNDING:
            variances = moments(geometry, whitened(sets, trace))[1]
        return q * (q + 1) / variances
    largest_batch = max(*map(len, geometry.all_rows), 10 * rank)
    df = np.empty(n_sets)
    for span in spans(n_sets, WORKSPACE // (2 * rank * largest_batch)):
        trace, variances = _moments(geometry, sets[span])
        df[span] = 2 * trace.ravel() ** 2 / variances
    return df


def _moments(geometry: Geometry, sets: Array) -> tuple[Array, Array]:
    """Return, for each set, the sum of P_ii and that of trace(P_il)^2 + trace(P_il^2)."""
    n_outcomes, n_halves = sets.shape[2], 2 if geometry.weights else 1
    positions = np.arange(n_outcomes * n_halves * len(geometry.squared_gram))
    swap = positions.reshape(n_outcomes, n_halves, -1)[:, ::-1].ravel()
    trace, variances, gram = np.zeros(()), np.zeros(()), np.zeros(())
    waiting: list[Array] = []
    set_aside = []
    for number, batch in enumerate(geometry.batches(), 1):
        z, lengths, low_rank = _parts(geometry, batch, sets)
        diagonal = lengths - low_rank
        excess = np.einsum("smaa->sma", lengths - _HIGH_LEVERAGE * diagonal)
        is_high = excess.max(axis=(0, 2)) > 0
        set_aside.append(z[is_high])
        z[is_high] = 0
        low_rank[:, is_high] = 0
        trace = trace + diagonal.sum(axis=1)
        # The sum over all pairs, below, counts each low-rank diagonal where P_ii belongs.
        variances = variances + _over_blocks(diagonal) - _over_blocks(low_rank)
        # The cross-products of a few clusters cost more to add up than to form.
        waiting.append(z)
        if sum(part.size for part in waiting) > WORKSPACE or number == len(geometry.all_rows):
            gram = gram + _gram(np.concatenate(waiting))
            waiting = []
    variances = variances + _over_all_pairs(gram, gram, swap)

    high = np.concatenate(set_aside)
    if len(high):
        variances += _over_all_pairs(gram, _gram(high), swap)
        variances += _over_all_pairs(_gram(high), gram, swap)
    if len(high) > 1:
        pairs = np.einsum("isar,lsbr->silab", high, high[..., swap])
        variances += _over_blocks(pairs[:, ~np.eye(len(high), dtype=bool)])
    return trace, variances


def _parts(geometry: Geometry, batch: Batch, sets: Array) -> _Parts:
    n_sets, q, _, rank = sets.shape
    y = batch.y(geometry.squared_gram)
    columns = geometry.to_columns.T @ sets.reshape(-1, rank).T
    if columns.shape[1] > rank:  # adjust whichever has fewer columns
        a = times(batch.adjusted(y, batch.weighted), columns)
    else:
        a = batch.adjusted(y, times(batch.weighted, columns))
    a = transposed(a)
    shape = (len(a), n_sets, q, -1)  # a contrast of several outcomes adds up over them
    lengths = _products(a.reshape(shape), a.reshape(shape))
    if not geometry.weights:
        z = (a @ batch.x).reshape(shape)
        return _Parts(z, lengths, _products(z, z))
    z = a @ np.dstack([batch.x, y])
    of_x, of_y = np.dsplit(z, 2)
    half = _products(of_x.reshape(shape), of_y.reshape(shape))
    return _Parts(z.reshape(shape), lengths, half + transposed(half))


def _products(left: Array, right: Array) -> Array:
    """Return the (sets, m, q, q) inner products of (m, sets, q, any) vectors."""
    if left.shape[2] == 1:  # too many small products for BLAS
        return np.einsum("msar,msbr->smab", left, right)
    return (left @ transposed(right)).swapaxes(0, 1)


def _over_blocks(blocks: Array) -> Array:
    """Sum trace(P)^2 + trace(P^2) over (sets, any, q, q) blocks."""
    traces = np.einsum("smaa->sm", blocks)
    return (traces**2).sum(axis=1) + np.einsum("smab,smba->s", blocks, blocks)


def _gram(z: Array) -> Array:
    """Return the sums of z_i z_i', as (sets, q, any, q, any)."""
    by_set = z.reshape(*z.shape[:2], -1).swapaxes(0, 1)
    return (transposed(by_set) @ by_set).reshape(len(by_set), *z.shape[2:], *z.shape[2:])


def _over_all_pairs(left: Array, right: Array, swap: Array) -> Array:
    """Do as `_over_blocks` does for the low-rank parts of all pairs of clusters, from two grams."""
    right = right.take(swap, axis=2).take(swap, axis=4)
    return np.einsum("sarbt,sarbt->s", left, right) + np.einsum("sarbt,sbrat->s", left, right)
