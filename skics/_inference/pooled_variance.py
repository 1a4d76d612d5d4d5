"""The pooled variance of a score, for when events are too rare for its own squares to serve.

A score U sums z x r over the rows, where z comes from the design and r is a residual. With rare
events U is skewed, and its sandwich is small just when U is far from zero. The pooled variance
takes the residuals' variance, and their correlation within clusters, from all rows at once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from skics._core.arrays import WIDE, Array, block_rows, spans
from skics._core.checks import check_option
from skics._core.clusters import Clusters
from skics._core.distributions import quadratic_form
from skics._core.messages import warn
from skics.exceptions import FewClustersWarning

# Beyond this working skewness the sandwich is unsafe; beyond the second, so is normality.
SKEWED = 0.2
_VERY_SKEWED = 1.5
# With fewer clusters the pooled correlation is so noisy that only rare events are worth that: those
# whose residuals have this skewness, as a risk of 20% has.
_FEW_CLUSTERS, _RARE = 30, 1.5
_NEGLIGIBLE = 1e-12


def check_variance(variance: str) -> None:
    """Check the argument that chooses between the two variances."""
    check_option("variance", variance, ("auto", "robust", "pooled"))


@dataclass(frozen=True)
class PooledVariance:
    """The (n, p) columns `z` and (n, k) residuals `r` of a score, whose entries go z first.

    Attributes
    ----------
    weights : (n,) the say of each of a row's members in the pooled moments. `z` is a member's too.
    scales : (n,) what each residual's standard deviation is proportional to; None if all alike.
    distribution : a residual's values and their probabilities, if the null hypothesis gives them.
    subject : what a warning says is rare.
    inflation : a factor on the variance, for what the estimation of a baseline took from z and r.
    """

    z: Array
    r: Array
    clusters: Clusters
    weights: Array
    scales: Array | None = None
    distribution: tuple[Array, Array] | None = None
    subject: str = "the events"
    inflation: float = 1.0

    def if_wanted(self, variance: str) -> Self | None:
        """Return this variance if `is_to_pool`, and otherwise None."""
        return self if self.is_to_pool(variance) else None

    def is_to_pool(self, variance: str) -> bool:
        """Tell whether an argument that has passed `check_variance` calls for the pooled test."""
        if variance != "auto":
            return variance == "pooled"
        is_worth_it = self.clusters.count >= _FEW_CLUSTERS or self._rarity > _RARE
        return is_worth_it and self.skewness > SKEWED

    def wald(self, total: Array) -> tuple[float, int]:
        """Return U' V^-1 U for the p * k entries of the `total`, and its degrees of freedom."""
        whiten, basis = self._residual_moments[0], self._basis
        if not (whiten.size and basis.size):
            return np.nan, 0
        totals = (basis.T @ total.reshape(len(basis), -1) @ whiten).T
        return sum(map(quadratic_form, totals, self._blocks)), totals.size

    def covariance(self) -> Array:
        """Return V itself, of shape (p * k, p * k)."""
        of_z = np.linalg.pinv(self._basis)
        of_r = np.linalg.pinv(self._residual_moments[0])
        covariance = np.zeros((of_z.shape[1] * of_r.shape[1],) * 2)
        for block, loading in zip(self._blocks, of_r, strict=True):
            covariance += np.kron(of_z.T @ block @ of_z, np.outer(loading, loading))
        return covariance

    def warn_if_too_rare(self) -> None:
        """Warn where even the pooled test fails, as U is far from normal."""
        if self.skewness <= _VERY_SKEWED:
            return
        # One event where almost none was expected makes the clusters' totals look more skewed than
        # their own rows, which they cannot be.
        if (
            max(self._skewness_over_rows(), self._skewness_over_clusters(self._rarity))
            > _VERY_SKEWED
        ):
            warn(
                f"The p-value may be too small: {self.subject} are so rare that fewer than one is "
                "expected in some part of the comparison. No test can say much of them, so give "
                "the counts; or, if a factor has several rare levels, merge them.",
                FewClustersWarning,
            )

    @cached_property
    def _blocks(self) -> list[Array]:
        """V = (1 - rho) Z'Z + rho C'C for each column of r, where C holds the clusters' sums of Z.

        In these coordinates Z'Z is the identity, and the columns of r are uncorrelated.
        """
        sums = self._sums(self._scaled_z) @ self._basis
        between = sums.T @ sums
        own, rhos = np.eye(len(between)), self._residual_moments[1]
        return [self.inflation * ((1 - rho) * own + rho * between) for rho in rhos]

    @cached_property
    def skewness(self) -> float:
        """The working skewness of U, as a sum over rows or over clusters, whichever is larger."""
        whiten = self._residual_moments[0]
        if not (whiten.size and self._basis.size):
            return 0.0
        return max(self._skewness_over_rows(), self._skewness_over_clusters())

    @property
    def correlation(self) -> float:
        """That of two residuals of one cluster, on average over their columns."""
        return float(self._residual_moments[1].mean())

    def _skewness_over_rows(self) -> float:
        """Return it; or a bound from the longest rows alone, if that is below `SKEWED`."""
        # Whitened rows' cubes add up to no more than the longest row times their width.
        bound = _longest(self._scaled_z, self._basis) * np.sqrt(self._basis.shape[1])
        if self.scales is None and self.distribution is None:
            of_residuals = _longest(self.r, self._residual_moments[0]) ** 3
            if bound * of_residuals <= SKEWED:
                return bound * of_residuals
        bound *= self._rarity
        if bound <= SKEWED:
            return bound
        repeats = self.clusters.members_per_row
        return self._rarity * _cubes(self._scaled_z @ self._basis, repeats, self._rarity)

    def _skewness_over_clusters(self, most: float = np.inf) -> float:
        """Return it, if the clusters' totals are at `most` so skewed."""
        rho = self.correlation
        totals = squares = self.clusters.n_members[:, None]
        if self.scales is not None:
            totals, squares = (self._sums(v[:, None]) for v in (self.scales, self.scales**2))
        is_used = totals[:, 0] > 0
        deviations = np.sqrt(rho * totals**2 + (1 - rho) * squares)[is_used]
        z = self._sums(self._scaled_z)[is_used] * deviations / totals[is_used]
        z = z @ _whitening(z.T @ z)
        r = self._sums(self.r)[is_used] @ self._residual_moments[0] / deviations
        of_residuals = _cubes(r @ _whitening(r.T @ r / len(r)), np.full(len(r), 1 / len(r)))
        of_residuals = min(of_residuals, most)
        return of_residuals * _cubes(z, np.ones(len(z)), of_residuals)

    @cached_property
    def _rarity(self) -> float:
        """The skewness of one row's residuals."""
        whiten = self._residual_moments[0]
        if self.distribution is not None:
            return _cubes(self.distribution[0] @ whiten, self.distribution[1])
        says, scales = self._counted(self.weights), self.scales
        total = says.sum() if scales is None else says @ (scales * scales * scales)
        return _cubes(self.r @ whiten, says / total)

    @cached_property
    def _scaled_z(self) -> Array:
        return self.z if self.scales is None else self.z * self.scales[:, None]

    @cached_property
    def _basis(self) -> Array:
        return _whitening(self._counted(self._scaled_z.T) @ self._scaled_z)

    @cached_property
    def _residual_moments(self) -> tuple[Array, Array]:
        """Return a map to uncorrelated residuals of variance one, and each one's rho."""
        r = self.r * self.weights[:, None]
        scales = self.weights if self.scales is None else self.scales * self.weights
        own, units = self._counted(r.T) @ r, self._counted(scales) @ scales
        if self.distribution is None:
            whiten = _whitening(own / (units or 1))
        else:
            whiten = _whitening(
                (self.distribution[0].T * self.distribution[1]) @ self.distribution[0]
            )
        sums, pairs = self._sums(r), np.sum(self._sums(scales[:, None]) ** 2) - units
        across = (sums.T @ sums - own) / (pairs if pairs > _NEGLIGIBLE * units else np.inf)
        shared, rotation = np.linalg.eigh(whiten.T @ across @ whiten)
        return whiten @ rotation, np.clip(shared, 0, 1 - 1e-6)

    def _counted(self, values: Array) -> Array:
        """Multiply (..., n) values by the number of members that each row stands for."""
        return values if self.clusters.counts is None else values * self.clusters.counts

    def _sums(self, values: Array) -> Array:
        """Sum (n, k) values over each cluster's members."""
        return np.array([self.clusters.sum(column) for column in self._counted(values.T)]).T


