"""Read the data once for all candidates: the rows that all can use, and their one outcome."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes_of_fit, check_lengths
from skics._core.clusters import Clusters
from skics._core.messages import listing
from skics._estimators.base import ClusteredEstimator, outcome_name
from skics._estimators.model import WeightedModel, is_own
from skics._estimators.weighted_calls import parts_of
from skics._inputs.containers import as_array, as_table, columns_of
from skics._inputs.dataset import Dataset, named_columns, present_codes, read_dataset
from skics._inputs.features import check_shape
from skics._inputs.formula.coding import Coding, same_values
from skics._inputs.ids import MISSING, factorize
from skics._inputs.membership import lack_first_rows, read_codes
from skics._inputs.outcomes import NO_OUTCOME
from skics._inputs.recurrence import keys_of
from skics._inputs.table import Table
from skics.model_selection._candidates import (
    Candidate,
    formulas_of,
    grid_candidates,
    has_formula,
    stages_of,
)
from skics.model_selection._checks import (
    check_arguments,
    warn_of_shifted_positions,
    warn_of_steps_that_see_counts,
)
from skics.model_selection._rows import Rows, fit_transformer, plain_column


@dataclass(frozen=True)
class Study:
    """The `rows` that all candidates can use.

    Attributes
    ----------
    is_used : which of the given rows they are.
    truth : their outcomes and weights, as every candidate is scored against them.
    outcome : its name.
    factors : by what to call it, the rows' codes and the levels of each factor of a formula.
    failures : by a candidate's position, why it cannot be fitted at all.
    """

    rows: Rows
    is_used: Array
    truth: Dataset
    outcome: str | None
    factors: dict[str, tuple[Array, Any]]
    failures: dict[int, Exception]


@dataclass
class _Findings:
    """What the models of ours find when each reads all the given rows.

    `outcomes` holds a coding for each distinct left side, and `covariates` the names that the right
    sides read.
    """

    is_omitted: Array = field(init=False)
    groups: Data = None
    outcomes: dict[str, Coding] = field(default_factory=dict)
    covariates: set[str] = field(default_factory=set)
    factors: dict[str, tuple[Array, Any]] = field(default_factory=dict)

    def add(self, data: Dataset, seen: Table, given: Table) -> None:
        """Take in a model's reading of the table that it has `seen`."""
        if (coding := data.coding) is not None:
            _check_left_side(coding, seen, given, ~data.is_omitted)
            self._add_factors(coding, seen, np.flatnonzero(~data.is_omitted))
            if coding.outcomes:
                self.outcomes.setdefault(str(outcome_name(None, coding)), coding)
            self.covariates |= set(coding.columns(with_outcome=False))
        self.is_omitted |= data.is_omitted
        self.groups = data.groups if self.groups is None else self.groups

    def applied_to(self, rows: Rows, is_first: bool) -> Rows:
        """Keep the complete rows, here too, and give them any ids and outcome that were found.

        `is_first` says that some fit or score takes only each cluster's first row.
        """
        if "groups" not in rows.arguments and self.groups is not None:
            rows = replace(rows, arguments=rows.arguments | {"groups": plain_column(self.groups)})
        if is_first and "groups" in rows.arguments and self.is_omitted.any():
            coded = rows.arguments | {
                "groups": read_codes(rows.arguments["groups"], nan_policy="omit")
            }
            self.is_omitted |= lack_first_rows(present_codes(coded, rows.n_rows), self.is_omitted)
        if self.is_omitted.all():
            raise ValueError("No row is complete for all the candidates. Compare fewer columns.")
        if self.is_omitted.any():
            kept = np.flatnonzero(~self.is_omitted)
            rows = rows.take(kept)
            self.factors = {k: (codes[kept], levels) for k, (codes, levels) in self.factors.items()}
        if rows.outcome is None and self.outcomes:
            rows = replace(rows, left_side=_left_side(self.outcomes, rows.table))
        return rows.hiding(k for coding in self.outcomes.values() for k in coding.outcome_columns())

    def _add_factors(self, coding: Coding, table: Table, rows: Array) -> None:
        if not coding.levels and not coding.not_row_wise:
            return
        frame = _frame(coding, named_columns(table, coding, with_outcome=False), rows)
        if coding.not_row_wise:
            coding.features(frame, len(rows))  # which refuses, as it would any held-out rows
        for text, values in coding.categories(frame, len(rows)).items():
            codes = np.full(table.shape[0], MISSING)
            codes[rows], levels = factorize(values)
            self.factors[text] = codes, levels


