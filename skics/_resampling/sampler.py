"""Random draws of rows within clusters, and of whole clusters."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.clusters import Clusters, stable_order
from skics._inputs.ids import factorize

# Rows that agree in this many columns are left in their given order.
_SORT_COLUMNS = 32


def read_seed(source: Any, name: str) -> int:
    """Turn None, an integer, a RandomState or a Generator into one seed."""
    if source is None:
        # As in scikit-learn and scipy, numpy.random.seed makes the default repeatable.
        return int.from_bytes(np.random.bytes(16))  # noqa: NPY002
    if isinstance(source, np.random.RandomState | np.random.Generator):
        return int.from_bytes(source.bytes(16))
    if isinstance(source, Integral) and int(source) >= 0:
        return int(source)
    raise ValueError(
        f"{name} must be None, an integer of at least 0, or a numpy Generator or RandomState; "
        f"got {source!r}."
    )


def generator(seed: int, *key: int) -> np.random.Generator:
    """Return one of a seed's independent streams."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def shuffled(rows: Array, seed: int, number: int) -> Array:
    """Return a draw's rows in random order. As drawn they are nearly sorted by their values."""
    return generator(seed, 2, number).permutation(rows)


@dataclass(frozen=True)
class Sampler:
    """Clusters as runs of `rows`; `codes` gives the cluster that each run is.

    If a row stands for several members, `ends` holds their running total, and `starts` and `sizes`
    count members.
    """

    rows: Array
    starts: Array
    sizes: Array
    codes: Array
    ends: Array | None = None

    @classmethod
    def by_content(
        cls, clusters: Clusters, columns: Iterable[Data], counts: Array | None = None
    ) -> "Sampler":
        """Arrange rows and clusters by their values, so that row order and ids change no draw."""
        ranks = _row_ranks(columns, len(clusters.codes))
        by_rank = stable_order(ranks)
        rows = by_rank[stable_order(clusters.codes[by_rank])]
        starts, sizes = clusters.starts, clusters.sizes
        lowest, highest = ranks[rows[starts]], ranks[rows[starts + sizes - 1]]
        members = np.ones(len(rows)) if counts is None else counts
        sizes = np.rint(clusters.sum(members)).astype(np.int64)
        means, squares = (clusters.sum(members * ranks.astype(float) ** k) / sizes for k in (1, 2))
        codes = np.lexsort((sizes, squares, means, highest, lowest))
        ends = None if counts is None else np.cumsum(counts[rows].astype(np.int64))
        return cls(rows, (np.cumsum(sizes) - sizes)[codes], sizes[codes], codes, ends)

    @classmethod
    def of_members(
        cls, clusters: Clusters, members: Clusters, columns: Iterable[Data]
    ) -> "Sampler":
        """Do as `by_content` does, but draw the numbers of members that have several rows."""
        ranks = _row_ranks(columns, len(clusters.codes))
        contents = (members.sum(ranks.astype(float) ** power) for power in range(3))
        return cls.by_content(Clusters(members.one_of_each(clusters.codes)), contents)

    def draw(self, seed: int, draws: slice) -> Array:
        """Return (draws, clusters) row numbers. A draw depends on its number, not on its batch."""
        bits = np.random.PCG64(seed)
        bits.advance(draws.start * len(self.sizes))
        uniform = np.random.Generator(bits).random((draws.stop - draws.start, len(self.sizes)))
        uniform *= self.sizes
        positions = uniform.astype(np.intp)
        positions += self.starts
        if self.ends is not None:
            positions = np.searchsorted(self.ends, positions, side="right")
        return self.rows.take(positions)

    def bootstrap(self, rng: np.random.Generator) -> "Sampler":
        """Draw as many clusters with replacement."""
        chosen = rng.integers(len(self.sizes), size=len(self.sizes))
        starts, sizes, codes = self.starts[chosen], self.sizes[chosen], self.codes[chosen]
        return Sampler(self.rows, starts, sizes, codes, self.ends)

    def all_rows(self) -> tuple[Array, Array]:
        """Return every row of every run, in each cluster's given order, and its run's number."""
        runs = np.repeat(np.arange(len(self.sizes)), self.sizes)
        offsets = self.starts - (np.cumsum(self.sizes) - self.sizes)
        rows = self.rows[np.arange(len(runs)) + offsets[runs]]
        return np.sort(runs.astype(np.int64) << 32 | rows) & (2**32 - 1), runs


def _row_ranks(columns: Iterable[Data], n_rows: int) -> Array:
    """Return dense ranks in lexical order, reading no more columns than ties require."""
    ranks = np.zeros(n_rows, dtype=np.int64)
    for column in itertools.islice(columns, _SORT_COLUMNS):
        try:
            codes, distinct = factorize(column)
        except TypeError:  # cells such as lists have no order
            continue
        keys, ranks = np.unique(ranks * (len(distinct) + 1) + codes + 1, return_inverse=True)
        if len(keys) == n_rows:
            break
    return ranks
