"""Read the cluster ids and the weights that come with X."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_lengths
from skics._core.clusters import Clusters, stable_order
from skics._core.description import Description
from skics._core.docstrings import shared_docs
from skics._core.messages import listing, warn
from skics._inputs.arguments import ROW_ARGUMENTS
from skics._inputs.ids import MISSING, encode, factorize
from skics.exceptions import DegenerateDataWarning, EstimandWarning, SuspiciousGroupsWarning

HOW_TO_PASS_GROUPS = (
    "Pass groups= directly. In a search or cross-validation, groups reaches only the splitter "
    "unless you call sklearn.set_config(enable_metadata_routing=True); cross_val_score then takes "
    "params={'groups': ...}. Or keep the ids in a column of X, and name it with groups_column=."
)


# Sample weights are taken for size weights if, in logs, sizes leave this share of their spread.
_NEARLY_SIZE_WEIGHTS = 0.5
# The name under which `with_counts` files sample weights that count members.
_COUNTS = "counts"
_WEIGHTS = [name for name, argument in ROW_ARGUMENTS.items() if argument.is_weight]
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Membership:
    """The clusters of the rows that count, which are `rows` (None for all), and their weights.

    Attributes
    ----------
    ids : a code for every row, counted or not; None if no ids were given.
    amounts : the arguments that are amounts, for the rows that count.
    members : which of those rows are one member's, if the user said so.
    """

    clusters: Clusters
    rows: Array | None
    ids: Array | None
    amounts: dict[str, Array]
    members: Clusters | None = None

    @property
    def cluster_size(self) -> Array | None:
        return self.amounts.get("cluster_size")

    @property
    def counts(self) -> Array | None:
        """How many members each row stands for, if not one."""
        return self.clusters.counts

    @property
    def has_ids(self) -> bool:
        return self.ids is not None

    @functools.cached_property
    def sizes(self) -> Array:
        """The number of members of each cluster."""
        if self.members is None:
            return self.clusters.n_members
        of_each = self.members.one_of_each
        return Clusters(
            of_each(self.clusters.codes), of_each(self.clusters.members_per_row)
        ).n_members

    def count_members(self, cells: Array, n_cells: int, rows: Array | slice = slice(None)) -> Array:
        """Count the members that have a row in each cell, from the `cells` of some `rows`."""
        counts = self.clusters.members_per_row[rows]
        if self.members is not None:
            pairs = Clusters(factorize(self.members.codes[rows] * n_cells + cells)[0])
            cells, counts = pairs.one_of_each(cells), pairs.one_of_each(counts)
        return np.rint(np.bincount(cells, counts, n_cells)).astype(np.int64)

    @property
    def exposure_of_members(self) -> Array | float:
        """For each row, the whole exposure of its member. Without any, a row has one unit."""
        exposure, members = self.amounts.get("exposure", 1.0), self.members
        if members is None:
            return exposure
        return members.sum(np.broadcast_to(exposure, len(members.codes)))[members.codes]

    @property
    def reported_sizes(self) -> Array:
        """Each cluster's size for a report: as stated if that is a count, else as counted."""
        if (stated := self.cluster_size) is None:
            return self.sizes
        of_clusters = self.clusters.one_of_each(stated)
        is_count = self.clusters.is_constant_within(stated) and not (of_clusters % 1).any()
        return of_clusters if is_count else self.sizes

    @property
    def member_weights(self) -> Array | None:
        """What a member of each row weighs before its cluster's size is allowed for, if not 1."""
        factors = [values for name, values in self.amounts.items() if name in _WEIGHTS]
        return functools.reduce(np.multiply, factors) if factors else None

    def estimand(self, weighting: str) -> str:
        """Return the key of `WHOM` that a weighting gives, with any stated sizes."""
        stated = self.cluster_size
        if weighting == "first" and self.members is not None:
            return "first member"
        if weighting != "cluster" or stated is None:
            return weighting
        if (stated == self.sizes[self.clusters.codes]).all():
            return "cluster"
        return "stated" if np.ptp(stated) else "observation"

    def describe(self, method: str, weighting: str, **fields: Any) -> Description:
        """Describe a result from these rows. `fields` add to what is known here, or replace it."""
        sizes, is_first = self.reported_sizes, weighting == "first"
        middle = (len(sizes) - 1) // 2  # the lower of two, as in stats.median
        low, median, high = np.partition(sizes, [0, middle, -1])[[0, middle, -1]].tolist()
        arguments = ["sample_weight" if k == _COUNTS else k for k in self.amounts]
        known: dict[str, Any] = {
            "estimand": self.estimand("cluster" if weighting == "level" else weighting),
            "arguments": (*arguments, *["members"] * (self.members is not None)),
            "n_rows": int(self._is_first().sum()) if is_first else len(self.clusters.codes),
            "n_members": len(sizes) if is_first else int(self.sizes.sum()),
            "n_clusters": len(sizes),
            "cluster_sizes": (low, median, high),
        }
        return Description(method=method, weighting=weighting, **known | fields)

    def counts_rows(self, weighting: str) -> bool:
        """Tell whether a weighting takes each cluster's size to be its number of rows."""
        return weighting == "cluster" and self.cluster_size is None and self.members is None

    def weights(self, weighting: str) -> Array:
        """Return the weight of each row that counts."""
        if weighting == "first" and "trials" in self.amounts:
            raise ValueError(
                "weighting='first' cannot be used with trials, as a row of counts has no first "
                "member. Pass one row for each member, in their true order, which counts lack."
            )
        if weighting == "first":
            weights = self._is_first().astype(float)
        elif weighting != "cluster":
            weights = self.clusters.weights(weighting)
        else:
            stated = self.cluster_size
            weights = (1 / self.sizes)[self.clusters.codes] if stated is None else 1 / stated
            self._warn_of_double_weighting(weights)
        counts = None if weighting == "first" else self.counts
        for factor in (self.member_weights, counts):
            if factor is not None:
                weights *= factor
        return weights

    def as_arguments(self) -> dict[str, Array]:
        """Return the two arguments that give the rows that count the same weights as all do now."""
        stated = self.cluster_size
        return {
            "sample_weight": self.weights("observation"),
            "cluster_size": self.sizes[self.clusters.codes] if stated is None else stated,
        }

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
        """Keep only the first member of each cluster's first row."""
        first = np.flatnonzero(self.weights("first"))
        first = first[stable_order(self.clusters.codes[first])]
        amounts = {name: values[first] for name, values in self.amounts.items() if name != _COUNTS}
        rows = first if self.rows is None else self.rows[first]
        clusters = Clusters(self.clusters.codes[first])
        return Membership(clusters, rows, self.ids, amounts, self.members and clusters)

    def _is_first(self) -> Array:
        """Tell which rows are those of the member that has its cluster's first row."""
        is_first = self.clusters.weights("first") > 0
        if self.members is None:
            return is_first
        return (self.members.sum(is_first) > 0)[self.members.codes]

    def _warn_of_double_weighting(self, weights: Array) -> None:
        if "sample_weight" not in self.amounts or not np.ptp(weights):
            return
        left = np.log(self.amounts["sample_weight"] / weights).std()
        if left < _NEARLY_SIZE_WEIGHTS * np.log(weights).std():
            warn(
                "sample_weight is nearly one over the cluster size, which skics applies by itself, "
                "so rows now weigh one over its square. Leave the sizes out of sample_weight. To "
                "state them yourself, pass cluster_size=.",
                SuspiciousGroupsWarning,
            )


