"""The scores of tests of a centre, and the confidence intervals that come from inverting them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._core.distributions import critical_value, pvalue_of
from skics._core.messages import warn
from skics._core.quantiles import quantile_of
from skics._core.storage import storable
from skics._core.ties import signed_ties, signs
from skics._estimates.quantities import Estimate, Quantity
from skics._estimates.scores import Scores
from skics._inference.engine import inference_from_errors
from skics.stats._hodges_lehmann import hodges_lehmann_of
from skics.stats._search import average_neighbours, first_step, value_neighbours


def centre_scores(
    x: Array, clusters: Clusters, weights: Array, center: float, method: str
) -> Scores:
    """Return the scores of the sign test, or of either signed-rank test; `weights` sum to one."""
    if method == "sign":
        return Scores(clusters.sum(weights * signs(x, center)))
    sign, ties = signed_ties(x, center)
    if method == "weighted":
        return Scores(clusters.sum(weights * sign * ties.mid_ranks(weights)))
    # Datta and Satten's U has each other cluster's own ranks, and its variance has pooled ones.
    m, weights = clusters.count, clusters.weights()
    total = (weights * sign) @ (1 + ties.among_others(clusters))
    terms = clusters.sum(weights * sign * (1 + (m - 1) * ties.pooled()))
    return Scores(terms / m**2, total / m**2)


@storable("mean by scores")
@dataclass(frozen=True, kw_only=True)
class MeanByScores(Estimate):
    """A mean, whose interval holds the values that its score test does not reject.

    With W_i the clusters' shares and s_i their scores about the mean, the limits lie at the
    distances d from it that solve d^2 = z^2 sum_i (s_i - d W_i)^2.
    """

    squared_shares: float  # sum_i W_i^2
    cross_product: float  # sum_i W_i s_i

    @classmethod
    def of(cls, mean: float, scores: Array, shares: Array, null: float) -> Self:
        inference = inference_from_errors(np.linalg.norm(scores), np.inf)
        squares, cross = float(shares @ shares), float(shares @ scores)
        return cls(mean, inference, null=null, squared_shares=squares, cross_product=cross)

    def for_pooling(self) -> Estimate:
        # The pooled test is Wald's, so it needs finite df where the score test did not. Barnard and
        # Rubin's rule lowers them by about as much as a correction for leverage would ask.
        df = 1 / self.squared_shares - 1 or np.nan
        return Estimate(self.values, inference_from_errors(self.standard_error, df), null=self.null)

    def limit(self, side: int, probability: float) -> Any:
        if np.isnan(error := self.standard_error):
            return np.nan
        z = critical_value(probability)
        if z == 0:
            return self.values
        leading = z**-2.0 - self.squared_shares  # the coefficient of d^2, over z^2
        if leading <= 0:
            return side * z * np.inf
        reach = np.sqrt(self.cross_product**2 + leading * error**2)
        return self.values + (side * np.sign(z) * reach - self.cross_product) / leading


@storable("centre by scores")
@dataclass(frozen=True)
class CentreByScores(Quantity):
    """A median or a pseudomedian. It keeps the data, to search for what is asked for later.

    `z` is the statistic of the test of `center`.
    """

    x: Array
    codes: Array
    weights: Array
    method: str
    center: float
    z: float

    @cached_property
    def estimate(self) -> float:
        clusters = Clusters(self.codes)
        if self.method == "sign":
            return float(quantile_of(self.x, self.weights, 0.5))
        return hodges_lehmann_of(self.x, clusters, self.weights) if clusters.count > 1 else np.nan

    def interval(self, level: float, alternative: str) -> tuple[Any, Any]:
        low, high = super().interval(level, alternative)
        if low <= self.center <= high and pvalue_of(self.z, np.inf, alternative) < 1 - level:
            warn(
                f"The test rejects center={self.center:g}, though this confidence interval holds "
                "it. Ties part the two: values that tie with the centre count for neither side, so "
                "the statistic jumps there. Report the p-value for the test, and take the interval "
                "as conservative.",
                UserWarning,
            )
        return low, high

    def limit(self, side: int, probability: float) -> Any:
        if np.isnan(self.z):
            return np.nan
        # The upper limit is the lower limit of the mirrored data. Sorted rows are faster to rank.
        order, critical = np.argsort(-side * self.x), critical_value(probability)
        x, clusters, weights = (
            -side * self.x[order],
            Clusters(self.codes[order]),
            self.weights[order],
        )

        def is_accepted(center: float) -> bool:
            z = centre_scores(x, clusters, weights, center, self.method).z()
            return bool(np.nan_to_num(z) <= critical)

        reach = x[-1] - x[0]
        if is_accepted(x[0] - reach):
            return side * np.inf
        if not is_accepted(x[-1] + reach):
            return -side * np.inf
        neighbours = value_neighbours if self.method == "sign" else average_neighbours
        return -side * first_step(x, neighbours, is_accepted) + 0.0
