"""Row weights for estimators from other libraries."""

from skics._core.arrays import Array, Data
from skics._core.clusters import Clusters
from skics._estimators.inputs import read_codes


def cluster_weights(groups: Data, *, weighting: str = "cluster") -> Array:
    """Return row weights, to pass as ``sample_weight`` to any other estimator.

    Parameters
    ----------
    groups : array-like of shape (n_samples,)
        Each row's cluster id.
    weighting : {"cluster", "observation", "first"}, default="cluster"
        One over the cluster's size; one; or one for each cluster's first row and zero elsewhere.

    Returns
    -------
    weights : ndarray of shape (n_samples,)
        In the order of the rows.

    Examples
    --------
    >>> from skics import cluster_weights
    >>> cluster_weights(["a", "b", "a"])
    array([0.5, 1. , 0.5])
    """
    return Clusters(read_codes(groups)).weights(weighting)
