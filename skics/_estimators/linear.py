"""Cluster-weighted least squares."""

from typing import Any

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags

from skics._core.arrays import Array, Data
from skics._core.losses import Loss, SquaredLoss
from skics._core.tables import column_labels
from skics._docstrings import shared_docs
from skics._estimators.inputs import Membership, read_outcome
from skics._estimators.model import WeightedModel


@shared_docs
class ClusterWeightedLinearRegression(WeightedModel, RegressorMixin, BaseEstimator):
    """Least squares in which each cluster counts equally, with cluster-robust errors.

    Parameters
    ----------
    {common_parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,), or (n_targets, n_features) for a 2-D ``y``
        The coefficients.
    intercept_ : float, or ndarray of shape (n_targets,)
        The intercept; zero if none was fitted.
    {common_attributes}

    Examples
    --------
    >>> from skics import ClusterWeightedLinearRegression
    >>> from skics.datasets import load_pbc_visits
    >>> pbc = load_pbc_visits()
    >>> model = ClusterWeightedLinearRegression().fit(pbc.data, pbc.target, pbc.groups)
    >>> model.summary()[["estimate", "std_error", "pvalue"]].round(3)
               estimate  std_error  pvalue
    term
    intercept     1.374      0.340   0.000
    trt          -0.124      0.120   0.303
    age          -0.002      0.005   0.673
    female       -0.427      0.158   0.007
    years        -0.015      0.017   0.360
    >>> round(model.wald_test(["trt", "age"]).pvalue, 2)
    0.51
    >>> model.predict_interval(pbc.data[:1]).round(2)
    array([[0.48, 0.9 ]])
    """

    def _loss(self) -> Loss:
        return SquaredLoss()

    def _read_y(
        self, y: Data, n_rows: int, membership: Membership
    ) -> tuple[Array, list[Any] | None]:
        values = read_outcome(y, n_rows, several=True)
        if values.ndim == 1:
            return values, None
        return values, column_labels(y) or [f"y{at}" for at in range(values.shape[1])]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
