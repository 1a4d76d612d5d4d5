"""The weighted Hodges-Lehmann estimate of location."""

from typing import Any, NamedTuple, Unpack

import numpy as np

from skics._core.arrays import EPS, Array, Data, running_sum
from skics._core.clusters import Clusters
from skics._core.messages import undefined
from skics._core.quantiles import quantile_of
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Columns
from skics._resampling.sampler import generator
from skics.stats._search import average_neighbours, first_step, partners

# With this many rows, a sample of pairs first narrows the search. It affects only the time taken.
_MANY_ROWS = 20_000
_SAMPLED_PAIRS = 100_000
_SAMPLE_MARGIN = 0.006
_NARROWINGS = 3


class _Level(NamedTuple):
    """A point, where each sorted row's `partners` end there, and the weight of those pairs."""

    point: float
    counts: Array
    weight: float


class _Pairs:
    """The pairs of rows from different clusters, by their averages."""

    def __init__(self, x: Array, weights: Array, codes: Array) -> None:
        order = np.argsort(x)
        self.x, self.weights, clusters = x[order], weights[order], Clusters(codes[order])
        self.codes, self.up_to = clusters.codes, np.append(0, running_sum(self.weights))
        self._by_cluster, self._own_weights = clusters.order, self.weights[clusters.order]
        # Keys sort by cluster and then by value, so one search counts partners within all clusters.
        origins = np.repeat(np.arange(clusters.count) * len(x), clusters.sizes)
        self._keys, self._own_up_to = origins + clusters.order, self.up_to[1:][clusters.order]
        self._in_cluster = running_sum(self._own_weights)
        own = np.repeat(clusters.sum(self.weights), clusters.sizes)
        self.half = float((self._own_weights * (self.up_to[-1] - own)).sum()) / 4 * (1 - 32 * EPS)

    def at(self, point: float) -> _Level:
        """Weigh the pairs whose average is at most `point`, each from its smaller row."""
        n_smaller, counts = np.searchsorted(self.x, point, "right"), np.arange(1, len(self.x) + 1)
        counts[:n_smaller] = np.maximum(partners(self.x, point, n_smaller), counts[:n_smaller])
        places = np.flatnonzero(self._by_cluster < n_smaller)
        rows, weights = self._by_cluster[places], self._own_weights[places]
        found = counts[rows]
        last = np.searchsorted(self._keys, self._keys[places] + (found - rows)) - 1
        own = self._in_cluster[last] - self._in_cluster[places]
        weight = (weights * (self.up_to[found] - self._own_up_to[places] - own)).sum()
        return _Level(point, counts, float(weight))

    def bisect(self, between: tuple[float, float] | None = None) -> float:
        return first_step(
            self.x, average_neighbours, lambda t: self.at(t).weight >= self.half, between
        )

    def select(self) -> float:
        """Close in on the median from a sample, until the pairs in between are few."""
        evenly = np.linspace(0, self.up_to[-1], _SAMPLED_PAIRS + 2)[1:-1]
        first = np.searchsorted(self.up_to[1:], evenly)
        second = generator(0).permutation(first)
        averages = np.sort(
            (self.x[first] + self.x[second])[self.codes[first] != self.codes[second]] / 2
        )
        near = averages[np.abs(np.linspace(-0.5, 0.5, len(averages))) < _SAMPLE_MARGIN]
        if not len(near):
            return self.bisect()
        slack = 16 * EPS * np.abs(self.x[[0, -1]]).max()
        low, high = self.at(near[0] - slack), self.at(near[-1] + slack)
        if not low.weight < self.half <= high.weight:
            return self.bisect()
        is_tied = 2 * len(np.unique(near)) < len(near)
        for _ in range(0 if is_tied else _NARROWINGS):
            # Interpolate, and try either side at a distance that should hold few pairs.
            width, n_between = high.point - low.point, (high.counts - low.counts).sum()
            guess = low.point + width * (self.half - low.weight) / (high.weight - low.weight)
            for point in guess + np.array([-1, 1]) * width * len(self.x) / 4 / n_between:
                if low.point < point < high.point:
                    level = self.at(point)
                    low, high = (level, high) if level.weight < self.half else (low, level)
            if (high.counts - low.counts).sum() <= 2 * len(self.x):
                return self._list(low, high)
        return self.bisect(
            (average_neighbours(self.x, low.point)[1], average_neighbours(self.x, high.point)[0])
        )

    def _list(self, low: _Level, high: _Level) -> float:
        n_partners = high.counts - low.counts
        first = np.repeat(np.arange(len(self.x)), n_partners)
        second = np.arange(len(first)) + np.repeat(high.counts - np.cumsum(n_partners), n_partners)
        is_kept = self.codes[first] != self.codes[second]
        first, second = first[is_kept], second[is_kept]
        share = (self.half - low.weight) / (high.weight - low.weight)
        weights = self.weights[first] * self.weights[second]
        return float(quantile_of((self.x[first] + self.x[second]) / 2, weights, share))


def hodges_lehmann_of(x: Array, clusters: Clusters, weights: Array) -> float:
    """Select the weighted median of the averages across clusters, without listing them all."""
    if clusters.count < 2:
        return undefined("it needs pairs from different clusters", "The Hodges-Lehmann estimate")
    rows = slice(None) if weights.all() else np.flatnonzero(weights)
    pairs = _Pairs(x[rows], weights[rows], clusters.codes[rows])
    return pairs.select() if len(pairs.x) >= _MANY_ROWS else pairs.bisect()


@statistic()
def hodges_lehmann(x: Data, **common: Unpack[Common]) -> Any:
    r"""Return the weighted median of the averages of two rows from different clusters.

    A pair weighs the product of its rows' weights. Like ``median``, this takes the lower of two
    middle values. The pairs are never listed.

    {column_summary}

    See Also
    --------
    skics.stats.wilcoxon : The signed-rank test.
    skics.stats.median : The weighted median.

    Notes
    -----
    The estimate is the weighted median of :math:`(x_{ij} + x_{kl})/2` over all pairs with
    :math:`i \ne k`, where a pair has the weight :math:`w_{ij} w_{kl}`. It estimates the
    pseudomedian, which is the centre of a symmetric distribution. ``wilcoxon`` gives its confidence
    interval.

    {weights_note}

    References
    ----------
    {hodges_1963}
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.hodges_lehmann([1, 2, 3, 10], groups=["a", "a", "a", "b"])
    6.0
    """
    columns = Columns.read(x, common)
    return columns.apply(
        lambda sample: hodges_lehmann_of(sample.x, sample.clusters, sample.weights())
    )
