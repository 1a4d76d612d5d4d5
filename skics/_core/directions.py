"""Which contrasts depend on which directions of the parameters."""

import numpy as np
from scipy.linalg import null_space

from skics._core.arrays import Array

# A contrast depends on a direction if the cosine between them is above this.
_COSINE = 1e-6


def complement(directions: Array) -> Array:
    """Return orthonormal columns that span all that is orthogonal to (d, rank) directions."""
    if not len(directions):
        return np.eye(directions.shape[1])
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return null_space(directions / np.maximum(lengths, 1e-300), rcond=_COSINE)


def depends_on(contrasts: Array, directions: Array) -> Array:
    """Tell which (n, rank) contrasts change along any of (d, rank) directions."""
    if not len(directions):
        return np.zeros(len(contrasts), dtype=bool)
    clear = complement(directions)
    along = np.linalg.norm(contrasts - contrasts @ clear @ clear.T, axis=1)
    return along > _COSINE * np.linalg.norm(contrasts, axis=1)
