"""The moments of `exact_df` for a test of many terms, from blocks of pairs of clusters.

Summing the clusters first takes a matrix whose side is the terms times the columns, which for a
factor is the square of its levels. Instead, with U_i as in `Factors`, let

    P_il = a_i' D_il a_l,    D_il = 1(i = l) I - U_i swap(U_l)',    G_il = a_i a_l',
    trace(P_il) = trace(D_il G_il'),    trace(P_il^2) = trace(D_il G_il' D_il G_il').

Only a block of those is held at once. The time is quadratic in the clusters, but where those are
many for each level, `approximate_df` serves.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skics._core.arrays import WORKSPACE, Array, spans, times, transposed
from skics._sandwich.geometry import Geometry

_BLOCK_ROWS = math.isqrt(WORKSPACE) // 2


class _Block(NamedTuple):
    """Some clusters' a_i, U_i and swap(U_i), each of shape (clusters, rows, any)."""

    a: Array
    left: Array
    right: Array


def pairwise_work(geometry: Geometry, q: int, n_outcomes: int) -> float:
    """Return about how many multiplications `pairwise_moments` takes."""
    n_rows = sum(len(x) * min(x.shape[1] * n_outcomes, q) for x in geometry.all_rows)
    return float(n_rows) ** 2 * (q + n_outcomes * len(geometry.squared_gram))


def pairwise_moments(geometry: Geometry, sets: Array) -> tuple[Array, Array]:
    """Return the sum of P_ii and that of trace(P_il)^2 + trace(P_il^2), for one set."""
    blocks = list(_blocks(geometry, sets[0]))
    trace, variances = np.zeros(()), 0.0
    for a, left, right in blocks:
        reduced = a - left @ (transposed(right) @ a)
        trace = trace + np.tensordot(a, reduced, ((0, 1), (0, 1)))
    for one, other in itertools.combinations_with_replacement(blocks, 2):
        minus_d = _by_pair(one.left, other.right)
        if one is other:
            minus_d[np.diag_indices(len(minus_d))] -= np.eye(minus_d.shape[2])
        products = minus_d @ transposed(_by_pair(one.a, other.a))
        traces = np.einsum("ilaa->il", products)
        total = np.sum(traces**2) + np.einsum("ilab,ilba->", products, products)
        variances += total if one is other else 2 * total
    return trace[None], np.array([variances])


def _blocks(geometry: Geometry, contrasts: Array) -> Iterator[_Block]:
    """Yield the clusters for (q, k, rank) contrasts. The k outcomes' rows follow one another."""
    q, n_outcomes, _ = contrasts.shape
    for batch in geometry.batches():
        adjusted, left, swap = batch.factors(geometry.squared_gram)
        a = np.hstack(
            [times(adjusted, (own @ geometry.to_columns).T) for own in contrasts.swapaxes(0, 1)]
        )
        left, right = (np.kron(np.eye(n_outcomes), part) for part in (left, left[..., swap]))
        if a.shape[1] > q:  # only the span of a_i matters
            basis, a = np.linalg.qr(a)
            left, right = transposed(basis) @ left, transposed(basis) @ right
        for span in spans(len(a), max(_BLOCK_ROWS // a.shape[1], 1)):
            yield _Block(a[span], left[span], right[span])


def _by_pair(one: Array, other: Array) -> Array:
    """Return the (clusters, clusters, rows, rows) inner products of two blocks' rows."""
    return np.ascontiguousarray(np.tensordot(one, other, (2, 2)).swapaxes(1, 2))
