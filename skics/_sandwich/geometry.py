"""What CR2's degrees of freedom need of the data: one transformed copy of the design."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skics._core.arrays import EPS, Array, times, transposed
from skics._core.storage import storable
from skics._fitting.objective import FactorRecipe
from skics._sandwich.leverage import correction


class Factors(NamedTuple):
    """Some clusters' B_i^(-1/2) W_i X_i, and U_i such that X_i Y_l' + Y_i X_l' = U_i swap(U_l)'.

    `swap` is an order of the columns of U_i, which is `left`.
    """

    adjusted: Array
    left: Array
    swap: Array


class Batch(NamedTuple):
    """Some clusters' X_i and W_i X_i, each of shape (clusters, rows, width)."""

    x: Array
    weighted: Array

    @classmethod
    def of(cls, x: Array, weights: Array | None) -> "Batch":
        if weights is None:
            return cls(x, x)
        is_weighted_already = weights.ndim == 3
        return cls(x, weights if is_weighted_already else x * weights[:, :, None])

    def y(self, squared_gram: Array) -> Array:
        """Return Y_i, with which the residuals' working covariance is B_i = I - X Y' - Y X'."""
        if self.weighted is self.x:
            return self.x / 2
        return self.weighted - times(self.x, squared_gram / 2)

    def leverage(self, y: Array) -> Array:
        """Return I - B_i."""
        half = self.x @ transposed(y)
        return half + transposed(half)

    def factors(self, squared_gram: Array) -> Factors:
        """Return what the covariances between the clusters' adjusted residuals are made from."""
        y, order = self.y(squared_gram), np.arange(self.x.shape[2])
        adjusted = self.adjusted(y, self.weighted)
        if self.weighted is self.x:
            return Factors(adjusted, self.x, order)
        return Factors(adjusted, np.dstack([self.x, y]), np.append(order + len(order), order))

    def adjusted(self, y: Array, columns: Array) -> Array:
        """Return B_i^(-1/2) times (clusters, rows, k) columns."""
        leverage = self.leverage(y)
        return columns + leverage @ correction(leverage, 0.5, columns)[0]


@storable("geometry")
@dataclass(frozen=True)
class Geometry:
    """The working model of CR2, in batches of clusters of like size.

    Attributes
    ----------
    rows : with equal variances, the X_i, which are orthonormal under the weights. Otherwise,
        the factors K_i of the clusters' Hessians, in coordinates where their sum is the identity.
    weights : with equal variances, the rows' weights; or W_i X_i itself where rows were condensed.
    squared_gram : X'W^2X.
    to_columns : (rank, width) maps a contrast of theta to one of the columns of `rows`.
    recipe : what `rows` are made from, if that is smaller. A pickle then holds only this.
    """

    rows: list[Array]
    weights: list[Array]
    squared_gram: Array
    to_columns: Array
    recipe: FactorRecipe | None = None

    @cached_property
    def all_rows(self) -> list[Array]:
        """The `rows`, made again if a pickle left them out."""
        if self.rows or self.recipe is None:
            return self.rows
        return [factors for _, factors in self.recipe.hessian_factors()]

    def for_storage(self) -> "Geometry":
        """Leave out what can be made again."""
        return self if self.recipe is None else replace(self, rows=[])

    def batches(self, dtype: type = float) -> Iterator[Batch]:
        """Yield the batches of clusters."""
        for number, x in enumerate(self.all_rows):
            weights: Array | None = (
                self.weights[number].astype(dtype, copy=False) if self.weights else None
            )
            yield Batch.of(x.astype(dtype, copy=False), weights)

    def standardised(self, sets: Array) -> Array:
        """Mix each of (sets, q, k, rank) sets of contrasts, so that their working covariance is I.

        That falls short only where some cluster's B_i is singular.
        """
        mapped = times(sets, self.to_columns)
        covariances = np.einsum("sakr,sbkr->sab", times(mapped, self.squared_gram), mapped)
        return whitened(sets, covariances)


def whitened(sets: Array, covariances: Array) -> Array:
    """Mix each set of contrasts, given their (sets, q, q) covariances, to make those I."""
    values, vectors = np.linalg.eigh(covariances)
    mix = vectors / np.sqrt(np.maximum(values, EPS * values[:, -1:]))[:, None]
    return np.einsum("sab,sakr->sbkr", mix, sets)
