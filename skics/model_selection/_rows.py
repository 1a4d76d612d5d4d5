"""Some rows of a study, and what each kind of estimator is given of them."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skics._core.arrays import Array, Data
from skics._core.messages import listing
from skics._estimators.base import TakesGroups, outcome_name
from skics._estimators.model import is_own
from skics._estimators.weighted_calls import (
    final_step,
    fit_step,
    fit_weighted,
    is_search,
    parts_of,
)
from skics._inputs.arguments import ROW_ARGUMENTS
from skics._inputs.containers import (
    as_series,
    as_table,
    column_labels,
    columns_of,
    own_order,
    take_columns,
    take_rows,
)
from skics._inputs.dataset import read_dataset
from skics._inputs.numeric import narrowed
from skics._inputs.table import Table
from skics.model_selection._candidates import Candidate, has_formula

# For an estimator that does not take these, the rows are rewritten and weighted to the same effect.
REWRITTEN = ("trials", "exposure")


@dataclass(frozen=True)
class Rows:
    """X, y and the row arguments, of which `groups` is one.

    Attributes
    ----------
    positions : by argument, the column of the table that it was taken from, if any.
    outcome_columns : the positions of those that are y, or that any formula's left side reads.
    id_columns : those that any candidate names as its `groups_column`.
    left_side : the outcome, if only formulas gave it.
    """

    table: Table
    y: Data
    arguments: dict[str, Data]
    positions: dict[str, int] = field(default_factory=dict)
    outcome_columns: frozenset[int] = frozenset()
    id_columns: frozenset[int] = frozenset()
    left_side: Data = None
    outcome_name: str | None = None

    @classmethod
    def read(cls, X: Data, y: Data, arguments: Mapping[str, Data], ids_column: Any = None) -> Self:
        """Look up the arguments that name columns."""
        if unknown := [name for name in arguments if name not in ("groups", *ROW_ARGUMENTS)]:
            raise TypeError(
                f"{listing(unknown)} is no argument here. Use {listing(ROW_ARGUMENTS)}, with no "
                "step's name in front."
            )
        if isinstance(y, str):
            raise ValueError(
                f"y must hold one value for each row; got the text {y!r}. Pass the column itself, "
                f"as in y=frame[{y!r}]. It is then no feature, though X holds it."
            )
        table, given = Table(X), {k: v for k, v in arguments.items() if v is not None}
        positions = {k: table.find(v, k) for k, v in given.items() if isinstance(v, str)}
        if ids_column is not None:
            positions["groups"] = table.find(ids_column, "groups_column")
        given |= {name: table.series(position).array for name, position in positions.items()}
        name = outcome_name(y, None)
        return cls(table, y, given, positions, _copies_of(y, table), outcome_name=name)

    @property
    def n_rows(self) -> int:
        return self.table.shape[0]

    @property
    def outcome(self) -> Data:
        return self.left_side if self.y is None else self.y

    @property
    def hidden(self) -> list[int]:
        """The columns that are no features: the ids, the row arguments and the outcome."""
        return sorted({*self.positions.values(), *self.outcome_columns, *self.id_columns})

    def hiding(self, outcome_names: Iterable[str]) -> Self:
        positions = (self.table.find(name, "formula") for name in outcome_names)
        return replace(self, outcome_columns=self.outcome_columns | {*positions})

    def hiding_ids_of(self, candidates: Iterable[Candidate]) -> Self:
        """Note the columns that some candidates read as ids, and that no other may take in."""
        found = {at for one in candidates if one.columns.has_own_ids for at in self._ids_of(one)}
        return replace(self, id_columns=self.id_columns | found)

    def suffice_for(self, candidate: Candidate) -> bool:
        """Tell whether a candidate needs no outcome or ids that only another one could find."""
        has_formula, has_own_ids = candidate.columns
        return (has_formula or self.y is not None) and (has_own_ids or "groups" in self.arguments)

    def like(self, other: "Rows") -> Self:
        """Return these rows, with the columns hidden that another set of them has."""
        return replace(self, outcome_columns=other.outcome_columns, id_columns=other.id_columns)

    def take(self, rows: Array) -> Self:
        return replace(
            self,
            table=Table(take_rows(self.table.native, rows)),
            y=_taken(self.y, rows),
            arguments={name: _taken(values, rows) for name, values in self.arguments.items()},
            left_side=_taken(self.left_side, rows),
        )

    def hidden_from(self, candidate: Candidate) -> list[int]:
        """Return the columns that an estimator must not see. A formula chooses for itself."""
        if candidate.columns.has_formula:
            return []
        ids = {self.positions.get("groups"), *self.id_columns}
        return [at for at in self.hidden if at not in ids or not candidate.columns.has_own_ids]

    def seen_by(self, candidate: Candidate) -> Self:
        """Return the rows as an estimator gets them, at the start of any Pipeline."""
        if candidate.columns.has_formula:
            return self
        return self.without(self.hidden_from(candidate))

    def without_hidden(self) -> Self:
        return self.without(self.hidden)

    def with_ids_of(self, search: Any) -> Self:
        """Return the rows as a search reads them, if it has a column of ids."""
        if (column := getattr(search, "groups_column", None)) is None:
            return self
        position = self.table.find(column, "groups_column")
        return replace(
            self,
            arguments=self.arguments | {"groups": self.table.series(position).array},
            positions=self.positions | {"groups": position},
        )

    def transformed(self, X: Data) -> Self:
        """Return the rows with other features. Columns that keep their names keep their roles."""
        table, labels = Table(X), self.table.labels
        names = {k: str(labels[at]) for k, at in self.positions.items()} if labels else {}
        positions = {k: table.find(name, k) for k, name in names.items() if table.has(name)}
        return replace(
            self,
            table=table,
            positions=positions,
            outcome_columns=frozenset(),
            id_columns=frozenset(),
        )

    def for_model(self, model: Any) -> tuple[Data, Data, dict[str, Data]]:
        """Return the X, y and keywords for the last step of an estimator."""
        rows = self._rewritten() if _needs_rewriting(model, self.arguments) else self
        keywords = {
            k: v for k, v in rows.arguments.items() if k != "cluster_size" or takes(model, k)
        }
        if isinstance(model, TakesGroups):
            if rows.positions and (labels := rows.table.labels) and has_formula(model):
                # By its name, a column stays out of a formula's dot.
                named = {k: labels[position] for k, position in rows.positions.items()}
                keywords |= {k: v for k, v in named.items() if k in keywords and type(v) is str}
            if model.groups_column is not None:
                keywords.pop("groups", None)
        return rows.table.native, rows.y, keywords

    def _ids_of(self, candidate: Candidate) -> Iterator[int]:
        """Yield the positions in the table of a candidate's `groups_column`."""
        hidden = self.hidden_from(candidate)
        seen = [position for position in range(self.table.shape[1]) if position not in hidden]
        # After a transformer, a position says nothing of this table.
        is_transformed = any(isinstance(part, Pipeline) for part in parts_of(candidate.estimator))
        for part in parts_of(candidate.estimator):
            column = part.groups_column if isinstance(part, TakesGroups) else None
            if isinstance(column, str) and self.table.has(column):
                yield self.table.find(column, "groups_column")
            elif (
                isinstance(column, Integral)
                and not is_transformed
                and -len(seen) <= int(column) < len(seen)
            ):
                yield seen[int(column)]

    def without(self, columns: list[int]) -> Self:
        """Return the rows without some columns of X."""
        kept = [position for position in range(self.table.shape[1]) if position not in columns]
        rows = self.transformed(take_columns(self.table.native, kept)) if columns else self
        return replace(rows, y=self.outcome)

    def _rewritten(self) -> Self:
        """Turn counts into weighted rows of 0 and 1, or into rates that weigh their exposure."""
        data = read_dataset(self.table, self.y, self.arguments)
        members, rows = data.membership, data.membership.select(np.arange(data.n_rows))
        ids = _taken(self.arguments.get("groups"), data.counted_rows)
        arguments = {**members.as_arguments(), "groups": ids}
        table = Table(take_rows(data.table, rows))
        return replace(self, table=table, y=data.y[rows], arguments=arguments, positions={})


