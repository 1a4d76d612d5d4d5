"""Evaluate one factor of a formula on the columns of a frame."""

import ast
import builtins
import operator
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Data
from skics._core.messages import listing
from skics._inputs.formula.operands import compute, with_dates_as_times
from skics._inputs.formula.row_wise import from_stored, is_row_wise, is_summary, to_stored
from skics._inputs.formula.syntax import TEXT_OR_BACKTICKS, Factor

# These learn something from the training rows, which they keep in a dict of plain values.
_STATEFUL = ("bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly")
_FUNCTIONS = (*_STATEFUL, "I", "log", "log10", "log2", "exp", "exp2")
_CONSTANTS = ("np", "pd", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff")
_TYPES = ("float", "int", "str", "bool")
_LOG_BASES = {"log": np.e, "log1p": np.e, "log2": 2.0, "log10": 10.0}
_FROM_R = {
    "offset": "Pass exposure= to a Poisson model, which takes the logarithm itself.",
    "cbind": "For events out of n, put the events on the left and pass trials=. For several "
    "outcomes, write y1 + y2 ~ x.",
    "factor": "Write C(x).",
    "ordered": "Write C(x).",
    "relevel": "Write C(x, contr.treatment('reference')).",
    "strata": "Pass strata= to the fit of a Cox model.",
    "cluster": "Pass groups= to fit.",
    "ns": "Write cr(x, df=4, constraints='center').",
    "sqrt": "Write np.sqrt(x).",
    "c": "Write a list, as in [1, 2].",
    "cut": "Write pd.cut(x, [0, 10, 20]).",
    "ifelse": "Write np.where(test, yes, no).",
    "interaction": "Write C(a):C(b).",
}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
    ast.Invert: "invert",
    ast.USub: "neg",
    ast.UAdd: "pos",
}


class Declared(NamedTuple):
    """What C(...) was given."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


class Expression(ast.NodeTransformer):
    """A factor, compiled so that a name is a column unless it is called or is a module.

    `columns` lists the names that it reads. `is_row_wise` is True where its form proves that.
    `compared` holds, by column, the levels that it is compared with.
    `event_columns` lists those from which Surv computes its event, and not its time.
    `as_numpy` keeps numpy's own arithmetic, for models that were fitted with it.
    """

    def __init__(self, factor: Factor, available: Collection[str], as_numpy: bool = False) -> None:
        self.text, self.is_name = factor[0], factor[1] == "lookup"
        self.columns: list[str] = []
        self.n_states = self.n_summaries = 0
        self._available = available
        source = f"Q({self.text!r})" if self.is_name else TEXT_OR_BACKTICKS.sub(_as_q, self.text)
        tree = ast.parse(source.strip(), mode="eval")
        self._bound = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.arg) or isinstance(getattr(node, "ctx", None), ast.Store)
            if isinstance(node, ast.arg | ast.Name)
        }
        tree = self.visit(tree)
        self.is_row_wise = is_row_wise(tree.body)
        self.compared = _compared_levels(tree)
        self.event_columns = _event_columns(tree.body)
        if not (as_numpy or self.is_name):
            tree = _Arithmetic().visit(tree)
        self._code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def evaluate(
        self,
        frame: Mapping[str, pd.Series],
        states: list[dict[str, Any]],
        summaries: dict[int, Any],
    ) -> Any:
        """Return the factor's values. What `states` and `summaries` lack is learned here."""
        from formulaic.transforms import TRANSFORMS

        def summary(number: int, compute: Callable[[], Any]) -> Any:
            if number not in summaries:
                summaries[number] = to_stored(compute())
            return from_stored(summaries[number])

        names = {name: TRANSFORMS.get(name) for name in _FUNCTIONS + _CONSTANTS}
        names |= {"pd": pd, "C": _declare, "Surv": _surv, "log": _log, "_operator": operator}
        names |= {"_frame": frame, "_states": states, "_summary": summary}
        names |= {"_compute": compute, "_operand": with_dates_as_times}
        if any(states):  # beyond its training range, a B-spline keeps its last value
            names["bs"] = partial(names["bs"], extrapolation="clip")
        with np.errstate(all="ignore"):
            return eval(self._code, names)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_fixed = node.id in _CONSTANTS + _TYPES and node.id not in self._available
        return node if is_fixed or node.id in self._bound else self._column(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in self._available:  # a name with a dot, as R makes them
            return self._column(dotted)
        root = dotted.partition(".")[0]
        is_module = root in _CONSTANTS and (root != "pd" or root not in self._available)
        return node if is_module and "(" not in dotted else self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise ValueError(f"In formula, the ^ of {self.text} is no power. Write ** instead.")
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow):  # integers have no negative powers
            node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        if isinstance(node.ops[0], ast.In | ast.NotIn) and not names & self._bound:
            raise ValueError(f"In formula, {self.text} uses 'in'. Write x.isin([1, 2]).")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        if name == "Q":
            if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                raise ValueError(f"In formula, {self.text} must give Q one name, in quotes.")
            return self._column(str(node.args[0].value))
        is_known = name in (*_FUNCTIONS, *_CONSTANTS, "C", "Surv") or hasattr(builtins, name)
        if isinstance(node.func, ast.Name) and not is_known:
            remedy = _FROM_R.get(name, f"Use np, or one of {listing(['C', *_FUNCTIONS], 20)}.")
            raise ValueError(f"formula calls {name}(), which it does not know. {remedy}")
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name in _STATEFUL:
            node.keywords.append(ast.keyword("_state", _item("_states", self.n_states)))
            self.n_states += 1
        if any(getattr(n, "id", None) in self._bound for n in ast.walk(node)) or not is_summary(
            node
        ):
            return node
        self.n_summaries += 1
        later = ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)
        return _call("_summary", ast.Constant(self.n_summaries), later)

    def _column(self, name: str) -> ast.expr:
        self.columns.append(name)
        return _item("_frame", name)


