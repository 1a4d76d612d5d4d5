"""The population that the means describe, and the weights that lead to it.

With e_a a row's probability of treatment a, a target is a tilt h of the rows: 1 for everyone, e_t
for those who got the treatment t, and 1 / sum_a (1 / e_a) for the overlap. A row that got the
treatment A has the propensity weight h / e_A.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from skics._core.arrays import Array
from skics._core.checks import check_option
from skics._core.messages import listing
from skics.effects._causal.observed import Observed

_WORDS = {"all": "everyone", "treated": "the treated", "overlap": "the overlap population"}
TARGETS = tuple(_WORDS)
# Where a model separates the arms, its solver leaves probabilities far below this in place of zero.
_ZERO = 1e-8
# Dividing by this in place of zero gives a ratio of probabilities its limit, to every digit.
_NEARLY_NOTHING = 1e-200


def _inverses(probabilities: Array) -> Array:
    return 1 / np.maximum(probabilities, _NEARLY_NOTHING)


class Tilt(NamedTuple):
    """What multiplies the weight w of each of n rows, in the two means that make an estimate.

    Attributes
    ----------
    of_predictions : (n,) in the mean of the predicted outcomes. Its expectation is h.
    of_residuals : (n,) h / e_A, in the mean of the residuals.
    """

    of_predictions: Array
    of_residuals: Array


@dataclass(frozen=True)
class Target:
    """One of `TARGETS` by `name`, for the `observed` rows; `treated` is the code of that arm."""

    name: str
    observed: Observed
    treated: int | None

    @staticmethod
    def check(name: str, treated: Any) -> None:
        """Raise if the arguments are wrong whatever the data."""
        check_option("target", name, TARGETS)
        if treated is not None and name != "treated":
            raise ValueError(
                f"treated={treated!r} has no meaning with target={name!r}. Pass target='treated' "
                "too, or leave it out."
            )

    @classmethod
    def of(cls, name: str, treated: Any, observed: Observed) -> Self:
        if name != "treated":
            return cls(name, observed, None)
        arms = observed.arms
        if treated is None and set(arms.labels) == {0, 1}:
            treated = 1
        if np.ndim(treated) or treated not in arms.labels:
            raise ValueError(
                f"target='treated' needs treated=, the level of {arms.name!r} whose population is "
                f"meant: one of {listing(arms.labels)}; got {treated!r}."
            )
        return cls(name, observed, arms.labels.index(treated))

    @property
    def words(self) -> str:
        """Whom the means describe, for a report."""
        return _WORDS[self.name]

    def checked(self, probabilities: Array) -> Array:
        """Return the (arms, n) probabilities with their zeros exact; refuse to divide by one."""
        is_zero = probabilities < _ZERO
        if not is_zero.any():
            return probabilities
        is_divisor = is_zero & (self.name == "all")
        if self.treated is not None:  # e_t / e_a counts for those who could be treated, or got a
            is_divisor = is_zero & (~is_zero[self.treated] | self.observed.got)
            is_divisor[self.treated] = False
        if is_divisor.any():
            raise ValueError(self._of_zeros(is_divisor))
        if is_zero.any(axis=0).all():
            raise ValueError(
                "The propensity model tells the arms apart in every row, so they do not overlap "
                "and no effect can be estimated. Take out any term that follows from the "
                "treatment, or that marks its clusters."
            )
        return np.where(is_zero, 0, probabilities)

    def h(self, probabilities: Array) -> Array:
        """Return the tilt of each row, from (arms, n) probabilities."""
        if self.name == "all":
            return np.ones(probabilities.shape[1])
        if self.treated is not None:
            return probabilities[self.treated]
        return probabilities.all(axis=0) / _inverses(probabilities).sum(axis=0)

    def tilt(self, probabilities: Array, is_cross_fitted: bool) -> Tilt:
        """Return the weights that (arms, n) probabilities give."""
        inverses, h = _inverses(probabilities), self.h(probabilities)
        own_inverse = np.einsum("an,an->n", self.observed.got, inverses)
        if self.name == "all":
            return Tilt(h, own_inverse)
        if self.treated is not None:
            is_treated = self.observed.got[self.treated]
            return Tilt(is_treated.astype(float), np.where(is_treated, 1, h * own_inverse))
        weights = own_inverse / inverses.sum(axis=0)
        weights[weights < np.sqrt(_NEARLY_NOTHING)] = 0
        # (h / e_A)^2 has the expectation h too, and an error in e moves it only to second order.
        return Tilt(weights**2 if is_cross_fitted else h, weights)

    def log_slopes(self, probabilities: Array, slopes: Array) -> Tilt:
        """Return the (predictors, n) derivatives of the logarithms of a parametric `tilt`.

        `slopes` holds the (arms, predictors, n) derivatives of the probabilities.
        """
        inverses = np.divide(
            1, probabilities, np.zeros_like(probabilities), where=probabilities > 0
        )
        of_logs = slopes * inverses[:, None]
        of_own = np.einsum("an,apn->pn", self.observed.got, of_logs)
        none = np.zeros_like(of_own)
        if self.name == "all":
            return Tilt(none, -of_own)
        if self.treated is not None:
            return Tilt(none, of_logs[self.treated] - of_own)
        # d log h = sum_a (h / e_a) d log e_a
        of_tilt = np.einsum("an,apn->pn", inverses / inverses.sum(axis=0), of_logs)
        return Tilt(of_tilt, of_tilt - of_own)

    def _of_zeros(self, is_divisor: Array) -> str:
        """Say which rows have a probability of zero that the weights would divide by."""
        observed = self.observed
        rows = np.unique(observed.roles.origin[observed.rows[is_divisor.any(axis=0)]])
        arms = [observed.arms.labels[at] for at in np.flatnonzero(is_divisor.any(axis=1))]
        return (
            f"The propensity model gives a probability of 0 or 1: {len(rows):,} row(s), first at "
            f"position {rows[0]}, have no chance of {observed.arms.name} = {listing(arms)}, so "
            f"the means for target={self.name!r} cannot be estimated. Use target='overlap', or "
            "drop those rows, which that target's result shows by the zeros of its propensity. If "
            "the model is overfitted, simplify it."
        )
