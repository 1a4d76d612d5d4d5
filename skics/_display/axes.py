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
_IS_OURS = "_skics_made_it"
# The greatest height of a figure of rows.
MOST_INCHES = 20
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
    figure, ax = pyplot.subplots(figsize=size, layout="constrained")
    setattr(figure, _IS_OURS, True)
    return ax


def make_room(ax: Any, inches: float) -> None:
    """Make a figure at least so high, unless the user made it."""
    if hasattr(ax.figure, _IS_OURS):
        ax.figure.set_figheight(max(ax.figure.get_figheight(), min(inches, MOST_INCHES)))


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


def names_by_differences(labels: list[str], traits: Sequence[tuple[str, ...]]) -> list[str]:
    """Name each entry of a legend by its label, and by those traits in which the entries differ."""
    differing = [column for column in zip(*traits, strict=True) if len({*column}) > 1]
    names = ["; ".join(filter(None, parts)) for parts in zip(labels, *differing, strict=True)]
    if len({*names}) == len(names) and (all(names) or len(names) == 1):
        return names
    return [f"({number}) {name}".strip() for number, name in enumerate(names, 1)]


class LineMeaning(NamedTuple):
    """What the lines of one plot show. `along` is None for time, whatever that is called."""

    quantity: str
    outcome: str
    along: str | None = None
    legend_title: str = ""


def name_lines(ax: Any, lines: Mapping[str, Any], meaning: LineMeaning, n_columns: int) -> None:
    """Label the y axis, and name all the lines on it: these new ones, and any earlier ones."""
    for name, line in lines.items():
        setattr(line, _MEANING, (name, meaning))
    drawn = {line: getattr(line, _MEANING) for line in ax.lines if hasattr(line, _MEANING)}
    meanings = [one for _, one in drawn.values()]
    has_one_quantity = all(one.quantity == meaning.quantity for one in meanings)
    as_text(ax.set_ylabel(wrapped(meaning.quantity, 1.4) if has_one_quantity else "Estimate"))
    if any(one.along != meaning.along for one in meanings):
        ax.set_xlabel("Value")
    if len(drawn) == len(lines):
        if any(lines):
            legend_above(ax, lines, n_columns, meaning.legend_title)
    elif len({*meanings}) > 1 or any(name for name, _ in drawn.values()):
        labels = [_name_of_line(line, *about) for line, about in drawn.items()]
        traits = [(one.outcome, one.quantity, f"by {one.along or 'time'}") for one in meanings]
        names = names_by_differences(labels, traits)
        legend_above(ax, dict(zip(names, drawn, strict=True)), len(names))


def _name_of_line(line: Any, name: str, meaning: LineMeaning) -> str:
    own = "" if line.get_label() in (name, meaning.quantity) else line.get_label()
    level = f"{meaning.legend_title}: {name}" if meaning.legend_title else name
    return "; ".join(filter(None, [own, level]))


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


def write_beside(ax: Any, heading: str, heights: Sequence[float], texts: Sequence[str]) -> None:
    """Write figures in a column to the right of a forest, in place of any that are there."""
    earlier = [child for child in ax.child_axes if child.get_gid() == _FIGURES]
    beside = earlier[0] if earlier else ax.secondary_yaxis("right", gid=_FIGURES)
    beside.set_ticks(heights, texts)
    beside.tick_params(length=0)
    if len({*map(round, heights)}) < len(heights):  # several share a row
        beside.tick_params(labelsize="small")
    for text in [text for text in ax.texts if text.get_gid() == _FIGURES]:
        text.remove()
    look = {"fontweight": "bold", "fontsize": "small", "annotation_clip": False, "gid": _FIGURES}
    ax.annotate(heading, (1, 1), (3.5, 3), "axes fraction", "offset points", va="bottom", **look)
