"""From fitted coefficients to predictions and scores, for our models and their resampled forms."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, d2_tweedie_score

from skics._core.arrays import Array, Data
from skics._core.concordance import survival_concordance
from skics._core.decimals import as_decimals
from skics._core.messages import undefined, warn
from skics._core.quantiles import quantile_of
from skics._core.ties import Ties
from skics._fitting.quantile import pinball
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.outcomes import read_labels, read_outcome, read_positive
from skics._inputs.survival import EVENT, read_survival, stratified_times, with_competing_at_risk
from skics.exceptions import DegenerateDataWarning

_CONSTANT = (
    "y is constant in the scored rows, as when one cluster is held out. Use compare_models, which "
    "takes the variance over all the folds"
)


class Link:
    """The identity link. In each method, `model` has `coef_` and `intercept_`."""

    inverse: Any = np.positive
    has_mean = True  # whether a prediction is `inverse` of one linear predictor

    def means(self, eta: Array) -> tuple[Array, Array]:
        """Return (n, k) means, and their (n, k, predictors) slopes in (n, predictors) eta."""
        return eta, np.ones((len(eta), 1, 1))

    def eta(self, model: Any, features: Features) -> Array:
        """Return the linear predictor."""
        return np.asarray(features.times(model.coef_.T) + model.intercept_)

    def predict(self, model: Any, features: Features) -> Array:
        return self.inverse(self.eta(model, features))

    def score(self, model: Any, data: Dataset, weights: Array) -> float:
        return usual_score(model, data.y, self.predict(model, data.features), weights)


class Log(Link):
    """A log-linear mean."""

    inverse = np.exp
    power = 1  # of the mean, in the variance that its deviance assumes

    def means(self, eta: Array) -> tuple[Array, Array]:
        return (mean := np.exp(eta)), mean[:, None]

    def score(self, model: Any, data: Dataset, weights: Array) -> float:
        y, counted = read_outcome(data.y, data.n_rows, several=False), weights > 0
        mean = np.maximum(self.predict(model, data.features)[counted], np.finfo(float).tiny)
        if not np.ptp(y[counted]):
            return undefined(_CONSTANT, "D^2")
        return float(
            d2_tweedie_score(y[counted], mean, sample_weight=weights[counted], power=self.power)
        )


class GammaLog(Log):
    """A log-linear mean that is scored by the Gamma deviance."""

    power = 2

    def score(self, model: Any, data: Dataset, weights: Array) -> float:
        read_positive(data.y, data.n_rows, np.flatnonzero(weights))
        return super().score(model, data, weights)


class LinearQuantile(Link):
    """A quantile that is the linear predictor."""

    def score(self, model: Any, data: Dataset, weights: Array) -> float:
        y, tau = read_outcome(data.y, data.n_rows, several=False), model._layout.wording.tau
        if not np.ptp(y[weights > 0]):
            return undefined(_CONSTANT, "D^2")
        loss = weights @ pinball(y - self.predict(model, data.features), tau)
        return float(1 - loss / (weights @ pinball(y - quantile_of(y, weights, tau), tau)))


class Logit(Link):
    """The log odds of the second class."""

    inverse = expit

    def means(self, eta: Array) -> tuple[Array, Array]:
        return (mean := expit(eta)), (mean * (1 - mean))[:, None]

    def decision_function(self, model: Any, features: Features) -> Array:
        return self.eta(model, features)[:, 0]

    def predict(self, model: Any, features: Features) -> Array:
        return model.classes_[(self.decision_function(model, features) > 0).astype(int)]

    def predict_proba(self, model: Any, features: Features) -> Array:
        return expit(np.outer(self.decision_function(model, features), [-1, 1]))

    def predict_log_proba(self, model: Any, features: Features) -> Array:
        return log_expit(np.outer(self.decision_function(model, features), [-1, 1]))


class Softmax(Logit):
    """The log odds of each class against the first."""

    has_mean = False

    def means(self, eta: Array) -> tuple[Array, Array]:
        chances = softmax(np.pad(eta, [(0, 0), (1, 0)]), axis=1)
        return chances, chances[:, :, None] * (
            np.eye(chances.shape[1])[:, 1:] - chances[:, None, 1:]
        )

    def decision_function(self, model: Any, features: Features) -> Array:
        return self.eta(model, features)

    def predict(self, model: Any, features: Features) -> Array:
        return model.classes_[self.predict_log_proba(model, features).argmax(axis=1)]

    def predict_proba(self, model: Any, features: Features) -> Array:
        return np.exp(self.predict_log_proba(model, features))

    def predict_log_proba(self, model: Any, features: Features) -> Array:
        return log_softmax(self.eta(model, features), axis=1)


class CumulativeLogit(Softmax):
    """The log odds of being above each threshold."""

    def means(self, eta: Array) -> tuple[Array, Array]:
        below, steps = expit(eta), np.diff(np.eye(eta.shape[1] + 2)[:, 1:-1], axis=0)
        return np.diff(below, axis=1, prepend=0, append=1), steps * (below * (1 - below))[:, None]

    def predict_log_proba(self, model: Any, features: Features) -> Array:
        limits = np.concatenate([[-np.inf], model.thresholds_, [np.inf]])
        cuts = limits - self.eta(model, features)[:, None]
        logs = (
            log_expit(cuts[:, 1:]) + log_expit(-cuts[:, :-1]) + np.log(-np.expm1(-np.diff(limits)))
        )
        return logs[:, np.argsort(model.order_)]

    def score(self, model: Any, data: Dataset, weights: Array) -> float:
        labels = read_labels(data.y, data.n_rows, fractions=True)  # which accuracy_score refuses
        predicted = as_decimals(self.predict(model, data.features))
        return float(np.average(labels == predicted, weights=weights))


class LogHazard(Link):
    """The log of the hazard, relative to a row of zeros."""

    has_mean = False

    def score(self, model: Any, data: Dataset, weights: Array) -> float:
        table = read_survival(data.y, data.n_rows, **data.extras, causes=model._causes).table
        risks, counted = self.eta(model, data.features), weights > 0
        score = concordance_of(table[counted], risks[counted], weights[counted])
        if np.isnan(score):
            warn(
                "The concordance is NaN, as no event has another row at risk to be compared with.",
                DegenerateDataWarning,
            )
        return score


class Unknown(Link):
    """Another library's model that follows none of these, and so makes its own predictions."""

    has_mean = False


