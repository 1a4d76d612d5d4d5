"""When a test has nothing to go on."""

import itertools

import numpy as np

from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._core.messages import Phrase, listing
from skics._core.skewness import Moments, skewness_of_errors
from skics._core.ties import is_constant
from skics._inference.advice import THE_MEAN, warn_about
from skics._inference.concerns import Evidence
from skics._inputs.sample import Factor, Sample
from skics._sandwich.occasions import is_weighted_by_counted_sizes

ONE_CLUSTER = "there is only one cluster, and standard errors need differences between clusters"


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


def warn_if_skewed(
    x: Array,
    weights: Array,
    clusters: Clusters,
    by: Factor | None = None,
    of_tail: bool = True,
    has_level_weights: bool = False,
) -> None:
    """Warn if the mean is too skewed for its test, or some level's difference from the rest."""
    counts = clusters.members_per_row
    if by is None:
        of_members, sums = weights / counts, clusters.sum(weights)
        powers = [weights @ of_members, weights @ of_members**2, sums @ sums, sums @ sums**2]
        moments = Moments(*np.array(powers)[:, None])
        skewness = skewness_of_errors(x, x, clusters)
        from_events, from_tail = skewness.of_estimates(moments)
        warn_about(Evidence([THE_MEAN], skewness=from_events, long_tail=from_tail, errors=skewness))
        return
    n_levels = len(by.labels)
    totals = np.bincount(by.codes, weights)
    means = np.bincount(by.codes, weights * x) / totals
    skewness = skewness_of_errors(x, x - means[by.codes], clusters)
    # Each level's mean less that of all other rows, as a sum over rows and over clusters.
    own = np.array([np.bincount(by.codes, counts * (weights / counts) ** k) for k in (1, 2, 3)])
    rest = own.sum(axis=1, keepdims=True) - own
    squares = own[1] / own[0] ** 2 + rest[1] / rest[0] ** 2
    cubes = own[2] / own[0] ** 3 - rest[2] / rest[0] ** 3
    cells = np.bincount(clusters.codes * n_levels + by.codes, weights, clusters.count * n_levels)
    cells = cells.reshape(-1, n_levels)
    sums = cells / own[0] - (cells.sum(axis=1, keepdims=True) - cells) / rest[0]
    moments = Moments(squares, cubes, (sums * sums).sum(axis=0), (sums * sums * sums).sum(axis=0))
    from_events, from_tail = skewness.of_estimates(moments)
    names = [Phrase(f"the level {listing([label])}") for label in by.labels]
    long_tail = from_tail if of_tail else None
    warn_about(
        Evidence(
            names,
            skewness=from_events,
            long_tail=long_tail,
            errors=skewness,
            has_level_weights=has_level_weights,
        )
    )


def warn_if_occasions(sample: Sample, counts: Array) -> None:
    """Warn if the levels, with these (clusters, levels) counts of rows, seem to be occasions."""
    if is_weighted_by_counted_sizes(sample.membership, sample.weighting):
        is_found = sample.clusters.never_recur(counts.sum(axis=0), np.count_nonzero(counts, 0))
        labels = list(itertools.compress(sample.by.labels, is_found))
        warn_about(Evidence(sample.by.labels, occasions=labels))
