"""The pooled variance of a score, for when events are too rare for its own squares to serve.

A score U sums z x r over the rows, where z comes from the design and r is a residual. With rare
events U is skewed, and its sandwich is small just when U is far from zero. The pooled variance
takes the residuals' variance, and their correlation within clusters, from all rows at once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skics._core.arrays import Array, block_rows, spans
from skics._core.checks import check_option
from skics._core.clusters import Clusters
from skics._core.laws import quadratic_form
from skics._core.messages import warn
from skics.exceptions import FewClustersWarning

# Beyond this working skewness the sandwich is unsafe; beyond the second, so is the normal law.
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
class Score:
    """The (n, p) columns `z` and (n, k) residuals `r` of a score, whose entries go z first.

    Attributes
    ----------
    weights : (n,) the say of each of a row's members in the pooled moments. `z` is a member's too.
    scales : (n,) what each residual's standard deviation is proportional to.
    law : the values that a residual can take and their chances, if the null hypothesis gives them.
    """

    z: Array
    r: Array
    clusters: Clusters
    weights: Array
    scales: Any = 1.0
    law: tuple[Array, Array] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "scales", np.broadcast_to(self.scales, len(self.z)))

    @cached_property
    def repeats(self) -> Array:
        """How many members each row stands for."""
        return self.clusters.members_per_row

    def is_to_pool(self, variance: str) -> bool:
        """Tell whether an argument that has passed `check_variance` calls for the pooled test."""
        if variance != "auto":
            return variance == "pooled"
        is_worth_it = self.clusters.count >= _FEW_CLUSTERS or self._rarity > _RARE
        return is_worth_it and self.skewness > SKEWED

    def wald(self, total: Array, what: str) -> tuple[float, int]:
        """Return U' V^-1 U for the (p, k) `total`, and its degrees of freedom.

        `what` names the cause for a warning.
        """
        (whiten, shared), basis = self._residual_moments, self._basis
        if not (whiten.size and basis.size):
            return np.nan, 0
        if self.skewness > _VERY_SKEWED:
            warn(
                f"The p-value may be too small: {what} are so rare that fewer than one is expected "
                "in some part of the comparison. Merge rare levels; no test can say much of them.",
                FewClustersWarning,
            )
        sums = self._sums(self.z * self.scales[:, None]) @ basis
        # In these coordinates Z'Z is the identity, and the residuals' columns are uncorrelated.
        parts = zip((basis.T @ total @ whiten).T, shared, strict=True)
        forms = (
            quadratic_form(u, (1 - rho) * np.eye(len(u)) + rho * sums.T @ sums) for u, rho in parts
        )
        return sum(forms), basis.shape[1] * len(shared)

    @cached_property
    def skewness(self) -> float:
        """The working skewness of U, as a sum over rows or over clusters, whichever is larger."""
        whiten = self._residual_moments[0]
        if not (whiten.size and self._basis.size):
            return 0.0
        r, z = self.r @ whiten, self.z * self.scales[:, None]
        of_rows = self._rarity
        of_rows *= _cubes(z @ self._basis, self.repeats, SKEWED / (of_rows or 1))
        rho, ones = self.correlation, np.ones(self.clusters.count)
        totals = self._sums(self.scales[:, None])
        deviations = np.sqrt(rho * totals**2 + (1 - rho) * self._sums(self.scales[:, None] ** 2))
        is_used = totals[:, 0] > 0
        deviations, ones = deviations[is_used], ones[is_used]
        z = self._sums(z)[is_used] * deviations / totals[is_used]
        r = self._sums(r)[is_used] / deviations
        of_clusters = _cubes(r @ _whitening(r.T @ r / len(r)), ones / len(r))
        of_clusters *= _cubes(z @ _whitening(z.T @ z), ones, SKEWED / (of_clusters or 1))
        return max(of_rows, of_clusters)

    @property
    def correlation(self) -> float:
        """That of two residuals of one cluster, on average over their columns."""
        return float(self._residual_moments[1].mean())

    @cached_property
    def _rarity(self) -> float:
        """The skewness of one row's residuals."""
        says = self.repeats * self.weights
        values, chances = self.law or (self.r, says / (says @ self.scales**3))
        return _cubes(values @ self._residual_moments[0], chances)

    @cached_property
    def _basis(self) -> Array:
        return _whitening((self.z.T * (self.repeats * self.scales**2)) @ self.z)

    @cached_property
    def _residual_moments(self) -> tuple[Array, Array]:
        """Return a map to uncorrelated residuals of variance one, and each one's rho."""
        r, scales = self.r * self.weights[:, None], (self.scales * self.weights)[:, None]
        own, units = (r.T * self.repeats) @ r, np.sum(self.repeats * scales[:, 0] ** 2)
        spread = (
            own / (units or 1) if self.law is None else (self.law[0].T * self.law[1]) @ self.law[0]
        )
        whiten = _whitening(spread)
        sums, pairs = self._sums(r), np.sum(self._sums(scales) ** 2) - units
        across = (sums.T @ sums - own) / (pairs if pairs > _NEGLIGIBLE * units else np.inf)
        shared, rotation = np.linalg.eigh(whiten.T @ across @ whiten)
        return whiten @ rotation, np.clip(shared, 0, 1 - 1e-6)

    @cached_property
    def _members(self) -> Any:
        return self.clusters.members(self.repeats).T

    def _sums(self, values: Array) -> Array:
        return self._members @ values


def _whitening(gram: Array) -> Array:
    """Return B with B' gram B = I, without the directions in which it is zero."""
    sizes = np.sqrt(gram.diagonal())
    sizes = np.where(sizes > _NEGLIGIBLE * sizes.max(initial=0), sizes, np.inf)
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    is_kept = values > _NEGLIGIBLE * 100
    return vectors[:, is_kept] / np.sqrt(values[is_kept]) / sizes[:, None]


def _cubes(rows: Array, weights: Array, matters: float = 0.0) -> float:
    """Return the length of the weighted sum of the rows' outer cubes, over the root of their width.

    Where a cheap bound on it is below `matters`, return that.
    """
    q = rows.shape[1] or 1
    bound = float(weights @ np.einsum("na,na->n", rows, rows) ** 1.5 / q**0.5)
    if bound <= matters:
        return bound
    blocks = list(spans(len(rows), block_rows(q)))
    faces = (
        sum((rows[span].T * (weights[span] * column[span])) @ rows[span] for span in blocks)
        for column in rows.T
    )
    return float(np.sqrt(sum(np.sum(face**2) for face in faces) / q))
