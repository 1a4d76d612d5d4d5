"""Read the columns, ids, levels and weights that a statistic is computed from."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes, check_lengths, check_option
from skics._core.clusters import WEIGHTINGS, Clusters
from skics._core.description import Description
from skics._inputs.arguments import ROW_ARGUMENTS
from skics._inputs.containers import column_labels
from skics._inputs.ids import MISSING, encode
from skics._inputs.keywords import Clustering, Common, looked_up
from skics._inputs.membership import (
    Membership,
    counts_among,
    lack_first_rows,
    membership_of,
    read_members,
    warn_if_sizes_stand_alone,
    with_counts,
)
from skics._inputs.numeric import float_array, float_column, read_amounts, surely_finite

_OMIT = "Pass nan_policy='omit' to drop such rows."


@dataclass(frozen=True)
class Factor:
    """Each row's code into `labels`, from a column or an argument called `name`."""

    name: str
    codes: Array
    labels: tuple[Any, ...]

    def take(self, rows: Array) -> "Factor":
        """Return some rows, without the labels that none of them has."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.labels)) > 0
        codes = codes if used.all() else (np.cumsum(used) - 1)[codes]
        return Factor(self.name, codes, tuple(itertools.compress(self.labels, used)))


@dataclass(frozen=True)
class Sample:
    """The rows that are complete and count; `kept` marks them among those given."""

    columns: list[Array]
    factors: dict[str, Factor]
    membership: Membership
    weighting: str
    kept: Array
    names: tuple[str | None, ...] = ()  # of the columns, where they had any
    _cache: dict[str, Array] = field(default_factory=dict)  # shared by columns of the same rows

    @property
    def x(self) -> Array:
        return self.columns[0]

    @property
    def clusters(self) -> Clusters:
        return self.membership.clusters

    @property
    def by(self) -> Factor:
        """The first factor."""
        return next(iter(self.factors.values()))

    def weights(self, weighting: str | None = None) -> Array:
        """Return row weights that sum to one, by default as asked for. Never write to them."""
        if (weighting := weighting or self.weighting) not in self._cache:
            weights = self.membership.weights(weighting)
            self._cache[weighting] = np.divide(weights, weights.sum(), out=weights)
        return self._cache[weighting]

    def weights_of_members(self) -> Array:
        """Return the weight of each one of a row's members."""
        counts = self.clusters.counts
        return self.weights() if counts is None else self.weights() / counts

    def describe(self, method: str, **fields: Any) -> Description:
        """Describe a result from this sample, whose columns are by default its outcome."""
        outcome = ", ".join(filter(None, self.names)) or None
        named = {f"column for {argument}": one.name for argument, one in self.factors.items()}
        fields = {"outcome": outcome} | fields | {"options": named | fields.get("options", {})}
        return self.membership.describe(method, self.weighting, **fields)

    def subset(self, is_kept: Array) -> "Sample":
        """Keep some rows, and count the sizes afresh."""
        codes = np.where(is_kept, self.clusters.codes, MISSING)
        rows, kept = self.membership, self.kept.copy()
        members = None if rows.members is None else rows.members.codes
        reading = Reading(codes, rows.amounts, self.weighting, members)
        kept[self.kept] = is_kept
        return replace(
            reading.sample(self.columns, "x", **self.factors), kept=kept, names=self.names
        )

    def weighted_rows(self) -> "Sample":
        """Drop the rows that have no weight, as they are not their clusters' first."""
        if self.weighting != "first":
            return self
        first = self.subset(self.weights() > 0)
        amounts = {
            k: v for k, v in first.membership.amounts.items() if v is not first.clusters.counts
        }
        codes = first.clusters.codes
        members = None if first.membership.members is None else codes
        return replace(first, membership=membership_of(codes, amounts, len(codes), members))


