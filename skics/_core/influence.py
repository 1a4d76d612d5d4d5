"""Each cluster's influence on theta, whose cross-product is the covariance."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skics._core.arrays import Array, block_rows
from skics._core.clusters import Clusters
from skics._core.leverage import condense, inverse_power, transposed
from skics._core.problem import Point, Problem
from skics._core.solver import Solution


class Influences(NamedTuple):
    """Some clusters' codes, their (m, k, rank) influences, and (d, rank) lone directions.

    In a batch, the influences on an estimated scale follow those on theta.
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
    # The solver's curvature predates its last tiny step, which would hide a leverage of exactly 1.
    if loss is not problem.loss or (leave_out and not loss.is_quadratic):
        problem = replace(problem, loss=loss)
        curvature = problem.totals(point).curvature
    rank = problem.design.rank
    half = _inverse_root(curvature, np.arange(rank - solution.n_unseen, rank))
    to_standard, to_theta = problem.pending() @ half, half.T
    inverse, no_directions = half @ to_theta, np.empty((0, rank))
    # Reading X in its own order is twice as fast as gathering each cluster's rows. It holds all
    # clusters' sums at once, which is only worth the memory if there are several rows to each.
    is_compact = len(problem.y) >= 4 * clusters.count and problem.y.shape[1] == 1
    if not leave_out and is_compact and problem.design.has_cluster_sums:
        for members, scores in _scores_in_order(problem, point, clusters):
            yield Influences(members, (scores @ inverse)[:, None], no_directions)
        return

    for members, pieces in clusters.batches(block_rows(problem.design.width) // 3):
        scores, roots = np.zeros(()), None
        for rows, present in pieces:
            block, terms = problem.rows_at(rows.ravel(), point)
            z, weights = block.joined(terms.scale_column), (problem.weights[rows] * present).ravel()
            weighted = (terms.score * weights[:, None]).reshape(*rows.shape, -1)
            part = transposed(weighted) @ z.reshape(*rows.shape, -1)
            if loss.has_scale:
                part[:, 0, -1] = (weights * terms.scale_score[:, 0]).reshape(rows.shape).sum(axis=1)
            scores = scores + part
            if leave_out:
                z *= np.sqrt(weights * terms.curvature)[:, None]
                roots = condense(roots, (z @ to_standard).reshape(*rows.shape, -1))
        if roots is None:
            yield Influences(members, times(times(scores, to_standard), to_theta), no_directions)
            continue
        # In these coordinates A = I and A_i = K'K, so (A - A_i)^-1 = I + K' (I - K K')^-1 K.
        scores = times(scores, to_standard)
        inner, which, null = inverse_power(roots @ transposed(roots), 1, roots @ transposed(scores))
        scores += transposed(inner) @ roots
        lone = np.einsum("dn,dnr->dr", null, roots[which])
        yield Influences(members, times(scores, to_theta), lone @ to_theta[:, :rank])


def all_influences(solution: Solution, clusters: Clusters, leave_out: bool) -> Influences:
    """Return the influences on theta of all clusters at once, in the order of their codes."""
    values = np.empty((clusters.count, *solution.point.theta.T.shape))
    lone = []
    for batch in influences(solution, clusters, leave_out):
        values[batch.members] = batch.values[:, :, : values.shape[2]]
        lone.append(batch.lone)
    return Influences(np.arange(clusters.count), values, np.vstack(lone))


def cross_product(values: Array) -> Array:
    """Return the sum of u_i u_i' for (m, k, rank) influences, outcome after outcome."""
    flat = values.reshape(len(values), -1)
    return flat.T @ flat


def times(stack: Array, matrix: Array) -> Array:
    """Multiply each matrix of a stack by one matrix, in a single BLAS call."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], -1)


def _scores_in_order(
    problem: Problem, point: Point, clusters: Clusters
) -> Iterator[tuple[Array, Array]]:
    """Yield some clusters' codes, and their scores s_i for theta and any scale."""
    weighted = np.empty((1 + problem.loss.has_scale, len(problem.y)))
    for rows in problem.design.spans():
        terms, weights = problem.rows_at(rows, point)[1], problem.weights[rows]
        weighted[:1, rows], weighted[1:, rows] = (
            terms.score.T * weights,
            terms.scale_score.T * weights,
        )
    of_scale = [clusters.sum(values) for values in weighted[1:]]
    for span, sums in problem.design.cluster_sums(weighted[0], clusters):
        yield (
            np.arange(span.start, span.stop),
            np.column_stack([sums, *(s[span] for s in of_scale)]),
        )


def _inverse_root(curvature: Array, unseen: Array) -> Array:
    """Return H with H H' the inverse of the curvature, over all but the `unseen` coordinates."""
    seen = np.ones(len(curvature), dtype=bool)
    seen[unseen] = False
    values, vectors = np.linalg.eigh(curvature[seen][:, seen])
    half = np.zeros((len(curvature), len(values)))
    half[seen] = vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    return half
