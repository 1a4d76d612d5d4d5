"""Turn users' cluster ids, or the levels of a factor, into integer codes."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skics._core.arrays import Array, Data
from skics._core.clusters import Clusters
from skics._core.decimals import as_decimals, is_narrow
from skics._core.messages import warn
from skics._inputs.containers import (
    as_array,
    as_series,
    as_table,
    column_labels,
    columns_of,
    own_order,
)
from skics.exceptions import SuspiciousGroupsWarning

MISSING = -1
_MOST_LEVELS_OF_IDS = 10
# Numbers from ngroup() would mean other levels in new rows.
_COMBINE = (
    "To cross factors, join their labels first, as in "
    "frame['a'].astype(str) + ':' + frame['b'].astype(str)."
)


def encode(
    ids: Data, name: str, missing_remedy: str | None, *, are_levels: bool = False
) -> tuple[Array, Any]:
    """Return each row's position among the sorted distinct ids, and those ids.

    A Categorical keeps its own order. Missing ids raise an error that ends in `missing_remedy`,
    or get the code `MISSING` if that is None.
    """
    column = _one_column(ids, name, "factor" if are_levels else "level of clustering")
    if are_levels and own_order(ids) is not None:
        column = as_series(ids if column_labels(ids) is None else column)
    codes, distinct = factorize_levels(column) if are_levels else factorize(column)
    if not are_levels:  # doses such as 0.5 make ordinary levels
        _warn_of_floats(distinct, name)
    if distinct.dtype.kind == "O":
        codes, distinct = _screen_objects(codes, distinct, name, are_levels)
    missing = codes == MISSING
    if missing_remedy is not None and missing.any():
        raise ValueError(
            f"{name} has {missing.sum()} missing value(s) (None, NaN or blank), "
            f"the first at position {missing.argmax()}. {missing_remedy}"
        )
    return codes, distinct


def factorize(values: Data) -> tuple[Array, Any]:
    """Return codes and the distinct values of one column, sorted where they can be compared."""
    if isinstance(dtype := getattr(values, "dtype", None), pd.ArrowDtype) and hasattr(
        dtype.pyarrow_dtype,
        "storage_type",  # pandas cannot hash an extension, such as UUID
    ):
        values = np.array(values.tolist(), dtype=object)
    if isinstance(dtype, pd.CategoricalDtype):
        used = pd.Categorical(values).remove_unused_categories()
        return used.codes.astype(np.intp), used.categories
    if not isinstance(getattr(values, "dtype", None), pd.api.extensions.ExtensionDtype):
        values = as_array(values)
        if values.dtype.kind == "i" and len(values):
            low, high = int(values.min()), int(values.max())
            if high - low < 2 * len(values):  # a lookup table is much faster than hashing
                offsets = np.subtract(values, low, dtype=np.intp)
                used = np.bincount(offsets) > 0
                codes = offsets if used.all() else (np.cumsum(used) - 1)[offsets]
                return codes, np.flatnonzero(used) + low
        if values.dtype.kind in "UST":
            values = values.astype(object)
    try:
        return pd.factorize(values, sort=True)
    except TypeError:
        return pd.factorize(values)


def factorize_levels(values: Data) -> tuple[Array, Any]:
    """Do as `factorize` does, but with levels in single precision as their decimals."""
    codes, distinct = factorize(values)
    if distinct.dtype.kind == "f" and is_narrow(floats := as_array(distinct)):
        return codes, as_decimals(floats)
    return codes, distinct


def _one_column(ids: Data, name: str, role: str) -> Data:
    if isinstance(ids, pd.MultiIndex):
        ids = ids.to_frame()
    if isinstance(ids, pd.Series | pd.Index | pd.Categorical):
        return ids
    table = ids if column_labels(ids) is not None else as_array(ids)
    if len(table.shape) == 0:
        got = f"the text {ids!r}" if isinstance(ids, str) else repr(ids)
        raise ValueError(
            f"{name} must hold one value for each row; got {got}. "
            f"Pass the column itself, as in {name}=frame['column']; a name needs formula= or data=."
        )
    if len(table.shape) > 1 and tuple(table.shape[1:]) != (1,):
        raise ValueError(
            f"{name} must be one column, as there is one {role}; got shape "
            f"{table.shape}. {_COMBINE if role == 'factor' else _which_column(table)}"
        )
    return next(columns_of(table))


def _which_column(table: Data) -> str:
    """Advise on several columns of ids, of which one may hold the others' clusters whole."""
    labels = column_labels(table) or range(table.shape[1])
    if 0 < len(labels) <= _MOST_LEVELS_OF_IDS:
        codes = pd.DataFrame(np.transpose([factorize(column)[0] for column in columns_of(table)]))
        counts = codes.nunique()
        outer, inner = counts.argmin(), counts.argmax()
        if counts[outer] < counts[inner] == len(codes.drop_duplicates()):
            return (
                f"Column {labels[inner]!r} is nested in column {labels[outer]!r}, so pass the "
                f"outer one, {labels[outer]!r}, alone: the inner would make the standard errors "
                "too small."
            )
    return (
        "If they are crossed, as patients and raters are, that is two-way clustering, which is not "
        "supported: neither one alone, nor the two combined, gives the right standard errors. If "
        "one numbers the members of the other, as with teeth within patients, pass the outer one "
        "alone. Only if the two form one key, as when each centre numbers its own patients from 1, "
        "combine them, as in frame.groupby(['a', 'b']).ngroup()."
    )


