"""The table of a trial or a subgroup analysis: each arm's estimate, and its contrast."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._display.journal import REFERENCE
from skics._display.rows import KeyedRow
from skics._display.text import pvalue_text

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


def comparison_rows(
    levels: list[Any],
    unlabelled: list[Any],
    n_members: Array | None,
    estimates: pd.DataFrame,
    compared: Compared | None,
    interaction: float | None,
) -> tuple[list[KeyedRow], list[str]]:
    """Put the compared level's values under a heading for each combination of the other levels.

    `levels` hold text, and `unlabelled` their own values. All inputs are in the order of their
    product. Also return the names of the columns.
    """
    (arms, *others), (own_arms, *own_others) = levels, unlabelled
    n_arms = len(arms.values)
    figures = estimates.iloc[:, :1].to_numpy().reshape(n_arms, -1, 1)
    columns = [estimates.columns[0]]
    if n_members is not None:
        counts = np.array([f"{count:,.0f}" for count in n_members], dtype=object)
        figures, columns = np.dstack([counts.reshape(n_arms, -1), figures]), ["n", *columns]
    rows, blank = [], [""] * len(columns)
    for block, (texts, values) in enumerate(zip(_cells(others), _cells(own_others), strict=True)):
        key = (own_arms.name, *values)
        heading = "; ".join(value_in_level(*pair) for pair in texts) or arms.name
        rows.append(KeyedRow(key, None, heading, []))
        of_arms, pairwise = _contrasts(compared, block, n_arms)
        for arm, (name, value) in enumerate(zip(arms.values, own_arms.values, strict=True)):
            rows.append(KeyedRow(key, (value,), name, [*figures[arm, block], *of_arms[arm]]))
        pairs = itertools.combinations(own_arms.values, 2)
        for pair, (name, cells) in zip(pairs, pairwise, strict=False):
            rows.append(KeyedRow(key, pair, name, blank + cells))
    columns += [] if compared is None else [*compared.cells.columns]
    if interaction is not None:
        text = "not estimable" if np.isnan(interaction) else pvalue_text(interaction)
        rows[0] = rows[0]._replace(cells=[""] * len(columns) + [text])
        columns.append("p for interaction")
    return rows, columns


def with_arms_named(rows: list[KeyedRow], levels: list[Any]) -> list[KeyedRow]:
    """Name the compared level in every heading, as a merged table may have several."""
    if len(levels) == 1:
        return rows
    named = (row._replace(label=f"{levels[0].name} ({row.label})") for row in rows)
    return [new if row.level is None else row for row, new in zip(rows, named, strict=True)]


def _cells(levels: list[Any]) -> Iterator[tuple[tuple[str, Any], ...]]:
    return itertools.product(*([(one.name, value) for value in one.values] for one in levels))


def _contrasts(
    compared: Compared | None, block: int, n_arms: int
) -> tuple[list[list[str]], list[tuple[str, list[str]]]]:
    """Return the cells that stand beside each arm, and any named rows of pairwise contrasts."""
    if compared is None:
        return [[]] * n_arms, []
    own = compared.cells.to_numpy().reshape(len(compared.names), -1, 2)[:, block].tolist()
    if compared.reference is None:
        return [[]] * n_arms, [*zip(compared.names, own, strict=True)]
    own.insert(compared.reference, [REFERENCE, ""])
    return own, []
