"""One way to read columns and rows from arrays, sparse matrices and any data frame."""

import sys
from collections.abc import Hashable, Iterator
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skics._core.arrays import Array, Data
from skics._core.decimals import as_decimals


def column_labels(table: Data) -> list[Hashable] | None:
    """Return a data frame's column labels, or None for anything else."""
    if isinstance(table, pd.DataFrame):
        return table.columns.tolist()
    if isinstance(table, np.ndarray | list | tuple | pd.Series) or sparse.issparse(table):
        return None
    frame = _wrapped(table)
    return list(frame.columns) if isinstance(frame, nw.DataFrame) else None


def as_array(values: Data) -> Array:
    """Return a numpy array that keeps text as text, large integers exact and gaps as gaps."""
    if type(values) is np.ndarray:
        return _native_order(values)
    values = _without_views(values)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    if isinstance(values, np.ndarray | pd.DataFrame):
        return _native_order(np.asarray(values))
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        is_plain = isinstance(values.dtype, np.dtype) or not pd.isna(values).any()
        if not is_plain and values.dtype.kind == "f":
            return nullable_as_floats(values)
        return _native_order(np.asarray(values if is_plain else values.astype(object)))
    if isinstance(values, list | tuple):
        return np.array(values, dtype=object)
    if _is_arrow(values, "Array", "ChunkedArray") and (
        hasattr(values.type, "storage_type")  # an extension, such as UUID
        or (values.null_count and not _keeps_gaps_in_numpy(values))
    ):
        return np.array(values.to_pylist(), dtype=object)
    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame) and not hasattr(values, "__array__"):
        raise ValueError(
            f"A {type(values).__name__} holds a query, not rows. Call .collect() on it first."
        )
    if isinstance(wrapped, nw.Series) and wrapped.null_count() and not _keeps_gaps_in_numpy(values):
        return np.array(wrapped.to_list(), dtype=object)
    return np.asarray(values)


def nullable_as_floats(column: Data) -> Array:
    """Return a pandas column of nullable numbers with NaN for its gaps; float32 stays so."""
    stored = getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", np.dtype(float)))
    return np.asarray(column.to_numpy(stored if stored.kind == "f" else float, na_value=np.nan))


def _keeps_gaps_in_numpy(column: Data) -> bool:
    """Tell whether a polars or Arrow column can keep its dtype, with NaN or NaT for its gaps."""
    if _is_arrow(column, "Array"):
        column = sys.modules["pyarrow"].chunked_array([column])
    return nw.from_native(column, series_only=True).dtype in (nw.Float32, nw.Date)


def _without_views(values: Data) -> Data:
    """Cast Arrow's string_view, of which Arrow cannot take rows, in a table or a column."""
    if _is_arrow(values, "Table", "RecordBatch"):
        types = values.schema.types
        if types == (plain := [_plain_type(one) for one in types]):
            return values
        columns = [_cast(column, one) for column, one in zip(values.columns, plain, strict=True)]
        return type(values).from_arrays(columns, names=values.column_names)
    if isinstance(dtype := getattr(values, "dtype", None), pd.ArrowDtype):
        if (kind := _plain_type(dtype.pyarrow_dtype)) != dtype.pyarrow_dtype:
            column = _cast(sys.modules["pyarrow"].array(getattr(values, "array", values)), kind)
            return pd.Series(pd.arrays.ArrowExtensionArray(column), getattr(values, "index", None))
    elif _is_arrow(values, "Array", "ChunkedArray"):
        return _cast(values, _plain_type(values.type))
    return values


def _plain_type(kind: Any) -> Any:
    arrow = sys.modules["pyarrow"]
    if arrow.types.is_dictionary(kind) and str(kind.value_type) == "string_view":
        return arrow.dictionary(arrow.int32(), arrow.large_string(), kind.ordered)
    return arrow.large_string() if str(kind) == "string_view" else kind


def _cast(column: Any, kind: Any) -> Any:
    return column if column.type == kind else column.cast(kind)


def _native_order(values: Array) -> Array:
    """Convert big-endian numbers, as some file formats give them, which pandas cannot handle."""
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))


