"""CR2's degrees of freedom for many contrasts, each of which rests on a few of the clusters.

A centre's mean is one. In the notation of `exact_df`, all P_ii are taken exactly, and so are the
P_il between the clusters whose P_ii is above the mean. Call those heavy, and the others light. With
H and L the sums of b_i P_ii^2 over each, the `cross_bounds` b_i show that the squares left out add
up to at most L + 2 sqrt(H L).
"""

import numpy as np
from scipy import sparse

from skics._core.arrays import WORKSPACE, Array, spans, times, transposed
from skics._inference.approximate_df import ACCURACY, cross_bounds
from skics._sandwich.geometry import Factors, Geometry

# With more heavy clusters than this for each column, their pairs cost more than the exact sum.
_MOST_HEAVY = 8


def concentrated_df(geometry: Geometry, contrasts: Array) -> Array:
    """Return the df of (n, rank) contrasts, which are `standardised`; NaN where that won't do."""
    columns = geometry.to_columns.T @ contrasts.T
    batches, bounds = list(geometry.batches()), np.concatenate(list(cross_bounds(geometry)))
    factors = [batch.factors(geometry.squared_gram) for batch in batches]
    df = np.full(len(contrasts), np.nan)
    n_rows = sum(batch.x[..., 0].size for batch in batches)
    most = WORKSPACE // max(n_rows, _MOST_HEAVY * len(columns) ** 2)
    for span in spans(len(contrasts), max(most, 1)):
        unadjusted = (times(batch.weighted, columns[:, span]) for batch in batches)
        diagonals = np.hstack([np.einsum("mns,mns->sm", part, part) for part in unadjusted])
        is_heavy, squares = diagonals > diagonals.mean(axis=1, keepdims=True), diagonals**2
        heavy, light = (squares * is_heavy) @ bounds, (squares * ~is_heavy) @ bounds
        within = squares.sum(axis=1)
        is_close = light + 2 * np.sqrt(heavy * light) <= ACCURACY * within
        chosen = np.flatnonzero(is_close & (is_heavy.sum(axis=1) <= _MOST_HEAVY * len(columns)))
        if len(chosen):
            between = _between_heavy(factors, columns[:, span][:, chosen], is_heavy[chosen])
            df[span][chosen] = diagonals[chosen].sum(axis=1) ** 2 / (within[chosen] + between)
    return df


def _between_heavy(batches: list[Factors], columns: Array, is_heavy: Array) -> Array:
    """Return, for each contrast, the sum of P_il^2 over pairs of its heavy clusters."""
    parts = np.hsplit(is_heavy, np.cumsum([len(batch.left) for batch in batches])[:-1])
    found = [_heavy_z(batch, columns, part) for batch, part in zip(batches, parts, strict=True)]
    contrasts, z = map(np.concatenate, zip(*found, strict=True))
    order, counts = np.argsort(contrasts, kind="stable"), is_heavy.sum(axis=1)
    starts, sums = np.cumsum(counts) - counts, np.empty(len(counts))
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        own = z[order[starts[alike, None] + np.arange(count)]]
        pairs = own @ transposed(own.take(batches[0].swap, axis=2))
        pairs[:, np.arange(count), np.arange(count)] = 0
        sums[alike] = np.einsum("sil,sil->s", pairs, pairs)
    return sums


def _heavy_z(batch: Factors, columns: Array, is_heavy: Array) -> tuple[Array, Array]:
    """Return a contrast's position and z_i, for each of its heavy clusters in a batch."""
    n_clusters, n_rows, width = batch.left.shape
    contrasts, clusters = np.nonzero(is_heavy)
    a = times(batch.adjusted, columns)[clusters, :, contrasts]
    rows, starts = clusters[:, None] * n_rows + np.arange(n_rows), np.arange(len(a) + 1) * n_rows
    summing = sparse.csr_array((a.ravel(), rows.ravel(), starts), (len(a), n_clusters * n_rows))
    return contrasts, summing @ batch.left.reshape(-1, width)
