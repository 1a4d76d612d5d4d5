"""Read a binary outcome, with what is meant to predict it."""

from skics._core.arrays import Array, Data
from skics._core.clusters import WEIGHTINGS
from skics._core.description import Description
from skics._core.messages import listing
from skics._inputs.formula.operands import plain_levels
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


def describe_binary(sample: Sample, method: str, cov_type: str | None = None) -> Description:
    """Say which event was predicted, and in whom."""
    outcome = None if sample.by.name == "y_true" else sample.by.name
    classes = tuple(plain_levels(sorted(sample.by.labels)))
    return sample.describe(method, outcome=outcome, classes=classes, cov_type=cov_type)
