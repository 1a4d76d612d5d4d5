"""Resample one of our own models, inside the core."""

import numpy as np

from skics._core.arrays import Data
from skics._core.features import read_features
from skics._core.regression_draws import RegressionDraws
from skics._estimators.averaging import Average, Averager, lone_in_design, mc_errors_of
from skics._estimators.degeneracy import warn_of_aliasing, warn_of_errors
from skics._estimators.inference import Parameters
from skics._estimators.model import WeightedModel


def average_own(run: Averager, model: WeightedModel, y: Data) -> Average:
    """Average one of our models, given unfitted."""
    features = read_features(run.table, run.position)
    y, outcomes = model._read_y(y, features.n_rows, run.membership)
    problem = model._pose(features, y, run.membership, "cluster")
    design, m, k = problem.design, run.membership.clusters.count, problem.y.shape[1]
    if m < design.rank:
        raise ValueError(
            f"groups has {m} cluster(s), so a draw of one row from each cannot fit "
            f"{design.rank} terms. Use fewer columns, or a cluster-weighted estimator."
        )
    run.check_sizes(k * design.width)
    aliased = warn_of_aliasing(design, run.terms(design.intercept))
    resampling = run.resampling(y)
    weights, limits = run.membership.sample_weight, model._solver_limits()
    has_residuals = m > design.rank
    per_draw = run.cov_type if has_residuals and run.cov_type != "bootstrap" else None
    draws = RegressionDraws(problem, weights, per_draw, m, *limits)
    tally = run.draw(resampling, draws)
    thetas = tally.table().reshape(-1, k, design.rank)
    theta = thetas.mean(axis=0).T

    uncertainty = None
    if run.cov_type is not None:
        covariance = np.zeros((theta.size,) * 2)
        if has_residuals:
            covariance = run.covariance(resampling, draws, tally)
        noise = problem.resolution(theta) / np.sqrt(m)
        uncertainty = run.uncertainty(
            design.shift,
            design.basis,
            covariance,
            lone_in_design(problem, run.membership.clusters),
            noise,
            design.aliases(),
        )
        warn_of_errors(uncertainty, uncertainty.blind, run.terms(design.intercept), aliased)
    mc_errors = mc_errors_of((thetas - theta.T) @ design.terms().T)
    parameters = Parameters.of(problem, theta, outcomes)
    return Average(
        tally, getattr(model, "classes_", None), model, parameters, mc_errors, uncertainty
    )
