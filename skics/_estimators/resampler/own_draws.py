"""Fit one of our own models to draws of one row per cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skics._core.arrays import CACHE_SIZE, Array, cross_product, times
from skics._core.clusters import Clusters
from skics._estimators.degeneracy import RANK_LOST, why_unusable
from skics._estimators.resampler.batches import Newton, classical, least_squares
from skics._fitting.linear_predictor import LeastSquares, LinearPredictor
from skics._fitting.objective import Objective
from skics._fitting.quantile import Quantile
from skics._fitting.solver import Solution, solve
from skics._resampling.draws import Tally
from skics._sandwich.influence import gathered
from skics._sandwich.types import influences


@dataclass(frozen=True)
class OwnDraws:
    """Tally each draw's theta, in the coordinates of the whole `objective`.

    `cov_type` "sandwich" also sums the (clusters, k, rank) CR3 influences as "influence", and
    "monte_carlo" the draws' own covariances as "covariance". With `members`, a draw is of their
    numbers, and has all their rows.
    """

    objective: Objective
    sample_weight: Array | None
    cov_type: str | None
    n_clusters: int
    max_iter: int
    tol: float
    alpha: float
    members: Clusters | None = None

    @property
    def batch_size(self) -> int:
        return max(CACHE_SIZE // (self.n_clusters * self.objective.rank), 1) if self._batched else 1

    def __call__(self, rows: Array, seed: int, first: int) -> Tally:
        tally = Tally()
        if self._batched is not None:
            rows = rows[~self._batched(*self._gather(rows), self.cov_type, tally)]
        for draw in rows:
            self._solve_one(draw, tally)
        return tally

    @cached_property
    def _batched(self) -> Callable[..., Array] | None:
        """The way to solve many draws at once, if this objective has one."""
        objective = self.objective
        if objective.is_penalised or self.members is not None:
            return None
        if isinstance(objective, LeastSquares):
            return least_squares
        if not isinstance(objective, LinearPredictor) or isinstance(objective, Quantile):
            return None
        whole = solve(objective, self.max_iter, self.tol)
        is_plain = whole.objective.for_covariance(whole.theta)[0] is objective
        if not is_plain or whole.is_exact or why_unusable(whole):
            return None
        return Newton(objective.loss, whole.theta[:, 0], self.max_iter, self.tol)

    @cached_property
    def _small_design(self) -> Array | None:
        design = self.objective.design
        n_rows = design.features.n_rows
        return design.orthonormal(slice(0, n_rows)) if n_rows * design.rank <= CACHE_SIZE else None

    def _gather(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the draws' orthonormal rows, outcomes, and weights that average one."""
        if self._small_design is None:
            x = self.objective.design.orthonormal(rows.ravel()).reshape(*rows.shape, -1)
        else:
            x = self._small_design.take(rows, axis=0)
        weights = np.ones(())
        if self.sample_weight is not None:
            weights = self.sample_weight[rows] / self.sample_weight[rows].mean(
                axis=1, keepdims=True
            )
        return x, self.objective.y.take(rows, axis=0), weights

    def _solve_one(self, draw: Array, tally: Tally) -> None:
        whole, rows, codes = self.objective, draw, np.arange(len(draw))
        if self.members is not None:
            rows, codes = self.members.rows_of(draw)
        weights = np.ones(len(rows)) if self.sample_weight is None else self.sample_weight[rows]
        objective = whole.refactored(rows, weights, self.alpha)
        if objective.design.rank < whole.design.rank:
            tally.failures[RANK_LOST] += 1
            return
        solution = solve(objective, self.max_iter, self.tol)
        if cause := why_unusable(solution):
            tally.failures[cause] += 1
            return
        theta = solution.estimate
        to_whole = whole.coordinates.map_from(solution.objective.coordinates).T
        tally.rows.append((theta.T @ to_whole).reshape(1, -1))
        if self.cov_type == "sandwich":
            tally.add(influence=times(_influences(solution, codes, "CR3"), to_whole))
        elif self.cov_type and isinstance(objective, LeastSquares) and not self.alpha:
            residual = objective.residuals(theta) * np.sqrt(objective.weights)[:, None]
            tally.add(covariance=classical(residual[None], (to_whole.T @ to_whole)[None]))
        elif self.cov_type:
            tally.add(
                covariance=cross_product(times(_influences(solution, codes, "CR0"), to_whole))
            )


def _influences(solution: Solution, codes: Array, cov_type: str) -> Array:
    """Return the influence of each of a draw's members, whose rows have these codes."""
    members = Clusters(codes)
    if solution.is_exact:
        return np.full((members.count, *solution.estimate.T.shape), np.nan)
    return gathered(influences(solution, members, cov_type)[0]).values
