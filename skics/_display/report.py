"""Results, described for a reader."""

import html
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from skics._core.docstrings import public
from skics._core.results import table_from_plain
from skics._display.frames import table_of_frame
from skics._display.markup import html_table
from skics._display.rows import Keyed
from skics._display.table import TableModel


@public("skics")
@dataclass(frozen=True, repr=False)
class Report:
    """What ``report`` returns. Print it, show it in a notebook, or pass it to ``save_table``.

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
    _keyed: dict[str, Any] | None = None  # as from `Keyed.to_plain`, if it can be merged

    @property
    def table(self) -> pd.DataFrame:
        """The estimates as text: a DataFrame of shape (n_params, 2)."""
        return table_from_plain(self._table)

    def _after(self, steps: str) -> "Report":
        """Say that some `steps` made the terms, which then share no row with raw columns."""
        if not steps:
            return self
        keyed = self._keyed
        if keyed is not None:
            own = Keyed.from_plain(keyed)
            rows = [row._replace(variable=(steps, row.variable)) for row in own.rows]
            keyed = own._replace(rows=rows).to_plain()
        facts = self.facts | {"Terms": f"the columns that come out of {steps}"}
        return replace(self, facts=facts, _keyed=keyed)

    def _as_model(self) -> TableModel:
        notes = [f"{name}: {text}." for name, text in self.facts.items()]
        return replace(table_of_frame(self.table), notes=[" ".join(notes)])

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 1
        facts = (f"{name + ':':<{width}} {text}" for name, text in self.facts.items())
        table = self.table
        table = table.to_string(index_names=_needs_names(table), max_colwidth=None)
        return "\n".join([self.title, *facts, "", table])

    def _repr_html_(self) -> str:
        facts = "<br>".join(html.escape(f"{name}: {text}") for name, text in self.facts.items())
        table = html_table(table_of_frame(self.table))
        # These classes keep a notebook from reading $...$ in names as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{html.escape(self.title)}</b><br>{facts}</p>{table}</div>"
        )


def _needs_names(table: pd.DataFrame) -> bool:
    """A term explains itself, but a level such as "yes" or "1" does not."""
    return table.index.names[-1] not in ("term", "measure", "Characteristic")
