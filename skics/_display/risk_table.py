"""Numbers under a time axis, which follow its ticks. Importing this needs matplotlib."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import Formatter, Locator

from skics._core.arrays import Array
from skics._display.axes import as_text

# In points: the height of a row, the room for the axis above the table, and that beside its names.
ROW_HEIGHT = 13
_BELOW_AXIS = 40
_BESIDE_TABLE = 18
_MARGIN = 4
_POINTS_PER_INCH = 72
_ROW = "risk table row"


class CountRow(NamedTuple):
    """A row's name and colour, and its counts at any times; a heading has none."""

    name: str
    color: Any = "black"
    counts: Callable[[Array], Array] | None = None


class _SameTicks(Locator):
    def __init__(self, followed: Any) -> None:
        self.followed = followed

    def __call__(self) -> Any:
        return self.followed.get_majorticklocs()


class _Counts(Formatter):
    def __init__(self, counts: Callable[[Array], Array]) -> None:
        self.counts = counts

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{self.counts(np.array([x]))[0]:,.0f}" if x >= 0 else ""


def write_rows(ax: Any, rows: list[CountRow]) -> None:
    """Write rows under the axes, below any that are there, and make room for them."""
    n_before = sum(text.get_gid() == _ROW for text in ax.texts)
    names = []
    for number, row in enumerate(rows, n_before):
        depth, is_heading = _BELOW_AXIS + number * ROW_HEIGHT, row.counts is None
        name = ax.annotate(
            row.name,
            (0, 0),
            (-_BESIDE_TABLE, -depth),
            "axes fraction",
            "offset points",
            ha="left" if is_heading else "right",
            va="top",
            color=row.color,
            fontsize="small",
            fontweight="bold" if is_heading else "normal",
            annotation_clip=False,
            gid=_ROW,
        )
        names.append(name)
        if row.counts is not None:
            below = ax.secondary_xaxis("bottom")
            below.xaxis.set_major_locator(_SameTicks(ax.xaxis))
            below.xaxis.set_major_formatter(_Counts(row.counts))
            below.tick_params(length=0, pad=depth, labelsize="small")
            below.tick_params(which="minor", bottom=False, labelbottom=False)
            below.spines["bottom"].set_visible(False)
    as_text(*names)
    _make_room(ax, names, _BELOW_AXIS * (not n_before) + len(rows) * ROW_HEIGHT)


def _make_room(ax: Any, names: list[Any], depth: float) -> None:
    """Shrink the axes within their own place, unless the figure lays itself out."""
    figure = ax.figure
    engine = figure.figure.get_layout_engine()
    if engine is not None and type(engine).__name__ != "PlaceHolderLayoutEngine":
        return
    box, per_point = ax.get_position(), figure.dpi / _POINTS_PER_INCH
    # The axis has room for its own label already.
    rise = min((depth - _BELOW_AXIS / 2) * per_point / figure.bbox.height, 0.6 * box.height)
    leftmost = min(name.get_window_extent().x0 for name in names) - figure.bbox.x0
    shift = np.clip((_MARGIN * per_point - leftmost) / figure.bbox.width, 0, 0.5 * box.width)
    drop = 0.0
    if (legend := ax.get_legend()) is not None:
        drop = max(legend.get_window_extent().y1 - figure.bbox.y1, 0) / figure.bbox.height
    height = max(box.height - rise - drop, 0.2 * box.height)
    ax.set_position([box.x0 + shift, box.y0 + rise, box.width - shift, height])
    ax.set_in_layout(True)
