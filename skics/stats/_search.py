"""Find where a step function changes, without listing its steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skics._core.arrays import Array

# The last step at or below a point, and the first one above it.
Neighbours = Callable[[Array, float], tuple[float, float]]


def first_step(
    ordered: Array,
    neighbours: Neighbours,
    holds: Callable[[float], bool],
    between: tuple[float, float] | None = None,
) -> float:
    """Return the least step just above which a condition holds, as it must above the last one.

    `between` may give two steps that are known to enclose it.
    """
    low, high = between or (float(ordered[0]), float(ordered[-1]))
    while low < high:
        middle = min(low / 2 + high / 2, float(np.nextafter(high, low)))
        below, above = neighbours(ordered, middle)
        below = min(max(below, low), middle)
        above = max(min(above, high), float(np.nextafter(middle, high)))
        if holds(min(below / 2 + above / 2, float(np.nextafter(above, below)))):
            high = below
        else:
            low = above
    return high


def value_neighbours(ordered: Array, point: float) -> tuple[float, float]:
    """Take the values themselves as the steps."""
    position = np.searchsorted(ordered, point, side="right")
    return float(ordered[position - 1]), float(ordered[position])


def partners(ordered: Array, point: float, first: Any = None) -> Array:
    """Count, for each value or the `first` few, those with which it averages to at most `point`."""
    # Ascending queries make the search several times faster.
    return np.searchsorted(ordered, 2 * point - ordered[:first][::-1], side="right")[::-1]


def average_neighbours(ordered: Array, point: float) -> tuple[float, float]:
    """Take the averages of all pairs of values as the steps."""
    counts, padded = partners(ordered, point), np.concatenate([[-np.inf], ordered, [np.inf]])
    return float((ordered + padded[counts]).max() / 2), float(
        (ordered + padded[counts + 1]).min() / 2
    )
