"""The scales on which estimates get their limits, and on which they are compared."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, expit, logit

from skics._core.arrays import Array
from skics._core.distributions import critical_value


class Scale(NamedTuple):
    """A transformation, its slope and its inverse. It is defined above `low` and below `high`."""

    forward: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    low: float = 0.0
    high: float = 1.0


SCALES = {
    "identity": Scale(np.positive, np.ones_like, np.positive, -np.inf, np.inf),
    "log": Scale(np.log, np.reciprocal, np.exp, high=np.inf),
    "logit": Scale(logit, lambda p: 1 / (p * (1 - p)), expit),
    "fisher": Scale(np.arctanh, lambda r: 1 / (1 - r * r), np.tanh, low=-1.0),
    "log-log": Scale(
        lambda s: -np.log(-np.log(s)), lambda s: -1 / (s * np.log(s)), lambda v: np.exp(-np.exp(-v))
    ),
}
# By the name of a comparison: its scale, and the sign between two levels.
COMPARISONS = {"difference": ("identity", "-"), "ratio": ("log", "/"), "odds_ratio": ("logit", "/")}


def distances(scale: str, values: Array, errors: Array, nulls: Array) -> Array:
    """Return how many standard errors estimates are from their null values, on a scale."""
    forward, slope, *_ = SCALES[scale]
    with np.errstate(all="ignore"):
        found = (forward(values) - forward(nulls)) / (errors * slope(values))
    return np.where(errors > 0, found, np.nan)


def limits(
    scale: str,
    values: Array,
    errors: Array,
    df: Array,
    level: float,
    effective_clusters: Array | float,
) -> Array:
    """Return (2, n) limits that are symmetric on a scale.

    An estimate on the scale's bound has no error. Its limit is where `effective_clusters`
    independent trials would all have come out so with the chance of one tail.
    """
    forward, slope, inverse, low, high = SCALES[scale]
    with np.errstate(all="ignore"):
        margin = critical_value((1 + level) / 2, df) * errors * slope(values)
        found = inverse(forward(values) + np.array([-margin, margin]))
        reach = -np.log((1 - level) / 2) / effective_clusters
    reach = reach if np.isinf(high) else -np.expm1(-reach)
    at_low, at_high = ((errors == 0) & (values == bound) for bound in (low, high))
    return np.array(
        [
            np.where(at_low, low, np.where(at_high, 1 - reach, found[0])),
            np.where(at_low, reach, np.where(at_high, high, found[1])),
        ]
    )


def korn_graubard(values: Array, errors: Array, df: Array, level: float, sizes: Array) -> Array:
    """Return (2, n) limits for proportions: Clopper and Pearson's, at an effective sample size.

    That size is p (1 - p) over the variance, but at most the weights' own effective `sizes`. It is
    then shrunk by (z / t)^2, to allow for the variance having been estimated.
    """
    tail = (1 - level) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        effective = np.fmin(values * (1 - values) / errors**2, sizes)
    effective *= (critical_value(1 - tail) / critical_value(1 - tail, df)) ** 2
    hits, misses = effective * values, effective * (1 - values)
    low = np.where(hits > 0, betaincinv(np.where(hits > 0, hits, 1), misses + 1, tail), 0)
    high = np.where(misses > 0, betaincinv(hits + 1, np.where(misses > 0, misses, 1), 1 - tail), 1)
    return np.where(np.isnan(errors), np.nan, [low, high])
