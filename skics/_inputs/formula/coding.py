"""A formula, with all that it has learned from the training rows."""

import copy
import hashlib
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeAlias, cast

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, check_memory
from skics._core.clusters import Clusters
from skics._core.messages import listing, warn
from skics._core.names import plain_name
from skics._core.storage import storable
from skics._inputs.causes import MOST_CAUSES
from skics._inputs.formula.expressions import Declared, Expression, log_base
from skics._inputs.formula.factors import (
    as_levels,
    is_factor,
    learn_levels,
    refuse_numbers_as_text,
    warn_of_compared_levels,
)
from skics._inputs.formula.layout import Columns, as_matrix, lay_out, naming
from skics._inputs.formula.operands import as_kind, as_operand, kind_of, plain_levels
from skics._inputs.formula.syntax import Factor, parse
from skics._inputs.ids import factorize
from skics._inputs.numeric import check_finite, column_name, narrowed, numeric_column
from skics._inputs.table import Table

Frame: TypeAlias = dict[str, pd.Series]
_ACCESSOR = re.compile(r"[\w.]+\.(dt|cat)\.\w+")
_DIGEST_LENGTH = 16
_BOOLEANS = [False, True]
_compiled = lru_cache(maxsize=256)(Expression)


class TrainingValues(NamedTuple):
    """The training values of a factor that depends on the other rows, and the columns it read."""

    columns: Frame
    values: Any

    def take(self, rows: Array) -> "TrainingValues":
        return TrainingValues(
            _take(self.columns, rows, self.columns), take_values(self.values, rows)
        )

    def is_from(self, frame: Frame) -> bool:
        """Tell whether a frame holds those very columns."""
        return all(frame[name].equals(column) for name, column in self.columns.items())


