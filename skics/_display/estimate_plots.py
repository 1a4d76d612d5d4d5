"""Draw a table of estimates with their confidence intervals."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._display.axes import (
    DASHES,
    RowName,
    as_text,
    axes,
    legend_above,
    name_lines,
    place_rows,
    scale_forest,
    styled,
    wrapped,
    write_beside,
)
from skics._display.estimate_table import value_in_level
from skics._display.text import estimate_texts, is_bare, lacks_reference, typeset

_LIMITS = ["estimate", "ci_low", "ci_high"]
# In rows: how far below the last a further estimate of the same thing is drawn.
_DODGE = 0.18
_MARKERS = "soD^v"
# The attribute under which a forest's error bars keep their `Series`.
_SERIES = "_skics_series"


class Series(NamedTuple):
    """What all of a forest's rows share: a contrast or a time as its `title`, and a quantity.

    `scale` is None for estimates, and else that of their contrasts.
    """

    title: str
    quantity: str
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
    ax: Any, table: pd.DataFrame, rows: list[RowName], series: Series, style: Any
) -> Any:
    """Draw a row for each estimate or contrast, with its figures beside it."""
    n_lines = max(wrapped(row.short).count("\n") for row in rows) + 1
    ax = axes(ax, (7.5, min(1.3 + max(0.32, 0.19 * n_lines) * len(rows), 20)))
    earlier = [getattr(bars, _SERIES) for bars in _forests_on(ax)]
    if any(one.is_ratio != series.is_ratio for one in earlier):
        raise ValueError(
            "ax holds a forest on another scale, and only ratios can share a logarithmic axis. "
            "Give each its own axes, as from pyplot.subplots(1, 2)."
        )
    if series.scale is not None:
        ax.axvline(float(series.is_ratio), color="0.6", linewidth=0.8)
    places = place_rows(ax, rows)
    interval = "CI"
    if all(one.level == series.level for one in earlier):
        interval = f"{100 * series.level:g}% CI"
    heading = "Estimate" + f" ({interval})" * (not lacks_reference(table).any())
    texts = [*map(typeset, estimate_texts(table, series.is_ratio))]
    n_before = write_beside(ax, heading, places, texts)
    estimate, low, high = table[_LIMITS].to_numpy().T
    # Older releases of matplotlib misread arrays of one error.
    margins = [list(estimate - low), list(high - estimate)]
    heights = np.add(places, _DODGE * np.array(n_before))
    stands_apart = any(n_before) or any(one != series for one in earlier)
    marker = _MARKERS[len(earlier) % len(_MARKERS) * stands_apart]
    bars = ax.errorbar(estimate, heights, xerr=margins, **styled({"fmt": marker}, style))
    setattr(bars, _SERIES, series)
    scale_forest(ax, series.is_ratio)
    _name_forests(ax)
    return ax


def _forests_on(ax: Any) -> list[Any]:
    return [bars for bars in ax.containers if hasattr(bars, _SERIES)]


def _name_forests(ax: Any) -> None:
    """Put what the forests on some axes share in its title and label, and the rest in a legend."""
    forests = _forests_on(ax)
    series = [getattr(bars, _SERIES) for bars in forests]
    first, names = series[0], {}
    if len({*series}) == 1:
        if first.title:
            as_text(ax.set_title(wrapped(first.title, 1.4), fontsize="medium"))
        as_text(ax.set_xlabel(wrapped(first.quantity, 1.6)))
        return
    if any(ax.get_title() == wrapped(one.title, 1.4) for one in series):
        ax.set_title("")
    has_one_quantity = len({one.quantity for one in series}) == 1
    for number, (bars, one) in enumerate(zip(forests, series, strict=True), 1):
        own = "" if (bars.get_label() or "_").startswith("_") else bars.get_label()
        parts = (own, one.title, "" if has_one_quantity else one.quantity)
        names[f"({number}) {'; '.join(filter(None, parts))}"] = bars
    neutral = "Ratio" if first.is_ratio else "Estimate"
    as_text(ax.set_xlabel(wrapped(first.quantity if has_one_quantity else neutral, 1.6)))
    legend_above(ax, names, len(names))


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
    as_text(ax.set_xlabel("Time" if name == "time" else name))
    are_alike = name_lines(ax, lines, label)
    if are_alike and any(lines):  # a single line may be a contrast, whose direction needs saying
        legend_above(ax, lines, min(len(lines), 3))
    return ax
