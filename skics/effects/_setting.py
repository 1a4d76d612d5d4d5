"""Fit a model, and give its features with one column set to each of some values."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from skics._core.arrays import Data
from skics._core.checks import check_number
from skics._estimators.model import Fit, WeightedModel, fit_clone
from skics._estimators.weighted_calls import final_step, transformed
from skics._fitting.linear_predictor import LinearPredictor
from skics._inputs.dataset import features_table
from skics._inputs.door import Table
from skics._inputs.features import Features, read_features
from skics._inputs.ids import factorize
from skics._inputs.tables import with_constant

_MOST_VALUES = 10


def fit_for_effects(
    estimator: Any, X: Data, y: Data, arguments: dict[str, Data], **params: Any
) -> Fit:
    """Fit a clone, which must be a model of one mean for each row, with a covariance."""
    model = final_step(estimator)[1]
    unsupported = ValueError(
        "estimator must be a cluster-weighted linear, Huber, binary logistic or Poisson model of "
        f"one outcome, or a Pipeline that ends in one; got {type(model).__name__}."
    )
    if not isinstance(model, WeightedModel) or not hasattr(model, "fit_intercept"):
        raise unsupported
    if model.cov_type is None:
        raise ValueError(
            "estimator has cov_type=None, but effects need errors. Use cov_type='CR2'."
        )
    fit = fit_clone(estimator, X, y, arguments, **params)
    if not isinstance(fit.solution.objective, LinearPredictor) or fit.solution.theta.shape[1] > 1:
        raise unsupported
    return fit


@dataclass(frozen=True)
class Setting:
    """The column at `position` in the user's `table`, which the argument `argument` named."""

    table: Table
    position: int
    name: str
    argument: str

    @classmethod
    def of(cls, X: Data, column: Any, argument: str) -> Self:
        table = Table(X)
        position = table.find(column, argument)
        return cls(table, position, table.label(position).lstrip("\ufeff"), argument)

    def levels(self, fit: Fit) -> list[Any]:
        """Return the column's distinct values in the rows that count, in their own order."""
        rows = fit.data.membership.select(fit.data.matching(np.arange(fit.data.n_given)))
        column = self.table.series(self.position)
        return pd.Index(
            factorize(column.take(rows) if len(rows) < len(column) else column)[1]
        ).tolist()

    def values(self, fit: Fit, given: Data) -> list[Any]:
        """Return the values to set: those given, or else all, if they are few or are labels."""
        if given is not None:
            values = pd.Index([given] if np.ndim(given) == 0 else given)
            if values.empty or values.has_duplicates or values.hasnans:
                raise ValueError(f"values must be distinct, and not missing; got {given!r}.")
            return values.tolist()
        levels, coded = self.levels(fit), getattr(fit.data.coding, "levels", {})
        is_coded = levels in coded.values() or not isinstance(levels[0], Real)
        if len(levels) > _MOST_VALUES and not is_coded:
            raise ValueError(
                f"by={self.name!r} has {len(levels):,} distinct numbers. Say which to set, as in "
                f"values=[{levels[len(levels) // 4]:g}, {levels[3 * len(levels) // 4]:g}]."
            )
        return levels

    def features(self, fit: Fit, value: Any) -> Features:
        """Return the features of the rows that count, had they all that value."""
        data = fit.data
        if fit.preprocessing is None and data.coding is None:  # no copy of X is needed
            if self.position == data.position:
                raise self.unused()
            place = self.position - (data.position is not None and data.position < self.position)
            number = check_number("values", float(value) if isinstance(value, bool) else value)
            return data.membership.select(replace(data.features, fixed=(place, number)))
        table = transformed(
            fit.preprocessing, with_constant(self.table.native, self.position, value)
        )
        features = read_features(
            *features_table(Table(data.matching(table)), data.position, data.coding)
        )
        return data.membership.select(features)

    def unused(self) -> ValueError:
        return ValueError(
            f"The model does not use {self.argument}={self.name!r}: setting it changes no feature. "
            "Add it to the formula, or let it through the Pipeline's earlier steps."
        )
