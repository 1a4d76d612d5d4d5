"""The degrees of freedom of CR2 from the P_ii alone, with a proof that the rest is small.

P_ii needs no adjustment, as B_i cancels in it. The terms between clusters lie between zero and a
bound, and half of that is added. Single precision is ample for this, and twice as fast.
"""

from collections.abc import Iterator

import numpy as np

from skics._core.arrays import WORKSPACE, Array, cross_product, spans, times, transposed
from skics._sandwich.geometry import Batch, Geometry

# An approximation is used only where it is sure to be this accurate.
ACCURACY = 0.02
# Contrasts this many times longer than their values on the rows would lose single precision.
_MOST_CANCELLING = 1e3


def approximate_df(geometry: Geometry, sets: Array) -> Array:
    """Return the df of each of (sets, q, k, rank) sets of contrasts; NaN where that won't do.

    The contrasts are `standardised`.
    """
    n_sets, q, n_outcomes, _ = sets.shape
    mapped = sets @ geometry.to_columns
    n_pairs = mapped.shape[3] * (mapped.shape[3] + 1) // 2
    if q == n_outcomes == 1 and n_pairs < n_sets and n_pairs**2 <= WORKSPACE:
        within, between = _sums_clusters_first(geometry, mapped[:, 0, 0])
    else:
        within, between = _sums(geometry, mapped)
    squared_lengths = (mapped**2).sum(axis=(2, 3)).max(axis=1)
    is_stable = np.trace(geometry.squared_gram) * squared_lengths < _MOST_CANCELLING**2
    is_close = between <= 2 * ACCURACY * within
    return np.where(is_stable & is_close, q * (q + 1) / (within + between / 2), np.nan)


def _sums(geometry: Geometry, mapped: Array) -> tuple[Array, Array]:
    """Return, for each set, the variance within clusters and the bound on that between them."""
    n_sets, q, n_outcomes, _ = mapped.shape
    columns = mapped.transpose(3, 2, 0, 1).astype(np.float32, "C")
    within, between = np.zeros((2, n_sets))
    for batch, bounds in zip(geometry.batches(np.float32), cross_bounds(geometry), strict=True):
        n_clusters, n_rows, width = batch.x.shape
        for span in spans(n_sets, WORKSPACE // (4 * n_clusters * n_rows * q * n_outcomes)):
            # P_ii is the cross-product of these.
            weighted = times(batch.weighted, columns[:, :, span].reshape(width, -1))
            weighted = weighted.reshape(n_clusters, n_rows * n_outcomes, -1, q)
            squared_traces = np.einsum("mnsa,mnsa->sm", weighted, weighted).astype(float) ** 2
            squared_entries = squared_traces if q == 1 else _squared_entries(weighted)
            within[span] += (squared_traces + squared_entries).sum(axis=1)
            between[span] += 2 * squared_traces @ bounds
    return within, between


def _sums_clusters_first(geometry: Geometry, contrasts: Array) -> tuple[Array, Array]:
    """Return `_sums` for many single contrasts, in time that is not their number times the rows'.

    P_ii is linear in the products of pairs of a contrast's entries, so the clusters can go first.
    """
    first, second = np.triu_indices(contrasts.shape[1])
    of_within, of_between = np.zeros((2, len(first), len(first)))
    for batch, bounds in zip(geometry.batches(), cross_bounds(geometry), strict=True):
        for span in spans(len(bounds), WORKSPACE // (4 * len(first))):
            weighted = batch.weighted[span]
            slopes = (transposed(weighted) @ weighted)[:, first, second] * (2 - (first == second))
            of_within += slopes.T @ slopes
            of_between += slopes.T @ (slopes * bounds[span, None])
    within, between = np.empty((2, len(contrasts)))
    for span in spans(len(contrasts), WORKSPACE // (4 * len(first))):
        products = contrasts[span, first] * contrasts[span, second]
        within[span] = 2 * np.einsum("sp,sp->s", products @ of_within, products)
        between[span] = 2 * np.einsum("sp,sp->s", products @ of_between, products)
    return within, between


def _squared_entries(weighted: Array) -> Array:
    """Return the (sets, clusters) sums of squares of the P_ii, by the smaller cross-product."""
    factors = weighted.transpose(2, 0, 1, 3)
    if factors.shape[3] < factors.shape[2]:
        return _length(transposed(factors) @ factors) ** 2
    return _length(factors @ transposed(factors)) ** 2


def cross_bounds(geometry: Geometry) -> Iterator[Array]:
    """Yield, by batch, b_i such that the P_il^2 between clusters sum to at most sum(b_i P_ii^2).

    With D = X Y' + Y X' and any positive s_i, Schur's test gives b_i as the largest eigenvalue of
    (D S D)_ii / s_i, over (1 - that of D_ii)^2. A cluster's typical weight is a good s_i.
    """
    squared_gram = geometry.squared_gram.astype(np.float32)
    gram = np.zeros((), np.float32)
    for batch in geometry.batches(np.float32) if geometry.weights else []:
        swapped = np.dstack([batch.y(squared_gram), batch.x])
        swapped *= np.sqrt(_typical_weights(batch))[:, None, None]
        gram = gram + cross_product(swapped.reshape(-1, swapped.shape[2]))
    for batch in geometry.batches(np.float32):
        y = batch.y(squared_gram)
        own = _length(batch.leverage(y))
        of_pairs = own  # without weights, D is a projection
        if geometry.weights:
            both = np.dstack([batch.x, y])
            of_pairs = _length(times(both, gram) @ transposed(both)) / _typical_weights(batch)
        yield of_pairs / np.maximum(1 - own, 1e-9) ** 2


def _typical_weights(batch: Batch) -> Array:
    weighted_twice = np.einsum("mnp,mnp->m", batch.weighted, batch.weighted)
    weighted_once = np.einsum("mnp,mnp->m", batch.weighted, batch.x)
    is_used = weighted_twice > 0
    return np.where(is_used, weighted_twice, 1) / np.where(is_used, weighted_once, 1)


def _length(stack: Array) -> Array:
    """Return each matrix's root sum of squares, which bounds its eigenvalues."""
    return np.sqrt(np.einsum("...ab,...ab->...", stack, stack, dtype=float))
