"""The linear program of quantile regression: minimise sum w r (tau - 1(r < 0)), exactly.

Interior-point steps come close to the solution in few passes, and simplex steps then reach a
vertex and prove it optimal. The columns of x must be nearly orthonormal under the weights.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from skics._core.arrays import Array

# An interior step goes this share of the way to the nearest bound.
_SHORT_OF_BOUND = 0.9995
# An edge is level if its slope is below this, for each unit of its length.
_LEVEL = 1e-13
# An edge that moves a row's fit by less than this, for each unit of their lengths, leaves it alone.
_PARALLEL = 1e-11
# The rows nearest the fit are preferred for the first vertex, by at most this factor.
_MOST_PREFERENCE = 1e7


class Program(NamedTuple):
    """Rows whose weights sum to about one. Residuals up to `rounding` count as zero."""

    x: Array
    y: Array
    weights: Array
    tau: float
    rounding: float


class Vertex(NamedTuple):
    """A theta that fits as many rows as it has entries, and the steps that led there."""

    theta: Array
    n_steps: int
    is_optimal: bool


def approach(program: Program, theta: Array, max_iter: int, tol: float) -> tuple[Array, int]:
    """Take Mehrotra's primal-dual steps, until the gap is `tol` of a typical residual.

    A row has a dual `share` between 0 and 1, and its residual is `above` - `below`. The shares keep
    sum w x (share - 1 + tau) = 0, while share * below and (1 - share) * above fall to zero.
    Return theta and the number of steps.
    """
    x, y, weights, tau, rounding = program
    residuals = y - x @ theta
    above, below = np.maximum([residuals, -residuals], 0) + weights @ np.abs(residuals) / 4
    duals = np.outer([1 - tau, tau], np.ones(len(y)))  # the share, and one minus it
    parts, signs = np.array([below, above]), np.array([[1.0], [-1.0]])

    def step_towards(products: Array | float) -> tuple[Array, Array, Array]:
        """Return Newton's changes of theta, the duals and the parts: a least-squares fit."""
        targets = products / duals
        working = residuals + targets[0] - targets[1]
        of_theta = np.linalg.solve(gram, weighted @ working)
        of_duals = signs * (precisions * (working - x @ of_theta))
        return of_theta, of_duals, targets - parts - ratios * of_duals

    for n_steps in range(max_iter):
        gap = (duals * parts).sum(axis=0) @ weights
        if gap <= max(tol * np.median(np.abs(residuals)), rounding):
            return theta, n_steps
        ratios = parts / duals
        precisions = 1 / ratios.sum(axis=0)
        weighted = x.T * (weights * precisions)
        gram = weighted @ x
        gram += 1e-14 * gram.trace() * np.eye(len(gram))  # as the solution need not be unique
        _, of_duals, of_parts = step_towards(0.0)
        reached = (duals + _longest(duals, of_duals) * of_duals) * (
            parts + _longest(parts, of_parts) * of_parts
        )
        centre = (reached.sum(axis=0) @ weights / gap) ** 3 * gap / 2
        of_theta, of_duals, of_parts = step_towards(centre - of_duals * of_parts)
        length = _longest(parts, of_parts)
        duals += _longest(duals, of_duals) * of_duals
        theta, parts = theta + length * of_theta, parts + length * of_parts
        residuals = y - x @ theta
    return theta, max_iter


def _longest(values: Array, changes: Array) -> float:
    """Return the length of step, up to one, that keeps the values above zero."""
    return _SHORT_OF_BOUND / max(-(changes / values).min(), _SHORT_OF_BOUND)


def optimal_vertex(program: Program, theta: Array, aim: Array, max_steps: int) -> Vertex | None:
    """Go downhill from vertex to vertex, starting near theta; None if the rows lack full rank.

    A vertex fits the rows of its `basis` exactly. Along an edge, one of those leaves the fit, until
    another row joins it. Of equally good vertices, this finds the one furthest along `aim`.

    Further rows on the fit could make the steps go round in a circle. So each y has an infinitely
    small `jitter`, which says on which side such a row lies, and changes no optimal vertex.
    """
    x, y, weights, tau, rounding = program
    if (basis := _nearest_basis(x, y - x @ theta, rounding)) is None:
        return None
    y, jitter = y.copy(), np.random.default_rng(0).random(len(y))
    row_lengths = np.linalg.norm(x, axis=1)
    for n_steps in range(max_steps):
        edges = np.linalg.inv(x[basis])  # column k raises the fit of the basis's row k alone
        theta = edges @ y[basis]
        residuals, of_jitter = y - x @ theta, jitter - x @ (edges @ jitter[basis])
        is_on_fit = np.abs(residuals) <= rounding
        y[is_on_fit] -= residuals[is_on_fit]
        residuals[is_on_fit] = 0
        is_below = np.where(is_on_fit, of_jitter, residuals) < 0
        scores = weights * (tau - is_below)
        scores[basis] = 0

        pulls, edges = scores @ x @ edges, np.hstack([edges, -edges])
        slopes = np.append((1 - tau) * weights[basis] - pulls, tau * weights[basis] + pulls)
        lengths = np.linalg.norm(edges, axis=0)
        is_level = np.abs(slopes) <= _LEVEL * lengths
        descents = np.where(is_level, _LEVEL * (aim @ edges - _PARALLEL * lengths), -slopes)
        if descents[best := np.argmax(descents / lengths)] <= 0:
            return Vertex(theta, n_steps, is_optimal=True)

        # The slope grows by w |rise| at each row that the fit passes.
        rises = x @ edges[:, best]
        rises[basis] = 0
        least = _PARALLEL * lengths[best] * row_lengths
        ahead = np.flatnonzero(np.where(is_below, -rises, rises) > least)
        ahead = ahead[
            np.lexsort([of_jitter[ahead] / rises[ahead], residuals[ahead] / rises[ahead]])
        ]
        later = slopes[best] + np.cumsum(weights[ahead] * np.abs(rises[ahead]))
        if not len(ahead):
            break
        basis[best % len(basis)] = ahead[np.argmax(later >= -_LEVEL * lengths[best])]
    return Vertex(theta, max_steps, is_optimal=False)


def _nearest_basis(x: Array, residuals: Array, rounding: float) -> Array | None:
    """Return linearly independent rows with small residuals, one for each column."""
    distances = np.abs(residuals) / (np.median(np.abs(residuals)) + rounding or 1)
    preferences = 1 / (np.minimum(distances, 1) + 1 / _MOST_PREFERENCE)
    basis = qr(x.T * preferences, mode="r", pivoting=True, check_finite=False)[1][: x.shape[1]]
    return basis if np.linalg.matrix_rank(x[basis], None) == x.shape[1] else None