def membership_of(
    ids: Array | None, amounts: dict[str, Array], n_rows: int, members: Array | None = None
) -> Membership:
    """Put together checked codes and amounts. A row is absent if any of its amounts is zero."""
    codes = np.arange(n_rows) if ids is None else ids
    if (rows := present_rows(amounts)) is not None:
        codes, amounts = codes[rows], {name: values[rows] for name, values in amounts.items()}
        members = None if members is None else members[rows]
    clusters = Clusters(codes, counts_among(amounts))
    return Membership(clusters, rows, ids, amounts, None if members is None else Clusters(members))


def read_members(labels: Data, ids: Array | None, missing_remedy: str | None) -> Array:
    """Return a code for each row's member, which is known by its cluster and its label together."""
    if ids is None:
        raise ValueError(
            "members was given without groups. If each member is a cluster, pass the same ids as "
            "both."
        )
    codes, distinct = encode(labels, "members", missing_remedy)
    check_lengths(groups=len(ids), members=len(codes))
    members = factorize(ids * len(distinct) + codes)[0]
    return np.where((ids == MISSING) | (codes == MISSING), MISSING, members)


def with_counts(
    ids: Array | None, amounts: dict[str, Array], members: Array | None = None
) -> dict[str, Array]:
    """Return the amounts, in which `sample_weight` is renamed if it counts members.

    It does if it is whole numbers that add up to no more than each cluster's stated size; they add
    up to less once some rows are filtered out. Rows whose id is `MISSING` have no say.
    """
    if "trials" in amounts or not {"sample_weight", "cluster_size"} <= set(amounts):
        return amounts
    weights, sizes = amounts["sample_weight"], amounts["cluster_size"]
    codes = np.arange(len(weights)) if ids is None else ids
    is_used = codes != MISSING
    if members is not None:  # each counts once, and needs one count in all its rows
        rows = np.flatnonzero(is_used & (weights > 0))
        of_members = Clusters(members[rows])
        if not of_members.is_constant_within(weights[rows]):
            return amounts
        is_used = np.bincount(of_members.one_of_each(rows), minlength=len(codes)) > 0
    if (weights[is_used] % 1).any() or not (weights[is_used] > 1).any():
        return amounts
    shares = np.bincount(codes[is_used], weights[is_used] / sizes[is_used])
    if shares.max() > 1 + _ROUNDING:
        return amounts
    return {_COUNTS if name == "sample_weight" else name: v for name, v in amounts.items()}


