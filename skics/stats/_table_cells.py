"""Describe one column for a table, overall and in each level."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._core.names import level_text
from skics._core.quantiles import quantile_of
from skics._display.text import decimals, number_text, percent_text, quartiles_text
from skics._inputs.formula.factors import is_factor, read_factor, refuse_numbers_as_text
from skics._inputs.formula.operands import as_operand
from skics._inputs.ids import is_missing
from skics._inputs.numeric import float_column
from skics._inputs.sample import Sample
from skics.stats._moments import centred
from skics.stats._standardised_difference import Arm, of_categories, of_numbers, yes_among


class Variable(NamedTuple):
    """A column's description, with an entry for each part of the rows: all, and then each level.

    Attributes
    ----------
    cells : the text of each statistic, or of each category's percentage.
    gap : the standardised difference between the last two parts; infinite if they never overlap.
    counts : (categories, parts), for a column of categories.
    yes : the category that means yes, if the other means no.
    missing : the number of gaps.
    """

    cells: dict[str, list[str]]
    gap: float = np.nan
    counts: Array | None = None
    yes: str | None = None
    missing: tuple[int, ...] = ()

    def relabelled(self, labels: dict[str, str]) -> "Variable":
        """Rename some categories. Their names then show, even for a yes-or-no column."""
        if self.counts is None or not labels:
            return self
        cells = {labels.get(name, name): row for name, row in self.cells.items()}
        if len(cells) < len(self.cells):
            raise ValueError("labels gives two levels of a column the same text. Make them differ.")
        return self._replace(cells=cells, yes=None)


def describe_column(
    column: pd.Series, name: str, sample: Sample, parts: list[Array], by_median: bool
) -> Variable:
    """Describe a column on its own complete rows."""
    missing, members = is_missing(column), sample.clusters.members_per_row
    gaps = tuple(int(members @ (missing & part)) for part in parts)
    if missing.all():
        return Variable({}, missing=gaps)
    values, weights = as_operand(column[~missing]), sample.subset(~missing).weights()
    shares = [(w := weights * part[~missing]) / (w.sum() or 1) for part in parts]
    if by_median or not (is_factor(values) or values.isin([0, 1]).all()):
        return describe_numbers(
            float_column(values, name, None), shares, by_median, members[~missing]
        )._replace(missing=gaps)
    refuse_numbers_as_text(values, name, " If they are labels, make it a Categorical.")
    codes, levels = read_factor(values, name)
    chances, names = np.array([np.bincount(codes, w) for w in shares]), [*map(level_text, levels)]
    cells = {
        k: [percent_text(p[at]) if p.any() else "" for p in chances] for at, k in enumerate(names)
    }
    counts = np.array(
        [np.bincount(codes, (members * part)[~missing]) for part in parts], np.int64
    ).T
    return Variable(cells, of_categories(chances[-2:], names), counts, yes_among(names), gaps)


def describe_numbers(
    x: Array, shares: list[Array], by_median: bool, members: Array | None = None
) -> Variable:
    """Describe numbers under each part's weights, which sum to one unless it is empty."""
    low, high = quantile_of(x, shares[0], np.array([0.25, 0.75])) if by_median else (0, 0)
    # Two digits of the spread must show, and outliers have no say about quartiles.
    deviation = np.sqrt(np.cov(x, ddof=0, aweights=members))
    places = max(decimals(min(high - low or abs(high) or np.inf, deviation)), 1)
    cells = []
    for weights in shares:
        if not weights.any():
            cells.append("")
        elif by_median:
            quartiles = quantile_of(x, weights, np.array([0.25, 0.5, 0.75]))
            cells.append(quartiles_text(quartiles, places))
        else:
            mean, deviations = centred(x, weights)
            spread = np.sqrt(weights @ deviations**2)
            texts = (number_text(value, places, 2, deviation) for value in (mean, spread))
            cells.append("{} ({})".format(*texts))
    gap = of_numbers([Arm(x, weights) for weights in shares[-2:]])
    return Variable({"median (Q1 to Q3)" if by_median else "mean (SD)": cells}, gap)
