"""Huber's proposal 2, in which theta ends in the scale."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import chdtr, chdtrc

from skics._core.arrays import Array
from skics._fitting.linear_predictor import LinearPredictor
from skics._fitting.losses import Loss, RowTerms
from skics._fitting.objective import Objective, Totals, Verdict

# A normal standard deviation is about this many mean absolute deviations.
_MEAN_TO_STANDARD = 1.25
# One step may shrink the scale to no less than this share.
_MOST_SHRINKAGE = 0.1


@dataclass(frozen=True)
class HuberLoss(Loss):
    """Huber's proposal 2, which is convex in the coefficients and the scale together."""

    c: float
    d: float
    bread: str

    def terms(self, y: Array, eta: Array, scale: Array) -> RowTerms:
        r = (y - eta)[:, 0] / scale
        psi = np.minimum(np.maximum(r, -self.c), self.c)
        scale_score = (psi * psi - 1 / self.d) / 2
        value = scale * (psi * r - scale_score)
        return RowTerms(value, psi[:, None], (psi == r) / scale, scale_score[:, None], psi[:, None])


@dataclass(frozen=True)
class _ReweightedHuberLoss(Loss):
    """The paper's sandwich: a known scale, and the weights psi(r) / r as the Hessian."""

    huber: HuberLoss
    scale: Array

    def terms(self, y: Array, eta: Array, scale: Array) -> RowTerms:
        value, score, *_ = self.huber.terms(y, eta, self.scale)
        c = self.huber.c
        return RowTerms.without_scale(
            value, score, c / np.maximum(np.abs(y - eta)[:, 0], c * self.scale)
        )


def normal_consistency(c: float) -> float:
    """Return 1 / E[min(Z^2, c^2)], the d that makes Huber's scale a normal standard deviation."""
    return float(1 / (chdtr(3, c * c) + c * c * chdtrc(1, c * c)))


@dataclass(frozen=True)
class Huber(LinearPredictor):
    """Steps are measured in units of the scale, which must stay above zero.

    The solver may add -`barrier` log(scale) to the loss, to keep the scale from falling too soon.
    """

    loss: HuberLoss
    barrier: float = 0.0
    is_smooth = False

    def loss_totals(self, theta: Array, hessian: Array | None = None) -> Totals:
        totals, scale = super().loss_totals(theta, hessian), self.unit(theta)
        if not self.barrier:
            return totals
        totals.score[-1] += self.barrier / scale
        if totals.is_hessian_fresh:
            totals.hessian[-1, -1] += self.barrier / scale**2
        return totals._replace(value=totals.value - self.barrier * np.log(scale))

    def with_barrier(self, barrier: float) -> Self:
        return replace(self, barrier=barrier)

    def start(self) -> Array:
        theta = self.design.projection
        return np.vstack([theta, _MEAN_TO_STANDARD * self.weights @ np.abs(self.residuals(theta))])

    def verdict(self, theta: Array) -> Verdict | None:
        # Much below that scale, rounding would stall the steps.
        return Verdict.EXACT_FIT if self.unit(theta) <= self.negligible_residual(theta) else None

    def unit(self, theta: Array) -> float:
        return float(theta[-1, 0])

    def allows(self, theta: Array, trial: Array) -> bool:
        return self.unit(trial) >= _MOST_SHRINKAGE * self.unit(theta)

    def for_covariance(self, theta: Array) -> tuple[Objective, Array]:
        if self.loss.bread == "derivative":
            return self, theta
        loss = _ReweightedHuberLoss(self.loss, theta[-1])
        return LinearPredictor(self.design, self.y, self.weights, self.y_shift, loss), theta[:-1]
