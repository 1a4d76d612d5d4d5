"""Undo each cluster's pull on its own fit, with matrices no larger than the design is wide."""

import math

import numpy as np

from skics._core.arrays import EPS, Array, transposed

# A cluster whose leverage is this close to 1 determines some direction by itself.
_SINGULAR = 1e-10
# Below this leverage a few terms of a power series are exact, and far cheaper than eigenvectors.
_SMALL = 0.03


def correction(leverage: Array, power: float, columns: Array) -> tuple[Array, Array, Array]:
    """Return F @ columns, where (I - L) ** -power = I + L F, for a stack of symmetric L.

    A singular I - L gets the pseudo-inverse. Also returned: such matrices' positions in the stack,
    once for each null vector, and those vectors.
    """
    bounds = np.sqrt(np.einsum("mab,mab->m", leverage, leverage))
    large = np.flatnonzero(bounds > _SMALL)
    result = np.array(columns)
    if len(large) < len(bounds):
        # The binomial series, by Horner's rule.
        bound = max(bounds[bounds <= _SMALL].max(), 1e-14)
        for order in range(math.ceil(-14 / math.log10(bound)) - 1, 1, -1):
            result = leverage @ result
            result *= (power + order - 1) / order
            result += columns
        result *= power
    if not len(large):
        return result, large, np.empty((0, leverage.shape[1]))
    values, vectors = np.linalg.eigh(leverage[large])
    singular = 1 - values < _SINGULAR
    values = np.where(singular | (values == 0), EPS, values)
    factors = np.where(singular, -1, np.expm1(-power * np.log1p(-values)) / values)
    result[large] = (vectors * factors[:, None]) @ (transposed(vectors) @ columns[large])
    which, position = np.nonzero(singular)
    return result, large[which], vectors[which, :, position]
