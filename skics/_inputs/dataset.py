"""X, y and the arguments that go with their rows, read together."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes_of_fit, check_lengths
from skics._core.clusters import Clusters
from skics._core.messages import warn
from skics._inputs.arguments import AMOUNTS, ROW_ARGUMENTS, Rows
from skics._inputs.containers import (
    as_array,
    as_series,
    as_table,
    column_at,
    columns_of,
    own_order,
    take_rows,
    without_column,
)
from skics._inputs.features import DROP_OR_IMPUTE, Features, read_features
from skics._inputs.formula.coding import Coding, Frame, TrainingValues, same_values
from skics._inputs.formula.operands import plain_levels
from skics._inputs.ids import MISSING, column_of_ids, encode, factorize, is_missing
from skics._inputs.membership import (
    Membership,
    counts_among,
    id_remedy,
    lack_first_rows,
    membership_of,
    present_rows,
    read_codes,
    read_members,
    with_counts,
)
from skics._inputs.numeric import column_name, read_amounts
from skics._inputs.recurrence import join_pieces
from skics._inputs.survival import EVENT, EXIT, from_records, read_survival
from skics._inputs.table import Table
from skics.exceptions import SuspiciousGroupsWarning

_IDS = ("groups", "members")


@dataclass(frozen=True)
class Dataset:
    """A table of features, with any ids in its column `position`, and its rows' other data.

    Under `trials`, a given row becomes one of events and one of the rest, and y is 1 or 0. Under
    `exposure`, y is the rate. Under `entry`, the pieces of a member's follow-up become one row.

    Attributes
    ----------
    extras : further columns that a model takes, such as `entry`.
    origin : which of the `n_given` rows each row was, or None if they are the same.
    is_omitted : which of the given rows were dropped for a missing value.
    groups : the ids of all the given rows, as the user had them.
    training_values : as from `Coding.learn`.
    """

    table: Data
    position: int | None
    y: Data
    membership: Membership
    extras: dict[str, Data]
    origin: Array | None
    is_omitted: Array
    coding: Coding | None
    groups: Data
    training_values: dict[str, TrainingValues]

    @property
    def n_rows(self) -> int:
        return self.table.shape[0]

    @property
    def n_given(self) -> int:
        return len(self.is_omitted)

    @property
    def n_omitted(self) -> int:
        return int(np.count_nonzero(self.is_omitted))

    @property
    def n_counted(self) -> int:
        """How many of the given rows count."""
        if "trials" not in self.membership.amounts:
            return len(self.membership.clusters.codes)
        return len(np.unique(self.membership.select(self.origin)))

    @cached_property
    def counted_rows(self) -> Array:
        """For each row that counts, which of the given rows it comes from."""
        return self.membership.select(self.matching(np.arange(self.n_given)))

    @cached_property
    def features(self) -> Features:
        """The checked numbers, for all rows."""
        return read_features(self.table, self.position)

    def cluster_ids(self) -> pd.Index:
        """Return each cluster's own id, as the index of a table."""
        name = getattr(self.groups, "name", None) or "cluster"
        return pd.Index(self.ids_of_clusters().tolist(), name=name)

    def ids_of_clusters(self) -> Data:
        """Return each cluster's own id, in an array of numpy's or of pandas'."""
        some_row = self.membership.clusters.one_of_each(self.counted_rows)
        ids = self.groups
        if not isinstance(ids, pd.Series):
            ids = next(columns_of(as_table(ids)))
        return ids[some_row] if isinstance(ids, np.ndarray) else as_series(ids).array[some_row]

    def without_ids(self) -> Data:
        """Return the features in the user's own container."""
        return without_column(self.table, self.position)

    def matching(self, given: Data) -> Data:
        """Return these rows of a table that has all the given ones."""
        return given if self.origin is None else take_rows(as_table(given), self.origin)


