"""Evaluate a user's statistic on draws of row-aligned data."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes, check_lengths
from skics._core.clusters import Clusters
from skics._core.messages import warn
from skics._inputs.containers import as_array, as_table, column_labels, columns_of, take_rows
from skics._inputs.ids import MISSING, column_of_ids, encode
from skics._inputs.keywords import Clustering, refuse_weights
from skics._inputs.numeric import check_present, column_name, narrowed
from skics._inputs.sample import Reading, nan_remedy
from skics._resampling.draws import DRAW_ERRORS, Tally
from skics._resampling.sampler import Sampler, shuffled
from skics.exceptions import SuspiciousGroupsWarning


def read_data(data: Data, common: Clustering) -> tuple[list[Data], Clusters, Sampler]:
    """Return the complete rows of each array or frame in `data`, and their clusters."""
    refuse_weights(common, "Resampling any statistic", "Put weights in data, for statistic to use.")
    remedy, groups = nan_remedy(common), common["groups"]
    if not isinstance(data, tuple | list) or not data or any(map(np.isscalar, data)):
        raise ValueError("data must be a tuple of row-aligned arrays. For one array, pass (x,).")
    named = {f"data[{position}]": item for position, item in enumerate(data)}
    check_indexes(**named, groups=groups)
    tables = {name: _natural(item) for name, item in named.items()}
    codes = encode(groups, "groups", remedy)[0]
    check_lengths(**{name: table.shape[0] for name, table in tables.items()}, groups=len(codes))
    for name, table in tables.items():
        for column in map(as_array, columns_of(table)):
            codes = np.where(check_present(column, name, remedy), MISSING, codes)
    sample = Reading(codes, {}, "cluster").sample([], "data")
    kept = [_natural(take_rows(table, np.flatnonzero(sample.kept))) for table in tables.values()]
    columns = (column for table in kept for column in columns_of(table))
    return kept, sample.clusters, Sampler.by_content(sample.clusters, columns)


def warn_of_ids_in_data(tables: list[Data], clusters: Clusters, groups: Data) -> None:
    """Warn of a column that holds the ids, under which a cluster drawn twice would merge."""
    columns: dict[str, Data] = {}
    for position, table in enumerate(tables):
        name, labels = f"data[{position}]", column_labels(table) or itertools.count()
        if len(table.shape) > 1:
            columns |= dict(
                zip((column_name(name, k) for k in labels), columns_of(table), strict=False)
            )
        elif clusters.count < len(table):  # any distinct values look like the ids of single rows
            columns[name] = table
    if (found := column_of_ids(columns, clusters, groups)) is not None:
        warn(
            f"{found} holds the cluster ids. If statistic reads them, as with groups_column, a "
            "cluster drawn twice counts once and the standard error is too small. Drop that "
            "column, and use the groups that statistic is given.",
            SuspiciousGroupsWarning,
        )


def _natural(item: Data) -> Data:
    """Return a frame as it is, and anything else as an array that is numeric if it can be."""
    table = as_table(item)
    return narrowed(table) if isinstance(table, np.ndarray) else table


def evaluate(function: Callable[..., Any], name: str, rows: list[Data], **keywords: Array) -> Array:
    """Call a user's function, and require finite numbers of it."""
    result = function(*rows, **keywords)
    try:
        value = np.asarray(result, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must return a number or an array of numbers; got {type(result).__name__}. "
            "From a test's result, return its .estimate. resample_test tests against zero, so for "
            "that take off the null value, and return no chi-square, F or U."
        ) from None
    if not np.isfinite(value).all():
        raise ValueError(f"{name} returned NaN or infinity")
    return value


@dataclass(frozen=True)
class StatisticDraws:
    """Tally a statistic; `example` is one value of it, and "variance" sums its own variances."""

    tables: list[Data]
    statistic: Callable[..., Any]
    variance: Callable[..., Any] | None = None
    batch_size: int = 1

    def __call__(self, rows: Array, seed: int, first: int) -> Tally:
        tally = Tally()
        for number, draw in enumerate(rows, first):
            self._record(tally, shuffled(draw, seed, number))
        return tally

    def on_clusters(self, sampler: Sampler, seed: int) -> Tally:
        """Evaluate the statistic on whole clusters, passing their ids."""
        tally, (rows, ids) = Tally(), sampler.all_rows()
        self._record(tally, rows, groups=ids)
        return tally

    def _record(self, tally: Tally, rows: Array, **keywords: Array) -> None:
        drawn = [take_rows(table, rows) for table in self.tables]
        try:
            value = evaluate(self.statistic, "statistic", drawn, **keywords)
            if self.variance is not None:
                tally.add(
                    variance=_variances(evaluate(self.variance, "variance", drawn), value.size)
                )
        except DRAW_ERRORS as error:
            tally.fail(error)
            return
        tally.rows.append(value.reshape(1, -1))
        tally.example = value


def _variances(given: Array, size: int) -> Array:
    if given.size == size:
        return given.ravel()
    if given.shape == (size, size):
        return given.diagonal()
    raise ValueError(
        f"variance must return one variance for each of the statistic's {size} value(s), or their "
        f"covariance matrix; got shape {given.shape}"
    )
