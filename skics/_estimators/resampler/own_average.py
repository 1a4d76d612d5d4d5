"""Average the draws of one of our own models."""

from dataclasses import replace

import numpy as np

from skics._core.arrays import Array
from skics._estimators.model import WeightedModel
from skics._estimators.resampler.own_draws import OwnDraws
from skics._estimators.resampler.plan import Plan
from skics._fitting.objective import Objective
from skics._fitting.solver import Solution
from skics._resampling.draws import Tally
from skics._sandwich.covariance import hessian_df_of_terms, skewness_at
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.influence import single_cluster_in_design
from skics._sandwich.occasions import occasions_among
from skics._sandwich.support import support_of


def draw_own(
    plan: Plan, objective: Objective, y: Array, model: WeightedModel
) -> tuple[Tally, Array]:
    """Return the tally of the draws, and the covariance of their mean theta."""
    m, rank = plan.clusters.count, objective.rank
    least = 1 if objective.is_penalised else rank  # the rows that determine a fit
    if m < least:
        raise ValueError(
            f"groups has {m} cluster(s), so a draw of one row from each cannot fit "
            f"{rank} terms. Use fewer columns, a base with alpha above 0, or a cluster-weighted "
            "estimator."
        )
    plan.check_sizes(objective.y.shape[1] * len(objective.coordinates.columns()))
    resampling, has_covariance = plan.resampling(y), m > least and plan.cov_type is not None
    per_draw = plan.cov_type if has_covariance and plan.cov_type != "bootstrap" else None
    rows, settings = plan.data.membership, (*model._solver_limits(), model._alpha())
    draws = OwnDraws(objective, rows.member_weights, per_draw, m, *settings, rows.members)
    tally = plan.draw(resampling, draws)
    if not has_covariance:
        return tally, np.zeros((tally.rows[0].shape[1],) * 2)
    return tally, plan.covariance(resampling, draws, tally)


def own_uncertainty(
    plan: Plan, objective: Objective, theta: Array, covariance: Array, weighted: Solution
) -> ModelCovariance:
    """Return all that inference needs of the mean theta, beside the `weighted` fit."""
    (shift, basis) = objective.coordinates.shift_and_basis()
    design = objective.design
    weights = objective.weights
    columns = objective.coordinates.columns()
    support = support_of(
        design,
        weights,
        plan.clusters,
        columns,
        objective.strata,
        skewness_at(weighted, plan.data.membership),
    )
    of_design = objective.coordinates.lift_directions(
        single_cluster_in_design(design, weights, plan.clusters)
    )
    return plan.uncertainty(
        shift=shift,
        basis=basis,
        covariance=covariance,
        inestimable=np.vstack([of_design, objective.single_cluster_outcomes(plan.clusters)]),
        rounding_error=objective.resolution(theta) / np.sqrt(plan.clusters.count),
        aliases=design.aliases(),
        support=support,
        occasions=occasions_among(design, plan.data.membership, "cluster")[columns],
        is_penalised=objective.is_penalised,
        hessian_df=objective.hessian_df,
        hessian_df_of_terms=hessian_df_of_terms(weighted, plan.clusters),
    )


def with_resampling_gaps(
    uncertainty: ModelCovariance, weighted: Solution, average: Array, mc_errors: Array
) -> ModelCovariance:
    """Record how far the average is from the `weighted` fit, which both are meant to estimate.

    Each draw has the bias of a small fit. Averaging keeps that, but shrinks the error.
    """
    gaps = np.abs(weighted.objective.parameters(weighted.theta).ravel() - average)
    errors = uncertainty.parameter_errors()
    return replace(uncertainty, resampling_gaps=np.array([gaps, mc_errors]) / errors)
