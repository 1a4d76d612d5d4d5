"""Each row's concordance with all others, in O(N log N)."""

import numpy as np

from skics._core.arrays import EPS, Array
from skics._core.clusters import stable_order


def concordance(x: Array, y: Array, weights: Array) -> Array:
    """Return sum_b w_b sign(x_a - x_b) sign(y_a - y_b) for each row a, from dense ranks."""
    by_y = stable_order(y)
    order = by_y[stable_order(x[by_y])]
    x, y, weights = x[order], y[order], weights[order]
    # Ties now break the same way in both orders, so no tied pair counts as discordant.
    by_y = stable_order(y)
    place = np.empty(len(y), dtype=np.intp)
    place[by_y] = np.arange(len(y))
    before_in_x = np.cumsum(weights) - weights
    before_in_y = np.cumsum(weights[by_y])[place] - weights
    discordant = before_in_x + before_in_y - 2 * _before_in_both(place, weights)
    both = np.cumsum(np.append(0, (np.diff(x) != 0) | (np.diff(y) != 0)))
    tied_x, tied_y, tied_both = (np.bincount(key, weights)[key] for key in (x, y, both))
    result = np.empty(len(y))
    result[order] = weights.sum() - tied_x - tied_y + tied_both - 2 * discordant
    return result


def _before_in_both(place: Array, weights: Array) -> Array:
    """Return the weight of earlier rows with a smaller `place`, which is a permutation.

    This is a radix sort from the top bit down. Rows whose places agree so far lie together in their
    first order, and one with a 1 in this bit is above the earlier ones with a 0.
    """
    first_place, positions, found = place, np.arange(len(place)), np.zeros(len(place))
    for bit in reversed(range((len(place) - 1).bit_length())):
        start, is_high = positions >> (bit + 1) << (bit + 1), (place >> bit) & 1
        low_weights = weights * (1 - is_high)
        lower = np.cumsum(low_weights) - low_weights
        found += (lower - lower[start]) * is_high
        # Every earlier block is full, so half of its rows are high.
        highs = np.cumsum(is_high) - is_high - (start >> 1)
        source = np.empty_like(positions)
        source[np.where(is_high, start + (1 << bit) + highs, positions - highs)] = positions
        place, weights, found = place[source], weights[source], found[source]
    return found[first_place]


def survival_concordance(
    exit: Array, entry: Array, event: Array, risk: Array, weights: Array
) -> float:
    """Return Harrell's C with pairs weighted by w_a w_b, from integer times and dense risk ranks.

    An event is compared with all rows then at risk, but for those whose event is at the same time.
    """
    rows, events = np.arange(len(exit)), np.flatnonzero(event)
    late = np.flatnonzero(entry > entry.min())
    # Going back in time, a row adds its weight at its exit and takes it away at its entry. Each
    # event asks what is there: after the rows censored at that time, but before the other events.
    source = np.concatenate([late, events, rows])
    mass = np.concatenate([-weights[late], np.zeros(len(events)), weights])
    turn = np.concatenate([0 * late, 2 + 0 * events, 1 + 2 * event])
    order = np.argsort(turn - 4 * np.concatenate([entry[late], exit[events], exit]))
    source, mass, asks = source[order], mass[order], turn[order] == 2

    def weight_below(ties_count: bool) -> float:
        place = np.empty(len(source), dtype=np.intp)
        place[stable_order(2 * risk[source] + (asks == ties_count))] = np.arange(len(source))
        return _before_in_both(place, mass)[asks] @ weights[source[asks]]

    comparable = np.cumsum(mass)[asks] @ weights[source[asks]]
    if comparable <= 64 * EPS * weights.sum() * weights[events].sum():
        return np.nan
    return float((weight_below(False) + weight_below(True)) / 2 / comparable)
