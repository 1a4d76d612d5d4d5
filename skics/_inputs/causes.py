"""The labels of competing causes, and of censoring."""

from typing import Any

import numpy as np

from skics._core.arrays import Data
from skics._core.messages import listing, warn
from skics._inputs.containers import own_order

MOST_CAUSES = 20


def censored_level(cause: Data, labels: tuple[Any, ...], censored: Any) -> Any:
    """Check the label that means censoring among a column's distinct `labels`, or find it."""
    declared = own_order(cause)
    if len(labels) > MOST_CAUSES:
        raise ValueError(
            f"cause must be a few whole numbers or labels, but has {len(labels):,} different "
            "values. Check that the time comes first."
        )
    if censored is None:
        censored = _guess_censored_level(cause, labels)
    elif np.ndim(censored) or censored not in (*labels, *(declared or [0] * _are_whole(labels))):
        raise ValueError(
            f"censored={censored!r} is not among the values of cause: {listing(labels)}. If no row "
            "is censored, make cause a Categorical that has that level too."
        )
    if set(labels) <= {censored}:
        raise ValueError(f"cause has no events, as every row is {censored!r}. Check its coding.")
    return censored


def _are_whole(labels: tuple[Any, ...]) -> bool:
    return all(isinstance(label, int | float) and label >= 0 and label % 1 == 0 for label in labels)


def _guess_censored_level(cause: Data, labels: tuple[Any, ...]) -> Any:
    declared = own_order(cause)
    if (declared is None and not _are_whole(labels)) or 0 in (declared or [])[1:]:
        raise ValueError(
            "cause must be a few whole numbers with 0 for censoring, or a Categorical whose first "
            f"level means censoring; got {listing(declared or labels)}. Otherwise, name the label "
            "that means censoring as censored=."
        )
    if declared is None:
        return 0
    if declared[0] != 0 and own_order(cause, only_ordered=True) is None:
        warn(
            f"The first level of cause, {declared[0]!r}, was taken to mean censoring, but the "
            f"levels {listing(declared)} have no declared order. Name that label as censored=.",
            UserWarning,
        )
    return declared[0]
