"""A fit, described for a reader."""

import re
from typing import Any

import numpy as np

from skics._core.messages import listing
from skics._core.names import relabelled
from skics._display.terms import Naming
from skics._estimators.wording import Wording, name_of_quantile
from skics._sandwich.types import COV_TYPES


def wording_of(model: Any) -> Wording:
    """Return a fitted model's wording. A linear model of a logarithm has ratios too."""
    wording, base = model._layout.wording, model._description.log_base
    if base is None:
        return wording
    of_sum = _of_sum(model._description.outcome or "")
    if wording.tau is not None:
        ratio = f"Ratio of {name_of_quantile(wording.tau)}s{of_sum}"
        return wording._replace(ratio=ratio, log_base=base)
    if model._layout.link == "identity":
        return wording._replace(ratio=f"Ratio of geometric means{of_sum}", log_base=base)
    return wording


def _of_sum(outcome: str) -> str:
    """Name any number that is added before the logarithm is taken."""
    found = re.fullmatch(r"(?:I\()?(?:np\.)?log(1p|\d*)\((.*?)\)+", outcome)
    if found is None:
        return ""
    if found[1] == "1p":
        return " of 1 + y"
    terms = [term.strip() for term in found[2].split("+")]
    numbers = [term for term in terms if re.fullmatch(r"[\d.]+(e-?\d+)?", term)]
    is_plain_sum = len(terms) == 2 and len(numbers) == 1 and "(" not in found[2]
    return f" of {numbers[0]} + y" if is_plain_sum else ""


def facts_of(model: Any, naming: Naming) -> dict[str, str]:
    """Say what a fitted estimator was fitted to, and how."""
    described, coding, cov_type = model._description, model._coding, model._uncertainty.cov_type
    facts = {} if coding is None else {"Formula": relabelled(coding.formula, naming.labels)}
    if model._layout.link == "logit":
        facts["Outcome"] = described.about_outcome(naming.labels)
    else:
        facts["Outcome"] = relabelled(described.outcome or "y", naming.labels) + model._layout.note
    facts["Rows"] = f"{described.n_rows:,} used, {model.n_omitted_:,} omitted for missing values"
    if described.weighting == "first":
        which = "rows of first members" if described.estimand == "first member" else "first rows"
        facts["Rows"] = f"{described.n_rows:,} {which} used"
        facts["Rows"] += "; clusters whose first row is incomplete are omitted" * bool(
            model.n_omitted_
        )
    elif "members" in (described.arguments or ()):
        facts["Rows"] += f"; they follow {described.n_members:,} members"
    elif described.n_members > described.n_rows:
        facts["Rows"] += f"; they count {described.n_members:,} members"
    facts["Clusters"] = "{:,}, of size {:,.7g} to {:,.7g} (median {:,.7g})".format(
        described.n_clusters, *np.take(described.cluster_sizes, [0, 2, 1])
    )
    if not model._training.has_ids:
        facts["Clusters"] += "; no ids were given"
    facts |= described.weight_facts()
    if described.arguments:
        facts["Also given"] = ", ".join(described.arguments)
    if strata := getattr(getattr(model, "_baseline", None), "strata", None):
        facts["Strata"] = listing([label for label in strata if label is not None])
    factors = {one.text: one for term in naming.terms for one in term.factors}
    if coding is not None and (references := coding.references()):
        facts["Compared with"] = "; ".join(
            f"{naming.title(factors[text])} = {naming.level(factors[text], level)}"
            for text, level in references.items()
        )
    if hasattr(model, "n_failed_"):
        base = "least squares" if model.estimator is None else type(model.estimator).__name__
        facts["Draws"] = f"{model.n_resamples:,} of {base}, {model.n_failed_:,} failed"
    reference = COV_TYPES[cov_type].wording(described.n_clusters)
    if np.isfinite(model._uncertainty.hessian_df):
        reference = "t, on df that allow for the estimated density"
    return facts | described.penalty_facts() | covariance_facts(model, reference)


def covariance_facts(model: Any, reference: str) -> dict[str, str]:
    """Name the covariance, and the `reference` distribution if there are tests."""
    text = f"{model._uncertainty.cov_type}, cluster-robust"
    if not model._description.alpha:
        text += f"; tests and intervals are {reference}"
    return {"Covariance": text}
