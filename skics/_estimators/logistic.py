"""Cluster-weighted logistic regression."""

from typing import Self

import pandas as pd
from sklearn.base import ClassifierMixin

from skics._core.arrays import Array, Data
from skics._core.docstrings import public, shared_docs
from skics._core.names import level_text
from skics._estimators.methods import prediction_docs, row_docs
from skics._estimators.model import WeightedModel
from skics._estimators.wording import PROBABILITY, RISK, Wording
from skics._fitting.categories import Multinomial
from skics._fitting.linear_predictor import LinearPredictor
from skics._fitting.losses import LogisticLoss
from skics._fitting.objective import Objective
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.outcomes import Outcome, classes_of, read_labels, warn_of_class_order


@public("skics")
@shared_docs
class ClusterWeightedLogisticRegression(ClassifierMixin, WeightedModel):
    r"""Logistic regression with cluster weights and cluster-robust standard errors.

    With two labels it models the log odds of ``classes_[1]``. With more it is multinomial, and
    models those of each class against the first.

    Parameters
    ----------
    {solver_parameters}
    {common_parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    coef_ : ndarray of shape (1, n_features), or (n_classes, n_features) for three or more
        The log odds ratios. The first class's row is zero, and is not in ``params_``.
    intercept_ : ndarray of shape (1,), or (n_classes,)
        The intercept; zero if none was fitted.
    n_iter_ : int
        The number of Newton steps over all rows.
    {common_attributes}

    See Also
    --------
    skics.ClusterWeightedOrdinalRegression : The proportional odds model.
    skics.effects.adjusted_means : Standardised means, risks and rates.

    Notes
    -----
    The coefficients are marginal log odds ratios for a typical member of a typical cluster. The fit
    solves :math:`\sum_i s_i = 0`, where :math:`s_i = N_i^{-1} \sum_j x_{ij} (y_{ij} - \mu_{ij})`
    and :math:`\mathrm{logit}\, \mu_{ij} = x_{ij}'\beta`. With more than two classes, each class but
    the first has such an equation.

    {sandwich_note}

    {extension_note}

    References
    ----------
    {paper}
    {williamson_2003}
    {liang_1986}
    {pustejovsky_2018}
    {mancl_2001}

    Examples
    --------
    >>> from skics import ClusterWeightedLogisticRegression
    >>> from skics.datasets import load_pbc_visits
    >>> pbc = load_pbc_visits()
    >>> jaundiced = pbc.frame["bili"] > 3
    >>> model = ClusterWeightedLogisticRegression().fit(pbc.data, jaundiced, pbc.groups)
    >>> model.summary(exponentiate=True).loc["female", "estimate"].round(2).item()
    0.67
    >>> model.predict_proba(pbc.data).shape
    (1945, 2)
    """

    @row_docs("trials")
    def fit(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        trials: Data = None,
    ) -> Self:
        self._fit_whole(
            X,
            y,
            groups=groups,
            sample_weight=sample_weight,
            cluster_size=cluster_size,
            trials=trials,
        )
        return self

    @row_docs("trials", score="Accuracy.")
    def score(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        trials: Data = None,
    ) -> float:
        return self._score_whole(
            X,
            y,
            groups=groups,
            sample_weight=sample_weight,
            cluster_size=cluster_size,
            trials=trials,
        )

    @prediction_docs
    def decision_function(self, X: Data) -> Array:
        return self._predict("decision_function", X)

    @prediction_docs
    def predict_proba(self, X: Data) -> Array:
        return self._predict("predict_proba", X)

    @prediction_docs
    def predict_log_proba(self, X: Data) -> Array:
        return self._predict("predict_log_proba", X)

    def _wording(self, outcome: Outcome) -> Wording:
        return RISK if outcome.link == "logit" else PROBABILITY

    def _objective(
        self, features: Features, outcome: Outcome, weights: Array, intercept: bool
    ) -> Objective:
        if outcome.link == "multinomial":
            return Multinomial.build(features, outcome.values, weights, intercept, self._alpha())
        return LinearPredictor.build(
            features, outcome.values, weights, LogisticLoss(), intercept, self._alpha()
        )

    def _read_y(self, data: Dataset) -> Outcome:
        labels = read_labels(data.y, data.n_rows)
        classes = classes_of(data.membership.select(labels))
        warn_of_class_order(data.y, classes.tolist())
        others = classes[1:].tolist()
        if len(classes) == 2:
            return Outcome((labels == classes[1]).astype(float), "logit", others, classes)
        note = f"; each class against {level_text(classes[0])}"
        return Outcome(
            pd.Index(classes).get_indexer(labels), "multinomial", others, classes, note=note
        )
