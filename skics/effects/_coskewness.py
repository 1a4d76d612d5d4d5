"""The moments from which the skewness of any mean, or of a contrast of means, follows.

A mean whose gradient in theta is G errs by sum_ij z_ij e_ij, where e_ij is a row's residual and

    z_ij = w_ij x_ij' A^-1 G.

That does not depend on how the formula codes its terms.
"""

from typing import cast

import numpy as np

from skics._core.arrays import Array, block_rows
from skics._core.skewness import Coskewness
from skics._estimators.model import Fit
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.influence import Bread


def coskewness_of(fit: Fit, gradients: Array) -> Coskewness | None:
    """Measure means with these (n, rank) gradients, unless the fit found nothing skewed."""
    support = cast(ModelCovariance, fit.uncertainty).support
    if support is None or not (support.skewness.any() or support.long_tail.any()):
        return None
    objective, clusters, n_means = fit.solution.objective, fit.clusters, len(gradients)
    design, half = objective.design, Bread.of(fit.solution).half[: objective.rank]
    # A row with several linear predictors is taken to have one residual for all.
    to_design = objective.coordinates.predictors().sum(axis=0)
    coef = design.block_basis @ to_design @ half @ (np.nan_to_num(gradients) @ half).T
    counts = clusters.members_per_row
    squares, cubes, cluster_squares, cluster_cubes = np.zeros((4, n_means, n_means))

    def z_of(rows: Array) -> Array:
        """Return z summed over each row's members, and add to the sums that need no clusters."""
        z = design.block(rows).times(coef).T * objective.weights[rows]
        of_member = z / counts[rows]
        squares[:] += of_member @ z.T
        cubes[:] += of_member**2 @ z.T
        return z

    for _, sums in clusters.sums_in_blocks(z_of, block_rows(max(n_means, design.width))):
        cluster_squares += sums @ sums.T
        cluster_cubes += sums**2 @ sums.T
    return Coskewness(support.errors, squares, cubes, cluster_squares, cluster_cubes)
