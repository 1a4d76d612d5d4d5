"""Whether events are so rare that an estimate is skewed, and its own standard error misleads.

Both factors of the skewness are pooled over all rows, as a level's own few events are no guide.
"""

import numpy as np

from skics._core.arrays import Array


def rarity(y: Array, counts: Array | None = None) -> float:
    """Return the size of an outcome's skewness if most members are at one end of it, and else 0.

    `counts` is how many members each row stands for.
    """

    def total(is_counted: Array) -> float:
        return float(np.count_nonzero(is_counted) if counts is None else counts @ is_counted)

    low, high, n_members = y.min(), y.max(), len(y) if counts is None else counts.sum()
    if low == high or 2 * max(total(y == low), total(y == high)) <= n_members:
        return 0.0
    return float(imbalance(y - np.average(y, weights=counts), counts) * np.sqrt(n_members))


def imbalance(z: Array, counts: Array | None = None) -> Array:
    """Return the skewness of the sum of z times independent errors whose own skewness is one."""
    squares = z * z if counts is None else (counts * z.T * z.T).T
    return np.abs((squares * z).sum(axis=0)) / np.maximum(squares.sum(axis=0), 1e-200) ** 1.5
