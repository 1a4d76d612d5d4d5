"""Cluster-weighted Poisson regression."""

from typing import Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from skics._core.arrays import Array, Data
from skics._core.docstrings import public, shared_docs
from skics._estimators.methods import row_docs
from skics._estimators.model import WeightedModel
from skics._estimators.wording import Wording, of_log_link
from skics._fitting.linear_predictor import LinearPredictor
from skics._fitting.losses import PoissonLoss
from skics._fitting.objective import Objective
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.membership import Membership
from skics._inputs.outcomes import Outcome, read_outcome
from skics._inputs.recurrence import warn_if_rows_are_intervals


@public("skics")
@shared_docs
class ClusterWeightedPoissonRegressor(RegressorMixin, WeightedModel):
    r"""Poisson regression with cluster weights and cluster-robust standard errors.

    Only the mean need be log-linear: ``y`` may be overdispersed or fractional. For counts over
    unequal times at risk, pass ``exposure`` to ``fit``. The exponentiated coefficients are then
    rate ratios. Without it they are risk ratios for a 0/1 outcome, and otherwise ratios of means.

    Parameters
    ----------
    {solver_parameters}
    {common_parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The logarithms of those ratios.
    intercept_ : float
        The intercept; zero if none was fitted.
    n_iter_ : int
        The number of Newton steps over all rows.
    {common_attributes}

    See Also
    --------
    skics.effects.adjusted_means : Standardised means, risks and rates.

    Notes
    -----
    The coefficients are marginal, for a typical member of a typical cluster. The fit
    solves :math:`\sum_i s_i = 0`, where
    :math:`s_i = N_i^{-1} \sum_j x_{ij} (y_{ij} - t_{ij} e^{x_{ij}'\beta})` and :math:`t_{ij}` is
    the exposure. The standard errors do not assume a Poisson variance.

    {sandwich_note}

    {extension_note}

    References
    ----------
    {paper}
    {williamson_2003}
    {liang_1986}
    {pustejovsky_2018}
    {zou_2004}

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

    @row_docs("exposure", "members")
    def fit(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        exposure: Data = None,
        members: Data = None,
    ) -> Self:
        self._fit_whole(
            X,
            y,
            groups=groups,
            sample_weight=sample_weight,
            cluster_size=cluster_size,
            exposure=exposure,
            members=members,
        )
        return self

    @row_docs("exposure", "members", score="D^2, the share of the Poisson deviance explained.")
    def score(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        exposure: Data = None,
        members: Data = None,
    ) -> float:
        return self._score_whole(
            X,
            y,
            groups=groups,
            sample_weight=sample_weight,
            cluster_size=cluster_size,
            exposure=exposure,
            members=members,
        )

    def _wording(self, outcome: Outcome) -> Wording:
        return outcome.details

    def _objective(
        self, features: Features, outcome: Outcome, weights: Array, intercept: bool
    ) -> Objective:
        return LinearPredictor.build(
            features, outcome.values, weights, PoissonLoss(), intercept, self._alpha()
        )

    def _read_y(self, data: Dataset) -> Outcome:
        counts = read_outcome(data.y, data.n_rows, several=False)
        if (data.membership.select(counts) < 0).any():
            raise ValueError(
                f"y is negative at position {np.argmax(counts < 0)}, but a Poisson model needs "
                "counts or rates of zero or more. Check for missing-value codes such as -1."
            )
        return Outcome(counts, "log", details=of_log_link(counts, data.membership))

    def _check_members(self, rows: Membership, y: Array) -> None:
        counts = np.round(y * rows.amounts.get("exposure", 1), 9)
        warn_if_rows_are_intervals(rows.clusters, counts, has_exposure="exposure" in rows.amounts)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