def read_dataset(
    table: Table,
    y: Data,
    arguments: Mapping[str, Data],
    *,
    position: int | None = None,
    coding: Coding | None = None,
    nan_policy: str = "raise",
    weighting: str = "cluster",
    has_classes: bool = False,
) -> Dataset:
    """Read a table, whose column `position` gives the ids unless `groups` does.

    A `coding` that has not met any rows yet learns from these. `has_classes` says that the
    outcome is labels.
    """
    rows, groups = _gather(table, y, arguments, position, coding, nan_policy)
    is_omitted = np.zeros(rows.count, dtype=bool)
    if nan_policy == "omit":
        is_omitted = _omit_incomplete(rows, coding, weighting)
    amounts = {k: read_amounts(v, k, rows.count) for k, v in rows.arguments.items() if k in AMOUNTS}
    rows.arguments |= amounts
    given_y = rows.y
    if coding is not None:
        rows.table = coding.operands(complete_frame(rows.table))
        if coding.is_learning:
            coding.warn_of_comparisons(rows.table)
        rows.y = _left_side(coding, rows, given_y, has_classes)
    for name, values in amounts.items():
        ROW_ARGUMENTS[name].check(values, rows.y)
    if coding is not None:
        if (present := present_rows(amounts)) is not None:
            rows.take(present)  # absent rows must leave no mark on levels, knots or summaries
        # With trials the left side counts events, and is no member's own value.
        counts = None if "trials" in amounts else counts_among(_amounts(rows))
        is_stale = present is not None or counts is not None
        if is_stale and coding.is_learning and coding.outcomes and given_y is None:
            rows.y = coding.outcome(rows.table, rows.count, counts)
    if "entry" in rows.arguments and "groups" in rows.arguments:
        _join_split_follow_up(rows, coding, position)
    if coding is not None:
        _apply_formula(coding, rows, arguments.get("groups"))
    for name in amounts:
        ROW_ARGUMENTS[name].effect(rows)
    ids, members = map(rows.arguments.get, _IDS)
    return Dataset(
        table=rows.table,
        position=position if coding is None else None,
        y=rows.y,
        membership=membership_of(ids, _amounts(rows), rows.count, members),
        extras={k: v for k, v in rows.arguments.items() if k not in (*_IDS, *AMOUNTS)},
        origin=rows.origin,
        is_omitted=is_omitted,
        coding=coding,
        groups=groups,
        training_values=rows.training_values,
    )


def named_columns(table: Table, coding: Coding, with_outcome: bool) -> Frame:
    """Return the columns that a formula reads, and look at no others."""
    return {k: table.column(k, "formula") for k in coding.columns(with_outcome)}


def features_table(
    table: Table,
    position: int | None,
    coding: Coding | None,
    training_values: dict[str, TrainingValues] | None = None,
) -> tuple[Data, int | None]:
    """Apply any formula to new rows; return their features, and the ids' position among them."""
    if coding is None:
        return table.native, position
    frame = coding.operands(complete_frame(named_columns(table, coding, with_outcome=False)))
    return coding.features(frame, table.shape[0], training_values), None


def incomplete_rows(table: Table, position: int | None, coding: Coding | None) -> Array:
    """Tell which rows lack a value that prediction needs."""
    if coding is None:
        return is_missing(without_column(table.native, position))
    columns = named_columns(table, coding, with_outcome=False).values()
    return np.logical_or.reduce([np.zeros(table.shape[0], dtype=bool), *map(is_missing, columns)])


def complete_frame(frame: Frame) -> Frame:
    """Refuse missing values."""
    for name, column in frame.items():
        if (missing := is_missing(column)).any():
            raise ValueError(
                f"{column_name('X', name)} is missing (None, NaN or blank) in {missing.sum()} "
                f"row(s), first at position {missing.argmax()}. {DROP_OR_IMPUTE}"
            )
    return frame


def _gather(
    table: Table,
    y: Data,
    arguments: Mapping[str, Data],
    position: int | None,
    coding: Coding | None,
    nan_policy: str,
) -> tuple[Rows, Data]:
    """Look up names, and encode the ids, which are also returned as they were."""
    given, name = {k: v for k, v in arguments.items() if v is not None}, "groups"
    check_indexes_of_fit(table.native, y, given)
    if coding is not None:
        given |= {k: table.listed(v, k) for k, v in given.items()}
        given |= {k: table.column(v, k).rename(v) for k, v in given.items() if isinstance(v, str)}
    if position is not None and "groups" not in given:
        given["groups"], name = column_at(table.native, position), "groups_column"
    if (groups := given.get("groups")) is not None:
        given["groups"] = read_codes(given["groups"], name, nan_policy)
    for name, values in {"y": y, **given}.items():
        if shape := (values if hasattr(values, "shape") else as_table(values)).shape:
            check_lengths(X=table.shape[0], **{name: shape[0]})
    if "members" in given:
        given["members"] = read_members(
            given["members"], given.get("groups"), id_remedy(nan_policy)
        )
    columns = table.native if coding is None else named_columns(table, coding, with_outcome=True)
    return Rows(columns, y, given, table.shape[0]), groups


def _omit_incomplete(rows: Rows, coding: Coding | None, weighting: str) -> Array:
    parts = [rows.table] if coding is None else list(rows.table.values())
    parts += [
        v
        for v in (from_records(rows.y), *rows.arguments.values())
        if v is not None and not np.isscalar(v)
    ]
    missing = np.logical_or.reduce([np.zeros(rows.count, dtype=bool), *map(is_missing, parts)])
    if "groups" in rows.arguments:
        missing |= rows.arguments.get("members", rows.arguments["groups"]) == MISSING
        if weighting == "first" and missing.any():
            missing |= lack_first_rows(present_codes(rows.arguments, rows.count), missing)
    if missing.all():
        raise ValueError("Every row has a missing value. Leave out the emptiest columns.")
    if missing.any():
        rows.take(np.flatnonzero(~missing))
    return missing


