"""Which means are asked for: the values to set, the subgroups, and the index that they make."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._estimates.levels import Level, Role
from skics._estimators.model import Fit
from skics._inputs.formula.operands import plain_levels
from skics._inputs.sample import Factor
from skics.effects._setting import Column, Settings, lacking_levels, rows_in_set_strata

# Means of a column that differ by less than this share of their size are equal.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class SetColumn:
    """A column with its `factor` in the fitted rows, and the `values` that it is set to.

    `stratum_rows` holds a row from each value's stratum, if the column is the model's strata.
    """

    column: Column
    factor: Factor
    values: list[Any]
    stratum_rows: Array | None


@dataclass(frozen=True)
class Plan:
    """V settings, which are all combinations of some columns' values, in each of S subgroups.

    Several methods take `checksums`: those of all the settings, with an axis for each column.
    """

    fit: Fit
    columns: list[SetColumn]
    within: Column | None
    subgroups: Factor

    @classmethod
    def of(cls, fit: Fit, columns: list[Column], given: list[Any], within: Column | None) -> Self:
        set_columns = []
        for column, own in zip(columns, given, strict=True):
            factor = column.factor(fit)
            values = column.values(fit, factor, own)
            stratum_rows = rows_in_set_strata(fit, column, factor, values)
            set_columns.append(SetColumn(column, factor, values, stratum_rows))
        subgroups = Factor("", np.zeros(len(fit.clusters.codes), dtype=np.intp), (None,))
        if within is not None:
            subgroups = within.factor(fit)
            within.values(fit, subgroups, None)  # refuses a measurement
        return cls(fit, set_columns, within, subgroups)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each column."""
        return tuple(len(one.values) for one in self.columns)

    def combinations(self) -> list[tuple[Any, ...]]:
        """Return the values of each setting."""
        return list(itertools.product(*(one.values for one in self.columns)))

    def stratum_rows(self) -> Array | None:
        """Return a row from each setting's stratum, if some column is the strata."""
        found = [
            one.stratum_rows[positions.ravel()]
            for one, positions in zip(self.columns, np.indices(self.shape), strict=True)
            if one.stratum_rows is not None
        ]
        if len(found) > 1:
            raise ValueError("Two of the columns to set are both the strata. Set only one of them.")
        return found[0] if found else None

    def is_unobserved(self) -> Array:
        """Tell, as (V, S), where a level that occurs in the data does not occur in a subgroup."""
        found = np.zeros((math.prod(self.shape), len(self.subgroups.labels)), dtype=bool)
        for one, positions in zip(self.columns, np.indices(self.shape), strict=True):
            if self.within is not None and one.column.has_levels(self.fit, one.factor):
                found |= lacking_levels(one.factor, one.values, self.subgroups)[positions.ravel()]
        return found

    def observed_members(self) -> Array | None:
        """Count the members that had each setting in each subgroup; None for unobserved values."""
        subgroups = self.subgroups
        cells, is_counted = np.zeros(len(subgroups.codes), dtype=np.intp), subgroups.codes >= 0
        for one in self.columns:
            if not set(one.values) <= set(one.factor.labels):
                return None
            values, labels = (pd.Index(v, dtype=object) for v in (one.values, one.factor.labels))
            positions = values.get_indexer(labels)[one.factor.codes]
            cells = cells * len(values) + positions
            is_counted &= (positions >= 0) & (one.factor.codes >= 0)
        cells = cells * len(subgroups.labels) + subgroups.codes
        n_cells = math.prod(self.shape) * len(subgroups.labels)
        return self.fit.data.membership.count_members(cells[is_counted], n_cells, is_counted)

    def changed_features(self, checksums: Array) -> Array:
        """Tell which of the design's columns the settings change; refuse any that changes none."""
        changed, design = (
            np.zeros(checksums.shape[-1], dtype=bool),
            self.fit.solution.objective.design,
        )
        for axis, one in enumerate(self.columns):
            if len(one.values) > 1:
                is_moved = checksums != checksums.take([0], axis)
            else:
                fitted = Settings.of(
                    design, self.fit.data.membership.select(self.fit.data.features)
                )
                is_moved = checksums != fitted.checksums(design, self.subgroups)[0]
            if not is_moved.any() and one.stratum_rows is None:
                raise one.column.unused()
            changed |= is_moved.reshape(-1, len(changed)).any(axis=0)
        return changed

    def levels(self, checksums: Array) -> list[Level]:
        """Return the index levels. The first column is compared, and the rest are subgroups."""
        levels = [
            Level(
                one.column.name,
                plain_levels(one.values),
                Role.SUBGROUP,
                is_continuous=len(one.values) > 2
                and not one.column.is_categorical(self.fit, one.factor),
            )
            for one in self.columns
        ]
        if self.within is not None:
            levels.append(
                Level(self.within.name, plain_levels(list(self.subgroups.labels)), Role.SUBGROUP)
            )
        compared, *others = levels
        return [
            compared._replace(role=Role.COMPARED),
            *(
                level._replace(lacks_term=not _has_product_term(checksums, position))
                for position, level in enumerate(others, 1)
            ),
        ]


def _has_product_term(checksums: Array, position: int) -> bool:
    """Tell whether the change that the compared column makes in some feature depends on a level.

    The level at `position` is one of the set columns, or the one after them, which is `within`.
    """
    changes = checksums[1:] - checksums[:1]
    rounding = _ROUNDING * np.abs(checksums).reshape(-1, checksums.shape[-1]).max(axis=0)
    if position < checksums.ndim - 3:
        return bool((np.ptp(changes, axis=position) > rounding).any())
    # A change that varies within the subgroups is an interaction with something else.
    is_constant_within = (np.ptp(changes, axis=-3) <= rounding).all(axis=-2)
    differs_between = np.ptp(changes[..., 0, :, :], axis=-2) > rounding
    return bool((is_constant_within & differs_between).any())
