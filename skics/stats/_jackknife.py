"""The delete-one-cluster jackknife."""

import numpy as np

from skics._core.arrays import Array


def jackknife_influence(deleted: Array) -> Array:
    """Turn (clusters, ...) delete-one estimates into terms whose squares sum to the variance."""
    return (deleted - deleted.mean(axis=0)) * np.sqrt(1 - 1 / len(deleted))
