"""What a fitted model predicts of each row, in the form that effects average."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from skics._core.arrays import Array
from skics._estimates.levels import Level, Role, level_of_times
from skics._estimators.baseline import Baseline
from skics._estimators.links import Link


class Predicted(NamedTuple):
    """The K predictions of n rows under V settings, and their derivatives.

    Attributes
    ----------
    values : (V, n, K).
    slopes : (V, n, K, predictors) in the linear predictors.
    baseline_slopes : (V, n, K) in the baseline, if there is one.
    """

    values: Array
    slopes: Array
    baseline_slopes: Array | None = None


class Prediction(ABC):
    """A function of a row's linear predictors, and perhaps of a baseline that the fit estimated.

    Attributes
    ----------
    offset : what every prediction leaves out, so that their differences stay accurate.
    baseline : it says what its own estimation adds to the influence on an average.
    """

    offset: float = 0.0
    baseline: Baseline | None = None

    @property
    @abstractmethod
    def levels(self) -> list[Level]:
        """The index levels of a row's K predictions; none if there is only one."""

    @abstractmethod
    def at(self, eta: Array, strata: Array | None) -> Predicted:
        """Predict from (V, n, predictors) eta, in the baseline's (n,) or (V, 1) strata."""


@dataclass(frozen=True)
class Means(Prediction):
    """The mean that a link gives, or the probability of each of some `classes`."""

    link: Link
    classes: list[Any]
    offset: float = 0.0

    @property
    def levels(self) -> list[Level]:
        return [Level("class", self.classes, Role.REPEAT)] if self.classes else []

    def at(self, eta: Array, strata: Array | None) -> Predicted:
        means, slopes = self.link.means(eta.reshape(-1, eta.shape[2]))
        shape = (*eta.shape[:2], -1)
        return Predicted(means.reshape(shape), slopes.reshape(*shape, eta.shape[2]))


@dataclass(frozen=True)
class Survivals(Prediction):
    """S(t) = exp{-H(t) exp(eta)} at some `times`, where H is the cumulative baseline hazard."""

    times: list[float]
    baseline: Baseline

    @property
    def levels(self) -> list[Level]:
        return [level_of_times(self.times)]

    def at(self, eta: Array, strata: Array | None) -> Predicted:
        hazard, risk = self.baseline.hazard[strata], np.exp(eta)
        survival = np.exp(-risk * hazard)
        in_hazard = -risk * survival
        return Predicted(survival, (in_hazard * hazard)[..., None], in_hazard)


class Incidences(Survivals):
    """F(t) = 1 - S(t), where the hazard is that of a cause's subdistribution."""

    def at(self, eta: Array, strata: Array | None) -> Predicted:
        survival, slopes, in_hazard = super().at(eta, strata)
        return Predicted(1 - survival, -slopes, -cast(Array, in_hazard))