def _is_arrow(values: Data, *kinds: str) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(values, tuple(getattr(arrow, kind) for kind in kinds))


def _wrapped(table: Data) -> Any:
    """Return narwhals' view of a data frame, and anything else as it is."""
    if _is_arrow(table, "RecordBatch"):
        table = sys.modules["pyarrow"].Table.from_batches([table])
    return nw.from_native(table, eager_only=True, pass_through=True)


def own_order(column: Data, only_ordered: bool = False) -> list[Any] | None:
    """Return the levels of a Categorical or the like, in the order that they were declared."""
    if isinstance(column, np.ndarray):
        return None
    if (labels := column_labels(column)) is not None:
        return own_order(column_at(column, 0), only_ordered) if len(labels) == 1 else None
    column = _without_views(column)
    if isinstance(dtype := getattr(column, "dtype", None), pd.CategoricalDtype):
        return dtype.categories.tolist() if dtype.ordered or not only_ordered else None
    if isinstance(dtype, pd.ArrowDtype):
        column = sys.modules["pyarrow"].array(getattr(column, "array", column))
    if _is_arrow(column, "Array", "ChunkedArray"):
        return own_order(column.to_pandas()) if getattr(column.type, "ordered", False) else None
    series = nw.from_native(column, series_only=True, pass_through=True)
    is_enum = isinstance(series, nw.Series) and series.dtype == nw.Enum
    return column.dtype.categories.to_list() if is_enum else None


def as_table(table: Data) -> Data:
    """Return a data frame as it is, a sparse matrix as CSR, and all else as an array."""
    if type(table) is np.ndarray:
        return _native_order(table)
    if sparse.issparse(table):
        return table.tocsr()
    if isinstance(table, pd.DataFrame):
        for position, dtype in enumerate(table.dtypes.tolist()):
            if isinstance(dtype, np.dtype) and not dtype.isnative:
                column = table.iloc[:, position].astype(dtype.newbyteorder("="))
            elif isinstance(dtype, pd.ArrowDtype) and "string_view" in str(dtype):
                column = _without_views(table.iloc[:, position])
            else:
                continue
            table = table.copy(deep=False)
            table.isetitem(position, column)
        return table
    table = _without_views(table)
    return table if column_labels(table) is not None else as_array(table)


def column_at(table: Data, position: int) -> Data:
    """Return one column of the result of `as_table`, without a copy where possible."""
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, position]
    if sparse.issparse(table):
        return table[:, [position]].toarray().ravel()
    if isinstance(table, np.ndarray):
        return table[:, position]
    return _wrapped(table)[:, position].to_native()


def columns_of(table: Data) -> Iterator[Data]:
    """Yield each column of a table, or the input itself if it is a single column."""
    if isinstance(table, pd.DataFrame):
        yield from (column for _, column in table.items())
    elif len(table.shape) == 1:
        yield table
    else:
        flat = table.reshape(len(table), -1) if len(table.shape) > 2 else table
        yield from (column_at(flat, position) for position in range(flat.shape[1]))


def take_rows(table: Data, rows: Array) -> Data:
    """Return some rows, in a container of the same kind."""
    if isinstance(table, np.ndarray) and table.flags.c_contiguous:
        return table.take(rows, axis=0)  # twice as fast, but it would copy any other layout whole
    if isinstance(table, np.ndarray) or sparse.issparse(table):
        return table[rows]
    if isinstance(table, pd.DataFrame):
        return table.take(rows)
    return _wrapped(table)[rows.tolist()].to_native()


def without_column(table: Data, position: int | None) -> Data:
    """Return all columns but one, in a container of the same kind."""
    if position is None:
        return table
    return take_columns(table, [index for index in range(table.shape[1]) if index != position])


def take_columns(table: Data, positions: list[int]) -> Data:
    """Return some columns, in a container of the same kind."""
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, positions]
    if isinstance(table, np.ndarray) and table.flags.c_contiguous:
        return table.take(positions, axis=1)  # indexing would transpose it, and scatter its rows
    if isinstance(table, np.ndarray) or sparse.issparse(table):
        return table[:, positions]
    return _wrapped(table)[:, positions].to_native()


