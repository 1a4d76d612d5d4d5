"""Tables of clusters by levels, for comparisons."""

import numpy as np

from skics._core.arrays import Array, Data, check_memory
from skics._core.clusters import WEIGHTINGS
from skics._core.messages import listing
from skics._core.results import check_joint_size
from skics._inputs.keywords import Common
from skics._inputs.sample import Factor, Sample, read_sample


def read_levels(
    factors: dict[str, Data],
    common: Common,
    instead: str | None = None,
    weightings: tuple[str, ...] = WEIGHTINGS,
    **columns: Data,
) -> Sample:
    """Read a sample whose first factor has two levels or more; two, if another serves `instead`."""
    name, by = next(iter(factors.items()))
    if by is None:
        raise ValueError(f"{name} must hold each row's level; got None.")
    sample = read_sample(common, factors, weightings, **columns).weighted_rows()
    check_levels(sample, name, instead)
    return sample


def check_levels(sample: Sample, name: str, instead: str | None = None) -> None:
    """Require the levels that `read_levels` does, of a factor that was passed as `name`."""
    k, m = len(sample.by.labels), sample.clusters.count
    if k < 2 or (instead and k > 2):
        remedy = f"Use {instead} for more." if k > 2 else f"Check that {name} is the right column."
        raise ValueError(
            f"{name} must have {'exactly' if instead else 'at least'} two levels, but has {k}: "
            f"{listing(sample.by.labels)}. {remedy}"
        )
    if m > 1:
        check_joint_size(k - 1, m, name)
    check_memory(
        6.0 * m * k, f"A table of {m:,} clusters by {k:,} levels", f"Merge levels of {name}."
    )


def by_level(sample: Sample, values: Array | None = None) -> Array:
    """Return the (clusters, levels) sums of one value per row, or the counts of rows."""
    shape = (sample.clusters.count, len(sample.by.labels))
    cells = sample.clusters.codes * shape[1] + sample.by.codes
    return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape)


def centred_indicators(factor: Factor, weights: Array) -> Array:
    """Return (n, levels - 1) indicators of all levels but the first, less their weighted means."""
    k = len(factor.labels)
    check_memory(4.0 * len(weights) * k, f"A comparison of {k:,} levels", "Merge levels.")
    return indicators_less(factor.codes, np.bincount(factor.codes, weights))


def indicators_less(codes: Array, chances: Array) -> Array:
    """Return (n, levels - 1) indicators of all levels but the first, less their `chances`."""
    by_level = (np.eye(len(chances)) - chances)[:, 1:]
    return by_level.T.take(codes, axis=1).T  # column by column, which is faster to sum
