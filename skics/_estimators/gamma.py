"""Cluster-weighted Gamma regression."""

from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from skics._core.arrays import Array
from skics._core.docstrings import public, shared_docs
from skics._estimators.model import WeightedModel
from skics._estimators.wording import AMOUNT, Wording
from skics._fitting.linear_predictor import LinearPredictor
from skics._fitting.losses import GammaLoss
from skics._fitting.objective import Objective
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.outcomes import Outcome, read_positive


@public("skics")
@shared_docs
class ClusterWeightedGammaRegressor(RegressorMixin, WeightedModel):
    r"""Gamma regression with a log link, cluster weights and cluster-robust standard errors.

    It gives ratios of means for a positive outcome, such as a cost. Only the mean need be
    log-linear. It is most precise where the standard deviation is proportional to the mean.
    ``score`` is D^2, the share of the Gamma deviance explained.

    Parameters
    ----------
    {solver_parameters}
    {common_parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The log ratios of means.
    intercept_ : float
        The intercept; zero if none was fitted.
    n_iter_ : int
        The number of Newton steps over all rows.
    {common_attributes}

    See Also
    --------
    skics.ClusterWeightedPoissonRegressor : Ratios of means, for an outcome that may be zero.
    skics.ClusterWeightedQuantileRegressor : Medians and other quantiles.

    Notes
    -----
    With :math:`\mu_{ij} = e^{x_{ij}'\beta}`, the fit solves :math:`\sum_i s_i = 0`, where
    :math:`s_i = N_i^{-1} \sum_j x_{ij} (y_{ij} / \mu_{ij} - 1)`. We depart from R's ``svyglm`` in
    using the observed Hessian, in which a row has the weight :math:`y_{ij} / \mu_{ij}`, because the
    expected one makes the intervals of long-tailed outcomes too narrow.

    {sandwich_note}

    {extension_note}

    References
    ----------
    {williamson_2003}
    {liang_1986}

    Examples
    --------
    >>> from skics import ClusterWeightedGammaRegressor, datasets
    >>> visits = datasets.load_pbc_visits().frame
    >>> model = ClusterWeightedGammaRegressor(formula="ast ~ trt").fit(visits, groups="id")
    >>> model.summary(exponentiate=True)["estimate"].round(2).tolist()
    [134.4, 0.91]
    """

    score = WeightedModel.score  # not the mixin's, which knows no clusters

    def _wording(self, outcome: Outcome) -> Wording:
        return AMOUNT

    def _objective(
        self, features: Features, outcome: Outcome, weights: Array, intercept: bool
    ) -> Objective:
        return LinearPredictor.build(
            features, outcome.values, weights, GammaLoss(), intercept, self._alpha()
        )

    def _read_y(self, data: Dataset) -> Outcome:
        rows = data.membership.rows
        return Outcome(read_positive(data.y, data.n_rows, rows), "gamma")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
