"""Draw curves over time as a journal prints them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Array
from skics._display.axes import (
    DASHES,
    LineMeaning,
    as_text,
    axes,
    name_lines,
    steps_with_band,
    styled,
)

_INCHES_PER_ROW = 13 / 72
_MARKERS = "o^sDvP"
_MARKER_LOOK = {"markersize": 5, "markerfacecolor": "white"}


class Drawn(NamedTuple):
    """One level's curves.

    Attributes
    ----------
    values, band : (causes, times), and any pair of such limits.
    is_censored : (times,) whether some member was censored then.
    n_at_risk, n_events : count those at risk at some times, and the events up to them.
    """

    name: str
    causes: list[str]
    times: Array
    values: Array
    band: Array | None
    is_censored: Array
    n_at_risk: Callable[[Array], Array]
    n_events: Callable[[Array], Array]


class CurveAxes(NamedTuple):
    """The titles of the legend and axes, the outcome, the first value, and if 1 bounds it."""

    legend: str
    x: str
    y: str
    outcome: str
    start: float
    is_share: bool


def draw_curves(
    ax: Any,
    curves: list[Drawn],
    about: CurveAxes,
    risk_table: bool | str,
    censor_marks: bool,
    style: Any,
) -> list[Any]:
    """Draw each level in its own colour. For greyscale, levels have dashes and causes markers."""
    n_tables = 2 if risk_table == "events" else int(risk_table)
    ax = axes(ax, (6.4, 4.4 + n_tables * (len(curves) + 1) * _INCHES_PER_ROW))
    earlier_top = ax.get_ylim()[1] if ax.has_data() else 0
    first, lines, colors = min(curve.times[0] for curve in curves), {}, []
    origin = first / 1.1 if ax.get_xscale() == "log" else min(first, 0)
    for number, curve in enumerate(curves):
        own: dict[str, Any] = {}
        for cause, cause_name in enumerate(curve.causes or [""]):
            name = ", ".join(filter(None, [curve.name, cause_name]))
            dashes = DASHES[(number if len(curves) > 1 else cause) % len(DASHES)]
            own |= {"linestyle": dashes, "label": name or about.y}
            if len(curves) > 1 and len(curve.causes) > 1:
                marker = _MARKERS[cause % len(_MARKERS)]
                own |= {"marker": marker, "markevery": (0.04 * number, 0.15), **_MARKER_LOOK}
            x, y = np.append(origin, curve.times), np.append(about.start, curve.values[cause])
            band = None if curve.band is None else curve.band[:, cause]
            (lines[name],) = steps_with_band(ax, x, y, curve.times, band, styled(own, style))
            color = lines[name].get_color()
            if censor_marks:
                marked = curve.times[curve.is_censored], curve.values[cause, curve.is_censored]
                ax.plot(*marked, linestyle="none", marker="|", markersize=6, color=color)
            if len(curves) > 1:
                own["color"] = color
        colors.append(color)
    # Incidences are often far below one, where a full axis would press them together.
    top = 1.02 if about.start else 1.05 * ax.dataLim.y1 or 1
    top = min(top, 1.02) if about.is_share else top
    ax.set_ylim(0, max(top, earlier_top))
    as_text(ax.set_xlabel(about.x))
    meaning = LineMeaning(about.y, about.outcome, legend_title=about.legend)
    name_lines(ax, lines, meaning, len(curves) if len(curves) > 1 else len(lines))
    if risk_table:
        _write_risk_table(ax, curves, colors, with_events=risk_table == "events")
    return list(lines.values())


def _write_risk_table(ax: Any, curves: list[Drawn], colors: list[Any], with_events: bool) -> None:
    from skics._display.risk_table import CountRow, write_rows

    pairs = list(zip(curves, colors, strict=True))
    rows = [CountRow("Number at risk")]
    rows += [CountRow(curve.name, color, partial(_at_risk, curve)) for curve, color in pairs]
    if with_events:
        rows.append(CountRow("Cumulative events"))
        rows += [CountRow(curve.name, color, curve.n_events) for curve, color in pairs]
    write_rows(ax, rows)


def _at_risk(curve: Drawn, ticks: Array) -> Array:
    # No row is at risk at the very time that it enters, but a reader expects it at the start.
    return curve.n_at_risk(np.where(ticks == 0, min(curve.times[0], 1) * 1e-6, ticks))
