"""The design matrix in row blocks: centred, rid of aliased columns, and made orthonormal.

Three coordinate systems appear. *Parameters* are what users see. *Coefficients* go with the
centred columns. *Theta* goes with the orthonormal columns ``centred @ basis``; all solving and all
covariances use it, so that neither units nor collinearity cost accuracy.
"""

import copy
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from skics._core.arrays import EPS, Array, block_rows, check_memory, spans, triangle_of
from skics._core.features import Features, count_rows

# The Gram matrix loses as many digits as its condition number has. Beyond this, use QR.
_GRAM_CONDITION = 1e5
# A column is aliased if earlier ones explain all but this share of its spread.
_ALIAS_TOLERANCE = 1e-10


def probe_rows(n_rows: int) -> Array:
    """Return a few evenly spaced row numbers."""
    return np.arange(0, n_rows, n_rows // 32 + 1)


def middle(values: Array) -> Array:
    """Return a middle value of each column: unlike a mean, it centres a constant to exact zeros."""
    return np.sort(values, axis=0)[len(values) // 2]


class Design:
    """An intercept and features, orthonormal under row weights that sum to one.

    Attributes
    ----------
    shift : (width,) what is taken from each column, zero for the intercept.
    norms : (width,) each centred column's root mean square.
    kept : (width,) False for aliased columns.
    basis : (width, rank) maps theta to coefficients.
    root : (rank, width) maps coefficients to theta.
    pending : maps theta to the coefficients of the columns that `block` returns.
    projection : (rank, k) the least-squares theta of `response`.
    """

    def __init__(
        self,
        features: Features,
        weights: Array,
        intercept: bool,
        response: Array | None = None,
        shift: Array | None = None,
    ) -> None:
        self.features = features
        self.intercept = intercept
        self.width = features.n_columns + intercept
        response = np.empty((features.n_rows, 0)) if response is None else response
        check_memory(
            8.0 * (self.width * max(response.shape[1], 1)) ** 2,
            f"Solving for {self.width * max(response.shape[1], 1):,} parameters",
            "Use fewer columns in X, or a penalised model with skics.cluster_weights.",
        )
        if shift is None:
            shift = np.zeros(self.width)
            if intercept:
                shift[1:] = middle(features.dense(probe_rows(features.n_rows)))
        self.shift = shift
        self._blocks_are_centred_only = self._factor_gram(weights, response)
        if not self._blocks_are_centred_only:
            self._factor_rows(weights, response)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def pending(self) -> Array:
        return self.basis if self._blocks_are_centred_only else np.eye(self.rank)

    def spans(self) -> Iterator[slice]:
        """Yield the slices of one pass over the rows."""
        return spans(self.features.n_rows, block_rows(self.width))

    def block(self, rows: slice | Array, spare: int = 0) -> Array:
        """Return rows that `pending` makes orthonormal, and `spare` unset columns after them."""
        if self._blocks_are_centred_only:
            return self._centred(rows, spare)
        block = np.empty((count_rows(rows), self.rank + spare), order="F")
        block[:, : self.rank] = self.orthonormal(rows)
        return block

    def orthonormal(self, rows: slice | Array) -> Array:
        """Return some rows of the orthonormal columns."""
        return self._centred(rows) @ self.basis

    def parameters(self, theta: Array) -> Array:
        """Map (rank, ...) theta to (width, ...) parameters."""
        coef = self.basis @ theta
        coef[0] -= self.shift @ coef
        return coef

    def subset(self, rows: Array) -> "Design":
        """Return some rows in the same coordinates."""
        part = copy.copy(self)
        part.features = self.features.subset(rows)
        return part

    def reweighted(self, weights: Array) -> tuple["Design", int]:
        """Return the same model space, orthonormal under other weights, and its rank under them.

        The directions that those weights do not see come last in the new theta.
        """
        other = Design(
            self.features, weights / (weights.sum() or 1), self.intercept, None, self.shift
        )
        n_seen = other.rank
        lost = np.flatnonzero(self.kept & ~other.kept)
        units = np.eye(self.width)[:, lost]
        unseen = units - other.basis @ other.root[:, lost]
        lengths = np.linalg.norm(self.root @ unseen, axis=0)
        other.basis = np.hstack([other.basis, unseen / lengths])
        other.root = np.vstack([other.root, (units * lengths).T])
        other.kept = self.kept
        other._blocks_are_centred_only = False
        return other, n_seen

    def _centred(self, rows: slice | Array, spare: int = 0) -> Array:
        block = np.empty((count_rows(rows), self.width + spare), order="F")
        first = int(self.intercept)
        block[:, :first] = 1
        self.features.read(rows, self.shift[first:], block[:, first : self.width])
        return block

    def _weighted_blocks(self, weights: Array, response: Array) -> Iterator[Array]:
        for rows in self.spans():
            block = self._centred(rows, response.shape[1])
            block[:, self.width :] = response[rows]
            block *= np.sqrt(weights[rows])[:, None]
            yield block

    def _factor_gram(self, weights: Array, response: Array) -> bool:
        """Factor the Gram matrix, and tell whether that was accurate enough."""
        width = self.width
        gram = np.zeros((width + response.shape[1],) * 2)
        with np.errstate(over="ignore", invalid="ignore"):
            for block in self._weighted_blocks(weights, response):
                gram += block.T @ block
        if not np.isfinite(gram).all():
            raise ValueError("X or y holds numbers too large to square. Use larger units.")
        self.norms = np.sqrt(gram.diagonal()[:width])
        if (self.norms <= 1e4 * EPS * np.abs(self.shift)).any():
            return False
        scaled = gram[:width, :width] / self.norms / self.norms[:, None]
        values = np.linalg.eigvalsh(scaled)
        if values[0] * _GRAM_CONDITION < values[-1]:
            return False
        scaled_root = np.linalg.cholesky(scaled).T
        self.kept = np.ones(width, dtype=bool)
        self.root = scaled_root * self.norms
        self.basis = np.linalg.inv(scaled_root) / self.norms[:, None]
        self.projection = self.basis.T @ gram[:width, width:]
        # The residuals of an almost exact fit need the accuracy of QR too.
        return bool(((self.projection**2).sum(0) <= (1 - 1e-8) * gram.diagonal()[width:]).all())

    def _factor_rows(self, weights: Array, response: Array) -> None:
        """Factor by QR, block after block, and drop columns that earlier ones explain."""
        width = self.width
        triangle = np.empty((0, width + response.shape[1]))
        for block in self._weighted_blocks(weights, response):
            triangle = triangle_of(np.vstack([triangle, block]))
        self.kept, directions = _independent_columns(triangle[:, :width], self.norms, self.shift)
        reduced = directions @ triangle
        self.root, self.projection = reduced[:, :width], reduced[:, width:]
        self.basis = np.zeros((width, len(reduced)))
        if len(reduced):
            self.basis[self.kept] = solve_triangular(self.root[:, self.kept], np.eye(len(reduced)))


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
