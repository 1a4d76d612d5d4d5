"""The arguments that go with the rows of X. Each is declared here, and nowhere else."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier, is_regressor

from skics._core.arrays import Array, Data
from skics._core.docstrings import share_entry
from skics._inputs.containers import take_entries, take_rows
from skics._inputs.outcomes import read_outcome


@dataclass
class Rows:
    """Row-aligned inputs, from which rows are taken all at once. A formula's table is a dict.

    `training_values` is as in `Coding.learn`.
    """

    table: Any
    y: Data
    arguments: dict[str, Data]
    count: int
    origin: Array | None = None
    training_values: dict[str, Any] = field(default_factory=dict)

    def take(self, rows: Array) -> None:
        if isinstance(self.table, dict):
            self.table = {k: v.take(rows).reset_index(drop=True) for k, v in self.table.items()}
        else:
            self.table = take_rows(self.table, rows)
        self.y = None if self.y is None else take_entries(self.y, rows)
        self.arguments = {
            k: v if np.isscalar(v) else take_entries(v, rows) for k, v in self.arguments.items()
        }
        self.training_values = {text: one.take(rows) for text, one in self.training_values.items()}
        self.count, self.origin = len(rows), rows if self.origin is None else self.origin[rows]


class RowArgument(NamedTuple):
    """What an argument means.

    Attributes
    ----------
    doc : its description in a docstring.
    is_amount : whether it is a number of at least zero, where zero makes a row absent. A model
        finds any other in `Dataset.extras`.
    is_weight : whether it multiplies the weight of each of a row's members.
    check : raises if its values do not agree with y.
    effect : rewrites the rows, once they are checked.
    suits : tells whether the resampler can apply it to another library's estimator.
    """

    doc: str
    is_amount: bool = False
    is_weight: bool = False
    check: Callable[[Array, Data], None] = lambda values, y: None
    effect: Callable[[Rows], None] = lambda rows: None
    suits: Callable[[Any], bool] = lambda estimator: False


def _refuse(is_wrong: Array, fault: str, remedy: str) -> None:
    if is_wrong.any():
        raise ValueError(f"{fault} at position {is_wrong.argmax()}. {remedy}")


def _check_sizes(sizes: Array, y: Data) -> None:
    _refuse(sizes == 0, "cluster_size is zero", "It must be above 0, as it divides the weight.")


def _check_exposure(exposure: Array, y: Data) -> None:
    has_events = read_outcome(y, len(exposure), False) != 0
    _refuse(has_events & (exposure == 0), "exposure is zero, but y is not,", "Correct that row.")


def _check_trials(trials: Array, y: Data) -> None:
    events, remedy = read_outcome(y, len(trials), False), "With trials, y counts the events."
    _refuse(trials != np.rint(trials), "trials is fractional", "For weights, use sample_weight.")
    _refuse((events != np.rint(events)) | (events < 0), "y is fractional or negative", remedy)
    _refuse(events > trials, "y is above trials", remedy)


def _as_rates(rows: Rows) -> None:
    exposure = rows.arguments["exposure"]
    rows.y = read_outcome(rows.y, rows.count, False) / np.where(exposure > 0, exposure, 1)


def _split_by_event(rows: Rows) -> None:
    """Turn each row into one for its events and one for its other members, where it has any."""
    events = read_outcome(rows.y, rows.count, False)
    counts = np.column_stack([rows.arguments["trials"] - events, events])
    source, is_event = np.nonzero(counts)
    rows.take(source)
    rows.y, rows.arguments["trials"] = is_event, counts[source, is_event]


ROW_ARGUMENTS = {
    "sample_weight": RowArgument(
        "Multiplies each row's weight. A row of zero weight counts as absent. Whole numbers count "
        "members only if ``cluster_size`` is given, and they add up to at most that.",
        is_amount=True,
        is_weight=True,
        suits=lambda estimator: True,
    ),
    "cluster_size": RowArgument(
        'What to divide each row\'s weight by under ``weighting="cluster"``, where counting the '
        "rows would be wrong, as in a subgroup.",
        is_amount=True,
        check=_check_sizes,
    ),
    "trials": RowArgument(
        "How many members each row stands for. ``y`` then counts the events among them.",
        is_amount=True,
        check=_check_trials,
        effect=_split_by_event,
        suits=is_classifier,
    ),
    "exposure": RowArgument(
        "The time or amount at risk, whose logarithm is an offset. Predictions are rates per unit.",
        is_amount=True,
        is_weight=True,
        check=_check_exposure,
        effect=_as_rates,
        suits=is_regressor,
    ),
    "entry": RowArgument(
        "For times to an event, when each row came under observation. It is at risk for "
        "entry < t <= time."
    ),
    "members": RowArgument(
        "Where a member's follow-up has several rows, a label for each row's member. It need be "
        "distinct only within a cluster. Sizes then count members, and not rows.",
        suits=is_regressor,
    ),
    "strata": RowArgument(
        "For times to an event, each row's stratum, which has a baseline hazard of its own."
    ),
    "censoring_by": RowArgument(
        "For a Fine-Gray model, each row's level of a factor on which censoring depends, such as "
        "the arm. The distribution of censoring is estimated within each level, and each stratum."
    ),
}
AMOUNTS = tuple(name for name, argument in ROW_ARGUMENTS.items() if argument.is_amount)
for _name, _argument in ROW_ARGUMENTS.items():
    share_entry(_name, f"{_name} : array-like of shape (n_samples,), default=None", _argument.doc)
