"""Notice when the ids leak: into the features, or from the training rows into the scored ones."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._core.messages import listing, warn
from skics._inputs.containers import as_array, as_table, columns_of
from skics._inputs.dataset import Dataset
from skics._inputs.numeric import narrowed
from skics._inputs.survival import from_records
from skics.exceptions import SuspiciousGroupsWarning

_OPENING = "The scored rows share clusters"


class Fingerprint(NamedTuple):
    """The sorted hashes of the clusters' ids, and one of all rows' ids and outcomes together."""

    clusters: Array
    rows: int

    @classmethod
    def of(cls, data: Dataset) -> "Fingerprint":
        clusters = _hashes(narrowed(np.asarray(data.ids_of_clusters())))
        of_ids = clusters @ data.membership.clusters.sizes.astype(np.uint64)
        columns = [] if data.y is None else columns_of(as_table(from_records(data.y)))
        totals = [_hashes(narrowed(as_array(column))).sum() for column in columns]
        of_outcomes = np.array(totals, dtype=np.uint64).sum()
        return cls(np.sort(clusters), int(of_ids ^ of_outcomes))


def _hashes(values: Array) -> Array:
    """Hash numbers by their value, whatever their type, and all else by its text."""
    if values.dtype.kind in "biuf":
        as_floats = values.astype(float)
        is_exact = values.dtype.kind == "f" or (as_floats.astype(values.dtype) == values).all()
        return pd.util.hash_array(as_floats if is_exact else values)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return pd.util.hash_array(distinct.astype(str).astype(object), categorize=False)[codes]


def warn_of_shared_clusters(training: Fingerprint, data: Dataset) -> None:
    """Warn if the data share clusters with the training data, unless they are those very data."""
    scored = Fingerprint.of(data)
    nearest = training.clusters.take(training.clusters.searchsorted(scored.clusters), mode="clip")
    if scored.rows != training.rows and (nearest == scored.clusters).any():
        warn(
            f"{_OPENING} with the rows that the model was fitted to, so the score is too good for "
            "new clusters. Split with ClusterKFold. If these are new clusters that reuse old "
            "labels, or you mean to predict new rows of known ones, call "
            f"warnings.filterwarnings('ignore', message='{_OPENING}').",
            SuspiciousGroupsWarning,
        )


def warn_of_features_from_ids(ids_label: Any, labels: list[Any] | None) -> None:
    """Warn of columns that are named as PolynomialFeatures names its products with the ids."""
    if not isinstance(ids_label, str) or labels is None:
        return
    others = [label for label in labels if isinstance(label, str) and label != ids_label]
    products = {f"{ids_label}^2"}
    products |= {name for one in others for name in (f"{ids_label} {one}", f"{one} {ids_label}")}
    if found := [label for label in others if label in products]:
        warn(
            f"The features {listing(found)} seem to be made from the ids in {ids_label!r}. Keep "
            "that column out of any transformer, with a ColumnTransformer that passes it through.",
            SuspiciousGroupsWarning,
        )