class _Arithmetic(ast.NodeTransformer):
    """Send every operator and call through `compute`."""

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return _call("_operand", node) if _is_column(node) else self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return self._operator(node, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return self._operator(node, node.operand)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func) == "C" and node.args and _is_column(node.args[0]):
            node.args[1:] = map(self.visit, node.args[1:])  # its values are the levels' names
            return node
        self.generic_visit(node)
        return ast.Call(ast.Name("_compute", ast.Load()), [node.func, *node.args], node.keywords)

    def _operator(self, node: ast.BinOp | ast.UnaryOp, *operands: ast.expr) -> ast.AST:
        if type(node.op) not in _OPERATORS:
            return self.generic_visit(node)
        module = ast.Name("_operator", ast.Load())
        function = ast.Attribute(module, _OPERATORS[type(node.op)], ast.Load())
        return _call("_compute", function, *map(self.visit, operands))


def log_base(factor: Factor) -> float | None:
    """Return the base, if a factor is the logarithm of something."""
    if factor[1] != "python":
        return None
    node = ast.parse(TEXT_OR_BACKTICKS.sub(_as_q, factor[0]).strip(), mode="eval").body
    while isinstance(node, ast.Call) and ast.unparse(node.func) == "I" and node.args:
        node = node.args[0]
    if not isinstance(node, ast.Call):
        return None
    match ast.unparse(node.func), [*node.args[1:], *(option.value for option in node.keywords)]:
        case name, []:
            return _LOG_BASES.get(name.removeprefix("np."))
        case "log", [ast.Constant(int(base) | float(base))]:
            return float(base)
    return None


def _compared_levels(tree: ast.AST) -> dict[str, list[Any]]:
    """Find a column's comparisons with text, as in x == "a", and with any list, as in x.isin."""
    found: dict[str, list[Any]] = {}
    for node in ast.walk(tree):
        match node:
            case (
                ast.Compare(column, [ast.Eq() | ast.NotEq()], [ast.Constant(str() as level)])
                | ast.Compare(ast.Constant(str() as level), [ast.Eq() | ast.NotEq()], [column])
                | ast.Call(ast.Attribute(column, "eq" | "ne"), [ast.Constant(str() as level)])
            ):
                levels: list[Any] = [level]
            case ast.Call(ast.Attribute(column, "isin"), [listed]) | ast.Call(
                ast.Attribute(ast.Name("np"), "isin"), [column, listed]
            ):
                items = getattr(listed, "elts", [])
                levels = [item.value for item in items if isinstance(item, ast.Constant)]
            case _:
                continue
        if isinstance(column, ast.Subscript) and _is_column(column):
            found.setdefault(ast.literal_eval(column.slice), []).extend(levels)
    return found


def _event_columns(node: ast.expr) -> list[str]:
    if not isinstance(node, ast.Call) or ast.unparse(node.func) != "Surv":
        return []
    given = dict(zip(["time", "event"], node.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
    if set(given) != {"time", "event"} or _is_column(given["event"]):
        return []
    of_time, of_event = (_columns_in(given[role]) for role in ("time", "event"))
    return sorted(of_event - of_time)


def _columns_in(node: ast.expr) -> set[str]:
    parts = (part for part in ast.walk(node) if isinstance(part, ast.Subscript))
    return {ast.literal_eval(part.slice) for part in parts if _is_column(part)}


def _as_q(match: re.Match[str]) -> str:
    return match[1] or f" Q({match[2]!r}) "


def _item(container: str, key: str | int) -> ast.expr:
    return ast.Subscript(ast.Name(container, ast.Load()), ast.Constant(key), ast.Load())


def _is_column(node: ast.expr) -> bool:
    return isinstance(node, ast.Subscript) and ast.unparse(node.value) == "_frame"


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _declare(*arguments: Any, **options: Any) -> Declared:
    declared = Declared(*arguments, **options)
    if isinstance(declared.contrasts, list | tuple | str) and np.ndim(declared.contrasts) < 2:
        raise ValueError(
            "C takes contrasts second. Write C(x, levels=[...]) for an order, or "
            "C(x, contr.treatment('level')) for a reference"
        )
    return declared


def _log(x: Data, base: float | None = None) -> Data:
    return compute(np.log, x) / (1 if base is None else compute(np.log, base))


def _surv(time: Data, event: Data = None, *more: Data, **others: Data) -> pd.DataFrame:
    if event is None or more or others:
        raise ValueError("Surv takes a time and an event. For a start time, pass entry= to fit")
    return pd.DataFrame({"time": time, "event": event})
