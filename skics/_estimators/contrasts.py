"""Read the hypothesis of a Wald test."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.messages import listing
from skics._inputs.numeric import float_array, float_column

_FILL = "Use finite numbers throughout."
# Stand-ins for names, with nothing but numbers and arithmetic between them.
_ARITHMETIC = re.compile(r"[-+*/()\s\d.eE,]*(_\d+_[-+*/()\s\d.eE,]*)+")


def read_contrasts(terms: Data, index: pd.Index, whole: Mapping[str, list[str]]) -> Array:
    """Return the (q, n_params) matrix that names, `whole` terms or contrasts stand for."""
    if isinstance(terms, str) or (index.nlevels == 2 and _is_pair(terms)):
        terms = [terms]
    if not hasattr(terms, "__len__") or len(terms) == 0:
        raise ValueError(f"terms must hold term names or a contrast matrix; got {terms!r}.")
    if isinstance(terms, Mapping):
        weights = float_column(list(terms.values()), "terms", _FILL)
        terms = [weights @ _one_each(list(terms), index)]
    if isinstance(terms, pd.Series) and terms.dtype == object:
        terms = terms.infer_objects()
    if isinstance(terms, pd.Series) and terms.dtype.kind in "biuf":
        terms = terms.to_frame().T if not isinstance(terms.index, pd.RangeIndex) else terms
    if isinstance(terms, pd.DataFrame) and not isinstance(terms.columns, pd.RangeIndex):
        matrix = float_array(terms, "terms", _FILL) @ _one_each(list(terms.columns), index)
    elif not isinstance(terms, pd.DataFrame) and all(
        isinstance(t, str) or _is_pair(t) for t in terms
    ):
        matrix = _named([name for term in terms for name in _columns_of(term, whole)], index)
    else:
        matrix = np.atleast_2d(float_array(terms, "terms", _FILL))
    if matrix.shape[1] != len(index):
        raise ValueError(
            f"terms has {matrix.shape[1]} column(s), but a contrast needs one for each of the "
            f"{len(index)} entries of params_: {listing(index)}."
        )
    balanced = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    if np.linalg.matrix_rank(balanced) < len(matrix):
        raise ValueError("terms holds repeated, zero or linearly dependent contrasts. Drop those.")
    return matrix


def read_hypothesis(
    terms: Data, value: Data, index: pd.Index, whole: Mapping[str, list[str]]
) -> tuple[Array, Array]:
    """Return the contrasts and their null values. Text that names no term is read as equations."""
    texts = [terms] if isinstance(terms, str) else terms
    names = set(index.get_level_values("term"))
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        unknown = [text for text in texts if not set(_columns_of(text, whole)) <= names]
        masked = [_without_names(text, names | set(whole))[0] for text in unknown]
        if masked and all("=" in text or _ARITHMETIC.fullmatch(text) for text in masked):
            if np.any(value) and any("=" in text for text in masked):
                raise ValueError(
                    "terms holds equations, which give their own values. Leave value out."
                )
            matrix, values = _equations(texts, index, whole)
            return matrix, values + _read_null_values(value, _labels_of(terms, matrix, index))
    matrix = read_contrasts(terms, index, whole)
    return matrix, _read_null_values(value, _labels_of(terms, matrix, index))


def _without_names(text: str, names: Collection[str]) -> tuple[str, list[str]]:
    """Put a stand-in for each name, which may hold spaces and signs; also return those names."""
    found: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        found.append(match[0].strip("`") if match[0] not in names else match[0])
        return f" _{len(found) - 1}_ "

    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.])`?(?:{longest_first})`?(?![\w.\[(])", stand_in, text), found


def _equations(
    texts: Sequence[str], index: pd.Index, whole: Mapping[str, list[str]]
) -> tuple[Array, Array]:
    """Read linear equations. An expression without "=" equals zero, and a = b = 0 is two."""
    names = dict.fromkeys(index.get_level_values("term"))
    respelt = (next((k for k in whole if whole[k] is _columns_of(t, whole)), t) for t in texts)
    text, found = _without_names(", ".join(respelt), {*names, *whole})
    # A name may stand for several parameters: a factor's columns, or a term of each outcome.
    parameters = [_named(_columns_of(name, whole), index) for name in found]
    matrices, values = [], []
    try:
        for equation in text.replace("==", "=").split(","):
            sides = [*equation.split("="), *["0"] * ("=" not in equation)]
            forms = [
                _linear(ast.parse(side.strip(), mode="eval").body, len(found)) for side in sides
            ]
            for form in -np.diff(forms, axis=0):
                used = np.flatnonzero(form[:-1])
                matrices.append(
                    np.tensordot(form[used], np.stack([parameters[at] for at in used]), 1)
                )
                values += [-form[-1]] * len(matrices[-1])
    except (SyntaxError, ValueError):
        raise ValueError(
            f"terms={', '.join(texts)!r} cannot be read. Write linear equations, such as "
            f"'2 * a - b = 0', in the names of summary(): {listing(names, 30)}."
        ) from None
    return read_contrasts(np.vstack(matrices), index, {}), np.array(values)


def _linear(node: ast.expr, n_names: int) -> Array:
    """Return an expression's coefficient for each stand-in, and then its constant."""
    unit = np.eye(n_names + 1)
    match node:
        case ast.Constant(int(number) | float(number)):
            return number * unit[-1]
        case ast.Name(name) if re.fullmatch(r"_\d+_", name) and int(name[1:-1]) < n_names:
            return unit[int(name[1:-1])]
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _linear(operand, n_names) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            first, second = _linear(left, n_names), _linear(right, n_names)
            match operator:
                case ast.Add():
                    return first + second
                case ast.Sub():
                    return first - second
                case ast.Mult() if not first[:-1].any():
                    return first[-1] * second
                case ast.Mult() if not second[:-1].any():
                    return first * second[-1]
                case ast.Div() if second[-1] and not second[:-1].any():
                    return first / second[-1]
    raise ValueError("The expression is not linear.")


