"""A forest plot of coefficients across fits."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skics._core.docstrings import public, shared_docs
from skics._core.messages import listing
from skics._core.names import level_text, steps_before
from skics._display.axes import (
    MOST_INCHES,
    RowName,
    axes,
    place_rows,
    wrapped,
)
from skics._display.forest import Forest, add_forest, check_scale
from skics._display.terms import Naming
from skics._display.text import lacks_reference
from skics._estimators.inference import InferentialEstimator
from skics._estimators.meaning import blocks_of, terms_of
from skics._estimators.report import wording_of
from skics._estimators.weighted_calls import final_step


@public("skics.diagnostics")
class CoefficientDisplay:
    """Estimates and confidence intervals of several fits, term by term.

    Make one with ``from_estimators``. A term with no interval is left blank. Where the fits give
    one name to different contrasts, as with another reference level, each gets a row of its own.

    Parameters
    ----------
    summaries : dict of str to DataFrame
        Each fit's table, with columns ``estimate``, ``ci_low`` and ``ci_high``.
    xlabel : str, default="Estimate"
        The label of the horizontal axis.
    ratios : bool, default=False
        Whether the estimates are ratios, to draw on a log axis about 1.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    errorbars_ : dict of str to ErrorbarContainer
        Each fit's points and intervals.

    Examples
    --------
    >>> from skics import ClusterWeightedLinearRegression, datasets, diagnostics
    >>> pbc = datasets.load_pbc_visits()
    >>> fits = {
    ...     w: ClusterWeightedLinearRegression(weighting=w).fit(pbc.data, pbc.target, pbc.groups)
    ...     for w in ["cluster", "observation"]
    ... }
    >>> list(diagnostics.CoefficientDisplay.from_estimators(fits).errorbars_)
    ['cluster', 'observation']
    """

    def __init__(
        self,
        summaries: Mapping[str, pd.DataFrame],
        *,
        xlabel: str = "Estimate",
        ratios: bool = False,
    ) -> None:
        self.summaries = summaries
        self.xlabel = xlabel
        self.ratios = ratios

    @classmethod
    @shared_docs
    def from_estimators(
        cls,
        estimators: Mapping[str, Any],
        *,
        terms: Sequence[str] | None = None,
        confidence_level: float = 0.95,
        exponentiate: bool = False,
        labels: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot fitted models' coefficients.

        Parameters
        ----------
        estimators : dict of str to fitted estimator
            Our estimators, or Pipelines that end in one, by the names to show.
        terms : list of str, default=None
            The terms to show, in order. None shows all, but among ratios no intercept.
        {confidence_level}
        exponentiate : bool, default=False
            Show odds, rate or hazard ratios.
        {labels}
        {ax}

        Returns
        -------
        display : CoefficientDisplay
            The drawn display.
        """
        if not isinstance(estimators, Mapping) or not estimators:
            raise ValueError("estimators must be a dict of names to fitted models, and not empty.")
        summaries = {
            name: _summary(name, model, confidence_level, exponentiate, terms is None)
            for name, model in estimators.items()
        }
        models = [final_step(estimator)[1] for estimator in estimators.values()]
        all_terms = [term for model in models for term in terms_of(model)]
        known = _all_terms(summaries)
        naming = Naming.of(all_terms, labels, known)
        wanted = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
        if not wanted or not set(wanted) <= set(known):
            raise ValueError(f"terms must be among {listing(known, 30)}; got {listing(wanted)}.")
        meanings = {name: _meanings(estimator, naming) for name, estimator in estimators.items()}
        texts = _texts_of_rows(meanings, wanted)
        summaries = {
            name: table[table.index.isin(wanted)].rename(index=texts[name])
            for name, table in summaries.items()
        }
        if terms is not None:
            rows = dict.fromkeys(own[k] for k in wanted for own in texts.values() if k in own)
            summaries = {name: table.reindex([*rows]) for name, table in summaries.items()}
        label = f"{_heading(models, exponentiate)}, with {100 * confidence_level:g}% interval"
        return cls(summaries, xlabel=label, ratios=exponentiate).plot(ax)

    @shared_docs
    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        {ax}

        Returns
        -------
        display : CoefficientDisplay
            This object.
        """
        terms, n_fits = _all_terms(self.summaries), len(self.summaries)
        n_lines = max(len(wrapped(term).splitlines()) for term in terms)
        row_height = max(0.2 + 0.13 * n_fits, 0.19 * n_lines)
        ax = axes(ax, (6.4 if n_lines == 1 else 8, min(1.5 + len(terms) * row_height, MOST_INCHES)))
        check_scale(ax, self.ratios)
        if self.ratios or ax.get_xscale() != "log":
            ax.axvline(float(self.ratios), color="0.6", linewidth=0.8)
        rows = place_rows(ax, [RowName(term, str(term), str(term)) for term in terms])
        self.errorbars_ = {}
        for name, table in self.summaries.items():
            table = table.reindex(terms)
            shown = table[["estimate", "ci_low", "ci_high"]]
            # An estimate with no interval may be arbitrary, and would flatten all the others.
            is_drawn = np.isfinite(shown).all(axis=1) | lacks_reference(table)
            limits = shown.where(is_drawn, axis=0).to_numpy()
            forest = Forest(rows, limits, self.ratios, self.xlabel)
            style = {"markersize": 4, "label": str(name)}
            self.errorbars_[name] = add_forest(ax, forest, style, is_named=True)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _summary(
    name: str, estimator: Any, level: float, exponentiate: bool, is_all: bool
) -> pd.DataFrame:
    model = final_step(estimator)[1]
    if not isinstance(model, InferentialEstimator):
        raise ValueError(f"estimators[{name!r}] must be a fitted skics estimator; got {model!r}.")
    table = model.summary(level, exponentiate=exponentiate)
    if exponentiate and is_all and (slopes := model._feature_names()):
        # An intercept or a threshold is no ratio.
        is_slope = np.arange(len(model._term_names())) >= len(model._term_names()) - len(slopes)
        table = table[np.resize(is_slope, len(table))]
    if table.index.has_duplicates:
        raise ValueError(f"estimators[{name!r}] has two terms of one name. Rename a column of X.")
    if table.index.nlevels > 1:
        table.index = [*map(_row_name, table.index)]
    return table


def _row_name(key: Any) -> str:
    return f"{key[0]}: {key[1]}" if isinstance(key, tuple) else key


class _Meaning(NamedTuple):
    """A coefficient's label, and what that leaves out."""

    label: str
    remarks: list[str]


