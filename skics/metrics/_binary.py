"""Read a binary outcome, with what is meant to predict it."""

from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.clusters import WEIGHTINGS
from skics._core.description import Description
from skics._core.messages import listing, warn
from skics._inference.shares import WeightedMeans
from skics._inputs.formula.operands import plain_levels
from skics._inputs.keywords import Common, looked_up
from skics._inputs.outcomes import warn_of_class_order
from skics._inputs.sample import Sample
from skics.stats._levels import by_level, read_levels


class Binary(NamedTuple):
    """A sample whose first factor has two labels, of which `event` is the positive one."""

    sample: Sample
    event: Any

    @property
    def is_event(self) -> Array:
        return self.sample.by.codes == self.sample.by.labels.index(self.event)

    def df_of_classes(self) -> float:
        """Return Satterthwaite's df for an estimate that compares the two classes."""
        classes = WeightedMeans.of(by_level(self.sample, self.sample.weights()))
        return float(min(classes.each(np.ones((1, 2)))[0], self.sample.clusters.count - 1))

    def describe(self, method: str, cov_type: str | None = None) -> Description:
        """Say which event was predicted, and in whom."""
        truth = self.sample.by
        other = truth.labels[1 - truth.labels.index(self.event)]
        return self.sample.describe(
            method,
            outcome=None if truth.name == "y_true" else truth.name,
            classes=tuple(plain_levels([other, self.event])),
            cov_type=cov_type,
            options={"predictions": self.sample.names},
        )


def read_binary(
    y_true: Data, pos_label: Any, common: Common, factors: dict[str, Data] | None, **columns: Data
) -> Binary:
    """Read two classes. Without `pos_label`, the event is the later in sorted order."""
    y_true = looked_up(common, y_true=y_true)["y_true"]
    sample = read_levels({"y_true": y_true, **(factors or {})}, common, None, WEIGHTINGS, **columns)
    if len(labels := sample.by.labels) != 2:
        raise ValueError(
            f"y_true must have two classes, but has {listing(labels)}. Pass a comparison, such as "
            "stage == 4."
        )
    if pos_label is not None:
        if np.ndim(pos_label) or pos_label not in labels:
            raise ValueError(
                f"pos_label={pos_label!r} is not a label of y_true. Use one of {listing(labels)}."
            )
        return Binary(sample, labels[labels.index(pos_label)])
    other, event = sorted(labels)
    has_warned = warn_of_class_order(y_true, [other, event], "y_true", " Or name it as pos_label=.")
    if isinstance(event, str | bytes) and not has_warned:
        warn(
            f"y_true is text, so the event was taken to be {event!r}, against {other!r}, as it is "
            "the later in sorted order. Name the event as pos_label=.",
            UserWarning,
        )
    return Binary(sample, event)
