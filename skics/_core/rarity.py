"""Whether events are so rare that an estimate is skewed, and its own standard error misleads.

Both factors of the skewness are pooled over all rows, as a level's own few events are no guide.
"""

import numpy as np

from skics._core.arrays import Array
from skics._core.messages import warn
from skics.exceptions import FewClustersWarning

# By Edgeworth's expansion, a 5% test of an estimate with this skewness rejects 8% of true nulls.
MOST_SKEWNESS = 0.35
# Taking logarithms removes about half of it.
MOST_SKEWNESS_OF_RATIO = 0.6
POOLED_TESTS = "stats.chi2_contingency, or for times stats.logrank, which pool the variance"


def rarity(y: Array) -> float:
    """Return the size of an outcome's skewness if most rows are at one end of it, and else 0."""
    low, high = y.min(), y.max()
    if low == high or 2 * max(np.count_nonzero(y == low), np.count_nonzero(y == high)) <= len(y):
        return 0.0
    return float(imbalance(y - y.mean()) * np.sqrt(len(y)))


def imbalance(z: Array) -> Array:
    """Return the skewness of the sum of z times independent errors whose own skewness is one."""
    squares = z * z
    return np.abs((squares * z).sum(axis=0)) / np.maximum(squares.sum(axis=0), 1e-200) ** 1.5


def warn_of_rare_events(what: str, remedy: str) -> None:
    """Warn of something whose skewness is too great."""
    warn(
        f"Too few events bear on {what}, so p-values may be too small and intervals too narrow, "
        f"whatever the covariance. {remedy}.",
        FewClustersWarning,
    )
