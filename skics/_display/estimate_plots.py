"""Draw a table of estimates with their limits."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skics._core.names import level_text
from skics._display.axes import as_text, axes, legend_above, name_rows, use_ratio_scale, wrapped
from skics._display.text import interval_text

_LIMITS = ["estimate", "ci_low", "ci_high"]


def row_names(index: pd.Index) -> list[str]:
    """Name each row by its values, with the levels' names where a value says little by itself."""
    varying = [k for k in range(index.nlevels) if index.get_level_values(k).nunique() > 1]
    parts = [
        [
            v
            if isinstance(v, str) and (index.nlevels == 1 or not v.isdigit())
            else f"{index.names[k]} = {level_text(v)}"
            for v in index.get_level_values(k)
        ]
        for k in varying or range(index.nlevels)
    ]
    return [", ".join(row) for row in zip(*parts, strict=True)]


def draw_forest(ax: Any, table: pd.DataFrame, label: str, scale: str | None, style: Any) -> Any:
    """Draw a row for each estimate or, on a `scale`, each contrast, with its figures beside it."""
    estimate, low, high = table[_LIMITS].to_numpy().T
    ax, rows, is_ratio = (
        axes(ax, (7, min(1.1 + 0.32 * len(low), 20))),
        range(len(low)),
        scale not in (None, "difference"),
    )
    if scale is not None:
        ax.axvline(float(is_ratio), color="0.6", linewidth=0.8)
        if table.index.nlevels > 1 and len(compared := table.index.unique(0)) == 1:
            as_text(ax.set_title(f"{compared.name}: {compared[0]}", fontsize="medium"))
    # Older releases of matplotlib misread arrays of one error.
    ax.errorbar(
        estimate, rows, xerr=[list(estimate - low), list(high - estimate)], **{"fmt": "s"} | style
    )
    if is_ratio:
        use_ratio_scale(ax)
    name_rows(ax, row_names(table.index))
    figures = ax.secondary_yaxis("right")
    figures.set_ticks(
        rows, [interval_text(a, b, c, is_ratio) for a, b, c in table[_LIMITS].to_numpy()]
    )
    figures.tick_params(length=0)
    as_text(ax.set_xlabel(label))
    return ax


def draw_points(ax: Any, table: pd.DataFrame, label: str, style: Any) -> Any:
    """Draw estimates upright, along the values of their one index level."""
    (estimate, low, high), values = table[_LIMITS].to_numpy().T, table.index.tolist()
    ax, is_curve = axes(ax), len(low) > 2 and all(isinstance(v, Real) for v in values)
    places = np.array(values if is_curve else range(len(low)), dtype=float)
    # Estimates that are drawn on the same axes stand a little apart.
    places += 0 if is_curve else 0.08 * len(ax.containers)
    ax.errorbar(
        places, estimate, [estimate - low, high - estimate], **{"fmt": "o", "capsize": 3} | style
    )
    if not is_curve:
        ax.set_xticks(range(len(low)), [wrapped(level_text(value)) for value in values])
        ax.set_xlim(-0.5, len(low) - 0.5)
    as_text(
        ax.set_xlabel(table.index.name),
        ax.set_ylabel(label),
        *ax.get_xticklabels() * (not is_curve),
    )
    return ax


def draw_over_time(ax: Any, table: pd.DataFrame, label: str, style: Any) -> Any:
    """Draw a curve with its band for each combination of all index levels but the last."""
    times, ax = table.index.unique(-1).to_numpy(float), axes(ax)
    order, lines = np.argsort(times), {}
    curves = table[_LIMITS].to_numpy().reshape(-1, len(times), 3)[:, order]
    for name, curve in zip(row_names(table.index.droplevel(-1).unique()), curves, strict=True):
        lines[name] = ax.plot(times[order], curve[:, 0], **style)[0]
        color = lines[name].get_color()
        ax.fill_between(times[order], *curve[:, 1:].T, color=color, alpha=0.2, linewidth=0)
    ax.set(xlabel="Time", ylabel=label)
    legend_above(ax, lines, min(len(lines), 3))
    return ax
