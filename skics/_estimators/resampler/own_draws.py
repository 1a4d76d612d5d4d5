"""Fit one of our own losses to draws of one row per cluster."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skics._core.arrays import CACHE_SIZE, Array, cross_product, times, transposed
from skics._core.clusters import Clusters
from skics._estimators.degeneracy import RANK_LOST, why_unusable
from skics._fitting.linear_predictor import LeastSquares
from skics._fitting.objective import Objective
from skics._fitting.solver import Solution, solve
from skics._resampling.draws import Tally
from skics._sandwich.influence import (
    Bread,
    Influences,
    gathered,
    leave_out_influences,
    plain_influences,
)

# Batched normal equations are trusted up to this inverse Gram trace, and this inverse of 1 - h.
_WELL_POSED = 1e5


@dataclass(frozen=True)
class OwnDraws:
    """Tally each draw's theta, in the coordinates of the whole `objective`.

    `cov_type` "sandwich" also sums the (clusters, k, rank) CR3 influences as "influence", and
    "monte_carlo" the draws' own covariances as "covariance".
    """

    objective: Objective
    sample_weight: Array | None
    cov_type: str | None
    n_clusters: int
    max_iter: int
    tol: float

    @property
    def batch_size(self) -> int:
        if not isinstance(self.objective, LeastSquares):
            return 1
        return max(CACHE_SIZE // (self.n_clusters * self.objective.design.rank), 1)

    def __call__(self, rows: Array, seed: int, first: int) -> Tally:
        tally = Tally()
        if isinstance(self.objective, LeastSquares):
            rows = rows[~self._solve_batch(rows, tally)]
        for draw in rows:
            self._solve_one(draw, tally)
        return tally

    @cached_property
    def _small_design(self) -> Array | None:
        design = self.objective.design
        n_rows = design.features.n_rows
        return design.orthonormal(slice(0, n_rows)) if n_rows * design.rank <= CACHE_SIZE else None

    def _solve_batch(self, rows: Array, tally: Tally) -> Array:
        """Solve least squares for all well-posed draws at once, and tell which those were."""
        m, rank = self.n_clusters, self.objective.design.rank
        if self._small_design is None:
            x = self.objective.design.orthonormal(rows.ravel()).reshape(*rows.shape, rank)
        else:
            x = self._small_design.take(rows, axis=0)
        y = self.objective.y.take(rows, axis=0)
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
        whole = self.objective
        weights = np.ones(len(rows)) if self.sample_weight is None else self.sample_weight[rows]
        objective = whole.refactored(rows, weights)
        if objective.design.rank < whole.design.rank:
            tally.failures[RANK_LOST] += 1
            return
        solution = solve(objective, self.max_iter, self.tol)
        if cause := why_unusable(solution):
            tally.failures[cause] += 1
            return
        theta = solution.estimate
        to_whole = whole.map_from(solution.objective).T
        tally.rows.append((theta.T @ to_whole).reshape(1, -1))
        singletons = Clusters(np.arange(len(rows)))
        batches: Iterable[Influences]
        if self.cov_type == "sandwich":
            batches = leave_out_influences(solution, singletons)
            tally.add(influence=_influences(solution, batches, to_whole))
        elif self.cov_type and isinstance(objective, LeastSquares):
            residual = objective.residuals(theta) * np.sqrt(objective.weights)[:, None]
            tally.add(covariance=_classical(residual[None], (to_whole.T @ to_whole)[None]))
        elif self.cov_type:
            batches = () if solution.is_exact else plain_influences(Bread.of(solution), singletons)
            tally.add(covariance=cross_product(_influences(solution, batches, to_whole)))


def _influences(solution: Solution, batches: Iterable[Influences], to_whole: Array) -> Array:
    if solution.is_exact:
        return np.full((len(solution.objective.y), *solution.estimate.T.shape), np.nan)
    return times(gathered(batches).values, to_whole)


def _classical(residual: Array, inverse: Array) -> Array:
    """Sum s^2 (X'X)^-1 over draws, from (draws, m, k) residuals."""
    (_, m, k), rank = residual.shape, inverse.shape[1]
    spread = transposed(residual) @ residual / (m - rank or np.nan)
    return np.einsum("bkl,bac->kalc", spread, inverse).reshape(k * rank, k * rank)
