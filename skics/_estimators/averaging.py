"""What resampling our own models and other estimators have in common."""

import itertools
import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Array, Data, check_covariance_size
from skics._core.clusters import Clusters
from skics._core.covariance import lone_directions
from skics._core.influence import cross_product
from skics._core.losses import SquaredLoss
from skics._core.problem import Problem
from skics._core.resampling import (
    Procedure,
    Resampling,
    Tally,
    between,
    check_table_size,
)
from skics._core.sampler import Sampler
from skics._core.solver import solve
from skics._core.tables import as_array, columns_of
from skics._core.uncertainty import Uncertainty
from skics._estimators.inference import Parameters
from skics._estimators.inputs import Membership

_REPEATED_DRAWS = 3


class Average(NamedTuple):
    """A finished resampling; `merged` is one model that stands for all draws, if there is one."""

    tally: Tally
    classes: Array | None
    merged: Any = None
    parameters: Parameters | None = None
    mc_errors: Array | None = None
    uncertainty: Uncertainty | None = None
    rule: str | None = None


@dataclass(frozen=True)
class Averager:
    """The data and settings of one resampling; the ids are at `position` in `table`, if at all."""

    table: Data
    position: int | None
    membership: Membership
    names: list[str]
    cov_type: str | None
    n_resamples: int
    n_bootstrap: int
    seed: int
    n_jobs: int | None
    verbose: int

    def terms(self, intercept: bool) -> list[str]:
        return ["intercept"] * intercept + self.names

    def check_sizes(self, n_parameters: int) -> None:
        check_table_size(self.n_resamples, n_parameters, "n_resamples")
        if self.cov_type is not None:
            check_covariance_size(n_parameters, "Use fewer columns, or cov_type=None.")
        if self.cov_type == "bootstrap":
            check_table_size(self.n_bootstrap, n_parameters, "n_bootstrap")

    def resampling(self, y: Array) -> Resampling:
        features = (c for at, c in enumerate(columns_of(self.table)) if at != self.position)
        columns = (
            self.membership.select(as_array(c)) for c in itertools.chain(columns_of(y), features)
        )
        weights = [] if self.membership.sample_weight is None else [self.membership.sample_weight]
        sampler = Sampler.by_content(self.membership.clusters, itertools.chain(columns, weights))
        return Resampling(sampler, self.seed, self.n_jobs, self.verbose)

    def draw(self, resampling: Resampling, procedure: Procedure) -> Tally:
        tally = resampling.within_clusters(procedure, self.n_resamples)
        tally.report(self.n_resamples, "draws")
        if tally.unheard_in - {os.getpid()}:
            # Threads of other processes showed their warnings there. Repeat a few draws for ours.
            n_repeated = min(self.n_resamples, _REPEATED_DRAWS)
            again = replace(resampling, n_jobs=1, verbose=0).within_clusters(procedure, n_repeated)
            Tally(notices=again.notices).report(n_repeated, "draws that were checked for warnings")
        return tally

    def covariance(self, resampling: Resampling, procedure: Procedure, tally: Tally) -> Array:
        if self.cov_type == "sandwich":
            return cross_product(
                tally.totals["influence"] / (self.n_resamples - tally.failures.total())
            )
        if self.cov_type == "monte_carlo":
            table = tally.table()
            return tally.totals["covariance"] / len(table) - between(table)
        return between(resampling.bootstrap_averages(procedure, self.n_resamples, self.n_bootstrap))

    def uncertainty(
        self,
        shift: Array,
        basis: Array,
        covariance: Array,
        lone: Array,
        noise: Array,
        aliases: Array | None,
    ) -> Uncertainty:
        m = self.membership.clusters.count
        df = np.inf if self.cov_type == "monte_carlo" else m - 1.0
        return Uncertainty(
            str(self.cov_type), m, df, shift, basis, covariance, lone, noise, None, aliases
        )


def lone_in_design(problem: Problem, clusters: Clusters) -> Array:
    """Return the directions that one cluster determines, which the design alone decides."""
    return lone_directions(solve(replace(problem, loss=SquaredLoss()), max_iter=1, tol=0), clusters)


def mc_errors_of(draws: Array) -> Array:
    """Return the standard error of the mean of each value over draws."""
    if len(draws) < 2:
        return np.full(draws[0].size, np.nan)
    return draws.std(axis=0, ddof=1).ravel() / np.sqrt(len(draws))
