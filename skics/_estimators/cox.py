"""Cluster-weighted Cox regression."""

from typing import Self, cast

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes, check_lengths, check_option
from skics._core.docstrings import public, shared_docs
from skics._core.ties import count_up_to
from skics._estimators.baseline import Baseline
from skics._estimators.members import check_rows_of_survival
from skics._estimators.methods import row_docs
from skics._estimators.model import Fit, WeightedModel
from skics._estimators.predictions import Prediction, Survivals
from skics._estimators.state import BaselineHazard
from skics._estimators.wording import SURVIVAL, Wording
from skics._fitting.cox import PartialLikelihood
from skics._fitting.objective import Objective
from skics._fitting.solver import Solution
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.formula.factors import as_levels
from skics._inputs.ids import encode
from skics._inputs.membership import Membership
from skics._inputs.numeric import float_column, read_times
from skics._inputs.outcomes import Outcome
from skics._inputs.recurrence import check_intervals, warn_if_rows_are_intervals
from skics._inputs.survival import EVENT, EXIT, STRATUM, read_survival
from skics._inputs.table import Table


@public("skics")
@shared_docs
class ClusterWeightedCoxRegression(WeightedModel):
    r"""Proportional hazards regression with cluster weights and cluster-robust standard errors.

    ``y`` is two columns, time and then event, or scikit-survival's structured array. A formula
    starts with ``Surv(time, event)``. Censoring must be independent of the event. There is no
    intercept, and ``predict`` gives the log relative hazard, ``X @ coef_``.

    Parameters
    ----------
    ties : {"efron", "breslow"}, default="efron"
        How the partial likelihood treats events at the same time.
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
    >>> model = ClusterWeightedCoxRegression(formula="Surv(futime - day, status == 2) ~ log_bili")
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
        times : float or array-like of shape (n_times,)
            On the scale of the fit. After the last event, a curve stays level.
        strata : array-like of shape (n_samples,), or str, default=None
            Each row's stratum, if the fit had strata; with a formula, it may be a column's name.

        Returns
        -------
        survival : ndarray of shape (n_samples, n_times)
            The exponential of minus the cumulative hazard.
        """
        eta, baseline = self.predict(X), self._baseline
        points = float_column(np.atleast_1d(times), "times", "Pass finite times.")
        used, codes = np.unique(self._new_strata(X, strata, len(eta)), return_inverse=True)
        # On one axis, the strata follow one another.
        origins = used[:, None] * (len(baseline.times) + 1)
        found = np.searchsorted(baseline.keys, origins + count_up_to(baseline.times, points))
        has_begun = found > np.searchsorted(baseline.keys, origins)
        logs = np.where(has_begun, baseline.log_hazard[found - 1], -np.inf)
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(eta[:, None] + logs[codes]))

    def _new_strata(self, X: Data, strata: Data, n_rows: int) -> Array:
        labels = self._baseline.strata
        if (strata is None) != (labels is None):
            raise ValueError(
                "strata must be given here if, and only if, the model was fitted with strata."
            )
        if labels is None:
            return np.zeros(n_rows, dtype=np.intp)
        if isinstance(strata, str) and self._coding is not None:
            strata = Table(X).column(strata, "strata").array
        check_indexes(X=X, strata=strata)
        codes, distinct = encode(strata, "strata", "Drop those rows.", are_levels=True)
        check_lengths(X=n_rows, strata=len(codes))
        fitted = [label for label in labels if label is not None]
        known = as_levels(pd.Series(distinct), fitted, "strata").cat.codes.to_numpy()
        return np.flatnonzero([label is not None for label in labels])[known][codes]

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("ties", self.ties, ("efron", "breslow"))

    def _has_intercept(self) -> None:
        return None

    def _read_y(self, data: Dataset) -> Outcome:
        survival = read_survival(data.y, data.n_rows, **data.extras)
        rows, table = data.membership, survival.table
        if rows.members is not None:
            check_intervals(rows.members, rows.select(table))
        n_events = round(rows.clusters.members_per_row @ rows.select(table[:, EVENT]))
        if not n_events:
            raise ValueError("y has no events in the rows that count. Check that 1 marks an event.")
        note = f"; {n_events:,} events, with {self.ties.title()}'s ties"
        if rows.counts is not None:  # Efron's method counts the tied members
            members = np.zeros(len(table), dtype=np.int64)
            members[slice(None) if rows.rows is None else rows.rows] = rows.counts
            table = np.column_stack([table, members])
        return Outcome(table, "log hazard", note=note, details=survival)

    def _check_members(self, rows: Membership, y: Array) -> None:
        warn_if_rows_are_intervals(rows.clusters, y[:, EVENT], y)

    def _wording(self, outcome: Outcome) -> Wording:
        return SURVIVAL

    def _prediction(self, fit: Fit, times: Data) -> Prediction:
        if times is None:
            raise ValueError("times must be given for a Cox model, as in times=[365].")
        points, objective = read_times(times), cast(PartialLikelihood, fit.solution.objective)
        check_rows_of_survival(fit)
        axis = fit.outcome.details.times
        baseline = Baseline.of(objective, fit.solution.theta, fit.clusters, axis, points)
        return Survivals(points.tolist(), baseline)

    def _objective(
        self, features: Features, outcome: Outcome, weights: Array, intercept: bool
    ) -> Objective:
        return PartialLikelihood.build(
            features, outcome.values, weights, self.ties == "efron", self._alpha()
        )

    def _describe_solution(self, solution: Solution, data: Dataset, outcome: Outcome) -> None:
        self.n_iter_ = solution.n_iter
        objective, (_, times, labels) = cast(PartialLikelihood, solution.objective), outcome.details
        rows, log_hazard = objective.baseline(solution.theta)
        ranks, numbers = np.unique(rows[:, EXIT], return_inverse=True)
        if labels is not None:  # a stratum whose rows are all absent has no curve
            counts = np.bincount(objective.y[:, STRATUM], minlength=len(labels))
            labels = [label if count else None for label, count in zip(labels, counts, strict=True)]
        keys = rows[:, STRATUM] * (len(ranks) + 1) + numbers
        self._baseline = BaselineHazard(times[ranks], keys, log_hazard, labels)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
