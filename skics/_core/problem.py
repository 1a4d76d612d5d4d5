"""A loss on a design: its sums over the rows, at any value of the parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skics._core.arrays import EPS, Array
from skics._core.block import Block
from skics._core.design import Design, centre_of, probe_rows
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
    is_curvature_fresh: bool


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
        """Centre the data and factor the design, in one pass. `weights` is rescaled in place."""
        weights /= weights.sum()
        y_shift = np.zeros(y.shape[1])
        if intercept and loss.link == "identity":
            y_shift = centre_of(y[probe_rows(len(y))])
            y = y - y_shift if y_shift.any() else y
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
        """Return the design's `pending`, extended to the scale if there is one."""
        pending = self.design.pending
        if not self.loss.has_scale:
            return pending
        extended = np.zeros(np.add(pending.shape, 1))
        extended[:-1, :-1], extended[-1, -1] = pending, 1
        return extended

    def rows_at(self, rows: slice | Array, point: Point) -> tuple[Block, RowTerms]:
        """Return a block of the design, and the loss there."""
        block = self.design.block(rows)
        eta = block.times(self.design.pending @ point.theta)
        return block, self.loss.terms(self.y[rows], eta, point.scale)

    def totals(self, point: Point, curvature: Array | None = None) -> Totals:
        """Sum over all rows, for one outcome. Passing a known `curvature` saves half the work."""
        pending = self.pending()
        value, score, gram = 0.0, np.zeros(len(pending)), np.zeros((len(pending),) * 2)
        for rows in self.design.spans():
            block, terms = self.rows_at(rows, point)
            weights = self.weights[rows]
            value += weights @ terms.value
            moment = block.moment(weights * terms.score[:, 0])
            score += np.concatenate([moment, weights @ terms.scale_score])
            if curvature is None:
                gram += block.gram(weights * terms.curvature, terms.scale_column)
        if curvature is None:
            return Totals(float(value), score @ pending, pending.T @ gram @ pending, True)
        return Totals(float(value), score @ pending, curvature, False)

    def eta(self, theta: Array) -> Array:
        """Return the (n, k) linear predictor."""
        coef = self.design.pending @ theta
        return np.concatenate([self.design.block(rows).times(coef) for rows in self.design.spans()])

    def residuals(self, theta: Array) -> Array:
        """Return the (n, k) residuals of a model with the identity link."""
        return self.y - self.eta(theta)

    def rounding(self, theta: Array) -> Array:
        """Bound the rounding error of computing a typical residual, for each outcome."""
        size = self.design.norms @ np.abs(self.design.basis @ theta)
        return 64 * EPS * (size + (self.loss.link != "identity"))

    def resolution(self, theta: Array) -> Array:
        """Return the size of residuals that mean nothing: `rounding`, and that of storing y."""
        stored = 2 * np.abs(self.y_shift)
        if self.loss.link == "identity":
            stored += 16 * self.typical_y
        return self.rounding(theta) + EPS * stored

    @cached_property
    def typical_y(self) -> Array:
        """For each outcome, the middle size of the values that are not zero."""
        sizes = np.abs(self.y[probe_rows(len(self.y))])
        sizes = np.sort(sizes if sizes.any(axis=0).all() else np.abs(self.y), axis=0)
        middle = (len(sizes) - 1 + (sizes == 0).sum(axis=0)) // 2
        return sizes[middle, np.arange(len(middle))]
