"""The covariance of estimates that are not a model's parameters, from the clusters' influences."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from skics._core.arrays import Array, cross_product, triangle_of
from skics._core.skewness import Coskewness
from skics._core.storage import storable
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.types import COV_TYPES

# A combination whose standard error is below this share of its parts' is zero by construction.
NEGLIGIBLE = 1e-7
# And then its estimate, in the same units, is below this.
_NEGLIGIBLE_ESTIMATE = 1e-3


@storable("source")
@dataclass(frozen=True)
class Source:
    """A model from which n estimates were made.

    Attributes
    ----------
    model : its covariance.
    gradients : (n, rank) of the estimates in theta.
    terms : the names of its parameters.
    is_used : which of those the estimates compare.
    """

    model: ModelCovariance
    gradients: Array
    terms: list[str]
    is_used: Array


@storable("influence covariance")
@dataclass(frozen=True)
class InfluenceCovariance:
    """The covariance of n estimates.

    Attributes
    ----------
    factor : (any, n), whose cross-product is the covariance.
    is_missing : (n,) which have no standard error.
    sources : the models behind them, if any.
    coskewness : where that was not worth measuring, any models' terms speak for the estimates.
    """

    factor: Array
    is_missing: Array
    sources: list[Source] = field(default_factory=list)
    coskewness: Coskewness | None = None

    @classmethod
    def of(cls, influences: Array, sources: list[Source] | None = None) -> Self:
        """Condense (clusters, n) influences. A column with NaN is an estimate with no error."""
        is_missing = np.isnan(influences.sum(axis=0))
        finite = np.nan_to_num(influences) if is_missing.any() else influences
        return cls(triangle_of(finite), is_missing, sources or [])

    @classmethod
    def of_matrix(cls, covariance: Array) -> Self:
        """Factor an (n, n) covariance, whose entries may be in very different units."""
        is_missing = np.isnan(covariance.diagonal())
        covariance = np.nan_to_num(covariance)
        errors = np.sqrt(covariance.diagonal())
        units = np.where(errors > 0, errors, 1)
        values, vectors = np.linalg.eigh(covariance / units / units[:, None])
        return cls((vectors * np.sqrt(values.clip(0))).T * errors, is_missing)

    def times(self, slopes: Array) -> Self:
        """Return the covariance of a function of each estimate, by the delta method."""
        is_missing = self.is_missing | ~np.isfinite(slopes)
        return type(self)(self.factor * np.where(is_missing, 0, slopes), is_missing)

    def own_errors(self) -> Array:
        """Return the standard error of each estimate by itself."""
        if self.sources:
            return self.standard_errors(np.eye(len(self.is_missing)))
        return np.where(self.is_missing, np.nan, np.linalg.norm(self.factor, axis=0))

    def influences(self, weights: Array) -> Array:
        """Return the factor's columns for (q, n) combinations; NaN for those with no error."""
        is_missing = (weights != 0) @ self.is_missing
        for source in self.sources:
            gradients = weights @ source.gradients
            errors = source.model.errors_by_outcome(gradients)[:, 0]
            is_missing |= np.isnan(errors) & gradients.any(axis=1)
        return np.where(is_missing, np.nan, self.factor @ weights.T)

    def standard_errors(self, weights: Array) -> Array:
        """Return the standard errors of (q, n) combinations."""
        return np.linalg.norm(self.influences(weights), axis=0)

    def between(self, weights: Array) -> Array:
        """Return the (q, q) covariance of such combinations."""
        return cross_product(self.factor @ weights.T)

    def sizes(self, weights: Array) -> Array:
        """Return the standard errors that combinations would have if nothing in them cancelled."""
        return np.abs(weights) @ np.linalg.norm(self.factor, axis=0)

    def hypothesis(self, weights: Array, differences: Array) -> tuple[Array, Array] | None:
        """Restate combinations as uncorrelated ones, less those that the others imply.

        Return None if the clusters are too few to test them.
        """
        sizes = self.sizes(weights)
        sizes[sizes == 0] = 1
        _, lengths, axes = np.linalg.svd(self.factor @ weights.T / sizes, full_matrices=False)
        has_variance = lengths > NEGLIGIBLE
        lengths, axes = lengths[has_variance], axes[has_variance]
        # What has no variance must have no estimate either.
        scaled = differences / sizes
        unexplained = scaled - scaled @ axes.T @ axes
        if not len(axes) or np.abs(unexplained).max() > _NEGLIGIBLE_ESTIMATE:
            return None
        mix = axes / lengths[:, None] / sizes
        return mix @ weights, mix @ differences


def ratios(numerators: Array, denominators: Array) -> tuple[Array, Array]:
    """Return the ratios of the totals of (clusters, n) sums, and the influences on them."""
    totals = np.where(denominators.any(axis=0), denominators.sum(axis=0), np.nan)
    values = numerators.sum(axis=0) / totals
    return values, (numerators - values * denominators) / totals


def shares_of(parts: Array) -> Array:
    """Return each cluster's share of the columns of (clusters, n) parts; zeros for an empty one."""
    totals = parts.sum(axis=0)
    return parts / np.where(totals > 0, totals, 1)


def inflation(shares: Array, cov_type: str) -> Array:
    """Return what a `cov_type` multiplies the influences of clusters with these shares by."""
    kind, n_clusters = COV_TYPES[cov_type], len(shares)
    factor = kind.factor(n_clusters, 0, 0) if n_clusters > 1 else np.nan
    return np.sqrt(factor) * kind.correction(shares)
