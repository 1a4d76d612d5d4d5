"""The resampler's two kinds of fit: our own losses in the core, and any other estimator."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.utils import get_tags

from skics._core.arrays import EPS, Array, Data, check_covariance_size
from skics._core.covariance import lone_directions
from skics._core.design import Design, probe_rows
from skics._core.features import Features, read_features
from skics._core.influence import cross_product
from skics._core.losses import SquaredLoss
from skics._core.problem import Problem
from skics._core.regression_draws import RegressionDraws
from skics._core.resampling import (
    Procedure,
    Resampling,
    Tally,
    between,
    check_table_size,
)
from skics._core.sampler import Sampler
from skics._core.solver import solve
from skics._core.tables import as_array, column_labels, columns_of, take_rows, without_column
from skics._core.uncertainty import Uncertainty
from skics._estimators import foreign_models
from skics._estimators.degeneracy import warn_of_aliasing, warn_of_errors
from skics._estimators.foreign_draws import ForeignDraws, level_codes
from skics._estimators.inference import Parameters
from skics._estimators.inputs import Membership, read_labels, read_outcome
from skics._estimators.model import WeightedModel


class Average(NamedTuple):
    """A finished resampling; `merged` is one model that stands for all draws, if there is one."""

    tally: Tally
    classes: Array | None
    merged: Any = None
    parameters: Parameters | None = None
    mc_errors: Array | None = None
    uncertainty: Uncertainty | None = None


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

    def own(self, model: WeightedModel, y: Data) -> Average:
        """Average one of our models, given unfitted."""
        features = read_features(self.table, self.position)
        y, outcomes = model._read_y(y, features.n_rows, self.membership)
        problem = model._pose(features, y, self.membership, "cluster")
        design, m, k = problem.design, self.membership.clusters.count, problem.y.shape[1]
        if m < design.rank:
            raise ValueError(
                f"groups has {m} cluster(s), so a draw of one row from each cannot fit "
                f"{design.rank} terms. Use fewer columns, or a cluster-weighted estimator."
            )
        self._check_sizes(k * design.width)
        aliased = warn_of_aliasing(design, self._terms(design.intercept))
        resampling = self._resampling(y)
        weights, limits = self.membership.sample_weight, model._solver_limits()
        has_residuals = m > design.rank
        per_draw = self.cov_type if has_residuals and self.cov_type != "bootstrap" else None
        draws = RegressionDraws(problem, weights, per_draw, m, *limits)
        tally = self._draw(resampling, draws)
        thetas = tally.table().reshape(-1, k, design.rank)
        theta = thetas.mean(axis=0).T

        uncertainty = None
        if self.cov_type is not None:
            covariance = np.zeros((theta.size,) * 2)
            if has_residuals:
                covariance = self._covariance(resampling, draws, tally)
            noise = problem.resolution(theta) / np.sqrt(m)
            uncertainty = self._uncertainty(
                design.shift, design.basis, covariance, self._lone(problem), noise
            )
            warn_of_errors(uncertainty, uncertainty.blind, self._terms(design.intercept), aliased)
        mc_errors = _mc_errors((thetas - theta.T) @ design.parameters(np.eye(design.rank)).T)
        parameters = Parameters.of(problem, theta, outcomes)
        return Average(
            tally, getattr(model, "classes_", None), model, parameters, mc_errors, uncertainty
        )

    def foreign(self, estimator: Any, y: Data) -> Average:
        """Average any scikit-learn regressor or classifier."""
        n_rows, labels = self.table.shape[0], column_labels(y)
        features = None
        if foreign_models.needs_finite_numbers(estimator):
            features = self.membership.select(read_features(self.table, self.position))
        classes = None
        if is_classifier(estimator):
            y = read_labels(y, n_rows)
            classes = np.unique(self.membership.select(y))
        else:
            y = read_outcome(y, n_rows, several=get_tags(estimator).target_tags.multi_output)
        if foreign_models.is_linear(estimator) or self.cov_type is not None:
            self._check_sizes(len(self.names) + 1)
        resampling = self._resampling(y)
        draws = self._foreign_draws(estimator, self.membership.select(y), features, classes)
        if self.cov_type is not None:
            self._check_has_coefficients(draws, resampling)
        tally = self._draw(resampling, draws)
        if not tally.rows:
            return Average(tally, classes)

        example = tally.models[0] if tally.models else tally.example
        intercept, table = foreign_models.has_intercept(example), tally.table()
        if table.shape[1] % (len(self.names) + intercept):  # coefficients of derived features
            return Average(tally, classes)
        values = table.mean(axis=0).reshape(-1, len(self.names) + intercept)
        merged = None if tally.models else foreign_models.with_parameters(example, values)
        link, uncertainty = None, None
        if features is not None:
            probe = probe_rows(features.n_rows)
            probed = example if merged is None else merged
            link = foreign_models.find_link(
                probed, take_rows(draws.table, probe), features.dense(probe)
            )
        if self.cov_type is not None:
            covariance = self._covariance(resampling, draws, tally)
            uncertainty = self._foreign_uncertainty(covariance, values, features, intercept)
        if classes is not None and len(classes) == len(values):
            labels = classes.tolist()
        outcomes = (
            labels
            if labels and len(labels) == len(values)
            else [f"y{k}" for k in range(len(values))]
        )
        parameters = Parameters(
            values, intercept, link, outcomes if example.coef_.ndim == 2 else None
        )
        return Average(tally, classes, merged, parameters, _mc_errors(table), uncertainty)

    def _terms(self, intercept: bool) -> list[str]:
        return ["intercept"] * intercept + self.names

    def _check_sizes(self, n_parameters: int) -> None:
        check_table_size(self.n_resamples, n_parameters, "n_resamples")
        if self.cov_type is not None:
            check_covariance_size(n_parameters, "Use fewer columns, or cov_type=None.")
        if self.cov_type == "bootstrap":
            check_table_size(self.n_bootstrap, n_parameters, "n_bootstrap")

    def _resampling(self, y: Array) -> Resampling:
        features = (c for at, c in enumerate(columns_of(self.table)) if at != self.position)
        columns = (
            self.membership.select(as_array(c)) for c in itertools.chain(columns_of(y), features)
        )
        weights = [] if self.membership.sample_weight is None else [self.membership.sample_weight]
        sampler = Sampler.by_content(self.membership.clusters, itertools.chain(columns, weights))
        return Resampling(sampler, self.seed, self.n_jobs, self.verbose)

    def _draw(self, resampling: Resampling, procedure: Procedure) -> Tally:
        tally = resampling.within_clusters(procedure, self.n_resamples)
        tally.report(self.n_resamples, "draws")
        return tally

    def _covariance(self, resampling: Resampling, procedure: Procedure, tally: Tally) -> Array:
        if self.cov_type == "sandwich":
            return cross_product(
                tally.totals["influence"] / (self.n_resamples - tally.failures.total())
            )
        if self.cov_type == "monte_carlo":
            return tally.totals["covariance"] / len(tally.table()) - between(tally.table())
        if isinstance(procedure, RegressionDraws):
            procedure = replace(procedure, cov_type=None)
        return between(resampling.bootstrap_averages(procedure, self.n_resamples, self.n_bootstrap))

    def _uncertainty(
        self, shift: Array, basis: Array, covariance: Array, lone: Array, noise: Array
    ) -> Uncertainty:
        m = self.membership.clusters.count
        df = np.inf if self.cov_type == "monte_carlo" else m - 1.0
        return Uncertainty(str(self.cov_type), m, df, shift, basis, covariance, lone, noise)

    def _lone(self, problem: Problem) -> Array:
        """Return the directions that one cluster determines, which the design alone decides."""
        solution = solve(replace(problem, loss=SquaredLoss()), max_iter=1, tol=0)
        return lone_directions(solution, self.membership.clusters)

    def _foreign_draws(
        self, estimator: Any, y: Array, features: Features | None, classes: Array | None
    ) -> ForeignDraws:
        table, weights = without_column(self.table, self.position), self.membership.sample_weight
        if self.membership.rows is not None:
            table = take_rows(table, self.membership.rows)
        if weights is not None:
            foreign_models.weight_argument(estimator)
        if sparse.issparse(table) and not get_tags(estimator).input_tags.sparse:
            raise ValueError(f"X is sparse, but {type(estimator).__name__} needs dense data.")
        design = None
        if features is not None and foreign_models.is_unpenalised(estimator):
            design = Design(features, np.full(len(y), 1 / len(y)), estimator.fit_intercept)
        levels = level_codes(table) if features is None and not sparse.issparse(table) else []
        # Probabilities of absent classes are simply zero; coefficients and margins do not exist.
        takes_any = hasattr(estimator, "predict_proba") and not foreign_models.is_linear(estimator)
        n_classes = 0 if classes is None else len(classes)
        return ForeignDraws(estimator, table, y, weights, design, levels, n_classes, takes_any)

    def _check_has_coefficients(self, draws: ForeignDraws, resampling: Resampling) -> None:
        """Fit a few draws first, rather than learn this after all of them."""
        trial = replace(resampling, n_jobs=1, verbose=0).within_clusters(draws, 2)
        if trial.models and not trial.rows:
            raise ValueError(
                f"cov_type='bootstrap' needs an estimator with coef_, which "
                f"{type(draws.estimator).__name__} lacks. Use cov_type=None; for a Pipeline, put "
                "the resampler inside it as the last step."
            )

    def _foreign_uncertainty(
        self, covariance: Array, values: Array, features: Features | None, intercept: bool
    ) -> Uncertainty:
        (k, width), m = values.shape, self.membership.clusters.count
        sizes, lone = np.ones(width), np.empty((0, width))
        if features is not None:
            weights, zeros = self.membership.weights("cluster"), np.zeros((features.n_rows, 1))
            problem = Problem.build(features, zeros, weights, SquaredLoss(), intercept)
            sizes = np.hypot(problem.design.norms, problem.design.shift)
            sizes[sizes == 0] = 1
            lone = problem.design.parameters(self._lone(problem).T).T * sizes
        # Theta is the parameters in units of their columns, as a penalty can identify aliased ones.
        covariance = covariance * np.outer(np.tile(sizes, k), np.tile(sizes, k)) * (m > 1)
        noise = 64 * EPS * np.abs(values) @ sizes
        uncertainty = self._uncertainty(
            np.zeros(width), np.diag(1 / sizes), covariance, lone, noise
        )
        warn_of_errors(uncertainty, lone, self._terms(intercept), np.zeros(width, dtype=bool))
        return uncertainty


def _mc_errors(draws: Array) -> Array:
    """Return the standard error of the mean of each value over draws."""
    if len(draws) < 2:
        return np.full(draws[0].size, np.nan)
    return draws.std(axis=0, ddof=1).ravel() / np.sqrt(len(draws))
