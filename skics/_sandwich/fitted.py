"""The covariance of a fitted model's parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from skics._core.arrays import EPS, Array
from skics._core.directions import depends_on
from skics._core.storage import storable
from skics._fitting.design import uncentred
from skics._sandwich.geometry import Geometry
from skics._sandwich.support import Support

# A variance below this share of the largest is a rounding error.
_ROUNDING = 1e-14


def obey_relations(rows: Array, aliases: Array) -> Array:
    """Tell which (n, width) rows obey the relations that `Design.aliases` gives."""
    relations, slack = aliases[:, :-1].T, aliases[:, -1]
    rounding = 64 * EPS * np.abs(rows) @ np.abs(relations)
    return (np.abs(rows @ relations) <= slack + rounding).all(axis=1)


@storable("model covariance")
@dataclass(frozen=True)
class ModelCovariance:
    """The covariance of theta, the orthogonalised parameters, for each of k outcomes.

    Attributes
    ----------
    cov_type : the name of the method.
    n_clusters : their number.
    shift, basis : as in `Design`.
    covariance : (k * rank, k * rank), outcome after outcome.
    inestimable : (d, rank) directions of theta whose variance the data cannot estimate.
    rounding_error : (k,) the standard error that rounding alone gives a unit contrast of theta.
    geometry : for CR2 only.
    aliases : as from `Design.aliases`.
    support : as from `support_of`.
    occasions : which of an outcome's parameters mark occasions, as from `occasions_among`.
    resampling_gaps : for the resampler, (2, parameters) in standard errors: how far each average is
        from the cluster-weighted estimate, and its Monte-Carlo error.
    is_penalised : whether the estimates are shrunken, with a bias that the covariance ignores.
    hessian_df, hessian_df_of_terms : as in `Objective`.
    """

    cov_type: str
    n_clusters: int
    shift: Array
    basis: Array
    covariance: Array
    inestimable: Array
    rounding_error: Array
    geometry: Geometry | None = None
    aliases: Array | None = None
    support: Support | None = None
    resampling_gaps: Array | None = None
    occasions: Array | None = None
    is_penalised: bool = False
    hessian_df: float = np.inf
    hessian_df_of_terms: Array | None = None

    @property
    def n_outcomes(self) -> int:
        return len(self.rounding_error)

    def is_estimable(self, rows: Array) -> Array:
        """Tell which (n, width) rows obey the relations between the aliased columns."""
        if self.aliases is None:
            return np.ones(len(rows), dtype=bool)
        return obey_relations(rows, self.aliases)

    def in_theta(self, contrasts: Array) -> Array:
        """Map (..., width) contrasts of one outcome's parameters to contrasts of theta."""
        return (contrasts - contrasts[..., :1] * self.shift) @ self.basis

    def terms(self) -> Array:
        """Return the contrast of theta that each of an outcome's parameters is."""
        return uncentred(self.basis, self.shift)

    def errors_by_outcome(self, contrasts: Array) -> Array:
        """Return the (n, k) standard errors of (n, rank) contrasts; NaN where there are none."""
        k, rank = self.n_outcomes, contrasts.shape[1]
        blocks = np.einsum("kakb->kab", self.covariance.reshape(k, rank, k, rank))
        variances = np.einsum("kna,na->nk", contrasts @ blocks, contrasts)
        least_of_unit = self.rounding_error**2 + _ROUNDING * blocks.max(axis=(1, 2))
        least = (contrasts**2).sum(axis=1)[:, None] * least_of_unit
        has_error = (variances > least) & ~depends_on(contrasts, self.inestimable)[:, None]
        return np.sqrt(np.where(has_error, variances, np.nan))

    def parameter_errors(self) -> Array:
        """Return the standard errors of all parameters, outcome after outcome."""
        return self.errors_by_outcome(self.terms()).T.ravel()

    def parameter_covariance(self) -> Array:
        """Return the covariance of all parameters, with NaN for those that have no error."""
        terms = self.terms()
        k, (width, rank) = self.n_outcomes, terms.shape
        blocks = self.covariance.reshape(k, rank, k, rank).swapaxes(1, 2)
        covariance = (terms @ blocks @ terms.T).swapaxes(1, 2).reshape(k * width, -1)
        is_missing = np.isnan(self.parameter_errors())
        covariance[is_missing] = np.nan
        covariance[:, is_missing] = np.nan
        return (covariance + covariance.T) / 2

    def standard_errors(self, weights: Array) -> Array:
        """Return the standard errors of (q, k * rank) combinations of theta."""
        has_error = weights.any(axis=1)
        by_outcome = weights.reshape(len(weights), self.n_outcomes, -1).swapaxes(0, 1)
        for outcome, part in enumerate(by_outcome):
            if part.any():
                is_missing = np.isnan(self.errors_by_outcome(part)[:, outcome])
                has_error &= ~(is_missing & part.any(axis=1))
        variances = np.einsum("qa,qa->q", weights @ self.covariance, weights)
        return np.sqrt(np.where(has_error & (variances > 0), variances, np.nan))

    def between(self, weights: Array) -> Array:
        """Return the (q, q) covariance of such combinations."""
        return weights @ self.covariance @ weights.T

    def hypothesis(self, weights: Array, differences: Array) -> tuple[Array, Array] | None:
        """Restate independent combinations as orthonormal ones, which collinearity cannot harm."""
        span, triangle = np.linalg.qr(weights.T)
        return span.T, solve_triangular(triangle, differences, trans="T")
