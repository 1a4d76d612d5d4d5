"""A few rows of the design matrix, and the products that the models need of them."""

from typing import NamedTuple

import numpy as np

from skics._core.arrays import Array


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
        x, first, last = self.x, self.ones, self.width
        extra = np.empty((len(weights), 0)) if extra is None else extra
        gram = np.empty((last + extra.shape[1],) * 2)
        # einsum is quicker than broadcasting over short rows.
        scaled = np.einsum("np,n->np", x, np.sqrt(weights))
        gram[first:last, first:last] = scaled.T @ scaled
        thin = np.empty((first + extra.shape[1], len(x)))
        thin[:first], thin[first:] = weights, weights * extra.T
        across, corner = thin @ x, thin @ extra
        gram[:first, first:last], gram[last:, first:last] = across[:first], across[first:]
        gram[:first, last:], gram[last:, last:] = corner[:first], corner[first:]
        gram[first:last, last:] = across[first:].T
        if first:
            gram[0, 0], gram[1:, 0] = weights.sum(), gram[0, 1:]
        return gram

    def joined(self, *extra: Array) -> Array:
        """Return a new array of all the columns, with `extra` ones after them."""
        return np.hstack([np.ones((len(self.x), self.ones)), self.x, *extra])
