"""Refuse, or warn of, rows that a candidate would read in another way than was meant."""

from collections.abc import Mapping

import numpy as np
from sklearn.compose import ColumnTransformer

from skics._core.arrays import Data
from skics._core.messages import listing, warn
from skics._estimators.base import TakesGroups
from skics._estimators.supervised_steps import supervised_steps
from skics._estimators.weighted_calls import earlier_steps, part_without_weights, parts_of
from skics._inputs.arguments import ROW_ARGUMENTS
from skics.model_selection._candidates import Candidate, has_formula, stages_of
from skics.model_selection._rows import REWRITTEN, Rows, takes

# How a user can rewrite the rows for the earlier steps of a Pipeline too.
_FOR_EARLIER_STEPS = {
    "trials": "Pass one row for each member",
    "exposure": "Pass the rates as y, and the exposure as sample_weight",
}


def check_arguments(candidate: Candidate, arguments: Mapping[str, Data]) -> None:
    """Refuse a row argument that a candidate could only ignore."""
    last = candidate.last_step
    for name in arguments:
        if name in ("groups", "cluster_size") or takes(last, name):
            continue
        if name == "members" and "exposure" in arguments and not takes(last, "exposure"):
            continue  # the rewritten rows have their sizes
        is_weight = name == "sample_weight" or (name in REWRITTEN and not has_formula(last))
        if is_weight and ROW_ARGUMENTS[name].suits(last) and part_without_weights(last) is None:
            continue
        raise ValueError(
            f"{name} cannot be given to the candidate {candidate.name!r}, as "
            f"{type(last).__name__}.fit takes neither it nor weights that could stand for it. "
            "Leave out that candidate."
        )


def warn_of_steps_that_see_counts(candidate: Candidate, arguments: Mapping[str, Data]) -> None:
    """Warn if a step learns from a y that only the last step knows to be counts."""
    for name in arguments.keys() & set(REWRITTEN):
        steps = (step for _, step in earlier_steps(candidate.estimator))
        unaware = [
            step for step in steps if not any(isinstance(p, TakesGroups) for p in parts_of(step))
        ]
        if names := supervised_steps(unaware):
            warn(
                f"The step {listing(names)} learns from y, but does not take {name}, so it takes "
                f"the counts for outcomes. {_FOR_EARLIER_STEPS[name]}.",
                UserWarning,
            )


def warn_of_shifted_positions(candidate: Candidate, rows: Rows) -> None:
    """Warn if columns are chosen by position from a table that has lost some."""
    places = stages_of(candidate.estimator)[0]
    first = places[0].step if places else None
    if not isinstance(first, ColumnTransformer) or not (hidden := rows.hidden_from(candidate)):
        return
    kinds = {np.asarray(columns).dtype.kind for _, _, columns in first.transformers}
    if "i" in kinds and rows.table.labels and hidden[0] < rows.table.shape[1] - len(hidden):
        warn(
            "A ColumnTransformer chooses columns by position, but it gets X without "
            f"{listing(map(rows.table.label, hidden))}, so later columns have moved up. Choose "
            "them by name.",
            UserWarning,
        )
