"""Draw a table of estimates with their confidence intervals."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._display.axes import (
    DASHES,
    MOST_INCHES,
    LineMeaning,
    RowName,
    as_text,
    axes,
    name_lines,
    place_rows,
    styled,
    wrapped,
)
from skics._display.estimate_table import value_in_level
from skics._display.forest import Forest, add_forest, check_scale
from skics._display.text import estimate_texts, is_bare, lacks_reference, typeset

_LIMITS = ["estimate", "ci_low", "ci_high"]


class Series(NamedTuple):
    """What all the estimates of one plot share. `scale` is that of any contrasts."""

    quantity: str
    outcome: str
    level: float
    scale: str | None

    @property
    def is_ratio(self) -> bool:
        return self.scale not in (None, "difference")


def names_of(levels: list[Any], has_compared: bool = True) -> list[str]:
    """Name each combination of levels that hold text. The compared level's words stand bare."""
    parts = []
    for position, level in enumerate(levels):
        is_plain = has_compared and not position and not any(map(_needs_name, level.values))
        parts.append([v if is_plain else value_in_level(level.name, v) for v in level.values])
    shown = _telling(levels)
    return [", ".join(names) for names in itertools.product(*(parts[at] for at in shown))]


def rows_of(levels: list[Any], unlabelled: list[Any]) -> list[RowName]:
    """Name the rows of a forest, and know each by its variables and their `unlabelled` values."""
    own = [unlabelled[at] for at in _telling(levels)]
    keys = itertools.product(*([(one.name, value) for value in one.values] for one in own))
    names = zip(keys, names_of(levels), names_of(levels, has_compared=False), strict=True)
    return [RowName(*row) for row in names]


def title_of(levels: list[Any]) -> str:
    """Name the levels that the rows' names leave out, as they have a single value."""
    shared = (one for at, one in enumerate(levels) if at not in _telling(levels))
    return "; ".join(value_in_level(one.name, one.values[0]) for one in shared)


def _telling(levels: list[Any]) -> list[int]:
    """Return the positions of the levels that tell rows apart. A subgroup always does."""
    found = [at for at, one in enumerate(levels) if len(one.values) > 1 or one.role == "subgroup"]
    return found or [*range(len(levels))]


def _needs_name(text: str) -> bool:
    """Tell a value such as "1" or "yes", or a contrast of two such, from one such as "Placebo"."""
    return all(map(is_bare, re.split(" [-/] ", text)))


def draw_forest(
    ax: Any, table: pd.DataFrame, rows: list[RowName], title: str, series: Series, style: Any
) -> Any:
    """Draw a row for each estimate or contrast, with its figures beside it."""
    n_lines = max(wrapped(row.short).count("\n") for row in rows) + 1
    ax = axes(ax, (7.5, min(1.3 + max(0.32, 0.19 * n_lines) * len(rows), MOST_INCHES)))
    check_scale(ax, series.is_ratio)
    if series.scale is not None:
        ax.axvline(float(series.is_ratio), color="0.6", linewidth=0.8)
    has_intervals = not lacks_reference(table).any()
    forest = Forest(
        place_rows(ax, rows),
        table[_LIMITS].to_numpy(),
        series.is_ratio,
        series.quantity,
        series.outcome,
        title,
        texts=[*map(typeset, estimate_texts(table, series.is_ratio))],
        heading="Estimate" + f" ({100 * series.level:g}% CI)" * has_intervals,
    )
    add_forest(ax, forest, style)
    return ax


def draw_lines(
    ax: Any,
    table: pd.DataFrame,
    levels: list[Any],
    along: int,
    points: Array,
    series: Series,
    style: Any,
) -> Any:
    """Draw a curve `along` one level, with its band, for each combination of the other levels."""
    ax, order, lines = axes(ax), np.argsort(points), {}
    limits = table[_LIMITS].to_numpy().reshape(*(len(level.values) for level in levels), 3)
    curves = np.moveaxis(limits, along, -2).reshape(-1, len(points), 3)[:, order]
    others = levels[:along] + levels[along + 1 :]
    names = names_of(others, has_compared=along > 0)
    for name, curve, dashes in zip(names, curves, itertools.cycle(DASHES)):
        own = styled({"linestyle": dashes, "label": name or series.quantity}, style)
        (lines[name],) = ax.plot(points[order], curve[:, 0], **own)
        color = lines[name].get_color()
        ax.fill_between(points[order], *curve[:, 1:].T, color=color, alpha=0.2, linewidth=0)
    if series.scale is not None:
        ax.axhline(float(series.is_ratio), color="0.6", linewidth=0.8)
    name = levels[along].name
    as_text(ax.set_xlabel("Time" if name == "time" else name))
    meaning = LineMeaning(series.quantity, series.outcome, None if levels[along].is_time else name)
    name_lines(ax, lines, meaning, min(len(lines), 3))
    return ax
