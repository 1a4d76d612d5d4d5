"""Draw estimates in rows. Any number of forests may share one axes, and each says what it is."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Array
from skics._display.axes import (
    as_text,
    legend_above,
    make_room,
    names_by_differences,
    scale_forest,
    styled,
    wrapped,
    write_beside,
)

# The share of a row's height over which its points are spread.
_SPREAD = 0.75
# In inches: a line of figures or of a legend, and the margins.
_LINE, _MARGINS = 0.2, 1.3
_MARKERS = "osD^v"
# The attribute under which error bars keep their `Forest`.
_FOREST = "_skics_forest"


class Forest(NamedTuple):
    """Some estimates, and what they all share.

    Attributes
    ----------
    places : the row of each.
    limits : (rows, 3) the estimates with their lower and upper confidence limits.
    quantity, outcome : what they are, and of what.
    title : any contrast or time.
    texts, heading : any figures to write beside them, and the heading of those.
    """

    places: Sequence[int]
    limits: Array
    is_ratio: bool
    quantity: str
    outcome: str = ""
    title: str = ""
    texts: Sequence[str] = ()
    heading: str = ""


def check_scale(ax: Any, is_ratio: bool) -> None:
    """Refuse to set ratios and other estimates on one axis."""
    if any(one.is_ratio != is_ratio for one in _forests_on(ax).values()):
        raise ValueError(
            "ax holds a forest on another scale, and only ratios can share a logarithmic axis. "
            "Give each its own axes, as from pyplot.subplots(1, 2)."
        )


def add_forest(ax: Any, forest: Forest, style: dict[str, Any], is_named: bool = False) -> Any:
    """Draw the points, and return their error bars. One that `is_named` always has a legend."""
    earlier = _forests_on(ax).values()
    stands_apart = any(_are_told_apart(one, forest) for one in earlier)
    marker = _MARKERS[len(earlier) % len(_MARKERS) * stands_apart]
    estimate, low, high = forest.limits.T
    # Older releases of matplotlib misread arrays of one error.
    margins = [list(estimate - low), list(high - estimate)]
    bars = ax.errorbar(estimate, forest.places, xerr=margins, **styled({"fmt": marker}, style))
    setattr(bars, _FOREST, forest)
    scale_forest(ax, forest.is_ratio)
    _spread_within_rows(ax)
    _name_forests(ax, has_legend=is_named or stands_apart or ax.get_legend() is not None)
    return bars


def _forests_on(ax: Any) -> dict[int, Forest]:
    """Return the forests, by the position of their bars among the containers."""
    pairs = enumerate(ax.containers)
    return {at: getattr(bars, _FOREST) for at, bars in pairs if hasattr(bars, _FOREST)}


def _traits(forest: Forest) -> tuple[str, ...]:
    return forest.title, forest.outcome, forest.quantity


def _are_told_apart(one: Forest, other: Forest) -> bool:
    """Tell whether the names of their rows would not do."""
    return _traits(one) != _traits(other) or bool({*one.places} & {*other.places})


def _spread_within_rows(ax: Any) -> None:
    """Give each point of a row a height of its own, and write its figures level with it."""
    forests = _forests_on(ax)
    n_in_row = Counter(place for one in forests.values() for place in one.places)
    n_above, figures = Counter[int](), dict[float, str]()
    for at, forest in forests.items():
        shares = [(n_above[place] + 1 / 2) / n_in_row[place] for place in forest.places]
        heights = np.add(forest.places, _SPREAD * (np.array(shares) - 1 / 2))
        n_above.update(forest.places)
        points, caps, (intervals,) = ax.containers[at].lines
        for line in filter(None, (points, *caps)):
            line.set_ydata(heights)
        intervals.set_segments(np.dstack([forest.limits[:, 1:], np.c_[heights, heights]]))
        figures |= zip(heights.tolist(), forest.texts, strict=False)
    if headings := {one.heading for one in forests.values() if one.texts}:
        heading = headings.pop() if len(headings) == 1 else "Estimate (CI)"
        write_beside(ax, heading, [*figures], [*figures.values()])
        n_lines = len(n_in_row) * max(n_in_row.values()) + len(forests)
        make_room(ax, _MARGINS + _LINE * n_lines)


def _name_forests(ax: Any, has_legend: bool) -> None:
    """Put what the forests share in the title and the label, and the rest in a legend."""
    forests = _forests_on(ax)
    first, *others = forests.values()
    title = first.title if all(one.title == first.title for one in others) else ""
    quantity = first.quantity
    if any(one.quantity != quantity for one in others):
        quantity = "Ratio" if first.is_ratio else "Estimate"
    as_text(ax.set_xlabel(wrapped(quantity, 1.6)))
    if not has_legend:
        if title:
            as_text(ax.set_title(wrapped(title, 1.4), fontsize="medium"))
        return
    if ax.get_title() == wrapped(first.title, 1.4):
        ax.set_title("")
    handles = [ax.containers[at] for at in forests]
    labels = [_own_label(bars) for bars in handles]
    names = names_by_differences(labels, [*map(_traits, forests.values())])
    legend_above(ax, dict(zip(names, handles, strict=True)), min(len(names), 3), title)


def _own_label(bars: Any) -> str:
    """Return the label that the user gave, and not one that matplotlib made up."""
    label = bars.get_label() or ""
    return "" if label.startswith(("_container", "_nolegend_")) else label
