"""Late access to matplotlib, which is optional."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from skics._core.arrays import Array

# These tell curves apart in greyscale.
DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_LINE_LENGTH = 32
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


def name_rows(ax: Any, names: Sequence[object]) -> None:
    """Label the rows of a forest plot from the top, wrapped to leave the plot its room."""
    ax.set_yticks(range(len(names)), [wrapped(name) for name in names])
    as_text(*ax.get_yticklabels())
    ax.set_ylim(len(names) - 0.5, -0.5)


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
        fontsize="small",
    )
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set(text=wrapped(name), parse_math=False)
    legend.set_title(wrapped(title))
    as_text(legend.get_title())


def steps_with_band(
    ax: Any, x: Array, y: Array, band_x: Array, band: Any, style: dict[str, Any]
) -> list[Any]:
    """Draw a step function over any band of lower and upper limits, and return the lines."""
    lines = ax.step(x, y, where="post", **styled({}, style))
    if band is not None:
        color = lines[0].get_color()
        ax.fill_between(band_x, *band, step="post", color=color, alpha=0.2, linewidth=0)
    return list(lines)


def use_ratio_scale(ax: Any) -> None:
    """Make the x axis logarithmic, with plain numbers."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 1000:  # whole powers of ten would be too few
        steps = [1, 1.2, 1.5, 2, 3, 4, 5, 6, 8] if high / low < 5 else [1, 2, 5]
        ax.xaxis.get_major_locator().set_params(subs=steps)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
