"""A covariance of theta, and what follows from it for any contrast of the parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from skics._core.arrays import EPS, Array, nan_where
from skics._core.directions import depends_on
from skics._core.laws import joint_test, quadratic_form
from skics._fitting.design import uncentred
from skics._inference.satterthwaite import hotelling_df, satterthwaite_df
from skics._sandwich.effective import Support
from skics._sandwich.geometry import Geometry


@dataclass(frozen=True)
class Uncertainty:
    """All that inference reads. Pickles store these fields by name.

    Attributes
    ----------
    cov_type : the name of the method.
    n_clusters : their number.
    df : of the t reference, infinite for the normal; CR2 computes its own from `geometry`.
    shift, basis : as in `Design`.
    covariance : (k * rank, k * rank) for theta, outcome after outcome.
    inestimable : (d, rank) directions of theta whose variance the data cannot estimate.
    noise : (k,) the standard error that rounding alone would give a unit contrast of theta.
    geometry : for CR2 only.
    aliases : as from `Design.aliases`.
    effective, support : as from `support_of`.
    drift : for the resampler, (2, parameters) in standard errors: how far each average is from
        the cluster-weighted estimate, and its Monte-Carlo error.
    """

    cov_type: str
    n_clusters: int
    df: float
    shift: Array
    basis: Array
    covariance: Array
    inestimable: Array
    noise: Array
    geometry: Geometry | None = None
    aliases: Array | None = None
    effective: Array | None = None
    support: Support | None = None
    drift: Array | None = None

    def is_estimable(self, rows: Array) -> Array:
        """Tell which (n, width) rows obey the relations between the aliased columns."""
        if self.aliases is None:
            return np.ones(len(rows), dtype=bool)
        relations, slack = self.aliases[:, :-1].T, self.aliases[:, -1]
        rounding = 64 * EPS * np.abs(rows) @ np.abs(relations)
        return (np.abs(rows @ relations) <= slack + rounding).all(axis=1)

    def in_theta(self, contrasts: Array) -> Array:
        """Map (..., width) contrasts of one outcome's parameters to contrasts of theta."""
        return (contrasts - contrasts[..., :1] * self.shift) @ self.basis

    def terms(self) -> Array:
        """Return the contrast of theta that each of an outcome's parameters is."""
        return uncentred(self.basis, self.shift)

    def standard_errors(self, contrasts: Array) -> Array:
        """Return (n, k) standard errors of (n, rank) contrasts; NaN where they are not sound."""
        k, rank = len(self.noise), contrasts.shape[1]
        blocks = np.einsum("kakb->kab", self.covariance.reshape(k, rank, k, rank))
        variances = np.einsum("kna,na->nk", contrasts @ blocks, contrasts)
        floor = np.outer((contrasts**2).sum(axis=1), self.noise**2 + 1e-14 * blocks.max((1, 2)))
        sound = (variances > floor) & ~depends_on(contrasts, self.inestimable)[:, None]
        return np.sqrt(np.where(sound, variances, np.nan))

    def parameter_covariance(self) -> Array:
        """Return the covariance of all parameters, with NaN for unsound ones."""
        terms = self.terms()
        k, (width, rank) = len(self.noise), terms.shape
        blocks = self.covariance.reshape(k, rank, k, rank).swapaxes(1, 2)
        covariance = (terms @ blocks @ terms.T).swapaxes(1, 2).reshape(k * width, -1)
        unsound = np.isnan(self.standard_errors(terms).T.ravel())
        covariance[unsound], covariance[:, unsound] = np.nan, np.nan
        return (covariance + covariance.T) / 2

    def degrees_of_freedom(self, contrasts: Array, errors: Array) -> Array:
        """Return the degrees of freedom that go with ``errors = standard_errors(contrasts)``."""
        df = nan_where(errors, self.df)
        sound = ~np.isnan(errors).all(axis=1)
        if self.geometry is not None and sound.any():
            unit = contrasts[sound] / np.linalg.norm(contrasts[sound], axis=1, keepdims=True)
            df[sound] = nan_where(errors[sound], satterthwaite_df(self.geometry, unit)[:, None])
        return df

    def joint_errors(self, contrasts: Array) -> Array:
        """Return the standard errors of (q, k, rank) contrasts across outcomes."""
        flat = contrasts.reshape(len(contrasts), -1)
        parts = np.stack(
            [self.standard_errors(part)[:, k] for k, part in enumerate(contrasts.swapaxes(0, 1))]
        )
        sound = ~(np.isnan(parts.T) & contrasts.any(axis=2)).any(axis=1) & flat.any(axis=1)
        variances = np.einsum("qa,qa->q", flat @ self.covariance, flat)
        return np.sqrt(np.where(sound & (variances > 0), variances, np.nan))

    def each_df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom that go with `joint_errors`."""
        errors = self.joint_errors(contrasts)
        if contrasts.shape[1] == 1:
            return self.degrees_of_freedom(contrasts[:, 0], errors[:, None])[:, 0]
        df, sound = nan_where(errors, self.df), ~np.isnan(errors)
        if self.geometry is not None:
            df[sound] = [hotelling_df(self.geometry, one[None]) for one in contrasts[sound]]
        return df

    def wald(
        self, contrasts: Array, difference: Array, each_df: Array
    ) -> tuple[float, float, object]:
        """Test that sound, independent (q, k, rank) contrasts differ from their values by zero."""
        # Orthonormal contrasts give the same test, and stay accurate when terms are collinear.
        span, triangle = np.linalg.qr(contrasts.reshape(len(contrasts), -1).T)
        difference = solve_triangular(triangle, difference, trans="T")
        wald = quadratic_form(difference, span.T @ self.covariance @ span)
        df = float(each_df[0]) if len(contrasts) == 1 else self.df
        if self.geometry is not None and len(contrasts) > 1 and not np.isnan(wald):
            df = hotelling_df(self.geometry, span.T.reshape(contrasts.shape))
        return joint_test(wald, len(contrasts), df)
