"""Cluster-weighted least squares."""

from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from skics._core.arrays import Array
from skics._core.docstrings import public, shared_docs
from skics._estimators.model import WeightedModel
from skics._fitting.linear_predictor import LeastSquares
from skics._fitting.losses import SquaredLoss
from skics._fitting.objective import Objective
from skics._fitting.solver import Solution
from skics._inputs.containers import column_labels
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.outcomes import Outcome, read_outcome


@public("skics")
@shared_docs
class ClusterWeightedLinearRegression(RegressorMixin, WeightedModel):
    r"""Least squares with cluster weights and cluster-robust standard errors.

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

    See Also
    --------
    skics.ClusterWeightedHuberRegressor : A regression that resists outliers.
    skics.WithinClusterResampler : The average of fits to one row from each cluster.

    Notes
    -----
    The estimand is the least-squares projection for a typical member of a typical cluster. The fit
    solves :math:`\sum_i s_i = 0`, where
    :math:`s_i = N_i^{-1} \sum_j x_{ij} (y_{ij} - x_{ij}'\beta)` for a cluster of :math:`N_i` rows.
    These are generalised estimating equations with an independence working correlation.

    {sandwich_note}

    References
    ----------
    {paper}
    {williamson_2003}
    {liang_1986}
    {bell_2002}
    {pustejovsky_2018}
    {imbens_2016}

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

    def __init__(
        self,
        *,
        formula: str | None = None,
        nan_policy: str = "raise",
        alpha: float = 0.0,
        fit_intercept: bool = True,
        weighting: str = "cluster",
        cov_type: str | None = "CR0",
        groups_column: str | int | None = None,
    ) -> None:
        self.formula = formula
        self.nan_policy = nan_policy
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.weighting = weighting
        self.cov_type = cov_type
        self.groups_column = groups_column

    score = WeightedModel.score  # not the mixin's, which knows no clusters

    def _objective(
        self, features: Features, outcome: Outcome, weights: Array, intercept: bool
    ) -> Objective:
        return LeastSquares.build(
            features, outcome.values, weights, SquaredLoss(), intercept, self._alpha()
        )

    def _read_y(self, data: Dataset) -> Outcome:
        values = read_outcome(data.y, data.n_rows, several=True)
        if values.ndim == 1:
            return Outcome(values, "identity")
        labels = column_labels(data.y) or [f"y{at}" for at in range(values.shape[1])]
        return Outcome(values, "identity", labels)

    def _solver_limits(self) -> tuple[int, float]:
        return 1, 0.0  # the solution is in closed form

    def _describe_solution(self, solution: Solution, data: Dataset, outcome: Outcome) -> None:
        """There are no steps to count."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
