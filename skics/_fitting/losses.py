"""What each regression model contributes: a convex loss and its derivatives, row by row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from skics._core.arrays import Array

# A row is perfectly predicted once its Hessian falls below this share of a typical row's.
SATURATED = 1e-7


class RowTerms(NamedTuple):
    """A loss and its derivatives at n rows.

    A row's estimating function is ``score * x`` followed by `scale_score`. Minus its derivative is
    ``hessian * z z'``, where z is x followed by `scale_column`. The last two are (n, 1) if the
    scale is estimated, and otherwise (n, 0).
    """

    value: Array
    score: Array
    hessian: Array
    scale_score: Array
    scale_column: Array

    @classmethod
    def without_scale(cls, value: Array, score: Array, hessian: Array) -> "RowTerms":
        return cls(value, score, hessian, score[:, :0], score[:, :0])


class Loss(ABC):
    """A function of the linear predictor eta, and perhaps of a scale."""

    is_in_units_of_y: ClassVar[bool] = True
    # Whether a row's Hessian grows without limit with its mean.
    has_unbounded_variance: ClassVar[bool] = False
    # Whether y is a measurement whose score is already its residual over its standard deviation.
    has_relative_errors: ClassVar[bool] = False

    @abstractmethod
    def terms(self, y: Array, eta: Array, scale: Array) -> RowTerms:
        """Evaluate the loss at `y` and `eta`, both (n, k); only the score keeps k columns."""

    def first_guess(self, y: Array, weights: Array) -> Array:
        """Return an eta for each row, whose least-squares fit starts the solver."""
        return y

    def information(self, y: Array, terms: RowTerms) -> Array:
        """Return the Hessian, but exactly zero for rows that do not pin down the fit."""
        return terms.hessian


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """Least squares, for one outcome or several."""

    def terms(self, y: Array, eta: Array, scale: Array) -> RowTerms:
        residual = y - eta
        return RowTerms.without_scale(
            np.einsum("nk,nk->n", residual, residual) / 2, residual, np.ones(len(y))
        )


@dataclass(frozen=True)
class LogisticLoss(Loss):
    """The Bernoulli deviance, for y of 0 and 1."""

    is_in_units_of_y = False

    def terms(self, y: Array, eta: Array, scale: Array) -> RowTerms:
        # Written in the margin, so that both tails keep their relative accuracy.
        sign = 2 * y[:, 0] - 1
        margin = sign * eta[:, 0]
        tail = np.exp(-np.abs(margin))
        likelier = 1 / (1 + tail)
        rarer = tail * likelier
        miss = np.where(margin > 0, rarer, likelier)
        value = np.log1p(tail) - np.minimum(margin, 0)
        return RowTerms.without_scale(value, (sign * miss)[:, None], rarer * likelier)

    def first_guess(self, y: Array, weights: Array) -> Array:
        return 4 * y - 2  # one Newton step from zero

    def information(self, y: Array, terms: RowTerms) -> Array:
        return terms.hessian * (np.abs(terms.score[:, 0]) > SATURATED)


@dataclass(frozen=True)
class PoissonLoss(Loss):
    """The Poisson deviance with a log link."""

    is_in_units_of_y = False
    has_unbounded_variance = True

    def terms(self, y: Array, eta: Array, scale: Array) -> RowTerms:
        mean = np.exp(np.minimum(eta, 300))  # a wild trial step must be refused, not overflow
        return RowTerms.without_scale((mean - y * eta)[:, 0], y - mean, mean[:, 0])

    def first_guess(self, y: Array, weights: Array) -> Array:
        return np.log((y + (weights @ y[:, 0] or 1)) / 2)

    def information(self, y: Array, terms: RowTerms) -> Array:
        counts = y[:, 0]
        typical = np.median(counts[counts > 0]) if counts.any() else 1
        return terms.hessian * ((counts > 0) | (terms.hessian > SATURATED * typical))


@dataclass(frozen=True)
class GammaLoss(Loss):
    """The Gamma deviance with a log link, for y above zero."""

    is_in_units_of_y = False
    has_relative_errors = True

    def terms(self, y: Array, eta: Array, scale: Array) -> RowTerms:
        ratio = y * np.exp(np.minimum(-eta, 300))  # a wild trial step must not overflow
        return RowTerms.without_scale((ratio + eta)[:, 0], ratio - 1, ratio[:, 0])

    def first_guess(self, y: Array, weights: Array) -> Array:
        # Taking y halfway to its mean keeps values near zero from dragging the start down.
        return np.log((y + weights @ y[:, 0]) / 2)
