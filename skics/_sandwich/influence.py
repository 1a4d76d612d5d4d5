"""Each cluster's influence on theta, whose cross-product is the covariance."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from skics._core.arrays import (
    Array,
    cross_product,
    inverse_triangle,
    is_well_conditioned,
    times,
    transposed,
)
from skics._core.clusters import Clusters, stable_order
from skics._fitting.design import Design
from skics._fitting.linear_predictor import LeastSquares
from skics._fitting.losses import SquaredLoss
from skics._fitting.objective import Objective
from skics._fitting.solver import Solution
from skics._sandwich.leverage import correction

# An eigenvalue below this share of the largest is rounding error.
_LEAST_EIGENVALUE = 1e-14


class Influences(NamedTuple):
    """Some clusters' codes and their (m, outcomes, len(theta)) influences.

    `single_cluster` holds any (d, rank) directions found in which one cluster has leverage 1.
    """

    members: Array
    values: Array
    single_cluster: Array


class Bread(NamedTuple):
    """An objective at theta, and the `half` H whose H H' is the inverse of its Hessian A.

    Under a penalty the clusters' scores do not add up to zero, and a variance needs them centred.
    """

    objective: Objective
    theta: Array
    half: Array
    needs_centring: bool = False

    @classmethod
    def of(cls, solution: Solution, refresh: bool = False) -> "Bread":
        """Invert the solver's Hessian, which predates its last tiny step unless refreshed."""
        objective, theta = solution.objective.for_covariance(solution.theta)
        is_stale = refresh or objective is not solution.objective
        hessian = objective.hessian(theta) if is_stale else solution.hessian
        half = inverse_factor(hessian, solution.free_directions(len(theta)))
        return cls(objective, theta, half, objective.is_penalised)

    def cluster_scores(self, clusters: Clusters) -> Iterator[tuple[Array, Array]]:
        """Yield the objective's own, less their mean if that is needed."""
        batches = self.objective.cluster_scores(self.theta, clusters)
        if not self.needs_centring:
            return batches
        mean = self.objective.penalty_gradient(self.theta).T / clusters.count
        return ((members, scores - mean) for members, scores in batches)

    def scores(self, clusters: Clusters) -> Array:
        """Return all clusters' scores, in coordinates where A is the identity."""
        scores = np.empty((clusters.count, self.theta.shape[1], self.half.shape[1]))
        for members, part in self.cluster_scores(clusters):
            scores[members] = times(part, self.half)
        return scores


def inverse_factor(hessian: Array, free: Array) -> Array:
    """Return H with H H' the inverse of the Hessian within the span of `free`."""
    if len(free) == free.shape[1] and is_well_conditioned(hessian, _LEAST_EIGENVALUE):
        return inverse_triangle(np.linalg.cholesky(hessian).T)
    values, vectors = np.linalg.eigh(free.T @ hessian @ free)
    return free @ (vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE * values[-1])))


def plain_covariance(bread: Bread, clusters: Clusters) -> Array:
    """Return the cross-product of `plain_influences`, which sparse data need not form."""
    if bread.needs_centring:
        batches = plain_influences(bread, clusters)
        return functools.reduce(np.add, (cross_product(batch.values) for batch in batches))
    return bread.objective.score_products(bread.theta, clusters, bread.half @ bread.half.T)


def plain_influences(bread: Bread, clusters: Clusters) -> Iterator[Influences]:
    """Yield A^-1 s_i, batch by batch."""
    inverse, none = bread.half @ bread.half.T, np.empty((0, bread.objective.rank))
    for members, scores in bread.cluster_scores(clusters):
        yield Influences(members, times(scores, inverse), none)


def leave_out_influences(
    solution: Solution, clusters: Clusters, for_variance: bool = True
) -> Iterator[Influences]:
    """Yield (A - A_i)^-1 s_i, batch by batch. If not centred, that is a cluster's whole effect."""
    bread = Bread.of(solution, refresh=True)  # a stale Hessian would hide a leverage of 1
    bread = bread._replace(needs_centring=bread.needs_centring and for_variance)
    scores = bread.scores(clusters)
    for members, factors in bread.objective.cluster_factors(bread.theta, clusters, bread.half):
        yield corrected(bread, members, scores[members], factors, power=1)


def corrected(
    bread: Bread, members: Array, scores: Array, factors: Array, power: float
) -> Influences:
    """Return H (I - L_i)^-power s_i, from scores and factors K_i in coordinates where A = I."""
    # L_i = K'K has the eigenvalues of K K', which is the smaller matrix for most clusters.
    inner, which, null = correction(
        factors @ transposed(factors), power, factors @ transposed(scores)
    )
    values = times(scores + transposed(inner) @ factors, bread.half.T)
    single_cluster = np.einsum("dn,dnr->dr", null, factors[which]) @ bread.half.T
    return Influences(members, values, single_cluster[:, : bread.objective.rank])


def gathered(batches: Iterable[Influences]) -> Influences:
    """Join batches in the order of the clusters' codes, and drop the influence on any nuisance."""
    members, values, single_cluster = map(np.concatenate, zip(*batches, strict=True))
    order = stable_order(members)
    return Influences(members[order], values[order, :, : single_cluster.shape[1]], single_cluster)


def single_cluster_directions(solution: Solution, clusters: Clusters) -> Array:
    """Return the directions of theta that one cluster determines alone."""
    return np.vstack([batch.single_cluster for batch in leave_out_influences(solution, clusters)])


def single_cluster_in_design(design: Design, weights: Array, clusters: Clusters) -> Array:
    """Return the directions in which one cluster has leverage 1 in the design itself."""
    zeros = np.zeros((len(weights), 1))
    objective = LeastSquares(design, zeros, weights, zeros[0], SquaredLoss())
    identity = np.eye(design.rank)
    solution = Solution(objective, 0 * identity[:, :1], identity, identity[:0])
    return single_cluster_directions(solution, clusters)
