"""A loss on a design: its sums over the rows, at any value of the parameters."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skics._core.arrays import EPS, Array
from skics._core.design import Design, middle, probe_rows
from skics._core.features import Features
from skics._core.losses import Loss, RowTerms


class Point(NamedTuple):
    """A value of the parameters: (rank, k) theta, and a scale that is 1 unless estimated."""

    theta: Array
    scale: float = 1.0


class Totals(NamedTuple):
    """The weighted loss, minus its gradient, and its Hessian, over theta and then the scale."""

    value: float
    score: Array
    curvature: Array


@dataclass(frozen=True)
class Problem:
    """A regression to solve: `y` is (n, k) less `y_shift`, and the weights sum to one."""

    design: Design
    y: Array
    y_shift: Array
    weights: Array
    loss: Loss

    @classmethod
    def build(
        cls, features: Features, y: Array, weights: Array, loss: Loss, intercept: bool
    ) -> "Problem":
        """Centre the data and factor the design, in one pass."""
        weights = weights / weights.sum()
        y_shift = np.zeros(y.shape[1])
        if intercept and loss.link == "identity":
            y_shift = middle(y[probe_rows(len(y))])
            y = y - y_shift
        design = Design(features, weights, intercept, loss.first_guess(y, weights))
        if design.rank == 0:
            raise ValueError("Every column of X is zero. Set fit_intercept=True, or add a feature.")
        return cls(design, y, y_shift, weights, loss)

    def subset(self, rows: Array) -> "Problem":
        """Return some rows in the same coordinates."""
        weights = self.weights[rows] / self.weights[rows].sum()
        return replace(self, design=self.design.subset(rows), y=self.y[rows], weights=weights)

    def refactored(self, rows: Array, weights: Array) -> "Problem":
        """Return some rows with the same centring, but orthonormal under their own weights."""
        y, weights, old = self.y[rows], weights / weights.sum(), self.design
        guess = self.loss.first_guess(y, weights)
        design = Design(old.features.subset(rows), weights, old.intercept, guess, old.shift)
        return replace(self, design=design, y=y, weights=weights)

    def parameters(self, theta: Array) -> Array:
        """Return the (k, width) parameters that theta stands for."""
        parameters = self.design.parameters(theta).T
        parameters[:, 0] += self.y_shift
        return parameters

    def pending(self) -> Array:
        """Return the matrix that makes the blocks of `rows_at` orthonormal."""
        pending = self.design.pending
        if not self.loss.has_scale:
            return pending
        extended = np.zeros(np.add(pending.shape, 1))
        extended[:-1, :-1], extended[-1, -1] = pending, 1
        return extended

    def rows_at(self, rows: slice | Array, point: Point) -> tuple[Array, RowTerms]:
        """Return a block of the design, with the scale's column if any, and the loss there."""
        block = self.design.block(rows, int(self.loss.has_scale))
        coef = self.design.pending @ point.theta
        terms = self.loss.terms(self.y[rows], block[:, : len(coef)] @ coef, point.scale)
        if terms.scale_column is not None:
            block[:, -1] = terms.scale_column
        return block, terms

    def totals(self, point: Point, curvature: Array | None = None) -> Totals:
        """Sum over all rows, for one outcome. A given `curvature` is passed on, not computed."""
        pending = self.pending()
        value, score, gram = 0.0, np.zeros(len(pending)), np.zeros((len(pending),) * 2)
        for rows in self.design.spans():
            block, terms = self.rows_at(rows, point)
            weights = self.weights[rows]
            value += weights @ terms.value
            part = (weights * terms.score[:, 0]) @ block
            if terms.scale_score is not None:
                part[-1] = weights @ terms.scale_score
            score += part
            if curvature is None:
                block *= np.sqrt(weights * terms.curvature)[:, None]
                gram += block.T @ block
        curvature = pending.T @ gram @ pending if curvature is None else curvature
        return Totals(float(value), score @ pending, curvature)

    def eta(self, theta: Array) -> Array:
        """Return the (n, k) linear predictor."""
        coef = self.design.pending @ theta
        return np.concatenate([self.design.block(rows) @ coef for rows in self.design.spans()])

    def rounding(self, theta: Array) -> Array:
        """Bound the rounding error in a typical residual, for each outcome."""
        size = self.design.norms @ np.abs(self.design.basis @ theta) + (
            self.loss.link != "identity"
        )
        return EPS * (64 * size + 2 * np.abs(self.y_shift))
