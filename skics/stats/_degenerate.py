"""When a test has nothing to go on."""

import numpy as np

from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._core.messages import listing, warn
from skics._core.ties import is_constant
from skics._inputs.sample import Sample
from skics.exceptions import DegenerateDataWarning

ONE_CLUSTER = "there is only one cluster, and errors come from differences between clusters"
NO_SPREAD = "all clusters give the same score, so the variance is zero"


def undefined(reason: str, what: str = "The test") -> float:
    """Warn that something is NaN, and return NaN."""
    warn(f"{what} is NaN: {reason}.", DegenerateDataWarning)
    return np.nan


def why_untestable(
    clusters: Clusters, operands: Array | float = 0.0, **columns: Array
) -> str | None:
    """Say why no test can be made of some columns, if none can."""
    if clusters.count < 2:
        return ONE_CLUSTER
    constant = [name for name, column in columns.items() if is_constant(column, operands)]
    return f"{constant[0]} is constant" if constant else None


def why_incomparable(sample: Sample, counts: Array) -> str | None:
    """Say why levels' values cannot be compared, given the (clusters, levels) counts of rows."""
    return why_untestable(sample.clusters, x=sample.x) or why_too_few(sample, counts)


def why_too_few(sample: Sample, counts: Array, name: str = "by") -> str | None:
    """Say which levels lie in too few clusters, if any do."""
    if sample.clusters.count < 2:
        return ONE_CLUSTER
    rare = np.flatnonzero(np.count_nonzero(counts, axis=0) < 2)
    names = listing(sample.labels[level] for level in rare)
    return (
        f"{name} has a level seen in one cluster only ({names}); merge or drop it"
        if names
        else None
    )
