"""What CR2's degrees of freedom need of the data: one transformed copy of the design.

A geometry is a dict of plain values, with one (clusters, rows, ...) array for each batch:

- `x`: the rows X_i, orthonormal under the weights; for other models, the roots K_i where A = I.
- `weighing`: for least squares, the rows' weights, or W_i X_i itself where rows were condensed.
- `q`: X'W^2X.
- `map`: from contrasts of theta to contrasts of those columns.
- `recipe`: for a Cox model, whose roots are far larger than its design, how to make `x` again.

A geometry of formats 1 and 2 has `adjusted`, which is B_i^(-1/2) W_i X_i `map`', in place of `map`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skics._core.arrays import Array, cross_product, times, transposed
from skics._fitting.cox import roots_from
from skics._sandwich.leverage import correction

Geometry: TypeAlias = dict[str, Any]


class Unstored(list[Any]):
    """A list that a pickle leaves empty, as it can be made again."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return list, ()


class Batch(NamedTuple):
    """Some clusters' X_i and W_i X_i."""

    x: Array
    weighted: Array

    @classmethod
    def of(cls, x: Array, weighing: Array | None) -> "Batch":
        if weighing is None:
            return cls(x, x)
        return cls(x, weighing if weighing.ndim == 3 else x * weighing[:, :, None])

    def y(self, q: Array) -> Array:
        """Return Y_i, with which the residuals' working covariance is I - X Y' - Y X'."""
        return self.x / 2 if self.weighted is self.x else self.weighted - times(self.x, q / 2)

    def adjusted(self, y: Array, columns: Array) -> Array:
        """Return B_i^(-1/2) times (clusters, rows, k) columns."""
        half = self.x @ transposed(y)
        leverage = half + transposed(half)
        return columns + leverage @ correction(leverage, 0.5, columns)[0]


def batches(geometry: Geometry) -> Iterator[Batch]:
    """Yield the batches of clusters."""
    if not geometry["x"]:
        geometry["x"] = Unstored(roots for _, roots in roots_from(**geometry["recipe"]))
    weighings = geometry["weighing"] or [None] * len(geometry["x"])
    return map(Batch.of, geometry["x"], weighings)


def cross_bounds(geometry: Geometry) -> list[Array]:
    """Return, by batch, b_i such that the P_il^2 between clusters sum to at most sum(b_i P_ii^2).

    With D = X Y' + Y X' and any positive s_i, Schur's test gives b_i as the largest eigenvalue of
    (D S D)_ii / s_i, over (1 - that of D_ii)^2. A cluster's typical weight is a good s_i.
    """
    if not geometry.get("bounds"):

        def parts() -> Iterator[tuple[Array, Array, Array]]:
            for batch in batches(geometry):
                squares = (
                    np.einsum("mnp,mnp->m", batch.weighted, v) for v in (batch.weighted, batch.x)
                )
                own, mixed = squares
                scales = np.where(own > 0, own, 1) / np.where(own > 0, mixed, 1)
                yield batch.x, batch.y(geometry["q"]), scales

        is_plain, gram, found = not geometry["weighing"], np.zeros(()), Unstored()
        for x, y, scales in [] if is_plain else parts():
            swapped = np.dstack([y, x]) * np.sqrt(scales)[:, None, None]
            gram = gram + cross_product(swapped.reshape(-1, swapped.shape[2]))
        for x, y, scales in parts():
            half = x @ transposed(y)
            own = _largest_eigenvalue(half + transposed(half))
            if is_plain:  # D is a projection
                spread = own
            else:
                both = np.dstack([x, y])
                spread = _largest_eigenvalue(times(both, gram) @ transposed(both)) / scales
            found.append(spread / np.maximum(1 - own, 1e-9) ** 2)
        geometry["bounds"] = found
    return geometry["bounds"]


def _largest_eigenvalue(stack: Array) -> Array:
    """Bound that of each symmetric matrix from above."""
    return np.sqrt(np.einsum("mab,mab->m", stack, stack))
