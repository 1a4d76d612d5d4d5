"""Finding the undetermined directions of an objective that is no loss on one linear predictor."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np

from skics._core.arrays import Array
from skics._fitting.losses import SATURATED
from skics._fitting.objective import Objective

# The solver stops when an eigenvalue of the Hessian falls a little below this share of the typical.
_ZERO_EIGENVALUE = 1e-9


class Coupled(Objective):
    """An objective with one column of theta.

    Its rows have several linear predictors, or depend on one another.
    """

    @abstractmethod
    def misfit(self, theta: Array) -> Array:
        """Return how far each row is from being predicted perfectly, as a probability."""

    def reoriented(self, theta: Array) -> tuple[Self, Array, Array]:
        if self.is_penalised:  # which determines every direction
            return self, theta, np.empty((0, self.rank))
        informative = self.on_informative_rows(theta)
        if not informative.weights.any():
            return self, theta, np.eye(self.rank)
        other = replace(informative, weights=self.weights)
        theta = informative.coordinates.map_from(self.coordinates) @ theta
        rest = informative.subset(np.flatnonzero(informative.weights))
        values, vectors = np.linalg.eigh(rest.hessian(theta))
        return other, theta, vectors.T[values <= _ZERO_EIGENVALUE * rest.typical_hessian()]

    def on_informative_rows(self, theta: Array) -> Self:
        """Return the objective with no weight on rows that are predicted perfectly."""
        weights = self.weights * (self.misfit(theta) > SATURATED)
        design = self.design.reweighted(weights)[0]
        return replace(self, design=design, weights=weights / (weights.sum() or 1))

    def typical_hessian(self) -> float:
        """Return the size of the Hessian in a direction that is well determined."""
        return 1.0
