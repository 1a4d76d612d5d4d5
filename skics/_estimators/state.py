"""The private state of a fitted estimator."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from skics._core.arrays import Array
from skics._core.storage import storable
from skics._estimators.wording import Wording
from skics._inputs.formula.coding import Coding
from skics._inputs.formula.operands import plain_levels

_PRIVATE_STATE = (
    "_baseline",
    "_causes",
    "_coding",
    "_description",
    "_layout",
    "_training",
    "_uncertainty",
)


@storable("training")
@dataclass(frozen=True)
class Training:
    """How the training data were read, so that new data are read in the same way."""

    has_ids: bool
    ids_position: int | None
    ids_label: Hashable | None
    nan_policy: str = "raise"
    fingerprint: tuple[Array, int] | None = None  # as in `Fingerprint`, if there were ids


@storable("layout")
@dataclass(frozen=True)
class Layout:
    """How `params_` divides into intercepts and coefficients, and what it predicts.

    Attributes
    ----------
    link : a key of `LINKS`; None if another library's model has no link that we know.
    wording : what the model calls its results.
    outcomes : labels for the rows of a 2-D `coef_`.
    intercept_shape : that of another library's `intercept_`.
    note : as in `Outcome`.
    thresholds : the names of an ordinal model's, which come before its coefficients.
    """

    intercept: bool
    link: str | None
    wording: Wording
    outcomes: list[Any] | None
    intercept_shape: tuple[int, ...] | None = None
    note: str = ""
    thresholds: tuple[str, ...] = ()


@storable("baseline hazard")
@dataclass(frozen=True)
class BaselineHazard:
    """A Cox model's cumulative hazard at its steps, stratum after stratum.

    Attributes
    ----------
    times : the distinct times of events.
    keys : each step's stratum times one more than the number of `times`, plus its time's position.
    log_hazard : at each step.
    strata : their labels, with None for one that had no rows; or None if there are no strata.
    """

    times: Array
    keys: Array
    log_hazard: Array
    strata: list[Any] | None


def is_fitted_attribute(name: str) -> bool:
    """Tell whether a new fit must start without an attribute."""
    return name.endswith("_") or name in _PRIVATE_STATE


def about_model(coding: Coding | None, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Description` that a formula and the fitted attributes give."""
    known: dict[str, Any] = {}
    if (classes := attributes.get("order_", attributes.get("classes_"))) is not None:
        known |= {"classes": tuple(plain_levels(classes)), "is_ordered": "order_" in attributes}
    if (causes := attributes.get("_causes")) is not None:
        known |= {"event_of_interest": causes.of_interest, "censored": causes.censored}
    if isinstance(layout := attributes.get("_layout"), Layout):
        known |= {"quantile": layout.wording.tau}
    if coding is not None:
        known |= {"terms": tuple(sorted(coding.term_columns)), "learned": coding.learned()}
        known |= {"log_base": coding.log_base()}
        if times := re.match(r"\s*Surv\(([\w.]+|`[^`]+`) *,", coding.formula):
            known["time_column"] = times[1].strip("`")
    return known
