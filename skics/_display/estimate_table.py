"""The table of a trial or a subgroup analysis: each arm's estimate, and its contrast."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._display.journal import REFERENCE
from skics._display.text import indented, journal_table, pvalue_text

# The values of these levels explain themselves.
SELF_EXPLAINING = ("measure", "estimand", "term")
_ESTIMANDS = {
    "cluster_average": "Cluster average",
    "participant_average": "Participant average",
}


class Compared(NamedTuple):
    """A `text_table` of contrasts, their names, and the position of any one reference."""

    cells: pd.DataFrame
    names: list[str]
    reference: int | None


def value_in_level(name: str, value: str) -> str:
    """Name a value of an index level, with the level's name unless that is plain to see."""
    return _ESTIMANDS.get(value, value) if name in SELF_EXPLAINING else f"{name}: {value}"


def comparison_table(
    levels: list[Any],
    n_members: Array | None,
    estimates: pd.DataFrame,
    compared: Compared,
    interaction: float | None,
) -> pd.DataFrame:
    """Put the compared level's values under a heading for each combination of the other levels.

    `levels` hold text. All inputs are in the order of their product.
    """
    arms, *others = levels
    n_arms = len(arms.values)
    texts = estimates.iloc[:, 0].to_numpy().reshape(n_arms, -1)
    contrasts = compared.cells.to_numpy().reshape(len(compared.names), -1, 2)
    counts = None if n_members is None else n_members.reshape(n_arms, -1)
    blank = [""] * (1 + (counts is not None))
    rows: list[tuple[str, list[str]]] = []
    for block, values in enumerate(itertools.product(*(level.values for level in others))):
        pairs = zip(others, values, strict=True)
        rows.append(
            ("; ".join(value_in_level(level.name, v) for level, v in pairs) or arms.name, [])
        )
        own = [list(cells) for cells in contrasts[:, block]]
        if compared.reference is not None:
            own.insert(compared.reference, [REFERENCE, ""])
        for arm, name in enumerate(arms.values):
            cells = [] if counts is None else [f"{counts[arm, block]:,.0f}"]
            cells += [texts[arm, block], *([] if compared.reference is None else own[arm])]
            rows.append((indented(name), cells))
        if compared.reference is None:
            named = zip(compared.names, own, strict=True)
            rows += [(indented(name), blank + cells) for name, cells in named]
    columns = ["n"] * (counts is not None) + [estimates.columns[0], *compared.cells.columns]
    if interaction is not None:
        text = "not estimable" if np.isnan(interaction) else pvalue_text(interaction)
        rows[0] = (rows[0][0], [""] * len(columns) + [text])
        columns.append("p for interaction")
    return journal_table(rows, columns)