@dataclass(frozen=True)
class Reading:
    """The checked ids and weights of all the given rows. An id is `MISSING` if its row is out."""

    codes: Array
    amounts: dict[str, Array]
    weighting: str
    members: Array | None = None

    @classmethod
    def of(cls, common: Common, given: dict[str, Data], weightings: Any = WEIGHTINGS) -> "Reading":
        """Read the common arguments among those that `looked_up` gave."""
        remedy, weighting = nan_remedy(common), common.get("weighting", "cluster")
        check_option("weighting", weighting, weightings)
        check_indexes(**given)
        codes = encode(given["groups"], "groups", remedy)[0]
        amounts: dict[str, Array] = {}
        for name in (name for name in ("sample_weight", "cluster_size") if name in given):
            amounts[name] = read_amounts(given[name], name, len(codes), remedy, "groups")
            ROW_ARGUMENTS[name].check(amounts[name], None)
            codes = np.where(amounts[name] == 0, MISSING, codes)
        gaps, members = [np.isnan(values) for values in amounts.values()], None
        if "members" in given:
            members = read_members(given["members"], codes, remedy)
            gaps.append(members == MISSING)
        if (is_missing := np.logical_or.reduce(gaps)).any():
            if weighting == "first":
                is_missing |= lack_first_rows(codes, is_missing)
            codes = np.where(is_missing, MISSING, codes)
        warn_if_sizes_stand_alone(codes, amounts, weighting)
        return cls(codes, with_counts(codes, amounts, members), weighting, members)

    def sample(self, columns: list[Array], name: str, **factors: Factor) -> Sample:
        """Drop the rows with anything missing, and only then count cluster sizes."""
        kept = self.codes != MISSING
        for column in columns:
            kept &= ~np.isnan(column)
        for factor in factors.values():
            kept &= factor.codes != MISSING
        if self.weighting == "first" and not kept.all():
            kept &= ~lack_first_rows(self.codes, ~kept)
        if not kept.any():
            raise ValueError(f"{name} has no complete rows. At least one is needed.")
        codes, amounts = self.codes, self.amounts
        members = None if self.members is None else Clusters(self.members[kept])
        if not kept.all():
            columns, codes = [column[kept] for column in columns], codes[kept]
            amounts = {key: values[kept] for key, values in amounts.items()}
            factors = {key: factor.take(kept) for key, factor in factors.items()}
        membership = Membership(
            Clusters(codes, counts_among(amounts)), None, None, amounts, members
        )
        return Sample(columns, factors, membership, self.weighting, kept)


def nan_remedy(common: Clustering) -> str | None:
    """Return what to advise about a missing value, or None if it is to be dropped."""
    check_option("nan_policy", nan_policy := common.get("nan_policy", "raise"), ("raise", "omit"))
    return _OMIT if nan_policy == "raise" else None


def read_sample(
    common: Common,
    factors: dict[str, Data] | None = None,
    weightings: tuple[str, ...] = WEIGHTINGS,
    members: Data = None,
    **columns: Data,
) -> Sample:
    """Read named single columns of numbers, and any `factors` that are not None."""
    factors = {name: value for name, value in (factors or {}).items() if value is not None}
    ids = {} if members is None else {"members": members}
    given, remedy = looked_up(common, **columns, **factors, **ids), nan_remedy(common)
    values = {name: float_column(given[name], name, remedy) for name in columns}
    reading, found = Reading.of(common, given, weightings), {}
    for name in factors:
        codes, labels = encode(given[name], name, remedy, are_levels=True)
        found[name] = Factor(name_of(given[name]) or name, codes, tuple(pd.Index(labels).tolist()))
    check_lengths(
        **{name: len(column) for name, column in values.items()},
        groups=len(reading.codes),
        **{name: len(factor.codes) for name, factor in found.items()},
    )
    sample = reading.sample(list(values.values()), " and ".join(columns or factors), **found)
    return replace(sample, names=tuple(name_of(given[name]) for name in columns))


def name_of(column: Data) -> str | None:
    """Return a column's own name, if it has one that is text."""
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name else None


@dataclass(frozen=True)
class Columns:
    """One column or a table of them, with what it takes to label a result."""

    values: Array
    reading: Reading
    labels: list[Hashable] | None
    given: Data

    @classmethod
    def read(cls, x: Data, common: Common, name: str = "x") -> "Columns":
        given = looked_up(common, **{name: x})
        values = float_array(given[name], name, nan_remedy(common))
        reading = Reading.of(common, given)
        check_lengths(**{name: len(values)}, groups=len(reading.codes))
        return cls(values, reading, column_labels(given[name]), given[name])

    @property
    def frame(self) -> pd.DataFrame | None:
        return self.given if isinstance(self.given, pd.DataFrame) else None

    def each(self) -> Iterator[Sample]:
        """Yield each column's own complete rows."""
        if self.values.ndim == 1:
            yield self.reading.sample([self.values], "x")
            return
        labels = self.labels or range(self.values.shape[1])
        whole = None  # columns with no gaps share their clusters and weights
        for label, column in zip(labels, self.values.T, strict=True):
            if whole is not None and surely_finite(column):
                yield replace(whole, columns=[column])
                continue
            yield (sample := self.reading.sample([column], f"Column {label!r}"))
            whole = sample if sample.kept.all() else whole

    def apply(self, summary: Callable[[Sample], Any], index: Data = None) -> Any:
        """Summarise each column; `index` labels the rows of a result that is a table."""
        results = [summary(sample) for sample in self.each()]
        if self.values.ndim == 1:
            return float(results[0]) if np.ndim(results[0]) == 0 else results[0]
        stacked = np.stack(results, axis=-1)
        if self.frame is None:
            return stacked
        if stacked.ndim == 1:
            return pd.Series(stacked, index=self.frame.columns)
        return pd.DataFrame(stacked, index=index, columns=self.frame.columns)
