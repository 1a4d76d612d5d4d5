"""How a model's theta relates to the design's columns, and to the parameters that users see."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from skics._core.arrays import Array
from skics._fitting.design import Design


@dataclass(frozen=True)
class Coordinates:
    """Theta is the design's own. A subclass changes `rank`, `lift`, `columns` and `predictors`."""

    design: Design

    @property
    def rank(self) -> int:
        return self.design.rank

    def lift(self, matrix: Array) -> Array:
        """Extend a linear map of one predictor's coefficients to a map of theta."""
        return matrix

    def columns(self) -> Array:
        """Return the column of the design that goes with each of an outcome's parameters."""
        return np.arange(self.design.width)

    def predictors(self) -> Array:
        """Return the (predictors, design rank, rank) map of theta to each linear predictor's."""
        return np.eye(self.rank).reshape(-1, self.design.rank, self.rank)

    def lift_directions(self, directions: Array) -> Array:
        """Return directions of theta that span all that (d, design rank) directions move."""
        span = directions.T @ directions
        moved = self.lift(span) - self.lift(np.zeros_like(span))
        return moved.T[: None if len(directions) else 0]

    def is_kept(self) -> Array:
        """Tell which of an outcome's parameters are not aliased."""
        return self.design.kept[self.columns()]

    def map_from(self, other: "Coordinates") -> Array:
        """Return the matrix that turns another's theta for the same model into ours."""
        return self.lift(self.design.gram_factor @ other.design.basis)

    def terms(self) -> Array:
        """Return the contrast of theta that each of an outcome's parameters is."""
        return self.lift(self.design.terms())

    def slopes(self) -> Array:
        """Return those of the `terms` that are no intercept or threshold."""
        return self.terms()[self.columns() >= int(self.design.intercept)]

    def squared_slopes(self) -> Array:
        """Return the matrix of the quadratic form in theta that a ridge penalises."""
        slopes = self.slopes()
        return slopes.T @ slopes

    def shift_and_basis(self) -> tuple[Array, Array]:
        """Return those of a `ModelCovariance`. Only the design's own theta keeps them apart."""
        if type(self) is Coordinates:
            return self.design.shift, self.design.basis
        return np.zeros(len(self.columns())), self.terms()


class WithoutIntercept(Coordinates):
    """The design has an intercept, which theta leaves out."""

    @property
    def rank(self) -> int:
        return self.design.rank - 1

    def lift(self, matrix: Array) -> Array:
        return matrix[1:, 1:]

    def columns(self) -> Array:
        return np.arange(1, self.design.width)

    def predictors(self) -> Array:
        return np.eye(self.design.rank)[None, :, 1:]


@dataclass(frozen=True)
class ByClass(Coordinates):
    """The design's theta `count` times over."""

    count: int

    @property
    def rank(self) -> int:
        return self.count * self.design.rank

    def lift(self, matrix: Array) -> Array:
        return np.kron(np.eye(self.count), matrix)

    def columns(self) -> Array:
        return np.tile(np.arange(self.design.width), self.count)

    def squared_slopes(self) -> Array:
        # Centred over all the classes, the first included, so that it may be any of them.
        centring = np.eye(self.count) - 1 / (self.count + 1)
        return np.kron(centring, Coordinates(self.design).squared_slopes())


@dataclass(frozen=True)
class WithThresholds(Coordinates):
    """`count` thresholds in place of the intercept, and then the slopes."""

    count: int

    @property
    def rank(self) -> int:
        return self.count + self.design.rank - 1

    def lift(self, matrix: Array) -> Array:
        k = self.count
        lifted = block_diag(np.eye(k), matrix)
        lifted[:k, k:] = -matrix[0]  # an intercept lowers all the thresholds
        return np.delete(np.delete(lifted, k, axis=0), k, axis=1)

    def columns(self) -> Array:
        return np.append(np.zeros(self.count - 1, dtype=np.intp), np.arange(self.design.width))

    def predictors(self) -> Array:
        # The log odds of being at or below each threshold. The first orthonormal column is ones.
        maps = np.zeros((self.count, self.design.rank, self.rank))
        maps[:, 0, : self.count] = np.eye(self.count)
        maps[:, 1:, self.count :] = -np.eye(self.design.rank - 1)
        return maps
