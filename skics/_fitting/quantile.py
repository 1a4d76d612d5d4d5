"""Quantile regression: its exact solution, and the kernel that stands in for its Hessian."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from skics._core.arrays import Array, check_memory
from skics._core.clusters import Clusters
from skics._core.quantiles import quantile_of
from skics._core.skewness import Skewness, Values, skewness_of_events
from skics._fitting.linear_predictor import LinearPredictor
from skics._fitting.losses import Loss, RowTerms
from skics._fitting.quantile_program import Program, Vertex, approach, optimal_vertex

# Where the solution is not unique, that for a quantile this much lower is taken.
_FROM_BELOW = 1e-10
# The duality gaps, as shares of a typical residual, at which a pilot and a fit stop their approach.
_PILOT_GAP, _GAP = 1e-3, 1e-9
# A pilot is used if it needs at most this share of the rows.
_MOST_PILOT_SHARE = 0.2
# Hall and Sheather's bandwidth is the best one for intervals with this critical value.
_CRITICAL_VALUE = 1.96
_MOST_BANDWIDTH = 0.99


def pinball(residuals: Array, tau: float) -> Array:
    """Return the loss of each residual."""
    return residuals * (tau - (residuals < 0))


@dataclass(frozen=True)
class PinballLoss(Loss):
    """The loss for the quantile `tau`, whose Hessian is taken as a normal density of the residual.

    `width` is its standard deviation, and a residual up to `rounding` has a score of zero.
    """

    tau: float
    width: float = np.inf
    rounding: float = 0.0

    def terms(self, y: Array, eta: Array, scale: Array) -> RowTerms:
        residuals = y - eta
        score = (self.tau - (residuals < 0)) * (np.abs(residuals) > self.rounding)
        z = residuals[:, 0] / self.width
        density = np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * self.width)
        return RowTerms.without_scale((score * residuals)[:, 0], score, density)


class Ties(NamedTuple):
    """The share of the weight on a fit beyond what must be there, and the most that is harmless."""

    share: float
    most: float


@dataclass(frozen=True)
class Quantile(LinearPredictor):
    """`counts` says how many members each row stands for, if not one."""

    loss: PinballLoss
    counts: Array | None = None
    is_smooth = False
    hides_leverage = True

    def vertex(self, max_iter: int) -> Vertex:
        """Solve the whole program. A large one keeps only the rows near a pilot fit.

        The others are merged into one row above the fit and one below. If each stays on its side,
        that changes nothing (Portnoy and Koenker); otherwise it is kept in the next round.
        """
        n_rows, rank = len(self.y), self.rank
        n_near, theta = int((n_rows * rank) ** (2 / 3)), self.start()[:, 0]
        if n_near > _MOST_PILOT_SHARE * n_rows:
            found = self._solve(self._program(np.arange(n_rows), theta), theta, max_iter)
            return found or Vertex(theta, max_iter, is_optimal=False)
        sample = np.random.default_rng(0).choice(n_rows, n_near, replace=False)
        pilot = self._program(np.sort(sample), theta)
        pilot = pilot._replace(weights=pilot.weights / pilot.weights.sum())
        theta = approach(pilot, theta, max_iter, _PILOT_GAP)[0]
        residuals = self.residuals(theta[:, None])[:, 0]
        # The pilot's error at a row is proportional to the row's length.
        distances = np.abs(residuals) / np.sqrt(self.design.squared_lengths() + 1e-300)
        is_kept = np.zeros(n_rows, dtype=bool)
        while True:
            n_near = min(3 * n_near // 2, n_rows)
            is_kept |= distances <= np.partition(distances, n_near - 1)[n_near - 1]
            sides = np.where(is_kept, 0, np.sign(residuals))
            program = self._with_merged(self._program(np.flatnonzero(is_kept), theta), sides)
            found = self._solve(program, theta, max_iter)
            if is_kept.all():
                return found or Vertex(theta, max_iter, is_optimal=False)
            if found is not None and found.is_optimal:
                has_crossed = sides * self.residuals(found.theta[:, None])[:, 0] < -program.rounding
                if not has_crossed.any():
                    return found
                is_kept |= has_crossed

    def with_kernel(self, theta: Array) -> Self | None:
        """Return the objective whose Hessian has the width that these residuals give; None if 0.

        The width is the standard deviation of a uniform kernel between their quantiles tau -+ h.
        """
        tau, rounding = self.loss.tau, self.negligible_residual(theta)
        levels = tau + self._bandwidth * np.array([-1, 1])
        low, high = quantile_of(self.residuals(theta)[:, 0], self.weights, levels)
        if high - low <= 2 * rounding:
            return None
        return replace(self, loss=PinballLoss(tau, (high - low) / np.sqrt(12), rounding))

    def ties(self, theta: Array) -> Ties:
        """Measure the ties against the standard error of the share that lies below the fit."""
        is_on_fit = np.abs(self.residuals(theta)[:, 0]) <= self.negligible_residual(theta)
        n_on_fit = is_on_fit.sum() if self.counts is None else self.counts @ is_on_fit
        share = self.weights @ is_on_fit * (1 - self.rank / max(n_on_fit, self.rank))
        return Ties(share, np.sqrt(self.loss.tau * (1 - self.loss.tau) / self._effective_members))

    @property
    def hessian_df(self) -> float:
        # The density rests on about 2 h n members, and a variance on its square.
        return self._bandwidth * self._effective_members

    def hessian_df_of_terms(self, theta: Array, hessian: Array) -> Array:
        """Return half the effective number of members under the kernel, for each parameter.

        Along a parameter's contrast c, a row adds w k (x' A^-1 c)^2 to the Hessian A. A group that
        is spread more widely than the others has few rows under their common kernel.
        """
        weights = self.weights * self.loss.terms(self.y, self.eta(theta), theta[:0, 0]).hessian
        weights = weights / weights.sum()
        of_members = weights if self.counts is None else weights / self.counts
        terms = self.coordinates.terms()
        directions = np.linalg.pinv(hessian, hermitian=True) @ terms.T
        lengths = np.abs(directions).max(axis=0)  # which cancel, but could overflow
        coef = self.design.block_basis @ (directions / np.where(lengths > 0, lengths, 1))
        totals, squares = np.zeros((2, len(terms)))
        for rows, block in self.design.blocks():
            parts = block.times(coef) ** 2
            totals += weights[rows] @ parts
            squares += (weights[rows] * of_members[rows]) @ parts**2
        return totals**2 / np.where(squares > 0, squares, np.inf) / 2

    def skewness(self, theta: Array, clusters: Clusters) -> Skewness:
        # The scores are those of an event: that a member lies in the quantile's own tail.
        outwards = 1 if self.loss.tau >= 0.5 else -1
        is_beyond = outwards * self._scores_at(theta).of_eta[0] > 0
        return skewness_of_events(1.0 * is_beyond, clusters)._replace(values=Values.QUANTILE)

    def row_parts(self, theta: Array) -> None:
        return None

    @property
    def _effective_members(self) -> float:
        of_members = self.weights if self.counts is None else self.weights / self.counts
        return float(1 / (self.weights @ of_members))

    @property
    def _bandwidth(self) -> float:
        """Hall and Sheather's h, which is a share of the distribution."""
        tau = self.loss.tau
        z = ndtri(tau)
        squared_density = np.exp(-z * z) / (2 * np.pi)
        cubed = _CRITICAL_VALUE**2 * 1.5 * squared_density / (2 * z * z + 1)
        return min(np.cbrt(cubed / self._effective_members), _MOST_BANDWIDTH * min(tau, 1 - tau))

    def _program(self, rows: Array, theta: Array) -> Program:
        check_memory(4.0 * len(rows) * self.rank, "A quantile fit", "Use fewer columns.")
        tau = max(self.loss.tau - _FROM_BELOW, self.loss.tau / 2)
        x = np.asfortranarray(self.design.orthonormal(rows))
        rounding = self.negligible_residual(theta[:, None])
        return Program(x, self.y[rows, 0], self.weights[rows], tau, rounding)

    def _with_merged(self, program: Program, sides: Array) -> Program:
        """Add a row for the weighted mean of all those on each side, which is 1 or -1."""
        weights = np.array([self.weights * (sides == side) for side in (1, -1)])
        weights = weights[weights.any(axis=1)]
        totals, design = weights.sum(axis=1), self.design
        sums = sum(block.moment(weights[:, rows]) for rows, block in design.blocks())
        return program._replace(
            x=np.asfortranarray(
                np.vstack([program.x, sums @ design.block_basis / totals[:, None]])
            ),
            y=np.append(program.y, weights @ self.y[:, 0] / totals),
            weights=np.append(program.weights, totals),
        )

    def _solve(self, program: Program, theta: Array, max_iter: int) -> Vertex | None:
        # Least squares is moved by outliers, so what is negligible is judged again on the way.
        n_steps = 0
        for _ in range(2):
            theta, n_more = approach(program, theta, max_iter, _GAP)
            n_steps += n_more
            rounding = self.negligible_residual(theta[:, None])
            is_settled = rounding > program.rounding / 100
            program = program._replace(rounding=rounding)
            if is_settled:
                break
        # Any tie that remains goes the way of least squares, which no order or coding changes.
        least_squares = self.start()[:, 0]
        generic = 1e-6 * np.sqrt(np.arange(2, self.rank + 2))
        aim = least_squares / (np.linalg.norm(least_squares) or 1) + generic
        found = optimal_vertex(program, theta, aim, max_iter * (self.rank + 1))
        return found and found._replace(n_steps=n_steps + found.n_steps)
