"""What a test estimates, and what it tests. Its confidence interval and `pool` read only these."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skics._core.arrays import Array, nan_where
from skics._core.messages import Phrase
from skics._core.results import plain
from skics._core.storage import storable
from skics._inference.df_rules import Fixed
from skics._inference.engine import Inference, inference_with_df, pooled_inference
from skics._inference.influences import InfluenceCovariance
from skics._inference.judging import Reported
from skics._inference.scales import IDENTITY, Scale, pooled_scale

_FOR_FEW_CLUSTERS = "Report the estimate alone, or if it has rare levels, merge them"


class Quantity(ABC):
    """An estimate that has a confidence interval."""

    @property
    @abstractmethod
    def estimate(self) -> Any:
        """A number, or an array of them."""

    @property
    def standard_error(self) -> Any:
        """Shaped as the estimate; None if the interval does not rest on one."""
        return None

    def interval(self, level: float, alternative: str) -> tuple[Any, Any]:
        """Return the confidence limits, of which one is open under a one-sided alternative."""
        probability = (1 + level) / 2 if alternative == "two-sided" else level
        low = self.limit(-1, 1.0 if alternative == "less" else probability)
        high = self.limit(1, 1.0 if alternative == "greater" else probability)
        return low, high

    @abstractmethod
    def limit(self, side: int, probability: float) -> Any:
        """Return the lower (-1) or upper (1) confidence limit that holds with this probability."""


@storable("estimate")
@dataclass(frozen=True)
class Estimate(Quantity):
    """An estimate whose confidence interval is Wald's, on a scale.

    Attributes
    ----------
    values : a number, or an array of them.
    inference : on those, in one row.
    null : their values under the null hypothesis, if each is tested by itself.
    is_statistic : whether the result shows the estimate as its statistic, as scipy does for r.
    """

    values: Any
    inference: Inference[InfluenceCovariance]
    scale: Scale = IDENTITY
    null: Any = None
    is_statistic: bool = False

    @property
    def estimate(self) -> Any:
        return plain(self.values)

    @property
    def standard_error(self) -> Any:
        return plain(self._shaped(self.inference.covariance.own_errors()))

    @property
    def df(self) -> Any:
        """One number for all the values, or one for each."""
        df = self.inference.own_df()
        return plain(self._shaped(df) if df.ndim else df)

    def limit(self, side: int, probability: float) -> Any:
        errors = self.standard_error
        if probability == 1:
            return nan_where(errors, self.scale.inverse(side * np.inf))
        effective_clusters = self._shaped(self.inference.effective_clusters)
        values = np.asarray(self.values)
        low, high = self.scale.limits(values, errors, self.df, probability, effective_clusters)
        return low if side < 0 else high

    def reported(self, n_clusters: int) -> Reported:
        """Return what the warnings about it need."""
        size = np.size(self.values)
        names = [Phrase("the estimate" if size == 1 else "some estimates")] * size
        return Reported(names, n_clusters, remedy=_FOR_FEW_CLUSTERS)

    def for_pooling(self) -> "Estimate":
        """Return it with the df that Rubin's rules should start from."""
        return self

    def without_errors(self) -> "Estimate":
        """Return the same values, with NaN for their standard errors."""
        covariance = self.inference.covariance.times(np.full(np.size(self.values), np.nan))
        return replace(self, inference=replace(self.inference, covariance=covariance))

    def _shaped(self, values: Array) -> Array:
        return values.reshape(np.shape(self.values))


def pooled_estimate(parts: Sequence[Estimate]) -> Estimate:
    """Apply Rubin's rules to some imputations' estimates, on the scale of their intervals."""
    parts = [part.for_pooling() for part in parts]
    first, scale = parts[0], pooled_scale([part.scale for part in parts])
    values = np.array([np.ravel(part.values) for part in parts], dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        on_scale, slopes = scale.forward(values), scale.slope(values)
    # An estimate on the scale's bound has no finite value there, and no standard error.
    is_finite = np.isfinite(on_scale).all(axis=0)
    on_scale = np.where(is_finite, on_scale, np.nan)
    inferences = [_times(part.inference, slope) for part, slope in zip(parts, slopes, strict=True)]
    mean = scale.inverse(on_scale.mean(axis=0))
    inference = _times(pooled_inference(inferences, on_scale), 1 / scale.slope(mean))
    mean = np.where(is_finite, mean, values.mean(axis=0)).reshape(np.shape(first.values))
    return Estimate(mean, inference, scale, first.null, first.is_statistic)


def _times(
    inference: Inference[InfluenceCovariance], slopes: Array
) -> Inference[InfluenceCovariance]:
    return replace(inference, covariance=inference.covariance.times(slopes))


@storable("departure")
@dataclass(frozen=True)
class Departure:
    """The (q,) `differences` that are zero under a null hypothesis: contrasts, or total scores.

    `df` is that of their (q, q) `covariance`.
    """

    differences: Array
    covariance: Array
    df: float = np.inf

    @property
    def inference(self) -> Inference[InfluenceCovariance]:
        return inference_with_df(InfluenceCovariance.of_matrix(self.covariance), Fixed(self.df))
