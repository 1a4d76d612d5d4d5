"""Which columns of X each model may see, and which rows both can use."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes_of_fit, check_lengths
from skics._core.messages import listing
from skics._core.names import plain_name
from skics._estimators.base import TakesGroups
from skics._estimators.weighted_calls import parts_of
from skics._inputs.containers import as_array, as_series, as_table, take_columns
from skics._inputs.dataset import present_codes
from skics._inputs.features import check_shape
from skics._inputs.formula.coding import Coding
from skics._inputs.formula.syntax import right_side
from skics._inputs.ids import is_missing
from skics._inputs.membership import lack_first_rows, read_codes
from skics._inputs.table import Table
from skics.effects._causal.models import Models
from skics.effects._setting import Column, find_columns
from skics.model_selection._candidates import Candidate, formulas_of, has_formula, stages_of
from skics.model_selection._checks import check_arguments, warn_of_shifted_positions
from skics.model_selection._rows import Rows
from skics.model_selection._study import readings

_ARGUMENTS = ("groups", "sample_weight", "cluster_size", "trials", "exposure", "members")


class _Read(NamedTuple):
    """The columns that some formulas read: on each side, inside C(), and by a dot."""

    left: set[int]
    right: set[int]
    factors: set[int]
    dotted: set[int]


@dataclass(frozen=True)
class Roles:
    """The `rows`, and the positions of some columns in their table.

    Attributes
    ----------
    origin : the position of each row among the `n_given` that the user passed.
    outcome : the model of the outcome, if there is one.
    unseen : those that the outcome model is not given.
    of_propensity : those that the propensity model is given.
    confounders : those of them that it reads.
    covariates : those that either model reads.
    factors : those that a formula takes as labels.
    doubtful : those that a model would have taken, but that may be the outcome.
    are_confounders_named : whether the propensity's formula spells out its columns.
    """

    rows: Rows
    origin: Array
    n_given: int
    outcome: Candidate | None
    treatment: int
    within: int | None
    unseen: list[int]
    of_propensity: list[int]
    confounders: list[int]
    covariates: list[int]
    factors: set[int]
    doubtful: list[int]
    are_confounders_named: bool

    @classmethod
    def find(
        cls,
        models: Models,
        X: Data,
        y: Data,
        arguments: dict[str, Data],
        treatment: str | int,
        within: str | int | None,
    ) -> Self:
        """Look up all names. The propensity model loses any left side or column of ids."""
        outcome = None if models.outcome is None else Candidate.of("estimator", models.outcome, {})
        rows = _read_rows(models, outcome, X, y, arguments)
        (arms,), apart = find_columns(rows.table.native, [treatment], "treatment", within)
        table = rows.table
        of_arguments = {at for values in arguments.values() for at in _named_like(values, table)}
        hidden = {*rows.hidden} | of_arguments | _equal_to(rows.arguments.get("groups"), table)
        of_outcome = _read_by(models.outcome, table, hidden)
        # A baseline on both sides, as in I(after - before) ~ before, is a covariate.
        outcomes = rows.outcome_columns | (of_outcome.left - of_outcome.right)
        for column in (arms, apart):
            if column is not None and column.position in outcomes:
                raise ValueError(
                    f"{column.argument}={column.name!r} is the outcome. Name another column."
                )
        taken = {arms.position} | hidden | outcomes
        free = {*range(table.shape[1])} - taken
        covariates = _covariates(models.outcome, of_outcome, arms, free, outcomes)

        named = _read_by(models.propensity, table, taken)
        _check_propensity(named, table, arms.position, outcomes)
        if is_formula := has_formula(models.propensity):
            _drop_left_sides(models.propensity, has_columns=bool(free | named.right))
            confounders = named.right
            given = free | named.right or {arms.position}  # a table needs some column
        else:
            given = confounders = (free if outcome is None else covariates) - _ids(rows)
            _require_covariates(given)

        takes_the_rest = not (is_formula if outcome is None else outcome.columns.has_formula)
        doubtful = _named_like(rows.y, table) - _equal_to(rows.y, table)
        doubtful |= (of_outcome.left & outcomes) if len(of_outcome.left) > 1 else set()
        unread = hidden - of_outcome.left - of_outcome.right - {arms.position}
        return cls(
            rows=rows,
            origin=np.arange(rows.n_rows),
            n_given=rows.n_rows,
            outcome=outcome,
            treatment=arms.position,
            within=None if apart is None else apart.position,
            unseen=_unseen(outcome, rows, unread),
            of_propensity=sorted(given),
            confounders=sorted(confounders),
            covariates=sorted(confounders | covariates),
            factors=of_outcome.factors | named.factors,
            doubtful=sorted(doubtful) if takes_the_rest or named.dotted | of_outcome.dotted else [],
            are_confounders_named=is_formula and not named.dotted,
        )

    @property
    def for_outcome(self) -> Rows:
        """The rows, as the outcome model gets them."""
        return self.rows.without(self.unseen)

    @property
    def seen_treatment(self) -> int:
        """The position of the treatment among those columns."""
        return self.treatment - sum(position < self.treatment for position in self.unseen)

    def complete(self, models: Models) -> Self:
        """Return the rows that lack nothing which either model needs, if the others are to go."""
        if models.nan_policy == "raise":
            return self
        rows, table = self.rows, self.rows.table
        treatment = table.series(self.treatment)
        given = [treatment, rows.y, *rows.arguments.values()]
        missing = np.logical_or.reduce([is_missing(one) for one in given if one is not None])
        covariates = Table(take_columns(table.native, self.of_propensity))
        arms = np.arange(rows.n_rows) % 2  # any labels do, as nothing is fitted to them
        missing |= _omitted(models.propensity, Rows(covariates, arms, {}))
        if self.outcome is not None:
            missing |= _omitted(models.outcome, self.for_outcome)
        if models.weighting == "first" and "groups" in rows.arguments:
            ids = read_codes(rows.arguments["groups"], nan_policy="omit")
            codes = present_codes(rows.arguments | {"groups": ids}, rows.n_rows)
            missing |= lack_first_rows(codes, missing)
        if missing.all():
            raise ValueError("Every row has a missing value. Leave out the emptiest columns.")
        kept = np.flatnonzero(~missing)
        return replace(self, rows=rows.take(kept), origin=kept) if missing.any() else self


def _read_rows(
    models: Models, outcome: Candidate | None, X: Data, y: Data, arguments: dict[str, Data]
) -> Rows:
    """Read the arguments, and note the columns that hold the outcome."""
    if unknown := [name for name in arguments if name not in _ARGUMENTS]:
        raise TypeError(f"causal_means takes no {listing(unknown)}. Use {listing(_ARGUMENTS)}.")
    table = Table(X)
    check_shape(table, None)
    check_indexes_of_fit(table.native, y, arguments)
    if isinstance(y, str):
        y = table.column(y, "y").rename(y)
        y = y.set_axis(X.index) if isinstance(X, pd.DataFrame) else y
    ids_column = _taken_groups_column(models.propensity)
    rows = Rows.read(X, y, arguments, ids_column if arguments["groups"] is None else None)
    for name, values in {"y": y, **rows.arguments}.items():
        if values is not None and (shape := as_table(values).shape):
            check_lengths(X=rows.n_rows, **{name: shape[0]})
    rows = replace(rows, outcome_columns=frozenset(_named_like(y, table) | _equal_to(y, table)))
    if outcome is not None:
        _check_arguments(outcome, rows.arguments)
        rows = rows.hiding_ids_of([outcome])
    if "groups" not in rows.arguments and not (outcome and outcome.columns.has_own_ids):
        raise ValueError("groups is required. Pass the cluster ids, or their column's name.")
    return rows


def _check_arguments(outcome: Candidate, arguments: dict[str, Data]) -> None:
    try:
        check_arguments(outcome, arguments)
    except ValueError:
        own = [name for name in ("trials", "exposure", "members") if name in arguments]
        raise ValueError(
            f"estimator cannot take {listing(own or arguments)}. Use the logistic model for "
            "trials, and the Poisson model for exposure and members."
        ) from None


def _covariates(
    model: Any, read: _Read, treatment: Column, free: set[int], outcomes: frozenset[int]
) -> set[int]:
    """Return the columns beside the treatment that the outcome model reads."""
    if model is None:
        return set()
    if not has_formula(model):
        return free
    named = read.right - {treatment.position, *outcomes}
    if stages_of(model)[0]:  # whose steps may have renamed them all
        return named or free
    if treatment.position not in read.right:
        raise ValueError(
            f"The formula of estimator does not use treatment={treatment.name!r}, so it cannot be "
            "right if the treatment has any effect. Add it to the formula, or pass estimator=None."
        )
    return named


def _unseen(outcome: Candidate | None, rows: Rows, hidden: set[int]) -> list[int]:
    """Return those of the `hidden` columns that the outcome model can do without."""
    if outcome is None:
        return []
    warn_of_shifted_positions(outcome, replace(rows, outcome_columns=frozenset(hidden)))
    if outcome.columns.has_formula and stages_of(outcome.estimator)[0]:
        return sorted(hidden & rows.outcome_columns)  # as its steps may pass any other on by name
    return sorted(hidden - _ids(rows) if outcome.columns.has_own_ids else hidden)


def _ids(rows: Rows) -> set[int]:
    """Return the columns that were named as those of the ids."""
    return {*rows.id_columns, *(at for name, at in rows.positions.items() if name == "groups")}


def _named_like(values: Data, table: Table) -> set[int]:
    """Return the column that some values have their name from, as np.log(frame["y"]) has."""
    name = getattr(values, "name", None)
    return {at for at, label in enumerate(table.labels or []) if label == name}


def _equal_to(values: Data, table: Table) -> set[int]:
    """Return the columns of a data frame that hold these very values."""
    if values is None or table.labels is None or np.ndim(values) != 1:
        return set()
    values = as_array(values)

    def agree(position: int, rows: slice) -> bool:
        column = as_series(values[rows])
        own = table.series(position).iloc[rows]
        is_known = column.notna() & own.notna()
        return bool(column.isna().equals(own.isna())) and np.array_equal(
            as_array(column[is_known]), as_array(own[is_known])
        )

    # Most columns differ in their first rows, and need no more reading.
    candidates = (at for at in range(table.shape[1]) if agree(at, slice(8)))
    return {at for at in candidates if agree(at, slice(None))}


def _taken_groups_column(model: Any) -> Any:
    """Return a model's column of ids, which it will get as an argument from now on."""
    found = None
    for part in parts_of(model):
        if isinstance(part, TakesGroups) and part.groups_column is not None:
            found, part.groups_column = part.groups_column, None
    return found


