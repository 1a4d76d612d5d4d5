"""Find the columns of a design that mark occasions, such as the second visit.

Weights of one over the cluster's size do not give the mean at an occasion: those who leave early
weigh more at the occasions that they did attend.
"""

from collections.abc import Iterator

import numpy as np

from skics._core.arrays import Array, block_rows, spans
from skics._fitting.design import Design, probe_rows
from skics._inputs.features import Features
from skics._inputs.membership import Membership


def is_weighted_by_counted_sizes(membership: Membership, weighting: str) -> bool:
    """Tell whether rows are weighted by sizes that were counted, and that differ."""
    is_counted = weighting not in ("observation", "first") and membership.cluster_size is None
    are_rows_members = membership.counts is None and membership.members is None
    return is_counted and are_rows_members and bool(np.ptp(membership.sizes))


def occasions_among(design: Design, membership: Membership, weighting: str) -> Array:
    """Tell which of the design's columns code a factor that has a level for an occasion."""
    found = np.zeros(design.width, dtype=bool)
    if not is_weighted_by_counted_sizes(membership, weighting):
        return found
    clusters = membership.clusters
    for column, rows in _rows_of_ones(design.features):
        ones = np.bincount(clusters.codes[rows], minlength=clusters.count)
        # The level that is coded zero may be the occasion, as in a column for any later visit.
        counts = np.array([ones, clusters.sizes - ones])
        is_found = clusters.never_recur(counts.sum(axis=1), np.count_nonzero(counts, axis=1))
        found[column + int(design.intercept)] = is_found.any()
    return found


def codes_a_factor(design: Design) -> Array:
    """Tell which of the design's columns are the intercept, or code a factor."""
    found = np.arange(design.width) < design.intercept
    found[[column + design.intercept for column, _ in _rows_of_ones(design.features)]] = True
    return found


def _rows_of_ones(features: Features) -> Iterator[tuple[int, Array]]:
    """Yield the columns that code a factor, each with the rows where it is one."""
    # A few rows rule out most others, which spares reading them.
    columns = np.flatnonzero(_is_code(features.dense(probe_rows(features.n_rows))).all(axis=0))
    if not len(columns):
        return
    if features.is_sparse:
        values = features.compressed(slice(None), np.zeros(features.n_columns)).tocsc()
        for column in columns:
            entries = slice(*values.indptr[column : column + 2])
            if _is_code(values.data[entries]).all():
                yield int(column), values.indices[entries][values.data[entries] == 1]
        return
    is_one = np.empty((len(columns), features.n_rows), dtype=bool)
    is_coded = np.ones(len(columns), dtype=bool)
    for rows in spans(features.n_rows, block_rows(features.n_columns)):
        block = features.dense(rows).T[columns]
        is_one[:, rows] = block == 1
        is_coded &= _is_code(block).all(axis=1)
    for position in np.flatnonzero(is_coded):
        yield columns[position], np.flatnonzero(is_one[position])


def _is_code(values: Array) -> Array:
    """Tell which values are -1, 0 or 1, as in the columns that code a factor."""
    return (values == 0) | (np.abs(values) == 1)