def as_series(column: Data) -> pd.Series:
    """Return one column as pandas holds it, with a plain index and any levels or time zone."""
    column = _without_views(column)
    dtype = getattr(column, "dtype", None)
    is_pandas = isinstance(column, pd.Series | pd.Index | pd.api.extensions.ExtensionArray)
    if is_pandas and not isinstance(dtype, pd.ArrowDtype):
        return pd.Series(getattr(column, "array", column), dtype=dtype, copy=False)
    # Arrow's type, or that of polars.
    kind: Any = getattr(dtype, "pyarrow_dtype", getattr(column, "type", dtype))
    values, order = as_array(column), own_order(column)
    if order is not None or hasattr(kind, "index_type") or type(kind).__name__ == "Categorical":
        return pd.Series(pd.Categorical(values, order, ordered=order is not None))
    if zone := getattr(kind, "tz", None) or getattr(kind, "time_zone", None):
        return pd.to_datetime(pd.Series(values), utc=True).dt.tz_convert(zone)
    return pd.Series(column.array if isinstance(column, pd.Series) else values, copy=False)


def take_entries(values: Data, rows: Array) -> Data:
    """Return some rows of a column or a table, keeping any declared levels."""
    table = as_table(values)
    if len(table.shape) == 1 and own_order(values) is not None:
        return as_series(values).take(rows)
    return take_rows(table, rows)


def series_of(values: list[Any], dtype: Any) -> pd.Series:
    """Return values as a pandas column of some dtype, or of their own if that would change them."""
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(values, dtype=dtype if set(values) <= set(dtype.categories) else None)
    own = pd.Series(values)
    try:
        with np.errstate(all="ignore"):
            kept = own.astype(dtype)
    except (TypeError, ValueError, ArithmeticError, NotImplementedError):
        return own
    if dtype.kind in "biu":
        return kept if kept.tolist() == values else own
    if dtype.kind == "f" and own.dtype.kind in "biuf":
        return kept if (as_decimals(as_array(kept)) == own).all() else own
    return kept


def with_constant(table: Data, position: int, value: Any) -> Data:
    """Return a copy of a table in which one column holds one value, in the same container.

    The column keeps its dtype, and any declared levels, if the value fits them.
    """
    if sparse.issparse(table):
        column = sparse.csr_array(np.full((table.shape[0], 1), value))
        return sparse.hstack([table[:, :position], column, table[:, position + 1 :]], format="csr")
    if isinstance(table, np.ndarray):
        changed = table.astype(np.result_type(table, np.asarray(value)))
        changed[:, position] = value
        return changed
    column = _constant_like(column_at(table, position), value)
    if isinstance(table, pd.DataFrame):
        changed = table.copy(deep=False)
        changed.isetitem(position, column.set_axis(table.index))
        return changed
    frame = _wrapped(table)
    column = nw.from_native(column, series_only=True).alias(frame.columns[position])
    return frame.with_columns(column).to_native()


def _constant_like(column: Data, value: Any) -> Data:
    """Return a column of one value, from the same library as another and as long."""
    series, first_row = as_series(column), np.zeros(len(column), dtype=np.intp)
    # A row that has the value already is right whatever the library and the dtype.
    if (has_value := series.isin([value]).to_numpy(bool)).any():
        source, rows = column, first_row + has_value.argmax()
    elif isinstance(column, pd.Series):
        source, rows = series_of([value], column.dtype), first_row
    else:
        source, rows = _one_value_like(column, value), first_row
    if isinstance(source, pd.Series) or _is_arrow(source, "ChunkedArray"):
        return source.take(rows)
    return nw.from_native(source, series_only=True)[rows].to_native()


def _one_value_like(column: Data, value: Any) -> Data:
    """Return a polars or Arrow column of a value that `column` does not hold."""
    dtype = as_series(column).dtype
    is_kept = series_of([value], dtype).dtype == dtype
    if not _is_arrow(column, "ChunkedArray"):
        return type(column)(values=[value], dtype=column.dtype if is_kept else None, strict=False)
    arrow = sys.modules["pyarrow"]
    is_kept &= not arrow.types.is_dictionary(column.type)
    return arrow.chunked_array([arrow.array([value]).cast(column.type) if is_kept else [value]])
