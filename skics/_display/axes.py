"""Late access to matplotlib, which is optional."""

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from skics._core.arrays import Array

# These tell curves apart in greyscale.
DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_LINE_LENGTH = 32
_ROWS = "_skics_rows"
_MEANING = "_skics_meaning"
# Marks the axis that holds a forest's figures, so that a later call can add to it.
_FIGURES = "forest figures"
# In characters. A legend that is wider than the axes would squeeze them.
_LEGEND_WIDTH, _HANDLE_WIDTH = 85, 8


def axes(ax: Any, size: tuple[float, float] = (6.4, 4.4)) -> Any:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`, or the `plot` extra."
        ) from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def as_text(*texts: Any) -> None:
    """Keep matplotlib from reading users' names, such as pay_$10k_to_$20k, as mathematics."""
    for text in texts:
        text.set_parse_math(False)


class RowName(NamedTuple):
    """What a row of a forest is about, and its name: `short`, or `full` if that is ambiguous."""

    key: Any
    short: str
    full: str


def place_rows(ax: Any, rows: Sequence[RowName]) -> list[int]:
    """Label the rows of a forest from the top, and return their places.

    A row that is on these axes already, or on any that share their y axis, keeps its place.
    """
    siblings = ax.get_shared_y_axes().get_siblings(ax)
    # The formatter holds them, as it is shared too, and goes when the axes are cleared.
    known: dict[Any, RowName] = dict(getattr(ax.yaxis.get_major_formatter(), _ROWS, {}))
    for row in rows:
        known.setdefault(row.key, row)
    n_named = Counter(row.short for row in known.values())
    names = [wrapped(row.full if n_named[row.short] > 1 else row.short) for row in known.values()]
    ax.set_yticks(range(len(names)), names)
    setattr(ax.yaxis.get_major_formatter(), _ROWS, known)
    as_text(*(tick.label1 for one in siblings for tick in one.yaxis.get_major_ticks()))
    ax.set_ylim(len(names) - 0.5, -0.5)
    places = {key: place for place, key in enumerate(known)}
    return [places[row.key] for row in rows]


def wrapped(name: object, length: float = 1) -> str:
    """Break a long name into lines of the usual `length`, or a multiple of it."""
    lines = str(name).split("\n")
    width = round(_LINE_LENGTH * length)
    return "\n".join(textwrap.fill(line, width, break_on_hyphens=False) for line in lines)


def styled(defaults: dict[str, Any], style: dict[str, Any]) -> dict[str, Any]:
    """Let the user's style replace the defaults, whichever of matplotlib's aliases it uses."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return defaults | normalize_kwargs(style, Line2D)


def legend_above(ax: Any, handles: Mapping[str, Any], n_columns: int, title: str = "") -> None:
    """Put a legend over the axes. Unlike matplotlib's own, it shows names that start with _."""
    longest = max(len(line) for name in handles for line in wrapped(name).split("\n"))
    legend = ax.legend(
        handles.values(),
        ["-"] * len(handles),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=max(min(n_columns, _LEGEND_WIDTH // (longest + _HANDLE_WIDTH)), 1),
        frameon=False,
        handlelength=3,
        fontsize="small",
    )
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set(text=wrapped(name), parse_math=False)
    legend.set_title(wrapped(title))
    as_text(legend.get_title())


class LineMeaning(NamedTuple):
    """The `quantity` that a line shows, and its `name` under the `title` of its own legend."""

    quantity: str
    title: str
    name: str


def name_lines(ax: Any, lines: Mapping[str, Any], quantity: str, title: str = "") -> bool:
    """Label the y axis of some new lines, and tell whether all lines there show this quantity.

    If they do not, a legend names each one.
    """
    for name, line in lines.items():
        setattr(line, _MEANING, LineMeaning(quantity, title, name))
    meanings = {line: getattr(line, _MEANING) for line in ax.lines if hasattr(line, _MEANING)}
    if all(one.quantity == quantity for one in meanings.values()):
        as_text(ax.set_ylabel(wrapped(quantity, 1.4)))
        return True
    names = {}
    for number, (line, one) in enumerate(meanings.items(), 1):
        own = "" if line.get_label() in (one.name, one.quantity) else line.get_label()
        parts = (own, ": ".join(filter(None, [one.title, one.name])), one.quantity)
        names[f"({number}) {'; '.join(filter(None, parts))}"] = line
    ax.set_ylabel("Estimate")
    legend_above(ax, names, len(names))
    return False


def steps_with_band(
    ax: Any, x: Array, y: Array, band_x: Array, band: Any, style: dict[str, Any]
) -> list[Any]:
    """Draw a step function over any band of lower and upper limits, and return the lines."""
    lines = ax.step(x, y, where="post", **styled({}, style))
    if band is not None:
        color = lines[0].get_color()
        ax.fill_between(band_x, *band, step="post", color=color, alpha=0.2, linewidth=0)
    return list(lines)


def scale_forest(ax: Any, is_ratio: bool) -> None:
    """Give the x axis ticks that keep apart, and for ratios make it logarithmic."""
    from skics._display.ticks import SpacedTicks

    if is_ratio:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    ax.xaxis.set_major_locator(SpacedTicks())


def write_beside(ax: Any, heading: str, places: Sequence[int], texts: Sequence[str]) -> list[int]:
    """Write figures in a column to the right of a forest's rows, under any that are there.

    Return how many texts each of those rows had before.
    """
    earlier = [child for child in ax.child_axes if child.get_gid() == _FIGURES]
    beside = earlier[0] if earlier else ax.secondary_yaxis("right", gid=_FIGURES)
    rows: dict[int, list[str]] = vars(beside).setdefault(_ROWS, {})
    n_before = [len(rows.get(place, [])) for place in places]
    for place, text in zip(places, texts, strict=True):
        rows.setdefault(place, []).append(text)
    beside.set_ticks([*rows], ["\n".join(own) for own in rows.values()])
    beside.tick_params(length=0)
    for text in [text for text in ax.texts if text.get_gid() == _FIGURES]:
        text.remove()
    look = {"fontweight": "bold", "fontsize": "small", "annotation_clip": False, "gid": _FIGURES}
    ax.annotate(heading, (1, 1), (3.5, 3), "axes fraction", "offset points", va="bottom", **look)
    return n_before