def _labels_of(terms: Data, matrix: Array, index: pd.Index) -> list[Any]:
    """Name each contrast: as a table of them does, by its one parameter, or by its own text."""
    if isinstance(terms, pd.DataFrame) and not isinstance(terms.index, pd.RangeIndex):
        return terms.index.tolist()
    texts = [terms] if isinstance(terms, str) else terms
    is_text = isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)
    own = texts if is_text and len(texts) == len(matrix) else [None] * len(matrix)
    is_plain = (np.count_nonzero(matrix, axis=1) == 1) & (matrix.sum(axis=1) == 1)
    return [
        index[row.argmax()] if plain else text
        for row, plain, text in zip(matrix, is_plain, own, strict=True)
    ]


def _read_null_values(value: Data, labels: list[Any]) -> Array:
    """Return one null value, or one for each contrast. Those that have labels go by them."""
    q = len(labels)
    if isinstance(value, Mapping | pd.Series):
        given = dict(value.items())
        # With several outcomes, a term's name stands for it in each.
        keys = [k[1] if isinstance(k, tuple) and k not in given else k for k in labels]
        if all(key in given for key in keys):
            value = [given[key] for key in keys]
        elif isinstance(value, Mapping) or any(isinstance(key, str | tuple) for key in given):
            raise ValueError(
                f"value has the labels {listing(given)}, but the contrasts are {listing(labels)}. "
                "Use those, or pass a list, which goes by position."
            )
    values = float_column([value] if np.ndim(value) == 0 else value, "value", _FILL)
    if len(values) not in (1, q):
        raise ValueError(
            f"value has {len(values)} entries. Pass one, or one for each of {q} term(s)."
        )
    return values


def _is_pair(term: object) -> bool:
    return isinstance(term, tuple) and len(term) == 2 and isinstance(term[1], str)


def _columns_of(term: Any, whole: Mapping[str, list[str]]) -> list[Any]:
    """Return the names in a term of a formula, however it is spaced or an interaction ordered."""
    if not isinstance(term, str):
        return [(term[0], name) for name in _columns_of(term[1], whole)]
    if term in whole or any(term in names for names in whole.values()):
        return whole.get(term, [term])

    def parts(text: str) -> list[str]:
        return sorted(re.sub(r"[\s`]", "", text).replace('"', "'").split(":"))

    return next((names for text, names in whole.items() if parts(text) == parts(term)), [term])


def _one_each(names: list[Data], index: pd.Index) -> Array:
    matrix = _named(names, index)
    if len(matrix) != len(names):
        raise ValueError(
            "Each name in a contrast must stand for one parameter, but terms has one that stands "
            f"for several. Use those of summary(): {listing(index, 30)}."
        )
    return matrix


def _named(names: list[Data], index: pd.Index) -> Array:
    entries, terms = index.tolist(), index.get_level_values("term").tolist()
    n_outcomes = 1 if index.nlevels == 1 else index.get_level_values(0).nunique()
    positions = []
    for name in names:
        found = [
            at
            for at, entry in enumerate(terms if isinstance(name, str) else entries)
            if entry == name
        ]
        if len(found) != (n_outcomes if isinstance(name, str) else 1):
            raise ValueError(
                f"terms names {name!r}, which must match exactly one of the model's terms: "
                f"{listing(index, 30)}."
            )
        positions += found
    return np.eye(len(index))[positions]
