"""Read a binary outcome, with what is meant to predict it."""

from typing import Any

from skics._core.arrays import Array, Data
from skics._core.clusters import WEIGHTINGS
from skics._core.messages import listing
from skics._core.report import WHOM
from skics._core.text import level_text
from skics._inputs.keywords import Common, looked_up
from skics._inputs.outcomes import warn_of_class_order
from skics._inputs.sample import Sample
from skics.stats._levels import read_levels


def read_binary(
    y_true: Data, common: Common, factors: dict[str, Data] | None = None, **columns: Data
) -> tuple[Sample, Array]:
    """Return a sample by two classes, and which rows have the event: the later in sorted order."""
    y_true = looked_up(common, y_true=y_true)["y_true"]
    sample = read_levels({"y_true": y_true, **(factors or {})}, common, None, WEIGHTINGS, **columns)
    if len(labels := sample.by.labels) != 2:
        raise ValueError(
            f"y_true must have two classes, but has {listing(labels)}. Pass a comparison, such as "
            "stage == 4."
        )
    warn_of_class_order(y_true, sorted(labels), "y_true")
    return sample, sample.by.codes == (labels[1] > labels[0])


def facts_about(sample: Sample, cov_type: str) -> dict[str, Any]:
    """Say for a report which event was predicted, and in whom."""
    other, event = map(level_text, sorted(sample.by.labels))
    outcome = f"{sample.by.name}; the event is {event}, against {other}"
    return {"Outcome": outcome, "Describes": WHOM[sample.weighting], "Covariance": cov_type}
