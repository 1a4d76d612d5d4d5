"""The confidence interval of a correlation whose test uses the pooled variance.

If both columns are skewed, the correlation rests on the few rows where both are large, and its
variance grows with it. A sample that lacks such rows has too small a jackknife variance.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skics._core.distributions import critical_value
from skics._core.storage import storable
from skics._estimates.quantities import Estimate
from skics._inference.engine import inference_from_errors
from skics._inference.scales import FISHER


@storable("skewed correlation")
@dataclass(frozen=True, kw_only=True)
class SkewedCorrelation(Estimate):
    """A correlation, with the jackknife's standard error, and `null_error` under independence.

    On Fisher's scale, let the estimate be z, let V0 be the variance at zero, and V the larger of
    that and the jackknife's. As in Wilson's interval, a limit uses the variance at that limit: V
    beyond z, V0 beyond zero, and a parabola between. So the interval holds zero just when the test
    accepts it.
    """

    null_error: float

    @classmethod
    def of(cls, estimate: Estimate, null_error: float) -> Self:
        return cls(**vars(estimate), null_error=null_error)

    def for_pooling(self) -> Estimate:
        """Return the estimate with the variance V."""
        error = max(self.standard_error, self.null_error / FISHER.slope(self.values))
        return Estimate(self.values, inference_from_errors(error, self.df), FISHER, 0.0, True)

    def limit(self, side: int, probability: float) -> Any:
        z, t = FISHER.forward(self.values), critical_value(probability, self.df)
        wald = self.for_pooling()
        if probability == 1 or side * t * z >= 0:
            return wald.limit(side, probability)
        distance = abs(t) * self.null_error
        if distance < abs(z):  # solve d^2 = t^2 {V - (V - V0) d^2 / z^2}
            variance = (wald.standard_error * FISHER.slope(self.values)) ** 2
            distance = np.sqrt(variance / (t**-2.0 + (variance - self.null_error**2) / z**2))
        return FISHER.inverse(z - np.sign(z) * distance)
