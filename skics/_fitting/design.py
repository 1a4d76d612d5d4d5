"""The design matrix in row blocks: centred, rid of aliased columns, and made orthonormal.

Three coordinate systems appear. *Parameters* are what users see. *Coefficients* go with the
centred columns. *Theta* goes with the orthonormal columns ``centred @ basis``; all solving and all
covariances use it, so that neither units nor collinearity cost accuracy.

A ridge penalty counts as further rows, sqrt(ridge) I, which are part of what is made orthonormal.
So no column is aliased, there may be more columns than rows, and least squares stays a projection.
"""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from skics._core.arrays import (
    EPS,
    Array,
    block_rows,
    check_covariance_size,
    inverse_triangle,
    spans,
    times,
    triangle_of,
)
from skics._core.clusters import Clusters
from skics._fitting.block import Block, SparseBlock
from skics._inputs.features import Features

# The Gram matrix loses as many digits as its condition number has. Beyond this, use QR.
_GRAM_CONDITION = 1e5
# A column is aliased if earlier ones explain all but this share of its spread.
_ALIAS_TOLERANCE = 1e-10
# A new row departs from the relation between aliased columns beyond this share of their spread.
_RELATION_SLACK = 1e-7
# A column is suspected of being aliased if earlier ones explain all but this share of its squares.
_SUSPECT_ALIAS = 1e-8
_SPARSE_ROWS = 200
_ROWS_PER_SUM = 4
_LARGEST_LATE_SHIFT = 1e3


