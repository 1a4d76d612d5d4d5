"""Fit any scikit-learn estimator to draws of one row per cluster."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone

from skics._core.arrays import Array, Data, block_rows, spans
from skics._core.clusters import Clusters
from skics._core.messages import collect_warnings, is_main_thread
from skics._estimators.degeneracy import RANK_LOST, SEPARATED
from skics._estimators.model import WeightedModel
from skics._estimators.resampler.external_checks import (
    find_link,
    has_intercept,
    is_unpenalised,
    linear_parameters,
    seed_unseeded,
)
from skics._estimators.weighted_calls import final_step, fit_weighted
from skics._fitting.categories import Multinomial
from skics._fitting.design import Design
from skics._fitting.linear_predictor import LinearPredictor
from skics._fitting.losses import PoissonLoss
from skics._fitting.objective import Objective
from skics._fitting.solver import solve
from skics._inputs.containers import columns_of, take_rows
from skics._inputs.features import Features
from skics._inputs.ids import factorize
from skics._resampling.draws import DRAW_ERRORS, Tally
from skics._resampling.sampler import generator, shuffled
from skics.exceptions import MissingGroupsWarning

# A column with up to this many distinct values may be treated as levels by an encoder.
_MOST_LEVELS = 100
# The key of the tally of draws in which each column is constant.
N_CONSTANT = "constant"
_CLASS_ABSENT = "a class is absent from the draw"


def constant_columns(features: Features, with_intercept: bool) -> Array:
    """Tell which columns cannot inform a coefficient: constant ones, or else those of zeros."""
    level = features.dense(slice(0, 1)) * with_intercept
    blocks = spans(features.n_rows, block_rows(features.n_columns))
    return np.logical_and.reduce([(features.dense(rows) == level).all(axis=0) for rows in blocks])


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
class ExternalDraws:
    """Keep each draw's model, and tally its linear parameters if it has any.

    Attributes
    ----------
    features : the table as numbers, if the estimator takes only those.
    design : the whole design, if no penalty guards against aliasing or separation in a draw.
    levels : codes of columns, if the model must also predict the levels that its draw lacks.
    n_classes : how many classes there are, or 0 for a regressor.
    may_lack_classes : whether a model without coefficients is of use if its draw lacks a class.
    declared : the Categorical type that y had, for a model that reads its order.
    members : as in `OwnDraws`.
    """

    estimator: Any
    table: Data
    y: Array
    sample_weight: Array | None
    features: Features | None
    design: Design | None
    levels: list[Array]
    n_classes: int
    may_lack_classes: bool
    declared: Any = None
    members: Clusters | None = None
    batch_size: int = 1

    def __call__(self, rows: Array, seed: int, first: int) -> Tally:
        tally = Tally()
        with config_context(enable_metadata_routing=False), collect_warnings() as notices:
            for number, drawn in enumerate(rows, first):
                draw = drawn if self.members is None else self.members.rows_of(drawn)[0]
                try:
                    tally.models.append(self._fit(shuffled(draw, seed, number), seed, number))
                except DRAW_ERRORS as error:
                    tally.fail(error)
                else:
                    self._count_constant_columns(tally, draw)
        found = (linear_parameters(model, self.table.shape[1]) for model in tally.models)
        tally.rows += [values.reshape(1, -1) for values in found if values is not None]
        if not tally.failures:  # a draw's rows are independent, so it needs no ids
            tally.notices.update(n for n in notices if n[0] is not MissingGroupsWarning)
        if not is_main_thread():
            tally.unheard_in.add(os.getpid())
        return tally

    def _count_constant_columns(self, tally: Tally, rows: Array) -> None:
        """Note the columns of which the last model's draw said nothing, if it has coefficients."""
        model = tally.models[-1]
        if self.features is not None and hasattr(model, "coef_"):
            is_constant = constant_columns(self.features.subset(rows), has_intercept(model))
            tally.add(**{N_CONSTANT: is_constant.astype(int)})

    def _fit(self, rows: Array, seed: int, number: int) -> Any:
        lacks_class = self.n_classes > 0 and len(np.unique(self.y[rows])) < self.n_classes
        if lacks_class and not self.may_lack_classes:
            raise ValueError(_CLASS_ABSENT)
        if self.design is not None and is_unpenalised(self.estimator):
            features, weights = self.design.features.subset(rows), np.full(len(rows), 1 / len(rows))
            if Design(features, weights, self.design.intercept).rank < self.design.rank:
                raise ValueError(RANK_LOST)
        model, table = clone(self.estimator), take_rows(self.table, rows)
        seed_unseeded(model, generator(seed, 1, number))
        y = (
            self.y[rows]
            if self.declared is None
            else pd.Categorical(self.y[rows], dtype=self.declared)
        )
        if self.sample_weight is None:
            model.fit(table, y)
        else:
            fit_weighted(model, table, y, self.sample_weight[rows])
        if self.design is not None and hasattr(model, "coef_"):
            _check_separation(model, self.design.features.subset(rows), table, self.y[rows])
        if lacks_class and hasattr(model, "coef_"):
            raise ValueError(_CLASS_ABSENT)
        last = final_step(model)[1]
        if isinstance(last, WeightedModel) and last._defect:
            raise ValueError(last._defect)
        if len(others := self._rows_of_absent_levels(rows)):
            model.predict(take_rows(self.table, others))
        return model

    def _rows_of_absent_levels(self, rows: Array) -> Array:
        """Return, for each column, one row whose level the draw lacks."""
        found = []
        for codes in self.levels:
            absent = (np.bincount(codes[rows], minlength=codes.max() + 1) == 0)[codes]
            if absent.any():
                found.append(absent.argmax())
        return np.array(found, dtype=np.intp)


def _check_separation(model: Any, features: Features, table: Data, y: Array) -> None:
    """Ask our own solver whether a logistic or log-linear fit has a finite estimate."""
    link = find_link(model, table, features.dense(slice(0, len(y))))
    weights, intercept = np.ones(len(y)), has_intercept(model)
    objective: Objective
    if link == "log":
        objective = LinearPredictor.build(features, y, weights, PoissonLoss(), intercept)
    elif hasattr(model, "predict_proba"):
        objective = Multinomial.build(
            features, np.searchsorted(model.classes_, y), weights, intercept
        )
    else:
        return
    if len(solve(objective, max_iter=100, tol=1e-8).undetermined):
        raise ValueError(SEPARATED)
