"""When a test has nothing to go on."""

import numpy as np

from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._core.messages import listing, warn
from skics._core.rarity import imbalance, rarity
from skics._core.ties import is_constant
from skics._inference.advice import Phrase, warn_about
from skics._inference.concerns import Evidence
from skics._inputs.sample import Factor, Sample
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
    names = listing(sample.by.labels[level] for level in rare)
    return (
        f"{name} has a level seen in one cluster only ({names}); merge or drop it"
        if names
        else None
    )


def warn_if_rare(x: Array, weights: Array, clusters: Clusters, by: Factor | None = None) -> None:
    """Warn if events are too rare for a test of the mean, or of some level against the rest."""
    if not (skewness := rarity(x, clusters.counts)):
        return
    counts = clusters.members_per_row
    weights = weights / counts
    if by is None:
        of_mean = np.array([skewness * imbalance(weights, counts)])
        remedy = "For a 0/1 outcome, use stats.chisquare"
        warn_about(Evidence([Phrase("the mean")], skewness=of_mean), remedy=remedy)
        return
    own = np.array([np.bincount(by.codes, counts * weights**power) for power in (1, 2, 3)])
    rest = own.sum(axis=1, keepdims=True) - own
    cubes, squares = (
        own[2] / own[0] ** 3 - rest[2] / rest[0] ** 3,
        own[1] / own[0] ** 2 + rest[1] / rest[0] ** 2,
    )
    names = [Phrase(f"the level {listing([label])}") for label in by.labels]
    evidence = Evidence(names, skewness=skewness * np.abs(cubes) / squares**1.5)
    warn_about(evidence, remedy="For a 0/1 outcome, use stats.chi2_contingency")