@storable("coding")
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
    not_row_wise : factors, such as x.rank(), whose value in a row depends on the other rows.
    summaries : by the text of a factor, the training values of parts such as x.mean().
    kinds : by column, what it was in training.
    dotted : the columns that only a dot brought in.
    codes : by label, the number that stands for it, if y recoded the left side.
    digests : for each of `not_row_wise`, a digest of the training values of its columns.
    other_codes : by a column from which an event is computed, its codes that are never the event.
    reads_decimals : whether a float32 is the decimal that it prints as, and not its binary value.
    as_numpy : whether expressions have numpy's own arithmetic, and times are read in UTC.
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
    summaries: dict[str, dict[int, Any]] = field(default_factory=dict)
    kinds: dict[str, dict[str, Any]] = field(default_factory=dict)
    dotted: list[str] = field(default_factory=list)
    codes: dict[Any, int] | None = None
    digests: dict[str, str] = field(default_factory=dict)
    other_codes: dict[str, list[Any]] = field(default_factory=dict)
    reads_decimals: bool = True
    as_numpy: bool = False

    @classmethod
    def of(cls, formula: Any, table: Table, taken: Collection[Any], intercept: bool | None) -> Self:
        """Parse a formula; a dot leaves out the `taken` columns.

        `intercept` is False to fit none, and None for a model that has its own.
        """
        labels = [k.lstrip("\ufeff") for k in table.labels or [] if isinstance(k, str)]
        outcomes = [_as_expression(one, labels) for one in parse(formula, labels).outcomes]
        taken = {
            *(str(name).lstrip("\ufeff") for name in taken),
            *(name for one in outcomes for name in Expression(one, labels).columns),
        }
        parsed = parse(formula, [label for label in labels if label not in taken])
        terms = [[_as_expression(factor, labels) for factor in term] for term in parsed.terms]
        used = dict.fromkeys(factor for term in parsed.terms for factor in term)
        dotted = [factor[0] for factor in used if factor not in parsed.written]
        for factor in parsed.written if dotted else []:  # a misspelt one would not be taken away
            for name in Expression(_as_expression(factor, labels), labels).columns:
                table.find(name, "formula")
        has_intercept = intercept is None or (intercept and parsed.intercept)
        return cls(formula, outcomes, terms, has_intercept, labels, dotted=dotted)

    @property
    def is_learning(self) -> bool:
        """Whether the rows at hand are the training rows."""
        return self.names is None

    def operands(self, frame: Frame) -> Frame:
        """Make complete columns ready for arithmetic; those of new rows, as in training."""
        frame = {name: as_operand(column, self.reads_decimals) for name, column in frame.items()}
        if self.as_numpy:
            return {
                k: v.dt.tz_convert(None) if hasattr(v.dtype, "tz") else v for k, v in frame.items()
            }
        if self.is_learning:
            computed = [one for one in self.outcomes + self._factors() if one[1] == "python"]
            names = (name for one in computed for name in self._compiled(one).columns)
            self.kinds = {name: kind_of(frame[name]) for name in names}
            return frame
        return frame | {
            name: as_kind(frame[name], kind, column_name("X", name), ".cat." in self.formula)
            for name, kind in self.kinds.items()
            if name in frame
        }

    def warn_of_comparisons(self, frame: Frame) -> None:
        """Check the levels that expressions compare the training rows with."""
        compared: dict[str, list[Any]] = {}
        for factor in self.outcomes + self._factors():
            for name, levels in self._compiled(factor).compared.items():
                compared.setdefault(name, []).extend(levels)
        for name, levels in compared.items():
            warn_of_compared_levels(frame[name], levels, column_name("X", name))

    def columns(self, with_outcome: bool) -> list[str]:
        """Return the names of the columns that are read."""
        factors = self.outcomes * with_outcome + self._factors()
        return list(dict.fromkeys(name for one in factors for name in self._compiled(one).columns))

    def outcome(self, frame: Frame, n_rows: int, counts: Array | None = None) -> Data:
        """Return the left side: one column, or a table of them."""
        columns = {}
        for factor in self.outcomes:
            if self.is_learning:  # an earlier call may have had absent rows too
                self.states.pop(factor[0], None)
                self.summaries.pop(factor[0], None)
            values = self._values_of_members(factor, frame, n_rows, counts)
            if isinstance(values, Declared):
                values = self._declared_outcome(factor, values)
            elif not is_factor(values):
                self._check_numbers(factor, values)
            elif not all(str(level).isdigit() for level in pd.unique(values)):
                refuse_numbers_as_text(values, self._name(factor))
            columns[factor[0]] = values
            if self.is_learning:
                for name in self._compiled(factor).event_columns:
                    self.other_codes[name] = _other_codes(frame[name], values["event"])
        if len(columns) > 1 and any(np.ndim(values) != 1 for values in columns.values()):
            raise ValueError(f"In formula, each of {listing(columns)} must be one column.")
        return pd.DataFrame(columns) if len(columns) > 1 else values

    def learn(
        self, frame: Frame, n_rows: int, counts: Array | None
    ) -> tuple[Data, dict[str, TrainingValues]]:
        """Fix the levels and transforms from these rows, and return their features.

        Also return what cannot be computed again for other rows, by the text of its factor.
        """
        values = {}
        for factor in self._factors():
            values[factor] = found = self._values_of_members(factor, frame, n_rows, counts)
            if is_factor(found):
                if not isinstance(found, Declared):
                    remedy = f" If they are labels, write C({factor[0]})."
                    refuse_numbers_as_text(found, self._name(factor), remedy)
                    self._warn_of_numbers_as_levels(factor, found, frame)
                self.levels[factor[0]] = learn_levels(_declared(found), self._name(factor))
        self._learn_booleans(values)
        matrix, names, positions = self._lay_out(values, n_rows)
        for text in (text for (text, _), found in values.items() if _is_boolean(found)):
            names = [name.replace(f"{text}[T.True]", text) for name in names]
        texts = (":".join(text for text, _ in term) for term in self.terms)
        self.names, self.term_columns = names, dict(zip(texts, positions, strict=True))
        training_values = {
            factor[0]: TrainingValues(
                {name: frame[name] for name in self._compiled(factor).columns}, found
            )
            for factor, found in values.items()
            if factor[0] in self.not_row_wise
        }
        return matrix, training_values

    def features(
        self, frame: Frame, n_rows: int, training_values: dict[str, TrainingValues] | None = None
    ) -> Data:
        """Return the features of new rows, or of changed rows that had `training_values`."""
        kept = {
            text: one.values for text, one in (training_values or {}).items() if one.is_from(frame)
        }
        values = {
            factor: kept[factor[0]] if factor[0] in kept else self._values(factor, frame, n_rows)
            for factor in self._factors()
        }
        return self._lay_out(values, n_rows).matrix

    def outcome_columns(self) -> list[str]:
        """Return the names of the columns that the left side reads."""
        return list(dict.fromkeys(name for one in self.outcomes for name in self.variables(one)))

    def categories(self, frame: Frame, n_rows: int) -> dict[str, Any]:
        """Return some rows' values of each factor that has levels, by its text."""
        factors = (factor for factor in self._factors() if factor[0] in self.levels)
        return {one[0]: _declared(self._values(one, frame, n_rows)).data for one in factors}

    def features_of(self, names: set[str]) -> list[int] | None:
        """Return the features that read these columns; None if any of those reads another too."""
        found = []
        for term, positions in zip(self.terms, self.term_columns.values(), strict=True):
            read = {k for one in term if one[1] != "literal" for k in self._compiled(one).columns}
            if read & names and (read - names or self.not_row_wise):
                return None
            found += positions * bool(read & names)
        return found or None

    def learned(self, factors: Iterable[Factor] | None = None) -> dict[str, str]:
        """Return a digest of what each of some factors, or of all, took from the training rows."""
        texts = [
            text for text, _ in (self.outcomes + self._factors() if factors is None else factors)
        ]
        parts = {k: (self.states.get(k), self.summaries.get(k), self.digests.get(k)) for k in texts}
        return {text: _digest(part) for text, part in parts.items() if any(part)}

    def log_base(self) -> float | None:
        """Return the base, if each outcome is written as a logarithm to the same one."""
        bases = {log_base(factor) for factor in self.outcomes}
        return bases.pop() if len(bases) == 1 else None

    def _reference(self, text: str) -> int | None:
        """Return the position of the level that a factor's dummies are compared with, if any."""
        names = ":{}:".format(":".join(self.names or []))
        levels = self.levels.get(text, [])
        left = [at for at, level in enumerate(levels) if f":{text}[T.{level}]:" not in names]
        return left[0] if len(left) == 1 else None

    def variables(self, factor: Factor) -> tuple[str, ...]:
        """Return the names of the columns that a factor reads."""
        return tuple(dict.fromkeys(self._compiled(factor).columns))

    def references(self) -> dict[str, Any]:
        """Return those levels, by the factors' texts."""
        found = {text: self._reference(text) for text in self.levels}
        return {k: self.levels[k][at] for k, at in found.items() if at is not None}

    def _factors(self) -> list[Factor]:
        factors = (tuple(f) for term in self.terms for f in term if f[1] != "literal")
        return cast(list[Factor], list(dict.fromkeys(factors)))

    def _compiled(self, factor: Factor) -> Expression:
        return _compiled(tuple(factor), tuple(self.available), self.as_numpy)

    def _name(self, factor: Factor) -> str:
        compiled = self._compiled(factor)
        if compiled.is_name:
            return column_name("X", compiled.text)
        return f"{compiled.text}, from column {listing(dict.fromkeys(compiled.columns))} of X,"

    def _values_of_members(
        self, factor: Factor, frame: Frame, n_rows: int, counts: Array | None
    ) -> Any:
        """Evaluate a factor so that its knots, summaries and ranks are those of the members."""
        compiled = self._compiled(factor)
        learns = compiled.n_states or compiled.n_summaries or not compiled.is_row_wise
        if counts is None or not learns:
            return self._values(factor, frame, n_rows)
        check_memory(8.0 * counts.sum(), f"{factor[0]} of every member", "Compute it first.")
        repeats = counts.astype(np.intp)
        members = _take(frame, np.repeat(np.arange(n_rows), repeats), compiled.columns)
        values = self._values(factor, members, int(repeats.sum()))
        if factor[0] in self.not_row_wise:
            return take_values(values, np.cumsum(repeats) - repeats)
        return self._values(factor, frame, n_rows)

    def _values(self, factor: Factor, frame: Frame, n_rows: int) -> Any:
        """Evaluate a factor. New rows get only values that they would have each by itself."""
        text = factor[0]
        if text in self.not_row_wise and not self.is_learning:
            raise _needs_other_rows(text)
        values = self._evaluate(factor, frame)
        if np.shape(as_matrix(values))[0] != n_rows or not self._compiled(factor).columns:
            raise ValueError(f"In formula, {text} must give one value for each row, from columns.")
        if text in self.not_row_wise or not self._is_row_wise(factor, values, frame):
            if not self.is_learning:
                raise _needs_other_rows(text)
            self.not_row_wise.append(text)
            columns = pd.DataFrame({name: frame[name] for name in self._compiled(factor).columns})
            self.digests[text] = _digest(pd.util.hash_pandas_object(columns, index=False).sum())
        return values

    def _evaluate(self, factor: Factor, frame: Frame, may_learn: bool = True) -> Any:
        text, compiled = factor[0], self._compiled(factor)
        if may_learn and self.is_learning:
            states = self.states.setdefault(text, [{} for _ in range(compiled.n_states)])
            known, summaries = states, self.summaries.setdefault(text, {})
        else:
            known, summaries = self.states.get(text, []), dict(self.summaries.get(text, {}))
            states = copy.deepcopy(known)
        try:
            values = compiled.evaluate(frame, states, summaries)
        except MemoryError:
            raise
        except Exception as error:  # the formula is the user's code, and may raise anything
            cause = str(error).rstrip(".")
            if ".dt accessor" in cause:
                raise ValueError(
                    f"In formula, {text} needs dates or times, but its column holds none. Convert "
                    f"it first, as in pd.to_datetime(frame[{compiled.columns[0]!r}])."
                ) from error
            for name in compiled.columns:
                refuse_numbers_as_text(frame[name], column_name("X", name))
            if "truth value" in cause:
                cause = "for a condition on each row, use & and |, as in (a > 1) & (a < 3)"
            raise ValueError(f"In formula, {text} cannot be evaluated: {cause}.") from error
        if len(summaries) > len(self.summaries.get(text, {})):
            raise _needs_other_rows(text)
        if _keys(states) != _keys(known):
            raise ValueError(
                f"This version of formulaic would learn {text} afresh from new rows, as it does "
                "not know what was stored. Refit the model, or install the version that fitted it."
            )
        if isinstance(values, list | pd.api.extensions.ExtensionArray):
            return as_operand(values) if np.ndim(values) == 1 else np.asarray(values)
        is_objects = isinstance(values, pd.Series) and values.dtype == object
        return as_operand(values) if is_objects and not compiled.is_name else values

    def _is_row_wise(self, factor: Factor, whole: Any, frame: Frame) -> bool:
        """Go by the expression's form; failing that, evaluate every distinct row by itself."""
        compiled = self._compiled(factor)
        if compiled.is_row_wise:
            return True
        columns, expected = pd.DataFrame({k: frame[k] for k in compiled.columns}), as_matrix(whole)
        alike = Clusters(
            columns.groupby(list(columns), observed=True, sort=False).ngroup().to_numpy()
        )
        for rows in np.split(alike.order, alike.starts[1:]):
            try:
                alone = self._evaluate(factor, _take(frame, rows[:1], columns), may_learn=False)
            except ValueError:
                return False
            if not same_values(as_matrix(alone).repeat(len(rows), axis=0), expected[rows]):
                return False
        return True

    def _declared_outcome(self, factor: Factor, declared: Declared) -> Any:
        from formulaic.transforms.contrasts import TreatmentContrasts

        if self.is_learning and isinstance(declared.contrasts, TreatmentContrasts):
            labels = sorted(plain_levels(pd.unique(declared.data)))
            with naming(factor[0]):
                compared = list(declared.contrasts.get_coding_column_names(labels))
            if compared != labels[1:]:
                raise ValueError(
                    f"In formula, {factor[0]} cannot choose the outcome's reference, which is the "
                    f"first in sorted order. Name the event, as in I(y == {compared[0]!r}); "
                    "with more than two classes, rename the reference so that it sorts first."
                )
        if declared.levels is None:
            return declared.data
        return as_levels(declared.data, list(declared.levels), self._name(factor)).cat.as_ordered()

    def _check_numbers(self, factor: Factor, values: Any) -> None:
        name = self._name(factor)
        is_survival = isinstance(values, pd.DataFrame) and list(values) == ["time", "event"]
        if is_survival and is_factor(values["event"]):  # causes, which only some models take
            values = values[["time"]]
        columns = values.items() if is_survival else (("X", one) for one in as_matrix(values).T)
        for role, column in columns:
            check_finite(numeric_column(column, name, role), name, "Correct or drop those rows.")

    def _warn_of_numbers_as_levels(self, factor: Factor, values: Any, frame: Frame) -> None:
        """Warn where pandas kept a Categorical's type for the numbers that it was mapped to."""
        levels = getattr(values.dtype, "categories", None)
        if levels is None or levels.dtype.kind not in "iuf":
            return
        sources = (
            getattr(frame[name].dtype, "categories", levels)
            for name in self._compiled(factor).columns
        )
        if not all(source.equals(levels) for source in sources):
            inner = plain_name(factor[0]) if "`" not in factor[0] else factor[0]
            warn(
                f"In formula, {factor[0]} maps a Categorical to numbers, but is still a factor, "
                f"with a dummy for each. For one slope, write I({inner}.astype(float)); to keep "
                "the factor, put it in C(...).",
                UserWarning,
            )

    def _learn_booleans(self, values: dict[Factor, Any]) -> None:
        """Make a boolean a factor where a term needs both its levels, as in male:age alone."""
        booleans = [text for (text, _), found in values.items() if _is_boolean(found)]
        if self.intercept:  # a main effect then needs one column, so only a product may need two
            in_products = {text for term in self.terms if len(term) > 1 for text, _ in term}
            booleans = [text for text in booleans if text in in_products]
        if not booleans:
            return
        self.levels |= {text: list(_BOOLEANS) for text in booleans}
        width = self._lay_out(values, 1).matrix.shape[1]
        for text in booleans:
            del self.levels[text]
            if self._lay_out(values, 1).matrix.shape[1] < width:
                self.levels[text] = list(_BOOLEANS)

    def _lay_out(self, values: dict[Factor, Any], n_rows: int) -> Columns:
        parts = {}
        for factor, found in values.items():
            if (levels := self.levels.get(factor[0])) is None:
                self._check_numbers(factor, found)
            else:
                given = _declared(found)
                found = given._replace(data=as_levels(given.data, levels, self._name(factor)))
            parts[factor[0]] = found
        return lay_out(self.terms, self.intercept, parts, n_rows)