def read_study(candidates: list[Candidate], given: Rows, weighting: str) -> Study:
    """Check all that can be checked before any fit. Raise if no candidate can be fitted."""
    check_shape(given.table, None)
    check_indexes_of_fit(given.table.native, given.y, given.arguments)
    for name, values in {"y": given.y, **given.arguments}.items():
        if values is not None and not np.isscalar(values) and (shape := as_table(values).shape):
            check_lengths(X=given.n_rows, **{name: shape[0]})
    for candidate in candidates:
        check_arguments(candidate, given.arguments)
        warn_of_steps_that_see_counts(candidate, given.arguments)

    found, failures = _Findings(), dict[int, Exception]()
    rows, used = given, np.arange(given.n_rows)
    weightings = [weighting, *(getattr(one.last_step, "weighting", None) for one in candidates)]
    is_first = "first" in weightings
    # Formulas come first, as they say what the outcome is, which the others must not see.
    for has_one in (True, False):
        some = {k: c for k, c in enumerate(candidates) if c.columns.has_formula == has_one}
        found.is_omitted = np.zeros(rows.n_rows, dtype=bool)
        rows = rows.hiding_ids_of(some.values())
        failures |= _read_all(some, rows, found)
        if len(failures) == len(candidates):
            raise failures[0]
        if has_one and not found.outcomes and len(some) < len(candidates):
            _refuse_unknown_outcome(candidates, failures)
        rows, used = found.applied_to(rows, is_first), used[~found.is_omitted]

    for candidate in candidates:
        warn_of_shifted_positions(candidate, rows)
    is_all_formulas = all(candidate.columns.has_formula for candidate in candidates)
    patterns = _covariate_patterns(rows, found.covariates if is_all_formulas else None)
    study = Study(
        rows=rows,
        is_used=np.isin(np.arange(given.n_rows), used, kind="table"),
        truth=read_dataset(patterns, rows.outcome, rows.arguments),
        outcome=next(iter(found.outcomes), given.outcome_name),
        factors=found.factors,
        failures=failures,
    )
    _check_outcome(study, candidates)
    return study


def classes_among(study: Study, candidates: list[Candidate]) -> tuple[Array, Any] | None:
    """Return the codes and labels of the outcomes that count, if they are one column of classes."""
    y = study.truth.y
    if y is None or not any(is_classifier(one.estimator) for one in candidates):
        return None
    if as_table(y).shape[1:] not in ((), (1,)):
        return None
    codes, labels = factorize(next(columns_of(as_table(y))))
    if labels.dtype.kind == "f" and (np.asarray(labels) % 1).any():
        return None  # a classifier will say what is wrong with these
    return study.truth.membership.select(codes), labels


def _refuse_unknown_outcome(candidates: list[Candidate], failures: dict[int, Exception]) -> None:
    """Raise if only a failed formula names the outcome, which others would take for a feature."""
    for position, error in failures.items():
        formulas = formulas_of(candidates[position].estimator)
        if any(str(formula).partition("~")[0].strip() for formula in formulas):
            raise error


def _check_outcome(study: Study, candidates: list[Candidate]) -> None:
    if study.rows.outcome is None and any(
        one.estimator.__sklearn_tags__().target_tags.required
        for one in candidates
        if hasattr(one.estimator, "__sklearn_tags__")
    ):
        raise ValueError(NO_OUTCOME)


def _read_all(
    candidates: Mapping[int, Candidate], given: Rows, found: _Findings
) -> dict[int, Exception]:
    """Read the rows once for each way in which the candidates read them; return the failures."""
    failures, done = dict[int, Exception](), dict[Any, Exception | None]()
    for position, candidate in candidates.items():
        if isinstance(candidate.last_step, ClusteredEstimator):
            try:
                candidate.last_step._check_parameters()
            except ValueError as error:
                failures[position] = error
                continue
        if (key := candidate.keys[:-1]) not in done:
            done[key] = None
            try:
                for data, seen in readings(candidate.estimator, given.seen_by(candidate)):
                    found.add(data, seen, given.table)
            except Exception as error:  # a Pipeline's steps may raise anything
                done[key] = error
        if (failure := done[key]) is not None:
            failures[position] = failure
    return failures


