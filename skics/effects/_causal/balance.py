"""The standardised differences of the covariates between the arms, before and after weighting."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._core.names import level_text
from skics._core.storage import storable
from skics._inputs.formula.factors import is_factor
from skics._inputs.formula.operands import as_operand
from skics._inputs.ids import factorize_levels, is_missing
from skics.effects._causal.observed import Observed
from skics.stats._standardised_difference import Arm, of_categories, of_numbers

# A column with more categories than this is free text or an id, which has no balance to speak of.
_MOST_CATEGORIES = 500
# Overlap weights balance a logistic model's terms exactly, but for the tolerance of its solver.
_EXACT = 1e-7


@storable("balance")
class Balance(NamedTuple):
    """The (arms - 1, subgroups, variables, 2) `differences` of each arm from the first."""

    variables: list[str]
    differences: Array


def balance_of(observed: Observed, propensity_weights: Array) -> Balance:
    """Compare the arms under the row weights, and under those times the propensity weights."""
    roles, subgroups = observed.roles, observed.subgroups
    positions = [position for position in roles.covariates if position != roles.within]
    table = roles.rows.table
    weights = np.array([observed.weights, observed.weights * propensity_weights])
    differences = np.empty((len(observed.got) - 1, len(subgroups.labels), len(positions), 2))
    for subgroup in range(len(subgroups.labels)):
        cells = [np.flatnonzero(got & (subgroups.codes == subgroup)) for got in observed.got]
        arms = [(observed.rows[cell], weights.take(cell, axis=1)) for cell in cells]
        for at, position in enumerate(positions):
            column = table.series(position).copy()  # in an array its values lie far apart
            differences[:, subgroup, at] = _differences(column, position in roles.factors, arms)
    differences[np.abs(differences) < _EXACT] = 0
    return Balance([table.label(at).lstrip("\ufeff") for at in positions], differences)


def _differences(column: pd.Series, is_declared: bool, arms: list[tuple[Array, Array]]) -> Array:
    """Return (arms - 1, 2) differences, given each arm's rows and their (2, rows) weights."""
    values, names = _numbers_or_codes(column, is_declared)
    if names is not None and len(names) > _MOST_CATEGORIES:
        return np.full((len(arms) - 1, 2), np.nan)
    weighted = []
    for rows, weights in arms:
        own = values[rows]
        if not (is_known := np.isfinite(own)).all():
            own, weights = own[is_known], weights[:, is_known]
        weighted.append([Arm(own, row / (row.sum() or 1)) for row in weights])
    first, *others = weighted
    pairs = ([*zip(first, other, strict=True)] for other in others)
    return np.array([[_difference([*pair], names) for pair in both] for both in pairs])


def _difference(pair: list[Arm], names: list[str] | None) -> float:
    if names is None:
        return of_numbers(pair)
    shares = [np.bincount(codes.astype(np.intp), weights, len(names)) for codes, weights in pair]
    return of_categories(np.array(shares), names)


def _numbers_or_codes(column: pd.Series, is_declared: bool) -> tuple[Array, list[str] | None]:
    """Return a column as floats, with NaN where it is missing; and the names of any categories."""
    is_known, values = ~is_missing(column), np.full(len(column), np.nan)
    known = as_operand(column if is_known.all() else column[is_known])
    if is_declared or is_factor(known):
        values[is_known], levels = factorize_levels(known)
        return values, [level_text(level) for level in pd.Index(levels).tolist()]
    values[is_known] = pd.to_numeric(known)  # times become counts of some unit
    return values, None
