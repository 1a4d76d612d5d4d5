"""Draw curves over time as a journal prints them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Array
from skics._display.axes import as_text, axes, legend_above, steps_with_band

_DASHES = ("-", "--", ":", "-.")
# In points: the height of a row of the table, the room for the axis above it, and for its names.
_ROW_HEIGHT = 13
_BELOW_AXIS = 42
_BESIDE_TABLE = 18


class Drawn(NamedTuple):
    """One level's (causes, times) values, any pair of limits, and its count of rows at risk."""

    name: str
    causes: list[str]
    times: Array
    values: Array
    band: Array | None
    n_at_risk: Callable[[Array], Array]


def draw_curves(
    ax: Any,
    curves: list[Drawn],
    title: str,
    label: str,
    start: float,
    is_share: bool,
    risk_table: bool,
    style: Any,
) -> list[Any]:
    """Draw each level in a colour of its own, and each cause in its own dashes."""
    ax = axes(ax, (6.4, 4.4 + risk_table * (len(curves) + 1) * _ROW_HEIGHT / 72))
    first, lines, colors = min(curve.times[0] for curve in curves), {}, []
    origin = first / 1.1 if ax.get_xscale() == "log" else min(first, 0)
    for curve in curves:
        own: dict[str, Any] = {}
        for k, cause in enumerate(curve.causes or [""]):
            name = ", ".join(filter(None, [curve.name, cause]))
            x, y = np.append(origin, curve.times), np.append(start, curve.values[k])
            band = None if curve.band is None else curve.band[:, k]
            (lines[name],) = steps_with_band(ax, x, y, curve.times, band, own | style)
            if len(curves) > 1:
                own = {
                    "color": lines[name].get_color(),
                    "linestyle": _DASHES[(k + 1) % len(_DASHES)],
                }
        colors.append(lines[name].get_color())
    ax.set(xlabel="Time", ylabel=label, ylim=(0, 1.02 if is_share else None))
    if len(lines) > 1:
        legend_above(ax, lines, len(curves) if len(curves) > 1 else len(lines), title)
    if risk_table:
        _write_risk_table(ax, curves, colors)
    return list(lines.values())


def _write_risk_table(ax: Any, curves: list[Drawn], colors: list[Any]) -> None:
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)  # or a change of size would move them away from the numbers

    def write(text: str, x: float, row: int, is_name: bool = False, **style: Any) -> None:
        place = "axes fraction" if is_name else ("data", "axes fraction")
        offset = (-_BESIDE_TABLE * is_name, -_BELOW_AXIS - row * _ROW_HEIGHT)
        style = {"ha": "right" if is_name else "center", "va": "top", "fontsize": "small"} | style
        as_text(
            ax.annotate(
                text, (x, 0), offset, place, "offset points", annotation_clip=False, **style
            )
        )

    write("Number at risk", 0, 0, is_name=True, ha="left", fontweight="bold")
    for row, (curve, color) in enumerate(zip(curves, colors, strict=True), 1):
        write(curve.name, 0, row, is_name=True, color=color)
        # No row is at risk at the very time that it enters, but a reader expects it at the start.
        counts = curve.n_at_risk(np.where(ticks == 0, min(curve.times[0], 1) * 1e-6, ticks))
        for tick, count in zip(ticks, counts, strict=True):
            write(f"{count:,}", tick, row)
