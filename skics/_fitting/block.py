"""A few rows of the design matrix, and the products that the models need of them."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Array, block_rows, spans

# Looking up a number costs about as much as this many multiplications.
_GATHER_COST = 20
_SCALED_AT_ONCE = 2**15
_LEAST_ROWS = 2000


class Block(NamedTuple):
    """The columns `x`, after a column of ones if `ones` is 1.

    The ones are implied so that `x` can be a view of the user's array. Never write to it.
    """

    x: Array
    ones: int

    @property
    def width(self) -> int:
        return self.ones + self.x.shape[1]

    def times(self, coef: Array) -> Array:
        """Multiply by a (width, k) matrix."""
        product = self.x @ coef[self.ones :]
        if self.ones:
            product += coef[0]
        return product

    def squared_lengths(self, basis: Array) -> Array:
        """Return the sum of squares of each row times a (width, k) matrix."""
        product = self.times(basis)
        return np.einsum("nk,nk->n", product, product)

    def moment(self, values: Array) -> Array:
        """Return the sum of the rows, each times its value; `values` is (n,) or (k, n)."""
        sums = values @ self.x
        return np.concatenate([values.sum(-1, keepdims=True), sums], axis=-1) if self.ones else sums

    def gram(self, weights: Array, extra: Array | None = None) -> Array:
        """Return the weighted cross-products of these columns, followed by `extra` ones."""
        first, last = self.ones, self.width
        extra = np.empty((len(weights), 0)) if extra is None else extra
        gram = np.empty((last + extra.shape[1],) * 2)
        gram[first:last, first:last] = self._square(np.sqrt(weights))
        weighted = weights * extra.T
        gram[last:, :last], gram[last:, last:] = self.moment(weighted), weighted @ extra
        gram[:last, last:] = gram[last:, :last].T
        if first:
            gram[0, :last] = gram[:last, 0] = self.moment(weights)
        return gram

    def joined(self, *extra: Array) -> Array:
        """Return a new array of all the columns, with `extra` ones after them."""
        return np.hstack([np.ones((self.x.shape[0], self.ones)), self.x, *extra])

    def _square(self, roots: Array) -> Array:
        # One small copy at a time, as fresh memory for a large one costs more than the product.
        step = max(_SCALED_AT_ONCE // (self.x.shape[1] or 1), _LEAST_ROWS)
        square = np.zeros((self.x.shape[1],) * 2)
        for rows in spans(len(roots), step):
            scaled = self.x[rows] * roots[rows, None]
            square += scaled.T @ scaled
        return square


class SparseBlock(Block):
    """The same for a CSR array, in time that grows with its entries and not with its width."""

    x: Any

    def squared_lengths(self, basis: Array) -> Array:
        counts, ones = np.diff(self.x.indptr), self.ones
        if _GATHER_COST * counts.max() > self.width:
            parts = spans(len(counts), block_rows(self.width))
            return np.concatenate(
                [Block(self.x[rows], ones).squared_lengths(basis) for rows in parts]
            )
        # Lay each row's few entries side by side, and look up the products of their columns.
        is_entry = np.arange(counts.max()) < counts[:, None]
        columns, values = np.zeros(is_entry.shape, dtype=np.intp), np.zeros(is_entry.shape)
        columns[is_entry], values[is_entry] = self.x.indices + ones, self.x.data
        products = basis @ basis.T
        lengths = ones * (products[0, 0] + 2 * (self.x @ products[0, ones:]))
        for first, second in itertools.combinations_with_replacement(range(counts.max()), 2):
            found = products.take(columns[:, first] * self.width + columns[:, second])
            lengths += (1 + (first != second)) * found * values[:, first] * values[:, second]
        return lengths

    def joined(self, *extra: Array) -> Array:
        return Block(self.x.toarray(), self.ones).joined(*extra)

    def _square(self, roots: Array) -> Array:
        scaled = self.x.copy()
        scaled.data *= np.repeat(roots, np.diff(scaled.indptr))
        return (scaled.T.tocsr() @ scaled).toarray()
