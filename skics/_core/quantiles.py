"""The weighted quantile function."""

from typing import Any

import numpy as np

from skics._core.arrays import EPS, Array, exactly_summable, running_sum

# With many rows and few quantiles, only values within this margin of a sample's are sorted.
_SAMPLE_ROWS = 20_000
_MARGIN = 0.015
_FEW_QUANTILES = 5


def distribution(x: Array, weights: Array) -> tuple[Array, Array]:
    """Return the sorted values that have any weight, and the share of weight up to each."""
    x, weights = x[weights > 0], weights[weights > 0]
    order = np.argsort(x)
    cumulative = running_sum(weights[order])
    return x[order], cumulative / cumulative[-1]


def quantile_of(x: Array, weights: Array, q: Any, method: str = "inverted_cdf") -> Any:
    """Return the least values at which the distribution function reaches `q`."""
    if len(x) >= 10 * _SAMPLE_ROWS and np.size(q) <= _FEW_QUANTILES:
        found = _look_up(*_distribution_near(x, weights, np.ravel(q)), q, method)
        if not np.isnan(found).any():
            return found
    return _look_up(*distribution(x, weights), q, method)


def _distribution_near(x: Array, weights: Array, q: Array) -> tuple[Array, Array]:
    """Return the `distribution` near some quantiles. Each stretch between is one value, NaN."""
    sample = slice(None, None, len(x) // _SAMPLE_ROWS)
    values, shares = distribution(x[sample], weights[sample] + EPS * weights.max())
    wanted = np.sort(np.clip(np.add.outer(q, [-_MARGIN, _MARGIN]), 0, 1).ravel())
    edges, stretch = values[np.searchsorted(shares, wanted)], np.zeros(len(x), dtype=np.uint8)
    for low, high in edges.reshape(-1, 2):
        stretch += x >= low
        stretch += x > high
    near = np.flatnonzero((stretch & 1).view(bool) & (weights > 0))
    near = near[np.argsort(x[near])]
    totals = [np.bincount(stretch, part, len(edges) + 1)[::2] for part in exactly_summable(weights)]
    places = np.searchsorted(stretch[near], np.arange(0, len(edges) + 1, 2)).repeat(2)
    cumulative = running_sum(np.insert(weights[near], places, np.column_stack(totals).ravel()))
    return np.insert(x[near], places, np.nan), cumulative / cumulative[-1]


def _look_up(values: Array, shares: Array, q: Any, method: str) -> Any:
    # The shares are right to a few roundings, so this margin finds exact boundaries and no more.
    lower = values[np.searchsorted(shares, q * (1 - 4 * EPS))]
    if method == "inverted_cdf":
        return lower
    beyond = np.searchsorted(shares, q * (1 + 4 * EPS), side="right")
    return lower / 2 + values[np.minimum(beyond, len(values) - 1)] / 2
