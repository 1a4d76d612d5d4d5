"""Read the cluster ids and the weights that come with X."""

from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes, check_lengths
from skics._core.clusters import Clusters
from skics._core.messages import is_called_from, warn
from skics._inputs.ids import encode
from skics._inputs.numeric import read_sample_weight
from skics._inputs.tables import column_at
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
    X: Data, y: Data, position: int | None, groups: Data = None, sample_weight: Data = None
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
