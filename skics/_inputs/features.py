"""A checked, numeric X that is read a few rows at a time, and not copied whole unless small."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from skics._core.arrays import Array, Data, block_rows, spans
from skics._core.clusters import Clusters
from skics._core.decimals import as_decimals, is_narrow
from skics._inputs.containers import column_at, column_labels, columns_of, without_column
from skics._inputs.numeric import check_finite, column_name, numeric_column, surely_finite

_MOST_DENSITY = 0.05
# A copy of this many numbers costs less than reading them column by column, again and again.
_SMALL = 2**19
_PLAIN_DTYPES = (np.dtype(np.float64), np.dtype(np.int64), np.dtype(bool))
DROP_OR_IMPUTE = (
    "Drop those rows, as nan_policy='omit' does, or impute the values: for inference, several "
    "times, and combine the fits with skics.pool."
)


@dataclass(frozen=True)
class Features:
    """A 2-D array, a CSR matrix or a list of columns, perhaps restricted to some rows.

    `fixed` gives, by the position of a column, one value that stands in for all of it.
    """

    source: Any
    n_rows: int
    n_columns: int
    rows: Array | None = None
    fixed: dict[int, float] | None = None

    def subset(self, rows: Array) -> "Features":
        """Return a view of some rows."""
        return replace(self, n_rows=len(rows), rows=rows if self.rows is None else self.rows[rows])

    def dense(self, rows: slice | Array, shift: Array | None = None) -> Array:
        """Return some rows as float64, minus `shift`. The result may be a view of the source."""
        rows = rows if self.rows is None else self.rows[rows]
        if isinstance(self.source, list):
            values = np.array([column[rows] for column in self.source], dtype=float).T
        elif sparse.issparse(self.source):
            values = self.source[rows].toarray()
        elif isinstance(rows, slice) or not self.source.flags.c_contiguous:
            values = self.source[rows]
        else:  # faster than indexing, but it would copy any other layout whole
            values = self.source.take(rows, axis=0)
        values = values.astype(float, copy=self.fixed is not None)
        if self.fixed is not None:
            values[:, list(self.fixed)] = list(self.fixed.values())
        return values - shift if shift is not None and shift.any() else values

    @property
    def is_sparse(self) -> bool:
        """Whether so few entries are stored that sparse products beat dense ones."""
        if not sparse.issparse(self.source) or self.fixed is not None:
            return False
        return self.source.nnz <= _MOST_DENSITY * math.prod(self.source.shape)

    def compressed(self, rows: slice | Array, shift: Array) -> Any:
        """Return what `dense` does, as a CSR array."""
        values = sparse.csr_array(
            self.source[rows if self.rows is None else self.rows[rows]], dtype=float
        )
        if shift.any():  # only a column that is mostly not zero has a shift
            values = values - sparse.csr_array(np.ones((values.shape[0], 1))) @ sparse.csr_array(
                shift[None]
            )
        return values

    @property
    def is_contiguous(self) -> bool:
        """Whether the source can be read whole, by rows or by columns, without a copy."""
        if self.rows is not None or self.fixed is not None or sparse.issparse(self.source):
            return False
        return self._is_by_columns or (
            self.source.flags.c_contiguous and self.source.dtype == float
        )

    @property
    def _is_by_columns(self) -> bool:
        return isinstance(self.source, list) or self.source.flags.f_contiguous

    def cluster_sums(self, values: Array, clusters: Clusters) -> Array:
        """Return each cluster's sum of rows times `values`, if `is_contiguous`."""
        source = self.source
        if self._is_by_columns:
            columns = source if isinstance(source, list) else source.T
            return np.array([clusters.sum(column * values) for column in columns]).T
        return clusters.summing(values) @ source

    def times(self, coef: Array) -> Array:
        """Return ``X @ coef``."""
        is_whole = self.rows is None and self.fixed is None
        if is_whole and getattr(self.source, "dtype", None) == np.float64:
            return self.source @ coef
        blocks = spans(self.n_rows, block_rows(self.n_columns))
        return np.concatenate([self.dense(rows) @ coef for rows in blocks])


def check_shape(table: Data, skip: int | None) -> None:
    """Require at least one row and one feature."""
    if len(table.shape) != 2:
        raise ValueError(
            f"Expected a 2D array for X, but got shape {table.shape}. Reshape your data: for one "
            "feature, pass frame[['name']] or array.reshape(-1, 1)."
        )
    if 0 in table.shape:  # scikit-learn's checks expect its own wording
        check_array(np.empty(table.shape), input_name="X")
    if skip is not None and table.shape[1] == 1:
        raise ValueError("X has no column but groups_column. Add at least one feature.")


def read_features(table: Data, skip: int | None = None) -> Features:
    """Check a table that has passed `check_shape`, leaving out the column at position `skip`."""
    shape = table.shape[0], table.shape[1] - (skip is not None)
    if sparse.issparse(table):
        matrix = without_column(table, skip)
        if is_narrow(matrix.data):
            matrix = type(matrix)((as_decimals(matrix.data), matrix.indices, matrix.indptr), shape)
        if not surely_finite(numeric_column(matrix.data, "X")):
            for position in np.unique(table.indices[~np.isfinite(table.data)])[:1].tolist():
                check_finite(column_at(table, position), column_name("X", position), DROP_OR_IMPUTE)
        return Features(matrix, *shape)
    is_plain = isinstance(table, pd.DataFrame) and skip is None and _is_small_and_plain(table)
    if is_plain and surely_finite(values := table.to_numpy(float)):
        return Features(values, *shape)
    is_real_array = isinstance(table, np.ndarray) and table.dtype.kind in "biuf"
    if is_real_array and skip is None and surely_finite(table):
        return Features(as_decimals(table), *shape)
    labels = column_labels(table) or range(table.shape[1])
    columns = []
    for position, (label, column) in enumerate(zip(labels, columns_of(table), strict=True)):
        if position != skip:
            columns.append(numeric_column(column, column_name("X", label)))
            check_finite(columns[-1], column_name("X", label), DROP_OR_IMPUTE)
    is_small = math.prod(shape) <= _SMALL
    return Features(np.array(columns, dtype=float).T if is_small else columns, *shape)


def _is_small_and_plain(frame: pd.DataFrame) -> bool:
    """Tell whether a frame can be read at once, even if that copies it."""
    return frame.size <= _SMALL and all(dtype in _PLAIN_DTYPES for dtype in frame.dtypes.tolist())
