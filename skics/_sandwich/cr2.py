"""The CR2 influences, in linear time.

In general a cluster's score is taken to have a variance proportional to its Hessian A_i, and
u_i = A^(-1/2) (I - L_i)^(-1/2) A^(-1/2) s_i, where L_i = A^(-1/2) A_i A^(-1/2).

An objective may take its rows to have equal variances instead, as Bell and McCaffrey do.
With X orthonormal under W, Q = X'W^2X and Y = WX - XQ/2, a cluster's residuals have the working
covariance B_i = I - X_i Y_i' - Y_i X_i'. Everything depends on a cluster only through the
cross-products of its X_i, W_i X_i and residuals, so a large one is first condensed to a few rows.
"""

from collections.abc import Iterator

import numpy as np

from skics._core.arrays import Array, block_rows, condense, cross_product, times, transposed
from skics._core.clusters import Clusters
from skics._fitting.solver import Solution
from skics._sandwich.geometry import Batch, Geometry
from skics._sandwich.influence import Bread, Influences, corrected


def cr2_influences(solution: Solution, clusters: Clusters) -> tuple[list[Influences], Geometry]:
    """Return batches of the influences, and what their degrees of freedom need."""
    if solution.objective.has_equal_variances:
        return _with_equal_variances(solution, clusters)
    bread = Bread.of(solution, refresh=True)
    objective, scores = bread.objective, bread.scores(clusters)
    if (recipe := objective.factor_recipe(bread.theta, clusters, bread.half)) is None:
        batches = objective.cluster_factors(bread.theta, clusters, bread.half)
    else:
        batches = recipe.hessian_factors()
    # The factors K_i play the part of the rows of a model with equal variances and no weights.
    influences, rows = [], []
    for members, factors in batches:
        rows.append(factors)
        influences.append(corrected(bread, members, scores[members], factors, power=0.5))
    identity = np.eye(bread.half.shape[1])
    return influences, Geometry(rows, [], identity, bread.half[: objective.rank], recipe)


def _with_equal_variances(
    solution: Solution, clusters: Clusters
) -> tuple[list[Influences], Geometry]:
    """Return batches of A^-1 X_i' W_i B_i^(-1/2) e_i, and their geometry."""
    members, rows, weights, residuals = zip(*_condensed_batches(solution, clusters), strict=True)
    rank = solution.objective.rank
    squared_gram = np.zeros((rank, rank))
    for batch in map(Batch.of, rows, weights):
        squared_gram += cross_product(batch.weighted.reshape(-1, rank))
    geometry = Geometry(list(rows), list(weights), squared_gram, np.eye(rank))
    influences = []
    for codes, batch, residual in zip(members, geometry.batches(), residuals, strict=True):
        adjusted = batch.adjusted(batch.y(squared_gram), residual)
        values = transposed(adjusted) @ batch.weighted
        influences.append(Influences(codes, values, np.empty((0, rank))))
    return influences, geometry


def _condensed_batches(solution: Solution, clusters: Clusters) -> Iterator[tuple[Array, ...]]:
    """Yield some clusters' codes, X_i, weights (or W_i X_i, if condensed) and residuals."""
    objective, rank = solution.objective, solution.objective.rank
    for members, pieces in clusters.batches(block_rows(objective.design.width) // 4):
        joined = None
        for rows, present in pieces:
            x = objective.design.orthonormal(rows.ravel()).reshape(*rows.shape, rank)
            residual = objective.y[rows] - times(x, solution.theta)
            x[~present], residual[~present] = 0, 0
            weights = objective.weights[rows]
            if clusters.counts is not None:
                # c equal members have the cross-products of one that is sqrt(c) times as long.
                lengths = np.sqrt(clusters.counts[rows])[:, :, None]
                x, residual, weights = (
                    x * lengths,
                    residual * lengths,
                    weights / clusters.counts[rows],
                )
            if len(pieces) == 1 and rows.shape[1] <= 4 * rank:
                yield members, x, weights, residual
            else:
                joined = condense(joined, np.dstack([x, Batch.of(x, weights).weighted, residual]))
        if joined is not None:
            x, weighted, residual = np.split(joined, [rank, 2 * rank], axis=2)
            yield members, x.copy(), weighted.copy(), residual