def _read_by(model: Any, table: Table, taken: set[int]) -> _Read:
    """Parse a model's formulas, in which a dot leaves out the columns that are `taken`."""
    read, names = _Read(set(), set(), set(), set()), [table.label(at) for at in taken]
    is_direct = not stages_of(model)[0]  # or else the formula may name columns that a step makes

    def found(columns: list[str]) -> set[int]:
        return {table.find(k, "formula") for k in columns if is_direct or table.has(k)}

    for formula in formulas_of(model):
        coding = Coding.of(formula, table, names, True)
        read.left.update(found(coding.outcome_columns()))
        read.right.update(found(coding.columns(with_outcome=False)))
        read.dotted.update(found(coding.dotted))
        declared = (plain_name(k) for term in coding.terms for k, _ in term if k.startswith("C("))
        read.factors.update(found([name for name in declared if table.has(name)]))
    return read


def _require_covariates(given: set[int]) -> None:
    if not given:
        raise ValueError(
            "propensity is a classifier, but there is no covariate to give it. Add the confounders "
            "to the outcome model, or for a randomised treatment pass propensity='1'."
        )


def _check_propensity(named: _Read, table: Table, treatment: int, outcomes: frozenset[int]) -> None:
    if named.left - {treatment}:
        raise ValueError(
            f"The left side of propensity must be the treatment, {table.label(treatment)!r}. "
            "Leave it out, as in propensity='age + sex'."
        )
    if treatment in named.right:
        raise ValueError(
            f"propensity has the treatment, {table.label(treatment)!r}, among its terms. List only "
            "what was known before the treatment was chosen."
        )
    if among := sorted(named.right & outcomes):
        raise ValueError(
            f"propensity has the outcome, {listing(map(table.label, among))}, among its terms, so "
            "the weights would remove the effect. List only what was known before the treatment "
            "was chosen. If that column is a baseline, add it to the right side of the outcome "
            "model's formula, or give the outcome a name of its own."
        )


def _drop_left_sides(model: Any, has_columns: bool) -> None:
    for part in parts_of(model):
        if isinstance(part, TakesGroups) and (formula := getattr(part, "formula", None)):
            part.set_params(formula=f"~ {right_side(formula) if has_columns else 1}")


def _omitted(model: Any, rows: Rows) -> Array:
    """Tell which rows our models would omit; for any other, those that lack any of its columns."""
    found = [data.is_omitted for data, _ in readings(model, rows)]
    is_external = not any(hasattr(part, "nan_policy") for part in parts_of(model))
    return is_missing(rows.table.native) if is_external else np.logical_or.reduce(found)
