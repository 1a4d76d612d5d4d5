"""Read the columns, ids and levels that a statistic is computed from."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes, check_lengths, check_option
from skics._core.clusters import WEIGHTINGS, Clusters
from skics._inputs.ids import MISSING, encode
from skics._inputs.numeric import float_array, float_column, surely_finite
from skics._inputs.tables import column_labels

_OMIT = "Pass nan_policy='omit' to drop such rows."


@dataclass(frozen=True)
class Sample:
    """Complete rows: `kept` marks them among those given; `levels` are codes into `labels`."""

    columns: list[Array]
    clusters: Clusters
    kept: Array
    levels: Array
    labels: tuple[Any, ...]
    _weights: dict[str, Array] = field(default_factory=dict)  # shared by columns of the same rows

    @property
    def x(self) -> Array:
        return self.columns[0]

    def first_rows(self) -> "Sample":
        """Keep only each cluster's first row."""
        rows = self.clusters.first_rows
        columns = [column[rows] for column in self.columns]
        clusters = Clusters(np.arange(len(rows)))
        first = replace(self, columns=columns, clusters=clusters, _weights={})
        return first.with_levels(self.levels[rows], self.labels) if self.labels else first

    def with_levels(self, levels: Array, labels: Any) -> "Sample":
        """Attach codes and their labels, without those that no row has."""
        used = np.bincount(levels, minlength=len(labels)) > 0
        names = tuple(itertools.compress(labels, used))
        return replace(self, levels=Clusters(levels).codes, labels=names)

    def weights(self, weighting: str = "cluster") -> Array:
        """Return row weights that sum to one. Never write to them."""
        check_option("weighting", weighting, WEIGHTINGS)
        if weighting not in self._weights:
            total = len(self.clusters.codes) if weighting == "observation" else self.clusters.count
            self._weights[weighting] = self.clusters.weights(weighting) / total
        return self._weights[weighting]


def nan_remedy(nan_policy: str) -> str | None:
    """Return what to advise about a missing value, or None if it is to be dropped."""
    check_option("nan_policy", nan_policy, ("raise", "omit"))
    return _OMIT if nan_policy == "raise" else None


def read_sample(
    groups: Data, nan_policy: str, by: Data = None, by_name: str = "by", **columns: Data
) -> Sample:
    """Read named single columns, and `by` if it is given."""
    remedy = nan_remedy(nan_policy)
    check_indexes(**columns, groups=groups, **{by_name: by})
    values = {name: float_column(column, name, remedy) for name, column in columns.items()}
    codes = encode(groups, "groups", remedy)[0]
    lengths = {name: len(column) for name, column in values.items()} | {"groups": len(codes)}
    if by is None:
        check_lengths(**lengths)
        return complete_rows(list(values.values()), codes, " and ".join(columns))
    levels, labels = encode(by, by_name, remedy, are_levels=True)
    check_lengths(**lengths, **{by_name: len(levels)})
    sample = complete_rows(list(values.values()), np.where(levels == MISSING, MISSING, codes), "x")
    return sample.with_levels(levels[sample.kept], pd.Index(labels).tolist())


def complete_rows(columns: list[Array], codes: Array, name: str) -> Sample:
    """Drop the rows with a NaN or a missing id, and only then count cluster sizes."""
    kept = codes != MISSING
    for column in columns:
        kept &= ~np.isnan(column)
    if not kept.any():
        raise ValueError(f"{name} has no complete rows. At least one is needed.")
    if not kept.all():
        columns, codes = [column[kept] for column in columns], codes[kept]
    return Sample(columns, Clusters(codes), kept, np.empty(0, dtype=np.intp), ())


@dataclass(frozen=True)
class Columns:
    """One column or a table of them, with what it takes to label a result."""

    values: Array
    codes: Array
    labels: list[Hashable] | None
    frame: pd.DataFrame | None

    @classmethod
    def read(cls, x: Data, groups: Data, nan_policy: str, name: str = "x") -> "Columns":
        remedy = nan_remedy(nan_policy)
        check_indexes(**{name: x}, groups=groups)
        values, codes = float_array(x, name, remedy), encode(groups, "groups", remedy)[0]
        check_lengths(**{name: len(values)}, groups=len(codes))
        return cls(values, codes, column_labels(x), x if isinstance(x, pd.DataFrame) else None)

    def each(self) -> Iterator[Sample]:
        """Yield each column's own complete rows."""
        if self.values.ndim == 1:
            yield complete_rows([self.values], self.codes, "x")
            return
        labels = self.labels or range(self.values.shape[1])
        whole = None  # columns with no gaps share their clusters and weights
        for label, column in zip(labels, self.values.T, strict=True):
            if whole is not None and surely_finite(column):
                yield replace(whole, columns=[column])
                continue
            yield (sample := complete_rows([column], self.codes, f"Column {label!r}"))
            whole = sample if sample.kept.all() else whole

    def apply(self, summary: Callable[[Sample], Any], index: Data = None) -> Any:
        """Summarise each column; `index` labels the rows of a result that is a table."""
        results = [summary(sample) for sample in self.each()]
        if self.values.ndim == 1:
            return float(results[0]) if np.ndim(results[0]) == 0 else results[0]
        stacked = np.stack(results, axis=-1)
        if self.frame is None:
            return stacked
        if stacked.ndim == 1:
            return pd.Series(stacked, index=self.frame.columns)
        return pd.DataFrame(stacked, index=index, columns=self.frame.columns)