def _warn_of_floats(distinct: Any, name: str) -> None:
    if pd.api.types.infer_dtype(distinct) not in ("floating", "mixed-integer-float"):
        return
    if distinct.dtype.kind == "O":
        distinct = [value for value in distinct if not isinstance(value, Integral)]
    distinct = np.asarray(distinct)
    fractional = distinct[distinct != np.floor(distinct)]
    if len(fractional):
        warn(
            f"{name} holds fractional numbers, such as {fractional[0]:g}, which look like weights "
            "or scaled values rather than cluster ids. Pass weights as sample_weight=, and keep "
            "the ids out of any transformer.",
            SuspiciousGroupsWarning,
        )
    elif (np.abs(distinct) >= 2.0 ** (np.finfo(distinct.dtype).nmant + 1)).any():
        warn(
            f"{name} holds floats too large to be exact, so distinct ids may have been merged. "
            "Read the ids again from their source, as integers or text.",
            SuspiciousGroupsWarning,
        )


def _screen_objects(codes: Array, distinct: Any, name: str, are_levels: bool) -> tuple[Array, Any]:
    """Treat blank text as missing, and warn of ids that look like slips for one another."""
    values = np.asarray(distinct, dtype=object)
    kind = pd.api.types.infer_dtype(values)
    if kind in ("integer", "floating", "mixed-integer-float", "boolean", "empty"):
        return codes, distinct
    plain = [str(value).strip().casefold() for value in values.tolist()]
    if kind != "string":
        plain = [text.removesuffix(".0") for text in plain]
    different = set(plain)
    blank = np.equal(np.array(plain, dtype=object), "") if "" in different else np.zeros(1, bool)
    if are_levels:
        plain = [plain_word(text) for text in plain]
    has_repeats = are_levels or len(different) < len(plain)
    if has_repeats and (repeated := [k for k, n in Counter(plain).items() if k and n > 1]):
        first, second = [v for v, text in zip(values, plain, strict=True) if text == repeated[0]][
            :2
        ]
        warn_of_lookalikes(name, first, second)
    if blank.any():
        renumbered = np.append(np.where(blank, MISSING, np.cumsum(~blank) - 1), MISSING)
        return renumbered[codes], distinct[~blank]
    return codes, distinct


def plain_word(text: str) -> str:
    """Undo the ways in which a typed word varies: case, spaces, accents' encoding, a full stop."""
    return unicodedata.normalize("NFKC", text.strip().casefold()).removesuffix(".")


def warn_of_lookalikes(name: str, first: Any, second: Any) -> None:
    """Warn of two values of a column that may be slips for one another."""
    warn(
        f"{name} has values that differ only in case, outer spaces or type, such as {first!r} and "
        f"{second!r}. They were kept distinct; tidy them if they mean the same.",
        SuspiciousGroupsWarning,
    )


def is_missing(values: Data) -> Array:
    """Tell which rows of a column or a table hold None, NaN or blank text."""
    table = values if isinstance(values, pd.Series) else as_table(values)
    if sparse.issparse(table):
        return np.isnan(abs(table) @ np.ones(table.shape[1]))
    missing = np.zeros(table.shape[0], dtype=bool)
    for column in columns_of(table):
        series = as_series(column)
        missing |= series.isna().to_numpy()
        if series.dtype.kind == "f":  # nullable floats can hold NaN beside their own NA
            missing |= np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
        elif series.dtype.kind in "OUST":
            blanks = [v for v in factorize(series)[1] if isinstance(v, str) and not v.strip()]
            missing |= series.isin(blanks).to_numpy(bool) if blanks else False
    return missing


def column_of_ids(columns: Mapping[str, Data], clusters: Clusters, groups: Data) -> str | None:
    """Name the first column that holds the ids `groups` of `clusters`, or other labels for them."""
    for name, column in columns.items():
        try:
            codes, distinct = factorize(column)
        except TypeError:  # cells such as lists
            continue
        if len(distinct) != clusters.count:
            continue
        if clusters.is_constant_within(codes):
            # A measurement of whole clusters also tells them apart; relabelled ids are not floats.
            is_label = distinct.dtype.kind != "f" and clusters.count < len(codes)
            ids = factorize(_one_column(groups, "groups", "level of clustering"))[1]
            if is_label or set(distinct.tolist()) <= set(ids.tolist()):
                return name
    return None
