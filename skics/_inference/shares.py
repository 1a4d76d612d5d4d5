"""Satterthwaite's degrees of freedom for weighted means, in closed form.

Several weighted means are a model with one parameter each and a diagonal Hessian, whose entries for
cluster i are its shares W_i. With u = W / sqrt(1 - W), CR2's rule then needs only the matrix

    K_ab = sum_i W_ia W_ib + sum over i != l of u_ia u_ib u_la u_lb.

One mean has 1 / K_aa degrees of freedom, which is M - 1 for equal shares.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skics._core.arrays import Array
from skics._core.storage import storable
from skics._inference.influences import shares_of

# A share that is nearer to one is taken as this near, so that the sums do not cancel.
_LEAST_REMAINDER = 1e-6


@storable("shares")
@dataclass(frozen=True)
class WeightedMeans:
    """The working model of n means: the (n, n) `kernel` K, and their (n,) relative `variances`."""

    kernel: Array
    variances: Array

    @classmethod
    def of(cls, parts: Array, variances: Array | None = None) -> Self:
        """`parts` holds the (clusters, n) weights. By default a variance is one over their sum."""
        shares = shares_of(parts)
        adjusted = _adjusted(shares)
        squares = adjusted**2
        kernel = shares.T @ shares + (adjusted.T @ adjusted) ** 2 - squares.T @ squares
        if variances is None:
            totals = parts.sum(axis=0)
            variances = 1 / np.where(totals > 0, totals, np.inf)
        return cls(kernel, variances)

    def each(self, weights: Array) -> Array:
        """Return the df of (q, n) combinations, each by itself."""
        parts = shares_of((weights**2 * self.variances).T)
        inverse_df = np.einsum("aq,aq->q", self.kernel @ parts, parts)
        return 1 / np.maximum(inverse_df, 1e-300)

    def joint(self, weights: Array) -> float:
        """Return Hotelling's df for independent (q, n) combinations."""
        basis = np.linalg.qr((weights * np.sqrt(self.variances)).T)[0]
        projector = basis @ basis.T
        leverages = projector.diagonal()
        inverse_df = np.sum((np.outer(leverages, leverages) + projector**2) * self.kernel)
        q = len(weights)
        return float(q * (q + 1) / max(inverse_df, 1e-300))


def df_of_means(parts: Array) -> Array:
    """Return 1 / K_aa for each column of (clusters, n) weights, without forming K."""
    shares = shares_of(parts)
    squares = _adjusted(shares) ** 2
    inverse_df = (shares**2).sum(axis=0) + squares.sum(axis=0) ** 2 - (squares**2).sum(axis=0)
    return 1 / np.maximum(inverse_df, 1e-300)


def _adjusted(shares: Array) -> Array:
    return shares / np.sqrt(np.maximum(1 - shares, _LEAST_REMAINDER))
