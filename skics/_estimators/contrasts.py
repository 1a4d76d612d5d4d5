"""Read the hypothesis of a Wald test."""

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.messages import listing
from skics._inputs.numeric import float_array, float_column

_FILL = "Use finite numbers throughout."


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
        if unknown and all("=" in _without_names(text, names)[0] for text in unknown):
            if np.any(value):
                raise ValueError(
                    "terms holds equations, which give their own values. Leave value out."
                )
            return _equations(texts, index, whole)
    matrix = read_contrasts(terms, index, whole)
    return matrix, _read_null_values(value, len(matrix))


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
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    names = dict.fromkeys(index.get_level_values("term"))
    parts = [
        t if "=" in _without_names(t, names)[0] else ", ".join(_columns_of(t, whole)) for t in texts
    ]
    text, found = _without_names(", ".join(parts), names)
    # formulaic takes one "=" at a time, where a = b = 0 means two.
    sides = (part.replace("==", "=").split("=") for part in text.split(","))
    text = ", ".join(
        f"{a} = {b}" for s in sides for a, b in itertools.pairwise(s + ["0"] * (len(s) == 1))
    )
    stand_ins, constraints = [f"_{at}_" for at in range(len(found))], None
    with suppress(FormulaicError, ArithmeticError, KeyError, RuntimeError, SyntaxError, ValueError):
        constraints = LinearConstraints.from_spec(_for_formulaic(text), stand_ins)
    if constraints is None or not found:
        raise ValueError(
            f"terms={', '.join(texts)!r} cannot be read. Write linear equations, such as "
            f"'2 * a - b = 0', in the names of summary(): {listing(names, 30)}."
        )
    # With several outcomes, an equation holds in each.
    each = np.array([_named([name], index) for name in found])
    matrix = np.einsum("qn,nkp->qkp", constraints.constraint_matrix, each).reshape(-1, len(index))
    values = np.repeat(constraints.constraint_values, each.shape[1]).astype(float)
    return read_contrasts(matrix, index, {}), values


def _for_formulaic(text: str) -> str:
    """Write out what formulaic cannot parse: powers of ten, and a minus that follows no term."""
    text = re.sub(r"[\d.]+[eE][-+]?\d+", lambda m: np.format_float_positional(float(m[0])), text)
    return re.sub(r"(^|[=,(])\s*-", r"\1 0 -", text)


def _read_null_values(value: Data, q: int) -> Array:
    """Return one null value, or one for each of q contrasts."""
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
