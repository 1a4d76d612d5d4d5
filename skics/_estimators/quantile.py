"""Cluster-weighted quantile regression."""

from dataclasses import replace
from typing import cast

from sklearn.base import RegressorMixin

from skics._core.arrays import Array
from skics._core.checks import check_number
from skics._core.docstrings import public, shared_docs
from skics._core.messages import warn
from skics._estimators.model import WeightedModel
from skics._estimators.wording import Wording, name_of_quantile, of_quantile
from skics._fitting.objective import Objective
from skics._fitting.quantile import PinballLoss, Quantile
from skics._fitting.solver import Solution
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.outcomes import Outcome, read_outcome
from skics.exceptions import DegenerateDataWarning


@public("skics")
@shared_docs
class ClusterWeightedQuantileRegressor(RegressorMixin, WeightedModel):
    r"""Quantile regression with cluster weights and cluster-robust standard errors.

    ``y ~ arm`` gives a difference of medians, and ``y ~ 0 + arm`` each arm's median. The solution
    is exact, and there is no penalty. The standard errors need a continuous outcome. ``score`` is
    D^2, the share of the pinball loss explained.

    Parameters
    ----------
    quantile : float, default=0.5
        Strictly between 0 and 1.
    max_iter : int, default=100
        The most interior-point steps, and the most simplex steps for each term.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    {formula}
    {weighting_and_covariance}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The change in the quantile for a unit of each feature.
    intercept_ : float
        The intercept; zero if none was fitted.
    n_iter_ : int
        The number of steps of both kinds.
    {common_attributes}

    See Also
    --------
    skics.stats.quantile : A weighted quantile, without covariates.
    skics.ClusterWeightedGammaRegressor : Ratios of means, for a positive outcome.

    Notes
    -----
    For the quantile :math:`\tau`, the fit minimises
    :math:`\sum_{ij} r_{ij} \{\tau - 1(r_{ij} < 0)\} / N_i` over the residuals :math:`r`. Where
    several fits do so, it is the limit as :math:`\tau` is approached from below. In the Hessian, a
    row has the weight of a normal kernel at its residual, whose width follows from Hall and
    Sheather's bandwidth :math:`h`. With :math:`Q` the residuals' quantile function, the kernel's
    standard deviation is :math:`\{Q(\tau + h) - Q(\tau - h)\} / \sqrt{12}`. For :math:`n` effective
    members and :math:`z = \Phi^{-1}(\tau)`,
    :math:`h^3 = 1.5 \cdot 1.96^2 \phi(z)^2 / \{n (2 z^2 + 1)\}`, and :math:`h` is at most
    :math:`0.99 \min(\tau, 1 - \tau)`. The fit warns of ties when the share of the weight that lies
    on it, beyond one member for each term, exceeds :math:`\sqrt{\tau (1 - \tau) / n}`.

    {sandwich_note}

    The kernel rests on few of the :math:`n` effective members, so under every ``cov_type`` we add
    :math:`1/(hn)` to the reciprocal of the degrees of freedom. That, the width and CR2 for this
    model are our own; see :ref:`validation`.

    References
    ----------
    {koenker_1978}
    {portnoy_1997}
    {parente_2016}
    {hall_1988}

    Examples
    --------
    >>> from skics import ClusterWeightedQuantileRegressor, datasets
    >>> visits = datasets.load_pbc_visits().frame
    >>> model = ClusterWeightedQuantileRegressor(formula="ast ~ trt").fit(visits, groups="id")
    >>> model.params_.round(1)
    array([121.3, -15.9])
    """

    _tuning = ()

    def __init__(
        self,
        *,
        formula: str | None = None,
        nan_policy: str = "raise",
        quantile: float = 0.5,
        max_iter: int = 100,
        fit_intercept: bool = True,
        weighting: str = "cluster",
        cov_type: str | None = "CR0",
        groups_column: str | int | None = None,
    ) -> None:
        self.formula = formula
        self.nan_policy = nan_policy
        self.quantile = quantile
        self.max_iter = max_iter
        self.fit_intercept = fit_intercept
        self.weighting = weighting
        self.cov_type = cov_type
        self.groups_column = groups_column

    score = WeightedModel.score  # not the mixin's, which knows no clusters

    def _alpha(self) -> float:
        return 0.0

    def _solver_limits(self) -> tuple[int, float]:
        return self.max_iter, 0.0  # the solution is exact

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._tau()

    def _tau(self) -> float:
        tau = check_number("quantile", self.quantile)
        if not 0 < tau < 1:
            raise ValueError(
                f"quantile must lie strictly between 0 and 1; got {self.quantile!r}. For the 90th "
                "percentile, pass 0.9."
            )
        return tau

    def _wording(self, outcome: Outcome) -> Wording:
        return of_quantile(self._tau())

    def _read_y(self, data: Dataset) -> Outcome:
        values = read_outcome(data.y, data.n_rows, several=False)
        note = f"; its {name_of_quantile(self._tau())}"
        return Outcome(values, "quantile", note=note, details=data.membership.counts)

    def _objective(
        self, features: Features, outcome: Outcome, weights: Array, intercept: bool
    ) -> Objective:
        built = Quantile.build(
            features, outcome.values, weights, PinballLoss(self._tau()), intercept
        )
        return replace(built, counts=outcome.details)

    def _warn_of_covariance(self, solution: Solution) -> None:
        if not solution.converged:
            return
        ties = cast(Quantile, solution.objective).ties(solution.theta)
        if solution.is_exact and not ties.share:
            warn(
                f"Too few members lie near the fitted {name_of_quantile(self._tau())} to give its "
                "density. The estimates stand, but their standard errors are NaN. Choose a "
                "quantile nearer the median, or use fewer terms.",
                DegenerateDataWarning,
            )
        elif solution.is_exact or ties.share > ties.most:
            effect = "are NaN" if solution.is_exact else "cannot be trusted"
            warn(
                f"The outcome has ties: {ties.share:.0%} of the weight lies exactly on the fitted "
                f"{name_of_quantile(self._tau())}. The estimates stand, but their standard errors "
                f"need a continuous outcome, and {effect}. For an outcome with few values, use an "
                "ordinal model, or for its mean a Poisson or linear one.",
                DegenerateDataWarning,
            )
