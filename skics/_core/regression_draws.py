"""Fit one of our own losses to draws of one row per cluster."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skics._core.arrays import CACHE_SIZE, Array
from skics._core.clusters import Clusters
from skics._core.influence import all_influences, cross_product, times
from skics._core.leverage import transposed
from skics._core.problem import Problem
from skics._core.resampling import Tally
from skics._core.solver import Solution, solve

RANK_LOST = "a column is constant or aliased in the draw, as when a rare level is absent"
SEPARATED = "separation: some outcomes in the draw are predicted perfectly"
# Batched normal equations are trusted up to this inverse Gram trace, and this inverse of 1 - h.
_WELL_POSED = 1e5


def why_unusable(solution: Solution) -> str | None:
    """Say why a solution is no estimate to average, if it is not."""
    if solution.n_unseen:
        return RANK_LOST if solution.problem.loss.has_scale else SEPARATED
    return None if solution.converged else "the solver did not converge within max_iter"


@dataclass(frozen=True)
class RegressionDraws:
    """Tally each draw's theta, in the coordinates of the whole `problem`.

    `cov_type` "sandwich" also sums the (clusters, k, rank) CR3 influences as "influence", and
    "monte_carlo" the draws' own covariances as "covariance".
    """

    problem: Problem
    sample_weight: Array | None
    cov_type: str | None
    n_clusters: int
    max_iter: int = 1
    tol: float = 0.0

    @property
    def batch_size(self) -> int:
        if not self.problem.loss.is_quadratic:
            return 1
        return max(CACHE_SIZE // (self.n_clusters * self.problem.design.rank), 1)

    def __call__(self, rows: Array, seed: int, first: int) -> Tally:
        tally = Tally()
        if self.problem.loss.is_quadratic:
            rows = rows[~self._solve_batch(rows, tally)]
        for draw in rows:
            self._solve_one(draw, tally)
        return tally

    @cached_property
    def _small_design(self) -> Array | None:
        design = self.problem.design
        n_rows = design.features.n_rows
        return design.orthonormal(slice(0, n_rows)) if n_rows * design.rank <= CACHE_SIZE else None

    def _solve_batch(self, rows: Array, tally: Tally) -> Array:
        """Solve least squares for all well-posed draws at once, and tell which those were."""
        m, rank = self.n_clusters, self.problem.design.rank
        if self._small_design is None:
            x = self.problem.design.orthonormal(rows.ravel()).reshape(*rows.shape, rank)
        else:
            x = self._small_design.take(rows, axis=0)
        y = self.problem.y.take(rows, axis=0)
        if self.sample_weight is not None:
            weights = self.sample_weight[rows]
            roots = np.sqrt(weights / weights.mean(axis=1, keepdims=True))[:, :, None]
            x *= roots
            y *= roots
        # The Gram matrices are near m I. The nudge only keeps a singular one from raising.
        inverse = np.linalg.inv(transposed(x) @ x + 1e-15 * m * np.eye(rank))
        posed = m * np.abs(np.einsum("baa->ba", inverse)).sum(axis=1) < _WELL_POSED
        theta = inverse @ (transposed(x) @ y)
        if self.cov_type == "sandwich":
            pull = x @ inverse
            slack = 1 - np.einsum("bma,bma->bm", pull, x)
            posed &= slack.min(axis=1) * _WELL_POSED > 1
            slack[~posed] = np.inf
            deleted = (y - x @ theta) / slack[:, :, None]
            tally.add(influence=deleted.transpose(1, 2, 0) @ pull.swapaxes(0, 1))
        elif self.cov_type == "monte_carlo":
            tally.add(covariance=_classical((y - x @ theta)[posed], inverse[posed]))
        tally.rows.append(transposed(theta[posed]).reshape(-1, theta[0].size))
        return posed

    def _solve_one(self, rows: Array, tally: Tally) -> None:
        whole = self.problem.design
        weights = np.ones(len(rows)) if self.sample_weight is None else self.sample_weight[rows]
        problem = self.problem.refactored(rows, weights)
        if problem.design.rank < whole.rank:
            tally.failures[RANK_LOST] += 1
            return
        solution = solve(problem, self.max_iter, self.tol)
        if cause := why_unusable(solution):
            tally.failures[cause] += 1
            return
        theta = solution.point.theta
        to_whole = (whole.root @ solution.problem.design.basis).T
        tally.rows.append((theta.T @ to_whole).reshape(1, -1))
        if self.cov_type is None:
            return
        if self.cov_type == "monte_carlo" and problem.loss.is_quadratic:
            residual = problem.residuals(theta) * np.sqrt(problem.weights)[:, None]
            tally.add(covariance=_classical(residual[None], (to_whole.T @ to_whole)[None]))
            return
        is_sandwich = self.cov_type == "sandwich"
        influence = np.full((len(rows), *theta.T.shape), np.nan)
        if solution.point.scale > 0:
            singletons = Clusters(np.arange(len(rows)))
            influence = times(all_influences(solution, singletons, is_sandwich).values, to_whole)
        if is_sandwich:
            tally.add(influence=influence)
        else:
            tally.add(covariance=cross_product(influence))


def _classical(residual: Array, inverse: Array) -> Array:
    """Sum s^2 (X'X)^-1 over draws, from (draws, m, k) residuals."""
    (_, m, k), rank = residual.shape, inverse.shape[1]
    spread = transposed(residual) @ residual / (m - rank or np.nan)
    return np.einsum("bkl,bac->kalc", spread, inverse).reshape(k * rank, k * rank)