def _longest(rows: Array, basis: Array) -> float:
    """Return a bound on the length of any of the rows times a basis."""
    largest = np.maximum(rows.max(axis=0), -rows.min(axis=0))
    return float(np.linalg.norm(largest @ np.abs(basis)))


def _whitening(gram: Array) -> Array:
    """Return B with B' gram B = I, without the directions in which it is zero."""
    sizes = np.sqrt(gram.diagonal())
    sizes = np.where(sizes > _NEGLIGIBLE * sizes.max(initial=0), sizes, np.inf)
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    is_kept = values > _NEGLIGIBLE * 100
    return vectors[:, is_kept] / np.sqrt(values[is_kept]) / sizes[:, None]


def _cubes(rows: Array, weights: Array, factor: float = np.inf) -> float:
    """Return the length of the weighted sum of the rows' outer cubes, over the root of their width.

    Where `factor` times a cheap bound on it is below `SKEWED`, return that bound.
    """
    q = rows.shape[1] or 1
    if np.isfinite(factor):
        squares = np.einsum("na,na->n", rows, rows)
        lengths = weights * np.sqrt(squares)
        if factor * (bound := float(lengths @ squares / np.sqrt(q))) <= SKEWED:
            return bound
        # The squared length is sum_rs w_r w_s (x_r' x_s)^3, and |x_r' x_s| is at most |x_r| |x_s|.
        bound = float(np.linalg.norm((rows.T * lengths) @ rows) / np.sqrt(q))
        if factor * bound <= SKEWED:
            return bound
    # The sum is symmetric, so only entries with a <= b <= c are formed. Each stands for six, less
    # where two of its indexes are equal.
    columns = rows.T.astype(np.float32 if q >= WIDE else float, "C")
    blocks, total = list(spans(len(rows), block_rows(q))), 0.0
    for b, column in enumerate(columns):
        earlier, later, weighted = (
            columns[: b + 1],
            columns[b:],
            column * weights.astype(column.dtype),
        )
        squares = (
            np.sum([(earlier[:, at] * weighted[at]) @ later[:, at].T for at in blocks], 0) ** 2
        )
        total += (
            6 * squares.sum() - 3 * squares[-1].sum() - 3 * squares[:, 0].sum() + squares[-1, 0]
        )
    return float(np.sqrt(total / q))
