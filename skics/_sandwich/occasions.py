"""Find the columns of a design that mark occasions, such as the second visit.

Weights of one over the cluster's size do not give the mean at an occasion: those who leave early
weigh more at the occasions that they did attend.
"""

import numpy as np
from scipy import sparse

from skics._core.arrays import Array, block_rows, spans
from skics._core.clusters import Clusters
from skics._fitting.design import Design, probe_rows
from skics._inputs.features import Features
from skics._inputs.membership import Membership

# Where chance would put this many pairs of a level's rows in one cluster, it puts none there once
# in a thousand times.
_LEAST_EXPECTED_PAIRS = 7
_CODES = (-1.0, 0.0, 1.0)


def is_weighted_by_counted_sizes(membership: Membership, weighting: str) -> bool:
    """Tell whether rows are weighted by sizes that were counted, and that differ."""
    is_counted = weighting not in ("observation", "first") and membership.cluster_size is None
    return is_counted and membership.counts is None and bool(np.ptp(membership.sizes))


def is_occasion(n_rows: Array, n_clusters: Array, clusters: Clusters) -> Array:
    """Tell which levels never recur in a cluster, though by chance they would.

    Each level has `n_rows`, which lie in `n_clusters` different clusters.
    """
    sizes, total = clusters.sizes.astype(float), float(len(clusters.codes))
    chance_of_one_cluster = sizes @ (sizes - 1) / max(total * (total - 1), 1)
    expected_pairs = chance_of_one_cluster * n_rows * (n_rows - 1.0) / 2
    return (n_rows == n_clusters) & (expected_pairs >= _LEAST_EXPECTED_PAIRS)


def occasions_among(design: Design, membership: Membership, weighting: str) -> Array:
    """Tell which of the design's columns code a factor that has a level for an occasion."""
    found = np.zeros(design.width, dtype=bool)
    if not is_weighted_by_counted_sizes(membership, weighting):
        return found
    features, clusters = design.features, membership.clusters
    is_coded = np.isin(features.dense(probe_rows(features.n_rows)), _CODES).all(axis=0)
    if not is_coded.any():
        return found
    columns = np.flatnonzero(is_coded)
    values = _sparse_columns(features, columns)
    is_one = sparse.csc_array(values == 1)
    n_ones = np.diff(is_one.indptr)
    is_level = np.diff(values.indptr) == n_ones + np.diff(sparse.csc_array(values == -1).indptr)
    ones = sparse.csc_array(clusters.summing(np.ones(features.n_rows)) @ is_one)
    is_found = is_occasion(n_ones, np.diff(ones.indptr), clusters)
    # The level that is coded zero may be the occasion, as in a column for any later visit.
    n_others = features.n_rows - n_ones
    n_all_ones = sparse.csc_array(ones.multiply(1 / clusters.sizes[:, None]) > 1 - 1e-12)
    is_found |= is_occasion(n_others, clusters.count - np.diff(n_all_ones.indptr), clusters)
    found[columns + int(design.intercept)] = is_level & is_found
    return found


def _sparse_columns(features: Features, columns: Array) -> sparse.csc_array:
    if features.is_sparse:
        values = features.compressed(slice(None), np.zeros(features.n_columns))[:, columns]
    else:
        blocks = spans(features.n_rows, block_rows(features.n_columns))
        values = sparse.vstack(
            [sparse.csr_array(features.dense(rows)[:, columns]) for rows in blocks]
        )
    values = sparse.csc_array(values)
    values.eliminate_zeros()
    return values
