"""The weighted Hodges-Lehmann estimate of location."""

from typing import Any

import numpy as np

from skics._core.arrays import EPS, Array, Data, running_sum
from skics._core.clusters import Clusters
from skics._core.docstrings import shared_docs
from skics._inputs.sample import Columns
from skics.stats._degenerate import undefined
from skics.stats._search import average_neighbours, first_step, partners


def hodges_lehmann_of(x: Array, clusters: Clusters, weighting: str = "cluster") -> float:
    """Select the weighted median of the averages across clusters, by bisection."""
    weights = clusters.weights(weighting)
    if clusters.count < 2:
        return undefined("it needs pairs from different clusters", "The Hodges-Lehmann estimate")
    order = np.flatnonzero(weights)
    order = order[np.argsort(x[order])]
    ordered, weights, clusters = x[order], weights[order], Clusters(clusters.codes[order])
    up_to = np.append(0, running_sum(weights))
    # Keys sort by cluster and then by value, so one search counts partners within all clusters.
    by_cluster = clusters.order
    codes = clusters.codes[by_cluster].astype(np.int64)
    keys, own_start = codes * len(order) + by_cluster, clusters.starts[codes]
    own_weights = weights[by_cluster]

    def weight_up_to(point: float) -> float:
        counts = partners(ordered, point)[by_cluster]
        own = np.searchsorted(keys, codes * len(order) + counts) - own_start
        return float((own_weights * (up_to[counts] - own * own_weights)).sum())

    half = weight_up_to(np.inf) / 2 * (1 - 32 * EPS)
    return first_step(ordered, average_neighbours, lambda point: weight_up_to(point) >= half)


@shared_docs
def hodges_lehmann(
    x: Data, *, groups: Data, weighting: str = "cluster", nan_policy: str = "raise"
) -> Any:
    """Return the weighted median of the averages of two rows from different clusters.

    A pair weighs the product of its rows' weights. Like ``median``, this takes the lower of two
    middle values. The pairs are never listed.

    Parameters
    ----------
    {x_or_table}
    {summary_options}

    Returns
    -------
    {per_column}

    Examples
    --------
    >>> from skics import stats
    >>> stats.hodges_lehmann([1, 2, 3, 10], groups=["a", "a", "a", "b"])
    6.0
    """
    columns = Columns.read(x, groups, nan_policy)
    return columns.apply(lambda sample: hodges_lehmann_of(sample.x, sample.clusters, weighting))
