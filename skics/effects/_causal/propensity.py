"""The model of the treatment, with the rows that it is fitted to."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._core.messages import collect_warnings, warn
from skics._estimators.ordinal import ClusterWeightedOrdinalRegression
from skics._estimators.weighted_calls import final_step
from skics.effects._causal.observed import Observed
from skics.effects._causal.parametric import Predictor, fit_in_place
from skics.exceptions import SeparationWarning
from skics.model_selection._rows import Rows

_PREFIX = "In the propensity model: "


@dataclass(frozen=True)
class Propensity:
    """An unfitted `model`, and the rows that count, whose y is one of `labels` for each arm."""

    model: Any
    rows: Rows
    labels: list[Any]

    @classmethod
    def of(cls, model: Any, observed: Observed) -> Self:
        """Give it the weights of the outcome model, whatever arguments those came from."""
        roles, membership = observed.roles, observed.membership
        arguments = {"groups": membership.clusters.codes}
        if membership.amounts or membership.members is not None:
            arguments |= membership.as_arguments()
        y, labels = observed.arms.codes, [*range(len(observed.arms.labels))]
        if isinstance(final_step(model)[1], ClusterWeightedOrdinalRegression):  # it needs the order
            y = observed.columns([roles.treatment]).series(0).array
            labels = [*observed.arms.labels]
        return cls(model, Rows(observed.columns(roles.of_propensity), y, arguments), labels)

    def order_in(self, classes: Any) -> Array:
        """Return the position of each arm among a fitted model's classes."""
        return pd.Index(classes).get_indexer(self.labels)

    def fit(self) -> tuple[Predictor, Array, Array]:
        """Fit one of ours. Also return the (arms, n) probabilities and (arms, P, n) slopes."""
        with naming_the_propensity():
            fit = fit_in_place(self.model, self.rows)
        predictor = Predictor.as_fitted(fit)
        probabilities, slopes = predictor.predict()
        if fit.link.has_mean:  # that of the second class
            probabilities = np.concatenate([1 - probabilities, probabilities])
            slopes = np.concatenate([-slopes, slopes])
        order = self.order_in(getattr(fit.model, "order_", fit.model.classes_))
        return predictor, probabilities[order], slopes[order]


@contextmanager
def naming_the_propensity() -> Iterator[None]:
    """Say which of the two models an error or a warning is about."""
    try:
        with collect_warnings() as notices:
            yield
    except ValueError as error:
        raise ValueError(f"{_PREFIX}{error}") from error
    for category, message in notices:
        # Separation gives probabilities of zero, which the target either refuses or reports.
        if category is not SeparationWarning:
            warn(_PREFIX + message, category)