LINKS: dict[str | None, Link] = {
    None: Unknown(),
    "identity": Link(),
    "logit": Logit(),
    "log": Log(),
    "gamma": GammaLog(),
    "quantile": LinearQuantile(),
    "multinomial": Softmax(),
    "cumulative logit": CumulativeLogit(),
    "log hazard": LogHazard(),
}


def concordance_of(table: Array, risks: Array, weights: Array) -> float:
    """Return the weighted concordance of risks with the table of a `Survival`."""
    ranks, table = Ties.of(risks).dense(), with_competing_at_risk(table)
    return survival_concordance(*stratified_times(table), table[:, EVENT], ranks, weights)


def usual_score(model: Any, y: Data, predicted: Array, weights: Array) -> float:
    """Return a classifier's accuracy, or a regressor's R^2."""
    if is_classifier(model):
        labels = read_labels(y, len(predicted))
        if isinstance(labels[0], pd.Interval):  # which scikit-learn refuses
            return float(np.average(labels == predicted, weights=weights))
        return float(accuracy_score(labels, predicted, sample_weight=weights))
    return r_squared(y, predicted, weights)


def r_squared(y: Data, predicted: Array, weights: Array) -> float:
    """Return the weighted R^2; of several outcomes, their mean."""
    outcomes = read_outcome(y, len(weights), several=True).reshape(len(weights), -1)
    if not np.ptp(outcomes[weights > 0], axis=0).all():
        return undefined(_CONSTANT, "R^2")
    residuals = outcomes - np.asarray(predicted).reshape(outcomes.shape)
    deviations = outcomes - weights @ outcomes / weights.sum()
    return float(np.mean(1 - (weights @ residuals**2) / (weights @ deviations**2)))
