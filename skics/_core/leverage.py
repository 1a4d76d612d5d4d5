"""Undo each cluster's pull on its own fit, with matrices no larger than the design is wide."""

import math

import numpy as np

from skics._core.arrays import Array, triangle_of

# A cluster whose leverage is this close to 1 determines some direction by itself.
_SINGULAR = 1e-10
# Below this leverage a few terms of a power series are exact, and far cheaper than eigenvectors.
_SMALL = 0.03


def condense(earlier: Array | None, rows: Array) -> Array:
    """Join (clusters, n, width) stacks, in few rows that have the same cross-products."""
    rows = rows if earlier is None else np.concatenate([earlier, rows], axis=1)
    return triangle_of(rows) if rows.shape[1] > 2 * rows.shape[2] else rows


def inverse_power(leverage: Array, power: float, columns: Array) -> tuple[Array, Array, Array]:
    """Return ``(I - leverage) ** -power @ columns`` for a stack of symmetric matrices.

    Singular matrices get the pseudo-inverse. Also returned: their positions in the stack, once for
    each null vector, and those vectors.
    """
    bounds = np.sqrt(np.einsum("mab,mab->m", leverage, leverage))
    large = np.flatnonzero(bounds > _SMALL)
    if len(large) < len(bounds):
        bound = max(bounds[bounds <= _SMALL].max(), 1e-14)
        result = columns
        for order in range(math.ceil(-14 / math.log10(bound)) - 1, 0, -1):
            result = leverage @ result
            result *= (power + order - 1) / order
            result += columns
        result = columns.copy() if result is columns else result
    else:
        result = np.empty_like(columns)
    if not len(large):
        return result, large, np.empty((0, leverage.shape[1]))
    values, vectors = np.linalg.eigh(leverage[large])
    singular = 1 - values < _SINGULAR
    factors = np.where(singular, 0, np.maximum(1 - values, _SINGULAR) ** -power)
    result[large] = (vectors * factors[:, None]) @ (transposed(vectors) @ columns[large])
    which, position = np.nonzero(singular)
    return result, large[which], vectors[which, :, position]


def transposed(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return stack.swapaxes(-1, -2)
