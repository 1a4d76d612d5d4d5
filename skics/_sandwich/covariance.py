"""The cluster sandwich covariance, sum_i u_i u_i'.

With s_i a cluster's score and A the Hessian, the influence u_i is A^-1 s_i before any correction.
"""

from typing import cast

import numpy as np

from skics._core.arrays import Array, cross_product, is_well_conditioned
from skics._core.clusters import Clusters
from skics._core.skewness import Skewness, Values
from skics._fitting.coupled import Coupled
from skics._fitting.objective import Objective
from skics._fitting.solver import Solution
from skics._inputs.membership import Membership
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.geometry import Geometry
from skics._sandwich.influence import (
    Bread,
    Influences,
    plain_covariance,
    single_cluster_directions,
    single_cluster_in_design,
)
from skics._sandwich.occasions import occasions_among
from skics._sandwich.support import FEW_EFFECTIVE, Weighted, support_of
from skics._sandwich.types import COV_TYPES, influences, uncorrected

# A sandwich whose eigenvalues span more than this may be singular.
_NEARLY_SINGULAR = 1e-5


def has_sandwich(solution: Solution, clusters: Clusters) -> bool:
    """Tell whether any parameter at all can have a standard error."""
    is_regular = solution.converged and not solution.is_exact and clusters.count > 1
    return is_regular and len(solution.undetermined) < solution.objective.rank


def skewness_at(solution: Solution, membership: Membership) -> Skewness:
    """Return the skewness of a fit's errors, or none if it has no residuals to speak of."""
    if not has_sandwich(solution, membership.clusters):
        return Skewness()
    skewness = solution.objective.skewness(solution.theta, membership.clusters)
    return skewness._replace(values=Values.RATES) if "exposure" in membership.amounts else skewness


def hessian_df_of_terms(solution: Solution, clusters: Clusters) -> Array | None:
    """Return the objective's method of that name, if the fit has a Hessian to speak of."""
    if not has_sandwich(solution, clusters):
        return None
    return solution.objective.hessian_df_of_terms(solution.theta, solution.hessian)


def sandwich(
    solution: Solution, posed: Objective, membership: Membership, cov_type: str, weighting: str
) -> tuple[ModelCovariance, Array, list[Influences]]:
    """Return a fit's uncertainty, the directions that one cluster determines alone, and influences.

    Those are all their batches if they were made at once, and otherwise none.
    `posed` is the objective as the solver got it, whose design is orthonormal under its weights.
    """
    objective, size, clusters = solution.objective, solution.estimate.size, membership.clusters
    m, columns = clusters.count, objective.coordinates.columns()
    skewness = skewness_at(solution, membership)
    informed = None if COV_TYPES[cov_type].has_own_df else _under_hessian(solution)
    support = support_of(
        posed.design, posed.weights, clusters, columns, posed.strata, skewness, informed
    )
    covariance, geometry, single_cluster = np.zeros((size, size)), None, solution.undetermined[:0]
    rounding_error = objective.resolution(solution.theta) / np.sqrt(m)
    kept_influences: list[Influences] = []
    if has_sandwich(solution, clusters):
        covariance, geometry, single_cluster, kept_influences = _cross_product(
            solution, clusters, cov_type
        )
        is_known = len(single_cluster) or objective.is_penalised  # which keeps leverages below 1
        if not is_known and _may_be_singular(covariance, rounding_error):
            single_cluster = single_cluster_directions(solution, clusters)
        others = [objective.single_cluster_outcomes(clusters)]
        if objective.hides_leverage and support.effective.min() < FEW_EFFECTIVE:
            others.append(_single_cluster_if_hidden(solution, posed, clusters))
        single_cluster = np.vstack([single_cluster, *others])
        factor = COV_TYPES[cov_type].factor(m, membership.sizes.sum(), objective.rank)
        covariance = covariance[:size, :size] * factor  # without any nuisance
    uncertainty = ModelCovariance(
        cov_type,
        m,
        *objective.coordinates.shift_and_basis(),
        covariance=covariance,
        inestimable=np.vstack([solution.undetermined, single_cluster]),
        rounding_error=rounding_error,
        geometry=geometry,
        aliases=posed.design.aliases(),
        support=support,
        occasions=occasions_among(posed.design, membership, weighting)[columns],
        is_penalised=objective.is_penalised,
        hessian_df=objective.hessian_df,
        hessian_df_of_terms=hessian_df_of_terms(solution, clusters),
    )
    return uncertainty, single_cluster, kept_influences


def _under_hessian(solution: Solution) -> Weighted | None:
    """Return the design under the Hessian's weights, if the variance grows with the mean.

    A few rows with large means may then hold most of the information.
    """
    objective = solution.objective
    if objective.is_penalised or not solution.is_regular:
        return None
    if (weights := objective.information_weights(solution.theta)) is None:
        return None
    total = weights.sum()
    return Weighted(objective.design.orthonormal_under(solution.hessian / total), weights / total)


def _cross_product(
    solution: Solution, clusters: Clusters, cov_type: str
) -> tuple[Array, Geometry | None, Array, list[Influences]]:
    """Return the sum of u_i u_i', any geometry, single-cluster directions, and kept batches."""
    covariance, found = np.zeros(()), [solution.undetermined[:0]]
    if COV_TYPES[cov_type].influences is uncorrected:
        return plain_covariance(Bread.of(solution), clusters), None, found[0], []
    batches, geometry = influences(solution, clusters, cov_type)
    for batch in batches:
        covariance = covariance + cross_product(batch.values)
        found.append(batch.single_cluster)
    return covariance, geometry, np.vstack(found), batches if isinstance(batches, list) else []


def _single_cluster_if_hidden(solution: Solution, posed: Objective, clusters: Clusters) -> Array:
    """Search the design, since a cluster's Hessian and score hide its leverage.

    Linked rows share that Hessian, and the rows on a fitted quantile keep its score from zero.
    """
    objective, informative = solution.objective, posed
    if objective.design is not posed.design:
        informative = cast(Coupled, objective).on_informative_rows(solution.theta)
    found = single_cluster_in_design(informative.design, informative.weights, clusters)
    return (
        informative.coordinates.lift_directions(found)
        @ objective.coordinates.map_from(informative.coordinates).T
    )


def _may_be_singular(covariance: Array, rounding_error: Array) -> bool:
    """Spare most fits the search: where one cluster has leverage 1, all scores are zero."""
    size = len(covariance) // len(rounding_error)  # one outcome's terms, and any nuisance
    least = 1e6 * rounding_error[0] ** 2
    if is_well_conditioned(covariance[:size, :size], _NEARLY_SINGULAR, least):
        return False
    values = np.linalg.eigvalsh(covariance[:size, :size])
    return bool(values[0] <= _NEARLY_SINGULAR * values[-1] + least)
