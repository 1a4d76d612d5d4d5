"""What is measured of the predictions for held-out rows."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy
from sklearn.metrics import get_scorer_names

from skics._core.arrays import EPS, Array
from skics._core.messages import listing
from skics._estimators.links import concordance_of
from skics._fitting.quantile import pinball
from skics._inference.influences import ratios
from skics._inputs.causes import Causes
from skics.metrics._scorer import check_scoring, weighted_score
from skics.model_selection._candidates import Candidate
from skics.model_selection._defaults import causes_of, default_scoring, quantile_of
from skics.model_selection._held_out import HeldOut, Predictions
from skics.model_selection._rows import copied


class Measure(ABC):
    """A score, of which higher is better."""

    @property
    @abstractmethod
    def is_error(self) -> bool:
        """Whether it is known to be minus an error."""

    @abstractmethod
    def check(self, rows: HeldOut) -> None:
        """Raise if the outcomes cannot be scored."""

    @abstractmethod
    def on_fold(self, predictions: Predictions, rows: HeldOut) -> tuple[float, Array | None]:
        """Return the score of some rows, and any (clusters, outcomes) weighted sums of losses."""


class Summary(NamedTuple):
    """A score of each outcome, and its slopes in the mean loss and in the outcome's variance."""

    values: Array
    in_loss: Array | float
    in_variance: Array | None = None


def _negative(loss: Array, rows: HeldOut) -> Summary:
    return Summary(-loss, -1.0)


def _negative_root(loss: Array, rows: HeldOut) -> Summary:
    return Summary(-np.sqrt(loss), -0.5 / np.sqrt(np.where(loss > 0, loss, np.inf)))


def _complement(loss: Array, rows: HeldOut) -> Summary:
    return Summary(1 - loss, -1.0)


def _explained(loss: Array, rows: HeldOut) -> Summary:
    variance = rows.variance[0]
    return Summary(1 - loss / variance, -1 / variance, loss / variance**2)


@dataclass(frozen=True)
class MeanLoss(Measure):
    """A smooth function of the mean of the rows' (n, outcomes) losses, over all the folds.

    `quantile` is that of a pinball loss.
    """

    loss: Callable[[Predictions, HeldOut], Array]
    summary: Callable[[Array, HeldOut], Summary] = _negative
    is_of_classes: bool = False
    quantile: float | None = None

    @property
    def is_error(self) -> bool:
        return self.summary in (_negative, _negative_root)

    def check(self, rows: HeldOut) -> None:
        _ = rows.labels if self.is_of_classes else rows.numbers

    def on_fold(self, predictions: Predictions, rows: HeldOut) -> tuple[float, Array]:
        losses = self.loss(predictions, rows)
        if not np.isfinite(losses).all():
            raise ValueError("Some of its losses are not finite, as when a prediction is NaN.")
        sums = rows.cluster_sums(losses)
        mean = sums.sum(axis=0) / rows.weights.sum()
        return float(self.summary(mean, rows).values.mean()), sums

    def on_clusters(self, sums: Array, rows: HeldOut) -> tuple[float, Array]:
        """Return the score, and each cluster's plain influence on it, by the delta method."""
        loss, of_loss = ratios(sums, rows.cluster_weights[:, None])
        summary = self.summary(loss, rows)
        influences = summary.in_loss * of_loss
        if summary.in_variance is not None:
            influences += summary.in_variance * rows.variance[1]
        return float(summary.values.mean()), influences.mean(axis=1)


@dataclass(frozen=True)
class Scorer(Measure):
    """Any of scikit-learn's scorers, with the rows' weights."""

    scoring: Any

    @property
    def is_error(self) -> bool:
        return isinstance(self.scoring, str) and self.scoring.startswith("neg_")

    def check(self, rows: HeldOut) -> None:
        if rows.is_weighted and not (isinstance(self.scoring, str) or self._takes_weights()):
            raise ValueError(
                f"scoring={self.scoring!r} does not take sample_weight, so it cannot be "
                "cluster-weighted. Write it as scorer(estimator, X, y, sample_weight)."
            )

    def on_fold(self, predictions: Predictions, rows: HeldOut) -> tuple[float, None]:
        # Equal weights may be left out for a metric that takes none, but a function may need them.
        is_wanted = inspect.isfunction(self.scoring) and self._takes_weights()
        weights = rows.weights if rows.is_weighted or is_wanted else None
        estimator, X = predictions.estimator, copied(predictions.X)
        return weighted_score(self.scoring, estimator, X, rows.y, weights), None

    def _takes_weights(self) -> bool:
        arguments = inspect.signature(self.scoring).parameters.values()
        return any(one.name == "sample_weight" or one.kind is one.VAR_KEYWORD for one in arguments)


@dataclass(frozen=True)
class Concordance(Measure):
    """The weighted share of comparable pairs in which the higher risk has its event first."""

    causes: Causes | None = None
    is_error = False

    def check(self, rows: HeldOut) -> None:
        rows.survival(self.causes)

    def on_fold(self, predictions: Predictions, rows: HeldOut) -> tuple[float, None]:
        risks = np.asarray(predictions.of("predict"))
        if risks.size != len(rows.weights):
            raise ValueError(
                f"scoring='concordance' needs one risk for each row, but predict gave the shape "
                f"{risks.shape}. Use a model of times to an event."
            )
        return concordance_of(rows.survival(self.causes), risks.ravel(), rows.weights), None


