"""Late access to matplotlib, which is optional."""

from typing import Any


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
