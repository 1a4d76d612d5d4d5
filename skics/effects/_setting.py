"""Fit a model, and give its features with some columns set to given values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, spans
from skics._core.checks import check_number
from skics._core.clusters import Clusters
from skics._core.decimals import as_decimals
from skics._core.messages import listing
from skics._estimators.model import Fit, WeightedModel, check_kind, fit_clone
from skics._estimators.weighted_calls import final_step, transformed
from skics._fitting.design import Design
from skics._inputs.containers import series_of, with_constant
from skics._inputs.dataset import features_table
from skics._inputs.features import Features, read_features
from skics._inputs.ids import encode, factorize_levels
from skics._inputs.sample import Factor
from skics._inputs.table import Table

MOST_VALUES = 10


def fit_for_effects(
    estimator: Any, X: Data, y: Data, arguments: dict[str, Data], **params: Any
) -> Fit:
    """Fit a clone, which must be a model of one outcome, with a covariance."""
    check_kind(estimator, WeightedModel, "a cluster-weighted regression model of one outcome")
    if final_step(estimator)[1].cov_type is None:
        raise ValueError(
            "estimator has cov_type=None, but effects need standard errors. Use cov_type='CR2'."
        )
    fit = fit_clone(estimator, X, y, arguments, **params)
    if fit.solution.theta.shape[1] > 1:
        raise ValueError("estimator must be a model of one outcome. Fit one for each.")
    return fit


@dataclass(frozen=True)
class Column:
    """The column at `position` in the user's `table`, which the argument `argument` named."""

    table: Table
    position: int
    argument: str

    @property
    def name(self) -> str:
        return self.table.label(self.position).lstrip("\ufeff")

    def factor(self, fit: Fit) -> Factor:
        """Return the column's values in the rows that count, in their own order."""
        rows = fit.data.counted_rows
        column = self.table.series(self.position)
        column = (
            column
            if fit.data.origin is None and fit.data.membership.rows is None
            else column.take(rows)
        )
        if self.argument != "within":
            codes, labels = factorize_levels(column)
        else:
            remedy = "Drop those rows, or give the model nan_policy='omit'."
            is_strict = fit.model.nan_policy == "raise"
            codes, labels = encode(column, "within", remedy if is_strict else None, are_levels=True)
        return Factor(self.name, codes, tuple(pd.Index(labels).tolist()))

    def values(self, fit: Fit, factor: Factor, given: Data) -> list[Any]:
        """Return the values to set: those given, or else all, if they are few or are labels."""
        if given is not None:
            values = pd.Index([given] if np.ndim(given) == 0 else given)
            values = (
                pd.Index(as_decimals(values.to_numpy())) if values.dtype == np.float32 else values
            )
            if values.empty or values.has_duplicates or values.hasnans:
                raise ValueError(f"values must be distinct, and not missing; got {given!r}.")
            return values.tolist()
        if not self.has_levels(fit, factor):
            low, high = (factor.labels[k * len(factor.labels) // 4] for k in (1, 3))
            remedy = f"Say which to set, as in values=[{low:g}, {high:g}]"
            raise ValueError(
                f"{self.argument}={self.name!r} has {len(factor.labels):,} distinct numbers. "
                f"{'Cut it into bands, or make it text' if self.argument == 'within' else remedy}."
            )
        return list(factor.labels)

    def has_levels(self, fit: Fit, factor: Factor) -> bool:
        """Tell whether the column holds labels, or few numbers."""
        return len(factor.labels) <= MOST_VALUES or self.is_categorical(fit, factor)

    def is_categorical(self, fit: Fit, factor: Factor) -> bool:
        """Tell whether the column holds labels, or numbers that the model takes as labels."""
        is_coded = list(factor.labels) in getattr(fit.data.coding, "levels", {}).values()
        is_declared = isinstance(self.table.series(self.position).dtype, pd.CategoricalDtype)
        return is_coded or is_declared or not isinstance(factor.labels[0], Real)

    def unused(self) -> ValueError:
        return ValueError(
            f"The model does not use {self.argument}={self.name!r}: setting it changes no feature. "
            "Add it to the formula, or let it through the Pipeline's earlier steps."
        )


def find_columns(
    X: Data, by: Any, argument: str, within: Any
) -> tuple[list[Column], Column | None]:
    """Return the columns to set, and the one that makes the subgroups."""
    table, keys = Table(X), by if isinstance(by, list | tuple) else [by]
    columns = [Column(table, table.find(key, argument), argument) for key in keys]
    apart = None if within is None else Column(table, table.find(within, "within"), "within")
    positions = [column.position for column in (*columns, apart) if column is not None]
    if not columns or len(set(positions)) < len(positions):
        raise ValueError(
            f"{argument} and within must name distinct columns; got {by!r} and {within!r}."
        )
    return columns, apart


def values_for_each(by: Any, values: Any) -> list[Any]:
    """Return what `values` gives for each column of `by`, or None where it gives nothing."""
    keys = list(by) if isinstance(by, list | tuple) else [by]
    if isinstance(values, Mapping) and set(values) <= set(keys):
        return [values.get(key) for key in keys]
    if values is None or (len(keys) == 1 and not isinstance(values, Mapping)):
        return [values] * len(keys)
    raise ValueError(f"values must be a dict whose keys are among by: {listing(keys)}.")


class Settings(NamedTuple):
    """The design's rows under V settings: `features`, plus each of the (V, width) `moves`.

    `stratum_rows` gives, for each setting that also sets a model's stratum, a row from it.
    """

    features: Features
    moves: Array
    stratum_rows: Array | None = None

    @classmethod
    def of(cls, design: Design, features: Features) -> "Settings":
        """Take one setting."""
        return cls(features, np.zeros((1, design.width)))

    def checksums(self, design: Design, subgroups: Factor) -> Array:
        """Return two means of each column in each subgroup, as (V, 2, subgroups, width).

        The second weights the rows unevenly, so the two agree where a column is constant.
        """
        codes, n_rows, size = subgroups.codes, self.features.n_rows, len(subgroups.labels)
        row_weights = np.array([np.ones(n_rows), np.linspace(1, 2, n_rows)]) * (codes >= 0)
        sums = np.zeros((2, size, design.width))
        for rows, raw, _ in design.on(self.features).raw_blocks(size):
            is_in = codes[rows] == np.arange(size)[:, None]
            sums += raw.moment((row_weights[:, None, rows] * is_in).reshape(2 * size, -1)).reshape(
                sums.shape
            )
        totals = np.array([np.bincount(codes.clip(0), row, size) for row in row_weights])
        return sums / totals[:, :, None] + self.moves[:, None, None]


def settings_of(
    fit: Fit, columns: list[Column], combinations: list[tuple[Any, ...]], most: int
) -> Iterator[Settings]:
    """Yield the rows that count, had they each combination of values; up to `most` at a time."""
    data, design = fit.data, fit.solution.objective.design
    if (constants := _constant_features(fit, columns, combinations)) is None:
        for values in combinations:
            table = columns[0].table.native
            for column, value in zip(columns, values, strict=True):
                table = with_constant(table, column.position, value)
            table = data.matching(transformed(fit.preprocessing, table))
            features = _read_as_set(fit, table, data.position)
            yield Settings.of(design, data.membership.select(features))
        return
    places, settings = constants
    moves, moved = np.zeros((len(settings), design.width)), np.add(places, design.intercept)
    moves[:, moved] = settings - design.shift[moved]
    fixed = dict(zip(places, design.shift[moved], strict=True))
    features = data.membership.select(replace(data.features, fixed=fixed))
    yield from (Settings(features, moves[span]) for span in spans(len(moves), most))


def _constant_features(
    fit: Fit, columns: list[Column], combinations: list[tuple[Any, ...]]
) -> tuple[list[int], Array] | None:
    """Return the features that settings change, and their values, if all rows share those."""
    data, table = fit.data, columns[0].table
    if fit.preprocessing is not None:
        return None
    if data.coding is None:
        ids = np.inf if data.position is None else data.position
        for column in columns:
            if column.position == ids:
                raise column.unused()
        numbers = [
            [check_number("values", float(v) if isinstance(v, bool) else v) for v in values]
            for values in combinations
        ]
        return [c.position - (ids < c.position) for c in columns], np.array(numbers, dtype=float)
    # One row for each setting tells them.
    positions = [column.position for column in columns]
    read = {name: table.find(name, "formula") for name in data.coding.columns(with_outcome=False)}
    places = data.coding.features_of({name for name, at in read.items() if at in positions})
    if places is None:
        return None
    rows = data.matching(np.arange(data.n_given))[:1].repeat(len(combinations))
    few = pd.DataFrame({name: table.series(at).take(rows).array for name, at in read.items()})
    for name, at in read.items():
        if at in positions:
            values = [one[positions.index(at)] for one in combinations]
            few[name] = series_of(values, few[name].dtype)
    return places, _read_as_set(fit, few, None).dense(slice(None))[:, places]


def _read_as_set(fit: Fit, table: Data, position: int | None) -> Features:
    """Read rows that were valid until a column was set, so that any fault is the value's."""
    try:
        return read_features(
            *features_table(Table(table), position, fit.data.coding, fit.data.training_values)
        )
    except ValueError as error:
        raise ValueError(
            "The model cannot take one of the values to set. Leave it out of values, or change "
            f"the formula. Once set in X, it gave: {error}"
        ) from error


def rows_in_set_strata(fit: Fit, column: Column, factor: Factor, values: list[Any]) -> Array | None:
    """Return a row from each value's stratum, if the column is the model's strata."""
    if (codes := fit.solution.objective.strata) is None:
        return None
    strata, levels = Clusters(codes), Clusters(factor.codes + 1)
    if not strata.is_constant_within(factor.codes) or levels.count < 2:
        return None
    if levels.count < strata.count:
        raise ValueError(
            f"{column.argument}={column.name!r} is constant within the strata, but several strata "
            "share a value, so setting it gives no one baseline hazard. Pass it as within=, or "
            "make it the strata itself."
        )
    if unknown := [value for value in values if value not in factor.labels]:
        raise ValueError(
            f"values holds {listing(unknown)}, but {column.name!r} is the strata, and only those "
            f"that were fitted have a baseline hazard: {listing(factor.labels)}."
        )
    return np.array([np.argmax(factor.codes == factor.labels.index(value)) for value in values])


def lacking_levels(factor: Factor, values: list[Any], subgroups: Factor) -> Array:
    """Tell, as (values, subgroups), where a value that occurs does not occur in a subgroup."""
    counts = np.zeros((len(factor.labels) + 1, len(subgroups.labels) + 1), dtype=bool)
    counts[factor.codes, subgroups.codes], counts[-1] = True, True
    return ~counts[[factor.labels.index(v) if v in factor.labels else -1 for v in values], :-1]
