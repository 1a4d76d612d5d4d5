"""The CR2 covariance of weighted least squares, and its degrees of freedom, in linear time.

With X orthonormal under W, Q = X'W^2X and Y = WX - XQ/2, a cluster's residuals have the working
covariance B_i = I - X_i Y_i' - Y_i X_i'. Everything depends on a cluster only through the
cross-products of its X_i, W_i X_i and residuals, so a large one is first condensed to a few rows.
"""

from collections.abc import Iterator
from typing import TypedDict

import numpy as np

from skics._core.arrays import Array, block_rows, check_memory, spans
from skics._core.clusters import Clusters
from skics._core.influence import cross_product, times
from skics._core.leverage import condense, inverse_power, transposed
from skics._core.solver import Solution

_WORKSPACE = 2**22


class Geometry(TypedDict):
    """What degrees of freedom need, as one (clusters, rows, ...) array per batch of clusters."""

    x: list[Array]
    weighing: list[Array]  # the rows' weights, or W_i X_i itself where rows were condensed
    adjusted: list[Array]  # B_i^(-1/2) W_i X_i
    q: Array


def cr2_covariance(solution: Solution, clusters: Clusters) -> tuple[Array, Geometry]:
    """Return the covariance of theta, and what `hotelling_df` needs."""
    rank, n_outcomes = solution.point.theta.shape
    geometry = Geometry(x=[], weighing=[], adjusted=[], q=np.zeros((rank, rank)))
    residuals = []
    for x, weighing, residual in _condensed_batches(solution, clusters):
        geometry["x"].append(x)
        geometry["weighing"].append(weighing)
        geometry["q"] += cross_product(_weighted(x, weighing).reshape(-1, rank))
        residuals.append(residual)
    covariance = np.zeros((rank * n_outcomes,) * 2)
    for x, weighing, residual in zip(geometry["x"], geometry["weighing"], residuals, strict=True):
        weighted = _weighted(x, weighing)
        half = x @ transposed(weighted - times(x, geometry["q"] / 2))
        adjusted, *_ = inverse_power(half + transposed(half), 0.5, weighted)
        geometry["adjusted"].append(adjusted)
        covariance += cross_product(transposed(residual) @ adjusted)
    return covariance, geometry


