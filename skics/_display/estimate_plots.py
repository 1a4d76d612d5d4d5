"""Draw a table of estimates with their confidence intervals."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._display.axes import (
    DASHES,
    as_text,
    axes,
    legend_above,
    name_rows,
    styled,
    use_ratio_scale,
    wrapped,
)
from skics._display.estimate_table import value_in_level
from skics._display.text import estimate_texts

_LIMITS = ["estimate", "ci_low", "ci_high"]
# Marks the axis that holds a forest's figures, so that a later call can add to it.
_FIGURES = "forest figures"
# In rows: how far below the last a further estimate of the same thing is drawn.
_DODGE = 0.18


def names_of(levels: list[Any], has_compared: bool = True) -> list[str]:
    """Name each combination of levels that hold text. The compared level's values stand bare."""
    parts = []
    for position, level in enumerate(levels):
        is_bare = has_compared and not position and not any(map(_is_number, level.values))
        parts.append([v if is_bare else value_in_level(level.name, v) for v in level.values])
    varying = [names for names in parts if len(names) > 1] or parts
    return [", ".join(names) for names in itertools.product(*varying)]


def _is_number(text: str) -> bool:
    return text.replace(".", "").lstrip("-").isdigit()


def draw_forest(
    ax: Any, table: pd.DataFrame, levels: list[Any], label: str, scale: str | None, style: Any
) -> Any:
    """Draw a row for each estimate or, on a `scale`, each contrast, with its figures beside it."""
    limits, names = table[_LIMITS].to_numpy(), [wrapped(name) for name in names_of(levels)]
    n_lines = max(name.count("\n") for name in names) + 1
    ax = axes(ax, (7.5, min(1.2 + max(0.32, 0.19 * n_lines) * len(names), 20)))
    is_ratio = scale not in (None, "difference")
    if scale is not None:
        ax.axvline(float(is_ratio), color="0.6", linewidth=0.8)
        if len(levels[0].values) == 1 and len(names) > 1:
            as_text(ax.set_title(f"{levels[0].name}: {levels[0].values[0]}", fontsize="medium"))

    # Rows that an earlier call drew keep their places and their figures.
    earlier = [child for child in ax.child_axes if child.get_gid() == _FIGURES]
    beside = earlier[0] if earlier else ax.secondary_yaxis("right")
    beside.set_gid(_FIGURES)
    rows = [text.get_text() for text in ax.get_yticklabels()] if earlier else []
    figures = [text.get_text().split("\n") for text in beside.get_yticklabels()] if earlier else []
    known, places = {name: row for row, name in enumerate(rows)}, []
    for name, text in zip(names, estimate_texts(table, is_ratio), strict=True):
        row = known.get(name, len(rows))
        if row == len(rows):
            rows.append(name)
            figures.append([])
        places.append(row + _DODGE * len(figures[row]))
        figures[row].append(text)

    estimate, low, high = limits.T
    # Older releases of matplotlib misread arrays of one error.
    margins = [list(estimate - low), list(high - estimate)]
    ax.errorbar(estimate, places, xerr=margins, **styled({"fmt": "s"}, style))
    if is_ratio:
        use_ratio_scale(ax)
    name_rows(ax, rows)
    beside.set_ticks(range(len(rows)), ["\n".join(texts) for texts in figures])
    beside.tick_params(length=0)
    as_text(ax.set_xlabel(wrapped(label, 2)))
    return ax


def draw_lines(
    ax: Any,
    table: pd.DataFrame,
    levels: list[Any],
    along: int,
    points: Array,
    label: str,
    scale: str | None,
    style: Any,
) -> Any:
    """Draw a curve `along` one level, with its band, for each combination of the other levels."""
    ax, order, lines = axes(ax), np.argsort(points), {}
    limits = table[_LIMITS].to_numpy().reshape(*(len(level.values) for level in levels), 3)
    curves = np.moveaxis(limits, along, -2).reshape(-1, len(points), 3)[:, order]
    others = levels[:along] + levels[along + 1 :]
    names = names_of(others, has_compared=along > 0)
    for name, curve, dashes in zip(names, curves, itertools.cycle(DASHES)):
        own = styled({"linestyle": dashes, "label": name or label}, style)
        (lines[name],) = ax.plot(points[order], curve[:, 0], **own)
        color = lines[name].get_color()
        ax.fill_between(points[order], *curve[:, 1:].T, color=color, alpha=0.2, linewidth=0)
    if scale is not None:
        ax.axhline(float(scale != "difference"), color="0.6", linewidth=0.8)
    name = levels[along].name
    as_text(ax.set_xlabel("Time" if name == "time" else name), ax.set_ylabel(wrapped(label, 1.4)))
    if len(lines) > 1:
        legend_above(ax, lines, min(len(lines), 3))
    return ax
