"""All that the solver and the sandwich ask of a model."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import ClassVar, NamedTuple, Protocol, Self, cast

import numpy as np

from skics._core.arrays import EPS, Array, block_rows, condense, cross_product, times
from skics._core.clusters import Clusters
from skics._core.skewness import Skewness, skewness_of_events
from skics._fitting.coordinates import Coordinates
from skics._fitting.design import Design


class Totals(NamedTuple):
    """The weighted loss, minus its gradient, and its Hessian."""

    value: float
    score: Array
    hessian: Array
    is_hessian_fresh: bool


def rescale(weights: Array, alpha: float) -> float:
    """Make weights sum to one, in place, and return the penalty that then stands for `alpha`."""
    total = weights.sum()
    weights /= total
    return float(alpha / total)


class FactorRecipe(Protocol):
    """Something `storable` from which the factors of the clusters' Hessians can be made again."""

    def hessian_factors(self) -> Iterator[tuple[Array, Array]]:
        """Yield what `Objective.cluster_factors` does."""


class Verdict(Enum):
    """Why no Newton step is to be taken."""

    SOLVED = auto()
    EXACT_FIT = auto()
    UNDETERMINED = auto()


@dataclass(frozen=True)
class Objective(ABC):
    """A convex function of theta, from rows whose weights sum to one.

    Theta has a column for each outcome. The parameters are linear in its first `rank` rows; any
    further row is a nuisance, such as Huber's scale. A model is defined by `start`, `loss_totals`,
    `cluster_scores` and `row_factors`; `LinearPredictor` and `Coupled` each supply `reoriented`.

    The function is the rows' weighted loss plus theta' P theta / 2, where P is the `penalty`.
    """

    design: Design
    y: Array
    weights: Array

    # A loss with linear parts is often flat on the way to its minimum; a smooth one is not.
    is_smooth: ClassVar[bool] = True
    # Whether a row's score depends on other rows, as through a risk set.
    are_rows_linked: ClassVar[bool] = False
    # Whether the scores can vary in a direction that one cluster determines alone.
    hides_leverage: ClassVar[bool] = False
    # CR2's working model: whether rows have equal variances, whatever their weights. Otherwise a
    # cluster's score has a variance that is proportional to its Hessian.
    has_equal_variances: ClassVar[bool] = False

    @abstractmethod
    def start(self) -> Array:
        """Return a first theta."""

    @abstractmethod
    def loss_totals(self, theta: Array, hessian: Array | None = None) -> Totals:
        """Sum over all rows. Passing a known `hessian` saves half the work."""

    def totals(self, theta: Array, hessian: Array | None = None) -> Totals:
        """Add any penalty to the `loss_totals`. A known `hessian` has it already."""
        of_rows = self.loss_totals(theta, hessian)
        if not self.is_penalised:
            return of_rows
        gradient = self.penalty_gradient(theta)[:, 0]
        if of_rows.is_hessian_fresh:
            hessian = of_rows.hessian + np.pad(self.penalty, (0, len(theta) - self.rank))
        value = of_rows.value + theta[:, 0] @ gradient / 2
        return Totals(
            value, of_rows.score - gradient, cast(Array, hessian), of_rows.is_hessian_fresh
        )

    @property
    def is_penalised(self) -> bool:
        return self.design.ridge > 0

    @functools.cached_property
    def penalty(self) -> Array:
        """The (rank, rank) Hessian P of the ridge penalty."""
        return self.design.ridge * self.coordinates.squared_slopes()

    def penalty_gradient(self, theta: Array) -> Array:
        """Return P theta, shaped as theta. At the solution, the clusters' scores add up to it."""
        gradient = np.zeros_like(theta)
        gradient[: self.rank] = self.penalty @ theta[: self.rank]
        return gradient

    @abstractmethod
    def cluster_scores(self, theta: Array, clusters: Clusters) -> Iterator[tuple[Array, Array]]:
        """Yield some clusters' codes, and their (m, outcomes, len(theta)) scores s_i."""

    def score_products(self, theta: Array, clusters: Clusters, basis: Array) -> Array:
        """Return the `cross_product` of all clusters' s_i @ basis."""
        batches = self.cluster_scores(theta, clusters)
        return functools.reduce(np.add, (cross_product(times(part, basis)) for _, part in batches))

    def row_factors(self, theta: Array, rows: Array, weights: Array, basis: Array) -> Array:
        """Return K @ basis, where the rows of K go row after row and K'K is their Hessian."""
        raise NotImplementedError("An objective gives either this or `cluster_factors`.")

    @abstractmethod
    def reoriented(self, theta: Array) -> tuple[Self, Array, Array]:
        """Change to coordinates that suit the rows that still inform the fit.

        Return the new objective, the new theta, and the (d, rank) directions that are undetermined.
        """

    def cluster_factors(
        self, theta: Array, clusters: Clusters, basis: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield some clusters' codes, and K_i @ basis where K_i'K_i is the Hessian A_i."""
        for members, pieces in clusters.batches(block_rows(len(theta)) // 3):
            factors = None
            for rows, present in pieces:
                weights = (self.weights[rows] * present).ravel()
                part = self.row_factors(theta, rows.ravel(), weights, basis)
                factors = condense(factors, part.reshape(len(rows), -1, part.shape[-1]))
            yield members, cast(Array, factors)

    def factor_recipe(self, theta: Array, clusters: Clusters, basis: Array) -> FactorRecipe | None:
        """Return what `cluster_factors` reads, if that is much smaller to store than its result."""
        return None

    def single_cluster_outcomes(self, clusters: Clusters) -> Array:
        """Return the (d, rank) directions that rest on an outcome seen in one cluster only."""
        return np.empty((0, self.rank))

    def row_parts(self, theta: Array) -> tuple[Array, Array, Array] | None:
        """Return x, r and r's scale, if y counts events and a row's score is x times (n, 1) r."""
        return None

    def skewness(self, theta: Array, clusters: Clusters) -> Skewness:
        """Return the skewness of the errors at theta."""
        return skewness_of_events(self.y[:, 0], clusters)

    def information_weights(self, theta: Array) -> Array | None:
        """Return the rows' weights in the Hessian, if they grow without limit with the mean."""
        return None

    def hessian(self, theta: Array) -> Array:
        """Return the Hessian alone."""
        return self.totals(theta).hessian

    @property
    def hessian_df(self) -> float:
        """The degrees of freedom that the noise of an estimated Hessian leaves a variance."""
        return np.inf

    def hessian_df_of_terms(self, theta: Array, hessian: Array) -> Array | None:
        """Return the same for each parameter, from the rows that inform it; None if not noisy."""
        return None

    def for_covariance(self, theta: Array) -> tuple["Objective", Array]:
        """Return the objective whose scores and Hessian make the sandwich, and its theta."""
        return self, theta

    def verdict(self, theta: Array) -> Verdict | None:
        """Say why theta is final, if it is."""
        return None

    def unit(self, theta: Array) -> float:
        """Return the length in which steps are measured."""
        return 1.0

    def allows(self, theta: Array, trial: Array) -> bool:
        """Tell whether a step from theta stays well inside the domain."""
        return True

    def with_barrier(self, barrier: float) -> Self:
        """Return the objective less `barrier` times the log of a `unit` that it estimates."""
        return self

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.design)

    @property
    def strata(self) -> Array | None:
        """The rows' strata, if each of those has a baseline of its own that theta leaves out."""
        return None

    @property
    def outcome_offset(self) -> float:
        """What was taken from the first outcome, and so is missing from its linear predictor."""
        return 0.0

    @property
    def rank(self) -> int:
        return self.coordinates.rank

    def parameters(self, theta: Array) -> Array:
        """Return the (outcomes, parameters) that theta stands for."""
        return (self.coordinates.terms() @ theta[: self.rank]).T

    def rounding(self, theta: Array) -> Array:
        """Bound the rounding error of computing a typical residual, for each outcome."""
        return 64 * EPS * (1 + np.abs(theta).sum(axis=0))

    def resolution(self, theta: Array) -> Array:
        """Return the size of residuals that mean nothing, for each outcome."""
        return self.rounding(theta)

    def subset(self, rows: Array) -> Self:
        """Return some rows in the same coordinates."""
        weights = self.weights[rows] / self.weights[rows].sum()
        return replace(self, design=self.design.subset(rows), y=self.y[rows], weights=weights)

    def refactored(self, rows: Array, weights: Array, alpha: float = 0.0) -> Self:
        """Return some rows with the same centring, but orthonormal under their own weights."""
        y, weights, old = self.y[rows], weights.astype(float), self.design
        ridge = rescale(weights, alpha)
        guess = self._first_guess(y, weights)
        design = Design(old.features.subset(rows), weights, old.intercept, guess, old.shift, ridge)
        return replace(self, design=design, y=y, weights=weights)

    def with_ridge(self, ridge: float) -> Self:
        """Return the objective under another penalty, usually without a pass over the rows."""
        guess = self._first_guess(self.y, self.weights)
        return replace(self, design=self.design.with_ridge(ridge, self.weights, guess))

    def start_near(self, other: "Objective", theta: Array) -> Array:
        """Return a first theta, from the solution of another objective on the same rows."""
        to_own = self.coordinates.map_from(other.coordinates)
        return np.vstack([to_own @ theta[: other.rank], theta[other.rank :]])

    def _first_guess(self, y: Array, weights: Array) -> Array | None:
        return None
