"""Finding the undetermined directions of an objective that is no loss on one linear predictor."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np

from skics._core.arrays import Array
from skics._fitting.losses import SATURATED
from skics._fitting.objective import Objective

# The solver stops when curvature falls a little below this share of the typical.
_NO_CURVATURE = 1e-9


class Coupled(Objective):
    """An objective with one column of theta.

    Its rows have several linear predictors, or depend on one another.
    """

    @abstractmethod
    def misfit(self, theta: Array) -> Array:
        """Return how far each row is from being predicted perfectly, as a probability."""

    def reoriented(self, theta: Array) -> tuple[Self, Array, Array]:
        bearing = self.on_bearing_rows(theta)
        if not bearing.weights.any():
            return self, theta, np.eye(self.rank)
        other = replace(bearing, weights=self.weights)
        theta = bearing.coordinates.map_from(self.coordinates) @ theta
        rest = bearing.subset(np.flatnonzero(bearing.weights))
        values, vectors = np.linalg.eigh(rest.curvature(theta))
        return other, theta, vectors.T[values <= _NO_CURVATURE * rest.typical_curvature()]

    def on_bearing_rows(self, theta: Array) -> Self:
        """Return the objective with no weight on rows that are predicted perfectly."""
        weights = self.weights * (self.misfit(theta) > SATURATED)
        design = self.design.reweighted(weights)[0]
        return replace(self, design=design, weights=weights / (weights.sum() or 1))

    def typical_curvature(self) -> float:
        """Return the size of the curvature in a direction that is well determined."""
        return 1.0
