"""Draw the balance of covariates, before and after weighting."""

from typing import Any

import numpy as np

from skics._core.arrays import Array
from skics._display.axes import MOST_INCHES, RowName, axes, legend_above, place_rows
from skics._display.estimate_plots import names_of

# A standardised difference below this is usually taken to be small.
_SMALL = 0.1
_MARKERS = {
    "Before weighting": {"marker": "o", "color": "0.35", "markerfacecolor": "white"},
    "After weighting": {"marker": "s", "color": "C0"},
}


def draw_balance(ax: Any, differences: Array, levels: list[Any], keys: list[Any]) -> Any:
    """Draw the sizes of (rows, 2) differences. The `levels` hold text, and end in the variable."""
    *others, variables = levels
    names = [
        f"{name} ({block})" if others else name
        for block in names_of(others)
        for name in variables.values
    ]
    sizes = np.abs(differences)
    if not len(names):
        raise ValueError("Neither model has a covariate, so there is no balance to draw.")
    # What cannot be drawn must not look balanced.
    remarks = np.where(np.isinf(sizes).any(axis=1), " [no overlap]", "")
    remarks = np.where(np.isnan(sizes).all(axis=1), " [not estimable]", remarks)
    sizes = np.where(np.isinf(sizes), np.nan, sizes)
    ax = axes(ax, (6.4, min(1.4 + 0.34 * len(names), MOST_INCHES)))
    names = [name + remark for name, remark in zip(names, remarks, strict=True)]
    rows = place_rows(ax, [RowName(*row) for row in zip(keys, names, names, strict=True)])
    ax.axvline(_SMALL, color="0.6", linewidth=0.8, linestyle="--")
    ax.hlines(rows, *sizes.T, color="0.8", linewidth=0.8, zorder=1)
    handles = {
        name: ax.plot(own, rows, linestyle="none", clip_on=False, **style)[0]
        for (name, style), own in zip(_MARKERS.items(), sizes.T, strict=True)
    }
    ax.set_xlim(0, max(ax.get_xlim()[1], 1.5 * _SMALL))
    ax.set_xlabel("Absolute standardised difference")
    legend_above(ax, handles, 2)
    return ax
