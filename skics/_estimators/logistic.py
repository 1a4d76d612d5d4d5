"""Cluster-weighted logistic regression."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags

from skics._core.arrays import Array, Data
from skics._core.losses import LogisticLoss, Loss
from skics._core.messages import listing
from skics._docstrings import shared_docs
from skics._estimators.inference import RatioEstimator
from skics._estimators.inputs import Membership, read_labels, warn_of_class_order
from skics._estimators.model import IterativeModel


@shared_docs
class ClusterWeightedLogisticRegression(
    RatioEstimator, IterativeModel, ClassifierMixin, BaseEstimator
):
    """Logistic regression in which each cluster counts equally, with cluster-robust errors.

    It takes any two labels and models the log odds of ``classes_[1]``. There is no penalty.

    Parameters
    ----------
    {solver_parameters}
    {common_parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The sorted labels.
    coef_ : ndarray of shape (1, n_features)
        The log odds ratios.
    intercept_ : ndarray of shape (1,)
        The intercept; zero if none was fitted.
    n_iter_ : int
        The number of Newton steps over all rows.
    {common_attributes}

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

    @shared_docs
    def decision_function(self, X: Data) -> Array:
        """Return the log odds of ``classes_[1]``.

        Parameters
        ----------
        {new_X}

        Returns
        -------
        log_odds : ndarray of shape (n_samples,)
            The linear predictor.
        """
        return self._linear_predictor(X)[:, 0]

    @shared_docs
    def predict(self, X: Data) -> Array:
        """Return the likelier class of each row.

        Parameters
        ----------
        {new_X}

        Returns
        -------
        y : ndarray of shape (n_samples,)
            Labels from ``classes_``.
        """
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]

    @shared_docs
    def predict_proba(self, X: Data) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        {new_X}

        Returns
        -------
        probabilities : ndarray of shape (n_samples, 2)
            In the order of ``classes_``.
        """
        return expit(np.outer(self.decision_function(X), [-1, 1]))

    @shared_docs
    def predict_log_proba(self, X: Data) -> Array:
        """Return the log probability of each class.

        Parameters
        ----------
        {new_X}

        Returns
        -------
        log_probabilities : ndarray of shape (n_samples, 2)
            In the order of ``classes_``.
        """
        return log_expit(np.outer(self.decision_function(X), [-1, 1]))

    def _loss(self) -> Loss:
        return LogisticLoss()

    def _read_y(
        self, y: Data, n_rows: int, membership: Membership
    ) -> tuple[Array, list[Any] | None]:
        labels = read_labels(y, n_rows)
        classes = np.sort(pd.unique(membership.select(labels))).astype(labels.dtype)
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(classes)} classes: "
                f"{listing(classes)}. Merge them into two, or fit one model for each class."
            )
        if len(classes) < 2:
            raise ValueError(
                f"y has only one class, {listing(classes)}, in the rows that count. Two are needed."
            )
        warn_of_class_order(y, classes)
        self.classes_ = classes
        return (labels == classes[1]).astype(float), classes[1:].tolist()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