def fit_transformer(step: Any, rows: Rows) -> Rows:
    """Fit an earlier step of a Pipeline in place, and return what the next step gets."""
    if step is None or isinstance(step, str):
        return rows
    X, y = copied(rows.table.native), copied(rows.y)
    return rows.transformed(fit_step(step, X, y, rows.arguments))


def fit_last_step(model: Any, rows: Rows) -> None:
    """Fit any estimator in place, with the ids and row arguments wherever they are taken."""
    X, y, keywords = rows.for_model(model)
    if not is_own(model):
        X, y = copied(X), copied(y)
    if isinstance(model, TakesGroups):
        model.fit(X, y, **keywords)
    else:
        weights, groups = keywords.pop("sample_weight", None), keywords.pop("groups", None)
        fit_weighted(model, X, y, weights, groups, keywords)


def copied(values: Data) -> Data:
    """Return a copy for another library's estimator, which may work in place on shared rows."""
    return copy.deepcopy(values) if hasattr(values, "__setitem__") else values


def plain_column(values: Data) -> Data:
    """Return values without an index, which could only disagree with that of X."""
    if own_order(values) is not None and len(as_table(values).shape) == 1:
        return as_series(values).array
    if isinstance(values, pd.DataFrame):
        has_order = any(own_order(column) is not None for column in columns_of(values))
        return values.reset_index(drop=True) if has_order else narrowed(values.to_numpy())
    table = as_table(values)
    return narrowed(table) if isinstance(table, np.ndarray) else table


def _copies_of(y: Data, table: Table) -> frozenset[int]:
    """Return the positions of the columns that y was taken from, by their names and values."""
    if (labels := column_labels(y)) is None:
        labels, columns = [getattr(y, "name", None)], [y]
    else:
        columns = list(columns_of(as_table(y)))
    outcomes = dict(zip(labels, columns, strict=True))
    return frozenset(
        position
        for position, label in enumerate(table.labels or [])
        if label in outcomes and table.series(position).equals(as_series(outcomes[label]))
    )


def _taken(values: Data, rows: Array) -> Data:
    if values is None or np.isscalar(values):
        return values
    if isinstance(values, pd.DataFrame):  # whose columns may be of different kinds
        return values.take(rows)
    plain = plain_column(values)
    return plain[rows] if isinstance(plain, pd.Categorical) else take_rows(plain, rows)


def takes(model: Any, name: str) -> bool:
    """Tell whether an estimator, or something inside it, has a row argument of that name."""
    if isinstance(model, TakesGroups):
        return has_fit_parameter(model, name)
    if name in REWRITTEN:
        # Any other part would take the counts for outcomes. A search only hands them on.
        if is_search(model) and has_formula(model):
            return takes(final_step(model.estimator)[1], name)
        return hasattr(model, "fit") and has_fit_parameter(model, name)
    return any(hasattr(part, "fit") and has_fit_parameter(part, name) for part in parts_of(model))


def _needs_rewriting(model: Any, arguments: Mapping[str, Data]) -> bool:
    return any(name in arguments and not takes(model, name) for name in REWRITTEN)
