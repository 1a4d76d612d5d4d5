"""Cluster-weighted Fine-Gray regression."""

from collections.abc import Mapping
from typing import Any, Self, cast

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.docstrings import public, shared_docs
from skics._estimators.hazards import ProportionalHazards
from skics._estimators.methods import row_docs
from skics._estimators.model import Fit
from skics._estimators.predictions import Incidences, Prediction
from skics._estimators.wording import INCIDENCE, Wording
from skics._fitting.cox import PartialLikelihood
from skics._fitting.solver import Solution
from skics._inference.censoring import warn_if_censoring_is_unknown
from skics._inputs.causes import Causes
from skics._inputs.dataset import Dataset
from skics._inputs.membership import Membership
from skics._inputs.outcomes import Outcome
from skics._inputs.recurrence import ONE_ROW_EACH, warn_if_rows_are_intervals
from skics._inputs.survival import EVENT, Survival, is_competing, read_survival


@public("skics")
@shared_docs
class ClusterWeightedFineGrayRegression(ProportionalHazards):
    r"""Regression for one cause's cumulative incidence, with cluster weights and robust errors.

    ``y`` is two columns, time and then cause. A formula starts with ``Surv(time, cause)``. Causes
    may be numbers or text. ``predict`` gives the log relative subdistribution hazard,
    ``X @ coef_``.

    Censoring must be independent of the events and of the covariates, within each stratum and each
    level of ``censoring_by``. Each member has one row, and is followed from time zero.

    Parameters
    ----------
    {event_of_interest}
    {censored}
    {ties}
    {solver_parameters}
    {model_parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The log subdistribution hazard ratios. A positive one raises the incidence at all times.
    n_iter_ : int
        The number of Newton steps over all rows.
    {common_attributes}

    See Also
    --------
    skics.stats.cumulative_incidence : Curves for competing events.
    skics.stats.gray_test : A test of equal incidences.
    skics.ClusterWeightedCoxRegression : A model of a cause's rate among those still at risk.

    Notes
    -----
    The incidence is :math:`F(t \mid x) = 1 - \exp\{-H_0(t) e^{x'\beta}\}` for a typical member of a
    typical cluster. The fit is Cox's, except that a row which failed of another cause at :math:`T`
    stays at risk at each later :math:`t`, with its weight multiplied by :math:`G(t-)/G(T-)`.
    :math:`G` is the Kaplan-Meier curve of censoring. We depart from R in giving it the rows'
    weights, so that it describes the same population. The standard errors take it as known.

    {sandwich_note}

    {extension_note}

    References
    ----------
    {fine_1999}
    {cong_2007}
    {lin_1989}

    Examples
    --------
    >>> from skics import ClusterWeightedFineGrayRegression, datasets
    >>> visits = datasets.load_pbc_visits().frame  # status 1 is a transplant, and 2 is death
    >>> model = ClusterWeightedFineGrayRegression(
    ...     formula="Surv(futime - day, status) ~ log_bili", event_of_interest=2
    ... )
    >>> model.fit(visits, groups="id").predict_incidence(visits[:1], [365, 1825]).round(2)
    array([[0.4 , 0.87]])
    """

    def __init__(
        self,
        *,
        formula: str | None = None,
        nan_policy: str = "raise",
        event_of_interest: Any = 1,
        censored: Any = None,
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
        self.event_of_interest = event_of_interest
        self.censored = censored
        self.ties = ties
        self.alpha = alpha
        self.max_iter = max_iter
        self.tol = tol
        self.weighting = weighting
        self.cov_type = cov_type
        self.groups_column = groups_column

    @row_docs("strata", "censoring_by", "no_entry")
    def fit(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        strata: Data = None,
        censoring_by: Data = None,
        entry: None = None,
    ) -> Self:
        self._fit_whole(
            X,
            y,
            groups=groups,
            sample_weight=sample_weight,
            cluster_size=cluster_size,
            strata=strata,
            censoring_by=censoring_by,
            entry=entry,
        )
        return self

    @row_docs(
        "strata",
        "censoring_by",
        score="The weighted concordance: the share of comparable pairs in which the row with the "
        "higher risk has the event of interest first. A row that failed of another cause is "
        "compared with all such events, since it can never have one.",
    )
    def score(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        strata: Data = None,
        censoring_by: Data = None,
    ) -> float:
        return self._score_whole(
            X,
            y,
            groups=groups,
            sample_weight=sample_weight,
            cluster_size=cluster_size,
            strata=strata,
            censoring_by=censoring_by,
        )

    @shared_docs
    def predict_incidence(self, X: Data, times: Data, *, strata: Data = None) -> Array:
        """Return each row's probability of having the event of interest by each time.

        Parameters
        ----------
        {new_X}
        {times_and_strata}

        Returns
        -------
        incidence : ndarray of shape (n_samples, n_times)
            One minus the exponential of minus the cumulative subdistribution hazard.
        """
        return -np.expm1(-self._cumulative_hazards(X, times, strata))

    def _check_arguments(self, arguments: Mapping[str, Data]) -> None:
        if arguments.get("entry") is not None:
            raise ValueError(
                "entry cannot be used in a Fine-Gray model, whose weights assume that every member "
                "is followed from time zero. Pass one row for each member. With delayed entry, use "
                "cumulative_incidence, or a Cox model of each cause's hazard."
            )

    def _read_survival(self, data: Dataset) -> Survival:
        causes = Causes(self.event_of_interest, self.censored)
        return read_survival(data.y, data.n_rows, **data.extras, causes=causes, is_fit=True)

    def _check_members(self, rows: Membership, y: Array) -> None:
        warn_if_rows_are_intervals(
            rows.clusters, y[:, EVENT] | is_competing(y), remedy=ONE_ROW_EACH
        )

    def _describe_solution(self, solution: Solution, data: Dataset, outcome: Outcome) -> None:
        super()._describe_solution(solution, data, outcome)
        rows = cast(PartialLikelihood, solution.objective).in_order
        remedy = "Use fewer levels in censoring_by, or fewer strata."
        warn_if_censoring_is_unknown(rows.sets, rows.weights, remedy)

    def _wording(self, outcome: Outcome) -> Wording:
        return INCIDENCE

    def _prediction(self, fit: Fit, times: Data) -> Prediction:
        return Incidences(*self._baseline_at(fit, times))
