"""The private state of a fitted estimator: typed in memory, and plain values in a pickle."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from skics._core.arrays import Array
from skics._core.description import Description
from skics._core.storage import packed, unpacked
from skics._inference.earlier_formats import read_model_covariance
from skics._inputs.formula.coding import Coding
from skics._inputs.formula.operands import plain_levels

# Pickles carry this number, so that a later layout of the state can convert this one.
FORMAT_VERSION = 4


@dataclass(frozen=True)
class Training:
    """How the training data were read, so that new data are read in the same way."""

    has_ids: bool
    ids_position: int | None
    ids_label: Hashable | None
    nan_policy: str = "raise"
    fingerprint: tuple[Array, int] | None = None  # as in `Fingerprint`, if X held the ids


@dataclass(frozen=True)
class Layout:
    """How `params_` divides into intercepts and coefficients, and what it predicts.

    Attributes
    ----------
    link : a key of `LINKS`; None if another library's model has no link that we know.
    outcomes : labels for the rows of a 2-D `coef_`.
    intercept_shape : that of another library's `intercept_`.
    note : as in `Outcome`.
    thresholds : the names of an ordinal model's, which come before its coefficients.
    """

    intercept: bool
    link: str | None
    outcomes: list[Any] | None
    intercept_shape: tuple[int, ...] | None = None
    note: str = ""
    thresholds: tuple[str, ...] = ()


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


_TYPED = {
    "_baseline": BaselineHazard,
    "_description": Description,
    "_training": Training,
    "_coding": Coding,
    "_layout": Layout,
}
_STORABLE = ("_uncertainty",)


def is_fitted_attribute(name: str) -> bool:
    """Tell whether a new fit must start without an attribute."""
    return name.endswith("_") or name in _TYPED or name == "_uncertainty"


def to_plain(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes with none of our private classes among them."""
    typed = {k: vars(v) for k, v in attributes.items() if isinstance(v, _TYPED.get(k, ()))}
    typed |= {name: packed(attributes[name]) for name in _STORABLE if name in attributes}
    return attributes | typed | {"_format": FORMAT_VERSION}


def from_plain(stored: dict[str, Any], method: str) -> dict[str, Any]:
    """Undo `to_plain`, for this format or an earlier one. `method` names the estimator's class."""
    stored = dict(stored)
    version = stored.pop("_format", 1)
    if version > FORMAT_VERSION:
        raise ValueError("This estimator was stored by a later release of skics. Upgrade skics.")
    if version == 1:
        stored |= _from_format_1(dict(stored.pop("_fitted", {})))
    if version <= 3 and "_training" in stored:
        stored |= _from_format_3(stored, method)
    if version <= 3 and isinstance(stored.get("_uncertainty"), dict):
        stored["_uncertainty"] = read_model_covariance(stored["_uncertainty"])
    stored |= {name: unpacked(stored[name]) for name in _STORABLE if name in stored}
    return stored | {
        k: _TYPED[k](**v) for k, v in stored.items() if k in _TYPED and type(v) is dict
    }


def _from_format_3(stored: dict[str, Any], method: str) -> dict[str, Any]:
    """Make a description of what was then known, most of which lay in `_training`."""
    training, sizes = dict(stored["_training"]), stored["cluster_sizes_"]
    weighting, arguments = training.pop("weighting"), training.pop("arguments", None)
    coding = Coding(**stored["_coding"]) if stored.get("_coding") else None
    description = Description(
        method=method,
        outcome=training.pop("outcome", None),
        weighting=weighting,
        estimand=weighting,
        arguments=None if arguments is None else tuple(k for k in arguments if k != "groups"),
        n_rows=training.pop("n_rows", None) or int(sizes.sum()),
        n_members=int(sizes.sum()),
        n_clusters=len(sizes),
        cluster_sizes=(int(sizes.min()), float(np.median(sizes)), int(sizes.max())),
        **about_model(coding, stored),
    )
    return {"_training": training, "_description": description}


def about_model(coding: Coding | None, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Description` that a formula and the fitted attributes give."""
    known: dict[str, Any] = {}
    if (classes := attributes.get("order_", attributes.get("classes_"))) is not None:
        known |= {"classes": tuple(plain_levels(classes)), "is_ordered": "order_" in attributes}
    if coding is not None:
        known |= {"terms": tuple(sorted(coding.term_columns)), "learned": coding.learned()}
        known |= {"log_base": coding.log_base()}
    return known


def _from_format_1(fitted: dict[str, Any]) -> dict[str, Any]:
    """Spread out the one dict in which all state lay."""
    state: dict[str, Any] = {}
    for name, kind in (("_training", Training), ("_layout", Layout)):
        names = [*(f.name for f in fields(kind)), "weighting"]
        if found := {key: fitted.pop(key) for key in names if key in fitted}:
            state[name] = found
    if "_training" in state:
        state["n_omitted_"] = 0
    if isinstance(old := fitted.get("uncertainty"), dict):
        fitted["uncertainty"] = {"inestimable" if k == "blind" else k: v for k, v in old.items()}
    if hasattr(fitted.get("merged"), "_layout"):  # the resampler now predicts for our own models
        fitted["merged"] = None
    return state | {f"_{name}": value for name, value in fitted.items() if name != "format"}
