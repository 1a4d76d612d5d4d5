"""Objectives that are a loss on one linear predictor for each row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from skics._core.arrays import EPS, Array, with_identity
from skics._core.clusters import Clusters
from skics._core.skewness import Skewness, Values, skewness_of_errors
from skics._fitting.block import Block
from skics._fitting.design import Design, centre_of, probe_rows
from skics._fitting.losses import Loss, RowTerms
from skics._fitting.objective import Objective, Totals, Verdict, rescale
from skics._inputs.features import Features


class _RowScores(NamedTuple):
    """The rows' unweighted scores at `theta`: (outcomes, n) for eta, and (0 or 1, n) for a scale.

    Where the variance grows with the mean, (n,) `deviations` turn them into Pearson's residuals.
    """

    theta: Array
    of_eta: Array
    of_scale: Array
    deviations: Array | None


@dataclass(frozen=True)
class LinearPredictor(Objective):
    """A loss on a design; `y` is (n, outcomes), less `y_shift`."""

    y_shift: Array
    loss: Loss

    @classmethod
    def build(
        cls,
        features: Features,
        y: Array,
        weights: Array,
        loss: Loss,
        intercept: bool,
        alpha: float = 0.0,
    ) -> Self:
        """Centre the data and factor the design, in one pass. `weights` is rescaled in place."""
        ridge = rescale(weights, alpha)
        y = y.reshape(len(y), -1)
        y_shift = np.zeros(y.shape[1])
        if intercept and loss.is_in_units_of_y:
            y_shift = centre_of(y[probe_rows(len(y))])
            y = y - y_shift if y_shift.any() else y
        design = Design(features, weights, intercept, loss.first_guess(y, weights), ridge=ridge)
        return cls(design, y, weights, y_shift, loss)

    def start(self) -> Array:
        return self.design.projection

    def loss_totals(self, theta: Array, hessian: Array | None = None) -> Totals:
        basis = self._block_basis(theta)
        value, score, gram = 0.0, np.zeros(len(basis)), np.zeros((len(basis),) * 2)
        for rows, block, terms in self._blocks(basis @ theta):
            weights = self.weights[rows]
            value += weights @ terms.value
            moment = block.moment(weights * terms.score[:, 0])
            score += np.concatenate([moment, weights @ terms.scale_score])
            if hessian is None:
                gram += block.gram(weights * terms.hessian, terms.scale_column)
        if hessian is None:
            return Totals(float(value), score @ basis, basis.T @ gram @ basis, True)
        return Totals(float(value), score @ basis, hessian, False)

    def cluster_scores(self, theta: Array, clusters: Clusters) -> Iterator[tuple[Array, Array]]:
        scores, of_scale = self._row_scores(theta)
        of_scale = np.array([clusters.sum(row) for row in of_scale]).reshape(-1, 1, clusters.count)
        for members, sums in self.design.cluster_sums(scores, clusters):
            yield members, np.dstack([sums, of_scale.T[members]]) if len(of_scale) else sums

    def score_products(self, theta: Array, clusters: Clusters, basis: Array) -> Array:
        if not self.design.is_sparse:
            return super().score_products(theta, clusters, basis)
        scores, of_scale = self._row_scores(theta)
        sums = [self.design.sparse_cluster_sums(row, clusters) for row in scores]
        sums += [sparse.csr_array(clusters.sum(row)[:, None]) for row in of_scale]
        joined = sparse.hstack(sums, format="csr")
        basis = block_diag(*[self._block_basis(theta) @ basis] * len(scores))
        return basis.T @ (joined.T.tocsr() @ joined).toarray() @ basis

    def row_factors(self, theta: Array, rows: Array, weights: Array, basis: Array) -> Array:
        block = self.design.block(rows)
        terms = self._terms(block, rows, self._block_basis(theta) @ theta)
        factors = block.joined(terms.scale_column) @ (self._block_basis(theta) @ basis)
        factors *= np.sqrt(weights * terms.hessian)[:, None]
        return factors

    def skewness(self, theta: Array, clusters: Clusters) -> Skewness:
        scores = self._scores_at(theta)
        residuals = (
            scores.of_eta if scores.deviations is None else scores.of_eta / scores.deviations
        )
        outcomes = zip(self.y.T, residuals, self.y_shift, strict=True)
        found = Skewness.worst_of(
            [skewness_of_errors(y, own, clusters, shift) for y, own, shift in outcomes]
        )
        return found._replace(values=Values.RELATIVE) if self.loss.has_relative_errors else found

    def information_weights(self, theta: Array) -> Array | None:
        deviations = self._scores_at(theta).deviations
        if deviations is None or not self.loss.has_unbounded_variance:
            return None
        return self.weights * deviations**2

    def row_parts(self, theta: Array) -> tuple[Array, Array, Array] | None:
        is_binary = self.y.shape[1] == 1 and np.isin(self.y, [self.y.min(), self.y.max()]).all()
        is_measured = self.loss.has_relative_errors or (
            self.loss.is_in_units_of_y and not is_binary
        )
        if len(theta) > self.rank or is_measured:
            return None
        terms = self.loss.terms(self.y, self.eta(theta), theta[:0, 0])
        return self.design.orthonormal(slice(None)), terms.score, np.sqrt(terms.hessian)

    def reoriented(self, theta: Array) -> tuple[Self, Array, Array]:
        # Either those rows leave some directions free, as under separation, or the old coordinates
        # hid their Hessian, as when an outlier in X is predicted perfectly.
        rank = self.rank
        terms = self.loss.terms(self.y, self.eta(theta), theta[rank:, 0])
        # A penalty keeps the solution finite, so a row that is predicted almost perfectly counts.
        information = terms.hessian if self.is_penalised else self.loss.information(self.y, terms)
        design, n_determined = self.design.reweighted(self.weights * information)
        theta = np.vstack([design.gram_factor @ (self.design.basis @ theta[:rank]), theta[rank:]])
        return replace(self, design=design), theta, np.eye(rank)[n_determined:]

    def parameters(self, theta: Array) -> Array:
        parameters = self.design.parameters(theta[: self.rank]).T
        parameters[:, 0] += self.y_shift
        return parameters

    @property
    def outcome_offset(self) -> float:
        return float(self.y_shift[0])

    def eta(self, theta: Array) -> Array:
        """Return the (n, outcomes) linear predictor."""
        return self.design.times(theta[: self.rank])

    def residuals(self, theta: Array) -> Array:
        """Return the (n, outcomes) residuals of a model with the identity link."""
        return self.y - self.eta(theta)

    def rounding(self, theta: Array) -> Array:
        size = self.design.norms @ np.abs(self.design.basis @ theta[: self.rank])
        return 64 * EPS * (size + (not self.loss.is_in_units_of_y))

    def resolution(self, theta: Array) -> Array:
        return self.rounding(theta) + self.storage_error

    def negligible_residual(self, theta: Array) -> float:
        """Return the size of a residual that counts as zero, well above its rounding error."""
        # The typical y serves where the fitted line itself is zero.
        size = max(np.linalg.norm(theta[: self.rank]), self.typical_y[0])
        return float(1e-11 * size + 257 * self.rounding(theta)[0] + self.storage_error[0])

    @cached_property
    def storage_error(self) -> Array:
        """For each outcome, how much y itself was rounded when it was stored."""
        size = 2 * np.abs(self.y_shift)
        return EPS * (size + 16 * self.typical_y if self.loss.is_in_units_of_y else size)

    @cached_property
    def typical_y(self) -> Array:
        """For each outcome, the middle size of the values that are not zero."""
        sizes = np.abs(self.y[probe_rows(len(self.y))])
        sizes = np.sort(sizes if sizes.any(axis=0).all() else np.abs(self.y), axis=0)
        middle = (len(sizes) - 1 + (sizes == 0).sum(axis=0)) // 2
        return sizes[middle, np.arange(len(middle))]

    def _first_guess(self, y: Array, weights: Array) -> Array:
        return self.loss.first_guess(y, weights)

    def _block_basis(self, theta: Array) -> Array:
        """Return the design's `block_basis`, extended to any scale."""
        return with_identity(self.design.block_basis, len(theta) - self.rank)

    def _terms(self, block: Block, rows: slice | Array, coef: Array) -> RowTerms:
        return self.loss.terms(
            self.y[rows], block.times(coef[: block.width]), coef[block.width :, 0]
        )

    def _blocks(self, coef: Array) -> Iterator[tuple[slice, Block, RowTerms]]:
        for rows, block in self.design.blocks():
            yield rows, block, self._terms(block, rows, coef)

    def _row_scores(self, theta: Array) -> tuple[Array, Array]:
        """Return the rows' weighted scores, for eta and for any scale."""
        scores = self._scores_at(theta)
        return scores.of_eta * self.weights, scores.of_scale * self.weights

    def _scores_at(self, theta: Array) -> _RowScores:
        """Pass over the rows, unless that was last done at this theta.

        The covariance, the skewness and the effects all ask for those at the solution.
        """
        if (last := vars(self).get("_last_scores")) and np.array_equal(last.theta, theta):
            return last
        n_rows = len(self.y)
        is_pearson = not (self.loss.is_in_units_of_y or self.loss.has_relative_errors)
        of_eta, of_scale = (
            np.empty((theta.shape[1], n_rows)),
            np.empty((len(theta) - self.rank, n_rows)),
        )
        deviations = np.empty(n_rows) if is_pearson else None
        for rows, _, terms in self._blocks(self._block_basis(theta) @ theta):
            of_eta[:, rows], of_scale[:, rows] = terms.score.T, terms.scale_score.T
            if deviations is not None:
                deviations[rows] = np.sqrt(np.maximum(terms.hessian, EPS))
        scores = vars(self)["_last_scores"] = _RowScores(theta.copy(), of_eta, of_scale, deviations)
        return scores


class LeastSquares(LinearPredictor):
    """On columns that are orthonormal under the weights, the start is the solution."""

    has_equal_variances = True

    def start_near(self, other: Objective, theta: Array) -> Array:
        return self.start()

    def verdict(self, theta: Array) -> Verdict:
        return Verdict.SOLVED

    def hessian(self, theta: Array) -> Array:
        return np.eye(self.rank)

    def row_factors(self, theta: Array, rows: Array, weights: Array, basis: Array) -> Array:
        factors = self.design.block(rows).times(self.design.block_basis @ basis)
        factors *= np.sqrt(weights)[:, None]
        return factors
