"""What the models that maximise a partial likelihood share."""

from typing import cast

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes, check_lengths, check_option
from skics._core.names import level_text
from skics._core.ties import count_up_to
from skics._estimators.baseline import Baseline
from skics._estimators.members import check_rows_of_survival
from skics._estimators.model import Fit, WeightedModel
from skics._estimators.state import BaselineHazard
from skics._fitting.cox import PartialLikelihood
from skics._fitting.objective import Objective
from skics._fitting.solver import Solution
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.formula.factors import as_levels
from skics._inputs.ids import encode
from skics._inputs.membership import Membership
from skics._inputs.numeric import float_column, read_times
from skics._inputs.outcomes import Outcome
from skics._inputs.recurrence import check_intervals, warn_if_rows_are_intervals
from skics._inputs.survival import (
    COUNT,
    EVENT,
    EXIT,
    STRATUM,
    Survival,
    is_competing,
    read_survival,
)
from skics._inputs.table import Table


class ProportionalHazards(WeightedModel):
    """A hazard that is a baseline times exp(x'b)."""

    ties: str

    def _cumulative_hazards(self, X: Data, times: Data, strata: Data) -> Array:
        """Return those of new rows, as (rows, times)."""
        eta, baseline = self.predict(X), self._baseline
        points = float_column(np.atleast_1d(times), "times", "Pass finite times.")
        used, codes = np.unique(self._new_strata(X, strata, len(eta)), return_inverse=True)
        # On one axis, the strata follow one another.
        origins = used[:, None] * (len(baseline.times) + 1)
        found = np.searchsorted(baseline.keys, origins + count_up_to(baseline.times, points))
        has_begun = found > np.searchsorted(baseline.keys, origins)
        logs = np.where(has_begun, baseline.log_hazard[found - 1], -np.inf)
        with np.errstate(over="ignore"):
            return np.exp(eta[:, None] + logs[codes])

    def _new_strata(self, X: Data, strata: Data, n_rows: int) -> Array:
        labels = self._baseline.strata
        if (strata is None) != (labels is None):
            raise ValueError(
                "strata must be given here if, and only if, the model was fitted with strata."
            )
        if labels is None:
            return np.zeros(n_rows, dtype=np.intp)
        if isinstance(strata, str) and self._coding is not None:
            strata = Table(X).column(strata, "strata").array
        check_indexes(X=X, strata=strata)
        codes, distinct = encode(strata, "strata", "Drop those rows.", are_levels=True)
        check_lengths(X=n_rows, strata=len(codes))
        fitted = [label for label in labels if label is not None]
        known = as_levels(pd.Series(distinct), fitted, "strata").cat.codes.to_numpy()
        return np.flatnonzero([label is not None for label in labels])[known][codes]

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("ties", self.ties, ("efron", "breslow"))

    def _has_intercept(self) -> None:
        return None

    def _read_survival(self, data: Dataset) -> Survival:
        return read_survival(data.y, data.n_rows, **data.extras)

    def _read_y(self, data: Dataset) -> Outcome:
        survival, rows = self._read_survival(data), data.membership
        table, causes, counts = survival.table, survival.causes, rows.clusters.members_per_row
        if rows.members is not None:
            check_intervals(rows.members, rows.select(table))
        if not (n_events := round(counts @ rows.select(table[:, EVENT]))):
            event = 1 if causes is None else causes.of_interest
            raise ValueError(
                f"y has no events in the rows that count. Check that {event!r} marks an event."
            )
        note = f"; {n_events:,} events"
        if causes is not None:
            n_competing = counts @ rows.select(is_competing(table))
            note += (
                f" of cause {level_text(causes.of_interest)} and {n_competing:,.0f} of competing "
                f"causes, and {counts.sum() - n_events - n_competing:,.0f} censored"
            )
        if rows.counts is not None:  # Efron's method counts the tied members
            table = np.pad(table, [(0, 0), (0, max(COUNT + 1 - table.shape[1], 0))])
            table[slice(None) if rows.rows is None else rows.rows, COUNT] = rows.counts
        note += f", with {self.ties.title()}'s ties"
        return Outcome(table, "log hazard", note=note, causes=causes, details=survival)

    def _check_members(self, rows: Membership, y: Array) -> None:
        warn_if_rows_are_intervals(rows.clusters, y[:, EVENT], y)

    def _baseline_at(self, fit: Fit, times: Data) -> tuple[list[float], Baseline]:
        if times is None:
            raise ValueError(
                "times must be given for a model of times to an event, as in times=[365]."
            )
        points, objective = read_times(times), cast(PartialLikelihood, fit.solution.objective)
        check_rows_of_survival(fit)
        axis = fit.outcome.details.times
        baseline = Baseline.of(objective, fit.solution.theta, fit.clusters, axis, points)
        return points.tolist(), baseline

    def _objective(
        self, features: Features, outcome: Outcome, weights: Array, intercept: bool
    ) -> Objective:
        return PartialLikelihood.build(
            features, outcome.values, weights, self.ties == "efron", self._alpha()
        )

    def _describe_solution(self, solution: Solution, data: Dataset, outcome: Outcome) -> None:
        self.n_iter_ = solution.n_iter
        objective = cast(PartialLikelihood, solution.objective)
        times, labels = outcome.details.times, outcome.details.strata
        rows, log_hazard = objective.baseline(solution.theta)
        ranks, numbers = np.unique(rows[:, EXIT], return_inverse=True)
        if labels is not None:  # a stratum whose rows are all absent has no curve
            counts = np.bincount(objective.y[:, STRATUM], minlength=len(labels))
            labels = [label if count else None for label, count in zip(labels, counts, strict=True)]
        keys = rows[:, STRATUM] * (len(ranks) + 1) + numbers
        self._baseline = BaselineHazard(times[ranks], keys, log_hazard, labels)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
