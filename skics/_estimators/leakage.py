"""Notice when scored rows come from clusters that a model was fitted to."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._core.messages import warn
from skics._inputs.dataset import Dataset
from skics.exceptions import SuspiciousGroupsWarning

_OPENING = "The scored rows share clusters"


class Fingerprint(NamedTuple):
    """A hash of each cluster's id, and one of all the rows' ids and outcomes in any order."""

    clusters: Array
    rows: int

    @classmethod
    def of(cls, data: Dataset) -> "Fingerprint":
        clusters = _hashes(data.cluster_ids().to_numpy())
        of_ids = clusters @ data.membership.clusters.sizes.astype(np.uint64)
        of_outcomes = _hashes(np.asarray(data.y).ravel()).sum()
        return cls(np.sort(clusters), int(of_ids ^ of_outcomes))


def _hashes(values: Array) -> Array:
    """Hash numbers by their value, whatever their type, and all else by its text."""
    if values.dtype.kind in "biuf":
        as_floats = values.astype(float)
        is_exact = values.dtype.kind == "f" or (as_floats.astype(values.dtype) == values).all()
        return pd.util.hash_array(as_floats if is_exact else values)
    return pd.util.hash_array(values.astype(str).astype(object))


def warn_of_shared_clusters(training: Fingerprint, data: Dataset) -> None:
    """Warn if the data share clusters with the training data, unless they are those very data."""
    scored = Fingerprint.of(data)
    if scored.rows != training.rows and np.isin(scored.clusters, training.clusters).any():
        warn(
            f"{_OPENING} with the rows that the model was fitted to, so the score is too good for "
            "new clusters. Split with GroupKFold. If you mean to predict new rows of known "
            f"clusters, call warnings.filterwarnings('ignore', message='{_OPENING}').",
            SuspiciousGroupsWarning,
        )
