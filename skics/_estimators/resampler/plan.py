"""What resampling our own models and other estimators have in common."""

import itertools
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skics._core.arrays import Array, check_covariance_size, cross_product
from skics._core.clusters import Clusters
from skics._inputs.containers import as_array, columns_of
from skics._inputs.dataset import Dataset
from skics._resampling.draws import Procedure, Resampling, Tally, between, check_table_size
from skics._resampling.sampler import Sampler
from skics._sandwich.fitted import ModelCovariance

_REPEATED_DRAWS = 3


@dataclass(frozen=True)
class Plan:
    """The data and settings of one resampling."""

    data: Dataset
    names: list[str]
    cov_type: str | None
    n_resamples: int
    n_bootstrap: int
    seed: int
    n_jobs: int | None
    verbose: int

    @property
    def clusters(self) -> Clusters:
        return self.data.membership.clusters

    def check_sizes(self, n_parameters: int) -> None:
        check_table_size(self.n_resamples, n_parameters, "n_resamples")
        if self.cov_type is not None:
            check_covariance_size(n_parameters, "Use fewer columns, or cov_type=None.")
        if self.cov_type == "bootstrap":
            check_table_size(self.n_bootstrap, n_parameters, "n_bootstrap")

    def resampling(self, y: Array) -> Resampling:
        table, rows = self.data.table, self.data.membership
        features = (c for at, c in enumerate(columns_of(table)) if at != self.data.position)
        columns = (rows.select(as_array(c)) for c in itertools.chain(columns_of(y), features))
        weights = [] if rows.member_weights is None else [rows.member_weights]
        contents = itertools.chain(columns, weights)
        if rows.members is None:
            sampler = Sampler.by_content(rows.clusters, contents, rows.counts)
        else:
            sampler = Sampler.of_members(rows.clusters, rows.members, contents)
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

    def uncertainty(self, **parts: Any) -> ModelCovariance:
        return ModelCovariance(str(self.cov_type), self.clusters.count, **parts)


def mc_errors_of(draws: Array) -> Array:
    """Return the standard error of the mean of each value over draws."""
    if len(draws) < 2:
        return np.full(draws[0].size, np.nan)
    return draws.std(axis=0, ddof=1).ravel() / np.sqrt(len(draws))