def _as_expression(factor: Factor, labels: list[str]) -> Factor:
    """Read a name such as when.dt.year as an expression, unless a column is called that."""
    text, kind = factor
    is_accessor = kind == "lookup" and text not in labels and _ACCESSOR.fullmatch(text)
    return (text, "python") if is_accessor else factor


def _other_codes(column: pd.Series, events: pd.Series) -> list[Any]:
    """Return the values that are never an event, unless the column is a measurement."""
    codes, labels = factorize(column)
    if len(labels) > MOST_CAUSES:
        return []
    return plain_levels(labels[np.bincount(codes, np.asarray(events == 1)) == 0])


def _take(frame: Frame, rows: Array, names: Iterable[str]) -> Frame:
    """Return some rows of some columns."""
    return {name: frame[name].take(rows).reset_index(drop=True) for name in names}


def take_values(values: Any, rows: Array) -> Any:
    """Return some rows of anything that a factor gives."""
    if isinstance(values, Declared):
        return values._replace(data=take_values(values.data, rows))
    if isinstance(values, dict):
        return {name: take_values(column, rows) for name, column in values.items()}
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.take(rows).reset_index(drop=True)
    return np.asarray(values)[rows]


def same_values(one: Array, other: Array) -> bool:
    """Tell whether two arrays hold the same labels, or the same numbers but for rounding."""
    one, other = narrowed(one), narrowed(other)
    if one.shape != other.shape:
        return False
    if one.dtype.kind in "biuf" and other.dtype.kind in "biuf":
        rounding = 1e-12 * min(np.abs(other.astype(float)).max(), 1)
        return np.allclose(one, other, rtol=1e-9, atol=np.nan_to_num(rounding), equal_nan=True)
    return bool((one.astype(object) == other.astype(object)).all())


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:_DIGEST_LENGTH]


def _declared(values: Any) -> Declared:
    return values if isinstance(values, Declared) else Declared(values)


def _is_boolean(values: Any) -> bool:
    return getattr(values, "dtype", None) == np.dtype(bool) and np.ndim(values) == 1


def _keys(states: Any) -> Any:
    """Return the keys of all the dicts in a list of states."""
    if isinstance(states, dict):
        return {key: _keys(value) for key, value in states.items()}
    return [_keys(v) for v in states if isinstance(v, dict)] if isinstance(states, list) else []


def _needs_other_rows(text: str) -> ValueError:
    return ValueError(
        f"In formula, {text} depends on the other rows, so it would mean something else for new "
        "data. Compute the column first, or refit with center(), scale(), bs() or a plain summary "
        "such as x.mean(), which remember the training rows."
    )