def _meanings(estimator: Any, naming: Naming) -> dict[str, _Meaning]:
    """Describe each of a fit's coefficients, by the name of its row."""
    model, steps = final_step(estimator)[1], steps_before(estimator)
    blocks = blocks_of(model, terms_of(model))
    shown = naming.of_parameters(blocks)
    remarks = {name: naming.remarks(block) for block in blocks for name in block.columns}
    shared = [f"after {steps}"] * bool(steps)
    if model._layout.link == "multinomial":
        shared.append(f"against class {level_text(model._description.classes[0])}")
    meanings = {}
    for key in model._index():
        name, term = _row_name(key), key[1] if isinstance(key, tuple) else key
        meanings[name] = _Meaning(shown.get(name, name), remarks.get(term, []) + shared)
    return meanings


def _texts_of_rows(
    meanings: dict[str, dict[str, _Meaning]], rows: list[str]
) -> dict[str, dict[str, str]]:
    """Label each fit's rows. Coefficients of one name share a row only if they mean the same."""
    texts: dict[str, dict[str, str]] = {fit: {} for fit in meanings}
    for row in rows:
        found = {fit: own[row] for fit, own in meanings.items() if row in own}
        common = set.intersection(*({*one.remarks} for one in found.values()))
        for fit, (label, remarks) in found.items():
            remark = ", ".join(text for text in remarks if text not in common)
            texts[fit][row] = f"{label} ({remark})" if remark else label
    pairs = {pair for own in texts.values() for pair in own.items()}
    if len({text for _, text in pairs}) < len(pairs):
        raise ValueError("labels gives two terms the same text. Make them differ.")
    return texts


def _heading(models: list[Any], exponentiate: bool) -> str:
    """Return what the models call their coefficients, if they agree."""
    headings = set()
    for model in models:
        are_levels = [block.compares_nothing for block in blocks_of(model, terms_of(model))]
        headings.add(wording_of(model).of_coefficients(exponentiate, are_levels or [True]))
    if len(headings) == 1:
        return headings.pop()
    return "Ratio" if exponentiate else "Estimate"


def _all_terms(summaries: Mapping[str, pd.DataFrame]) -> list[str]:
    return list(dict.fromkeys(term for table in summaries.values() for term in table.index))
