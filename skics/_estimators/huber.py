"""Cluster-weighted Huber regression."""

from dataclasses import replace
from typing import cast

import numpy as np
from sklearn.base import RegressorMixin

from skics._core.arrays import Array
from skics._core.checks import check_number, check_option
from skics._core.docstrings import public, shared_docs
from skics._estimators.model import Solved, WeightedModel
from skics._fitting.huber import Huber, HuberLoss, normal_consistency
from skics._fitting.objective import Objective
from skics._fitting.solver import Solution
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.outcomes import Outcome


@public("skics")
@shared_docs
class ClusterWeightedHuberRegressor(RegressorMixin, WeightedModel):
    r"""Huber regression with cluster weights and cluster-robust standard errors.

    The coefficients and the scale are estimated together. The fit resists outliers in ``y``, but
    not in ``X``.

    Parameters
    ----------
    c : float, default=1.345
        Residuals beyond ``c * scale_`` count linearly. Smaller is more robust.
    d : float, default=None
        The scale solves ``mean(psi**2) = 1 / d``. None makes it a normal standard deviation for
        every ``c``. There is no solution unless ``d * c**2 > 1``.
    bread : {"derivative", "weights"}, default="derivative"
        The sandwich of both estimating equations, or the paper's approximation, whose intervals
        are too narrow.
    {solver_parameters}
    {common_parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients.
    intercept_ : float
        The intercept; zero if none was fitted.
    scale_ : float
        The residual scale.
    outliers_ : ndarray of bool, of shape (n_samples,)
        Which rows lie more than ``c * scale_`` from the fit; False for omitted ones.
    n_iter_ : int
        The number of Newton steps over all rows. A fit whose scale collapses starts again in
        stages, each of which may take ``max_iter``.
    {common_attributes}

    See Also
    --------
    skics.ClusterWeightedLinearRegression : Cluster-weighted least squares.

    Notes
    -----
    Let :math:`\psi_{ij}` be the residual over the scale, clipped at :math:`\pm c`. The fit solves
    :math:`\sum_{ij} \psi_{ij} x_{ij} / N_i = 0` and
    :math:`\sum_{ij} (\psi_{ij}^2 - 1/d) / N_i = 0`, which is Huber's proposal 2 for a typical
    member of a typical cluster. We depart from the paper in two defaults. Its example has
    :math:`d = 1`, and its sandwich, which ``bread="weights"`` gives, is anti-conservative. Ours
    uses the derivative of both equations.

    {sandwich_note}

    {extension_note}

    References
    ----------
    {paper}
    {huber_1964}
    {huber_2009}

    Examples
    --------
    >>> from skics import ClusterWeightedHuberRegressor
    >>> from skics.datasets import load_pbc_visits
    >>> pbc = load_pbc_visits()
    >>> model = ClusterWeightedHuberRegressor().fit(pbc.data, pbc.target, pbc.groups)
    >>> model.coef_.round(2), model.coef_se_.round(2)
    (array([-0.11, -0.  , -0.46, -0.02]), array([0.13, 0.01, 0.17, 0.02]))
    """

    _tuning = ("alpha", "c", "d")

    def __init__(
        self,
        *,
        formula: str | None = None,
        nan_policy: str = "raise",
        c: float = 1.345,
        d: float | None = None,
        bread: str = "derivative",
        alpha: float = 0.0,
        max_iter: int = 100,
        tol: float = 1e-8,
        fit_intercept: bool = True,
        weighting: str = "cluster",
        cov_type: str | None = "CR0",
        groups_column: str | int | None = None,
    ) -> None:
        self.formula = formula
        self.nan_policy = nan_policy
        self.alpha = alpha
        self.max_iter = max_iter
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.weighting = weighting
        self.cov_type = cov_type
        self.groups_column = groups_column
        self.c = c
        self.d = d
        self.bread = bread

    score = WeightedModel.score  # not the mixin's, which knows no clusters

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._loss()

    def _objective(
        self, features: Features, outcome: Outcome, weights: Array, intercept: bool
    ) -> Objective:
        return Huber.build(
            features, outcome.values, weights, self._loss(), intercept, self._alpha()
        )

    def _retuned(self, neighbour: Solved) -> Objective:
        return replace(cast(Huber, super()._retuned(neighbour)), loss=self._loss())

    def _loss(self) -> HuberLoss:
        check_option("bread", self.bread, ("derivative", "weights"))
        c = check_number("c", self.c, 0)
        d = normal_consistency(c) if self.d is None else check_number("d", self.d, 0)
        if d * c * c <= 1:
            raise ValueError(
                f"c={c:g} and d={d:g} leave the scale with no solution, as d * c**2 must exceed 1. "
                "Use d=None, which suits every c."
            )
        return HuberLoss(c, d, self.bread)

    def _describe_solution(self, solution: Solution, data: Dataset, outcome: Outcome) -> None:
        objective = cast(Huber, solution.objective)
        self.n_iter_ = solution.n_iter
        self.scale_ = 0.0 if solution.is_exact else objective.unit(solution.theta)
        # An exact fit is exact only up to the scale at which the solver stopped.
        scale = self.scale_ or 10 * objective.negligible_residual(solution.theta)
        residuals = outcome.values - self._link.eta(self, data.features)
        self.outliers_ = np.zeros(data.n_given, dtype=bool)
        self.outliers_[data.matching(np.arange(data.n_given))] = np.abs(residuals) > self.c * scale
