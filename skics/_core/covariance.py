"""The cluster sandwich covariances."""

import numpy as np

from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._core.cr2 import cr2_covariance
from skics._core.influence import cross_product, influences
from skics._core.solver import Solution
from skics._core.uncertainty import Uncertainty

COV_TYPES = ("CR0", "CR1", "CR1S", "CR2", "CR3")


def has_sandwich(solution: Solution, clusters: Clusters) -> bool:
    """Tell whether any parameter at all can have a standard error."""
    is_regular = solution.converged and solution.point.scale > 0
    return is_regular and clusters.count > 1 and solution.n_unseen < len(solution.point.theta)


def sandwich(solution: Solution, clusters: Clusters, cov_type: str) -> tuple[Uncertainty, Array]:
    """Return the uncertainty of a fit, and the directions that one cluster determines alone."""
    problem, theta = solution.problem, solution.point.theta
    m, n, rank = clusters.count, len(problem.y), len(theta)
    covariance, geometry, lone = np.zeros((theta.size,) * 2), None, [np.empty((0, rank))]
    noise = problem.resolution(theta) / np.sqrt(m)
    if has_sandwich(solution, clusters):
        if cov_type == "CR2":
            covariance, geometry = cr2_covariance(solution, clusters)
        else:
            covariance = np.zeros(())
            for batch in influences(solution, clusters, leave_out=cov_type == "CR3"):
                covariance = covariance + cross_product(batch.values)
                lone.append(batch.lone)
        if cov_type != "CR3" and _may_have_lone_directions(solution, covariance, noise):
            lone = [lone_directions(solution, clusters)]
        covariance = covariance[: theta.size, : theta.size].copy()  # without any scale
        if cov_type in ("CR1", "CR1S"):
            covariance *= m / (m - 1)
        if cov_type == "CR1S" and n > rank:
            covariance *= (n - 1) / (n - rank)
    uncertainty = Uncertainty(
        cov_type=cov_type,
        n_clusters=m,
        df=np.inf if cov_type == "CR0" else m - 1.0,
        shift=problem.design.shift,
        basis=problem.design.basis,
        covariance=covariance,
        blind=np.vstack([unseen_directions(solution), *lone]),
        noise=noise,
        geometry=geometry,
        aliases=problem.design.aliases(),
    )
    return uncertainty, np.vstack(lone)


def unseen_directions(solution: Solution) -> Array:
    """Return the directions of theta in which the loss has no single minimum."""
    rank = len(solution.point.theta)
    return np.eye(rank)[rank - solution.n_unseen :]


def lone_directions(solution: Solution, clusters: Clusters) -> Array:
    """Return the directions of theta that one cluster determines alone."""
    return np.vstack([batch.lone for batch in influences(solution, clusters, leave_out=True)])


def _may_have_lone_directions(solution: Solution, covariance: Array, noise: Array) -> bool:
    """Spare most fits the search: a lone direction has no scores, so the sandwich is singular."""
    size = len(covariance) // len(noise)  # one outcome's terms, and any scale
    values = np.linalg.eigvalsh(covariance[:size, :size])
    return bool(values[0] <= 1e-5 * values[-1] + 1e6 * noise[0] ** 2)
