"""Each cluster's influence on theta, whose cross-product is the covariance."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skics._core.arrays import Array, block_rows
from skics._core.clusters import Clusters
from skics._core.leverage import condense, inverse_power, transposed
from skics._core.solver import Solution


class Influences(NamedTuple):
    """Some clusters' codes, their (m, k, rank) influences, and (d, rank) lone directions.

    A direction of theta is *lone* if one cluster determines it alone.
    """

    members: Array
    values: Array
    lone: Array


def influences(solution: Solution, clusters: Clusters, leave_out: bool) -> Iterator[Influences]:
    """Yield A^-1 s_i batch by batch, or (A - A_i)^-1 s_i if `leave_out`.

    Lone directions are found only in the second case.
    """
    problem, point, curvature = solution.problem, solution.point, solution.curvature
    loss = problem.loss.for_covariance(point.scale)
    if loss is not problem.loss:
        problem = replace(problem, loss=loss)
        curvature = problem.totals(point).curvature
    rank = problem.design.rank
    half = _inverse_root(curvature, np.arange(rank - solution.n_unseen, rank))
    to_standard, to_theta = problem.pending() @ half, half[:rank].T

    for members, pieces in clusters.batches(2 * block_rows(problem.design.width)):
        scores, roots = np.zeros(()), None
        for rows, present in pieces:
            block, terms = problem.rows_at(rows.ravel(), point)
            weights = problem.weights[rows] * present
            weighted = terms.score.reshape(*rows.shape, -1) * weights[:, :, None]
            part = transposed(weighted) @ block.reshape(*rows.shape, -1)
            if terms.scale_score is not None:
                part[:, 0, -1] = np.einsum(
                    "mn,mn->m", weights, terms.scale_score.reshape(rows.shape)
                )
            scores = scores + part
            if leave_out:
                block *= np.sqrt(weights.ravel() * terms.curvature)[:, None]
                roots = condense(roots, (block @ to_standard).reshape(*rows.shape, -1))
        if roots is None:
            yield Influences(members, times(scores, to_standard @ to_theta), np.empty((0, rank)))
            continue
        # In these coordinates A = I and A_i = K'K, so (A - A_i)^-1 = I + K' (I - K K')^-1 K.
        scores = times(scores, to_standard)
        inner, which, null = inverse_power(roots @ transposed(roots), 1, roots @ transposed(scores))
        scores += transposed(inner) @ roots
        lone = np.einsum("dn,dnr->dr", null, roots[which])
        yield Influences(members, times(scores, to_theta), lone @ to_theta)


def all_influences(solution: Solution, clusters: Clusters, leave_out: bool) -> Influences:
    """Return the influences of all clusters at once, in the order of their codes."""
    values = np.empty((clusters.count, *solution.point.theta.T.shape))
    lone = []
    for batch in influences(solution, clusters, leave_out):
        values[batch.members] = batch.values
        lone.append(batch.lone)
    return Influences(np.arange(clusters.count), values, np.vstack(lone))


def cross_product(values: Array) -> Array:
    """Return the sum of u_i u_i' for (m, k, rank) influences, outcome after outcome."""
    flat = values.reshape(len(values), -1)
    return flat.T @ flat


def times(stack: Array, matrix: Array) -> Array:
    """Multiply each matrix of a stack by one matrix, in a single BLAS call."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], -1)


def _inverse_root(curvature: Array, unseen: Array) -> Array:
    """Return H with H H' the inverse of the curvature, over all but the `unseen` coordinates."""
    seen = np.ones(len(curvature), dtype=bool)
    seen[unseen] = False
    values, vectors = np.linalg.eigh(curvature[seen][:, seen])
    half = np.zeros((len(curvature), len(values)))
    half[seen] = vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    return half
