"""A fit, described for a reader."""

from typing import Any

import numpy as np

from skics._display.terms import Term, TermFactor
from skics._estimators.wording import Wording, name_of_quantile
from skics._sandwich.types import COV_TYPES


def wording_of(model: Any) -> Wording:
    """Return a fitted model's wording. A linear model of a logarithm has ratios too."""
    wording, base = model._layout.wording, model._description.log_base
    if base is None:
        return wording
    if wording.tau is not None:
        return wording._replace(ratio=f"Ratio of {name_of_quantile(wording.tau)}s", log_base=base)
    if model._layout.link == "identity":
        return wording._replace(ratio="Ratio of geometric means", log_base=base)
    return wording


def facts_of(model: Any) -> dict[str, str]:
    """Say what a fitted estimator was fitted to, and how."""
    described, coding, cov_type = model._description, model._coding, model._uncertainty.cov_type
    facts = {} if coding is None else {"Formula": coding.formula}
    if model._layout.link == "logit":
        facts["Outcome"] = described.about_outcome()
    else:
        facts["Outcome"] = (described.outcome or "y") + model._layout.note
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
    if coding is not None and (references := coding.references()):
        facts["Compared with"] = "; ".join(
            f"{name} = {level}" for name, level in references.items()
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


def terms_of(model: Any) -> list[Term]:
    """Describe a fitted model's terms for display. Without a formula, each column is a term."""
    coding, names = model._coding, model._feature_names()
    if coding is None:
        return [Term(name, [TermFactor(name, (name,))], [name]) for name in names]
    terms = []
    for factors, (name, positions) in zip(coding.terms, coding.term_columns.items(), strict=True):
        described = [
            TermFactor(
                text,
                coding.variables((text, kind)),
                coding.levels.get(text),
                coding.reference(text),
            )
            for text, kind in factors
            if kind != "literal"
        ]
        if positions:
            terms.append(Term(name, described, [names[position] for position in positions]))
    return terms
