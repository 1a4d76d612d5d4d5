"""The doubly robust means, and each cluster's influence on them.

With m_a a row's predicted outcome under treatment a, or zero for weighting alone,

    mu(a) = sum w k m_a / sum w k  +  sum_(A = a) w q (y - m_a) / sum_(A = a) w q,

where k and q are a `Tilt`. Cluster i has the sums N_i and D_i in each of these two ratios R, and
the share W_i of its denominator. Its influence is

    sum over both ratios of (1 - W_i)^-power (N_i - R D_i) / sum D  +  G' u_i  +  H' v_i.

G and H are the gradients of mu(a) in the two models' parameters, on which the cluster has the
influences u_i and v_i. Cross-fitting leaves those two terms out.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skics._core.arrays import Array
from skics._core.directions import depends_on
from skics._inference.influences import ratios, shares_of
from skics._sandwich.types import COV_TYPES
from skics.effects._causal.observed import Observed
from skics.effects._causal.parametric import Predictor, ThroughFit
from skics.effects._causal.targets import Tilt

# A change in the predictor that is below this share of the predictor's own size is rounding error.
_NO_CHANGE = 1e-9


class Mean(NamedTuple):
    """A weighted mean for each of A arms in each of S subgroups.

    Attributes
    ----------
    values : (A, S).
    influences, parts : (clusters, A, S) the plain influences, and the clusters' weights D_i.
    weights : (A, n), which sum to one in each subgroup.
    deviations : (A, n) the values that were averaged, less their own subgroup's mean.
    """

    values: Array
    influences: Array
    parts: Array
    weights: Array
    deviations: Array

    @classmethod
    def of(cls, x: Array, weights: Array, observed: Observed) -> Self:
        """Average (A, n) values with (A, n) weights, or with (1, n) weights that all arms share."""
        sums = np.stack([observed.by_cluster(row) for row in weights * x], axis=1)
        parts = np.stack([observed.by_cluster(row) for row in weights], axis=1)
        values, influences = ratios(sums, parts)
        codes, totals = observed.subgroups.codes, parts.sum(axis=0)
        # The last column is for the rows that are in no subgroup.
        inverses = np.pad(1 / np.where(totals > 0, totals, np.inf), [(0, 0), (0, 1)])
        centres = np.pad(np.nan_to_num(values), [(0, 0), (0, 1)])
        shares = weights * inverses.take(codes, axis=1)
        return cls(values, influences, parts, shares, x - centres.take(codes, axis=1))

    def corrected(self, cov_type: str) -> Array:
        """Return the influences, as `cov_type` corrects them for each cluster's share."""
        return self.influences * COV_TYPES[cov_type].correction(shares_of(self.parts))


@dataclass(frozen=True)
class DoublyRobust:
    """The two means that add up to mu(a), less `offset`."""

    observed: Observed
    of_predictions: Mean
    of_residuals: Mean
    offset: float

    @classmethod
    def of(cls, observed: Observed, tilt: Tilt, predictions: Array | None) -> Self:
        """Take the (A, n) predictions m_a, if there is an outcome model."""
        y, weights = observed.y, observed.weights
        offset = float(y[0]) if np.isinf(observed.wording.scale.low) else 0.0
        m = np.zeros(observed.got.shape) if predictions is None else predictions - offset
        return cls(
            observed,
            Mean.of(m, (weights * tilt.of_predictions)[None], observed),
            Mean.of(y - offset - m, weights * tilt.of_residuals * observed.got, observed),
            offset,
        )

    @property
    def values(self) -> Array:
        """(A * S,) the means, less `offset`."""
        return (self.of_predictions.values + self.of_residuals.values).ravel()

    def own_influences(self, cov_type: str) -> Array:
        """Return the (clusters, A * S) influences with both models fixed."""
        both = self.of_predictions.corrected(cov_type) + self.of_residuals.corrected(cov_type)
        return both.reshape(len(both), -1)

    def through_propensity(self, predictor: Predictor, log_slopes: Tilt, cov_type: str) -> Array:
        """Return H'v_i. A mean's slope in the log of a row's weight is that row's influence."""
        derivatives = np.zeros(())
        for mean, slopes in zip((self.of_predictions, self.of_residuals), log_slopes, strict=True):
            derivatives = derivatives + (mean.weights * mean.deviations)[:, None] * slopes
        gradients = self._gradients(predictor, derivatives)
        return ThroughFit.of(predictor.fit, np.concatenate(gradients), cov_type).influences

    def through_outcome(
        self, predictors: list[Predictor], slopes: Array, cov_type: str
    ) -> tuple[Array, Array]:
        """Return G'u_i, given the (A, n) slopes of m_a; and which means the fit leaves unknown.

        The influences are NaN where one cluster alone tells what the treatment does to others.
        """
        fit, (weights,) = predictors[0].fit, self.of_predictions.weights
        gradients, is_unknown, moved = [], [], []
        for predictor, slope, own in zip(
            predictors, slopes, self.of_residuals.weights, strict=True
        ):
            derivatives = np.array([weights * slope, own * slope, weights])[:, None]
            of_predictions, of_residuals, mean_row = self._gradients(predictor, derivatives)
            gradients.append(of_predictions - of_residuals)
            moved.append(mean_row)
            is_aliased = self.observed.by_cluster(weights * ~predictor.is_estimable()).any(axis=0)
            is_unknown.append(is_aliased | depends_on(of_predictions, fit.solution.undetermined))
        through = ThroughFit.of(fit, np.concatenate(gradients), cov_type)
        influences = through.influences
        if len(through.single_cluster):
            (fitted,) = self._gradients(Predictor.as_fitted(fit), weights[None, None])
            changes = np.concatenate(np.array(moved) - fitted)
            changes[np.abs(changes) < _NO_CHANGE * np.abs(moved).max()] = 0
            influences = np.where(through.rest_on_one_cluster(changes), np.nan, influences)
        return influences, np.concatenate(is_unknown)

    def _gradients(self, predictor: Predictor, derivatives: Array) -> Array:
        subgroups = self.observed.subgroups
        return predictor.gradients(derivatives, subgroups.codes, len(subgroups.labels))
