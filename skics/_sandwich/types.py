"""What each `cov_type` means. A new one is an entry here, and a function for its influences."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._fitting.solver import Solution
from skics._sandwich.cr2 import cr2_influences
from skics._sandwich.geometry import Geometry
from skics._sandwich.influence import Bread, Influences, leave_out_influences, plain_influences

# Batches of the clusters' influences u_i, and what any degrees of freedom of their own need.
Corrected: TypeAlias = tuple[Iterable[Influences], Geometry | None]
# A cluster that is all of a mean has no influence on it, which must not become 0 / 0.
_LEAST_REMAINDER = 1e-12


def uncorrected(solution: Solution, clusters: Clusters) -> Corrected:
    """Return A^-1 s_i."""
    return plain_influences(Bread.of(solution), clusters), None


def _leave_out(solution: Solution, clusters: Clusters) -> Corrected:
    return leave_out_influences(solution, clusters), None


def _for_clusters(m: int, n_rows: float, rank: int) -> float:
    return m / (m - 1)


def _for_clusters_and_rows(m: int, n_rows: float, rank: int) -> float:
    return m / (m - 1) * ((n_rows - 1) / (n_rows - rank) if n_rows > rank else 1)


class CovType(NamedTuple):
    """A way to estimate a covariance.

    Attributes
    ----------
    influences : of a model's clusters; None for the resampler's types, which come from its draws.
    power : outside a model, an influence is divided by this power of one minus the cluster's share.
    factor : what the covariance is multiplied by, given the numbers of clusters, rows and terms.
    reference : the distribution for tests: "normal", "t" on M - 1 df, or "satterthwaite".
    """

    influences: Callable[[Solution, Clusters], Corrected] | None = None
    power: float = 0.0
    factor: Callable[[int, float, int], float] = lambda m, n_rows, rank: 1.0
    reference: str = "t"

    @property
    def has_own_df(self) -> bool:
        return self.reference == "satterthwaite"

    def correction(self, shares: Array) -> Array:
        """Return (1 - W_i)^-power, which undoes a cluster's pull on a mean of which it has W_i."""
        return np.maximum(1 - shares, _LEAST_REMAINDER) ** -self.power

    def df(self, n_clusters: int) -> float:
        """Return the degrees of freedom; where each contrast has its own, the most they can be."""
        return np.inf if self.reference == "normal" else n_clusters - 1.0

    def wording(self, n_clusters: int) -> str:
        """Name the reference distribution for a reader."""
        df = "Satterthwaite's" if self.has_own_df else n_clusters - 1
        return "normal" if self.reference == "normal" else f"t on {df} df"


COV_TYPES = {
    "CR0": CovType(uncorrected, reference="normal"),
    "CR1": CovType(uncorrected, factor=_for_clusters),
    "CR1S": CovType(uncorrected, factor=_for_clusters_and_rows),
    "CR2": CovType(cr2_influences, power=0.5, reference="satterthwaite"),
    "CR3": CovType(_leave_out, power=1.0),
    "sandwich": CovType(power=1.0),
    "monte_carlo": CovType(reference="normal"),
    "bootstrap": CovType(),
}
SANDWICHES = tuple(name for name, kind in COV_TYPES.items() if kind.influences)
OF_DRAWS = tuple(name for name in COV_TYPES if name not in SANDWICHES)


def influences(solution: Solution, clusters: Clusters, cov_type: str) -> Corrected:
    """Return the influences under one of `SANDWICHES`, before any factor."""
    return (COV_TYPES[cov_type].influences or uncorrected)(solution, clusters)
