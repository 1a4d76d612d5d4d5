"""A fit, described for a reader."""

from typing import Any, NamedTuple

import numpy as np

from skics._core.report import WHOM
from skics._core.text import level_text
from skics._sandwich.types import COV_TYPES


class Wording(NamedTuple):
    """What a model's mean is called, and a coefficient, and its exponential."""

    quantity: str = "Mean"
    effect: str = "Estimate"
    ratio: str | None = None
    scale: str = "identity"  # of the limits of a mean


_OF_ODDS = ("Log odds ratio", "Odds ratio", "logit")
# By the name of the link.
WORDING = {
    None: Wording(),
    "identity": Wording(),
    "log": Wording("Rate", "Log rate ratio", "Rate ratio", "log"),
    "logit": Wording("Risk", *_OF_ODDS),
    "multinomial": Wording("Probability", *_OF_ODDS),
    "cumulative logit": Wording("Probability", *_OF_ODDS),
    "log hazard": Wording("Survival", "Log hazard ratio", "Hazard ratio", "log-log"),
}


def facts_of(model: Any) -> dict[str, str]:
    """Say what a fitted estimator was fitted to, and how."""
    training, coding, sizes = model._training, model._coding, model.cluster_sizes_
    cov_type, n_rows = model._uncertainty.cov_type, training.n_rows or sizes.sum()
    facts = {} if coding is None else {"Formula": coding.formula}
    facts["Outcome"] = (training.outcome or "y") + _about_outcome(model)
    facts["Rows"] = f"{n_rows:,} used, {model.n_omitted_:,} omitted for missing values"
    if "trials" in training.arguments:
        facts["Rows"] += f"; they count {sizes.sum():,} members"
    facts["Clusters"] = (
        f"{len(sizes):,}, of size {sizes.min():,} to {sizes.max():,} (median {np.median(sizes):,g})"
        + "; no ids were given" * (not training.has_ids)
    )
    facts["Describes"] = WHOM[training.weighting]
    if others := [name for name in training.arguments if name != "groups"]:
        facts["Also given"] = ", ".join(others)
    if coding is not None and (references := coding.references()):
        facts["Compared with"] = "; ".join(
            f"{name} = {level}" for name, level in references.items()
        )
    if hasattr(model, "n_failed_"):
        base = "least squares" if model.estimator is None else type(model.estimator).__name__
        facts["Draws"] = f"{model.n_resamples:,} of {base}, {model.n_failed_:,} failed"
    reference = COV_TYPES[cov_type].wording(len(sizes))
    facts["Covariance"] = f"{cov_type}, cluster-robust; tests and intervals are {reference}"
    return facts


def _about_outcome(model: Any) -> str:
    if model._layout.link != "logit":
        return model._layout.note
    if "trials" in model._training.arguments:
        return ", as events among the trials"
    return "; the event is {1}, against {0}".format(*map(level_text, model.classes_))
