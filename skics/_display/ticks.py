"""Ticks whose labels keep apart, however narrow the axes. Importing this needs matplotlib."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import Locator, MaxNLocator

from skics._core.arrays import Array

# In units of the type's size: the width of a digit, and the least space between two labels.
_DIGIT, _SPACE = 0.64, 0.9
_MOST_TICKS = 9
_POINTS_PER_INCH = 72
# From the finest, the first digits of the ticks on a log axis.
_STEPS: list[list[float]] = [[1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]]
# A log axis over a smaller ratio than this is nearly linear.
_NEARLY_LINEAR = 3


class SpacedTicks(Locator):
    """The finest round ticks that have room for their labels, on a linear or a log axis."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        size = axis.get_major_ticks(1)[0].label1.get_size() * axis.figure.dpi / _POINTS_PER_INCH
        ticks = np.array([low])
        for candidates in _candidates(low, high, axis.get_scale() == "log"):
            if len(inside := candidates[(low <= candidates) & (candidates <= high)]):
                ticks = inside
                places = axis.axes.transData.transform(np.column_stack([ticks, 0 * ticks]))[:, 0]
                needed = size * (_DIGIT * max(len(f"{tick:g}") for tick in ticks) + _SPACE)
                is_spaced = np.abs(np.diff(places)) >= needed
                if len(ticks) <= _MOST_TICKS and is_spaced.all():
                    break
        return ticks


def _candidates(low: float, high: float, is_log: bool) -> Iterator[Array]:
    if not is_log or high / low < _NEARLY_LINEAR:
        for n_bins in range(_MOST_TICKS - 1, 0, -1):
            ticks = MaxNLocator(n_bins, steps=[1, 2, 5, 10], min_n_ticks=1).tick_values(low, high)
            yield np.array([float(f"{tick:.12g}") for tick in ticks])
        return
    powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for steps in _STEPS:
        yield np.outer(10.0**powers, steps).ravel()
    for stride in range(2, len(powers) + 1):
        yield 10.0 ** powers[powers % stride == 0]
