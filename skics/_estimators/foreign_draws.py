"""Fit any scikit-learn estimator to draws of one row per cluster."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone

from skics._core.arrays import Array, Data
from skics._core.design import Design
from skics._core.ids import factorize
from skics._core.regression_draws import RANK_LOST
from skics._core.resampling import DRAW_ERRORS, Tally
from skics._core.sampler import generator
from skics._core.tables import columns_of, take_rows
from skics._estimators.foreign_models import (
    final_step,
    is_linear,
    linear_parameters,
    weight_argument,
)
from skics._estimators.model import WeightedModel
from skics.exceptions import MissingGroupsWarning

# A column with up to this many distinct values may be treated as levels by an encoder.
_MOST_LEVELS = 100
_CLASS_ABSENT = "a class is absent from the draw"


def level_codes(table: Data) -> list[Array]:
    """Return the codes of each column that may be categorical."""
    found = []
    for column in columns_of(table):
        try:
            codes, distinct = factorize(column)
        except TypeError:
            continue
        if len(distinct) <= _MOST_LEVELS or distinct.dtype.kind == "O":
            found.append(codes + 1)
    return found


@dataclass(frozen=True)
class ForeignDraws:
    """Tally each draw's linear parameters, if any, and keep the models that prediction needs.

    Attributes
    ----------
    design : the whole design, if a draw of lower rank counts as failed.
    levels : codes of columns, if the model must also predict the levels that its draw lacks.
    n_classes : how many classes there are, or 0 for a regressor.
    may_lack_classes : whether a model without coefficients is of use if its draw lacks a class.
    """

    estimator: Any
    table: Data
    y: Array
    sample_weight: Array | None
    design: Design | None
    levels: list[Array]
    n_classes: int
    may_lack_classes: bool
    batch_size: int = 1

    def __call__(self, rows: Array, seed: int, first: int) -> Tally:
        tally = Tally()
        # Routing would demand that the base estimator request the weights that we pass it.
        with (
            warnings.catch_warnings(record=True) as caught,
            config_context(enable_metadata_routing=False),
        ):
            warnings.simplefilter("always")
            warnings.simplefilter("ignore", MissingGroupsWarning)  # a draw's rows are independent
            for number, draw in enumerate(rows, first):
                try:
                    self._keep(self._fit(draw, seed, number), tally)
                except DRAW_ERRORS as error:
                    tally.fail(error)
        if not tally.failures:
            tally.notices.update((notice.category, str(notice.message)) for notice in caught)
        return tally

    def _keep(self, model: Any, tally: Tally) -> None:
        parameters = linear_parameters(model, self.table.shape[1])
        if parameters is not None:
            tally.rows.append(parameters.reshape(1, -1))
        if parameters is not None and is_linear(model):
            tally.example = model
        else:
            tally.models.append(model)

    def _fit(self, rows: Array, seed: int, number: int) -> Any:
        lacks_class = self.n_classes > 0 and len(np.unique(self.y[rows])) < self.n_classes
        if lacks_class and not self.may_lack_classes:
            raise ValueError(_CLASS_ABSENT)
        if self.design is not None:
            features, weights = self.design.features.subset(rows), np.full(len(rows), 1 / len(rows))
            if Design(features, weights, self.design.intercept).rank < self.design.rank:
                raise ValueError(RANK_LOST)
        model, rng = clone(self.estimator), generator(seed, 1, number)
        unseeded = [
            name
            for name, value in model.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        ]
        model.set_params(**{name: int(rng.integers(2**31)) for name in unseeded})
        weighting = {}
        if self.sample_weight is not None:
            weighting[weight_argument(model)] = self.sample_weight[rows]
        model.fit(take_rows(self.table, rows), self.y[rows], **weighting)
        if lacks_class and hasattr(model, "coef_"):
            raise ValueError(_CLASS_ABSENT)
        last = final_step(model)[1]
        if isinstance(last, WeightedModel) and last._fitted["defect"]:
            raise ValueError(last._fitted["defect"])
        if len(unseen := self._rows_of_absent_levels(rows)):
            model.predict(take_rows(self.table, unseen))
        return model

    def _rows_of_absent_levels(self, rows: Array) -> Array:
        """Return, for each column, one row whose level the draw lacks."""
        found = []
        for codes in self.levels:
            absent = (np.bincount(codes[rows], minlength=codes.max() + 1) == 0)[codes]
            if absent.any():
                found.append(absent.argmax())
        return np.array(found, dtype=np.intp)
