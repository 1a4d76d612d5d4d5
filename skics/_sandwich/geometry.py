"""What CR2's degrees of freedom need of the data: one transformed copy of the design.

A geometry is a dict of plain values, with one (clusters, rows, ...) array for each batch:

- `x`: the rows X_i, orthonormal under the weights; for other models, the roots K_i where A = I.
- `weighing`: for least squares, the rows' weights, or W_i X_i itself where rows were condensed.
- `q`: X'W^2X.
- `map`: from contrasts of theta to contrasts of those columns.
- `columns`: from those columns to the design's own, which may be sparse. Optional.
- `recipe`: for a Cox model, whose roots are far larger than its design, how to make `x` again.

A geometry of formats 1 and 2 has `adjusted`, which is B_i^(-1/2) W_i X_i `map`', in place of `map`.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from skics._core.arrays import EPS, Array, times, transposed
from skics._fitting.cox import roots_from
from skics._sandwich.leverage import correction

Geometry: TypeAlias = dict[str, Any]
T = TypeVar("T")

# How many numbers a temporary array may hold.
WORKSPACE = 2**22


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

    def leverage(self, y: Array) -> Array:
        """Return I - B_i."""
        half = self.x @ transposed(y)
        return half + transposed(half)

    def adjusted(self, y: Array, columns: Array) -> Array:
        """Return B_i^(-1/2) times (clusters, rows, k) columns."""
        leverage = self.leverage(y)
        return columns + leverage @ correction(leverage, 0.5, columns)[0]


def batches(geometry: Geometry, dtype: type = float) -> Iterator[Batch]:
    """Yield the batches of clusters."""
    weighings = (weighing.astype(dtype, copy=False) for weighing in geometry["weighing"])
    return (
        Batch.of(x.astype(dtype, copy=False), next(weighings, None)) for x in stored_rows(geometry)
    )


def stored_rows(geometry: Geometry) -> list[Array]:
    """Return `x`, made again if need be."""
    return remembered(geometry, "x", lambda: [x for _, x in roots_from(**geometry["recipe"])])


def standardised(geometry: Geometry, sets: Array) -> Array:
    """Mix each of (sets, q, k, rank) sets of contrasts so that its P_ii add up to the identity.

    That fails only for an old format, or where a cluster's B_i is singular.
    """
    if "map" not in geometry:
        return sets
    mapped = times(sets, geometry["map"])
    return whitened(sets, np.einsum("sakr,sbkr->sab", times(mapped, geometry["q"]), mapped))


def whitened(sets: Array, trace: Array) -> Array:
    """Do the same, given the (sets, q, q) sums of P_ii."""
    values, vectors = np.linalg.eigh(trace)
    mix = vectors / np.sqrt(np.maximum(values, EPS * values[:, -1:]))[:, None]
    return np.einsum("sab,sakr->sbkr", mix, sets)


def remembered(geometry: Geometry, name: str, make: Callable[[], list[T]]) -> list[T]:
    """Return a list that is made once, and is left out of pickles."""
    if not geometry.get(name):
        geometry[name] = Unstored(make())
    return geometry[name]