def counts_among(amounts: dict[str, Array]) -> Array | None:
    """Return how many members each row stands for, if not one, from `with_counts`."""
    return amounts.get("trials", amounts.get(_COUNTS))


def present_rows(amounts: dict[str, Array]) -> Array | None:
    """Return the rows in which no amount is zero, or None for all."""
    is_present = np.logical_and.reduce([values > 0 for values in amounts.values()])
    if not is_present.any():
        raise ValueError(f"In every row, one of {listing(amounts)} is zero. No row counts.")
    return None if is_present.all() else np.flatnonzero(is_present)


def lack_first_rows(codes: Array, is_missing: Array) -> Array:
    """Tell which rows are in a cluster whose first row `is_missing` a value.

    Under weighting="first" they go with it, as a later row would stand in for another occasion.
    Rows whose code is `MISSING` are in no cluster.
    """
    clusters, first_rows = np.unique(codes, return_index=True)
    return np.isin(codes, clusters[is_missing[first_rows] & (clusters != MISSING)])


def read_codes(groups: Data, name: str = "groups", nan_policy: str = "raise") -> Array:
    """Return integer codes for ids, which are `MISSING` only if they are to be omitted."""
    return encode(groups, name, id_remedy(nan_policy))[0]


def id_remedy(nan_policy: str) -> str | None:
    """Return what to advise about a missing id, or None if its row is to be omitted."""
    remedy = "Drop those rows, as a model's nan_policy='omit' does, or give each its id."
    return remedy if nan_policy == "raise" else None


def warn_if_sizes_stand_alone(codes: Array, amounts: dict[str, Array], weighting: str) -> None:
    """Warn where rows seem to be whole clusters, whose sizes divide weights that are only one."""
    if weighting != "cluster" or list(amounts) != ["cluster_size"]:
        return
    is_used = codes != MISSING
    if (
        is_used.any()
        and np.ptp(amounts["cluster_size"][is_used])
        and np.bincount(codes[is_used]).max() == 1
    ):
        warn(
            "Every cluster has one row, and cluster_size only divides its weight, so the large "
            "clusters now count least. If a row stands for all its cluster's members, pass their "
            "number as sample_weight= too. If it was sampled from them, leave cluster_size out. If "
            "it is its cluster's only member in a subgroup, and you mean to keep the whole "
            "clusters' weights, pass sample_weight=1.",
            EstimandWarning,
        )


def warn_if_sizes_are_one(rows: Membership) -> None:
    """Say that a test of informative size had nothing to test."""
    if ((rows.sizes if rows.cluster_size is None else rows.cluster_size) == 1).all():
        warn(
            "Every cluster has one row, so there was nothing to test and the p-value is 1. If "
            "rows stand for several members, pass their number as both sample_weight= and "
            "cluster_size=, or for counts of events as trials=; otherwise check groups.",
            DegenerateDataWarning,
        )


@shared_docs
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

    See Also
    --------
    skics.ClusterWeightedEstimator : Cluster weights around any estimator.
    skics.metrics.cluster_scorer : A score in which each cluster counts equally.

    Notes
    -----
    By default each row of a cluster with :math:`N_i` rows has the weight :math:`1/N_i`, so the
    weights sum to the number of clusters. A fit with them describes a typical member of a typical
    cluster. Any standard errors that the other estimator reports will still treat the rows as
    independent, and should not be used.

    References
    ----------
    {williamson_2003}
    {seaman_2014}

    Examples
    --------
    >>> from skics import cluster_weights
    >>> cluster_weights(["a", "b", "a"])
    array([0.5, 1. , 0.5])
    """
    return Clusters(read_codes(groups)).weights(weighting)
