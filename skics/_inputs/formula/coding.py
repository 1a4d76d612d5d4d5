"""A formula, with all that it has learned from the training rows."""

import copy
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias, cast

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, check_covariance_size, check_memory
from skics._core.messages import listing
from skics._inputs.formula.expressions import Declared, Expression
from skics._inputs.formula.factors import as_levels, is_factor, learn_levels, refuse_numbers_as_text
from skics._inputs.formula.syntax import Factor, parse
from skics._inputs.numeric import check_finite, column_name, narrowed, numeric_column
from skics._inputs.tables import column_labels

Frame: TypeAlias = dict[str, pd.Series]
# With this many columns the matrix is mostly dummies, and is built sparse.
_SPARSE_COLUMNS = 100
_PROBE_ROWS = 40
_SHIELD = "\0"
_PLAIN_C = re.compile(r"C\(([\w.]+|`[^`]+`)[,)]")


@dataclass
class Coding:
    """How a frame becomes an outcome and features. Every field holds plain values.

    Attributes
    ----------
    outcomes, terms, intercept : as in `Parsed`.
    available : the frame's names, which decide between a column and a module or attribute.
    levels, states : by the text of a factor, its levels and what its transforms have learned.
    names : the names of the features.
    term_columns : by the text of a term, the positions of its features.
    not_row_wise : factors, such as x - x.mean(), whose value in a row depends on the other rows.
    """

    formula: str
    outcomes: list[Factor]
    terms: list[list[Factor]]
    intercept: bool
    available: list[str]
    levels: dict[str, list[Any]] = field(default_factory=dict)
    states: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    names: list[str] | None = None
    term_columns: dict[str, list[int]] = field(default_factory=dict)
    not_row_wise: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, formula: Any, table: Data, taken: Collection[Any], intercept: bool | None) -> Self:
        """Parse a formula; a dot leaves out the `taken` columns.

        `intercept` is False to fit none, and None for a model that has its own.
        """
        labels = [k.lstrip("\ufeff") for k in column_labels(table) or [] if isinstance(k, str)]
        outcomes = parse(formula, labels).outcomes
        taken = {
            *(str(name).lstrip("\ufeff") for name in taken),
            *(name for one in outcomes for name in Expression(one, labels).columns),
        }
        parsed = parse(formula, [label for label in labels if label not in taken])
        has_intercept = intercept is None or (intercept and parsed.intercept)
        return cls(formula, outcomes, parsed.terms, has_intercept, labels)

    def columns(self, with_outcome: bool) -> list[str]:
        """Return the names of the columns that are read."""
        factors = self.outcomes * with_outcome + self._factors()
        return list(dict.fromkeys(name for one in factors for name in self._compiled(one).columns))

    def outcome(self, frame: Frame) -> Data:
        """Return the left side: one column, or a table of them."""
        columns = {}
        for factor in self.outcomes:
            values = self._evaluate(factor, frame)
            if isinstance(values, Declared):
                values = _declared_outcome(values)
            elif not is_factor(values):
                self._check_numbers(factor, values, frame)
            elif not all(str(level).isdigit() for level in pd.unique(values)):
                refuse_numbers_as_text(values, self._name(factor))
            columns[factor[0]] = values
        return pd.DataFrame(columns) if len(columns) > 1 else values

    def learn(self, frame: Frame, n_rows: int, counts: Array | None) -> Data:
        """Fix the levels and transforms from these rows, and return their features."""
        values = {}
        for factor in self._factors():
            compiled = self._compiled(factor)
            if counts is not None and compiled.n_states:  # knots are those of the members
                check_memory(8.0 * counts.sum(), f"{factor[0]} of every trial", "Compute it first.")
                members = np.repeat(np.arange(n_rows), counts.astype(np.intp))
                self._evaluate(factor, take_frame(frame, members, compiled.columns))
            values[factor] = found = self._evaluate(factor, frame)
            if is_factor(found):
                if not isinstance(found, Declared):
                    remedy = f" If they are labels, write C({factor[0]})."
                    refuse_numbers_as_text(found, self._name(factor), remedy)
                self.levels[factor[0]] = learn_levels(_declared(found), self._name(factor))
            if not compiled.is_name and not self._is_row_wise(factor, found, frame, n_rows):
                self.not_row_wise.append(factor[0])
        matrix, spec = self._lay_out(values, frame, n_rows)
        first = int(self.intercept)
        self.names = [name.replace(_SHIELD, "") for name in spec.column_names][first:]
        for term, positions in zip(self.terms, [*spec.term_indices.values()][first:], strict=True):
            self.term_columns[":".join(text for text, _ in term)] = [at - first for at in positions]
        return matrix

    def features(self, frame: Frame, n_rows: int) -> Data:
        """Return the features of new rows."""
        if self.not_row_wise:
            raise ValueError(
                f"In formula, {self.not_row_wise[0]} depends on the other rows, so it would mean "
                "something else for new data. Use center(), scale() or bs(), which remember the "
                "training rows, or compute the column first."
            )
        values = {factor: self._evaluate(factor, frame) for factor in self._factors()}
        return self._lay_out(values, frame, n_rows)[0]

    def references(self) -> dict[str, Any]:
        """Return the level that each factor's dummies are compared with."""
        found = {}
        for text, levels in self.levels.items():
            names = [(self.names or [])[at] for at in self.term_columns.get(text, [])]
            left = [level for level in levels if f"{text}[T.{level}]" not in names]
            if len(left) == 1:
                found[match[1] if (match := _PLAIN_C.match(text)) else text] = left[0]
        return found

    def _factors(self) -> list[Factor]:
        factors = (tuple(f) for term in self.terms for f in term if f[1] != "literal")
        return cast(list[Factor], list(dict.fromkeys(factors)))

    def _compiled(self, factor: Factor) -> Expression:
        return Expression(factor, self.available)

    def _name(self, factor: Factor) -> str:
        compiled = self._compiled(factor)
        if compiled.is_name:
            return column_name("X", compiled.text)
        return f"{compiled.text}, from column {listing(dict.fromkeys(compiled.columns))} of X,"

    def _evaluate(self, factor: Factor, frame: Frame) -> Any:
        compiled = self._compiled(factor)
        states = self.states.setdefault(factor[0], [{} for _ in range(compiled.n_states)])
        try:
            return compiled.evaluate(frame, copy.deepcopy(states) if any(states) else states)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            for name in compiled.columns:
                refuse_numbers_as_text(frame[name], column_name("X", name))
            raise ValueError(f"In formula, {factor[0]} cannot be evaluated: {error}.") from error

    def _is_row_wise(self, factor: Factor, whole: Any, frame: Frame, n_rows: int) -> bool:
        """Tell whether a few rows alone give the values that they have among all."""
        singles = np.linspace(0, n_rows - 1, 4).astype(np.intp)[:, None]
        columns, expected = self._compiled(factor).columns, _as_table(whole)
        for rows in (np.arange(min(n_rows // 2 + 1, _PROBE_ROWS)), *singles):
            try:
                part = _as_table(self._evaluate(factor, take_frame(frame, rows, columns)))
            except ValueError:
                return False
            if len(expected) != n_rows or not same_values(part, expected[rows]):
                return False
        return True

    def _check_numbers(self, factor: Factor, values: Any, frame: Frame) -> None:
        name, table = self._name(factor), _as_table(values)
        if not frame or len(table) != len(next(iter(frame.values()))):
            raise ValueError(f"In formula, {factor[0]} must give one value for each row.")
        for column in table.T:
            check_finite(numeric_column(column, name), name, "Correct or drop those rows.")

    def _lay_out(self, values: dict[Factor, Any], frame: Frame, n_rows: int) -> tuple[Data, Any]:
        """Have formulaic code the factors and multiply out the terms."""
        from formulaic import Formula
        from formulaic.parser import types
        from formulaic.transforms import C

        context, widths = {}, {}
        for factor, found in values.items():
            text, name = factor[0], self._name(factor)
            if text in self.levels:
                given = _declared(found)
                coded = as_levels(given.data, self.levels[text], name)
                coded = coded.cat.rename_categories(_shielded)
                context[text] = C(coded, given.contrasts, spans_intercept=given.spans_intercept)
                widths[text] = len(self.levels[text])
            else:
                self._check_numbers(factor, found, frame)
                is_column = isinstance(found, pd.Series) or np.ndim(found) == 1
                context[text] = np.asarray(found, dtype=float) if is_column else found
        width = sum(math.prod(widths.get(text, 1) for text, _ in term) for term in self.terms)
        check_covariance_size(width, "Merge levels, or drop an interaction, in formula.")
        terms = [
            types.Term(
                types.Factor(text, eval_method="literal" if kind == "literal" else "lookup")
                for text, kind in term
            )
            for term in [[("1", "literal")]] * self.intercept + self.terms
        ]
        is_sparse = width >= _SPARSE_COLUMNS
        matrix: Any = Formula(terms, _ordering="none").get_model_matrix(
            pd.DataFrame(index=pd.RangeIndex(n_rows)),
            context=context,
            na_action="ignore",
            output="sparse" if is_sparse else "numpy",
        )
        features = matrix.tocsr() if is_sparse else np.asarray(matrix, dtype=float)
        return features[:, int(self.intercept) :], matrix.model_spec


def take_frame(frame: Frame, rows: Array, names: Iterable[str]) -> Frame:
    """Return some rows of some columns."""
    return {name: frame[name].take(rows).reset_index(drop=True) for name in names}


def same_values(one: Array, other: Array) -> bool:
    """Tell whether two arrays hold the same labels, or the same numbers but for rounding."""
    one, other = narrowed(one), narrowed(other)
    if one.shape != other.shape:
        return False
    if one.dtype.kind in "biuf" and other.dtype.kind in "biuf":
        return np.allclose(one, other, rtol=1e-9, atol=1e-12, equal_nan=True)
    return bool((one.astype(object) == other.astype(object)).all())


def _shielded(level: Any) -> Any:
    """Hide a leading __, for which formulaic would drop a level's column in silence."""
    return _SHIELD + level if isinstance(level, str) and level.startswith("__") else level


def _declared(values: Any) -> Declared:
    return values if isinstance(values, Declared) else Declared(values)


def _declared_outcome(declared: Declared) -> Any:
    if declared.levels is None:
        return declared.data
    return as_levels(declared.data, list(declared.levels), "The outcome").cat.as_ordered()


def _as_table(values: Any) -> Array:
    """Return anything that a factor gives as a (rows, columns) array."""
    if isinstance(values, dict):
        return np.column_stack(list(values.values()))
    table = np.atleast_1d(values.data if isinstance(values, Declared) else values)
    return np.asarray(table).reshape(len(table), -1)
