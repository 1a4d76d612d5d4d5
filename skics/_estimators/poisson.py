"""Cluster-weighted Poisson regression."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from skics._core.arrays import Array, Data
from skics._core.losses import Loss, PoissonLoss
from skics._docstrings import shared_docs
from skics._estimators.inference import RatioEstimator
from skics._estimators.inputs import Membership, read_outcome
from skics._estimators.model import IterativeModel


@shared_docs
class ClusterWeightedPoissonRegressor(
    RatioEstimator, IterativeModel, RegressorMixin, BaseEstimator
):
    """Poisson regression in which each cluster counts equally, with cluster-robust errors.

    Only the mean need be log-linear: ``y`` may be overdispersed or fractional. For counts over
    unequal exposures, fit ``counts / exposure`` with ``sample_weight=exposure``.

    Parameters
    ----------
    {solver_parameters}
    {common_parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The log rate ratios.
    intercept_ : float
        The intercept; zero if none was fitted.
    n_iter_ : int
        The number of Newton steps over all rows.
    {common_attributes}

    Examples
    --------
    >>> from skics import ClusterWeightedPoissonRegressor
    >>> from skics.datasets import load_pbc_visits
    >>> visits = load_pbc_visits().frame.dropna(subset="platelet")
    >>> model = ClusterWeightedPoissonRegressor(groups_column="id")
    >>> model = model.fit(visits[["id", "years"]], visits["platelet"])
    >>> model.summary(exponentiate=True).loc["years", "estimate"].round(2).item()
    0.98
    """

    def _loss(self) -> Loss:
        return PoissonLoss()

    def _read_y(
        self, y: Data, n_rows: int, membership: Membership
    ) -> tuple[Array, list[Any] | None]:
        counts = read_outcome(y, n_rows, several=False)
        if (membership.select(counts) < 0).any():
            raise ValueError(
                f"y is negative at position {np.argmax(counts < 0)}, but a Poisson model needs "
                "counts or rates of zero or more. Check for missing-value codes such as -1."
            )
        return counts, None

    def _regression_score(self, y: Array, predicted: Array, weights: Array) -> float:
        counted = weights > 0
        positive = np.maximum(predicted[counted], np.finfo(float).tiny)
        return float(
            d2_tweedie_score(y[counted], positive, sample_weight=weights[counted], power=1)
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
