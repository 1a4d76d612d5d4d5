"""The likelihoods of an outcome with several classes: multinomial, and proportional odds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import logit

from skics._core.arrays import Array, check_covariance_size
from skics._core.clusters import Clusters
from skics._core.skewness import Skewness, skewness_of_events
from skics._fitting.block import Block
from skics._fitting.coordinates import ByClass, Coordinates, WithThresholds
from skics._fitting.coupled import Coupled
from skics._fitting.design import Design
from skics._fitting.losses import LogisticLoss, RowTerms
from skics._fitting.objective import Totals, rescale
from skics._inputs.features import Features

# A start gives each level at least this share, as a pilot's rows may lack one.
_LEAST_SHARE = 1e-9


@dataclass(frozen=True)
class Categorical(Coupled):
    """`y` is a column of codes from 0 to `n_classes` - 1."""

    n_classes: int

    @classmethod
    def build(
        cls, features: Features, codes: Array, weights: Array, intercept: bool, alpha: float = 0.0
    ) -> Self:
        """Factor the design. `weights` is rescaled in place."""
        ridge = rescale(weights, alpha)
        n_classes = int(codes.max()) + 1
        design = Design(features, weights, intercept, ridge=ridge)
        built = cls(design, codes[:, None], weights, n_classes)
        check_covariance_size(
            len(built.coordinates.columns()), "Merge classes, or use fewer columns."
        )
        return built

    def _rare_classes(self, clusters: Clusters) -> Array:
        """Tell which classes are seen in one cluster only."""
        some_cluster = np.zeros(self.n_classes, dtype=np.intp)
        some_cluster[self.y[:, 0]] = clusters.codes
        elsewhere = clusters.codes != some_cluster[self.y[:, 0]]
        return np.bincount(self.y[:, 0], elsewhere, self.n_classes) == 0


class Multinomial(Categorical):
    """Theta holds each class's log odds against the first, class after class."""

    @property
    def coordinates(self) -> Coordinates:
        return ByClass(self.design, self.n_classes - 1)

    def start(self) -> Array:
        return np.zeros((self.rank, 1))

    def loss_totals(self, theta: Array, hessian: Array | None = None) -> Totals:
        k, width = self.n_classes - 1, len(self.design.block_basis)
        value, score, gram = 0.0, np.zeros((k, width)), np.zeros((k, width, k, width))
        for rows, block in self.design.blocks():
            weights = self.weights[rows]
            (losses, chances, residuals) = self._rows(block, rows, theta)
            value += weights @ losses
            score += block.moment(weights * residuals[1:])
            for a in range(k if hessian is None else 0):
                own, others = weights * chances[a + 1], np.delete(chances, a + 1, 0).sum(axis=0)
                gram[a, :, a] += block.gram(own * others)
                for b in range(a):
                    gram[a, :, b] -= block.gram(own * chances[b + 1])
                    gram[b, :, a] = gram[a, :, b]
        basis = self.coordinates.lift(self.design.block_basis)
        if hessian is not None:
            return Totals(value, score.ravel() @ basis, hessian, False)
        return Totals(
            value, score.ravel() @ basis, basis.T @ gram.reshape(k * width, -1) @ basis, True
        )

    def cluster_scores(self, theta: Array, clusters: Clusters) -> Iterator[tuple[Array, Array]]:
        for members, sums in self.design.cluster_sums(
            self._residuals(theta)[1:] * self.weights, clusters
        ):
            yield members, sums.reshape(len(members), 1, -1)

    def row_factors(self, theta: Array, rows: Array, weights: Array, basis: Array) -> Array:
        # A row's Hessian is the covariance over classes c of (the indicator of c) times x.
        block = self.design.block(rows)
        chances = self._rows(block, rows, theta)[1]
        of_classes = np.split(
            self.coordinates.lift(self.design.block_basis) @ basis, self.n_classes - 1
        )
        factors = np.zeros((len(rows), self.n_classes, basis.shape[1]))
        factors[:, 1:] = block.times(np.hstack(of_classes)).reshape(len(rows), len(of_classes), -1)
        factors -= chances.T[:, None] @ factors
        factors *= np.sqrt(weights * chances).T[:, :, None]
        return factors.reshape(-1, basis.shape[1])

    def skewness(self, theta: Array, clusters: Clusters) -> Skewness:
        rarest = np.bincount(self.y[:, 0], clusters.counts).argmin()
        return skewness_of_events(1.0 * (self.y[:, 0] == rarest), clusters)

    def misfit(self, theta: Array) -> Array:
        return self._residuals(theta).max(axis=0)

    def single_cluster_outcomes(self, clusters: Clusters) -> Array:
        # Without that cluster, the class's log odds against all the others have no estimate.
        shifts = np.eye(self.n_classes)[self._rare_classes(clusters)]
        return np.kron(shifts[:, 1:] - shifts[:, :1], np.eye(self.design.rank))

    def _rows(self, block: Block, rows: slice | Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return some rows' losses, and their (classes, n) chances and residuals."""
        coef = self.design.block_basis @ theta.reshape(self.n_classes - 1, -1).T
        codes = self.y[rows, 0]
        eta = np.zeros((self.n_classes, len(codes)))
        eta[1:] = block.times(coef).T
        eta -= eta.max(axis=0)
        chances, is_observed = np.exp(eta), codes == np.arange(self.n_classes)[:, None]
        totals = chances.sum(axis=0)
        chances /= totals
        # The others' chances keep their accuracy where 1 - p of the observed class would not.
        misses = chances * ~is_observed
        miss, shortfall = misses.sum(axis=0), -(eta * is_observed).sum(axis=0)
        losses = shortfall + np.log1p(np.where(shortfall > 0, totals - 1, miss * totals))
        return losses, chances, is_observed * miss - misses

    def _residuals(self, theta: Array) -> Array:
        return np.hstack(
            [self._rows(block, rows, theta)[2] for rows, block in self.design.blocks()]
        )


class ProportionalOdds(Categorical):
    """Theta holds the thresholds, and then the slopes on the design without its intercept.

    With F the logistic function, a level's chance F(upper) - F(lower) equals
    F(upper) F(-lower) (1 - exp(-gap)). So a row's loss is that of two logistic rows, one at its
    upper threshold and one at its lower, plus a barrier on the gap between those thresholds.
    """

    @property
    def coordinates(self) -> Coordinates:
        return WithThresholds(self.design, self.n_classes - 1)

    def start(self) -> Array:
        below = np.cumsum(self._shares + _LEAST_SHARE)
        return np.append(logit(below[:-1] / below[-1]), np.zeros(self.design.rank - 1))[:, None]

    def allows(self, theta: Array, trial: Array) -> bool:
        return bool((self._gaps(trial) > 0).all())

    def loss_totals(self, theta: Array, hessian: Array | None = None) -> Totals:
        k, basis, gaps = self.n_classes - 1, self.design.block_basis, self._gaps(theta)
        value = float(-self._shares[1:-1] @ np.log(-np.expm1(-gaps)))
        of_gaps, slopes = np.diff(np.eye(k), axis=0), self._barrier_slopes(theta)[1:-1]
        score = np.zeros((k, len(basis)))
        gram = np.zeros((len(basis),) * 2)
        across = np.zeros((k, len(basis)))
        for rows, block in self.design.blocks():
            weights, (upper, lower) = self.weights[rows], self._rows(block, rows, theta)
            value += weights @ (upper.value + lower.value)
            score += block.moment(self._by_threshold(rows, upper.score[:, 0], lower.score[:, 0]))
            if hessian is None:
                gram += block.gram(weights * (upper.hessian + lower.hessian))
                across += block.moment(self._by_threshold(rows, upper.hessian, lower.hessian))
        # The first orthonormal column is all ones, so it holds the thresholds' own sums.
        score, across, gram = score @ basis, across @ basis, basis.T @ gram @ basis
        of_thresholds = score[:, 0] + (self._shares[1:-1] * slopes) @ of_gaps
        whole = np.append(of_thresholds, -score[:, 1:].sum(axis=0))
        if hessian is not None:
            return Totals(value, whole, hessian, False)
        barrier = (of_gaps.T * (self._shares[1:-1] * slopes * (1 + slopes))) @ of_gaps
        corner, side = np.diag(across[:, 0]) + barrier, -across[:, 1:]
        return Totals(value, whole, np.block([[corner, side], [side.T, gram[1:, 1:]]]), True)

    def cluster_scores(self, theta: Array, clusters: Clusters) -> Iterator[tuple[Array, Array]]:
        slopes, parts = self._barrier_slopes(theta), []
        for rows, block in self.design.blocks():
            (upper, lower), own = self._rows(block, rows, theta), slopes[self.y[rows, 0]]
            parts.append(self._by_threshold(rows, upper.score[:, 0] + own, lower.score[:, 0] - own))
        scores = np.hstack(parts)
        of_thresholds = np.column_stack([clusters.sum(row) for row in scores])[:, None]
        for members, sums in self.design.cluster_sums(-scores.sum(axis=0)[None], clusters):
            yield members, np.dstack([of_thresholds[members], sums[:, :, 1:]])

    def row_factors(self, theta: Array, rows: Array, weights: Array, basis: Array) -> Array:
        k, block, codes = self.n_classes - 1, self.design.block(rows), self.y[rows, 0]
        (upper, lower), slopes = self._rows(block, rows, theta), self._barrier_slopes(theta)[codes]
        of_eta = block.times(self.design.block_basis[:, 1:] @ basis[k:])
        of_thresholds = np.pad(basis[:k], [(1, 1), (0, 0)])
        above, below = of_thresholds[codes + 1], of_thresholds[codes]
        factors = np.stack([above - of_eta, below - of_eta, above - below], axis=1)
        hessians = np.column_stack([upper.hessian, lower.hessian, slopes * (1 + slopes)])
        factors *= np.sqrt(weights[:, None] * hessians)[:, :, None]
        return factors.reshape(-1, basis.shape[1])

    def misfit(self, theta: Array) -> Array:
        sides = (self._rows(block, rows, theta) for rows, block in self.design.blocks())
        return np.concatenate([(upper.score - lower.score)[:, 0] for upper, lower in sides])

    def single_cluster_outcomes(self, clusters: Clusters) -> Array:
        is_rare = self._rare_classes(clusters)
        return np.eye(self.rank)[np.flatnonzero(is_rare[1:] | is_rare[:-1])]

    @cached_property
    def _shares(self) -> Array:
        return np.bincount(self.y[:, 0], self.weights, self.n_classes)

    def _gaps(self, theta: Array) -> Array:
        return np.diff(theta[: self.n_classes - 1, 0])

    def _barrier_slopes(self, theta: Array) -> Array:
        """Return each level's derivative of log(1 - exp(-gap)); the outer ones have none."""
        gaps = self._gaps(theta)
        return np.pad(np.exp(-gaps) / -np.expm1(-gaps), 1)

    def _rows(self, block: Block, rows: slice | Array, theta: Array) -> tuple[RowTerms, RowTerms]:
        """Return the logistic terms at some rows' upper and lower thresholds."""
        k, codes = self.n_classes - 1, self.y[rows]
        eta = block.times(self.design.block_basis[:, 1:] @ theta[k:])
        limits, ones = np.concatenate([[-np.inf], theta[:k, 0], [np.inf]]), np.ones((1, 1))
        loss, no_scale = LogisticLoss(), np.empty(0)
        return loss.terms(ones, limits[codes + 1] - eta, no_scale), loss.terms(
            0 * ones, limits[codes] - eta, no_scale
        )

    def _by_threshold(self, rows: slice, upper: Array, lower: Array) -> Array:
        """Return (thresholds, n) with each row's two weighted values at its own thresholds."""
        codes, weights = self.y[rows, 0], self.weights[rows]
        placed, each = np.zeros((self.n_classes + 1, len(codes))), np.arange(len(codes))
        placed[codes + 1, each], placed[codes, each] = weights * upper, weights * lower
        return placed[1:-1]
