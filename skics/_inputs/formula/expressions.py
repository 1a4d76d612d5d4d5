"""Evaluate one factor of a formula on the columns of a frame."""

import ast
import builtins
import re
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Data
from skics._core.messages import listing
from skics._inputs.formula.syntax import TEXT_OR_BACKTICKS, Factor

# These learn something from the training rows, which they keep in a dict of plain values.
_STATEFUL = ("bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly")
_FUNCTIONS = (*_STATEFUL, "I", "log", "log10", "log2", "exp", "exp2")
_CONSTANTS = ("np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff")
_TYPES = ("float", "int", "str", "bool")
_FROM_R = {
    "offset": "Pass exposure= to a Poisson model, which takes the logarithm itself.",
    "cbind": "For events out of n, put the events on the left and pass trials=. For several "
    "outcomes, write y1 + y2 ~ x.",
    "factor": "Write C(x).",
    "as.factor": "Write C(x).",
    "ordered": "Write C(x).",
    "relevel": "Write C(x, contr.treatment('reference')).",
    "strata": "Pass strata= to the fit of a Cox model.",
    "cluster": "Pass groups= to fit.",
    "ns": "Write cr(x, df=4, constraints='center').",
    "sqrt": "Write np.sqrt(x).",
    "c": "Write a list, as in [1, 2].",
}


class Declared(NamedTuple):
    """What C(...) was given."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


class Expression(ast.NodeTransformer):
    """A factor, compiled so that a name is a column unless it is called or is a module.

    `columns` lists the names that it reads.
    """

    def __init__(self, factor: Factor, available: Collection[str]) -> None:
        self.text, self.is_name = factor[0], factor[1] == "lookup"
        self.columns: list[str] = []
        self.n_states = 0
        self._available = available
        source = f"Q({self.text!r})" if self.is_name else TEXT_OR_BACKTICKS.sub(_as_q, self.text)
        tree = ast.parse(source.strip(), mode="eval")
        nodes = list(ast.walk(tree))
        self._bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            ast.unparse(node.target) for node in nodes if isinstance(node, ast.comprehension)
        }
        self._code = compile(ast.fix_missing_locations(self.visit(tree)), "<formula>", "eval")

    def evaluate(self, frame: Mapping[str, pd.Series], states: list[dict[str, Any]]) -> Any:
        """Return the factor's values. Empty `states` are filled from these rows."""
        from formulaic.transforms import TRANSFORMS

        names = {name: TRANSFORMS[name] for name in _FUNCTIONS + _CONSTANTS}
        names |= {"C": Declared, "Surv": _surv, "_frame": frame, "_states": states}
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
        return node if dotted.partition(".")[0] in _CONSTANTS else self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise ValueError(f"In formula, the ^ of {self.text} is no power. Write ** instead.")
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow):  # powers of integers would overflow in silence
            node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        if name == "Q":
            return self._column(ast.literal_eval(node.args[0]))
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
        return node

    def _column(self, name: str) -> ast.expr:
        self.columns.append(name)
        return _item("_frame", name)


def _as_q(match: re.Match[str]) -> str:
    return match[1] or f" Q({match[2]!r}) "


def _item(container: str, key: str | int) -> ast.expr:
    return ast.Subscript(ast.Name(container, ast.Load()), ast.Constant(key), ast.Load())


def _surv(*columns: Data) -> pd.DataFrame:
    if len(columns) != 2:
        raise ValueError("Surv takes a time and an event. For a start time, pass entry= to fit")
    return pd.DataFrame(dict(zip(("time", "event"), columns, strict=True)))
