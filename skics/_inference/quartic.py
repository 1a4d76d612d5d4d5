"""The moments of CR2's P as polynomials in the contrast, so that one pass serves any number.

In general there are rank^4 coefficients. But a factor between clusters, such as the centre, has
orthogonal dummies of which each cluster touches one, and only columns that meet in some cluster
have a coefficient. The notation is that of `moments`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skics._core.arrays import CACHE_SIZE, Array, cross_product, spans, times, transposed
from skics._inference.exact_df import HIGH_LEVERAGE, Own
from skics._sandwich.geometry import Batch, Geometry, batches, stored_rows

# A column that holds less than this share of a cluster's length holds only rounding error.
_UNTOUCHED = 1e-10
# Where this share of the pairs of columns meet, no pattern is looked for.
_DENSE = 0.9
# A turn of a Python loop takes as long as about so many multiplications.
_LOOP_WORK = 3e6


class Quartic(NamedTuple):
    """Coefficients for E pairs of coordinates (a, b).

    Attributes
    ----------
    axes : (rank, coordinates) maps contrasts to those.
    first, second : (E,) each pair's a and b.
    trace : (E,) sum_i P_ii[a, b].
    size : (E,) the sum of the sizes of the terms in that.
    squares : (E, E) sum_il P_il[a, c] P_il[b, d], for pairs (a, b) and (c, d).
        Only `hotelling_df` needs that very form; any that gives the same polynomial will do.
    """

    axes: Array
    first: Array
    second: Array
    trace: Array
    size: Array
    squares: Array

    def satterthwaite_df(self, contrasts: Array) -> Array:
        """Return trace(P)^2 / sum(P^2) for each of (n, rank) contrasts; NaN if it would cancel."""
        df = np.full(len(contrasts), np.nan)
        for span in spans(len(contrasts), max(CACHE_SIZE // len(self.first), len(self.first))):
            local = contrasts[span] @ self.axes
            pairs = local[:, self.first] * local[:, self.second]
            trace, squares = pairs @ self.trace, np.einsum("ne,ne->n", pairs @ self.squares, pairs)
            is_accurate = np.abs(pairs) @ self.size < HIGH_LEVERAGE * trace
            np.divide(trace**2, squares, out=df[span], where=is_accurate)
        return df

    def hotelling_df(self, contrasts: Array) -> float:
        """Return Pustejovsky and Tipton's eta for (q, rank) contrasts."""
        q, local, first, second = len(contrasts), contrasts @ self.axes, self.first, self.second
        trace = (local[:, first] * self.trace) @ local[:, second].T
        inverse = local.T @ np.linalg.solve(trace, local)
        # The summed variances of the entries of the standardised covariance estimate.
        total = sum(
            np.einsum("ef,ef,ef->", self.squares, inverse[first][:, c], inverse[second][:, d])
            for c, d in ((first, second), (second, first))
        )
        return float(q * (q + 1) / total)


