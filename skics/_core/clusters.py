"""Cluster membership: sizes, row weights, sums and batches of whole clusters."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skics._core.arrays import Array, running_sum, spans
from skics._core.checks import check_option

WEIGHTINGS = ("cluster", "observation", "first")
# Where chance would put this many pairs of a level's rows in one cluster, it puts none there once
# in a thousand times.
_LEAST_EXPECTED_PAIRS = 7


class Piece(NamedTuple):
    """Rows of several clusters, as a (clusters, rows) table padded with repeats."""

    rows: Array
    present: Array


class Clusters:
    """A partition of rows, from non-negative codes; unused codes are dropped.

    Attributes
    ----------
    sizes : the number of rows in each cluster.
    counts : how many members each row stands for, or None if each is one member.
    """

    def __init__(self, codes: Array, counts: Array | None = None) -> None:
        sizes = np.bincount(codes)
        if not sizes.all():
            codes, sizes = (np.cumsum(sizes > 0) - 1)[codes], sizes[sizes > 0]
        self.codes = codes
        self.sizes = sizes
        self.count = len(sizes)
        self.counts = counts

    @property
    def members_per_row(self) -> Array:
        """The `counts`, with ones in place of None."""
        return np.ones(len(self.codes)) if self.counts is None else self.counts

    @cached_property
    def n_members(self) -> Array:
        """The number of members in each cluster."""
        if self.counts is None:
            return self.sizes
        return np.rint(self.sum(self.counts)).astype(np.int64)

    @cached_property
    def order(self) -> Array:
        """Row numbers, cluster after cluster, each cluster in its original order."""
        return stable_order(self.codes)

    @cached_property
    def starts(self) -> Array:
        """Where each cluster begins in `order`."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def first_rows(self) -> Array:
        """The number of each cluster's first row."""
        return self.order[self.starts]

    def rows_of(self, chosen: Array) -> tuple[Array, Array]:
        """Return the rows of some clusters, and for each row its cluster's position among those."""
        sizes = self.sizes[chosen]
        positions = np.repeat(np.arange(len(chosen)), sizes)
        offsets = self.starts[chosen] - (np.cumsum(sizes) - sizes)
        return self.order[np.arange(len(positions)) + offsets[positions]], positions

    def one_of_each(self, values: Array) -> Array:
        """Return, for each cluster, the value of one of its rows."""
        found = np.empty(self.count, dtype=values.dtype)
        found[self.codes] = values
        return found

    def is_constant_within(self, values: Array) -> bool:
        """Tell whether all the rows of each cluster have one value."""
        return bool((self.one_of_each(values)[self.codes] == values).all())

    def never_recur(self, n_rows: Array, n_clusters: Array) -> Array:
        """Tell which levels never recur in a cluster, though by chance they would.

        Each level has `n_rows`, which lie in `n_clusters` different clusters.
        """
        sizes, total = self.sizes.astype(float), float(len(self.codes))
        chance_of_one_cluster = sizes @ (sizes - 1) / max(total * (total - 1), 1)
        expected_pairs = chance_of_one_cluster * n_rows * (n_rows - 1.0) / 2
        return (n_rows == n_clusters) & (expected_pairs >= _LEAST_EXPECTED_PAIRS)

    def weights(self, weighting: str = "cluster") -> Array:
        """Return each row's weight."""
        check_option("weighting", weighting, WEIGHTINGS)
        if weighting == "cluster":
            return (1 / self.sizes)[self.codes]
        if weighting == "observation":
            return np.ones(len(self.codes))
        weights = np.zeros(len(self.codes))
        weights[self.first_rows] = 1
        return weights

    def sum(self, values: Array) -> Array:
        """Add up one value per row within each cluster."""
        return np.bincount(self.codes, values, self.count)

    def summing(self, values: Array) -> Any:
        """Return the sparse (clusters, rows) matrix that sums rows times `values` by cluster."""
        layout = (values, self.codes, np.arange(len(values) + 1))
        return sparse.csc_array(layout, shape=(self.count, len(values)))

    def sums_in_blocks(
        self, values_of: Callable[[Array], Array], max_rows: int
    ) -> Iterator[tuple[slice, Array]]:
        """Yield a range of clusters, and their (k, clusters) sums of some rows' (k, rows) values.

        The values of at most `max_rows` rows are held at once.
        """
        ends, unfinished = self.starts + self.sizes, np.zeros(())
        for span in spans(len(self.codes), max_rows):
            rows = self.order[span]
            first, last = self.codes[rows[0]], self.codes[rows[-1]]
            starts = np.maximum(self.starts[first : last + 1] - span.start, 0)
            sums = np.add.reduceat(values_of(rows), starts, axis=1)
            sums[:, 0] += unfinished
            n_finished = last - first + (ends[last] == span.stop)
            unfinished = sums[:, n_finished:].sum(axis=1)
            yield slice(first, first + n_finished), sums[:, :n_finished]

    def mean(self, values: Array) -> Array:
        """Average one value per row within each cluster."""
        return self.sum(values) / self.sizes

    def running_sum(self, values: Array) -> Array:
        """Return, for each row, the sum of its cluster's values up to and including its own."""
        sums = running_sum(values[self.order])
        sums -= np.repeat(np.append(0, sums)[self.starts], self.sizes)
        result = np.empty(len(values))
        result[self.order] = sums
        return result

    def batches(self, max_rows: int) -> Iterator[tuple[Array, list[Piece]]]:
        """Yield the codes of clusters of like size, and their rows in pieces of `max_rows`.

        Only a cluster larger than `max_rows` comes in more than one piece.
        """
        largest_first = stable_order(self.sizes.max() - self.sizes)
        done = 0
        while done < self.count:
            size = self.sizes[largest_first[done]]
            members = largest_first[done : done + max(max_rows // size, 1)]
            done += len(members)
            yield members, [self._piece(members, span) for span in spans(size, max_rows)]

    def _piece(self, members: Array, span: slice) -> Piece:
        within = np.arange(span.start, span.stop)
        present = within < self.sizes[members, None]
        return Piece(self.order[self.starts[members, None] + within * present], present)


def stable_order(codes: Array) -> Array:
    """Return the stable sorting order of non-negative integers below 2**31."""
    # Sorting values is several times faster than argsort, so pack each position into its value.
    packed = codes.astype(np.int64) << 32
    packed |= np.arange(len(codes))
    packed.sort()
    packed &= 2**32 - 1
    return packed
