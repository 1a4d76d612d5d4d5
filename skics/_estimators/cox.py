"""Cluster-weighted Cox regression."""

from typing import Self

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.docstrings import public, shared_docs
from skics._core.messages import listing, warn
from skics._estimators.hazards import ProportionalHazards
from skics._estimators.methods import row_docs
from skics._estimators.model import Fit
from skics._estimators.predictions import Prediction, Survivals
from skics._estimators.wording import SURVIVAL, Wording
from skics._inputs.outcomes import Outcome
from skics.exceptions import EstimandWarning


@public("skics")
@shared_docs
class ClusterWeightedCoxRegression(ProportionalHazards):
    r"""Proportional hazards regression with cluster weights and cluster-robust standard errors.

    ``y`` is two columns, time and then event, or scikit-survival's structured array. A formula
    starts with ``Surv(time, event)``. Censoring must be independent of the event. There is no
    intercept, and ``predict`` gives the log relative hazard, ``X @ coef_``.

    Parameters
    ----------
    {ties}
    {solver_parameters}
    {model_parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The log hazard ratios.
    n_iter_ : int
        The number of Newton steps over all rows.
    {common_attributes}

    See Also
    --------
    skics.stats.kaplan_meier : Survival curves.
    skics.ClusterWeightedFineGrayRegression : A model of the risk of one of several causes.
    skics.diagnostics.proportional_hazards_test : A test of proportional hazards.

    Notes
    -----
    The model is :math:`\lambda(t \mid x) = \lambda_0(t) e^{x'\beta}` for a typical member of a
    typical cluster. The partial likelihood has weights :math:`1/N_i` on both events and risk sets,
    and a cluster's score is the sum of its weighted score residuals.

    {sandwich_note}

    {extension_note}

    References
    ----------
    {cong_2007}
    {lin_1989}
    {efron_1977}

    Examples
    --------
    >>> from skics import ClusterWeightedCoxRegression, datasets
    >>> visits = datasets.load_pbc_visits().frame
    >>> model = ClusterWeightedCoxRegression(formula="Surv(futime - day, status > 0) ~ log_bili")
    >>> model.fit(visits, groups="id").predict_survival(visits[:3], [365, 1825]).shape
    (3, 2)
    """

    def __init__(
        self,
        *,
        formula: str | None = None,
        nan_policy: str = "raise",
        ties: str = "efron",
        alpha: float = 0.0,
        max_iter: int = 100,
        tol: float = 1e-8,
        weighting: str = "cluster",
        cov_type: str | None = "CR0",
        groups_column: str | int | None = None,
    ) -> None:
        self.formula = formula
        self.nan_policy = nan_policy
        self.ties = ties
        self.alpha = alpha
        self.max_iter = max_iter
        self.tol = tol
        self.weighting = weighting
        self.cov_type = cov_type
        self.groups_column = groups_column

    @row_docs("entry", "members", "strata")
    def fit(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        entry: Data = None,
        members: Data = None,
        strata: Data = None,
    ) -> Self:
        self._fit_whole(
            X,
            y,
            groups=groups,
            sample_weight=sample_weight,
            cluster_size=cluster_size,
            entry=entry,
            members=members,
            strata=strata,
        )
        return self

    @row_docs(
        "entry",
        "members",
        "strata",
        score="The weighted concordance: the share of comparable pairs in which the row with the "
        "higher hazard has its event first. A pair weighs the product of its rows' weights.",
    )
    def score(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        entry: Data = None,
        members: Data = None,
        strata: Data = None,
    ) -> float:
        return self._score_whole(
            X,
            y,
            groups=groups,
            sample_weight=sample_weight,
            cluster_size=cluster_size,
            entry=entry,
            members=members,
            strata=strata,
        )

    @shared_docs
    def predict_survival(self, X: Data, times: Data, *, strata: Data = None) -> Array:
        """Return each row's probability of having no event up to each time.

        Parameters
        ----------
        {new_X}
        {times_and_strata}

        Returns
        -------
        survival : ndarray of shape (n_samples, n_times)
            The exponential of minus the cumulative hazard.
        """
        hazards = self._cumulative_hazards(X, times, strata)
        self._warn_if_causes_compete()
        return np.exp(-hazards)

    def _warn_if_causes_compete(self) -> None:
        """Of several codes that are not the event, only one is likely to mean censoring."""
        for name, codes in ({} if self._coding is None else self._coding.other_codes).items():
            if len(codes) > 1:
                warn(
                    f"The model takes all of {listing(codes)} in {name!r} for censoring. If any is "
                    "a competing event, one minus this survival overstates the risk: use "
                    "ClusterWeightedFineGrayRegression, with the column itself as the cause. If "
                    "all mean censoring, compute the event as a column first.",
                    EstimandWarning,
                )

    def _wording(self, outcome: Outcome) -> Wording:
        return SURVIVAL

    def _prediction(self, fit: Fit, times: Data) -> Prediction:
        survivals = Survivals(*self._baseline_at(fit, times))
        self._warn_if_causes_compete()
        return survivals