def readings(estimator: Any, rows: Rows) -> Iterator[tuple[Dataset, Table]]:
    """Yield what each model of ours that ends an estimator makes of all rows, and what it saw."""
    places, last = stages_of(clone(estimator))
    is_bare = not places and isinstance(last, WeightedModel)
    if not (is_bare or has_own_rules(last)):
        return
    for place in places[:-1]:  # only to learn which rows and levels reach the model
        rows = fit_transformer(place.step, rows)
    if isinstance(last, ClusteredEstimator):
        X, y, arguments = rows.for_model(last)
        data = last._read(X, y, arguments).data
        if is_own(last):
            _ = data.features  # so that an error gives a row's position in all the data
        yield data, rows.table
    elif hasattr(last, "param_grid"):
        distinct = {c.keys[:-1]: c for c in grid_candidates(last.estimator, last.param_grid)}
        rows = rows.with_ids_of(last)
        for candidate in distinct.values():
            yield from readings(candidate.estimator, rows.seen_by(candidate))
    else:
        for member in _members(last):
            yield from readings(member, rows)


def _members(estimator: Any) -> list[Any]:
    """Return those to which one of scikit-learn's searches, ensembles or wrappers hands its X."""
    settings = estimator.get_params(deep=False)
    members = [member for _, member in settings.get("estimators", [])]
    members += [settings.get("estimator"), settings.get("regressor")]
    return [member for member in members if hasattr(member, "fit")]


def has_own_rules(estimator: Any) -> bool:
    """Tell whether a model may find the outcome or the ids in X, or leave out rows."""
    return has_formula(estimator) or any(
        getattr(part, "nan_policy", None) == "omit" or part.groups_column is not None
        for part in parts_of(estimator)
        if isinstance(part, ClusteredEstimator)
    )


def _frame(coding: Coding, columns: dict[str, pd.Series], rows: Array) -> dict[str, pd.Series]:
    return coding.operands({k: v.take(rows).reset_index(drop=True) for k, v in columns.items()})


def _check_left_side(coding: Coding, seen: Table, given: Table, is_complete: Array) -> None:
    """Require an outcome that is the same whichever rows a model is fitted to."""
    if learned := coding.learned(coding.outcomes):
        raise ValueError(
            f"In formula, {listing(learned)} depends on the training rows, so each fold would have "
            "another outcome. Compute it as a column first."
        )
    for name in coding.outcome_columns() if seen is not given else []:
        if not given.has(name) or not same_values(
            *(as_array(one.column(name, "formula")[is_complete]) for one in (seen, given))
        ):
            raise ValueError(
                f"The Pipeline's steps make or change the outcome {name!r}, so the model would "
                "not be scored against the data. Pass that column through unchanged, and drop the "
                "rows in which it is missing."
            )


def _left_side(codings: dict[str, Coding], table: Table) -> Data:
    """Return the outcome that all the formulas must share."""
    outcomes, rows = [], np.arange(table.shape[0])
    for coding in codings.values():
        columns = {name: table.column(name, "formula") for name in coding.outcome_columns()}
        outcomes.append(plain_column(coding.outcome(_frame(coding, columns, rows), len(rows))))
    if not all(same_values(as_array(outcomes[0]), as_array(other)) for other in outcomes[1:]):
        raise ValueError(
            f"The candidates have different outcomes, {listing(codings)}, whose scores cannot be "
            "compared. Give all the same left side. To try a transformed outcome, use "
            "scikit-learn's TransformedTargetRegressor, start the formulas at ~, and pass y."
        )
    return outcomes[0]


def _covariate_patterns(rows: Rows, names: set[str] | None) -> Table:
    """Return all that the truth needs of X: with entry times, where any covariate changes.

    Without `names`, any column may be a covariate.
    """
    if "entry" not in rows.arguments:
        return Table(np.empty((rows.n_rows, 0)))
    table = rows.table
    if names is None or not all(map(table.has, names)):
        columns = columns_of(rows.without_hidden().table.native)
    else:
        columns = (table.column(name, "formula") for name in names)
    return Table(keys_of(Clusters(np.zeros(rows.n_rows, dtype=np.intp)), columns)[:, None])