def satterthwaite_df(geometry: Geometry, contrasts: Array) -> Array:
    """Return the degrees of freedom of each of (n, rank) contrasts of one outcome."""
    n_contrasts, rank = contrasts.shape
    if n_contrasts > rank**2 and rank**4 <= _WORKSPACE:
        # Both moments are polynomials in the contrast, so one pass serves any number of them.
        mean, square = _moments(geometry, np.eye(rank)[None, :, None])
        parts = []
        for span in spans(n_contrasts, _WORKSPACE // rank**2):
            pairs = (contrasts[span, :, None] * contrasts[span, None]).reshape(-1, rank**2)
            second = np.einsum("na,na->n", pairs @ square.reshape(rank**2, -1), pairs)
            parts.append((pairs @ mean.ravel()) ** 2 / second)
        return np.concatenate(parts)
    largest = max(max(map(len, geometry["x"])), 2 * rank)
    parts = []
    for span in spans(n_contrasts, _WORKSPACE // (2 * rank * largest)):
        mean, square = _moments(geometry, contrasts[span, None, None])
        parts.append(mean.ravel() ** 2 / square.ravel())
    return np.concatenate(parts)


def hotelling_df(geometry: Geometry, contrasts: Array) -> float:
    """Return the eta of Pustejovsky and Tipton's HTZ test of (q, k, rank) contrasts."""
    q = len(contrasts)
    check_memory(
        16.0 * contrasts.size**2 + 4.0 * q**4,
        f"A CR2 test of {q} terms",
        "Test fewer terms, or use cov_type='CR3'.",
    )
    mean, square = (moment[0] for moment in _moments(geometry, contrasts[None]))
    inverse = np.linalg.inv(mean)
    # The summed variances of the entries of the standardised covariance estimate.
    total = sum(
        np.einsum(f"abcd,{pairs}->", square, inverse, inverse) for pairs in ("ad,bc", "ab,cd")
    )
    return float(q * (q + 1) / total)


def _condensed_batches(
    solution: Solution, clusters: Clusters
) -> Iterator[tuple[Array, Array, Array]]:
    problem, theta = solution.problem, solution.point.theta
    rank = len(theta)
    for _, pieces in clusters.batches(block_rows(problem.design.width) // 4):
        joined = None
        for rows, present in pieces:
            x = problem.design.orthonormal(rows.ravel()).reshape(*rows.shape, rank)
            residual = problem.y[rows] - times(x, theta)
            x[~present], residual[~present] = 0, 0
            weights = problem.weights[rows]
            if len(pieces) == 1 and rows.shape[1] <= 4 * rank:
                yield x, weights, residual
            else:
                joined = condense(joined, np.dstack([x, _weighted(x, weights), residual]))
        if joined is not None:
            x, weighted, residual = np.split(joined, [rank, 2 * rank], axis=2)
            yield x.copy(), weighted.copy(), residual


def _weighted(x: Array, weighing: Array) -> Array:
    return weighing if weighing.ndim == 3 else x * weighing[:, :, None]


def _moments(geometry: Geometry, contrasts: Array) -> tuple[Array, Array]:
    """Return sum_i P_ii[a, b] and sum_il P_il[a, b] P_il[c, d] for (sets, q, k, rank) contrasts.

    With a_i = B_i^(-1/2) W_i X_i c for a contrast c, and z_i = (X_i' a_i, Y_i' a_i),
    P_il = 1(i = l) a_i' a_l - z_i' swap(z_l): a diagonal plus a matrix of low rank.
    """
    n_sets, q, n_outcomes, rank = contrasts.shape
    length = 2 * rank * n_outcomes
    swap = np.roll(np.arange(length).reshape(n_outcomes, -1), rank, axis=1).ravel()
    mean, square = np.zeros((n_sets, q * q)), np.zeros((n_sets, q * q, q * q))
    gram = np.zeros((n_sets, q * length, q * length))
    heavy_parts = []
    for x, weighing, adjusted in zip(
        geometry["x"], geometry["weighing"], geometry["adjusted"], strict=True
    ):
        m = len(x)
        a = transposed(times(adjusted, contrasts.reshape(-1, rank).T))
        y = _weighted(x, weighing) - times(x, geometry["q"] / 2)
        z = (a @ np.dstack([x, y])).reshape(m, n_sets, q, length)
        a = a.reshape(m, n_sets, q, -1)
        halves = z.reshape(m, n_sets, q, n_outcomes, 2, rank)
        low = np.einsum("msakr,msbkr->smab", halves[..., 0, :], halves[..., 1, :])
        low = low + transposed(low)
        plain = np.einsum("msan,msbn->smab", a, a)
        own = plain - low
        # Where leverage is near 1, `low` dwarfs P_ii and taking it from `gram` would cancel.
        heavy = (np.einsum("smaa->sma", plain) > 1e3 * np.einsum("smaa->sma", own)).any((0, 2))
        heavy_parts.append(z[heavy])
        z[heavy], low[:, heavy] = 0, 0
        own, low = own.reshape(n_sets, m, -1), low.reshape(n_sets, m, -1)
        mean += own.sum(axis=1)
        square += transposed(own) @ own - transposed(low) @ low
        gram += _grams(z)

    def across(left: Array, right: Array) -> Array:
        """Sum the products of the low-rank parts over all pairs from two sets of clusters."""
        shape = (n_sets, q, length, q, length)
        swapped = right.reshape(shape)[:, :, swap][..., swap]
        left, swapped = (
            part.transpose(0, 1, 3, 2, 4).reshape(n_sets, q * q, -1)
            for part in (left.reshape(shape), swapped)
        )
        return (left @ transposed(swapped)).reshape(n_sets, q, q, q, q).swapaxes(2, 3)

    square = square.reshape(n_sets, q, q, q, q) + across(gram, gram)
    z = np.concatenate(heavy_parts)
    if len(z):
        pairs = np.einsum("isar,lsbr->ilsab", z, z[..., swap])[~np.eye(len(z), dtype=bool)]
        square += across(gram, _grams(z)) + across(_grams(z), gram)
        square += np.einsum("psab,pscd->sabcd", pairs, pairs)
    return mean.reshape(n_sets, q, q), square


def _grams(z: Array) -> Array:
    by_set = z.reshape(*z.shape[:2], -1).swapaxes(0, 1)
    return transposed(by_set) @ by_set
