"""The private state of a fitted estimator: typed in memory, and plain values in a pickle."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any

from skics._inputs.formula.coding import Coding
from skics._sandwich.uncertainty import Uncertainty

# Pickles carry this number, so that a later layout of the state can convert this one.
FORMAT_VERSION = 3


@dataclass(frozen=True)
class Training:
    """What scoring, prediction and reports must know of the data that were fitted.

    `arguments` names the row arguments that were given, and `outcome` describes y.
    """

    has_ids: bool
    weighting: str
    ids_position: int | None
    ids_label: Hashable | None
    nan_policy: str = "raise"
    arguments: tuple[str, ...] = ()
    outcome: str | None = None
    n_rows: int | None = None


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


_TYPED = {"_training": Training, "_coding": Coding, "_layout": Layout, "_uncertainty": Uncertainty}


def is_fitted_attribute(name: str) -> bool:
    """Tell whether a new fit must start without an attribute."""
    return name.endswith("_") or name in _TYPED


def to_plain(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes with none of our private classes among them."""
    typed = {k: vars(v) for k, v in attributes.items() if isinstance(v, _TYPED.get(k, ()))}
    return attributes | typed | {"_format": FORMAT_VERSION}


def from_plain(stored: dict[str, Any]) -> dict[str, Any]:
    """Undo `to_plain`, for this format or an earlier one."""
    stored = dict(stored)
    version = stored.pop("_format", 1)
    if version > FORMAT_VERSION:
        raise ValueError("This estimator was stored by a later release of skics. Upgrade skics.")
    if version == 1:
        stored |= _from_format_1(dict(stored.pop("_fitted", {})))
    return stored | {
        k: _TYPED[k](**v) for k, v in stored.items() if k in _TYPED and type(v) is dict
    }


def _from_format_1(fitted: dict[str, Any]) -> dict[str, Any]:
    """Spread out the one dict in which all state lay."""
    state: dict[str, Any] = {}
    for name, kind in (("_training", Training), ("_layout", Layout)):
        if found := {f.name: fitted.pop(f.name) for f in fields(kind) if f.name in fitted}:
            state[name] = found
    if "_training" in state:
        state["n_omitted_"] = 0
    if isinstance(old := fitted.get("uncertainty"), dict):
        fitted["uncertainty"] = {"inestimable" if k == "blind" else k: v for k, v in old.items()}
    if hasattr(fitted.get("merged"), "_layout"):  # the resampler now predicts for our own models
        fitted["merged"] = None
    return state | {f"_{name}": value for name, value in fitted.items() if name != "format"}
