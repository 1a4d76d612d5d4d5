"""Tell from an expression's form alone that a row's value depends on no other row.

The trees here have each column as ``_frame[name]``, and each summary of columns, whose training
value is remembered, as ``_summary(...)``.
"""

import ast
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from skics._inputs.formula.operands import zone_name

_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile", "len")
_SUMMARY_OPTIONS = ("q", "ddof", "method", "interpolation")
# Any argument of these may vary by row, as may those of numpy's ufuncs.
_FUNCTIONS = {"I", "Surv", "abs", "round", "log", "log2", "log10", "exp", "exp2"}
_FUNCTIONS |= {"np.where", "np.clip", "np.round", "np.isclose"}
_METHODS = {"abs", "add", "sub", "mul", "div", "pow", "between", "clip", "round", "where", "mask"}
_METHODS |= {"eq", "ne", "lt", "le", "gt", "ge"}
# In these only the first may, and the others are settings.
_FUNCTIONS_OF_ONE = {"C", "bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly"}
_FUNCTIONS_OF_ONE |= {"np.isin", "np.digitize", "np.interp", "np.asarray", "pd.cut"}
_METHODS_OF_ONE = {"astype", "isin", "map", "apply", "replace", "to_numpy"}
_ACCESSORS = ("dt", "str")
_ACROSS_ROWS = ("cat", "get_dummies")


def is_row_wise(node: ast.AST) -> bool:
    """Tell whether a tree is made of known parts that work row by row. False means not sure."""
    match node:
        case ast.Constant() | ast.Attribute(ast.Name("np")) | ast.Subscript(ast.Name("_frame")):
            return True
        case ast.BinOp(left, op, right):
            return not isinstance(op, ast.MatMult) and is_row_wise(left) and is_row_wise(right)
        case ast.UnaryOp(_, operand) | ast.Attribute(operand, "values"):
            return is_row_wise(operand)
        case ast.Compare(left, _, others):
            return all(map(is_row_wise, [left, *others]))
        case ast.Attribute(ast.Attribute(ast.Subscript(ast.Name("_frame")), "cat"), "codes"):
            return True  # new rows are given the training levels
        case ast.Attribute(ast.Attribute(column, accessor), name):
            return accessor in _ACCESSORS and name not in _ACROSS_ROWS and is_row_wise(column)
        case ast.Call():
            return _is_row_wise_call(node)
    return False


def _is_row_wise_call(node: ast.Call) -> bool:
    name, arguments = ast.unparse(node.func), [*node.args, *(k.value for k in node.keywords)]
    if name == "_summary":
        return True
    ufunc = getattr(np, name[3:], None) if name.startswith("np.") else None
    if name in _FUNCTIONS or (isinstance(ufunc, np.ufunc) and ufunc.signature is None):
        return all(map(is_row_wise, arguments))
    if name == "pd.cut":  # a number of bins would divide the range of the rows at hand
        bins = [*node.args[1:2], *(k.value for k in node.keywords if k.arg == "bins")]
        if not bins or not isinstance(bins[0], ast.List | ast.Tuple):
            return False
    if name in _FUNCTIONS_OF_ONE:
        return bool(node.args) and is_row_wise(arguments[0]) and _are_settings(arguments[1:])
    if not isinstance(node.func, ast.Attribute):
        return False
    if node.func.attr in _METHODS and all(map(is_row_wise, [node.func.value, *arguments])):
        return True
    is_of_one = node.func.attr in _METHODS_OF_ONE and is_row_wise(node.func.value)
    return (is_of_one or is_row_wise(node.func)) and _are_settings(arguments)


def _are_settings(nodes: list[Any]) -> bool:
    """Tell whether trees read columns only through summaries."""
    return all(
        (isinstance(node, ast.Call) and ast.unparse(node.func) == "_summary")
        or (getattr(node, "id", "") != "_frame" and _are_settings([*ast.iter_child_nodes(node)]))
        for node in nodes
    )


def is_summary(node: ast.Call) -> bool:
    """Tell whether a call reduces a column, or some of its rows, as ``x.mean()`` does."""
    owner, _, name = ast.unparse(node.func).rpartition(".")
    name = name.removeprefix("nan")
    operands = node.args if owner in ("", "np") else [node.func.value, *node.args]  # type: ignore[attr-defined]
    if name not in _SUMMARIES or not 1 <= len(operands) <= 1 + (name in ("quantile", "percentile")):
        return False
    column = operands[0]
    if isinstance(column, ast.Subscript) and not is_row_wise(column):
        column = column.value
    has_plain_options = all(option.arg in _SUMMARY_OPTIONS for option in node.keywords)
    return has_plain_options and is_row_wise(column) and not _are_settings([column])


def to_stored(summary: Any) -> Any:
    """Return the value of a summary with no class of pandas in it."""
    if isinstance(summary, pd.Series):
        return {label: to_stored(value) for label, value in summary.items()}
    if isinstance(summary, pd.Timestamp) and summary.tz is not None:
        return to_stored(summary.tz_convert(None)), zone_name(summary.tz)
    if isinstance(summary, pd.Timestamp):
        return summary.to_pydatetime(warn=False)
    return summary.to_pytimedelta() if isinstance(summary, pd.Timedelta) else summary


def from_stored(stored: Any) -> Any:
    """Undo `to_stored`."""
    if isinstance(stored, tuple):  # a time in UTC, and its zone
        return pd.Timestamp(stored[0], tz="UTC").tz_convert(stored[1])
    if isinstance(stored, datetime | timedelta):
        return (pd.Timestamp if isinstance(stored, datetime) else pd.Timedelta)(stored)
    return (
        pd.Series({k: from_stored(v) for k, v in stored.items()})
        if isinstance(stored, dict)
        else stored
    )