class Pattern(NamedTuple):
    """Orthonormal coordinates in which each cluster touches few, and which those are.

    Attributes
    ----------
    axes : (width, width) maps the geometry's columns to those.
    kinds : (kinds, d) the sets of coordinates that occur, filled up to one length.
    kind : (clusters,) which is each cluster's, in the order of the batches.
    meets : (width, width) whether two coordinates are in one set.
    """

    axes: Array
    kinds: Array
    kind: Array
    meets: Array

    @classmethod
    def of(cls, geometry: Geometry) -> "Pattern | None":
        """Find one, unless nearly all the design's own columns meet."""
        rows = stored_rows(geometry)
        # A glance chooses the coordinates. Any would give the same result, in more time.
        if (axes := sparse_axes(geometry["columns"], [x[:, :2] for x in rows])) is None:
            return None
        is_touched = touches(rows, axes)
        touched_first = np.argsort(~is_touched, axis=1, kind="stable")
        sets = np.sort(touched_first[:, : is_touched.sum(axis=1).max()], axis=1)
        # As strings of bytes, the sets sort ten times faster than with axis=0.
        as_bytes = sets.view(f"V{sets[0].nbytes}").ravel()
        _, example, kind = np.unique(as_bytes, return_index=True, return_inverse=True)
        kinds = sets[example]
        meets = np.zeros(axes.shape, dtype=bool)
        meets[kinds[:, :, None], kinds[:, None]] = True
        return cls(axes, kinds, kind, meets)

    @property
    def work(self) -> float:
        """About how many multiplications `quartic` takes."""
        n_pairs, (n_kinds, d) = float(self.meets.sum()), self.kinds.shape
        of_pairs = 4 * n_pairs * (len(self.axes) ** 3 + n_pairs**2)
        return of_pairs + 3.0 * len(self.kind) * d**4 + _LOOP_WORK * n_kinds

    @property
    def n_bytes(self) -> float:
        """About how much memory it takes."""
        return 80 * (float(self.meets.sum()) ** 2 + len(self.kind) * self.kinds.shape[1] ** 2)

    def quartic(self, geometry: Geometry) -> Quartic:
        """Add up the coefficients, a kind of cluster at a time."""
        (first, second), d = np.nonzero(self.meets), self.kinds.shape[1]
        n_pairs, q = len(first), self.axes.T @ geometry["q"] @ self.axes
        number = np.cumsum(self.meets).reshape(q.shape) - 1
        z, lengths, low_rank = map(np.concatenate, zip(*self._own(geometry, q), strict=True))
        trace, size = np.zeros((2, n_pairs))
        squares, grams = np.zeros((n_pairs, n_pairs)), np.zeros((n_pairs, n_pairs, 2, 2))
        for kind, touched in enumerate(self.kinds):
            some, pairs = self.kind == kind, number[np.ix_(touched, touched)].ravel()
            diagonal, both = lengths[some] - low_rank[some], np.ix_(pairs, pairs)
            trace[pairs] += diagonal.sum(axis=0).ravel()
            size[pairs] += np.abs(lengths[some]).sum(axis=0).ravel()
            own = cross_product(diagonal) - cross_product(low_rank[some])
            squares[both] += own.reshape(d, d, d, d).swapaxes(1, 2).reshape(d * d, -1)
            # From (a, half, r, b, half, s) to (pair a b, pair r s, half, half).
            gram = cross_product(z[some]).reshape(d, 2, d, d, 2, d)
            grams[both] += gram.transpose(0, 3, 2, 5, 1, 4).reshape(d * d, d * d, 2, 2)
        squares += _all_pairs(grams, first, second, q)
        return Quartic(geometry["map"] @ self.axes, first, second, trace, size, squares)

    def _own(self, geometry: Geometry, q: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield what `Own` holds for clusters' own coordinates, with W X in place of Y in z."""
        ends = np.cumsum([len(x) for x in stored_rows(geometry)])
        for batch, end in zip(batches(geometry), ends, strict=True):
            touched = self.kinds[self.kind[end - len(batch.x) : end]]
            x, weighted = (rows @ transposed(self.axes.T[touched]) for rows in batch)
            y = weighted - x @ q[touched[:, :, None], touched[:, None]] / 2
            a = Batch(x, weighted).adjusted(y, weighted)
            own = Own.of(x, y, a, 1, touched.shape[1])
            yield transposed(a) @ np.dstack([x, weighted]), own.lengths[0], own.low_rank[0]


def sparse_axes(columns: Array, rows: list[Array]) -> Array | None:
    """Return orthonormal axes of which each cluster of rows touches few, if there are such."""
    units = columns / np.linalg.norm(columns, axis=0).clip(np.finfo(float).tiny)
    is_touched = touches(rows, units)
    if meetings(is_touched).mean() > _DENSE:
        return None
    # Orthogonalising the rarest columns first leaves them as they are. They then go last.
    rarest_first = np.argsort(is_touched.sum(axis=0), kind="stable")
    return np.linalg.qr(columns[:, rarest_first], mode="complete")[0][:, ::-1]


def touches(rows: list[Array], directions: Array) -> Array:
    """Tell, as (clusters, directions), along which unit directions a cluster has rows."""
    parts = (times(x, directions) for x in rows)
    squares = np.concatenate([np.einsum("mnp,mnp->mp", part, part) for part in parts])
    return squares > _UNTOUCHED**2 * squares.sum(axis=1, keepdims=True)


def meetings(is_touched: Array) -> Array:
    """Tell, as (directions, directions), which two some cluster `touches` both of."""
    return cross_product(is_touched.astype(np.float32)) > 0


def _all_pairs(grams: Array, first: Array, second: Array, q: Array) -> Array:
    """Sum products of the low-rank parts over all pairs of clusters, from sums of z_i z_i'.

    Unlike Y, W X is as sparse as X. With it in z, z_i' swap(z_l) is z_i' S z_l for
    S = [[-Q, I], [I, 0]], and the sum is trace(S G S H') for two pairs' sums G and H.
    Below, u is the half of z from X, and v that from W X.
    """
    between = np.empty_like(grams)
    for span in spans(len(grams), CACHE_SIZE // q.size):
        whole = np.zeros((2, 2, span.stop - span.start, *q.shape))
        whole[..., first, second] = grams[span].transpose(2, 3, 0, 1)
        (uu, uv), (vu, vv) = whole
        upper, lower = vu - q @ uu, uv - uu @ q
        whole = np.array([[vv - q @ lower - vu @ q, upper], [lower, uu]])
        between[span] = whole[..., first, second].transpose(2, 3, 0, 1)
    return between.reshape(len(grams), -1) @ grams.reshape(len(grams), -1).T
