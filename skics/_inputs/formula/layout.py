"""Have formulaic code the factors and multiply out the terms."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, check_covariance_size
from skics._inputs.formula.expressions import Declared
from skics._inputs.formula.syntax import Factor

# With this many columns the matrix is mostly dummies, and is built sparse.
_SPARSE_COLUMNS = 100
_SHIELD = "\0"


class Columns(NamedTuple):
    """A formula's features without any intercept, their names, and each term's positions."""

    matrix: Data
    names: list[str]
    positions: list[list[int]]


def lay_out(
    terms: list[list[Factor]], intercept: bool, parts: dict[str, Any], n_rows: int
) -> Columns:
    """Build the first rows, from each factor's numbers or its `Declared` Categorical."""
    from formulaic import Formula
    from formulaic.parser import types
    from formulaic.transforms import C, encode_contrasts

    context, widths = {}, {}
    for text, part in parts.items():
        if not isinstance(part, Declared):
            context[_key(text)] = _as_floats(part, n_rows)
            continue
        coded = part.data.cat.rename_categories(_shielded)[:n_rows]
        if part.contrasts is not None:
            with naming(text):
                encode_contrasts(coded[:1], part.contrasts, reduced_rank=True)
        context[_key(text)] = C(coded, part.contrasts, spans_intercept=part.spans_intercept)
        widths[text] = len(coded.cat.categories)
    width = sum(math.prod(widths.get(text, 1) for text, _ in term) for term in terms)
    check_covariance_size(width, "Merge levels, or drop an interaction, in formula.")
    theirs = [
        types.Term(
            types.Factor(text, eval_method="literal")
            if kind == "literal"
            else types.Factor(_key(text), eval_method="lookup")
            for text, kind in term
        )
        for term in [[("1", "literal")]] * intercept + terms
    ]
    is_sparse, first = width >= _SPARSE_COLUMNS, int(intercept)
    matrix: Any = Formula(theirs, _ordering="none").get_model_matrix(
        pd.DataFrame(index=pd.RangeIndex(n_rows)),
        context=context,
        na_action="ignore",
        output="sparse" if is_sparse else "numpy",
    )
    spec = matrix.model_spec
    return Columns(
        (matrix.tocsr() if is_sparse else np.asarray(matrix, dtype=float))[:, first:],
        [name.replace(_SHIELD, "") for name in spec.column_names][first:],
        [[at - first for at in positions] for positions in spec.term_indices.values()][first:],
    )


def _key(text: str) -> str:
    """Hide a column that is called 1, which formulaic would take for the intercept."""
    return _SHIELD + text if text == "1" else text


def _shielded(level: Any) -> Any:
    """Hide a leading __, for which formulaic would drop a level's column unannounced."""
    return _SHIELD + level if isinstance(level, str) and level.startswith("__") else level


@contextmanager
def naming(text: str) -> Iterator[None]:
    """Say which factor's contrasts formulaic could not use."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"In formula, the contrasts of {text} cannot be used: {error}") from error


def _as_floats(values: Any, n_rows: int) -> Any:
    """Return the first rows of numbers. All the rows of a table keep their columns' names."""
    if isinstance(values, pd.Series) or np.ndim(values) == 1:
        return np.asarray(values, dtype=float)[:n_rows]
    table = as_matrix(values)
    is_whole = len(table) == n_rows and (isinstance(values, dict) or table.dtype == float)
    return values if is_whole else table[:n_rows].astype(float)


def as_matrix(values: Any) -> Array:
    """Return anything that a factor gives as a (rows, columns) array."""
    if isinstance(values, dict):
        return np.column_stack(list(values.values()))
    table = np.atleast_1d(values.data if isinstance(values, Declared) else values)
    return np.asarray(table).reshape(len(table), math.prod(table.shape[1:]))