def probe_rows(n_rows: int) -> Array:
    """Return a few evenly spaced row numbers."""
    return np.arange(0, n_rows, n_rows // 32 + 1)


def centre_of(probe: Array) -> Array:
    """Return what to subtract from each column: a middle value, or zero if that is near enough.

    Unlike a mean, a middle value ignores outliers and turns a constant into exact zeros.
    """
    low, middle, high = np.sort(probe, axis=0)[np.array([1, 2, 3]) * len(probe) // 4]
    return np.where(np.abs(middle) <= 2 * (high - low), 0.0, middle)


def uncentred(coef: Array, shift: Array) -> Array:
    """Turn (width, k) coefficients into parameters; only an intercept differs."""
    return np.vstack([coef[:1] - shift @ coef, coef[1:]])


class Design:
    """An intercept and features, orthonormal under row weights that sum to one.

    Attributes
    ----------
    ridge : what is added to the Gram matrix's diagonal, but for the intercept.
    shift : (width,) what is taken from each column, zero for the intercept.
    norms : (width,) each centred column's root mean square.
    kept : (width,) False for aliased columns.
    basis : (width, rank) maps theta to coefficients.
    gram_factor : (rank, width) maps coefficients to theta.
    block_basis : maps theta to the coefficients of the columns that `block` returns.
    projection : (rank, k) the least-squares theta of `response`.
    """

    def __init__(
        self,
        features: Features,
        weights: Array,
        intercept: bool,
        response: Array | None = None,
        shift: Array | None = None,
        ridge: float = 0.0,
    ) -> None:
        self.features = features
        self.intercept = intercept
        self.width = features.n_columns + intercept
        response = np.empty((features.n_rows, 0)) if response is None else response
        check_covariance_size(
            self.width + response.shape[1],
            "Use fewer columns, or scikit-learn's Ridge inside ClusterWeightedEstimator.",
        )
        if shift is None:
            shift = np.zeros(self.width)
            if intercept:
                shift[1:] = centre_of(features.dense(probe_rows(features.n_rows)))
        self.shift = shift
        self.ridge = ridge
        self._gram = self._gram_of(weights, response)
        self._factor(weights, response)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def is_sparse(self) -> bool:
        """Whether blocks are sparse."""
        return self._blocks_are_centred_only and self.features.is_sparse

    @property
    def block_basis(self) -> Array:
        return self.basis if self._blocks_are_centred_only else np.eye(self.rank)

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        """Yield the slices of one pass over the rows, each with its `block`."""
        return ((rows, self.block(rows)) for rows in self._spans(self.is_sparse))

    def raw_blocks(self, width: int) -> Iterator[tuple[slice, Block, Block]]:
        """Yield the same, for work of this `width`, with the rows as given before each `block`."""
        ones = int(self.intercept)
        for rows in spans(self.features.n_rows, block_rows(max(width, self.width))):
            raw = Block(self.features.dense(rows), ones)
            centred = Block(raw.x - self.shift[ones:], ones) if self.shift.any() else raw
            yield rows, raw, self._from_centred(centred)

    def times(self, theta: Array) -> Array:
        """Return the orthonormal columns times a (rank, k) theta."""
        coef = self.block_basis @ theta
        return np.concatenate([block.times(coef) for _, block in self.blocks()])

    def squared_lengths(self) -> Array:
        """Return each orthonormal row's sum of squares, which times its weight is its leverage."""
        return np.concatenate(
            [block.squared_lengths(self.block_basis) for _, block in self.blocks()]
        )

    def bounds_on_squared_lengths(self) -> Array:
        """Return upper bounds on `squared_lengths`, which are close for uncorrelated columns."""
        if not self._blocks_are_centred_only:
            return self.squared_lengths()
        ones, units = int(self.intercept), np.where(self.norms > 0, self.norms, 1)
        stretch = np.linalg.norm(self.basis * units[:, None], 2) ** 2
        per_unit = units[ones:] ** -2.0
        lengths = [np.square(block.x) @ per_unit for _, block in self.blocks()]
        return stretch * (np.concatenate(lengths) + ones * units[0] ** -2.0)

    def block(self, rows: slice | Array) -> Block:
        """Return some rows, of columns that `block_basis` makes orthonormal."""
        return self._from_centred(self._centred(rows))

    def _from_centred(self, block: Block) -> Block:
        return block if self._blocks_are_centred_only else Block(block.times(self.basis), 0)

    def orthonormal(self, rows: slice | Array) -> Array:
        """Return some rows of the orthonormal columns."""
        return self._centred(rows).times(self.basis)

    def cluster_sums(self, values: Array, clusters: Clusters) -> Iterator[tuple[Array, Array]]:
        """Yield some clusters' codes, and their (m, k, rank) sums of rows times (k, n) values."""
        # Reading X in its own order is twice as fast as gathering each cluster's rows. But it holds
        # all sums at once, and centring them loses as many digits as the shift exceeds the spread.
        is_compact = values.shape[1] >= _ROWS_PER_SUM * len(values) * clusters.count
        is_near_zero = (np.abs(self.shift) <= _LARGEST_LATE_SHIFT * self.norms).all()
        if is_compact and is_near_zero and self.features.is_contiguous:
            yield from self._sums_in_order(values, clusters)
            return
        for members, pieces in clusters.batches(block_rows(self.width) // 3):
            sums = np.zeros(())
            for rows, present in pieces:
                x = self.block(rows.ravel()).joined()
                sums = sums + (values[:, rows] * present).swapaxes(0, 1) @ x.reshape(
                    *rows.shape, -1
                )
            yield members, times(sums, self.block_basis)

    def sparse_cluster_sums(self, values: Array, clusters: Clusters) -> Any:
        """Return all clusters' sums of the blocks' columns times (n,) values, if `is_sparse`."""
        x = self.features.compressed(slice(None), self.shift[int(self.intercept) :])
        ones = [sparse.csr_array(clusters.sum(values)[:, None])] * self.intercept
        return sparse.hstack([*ones, clusters.summing(values).tocsr() @ x], format="csr")

    def _sums_in_order(self, values: Array, clusters: Clusters) -> Iterator[tuple[Array, Array]]:
        parts = [(self.features.cluster_sums(row, clusters), clusters.sum(row)) for row in values]
        of_x = self.basis[int(self.intercept) :]
        of_ones = self.intercept * (self.basis[0] - self.shift @ self.basis)
        for span in spans(clusters.count, block_rows(self.width) // 4):
            sums = [x[span] @ of_x + ones[span, None] * of_ones for x, ones in parts]
            yield np.arange(span.start, span.stop), np.stack(sums, axis=1)

    def parameters(self, theta: Array) -> Array:
        """Map (rank, ...) theta to (width, ...) parameters."""
        return uncentred(self.basis @ theta, self.shift)

    def terms(self) -> Array:
        """Return the (width, rank) contrasts of theta that the parameters are."""
        return uncentred(self.basis, self.shift)

    def aliases(self) -> Array:
        """Return, for each aliased column, the relation that all rows obey, and then its slack.

        The shape is (n_aliased, width + 1), and a relation is a vector of parameters.
        """
        relations = self._relations(~self.kept)
        slack = _RELATION_SLACK * self.norms @ np.abs(relations)
        return np.column_stack([uncentred(relations, self.shift).T, slack])

    def _relations(self, columns: Array) -> Array:
        """Return the coefficients that take from each of some columns what the kept explain."""
        return np.eye(self.width)[:, columns] - self.basis @ self.gram_factor[:, columns]

    def on(self, features: Features) -> "Design":
        """Return other rows in the same coordinates."""
        other = copy.copy(self)
        other.features = features
        return other

    def orthonormal_under(self, gram: Array) -> "Design":
        """Return the same rows, orthonormal under weights that give them this Gram matrix now."""
        other, triangle = copy.copy(self), np.linalg.cholesky(gram).T
        other.basis = self.basis @ inverse_triangle(triangle)
        other.gram_factor = triangle @ self.gram_factor
        return other

    def subset(self, rows: Array) -> "Design":
        """Return some rows in the same coordinates."""
        return self.on(self.features.subset(rows))

    def with_ridge(self, ridge: float, weights: Array, response: Array | None) -> "Design":
        """Return the same rows under another penalty, given the same weights and response."""
        other = copy.copy(self)
        other.ridge = ridge
        other._factor(weights, np.empty((len(weights), 0)) if response is None else response)
        return other

    def reweighted(self, weights: Array) -> tuple["Design", int]:
        """Return the same model space, orthonormal under other weights, and its rank under them.

        The directions that those weights leave undetermined come last in the new theta.
        """
        total = weights.sum() or 1
        other = Design(
            self.features, weights / total, self.intercept, None, self.shift, self.ridge / total
        )
        other.ridge = self.ridge  # the objective's own weights have not changed
        n_determined = other.rank
        lost = np.flatnonzero(self.kept & ~other.kept)
        units = np.eye(self.width)[:, lost]
        undetermined = other._relations(lost)
        lengths = np.linalg.norm(self.gram_factor @ undetermined, axis=0)
        other.basis = np.hstack([other.basis, undetermined / lengths])
        other.gram_factor = np.vstack([other.gram_factor, (units * lengths).T])
        other.kept = self.kept
        other._blocks_are_centred_only = False
        return other, n_determined

    def _spans(self, is_sparse: bool = False) -> Iterator[slice]:
        # Each block costs a dense Gram matrix, so sparse ones must be long.
        return spans(
            self.features.n_rows, _SPARSE_ROWS * self.width if is_sparse else block_rows(self.width)
        )

    def _centred(self, rows: slice | Array) -> Block:
        ones = int(self.intercept)
        if self.features.is_sparse:
            return SparseBlock(self.features.compressed(rows, self.shift[ones:]), ones)
        return Block(self.features.dense(rows, self.shift[ones:]), ones)

    def _gram_of(self, weights: Array, response: Array) -> Array:
        """Return the weighted cross-products of the centred columns and the response."""
        gram = np.zeros((self.width + response.shape[1],) * 2)
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in self._spans(self.features.is_sparse):
                gram += self._centred(rows).gram(weights[rows], response[rows])
        if not np.isfinite(gram).all():
            raise ValueError("X or y holds numbers too large to square. Use larger units.")
        return gram

    def _factor(self, weights: Array, response: Array) -> None:
        self._blocks_are_centred_only = self._factor_gram(weights, response)
        if not self._blocks_are_centred_only:
            self._factor_rows(weights, response)

    def _ridges(self, n_responses: int) -> Array:
        """Return the penalty on each column, followed by zeros for the response."""
        ridges = np.zeros(self.width + n_responses)
        ridges[int(self.intercept) : self.width] = self.ridge
        return ridges

    def _factor_gram(self, weights: Array, response: Array) -> bool:
        """Factor the Gram matrix, and tell whether that was accurate enough."""
        width, gram = self.width, self._gram
        if self.ridge:
            gram = gram + np.diag(self._ridges(response.shape[1]))
        self.norms = np.sqrt(gram.diagonal()[:width])
        units = np.where(self.norms > 0, self.norms, 1)
        scaled = gram[:width, :width] / units / units[:, None]
        kept = self.kept = _not_suspect(scaled)
        if not kept.any() or (self.norms <= 1e4 * EPS * np.abs(self.shift))[kept].any():
            return False
        if self.ridge and not kept.all():
            return False
        inner = scaled if kept.all() else scaled[np.ix_(kept, kept)]
        values = np.linalg.eigvalsh(inner)
        if values[0] * _GRAM_CONDITION < values[-1]:
            return False
        scaled_factor = np.linalg.cholesky(inner).T
        self.basis, self.gram_factor = np.zeros((width, len(inner))), np.zeros((len(inner), width))
        self.basis[kept] = inverse_triangle(scaled_factor) / units[kept, None]
        self.gram_factor[:, kept] = scaled_factor * units[kept]
        self.gram_factor[:, ~kept] = self.basis.T @ gram[:width, :width][:, ~kept]
        self.projection = self.basis.T @ gram[:width, width:]
        # The residuals of an almost exact fit need the accuracy of QR too.
        has_residuals = (self.projection**2).sum(0) <= (1 - 1e-8) * gram.diagonal()[width:]
        return bool(has_residuals.all()) and (bool(kept.all()) or self._are_aliased(weights))

    def _are_aliased(self, weights: Array) -> bool:
        """Check on the rows themselves what the Gram matrix can only suggest."""
        relations, squares = self._relations(~self.kept), np.zeros(())
        step = block_rows(relations.shape[1] if self.features.is_sparse else self.width)
        for rows in spans(self.features.n_rows, step):
            squares = squares + weights[rows] @ self._centred(rows).times(relations) ** 2
        return bool((squares <= (_ALIAS_TOLERANCE * self.norms[~self.kept]) ** 2).all())

    def _factor_rows(self, weights: Array, response: Array) -> None:
        """Factor by QR, block after block, and drop columns that earlier ones explain."""
        width = self.width
        ridges = self._ridges(response.shape[1])
        triangle = np.diag(np.sqrt(ridges))[ridges > 0]
        for rows in self._spans():
            block = self._centred(rows).joined(response[rows]) * np.sqrt(weights[rows])[:, None]
            triangle = triangle_of(np.vstack([triangle, block]))
        self.kept, directions = _independent_columns(triangle[:, :width], self.norms, self.shift)
        reduced = directions @ triangle
        self.gram_factor, self.projection = reduced[:, :width], reduced[:, width:]
        self.basis = np.zeros((width, len(reduced)))
        if len(reduced):
            self.basis[self.kept] = solve_triangular(
                self.gram_factor[:, self.kept], np.eye(len(reduced))
            )


def _independent_columns(columns: Array, norms: Array, shift: Array) -> tuple[Array, Array]:
    """Keep each column that adds to those before it; also return their orthonormal span."""
    most = min(columns.shape)
    kept = np.zeros(columns.shape[1], dtype=bool)
    directions, inverse = np.zeros((most, len(columns))), np.zeros((most, most))
    stored_error = 8 * EPS * (norms + np.abs(shift))
    rank = 0
    for position, column in enumerate(columns.T):
        span = directions[:rank]
        along = span @ column
        rest = column - along @ span
        rest -= (span @ rest) @ span  # the second pass of Gram-Schmidt restores orthogonality
        length, recipe = np.linalg.norm(rest), inverse[:rank, :rank] @ along
        # What is left may be no more than the rounding of this column and of its ingredients.
        rounding = stored_error[position] + np.abs(recipe) @ stored_error[kept]
        if rank < most and length > _ALIAS_TOLERANCE * norms[position] + rounding:
            directions[rank] = rest / length
            inverse[:rank, rank], inverse[rank, rank] = -recipe / length, 1 / length
            kept[position] = True
            rank += 1
    return kept, directions[:rank]


def _not_suspect(scaled: Array) -> Array:
    """Tell which columns clearly add to those before them, from their scaled Gram matrix."""
    try:  # the nudge lets the factorisation pass over an aliased column
        pivots = np.linalg.cholesky(scaled + 1e-13 * np.eye(len(scaled))).diagonal()
    except np.linalg.LinAlgError:
        return np.zeros(len(scaled), dtype=bool)
    return pivots**2 > _SUSPECT_ALIAS
