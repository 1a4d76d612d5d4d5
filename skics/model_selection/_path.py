"""Fit candidates to one fold in turn, each keeping what it can of the last one's work."""

from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from sklearn.base import clone

from skics._core.arrays import Array, Data
from skics._estimators.base import Given
from skics._estimators.model import Solved, WeightedModel, is_own
from skics._estimators.resampler import WithinClusterResampler
from skics._inputs.dataset import features_table
from skics._inputs.features import Features, read_features
from skics._inputs.table import Table
from skics.model_selection._candidates import Candidate, stages_of
from skics.model_selection._held_out import Predictions
from skics.model_selection._rows import Rows, copied, fit_last_step, fit_transformer


@dataclass(frozen=True)
class _Transformed:
    """A fitted `step`, and the training rows and the held-out X after it."""

    step: Any
    train: Rows
    X: Data


@dataclass(frozen=True)
class _Read:
    """The training data as a model of ours has read them, and the held-out X."""

    given: Given
    model: WeightedModel
    X: Data

    @cached_property
    def features(self) -> Features:
        """The held-out features. They can be read once the model is fitted."""
        table = Table(self.X)
        position = self.model._check_new(table)
        return read_features(*features_table(table, position, self.model._coding))


class Path:
    """Only the stages of the last fit are kept, so that memory does not grow with the grid."""

    def __init__(self, train: Rows, held_out: Rows) -> None:
        self._train, self._held_out = train, held_out
        self._stages: list[tuple[Hashable, Any]] = []

    def fit(self, candidate: Candidate) -> Predictions:
        """Fit a clone, with no covariance, and return its predictions for the held-out rows."""
        # The settings of our own models are plain values, which need no deep copy.
        estimator = (copy if is_own(candidate.estimator) else clone)(candidate.estimator)
        n_shared = 0
        for (key, _), own in zip(self._stages, candidate.keys, strict=False):
            if key != own:
                break
            n_shared += 1
        del self._stages[n_shared:]

        (places, last), keys = stages_of(estimator), candidate.keys
        if not n_shared:
            train, held_out = self._train.seen_by(candidate), self._held_out.seen_by(candidate)
            self._stages.append((keys[0], _Transformed(None, train, held_out.table.native)))
        state: _Transformed = self._stages[0][1]
        X = state.X
        for depth, place in enumerate(places[:-1], 1):
            if depth >= n_shared:
                self._stages.append((keys[depth], _transform(place.step, state)))
            state = self._stages[depth][1]
            place.replace(state.step)

        if isinstance(last, WeightedModel | WithinClusterResampler):
            last.cov_type = None
        if not is_own(last):
            fit_last_step(last, state.train)
            return Predictions(
                estimator, X, cache(lambda method: getattr(last, method)(copied(state.X)))
            )
        read = self._fit_own(last, state, keys)

        @cache
        def predict(method: str) -> Array:
            return getattr(last._link, method)(last, read.features)

        return Predictions(estimator, X, predict)

    def _fit_own(
        self, model: WeightedModel, state: _Transformed, keys: tuple[Hashable, ...]
    ) -> _Read:
        depth = len(keys) - 2
        if len(self._stages) > depth:
            read: _Read = self._stages[depth][1]
        else:
            read = _Read(model._read(*state.train.for_model(model)), model, state.X)
        neighbour: Solved | None = self._stages[-1][1] if len(self._stages) == len(keys) else None
        solved = model._fit_to(read.given, neighbour=neighbour)
        self._stages[depth:] = [(keys[-2], read), (keys[-1], solved)]
        return read


def fit_whole(candidate: Candidate, rows: Rows) -> Any:
    """Return a clone of a candidate that is fitted as the user set it up."""
    estimator = clone(candidate.estimator)
    places, last = stages_of(estimator)
    rows = rows.seen_by(candidate)
    for place in places[:-1]:
        rows = fit_transformer(place.step, rows)
    fit_last_step(last, rows)
    return estimator


def _transform(step: Any, before: _Transformed) -> _Transformed:
    train = fit_transformer(step, before.train)
    return _Transformed(
        step, train, before.X if train is before.train else step.transform(copied(before.X))
    )
