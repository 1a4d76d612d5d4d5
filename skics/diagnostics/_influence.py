"""How much each cluster moves each parameter."""

from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Data, check_memory, times
from skics._core.directions import depends_on
from skics._core.docstrings import shared_docs
from skics._core.messages import listing, warn
from skics._estimators.model import WeightedModel, check_kind, fit_clone
from skics._sandwich.covariance import has_sandwich
from skics._sandwich.influence import gathered, leave_out_influences
from skics.exceptions import DegenerateDataWarning


@shared_docs
def cluster_influence(
    estimator: Any, X: Data, y: Data = None, *, groups: Data = None, **fit_params: Data
) -> pd.DataFrame:
    """Return each parameter's estimate less its estimate without each cluster.

    That is exact for least squares, and one Newton step towards the refit for the other models.

    Parameters
    ----------
    estimator : a cluster-weighted model, or a Pipeline that ends in one
        It is cloned; its ``cov_type`` is ignored.
    {X_y_groups}
    {fit_params}

    Returns
    -------
    table : DataFrame of shape (n_clusters, n_params)
        Indexed by the cluster ids, with a column for each row of the model's ``summary``.

    See Also
    --------
    skics.diagnostics.weighting_test : A test of informative size, given covariates.

    Notes
    -----
    The influence of cluster :math:`i` is :math:`(A - A_i)^{-1} s_i`, where :math:`s_i` is its
    weighted score and :math:`A_i` is its part of the Hessian :math:`A`. The CR3 covariance is the
    sum of the outer products of these vectors.

    References
    ----------
    {mancl_2001}

    Examples
    --------
    >>> import skics
    >>> pups = skics.datasets.load_rat_pups().frame
    >>> model = skics.ClusterWeightedLinearRegression(formula="weight ~ treatment + sex")
    >>> skics.diagnostics.cluster_influence(model, pups, groups="litter").shape
    (27, 4)
    """
    check_kind(estimator, WeightedModel, "one of the ClusterWeighted regression models")
    fit = fit_clone(estimator, X, y, {"groups": groups, **fit_params}, cov_type=None)
    solution, coordinates, m = fit.solution, fit.solution.objective.coordinates, fit.clusters.count
    check_memory(3.0 * m * len(fit.index), "A table of clusters by parameters", "Use fewer terms.")
    terms, values = coordinates.terms(), np.full((m, len(fit.index)), np.nan)
    if has_sandwich(solution, fit.clusters):
        found = gathered(leave_out_influences(solution, fit.clusters, for_variance=False))
        rare = solution.objective.single_cluster_outcomes(fit.clusters)
        is_lost = depends_on(terms, np.vstack([solution.undetermined, found.single_cluster, rare]))
        is_lost |= ~coordinates.is_kept()
        values = np.where(is_lost, np.nan, times(found.values, terms.T)).reshape(m, -1)
    if (is_lost := np.isnan(values[0])).any():
        warn(
            f"The influences on {listing(fit.index[is_lost])} are NaN: those have no estimate, or "
            "would have none without some one cluster.",
            DegenerateDataWarning,
        )
    return pd.DataFrame(values, fit.data.cluster_ids(), fit.index)
