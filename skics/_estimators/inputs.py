"""Read the outcome and the cluster ids that come with X."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import column_or_1d

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes, check_lengths
from skics._core.clusters import Clusters
from skics._core.features import DROP_OR_IMPUTE
from skics._core.ids import encode
from skics._core.messages import is_called_from, listing, warn
from skics._core.numeric import check_present, float_array, narrowed, read_sample_weight
from skics._core.tables import as_array, column_at, own_order
from skics.exceptions import SuspiciousGroupsWarning

HOW_TO_PASS_GROUPS = (
    "Pass groups= directly. In a search or cross-validation, groups reaches only the splitter "
    "unless you call sklearn.set_config(enable_metadata_routing=True). Or keep the ids in a column "
    "of X, and name it with groups_column=."
)


# Sample weights are taken for size weights if, in logs, sizes leave this share of their spread.
_NEARLY_SIZE_WEIGHTS = 0.5


class Membership(NamedTuple):
    """The clusters of the rows that count, which are `rows` (None for all).

    `ids` has a code for every row, and is None if no ids were given.
    """

    clusters: Clusters
    rows: Array | None
    sample_weight: Array | None
    ids: Array | None

    @property
    def has_ids(self) -> bool:
        return self.ids is not None

    def weights(self, weighting: str) -> Array:
        """Return the weight of each row that counts."""
        weights = self.clusters.weights(weighting)
        if self.sample_weight is None:
            return weights
        if weighting == "cluster" and np.ptp(weights) > 0:
            left = np.log(self.sample_weight / weights).std()
            if left < _NEARLY_SIZE_WEIGHTS * np.log(weights).std():
                warn(
                    "sample_weight is nearly one over the cluster size, which skics applies by "
                    "itself, so rows now weigh one over its square. Leave sample_weight out.",
                    SuspiciousGroupsWarning,
                )
        return weights * self.sample_weight

    def all_weights(self, weighting: str, n_rows: int) -> Array:
        """Return the weight of every row, which is zero for absent ones."""
        weights = np.zeros(n_rows)
        weights[slice(None) if self.rows is None else self.rows] = self.weights(weighting)
        return weights

    def select(self, values: Any) -> Any:
        """Return the entries of an array, or of `Features`, for the rows that count."""
        if self.rows is None:
            return values
        return values[self.rows] if isinstance(values, np.ndarray) else values.subset(self.rows)

    def first_rows(self) -> "Membership":
        """Keep only each cluster's first row."""
        first = self.clusters.order[self.clusters.starts]
        return Membership(
            Clusters(np.arange(len(first))),
            first if self.rows is None else self.rows[first],
            None if self.sample_weight is None else self.sample_weight[first],
            self.ids,
        )


def read_membership(
    X: Data, y: Data, groups: Data, sample_weight: Data, position: int | None
) -> Membership:
    """Take ids from `groups`, or from column `position` of the table `X`, or from nowhere."""
    check_indexes(X=X, y=y, groups=groups, sample_weight=sample_weight)
    n_rows, name = X.shape[0], "groups"
    if position is not None:
        if groups is not None:
            raise ValueError(
                "Both groups and groups_column were given, and they might disagree. Use one."
            )
        groups, name = column_at(X, position), "groups_column"
    codes = np.arange(n_rows) if groups is None else read_codes(groups, name)
    check_lengths(X=n_rows, groups=len(codes))
    weights, ids = read_sample_weight(sample_weight, n_rows), None if groups is None else codes
    if weights is None or weights.all():
        return Membership(Clusters(codes), None, weights, ids)
    rows = np.flatnonzero(weights)
    return Membership(Clusters(codes[rows]), rows, weights[rows], ids)


def read_codes(groups: Data, name: str = "groups") -> Array:
    """Return integer codes for ids that must all be there."""
    return encode(groups, name, "Drop those rows, or give each its cluster's id.")[0]


def read_outcome(y: Data, n_rows: int, several: bool) -> Array:
    """Return a numeric outcome: one column, or perhaps several if `several`."""
    values = float_array(_present(y), "y", DROP_OR_IMPUTE)
    check_lengths(X=n_rows, y=len(values))
    return values if several else _one_outcome(values)


def read_labels(y: Data, n_rows: int) -> Array:
    """Return one column of class labels."""
    labels = as_array(_present(y))
    labels = _one_outcome(labels.reshape(-1) if labels.ndim == 0 else labels)
    check_lengths(X=n_rows, y=len(labels))
    labels = narrowed(labels)
    check_present(labels, "y", DROP_OR_IMPUTE)
    # Distinct labels are enough to tell the kind, and far quicker.
    kind = type_of_target(pd.unique(labels).repeat(3), input_name="y")
    if kind not in ("binary", "multiclass"):
        raise ValueError(
            f"Unknown label type: y is {kind}, but a classifier needs class labels of one type. "
            "Use a regressor for a continuous outcome."
        )
    return labels


def warn_of_class_order(y: Data, classes: Array) -> None:
    """Warn where y declares another order than the sorted one, as R would follow it."""
    declared = [level for level in own_order(y) or [] if level in classes.tolist()]
    if declared and declared[0] != classes[0]:
        first, *others = classes.tolist()
        warn(
            f"The categories of y are in the order {listing(declared)}, but classes_ is always "
            f"sorted, so the event is {listing(others)} and the reference is {first!r}. To model "
            f"another event, pass a comparison such as y == {declared[-1]!r}.",
            UserWarning,
        )


def warn_if_ids_are_selected() -> None:
    """Warn under a feature selector, which counts and drops the ids like any other column."""
    if is_called_from("sklearn.feature_selection"):
        warn(
            "groups_column does not work inside a feature selector, which takes the ids for a "
            "feature, and so drops the wrong columns. Leave the ids out of X, and pass groups= "
            "with sklearn.set_config(enable_metadata_routing=True).",
            SuspiciousGroupsWarning,
        )


def warn_if_ids_are_permuted() -> None:
    """Warn under permutation_importance, which shuffles the ids like any other column."""
    if is_called_from("sklearn.inspection._permutation"):
        warn(
            "permutation_importance shuffles groups_column too, so that column's importance means "
            "nothing. Leave the ids out of X, and pass sample_weight=cluster_weights(ids).",
            SuspiciousGroupsWarning,
        )


def _present(y: Data) -> Data:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return y.toarray() if sparse.issparse(y) else y


def _one_outcome(values: Array) -> Array:
    if values.ndim > 1 and values.shape[1:] != (1,):
        raise ValueError(
            f"y should be a 1d array, but has shape {values.shape}. This model takes one outcome; "
            "fit one model for each."
        )
    return values if values.ndim == 1 else column_or_1d(values, warn=True)
