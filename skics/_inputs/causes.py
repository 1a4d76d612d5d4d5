"""The labels of competing causes, and of censoring."""

from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Data
from skics._core.messages import listing, warn
from skics._core.storage import storable
from skics._inputs.containers import own_order
from skics._inputs.formula.operands import plain_levels
from skics.exceptions import EstimandWarning

MOST_CAUSES = 20


@storable("causes")
class Causes(NamedTuple):
    """The labels of the event of interest and of censoring. Any other is a competing cause."""

    of_interest: Any
    censored: Any

    def checked(self, cause: Data, labels: tuple[Any, ...]) -> "Causes":
        """Return the labels as a column has them, given its distinct ones."""
        censored = censored_level(cause, labels, self.censored)
        causes = [label for label in labels if label != censored]
        if np.ndim(self.of_interest) or self.of_interest not in causes:
            raise ValueError(
                f"event_of_interest={self.of_interest!r} is not a cause that any row has. Use one "
                f"of {listing(causes)}; {censored!r} means censoring."
            )
        if isinstance(labels[0], bool):
            warn(
                "cause is only True or False, so no event competes, and any other causes count as "
                "censoring. Pass the causes themselves, and choose one as event_of_interest=.",
                EstimandWarning,
            )
        return Causes(
            *plain_levels([causes[causes.index(self.of_interest)]]), *plain_levels([censored])
        )


def censored_level(cause: Data, labels: tuple[Any, ...], censored: Any) -> Any:
    """Check the label that means censoring among a column's distinct `labels`, or find it."""
    declared = own_order(cause)
    if len(labels) > MOST_CAUSES:
        raise ValueError(
            f"cause must be a few whole numbers or labels, but has {len(labels):,} different "
            "values. Check that the time comes first."
        )
    if censored is None:
        censored = guess_censored_level(cause, labels)
        if censored not in labels and len(labels) > 1 and declared is None:
            warn(
                f"No row has the cause 0, so none was taken as censored. If one of "
                f"{listing(labels)} means censoring, name it as censored=; if none does, pass "
                "censored=0.",
                UserWarning,
            )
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


def guess_censored_level(cause: Data, labels: tuple[Any, ...]) -> Any:
    """Return the label that means censoring by convention, where there is one."""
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