def present_codes(arguments: Mapping[str, Data], n_rows: int) -> Array:
    """Return the codes among some arguments, but `MISSING` for rows that a zero makes absent."""
    codes = arguments["groups"]
    for name in AMOUNTS:
        if name in arguments:
            codes = np.where(read_amounts(arguments[name], name, n_rows, None) == 0, MISSING, codes)
    return codes


def _amounts(rows: Rows) -> dict[str, Array]:
    amounts = {name: values for name, values in rows.arguments.items() if name in AMOUNTS}
    return with_counts(rows.arguments.get("groups"), amounts, rows.arguments.get("members"))


def _join_split_follow_up(rows: Rows, coding: Coding | None, position: int | None) -> None:
    """Make one row of each member whose follow-up was split, before anything is learned."""
    survival = read_survival(rows.y, rows.count, rows.arguments["entry"])
    amounts = _amounts(rows)

    def covariates() -> Iterator[Data]:
        if coding is None:
            yield from read_features(rows.table, position).dense(slice(None)).T
        else:
            yield from (rows.table[name] for name in coding.columns(with_outcome=False))
        yield from amounts.values()
        if "strata" in rows.arguments:
            yield encode(rows.arguments["strata"], "strata", None, are_levels=True)[0]

    ids, members = map(rows.arguments.get, _IDS)
    clusters = Clusters(rows.arguments["groups"], counts_among(amounts))
    all_rows = Membership(
        clusters, None, ids, amounts, None if members is None else Clusters(members)
    )
    joined = join_pieces(all_rows, survival.table, covariates())
    if joined is not None:
        rows.take(joined.first)
        ends = survival.table[joined.last]
        rows.y = np.column_stack([survival.times[ends[:, EXIT]], ends[:, EVENT]])


def _left_side(coding: Coding, rows: Rows, y: Data, has_classes: bool) -> Data:
    """Return the outcome. Any y must be the same, or for classes their numbers in sorted order.

    cross_val_predict numbers the classes so. The model then takes the numbers for its labels, so
    that its predictions always compare with y.
    """
    if not coding.outcomes:
        return y
    outcome = coding.outcome(rows.table, rows.count)
    if y is not None:
        left_side, given = (
            as_array(as_table(v)).reshape(rows.count, -1) for v in (outcome, from_records(y))
        )
        if not same_values(left_side, given):
            if has_classes and coding.is_learning:
                coding.codes = _numbering(left_side, given)
            if not coding.codes or not _is_numbered(left_side.ravel(), given.ravel(), coding.codes):
                raise ValueError(
                    "y differs from the left side of formula. Leave y out, or start the formula "
                    "at ~."
                )
    return outcome if coding.codes is None else _numbered(outcome, coding.codes)


def _numbering(labels: Array, y: Array) -> dict[Any, int] | None:
    """Pair the sorted labels with the sorted values of y, if those could number them."""
    if y.dtype.kind not in "iu" or y.shape[1] != 1 or labels.shape[1] != 1 or y.min() < 0:
        return None
    distinct, numbers = plain_levels(factorize(labels.ravel())[1]), np.unique(y).tolist()
    return dict(zip(distinct, numbers, strict=True)) if len(distinct) == len(numbers) else None


def _is_numbered(labels: Array, y: Array, codes: dict[Any, int]) -> bool:
    """Tell whether y has each known label's number, and none of those for any other label."""
    numbers = _numbered(labels, codes).to_numpy()
    return len(y) == len(numbers) and bool(
        ((numbers == y) | ((numbers < 0) & ~np.isin(y, numbers))).all()
    )


def _numbered(labels: Data, codes: dict[Any, int]) -> pd.Series:
    """Replace labels by their numbers, in any declared order; -1 is for one unseen in training."""
    positions, distinct = factorize(labels)
    numbers = pd.Series(np.array([codes.get(k, -1) for k in plain_levels(distinct)])[positions])
    if (order := own_order(labels, only_ordered=True)) is None:
        return numbers
    levels = [codes[level] for level in plain_levels(order) if level in codes]
    return numbers.astype(pd.CategoricalDtype([*levels, -1], ordered=True))


def _apply_formula(coding: Coding, rows: Rows, groups: Data) -> None:
    if coding.is_learning:
        if coding.dotted and not isinstance(groups, str | None):
            _warn_of_dotted_ids(coding, rows, groups)
        rows.table, rows.training_values = coding.learn(
            rows.table, rows.count, counts_among(_amounts(rows))
        )
    else:
        rows.table = coding.features(rows.table, rows.count)


def _warn_of_dotted_ids(coding: Coding, rows: Rows, groups: Data) -> None:
    columns = {name: rows.table[name] for name in coding.dotted if name in rows.table}
    if (name := column_of_ids(columns, Clusters(rows.arguments["groups"]), groups)) is not None:
        warn(
            f"The dot in formula takes in {name!r}, which holds the cluster ids, as a predictor. "
            f"Write . - {name}, or pass groups={name!r}.",
            SuspiciousGroupsWarning,
        )