def _pair(predictions: Predictions, rows: HeldOut) -> tuple[Array, Array]:
    """Return the (n, outcomes) outcomes and their predictions."""
    y, predicted = rows.numbers, np.asarray(predictions.of("predict"), float)
    if predicted.size != y.size:
        raise ValueError(
            f"This scoring compares y, of shape {y.shape}, with predictions of shape "
            f"{predicted.shape}. Pass one outcome, or for times to an event, use "
            "scoring='concordance'."
        )
    return y, predicted.reshape(y.shape)


def _squared_error(predictions: Predictions, rows: HeldOut) -> Array:
    return np.subtract(*_pair(predictions, rows)) ** 2


def _absolute_error(predictions: Predictions, rows: HeldOut) -> Array:
    return np.abs(np.subtract(*_pair(predictions, rows)))


def _pinball(quantile: float, predictions: Predictions, rows: HeldOut) -> Array:
    return pinball(np.subtract(*_pair(predictions, rows)), quantile)


def _poisson_deviance(predictions: Predictions, rows: HeldOut) -> Array:
    y, mean = _pair(predictions, rows)
    if (y < 0).any() or (mean <= 0).any():
        raise ValueError("The Poisson deviance needs y of at least 0, and predictions above 0.")
    return 2 * (xlogy(y, y / mean) - y + mean)


def _gamma_deviance(predictions: Predictions, rows: HeldOut) -> Array:
    y, mean = _pair(predictions, rows)
    if (y <= 0).any() or (mean <= 0).any():
        raise ValueError("The Gamma deviance needs both y and the predictions to be above 0.")
    return 2 * (y / mean - np.log(y / mean) - 1)


def _chances(predictions: Predictions, rows: HeldOut) -> tuple[Array, Array]:
    """Return (n, classes) indicators of the observed classes, and their probabilities."""
    chances = np.asarray(predictions.of("predict_proba"), float)
    return rows.positions_among(predictions.classes)[:, None] == np.arange(
        chances.shape[1]
    ), chances


def _log_loss(predictions: Predictions, rows: HeldOut) -> Array:
    is_observed, chances = _chances(predictions, rows)
    # As in scikit-learn, a class that was called impossible costs 36, and not infinity.
    return -np.log(np.maximum((chances * is_observed).sum(axis=1, keepdims=True), EPS))


def _brier(predictions: Predictions, rows: HeldOut) -> Array:
    is_observed, chances = _chances(predictions, rows)
    squares = ((chances - is_observed) ** 2).sum(axis=1, keepdims=True)
    return squares / 2 if chances.shape[1] == 2 else squares


def _misclassified(predictions: Predictions, rows: HeldOut) -> Array:
    predicted = np.asarray(predictions.of("predict")).reshape(rows.labels.shape)
    return (predicted != rows.labels).any(axis=1, keepdims=True).astype(float)


_MEASURES: dict[str, Measure] = {
    "neg_mean_squared_error": MeanLoss(_squared_error),
    "neg_root_mean_squared_error": MeanLoss(_squared_error, _negative_root),
    "r2": MeanLoss(_squared_error, _explained),
    "neg_mean_absolute_error": MeanLoss(_absolute_error),
    "neg_mean_poisson_deviance": MeanLoss(_poisson_deviance),
    "neg_mean_gamma_deviance": MeanLoss(_gamma_deviance),
    "neg_log_loss": MeanLoss(_log_loss, is_of_classes=True),
    "neg_brier_score": MeanLoss(_brier, is_of_classes=True),
    "accuracy": MeanLoss(_misclassified, _complement, is_of_classes=True),
    "concordance": Concordance(),
}
PINBALL = "neg_mean_pinball_loss"


def read_measures(scoring: Any, candidates: list[Candidate], y: Any) -> dict[str, Measure]:
    """Return the measures by name. None stands for the one that suits all the candidates."""
    if scoring is None:
        scoring = default_scoring(candidates, y)
    if isinstance(scoring, list | tuple | set):
        names = sorted(scoring, key=str) if isinstance(scoring, set) else scoring
        if not all(isinstance(name, str) for name in names):
            raise ValueError("A list in scoring must hold names. For scorers, pass a dict of them.")
        scoring = {name: name for name in names}
    if not isinstance(scoring, Mapping):
        scoring = getattr(scoring, "scoring", scoring)  # a cluster_scorer would weight again
        scoring = {scoring if isinstance(scoring, str) else "score": scoring}
    if not scoring:
        raise ValueError("scoring is empty. Name at least one score, or leave it as None.")
    return {name: _measure(one, candidates) for name, one in scoring.items()}


def _measure(scoring: Any, candidates: list[Candidate]) -> Measure:
    scoring = getattr(scoring, "scoring", scoring)
    if not isinstance(scoring, str):
        check_scoring(scoring)
        return Scorer(scoring)
    if scoring == "concordance":
        return Concordance(causes_of(candidates))
    if scoring == PINBALL:
        quantile = quantile_of(candidates)
        return MeanLoss(partial(_pinball, quantile), quantile=quantile)
    if scoring not in _MEASURES and scoring not in get_scorer_names():
        raise ValueError(
            f"scoring={scoring!r} is not a score. Use one of {listing([*_MEASURES, PINBALL], 20)}, "
            "or of sklearn.metrics.get_scorer_names()."
        )
    return _MEASURES.get(scoring) or Scorer(scoring)
