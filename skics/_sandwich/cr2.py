"""The CR2 influences, in linear time.

In general a cluster's score is taken to have a variance proportional to its curvature A_i, and
u_i = A^(-1/2) (I - L_i)^(-1/2) A^(-1/2) s_i, where L_i = A^(-1/2) A_i A^(-1/2).

Least squares takes the rows to have equal variance instead, whatever their weights.
With X orthonormal under W, Q = X'W^2X and Y = WX - XQ/2, a cluster's residuals have the working
covariance B_i = I - X_i Y_i' - Y_i X_i'. Everything depends on a cluster only through the
cross-products of its X_i, W_i X_i and residuals, so a large one is first condensed to a few rows.
"""

from collections.abc import Iterator

import numpy as np

from skics._core.arrays import Array, block_rows, condense, cross_product, times, transposed
from skics._core.clusters import Clusters
from skics._fitting.linear_predictor import LeastSquares
from skics._fitting.solver import Solution
from skics._sandwich.geometry import Batch, Geometry, Unstored, batches
from skics._sandwich.influence import Bread, Influences, corrected


def cr2_influences(solution: Solution, clusters: Clusters) -> tuple[list[Influences], Geometry]:
    """Return batches of the influences, and what their degrees of freedom need."""
    if isinstance(solution.objective, LeastSquares):
        return _of_least_squares(solution, clusters)
    bread, rank = Bread.of(solution, refresh=True), solution.objective.rank
    scores, found = bread.scores(clusters), []
    # The roots K_i play the part of the rows of least squares with no weights.
    recipe, x = bread.objective.recipe(bread.theta, clusters, bread.half), []
    for members, roots in bread.objective.cluster_roots(bread.theta, clusters, bread.half):
        x.append(roots)
        found.append(corrected(bread, members, scores[members], roots, power=0.5))
    geometry: Geometry = {
        "x": x if recipe is None else Unstored(x),
        "weighing": [],
        "recipe": recipe,
    }
    if recipe is None:
        geometry["columns"] = np.linalg.pinv(bread.half)[:, :rank] @ _columns(solution)
    return found, geometry | {"q": np.eye(bread.half.shape[1]), "map": bread.half[:rank]}


def _of_least_squares(solution: Solution, clusters: Clusters) -> tuple[list[Influences], Geometry]:
    """Return batches of A^-1 X_i' W_i B_i^(-1/2) e_i, and their geometry."""
    members, x, weighing, residuals = map(
        list, zip(*_condensed_batches(solution, clusters), strict=True)
    )
    rank, found = solution.objective.rank, []
    geometry: Geometry = {"x": x, "weighing": weighing, "map": np.eye(rank)}
    geometry["columns"] = _columns(solution)
    geometry["q"] = sum(
        cross_product(batch.weighted.reshape(-1, rank)) for batch in batches(geometry)
    )
    for some, batch, residual in zip(members, batches(geometry), residuals, strict=True):
        adjusted = batch.adjusted(batch.y(geometry["q"]), residual)
        found.append(Influences(some, transposed(adjusted) @ batch.weighted, np.empty((0, rank))))
    return found, geometry


def _columns(solution: Solution) -> Array:
    """Return the map from theta's columns to those of the design that are not aliased."""
    coordinates = solution.objective.coordinates
    return coordinates.lift(coordinates.design.root)[:, coordinates.is_kept()]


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
