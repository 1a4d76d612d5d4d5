"""The scales on which estimates get their confidence intervals, and on which they are compared.

On a scale g, an estimate x with the standard error s has the interval g^-1(g(x) +- t s g'(x)), by
the delta method.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import betaincinv, expit, logit

from skics._core.arrays import Array
from skics._core.distributions import critical_value
from skics._core.storage import storable


@storable("identity scale")
@dataclass(frozen=True)
class Scale:
    """The estimates' own scale. A subclass has another g, defined between `low` and `high`."""

    low: ClassVar[float] = -np.inf
    high: ClassVar[float] = np.inf
    # Whether the interval stays valid where Satterthwaite's approximation does not.
    holds_on_few_df: ClassVar[bool] = False

    def forward(self, values: Any) -> Any:
        """Return g(x)."""
        return values

    def slope(self, values: Any) -> Any:
        """Return g'(x)."""
        return np.ones_like(values)

    def inverse(self, values: Any) -> Any:
        """Return g^-1(x)."""
        return values

    @classmethod
    def pooled(cls, scales: Sequence[Self]) -> Self:
        """Return one scale for all imputations, if each took a constant from its own data."""
        return scales[0]

    def distances(self, values: Array, errors: Array, nulls: Array) -> Array:
        """Return the Wald statistics {g(x) - g(null)} / {s g'(x)}."""
        with np.errstate(all="ignore"):
            found = (self.forward(values) - self.forward(nulls)) / (errors * self.slope(values))
        return np.where(errors > 0, found, np.nan)

    def limits(
        self, values: Array, errors: Array, df: Any, probability: float, effective_clusters: Any
    ) -> Array:
        """Return (2, n) confidence limits, each of which holds with this `probability`.

        An estimate on the scale's bound has no standard error. Its limit is where
        `effective_clusters` independent trials would all have come out so with the other chance.
        """
        with np.errstate(all="ignore"):
            margin = critical_value(probability, df) * errors * self.slope(values)
            lower, upper = self.inverse(self.forward(values) + np.array([-margin, margin]))
            reach = -np.log(1 - probability) / effective_clusters
        reach = reach if np.isinf(self.high) else -np.expm1(-reach)
        at_low, at_high = ((errors == 0) & (values == bound) for bound in (self.low, self.high))
        lower = np.where(at_low, self.low, np.where(at_high, 1 - reach, lower))
        upper = np.where(at_low, reach, np.where(at_high, self.high, upper))
        return np.array([lower, upper])


@storable("log scale")
class Log(Scale):
    """For a rate or a ratio."""

    low = 0.0

    def forward(self, values: Any) -> Any:
        return np.log(values)

    def slope(self, values: Any) -> Any:
        return 1 / values

    def inverse(self, values: Any) -> Any:
        return np.exp(values)


@storable("logit scale")
class Logit(Scale):
    """For a probability."""

    low, high = 0.0, 1.0

    def forward(self, values: Any) -> Any:
        return logit(values)

    def slope(self, values: Any) -> Any:
        return 1 / (values * (1 - values))

    def inverse(self, values: Any) -> Any:
        return expit(values)


@storable("log-log scale")
class LogLog(Scale):
    """For a survival."""

    low, high = 0.0, 1.0

    def forward(self, values: Any) -> Any:
        return -np.log(-np.log(values))

    def slope(self, values: Any) -> Any:
        return -1 / (values * np.log(values))

    def inverse(self, values: Any) -> Any:
        return np.exp(-np.exp(-values))


@storable("fisher scale")
class Fisher(Scale):
    """Fisher's z, for a correlation."""

    low, high = -1.0, 1.0

    def forward(self, values: Any) -> Any:
        return np.arctanh(values)

    def slope(self, values: Any) -> Any:
        return 1 / (1 - values * values)

    def inverse(self, values: Any) -> Any:
        return np.tanh(values)


@storable("variance ratio scale")
@dataclass(frozen=True)
class LogVarianceRatio(Scale):
    """For an intraclass correlation: log(between / within + `shift`)."""

    shift: float

    def forward(self, values: Any) -> Any:
        return np.log(values / (1 - values) + self.shift)

    def slope(self, values: Any) -> Any:
        return 1 / ((1 - values) * (values + self.shift * (1 - values)))

    def inverse(self, values: Any) -> Any:
        return 1 - 1 / (1 + np.exp(values) - self.shift)

    @classmethod
    def pooled(cls, scales: Sequence[Self]) -> Self:
        return cls(max(scale.shift for scale in scales))  # under which every logarithm exists


@storable("korn-graubard scale")
@dataclass(frozen=True)
class KornGraubard(Logit):
    """For a proportion p: Clopper and Pearson's interval, at an effective sample size.

    That size is p (1 - p) / s^2, but at most the weights' own effective `sample_size`. It is then
    multiplied by (z / t)^2, to allow for the variance having been estimated.
    """

    sample_size: float
    holds_on_few_df = True

    @classmethod
    def pooled(cls, scales: Sequence[Self]) -> Self:
        return cls(float(np.mean([scale.sample_size for scale in scales])))

    def limits(
        self, values: Array, errors: Array, df: Any, probability: float, effective_clusters: Any
    ) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            size = np.fmin(values * (1 - values) / errors**2, self.sample_size)
        size *= (critical_value(probability) / critical_value(probability, df)) ** 2
        hits, misses = size * values, size * (1 - values)
        low = betaincinv(np.where(hits > 0, hits, 1), misses + 1, 1 - probability)
        high = betaincinv(hits + 1, np.where(misses > 0, misses, 1), probability)
        limits = [np.where(hits > 0, low, 0), np.where(misses > 0, high, 1)]
        return np.where(np.isnan(errors), np.nan, limits)


IDENTITY, LOG, LOGIT, LOG_LOG, FISHER = Scale(), Log(), Logit(), LogLog(), Fisher()
# By the name of a comparison: its scale, and the sign between two levels.
COMPARISONS = {"difference": (IDENTITY, "-"), "ratio": (LOG, "/"), "odds_ratio": (LOGIT, "/")}


def by_scale(scales: Sequence[Scale]) -> Iterator[tuple[Scale, Array]]:
    """Yield each distinct one of the estimates' scales, and which estimates have it."""
    for scale in dict.fromkeys(scales):
        yield scale, np.array([one == scale for one in scales])


def pooled_scale(scales: Sequence[Scale]) -> Scale:
    """Return one scale for an estimate in all imputations."""
    kind = type(scales[0])
    return kind.pooled([scale for scale in scales if type(scale) is kind])
