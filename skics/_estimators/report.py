"""A fit, described for a reader."""

import html
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.docstrings import public
from skics._core.results import table_from_plain
from skics._core.text import level_text
from skics._sandwich.types import COV_TYPES

WHOM = {
    "cluster": "a typical member of a typical cluster",
    "observation": "a typical member, with all clusters pooled",
    "first": "the first row of a typical cluster",
}


class Wording(NamedTuple):
    """What a model's mean is called, and a coefficient, and its exponential."""

    quantity: str = "Mean"
    effect: str = "Estimate"
    ratio: str | None = None


_OF_ODDS = ("Log odds ratio", "Odds ratio")
# By the name of the link.
WORDING = {
    None: Wording(),
    "identity": Wording(),
    "log": Wording("Rate", "Log rate ratio", "Rate ratio"),
    "logit": Wording("Risk", *_OF_ODDS),
    "multinomial": Wording("Probability", *_OF_ODDS),
    "cumulative logit": Wording("Probability", *_OF_ODDS),
    "log hazard": Wording("Survival", "Log hazard ratio", "Hazard ratio"),
}


@public("skics")
@dataclass(frozen=True, repr=False)
class Report:
    """What a model's ``report`` returns. Print it, show it in a notebook, or export its table.

    Attributes
    ----------
    title : str
        The kind of model.
    facts : dict of str to str
        What was fitted, and to what.

    Examples
    --------
    >>> import skics
    >>> pups = skics.datasets.load_rat_pups().frame
    >>> model = skics.ClusterWeightedLinearRegression(formula="weight ~ sex", cov_type="CR2")
    >>> model.fit(pups, groups="litter").report().table.columns.tolist()
    ['Estimate (95% CI)', 'p-value']
    """

    title: str
    facts: dict[str, str]
    _table: dict[str, Any]

    @property
    def table(self) -> pd.DataFrame:
        """The estimates as text: a DataFrame of shape (n_params, 2)."""
        return table_from_plain(self._table)

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 1
        facts = (f"{name + ':':<{width}} {text}" for name, text in self.facts.items())
        table = self.table.to_string(index_names=False, max_colwidth=None)
        return "\n".join([self.title, *facts, "", table])

    def _repr_html_(self) -> str:
        facts = "<br>".join(html.escape(f"{name}: {text}") for name, text in self.facts.items())
        table = self.table.to_html(index_names=False, notebook=False)
        # These classes keep a notebook from reading $...$ in names as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{html.escape(self.title)}</b><br>{facts}</p>{table}</div>"
        )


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
