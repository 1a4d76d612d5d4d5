"""Polynomials for many single contrasts, in just the pairs of coordinates that meet in one.

A row to predict has one level of a factor, so with 50 levels and three numbers there are about 250
such pairs, however the levels fall among the clusters. The notation is that of `moments`.
"""

from typing import NamedTuple

import numpy as np

from skics._core.arrays import Array, cross_product, transposed
from skics._inference.exact_df import moments
from skics._inference.quartic import Quartic, meetings, sparse_axes, touches
from skics._sandwich.geometry import Geometry

# So many contrasts choose the coordinates. Any would give the same result, in more time.
_GLANCE = 5000


class Pairs(NamedTuple):
    """E pairs a <= b, and the `Squares` that are the coefficients of their products.

    Attributes
    ----------
    axes : (width, width) maps the geometry's columns to orthonormal coordinates.
    first, second : (E,) each pair's a and b.
    """

    axes: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, geometry: Geometry, contrasts: Array) -> "Pairs":
        """Find those that meet in some of (n, rank) contrasts."""
        if "columns" in geometry:
            rows, step = (contrasts @ geometry["map"])[:, None], len(contrasts) // _GLANCE + 1
            if (sparse := sparse_axes(geometry["columns"], [rows[::step]])) is not None:
                meets = meetings(touches([rows], sparse))
                return cls(sparse, *np.nonzero(np.triu(meets)))
        axes = np.eye(contrasts.shape[1])
        if "map" in geometry:
            # If all pairs meet, coordinates in which the trace is diagonal let nothing cancel.
            axes = np.linalg.eigh(geometry["q"])[1]
        return cls(axes, *np.triu_indices(len(axes)))

    @property
    def n_bytes(self) -> float:
        """About how much memory `satterthwaite_df` takes."""
        return 128.0 * len(self.first) * self.axes.size

    def satterthwaite_df(self, geometry: Geometry, contrasts: Array) -> Array:
        """Return the figure of each of those contrasts; NaN if it would cancel."""
        axes = self.axes
        if "map" in geometry:
            axes, geometry = geometry["map"] @ axes, geometry | {"map": axes.T}
        trace, squares = moments(geometry, np.eye(len(self.axes))[None, :, None], self)
        trace = self._folded(trace)[0]
        quartic = Quartic(axes, self.first, self.second, trace, np.abs(trace), squares)
        return quartic.satterthwaite_df(contrasts)

    def of_blocks(self, blocks: Array) -> Array:
        return cross_product(self._folded(blocks[0]))

    def grams(self, z: Array) -> Array:
        grams = np.empty((len(self.first), z.shape[3], z.shape[3]))
        for gram, a, b in zip(grams, self.first, self.second, strict=True):
            np.matmul(z[:, 0, a].T, z[:, 0, b], out=gram)
            if a != b:
                gram += transposed(gram)
        return grams[None, :, :, None]

    def of_grams(self, left: Array, right: Array) -> Array:
        return left.reshape(len(self.first), -1) @ right.reshape(len(self.first), -1).T

    def _folded(self, blocks: Array) -> Array:
        """Return the (any, E) coefficients of (any, width, width) quadratic forms."""
        a, b = self.first, self.second
        return blocks[:, a, b] + (a != b) * blocks[:, b, a]
