"""Cluster weights for any estimator that takes sample weights."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skics._core.arrays import Array, Data
from skics._core.checks import check_flag, check_option
from skics._core.clusters import WEIGHTINGS
from skics._core.docstrings import public, shared_docs
from skics._estimators.base import ClusteredEstimator, TakesGroups
from skics._estimators.links import r_squared
from skics._estimators.methods import only_if, predicting
from skics._estimators.row_splits import warn_of_row_splits
from skics._estimators.weighted_calls import (
    adopt_tags,
    final_step,
    fit_weighted,
    part_without_weights,
    parts_of,
    score_weighted,
)
from skics._inputs.containers import without_column
from skics._inputs.dataset import Dataset
from skics._inputs.table import Table


def _base_has(name: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(getattr(self, "estimator_", self.estimator), name)


def _delegated(name: str) -> Callable[..., Array]:
    return only_if(_base_has(name))(predicting(name))


def _attribute(name: str) -> Any:
    return property(lambda self: getattr(self.estimator_, name), doc=f"The estimator's ``{name}``.")


@public("skics")
@shared_docs
class ClusterWeightedEstimator(MetaEstimatorMixin, ClusteredEstimator):
    """Fit any estimator once, with ``cluster_weights`` as its sample weights.

    It has those of ``predict``, ``predict_proba``, ``transform`` and the like that its base has.
    ``score`` is the base's own, with cluster weights. There are no standard errors.

    Parameters
    ----------
    estimator : estimator
        Any that takes ``sample_weight``, or a Pipeline, search or ensemble around such. The weights
        reach its predictors and scorers, and the ids its splitters, with routing on or off.
        Transformers get the weights only if they request them.
    {weighting}
    normalize_weights : bool, default=False
        Scale the weights to average one for each member. They otherwise add up to the number of
        clusters, which makes a base's penalty, or its least weight for a leaf, much stricter.
    {groups_column}

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.
    {data_attributes}

    See Also
    --------
    skics.WithinClusterResampler : The average of fits to one row from each cluster.
    skics.cluster_weights : The weights themselves.
    skics.metrics.cluster_scorer : A score in which each cluster counts equally.

    Notes
    -----
    A row of a cluster with :math:`N_i` rows weighs :math:`1/N_i`, so that each cluster counts
    equally. No standard errors are computed.

    References
    ----------
    {williamson_2003}
    {seaman_2014}

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from skics import ClusterWeightedEstimator, datasets
    >>> pbc = datasets.load_pbc_visits()
    >>> model = ClusterWeightedEstimator(Ridge()).fit(pbc.data, pbc.target, pbc.groups)
    >>> model.coef_.round(2)
    array([-0.12, -0.  , -0.41, -0.02])
    """

    def __init__(
        self,
        estimator: Any,
        *,
        weighting: str = "cluster",
        normalize_weights: bool = False,
        groups_column: str | int | None = None,
    ) -> None:
        self.estimator = estimator
        self.weighting = weighting
        self.normalize_weights = normalize_weights
        self.groups_column = groups_column

    @shared_docs
    def fit(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        **fit_params: Any,
    ) -> Self:
        """Fit a clone of the estimator. If that fails, this one stays as it was.

        Parameters
        ----------
        {data}
        **fit_params
            Passed as they are to the estimator's ``fit``, or to that of a Pipeline's last step,
            such as ``X_val`` or ``eval_set``.

        {returns_self}
        """
        self._check_parameters()
        prefix = final_step(self.estimator)[0]
        for name in ("sample_weight", "groups"):
            if prefix + name in fit_params:
                raise ValueError(
                    f"{prefix}{name} would be replaced by our own. Pass it as {name}=."
                )
        arguments = {"groups": groups, "sample_weight": sample_weight, "cluster_size": cluster_size}
        self._fit_to(self._read(X, y, arguments), keywords=fit_params)
        return self

    predict = _delegated("predict")
    predict_proba = _delegated("predict_proba")
    predict_log_proba = _delegated("predict_log_proba")
    decision_function = _delegated("decision_function")
    score_samples = _delegated("score_samples")
    transform = _delegated("transform")
    score = available_if(_base_has("score"))(ClusteredEstimator.score)

    classes_ = _attribute("classes_")
    coef_ = _attribute("coef_")
    intercept_ = _attribute("intercept_")
    feature_importances_ = _attribute("feature_importances_")

    @available_if(_base_has("transform"))
    def fit_transform(self, X: Data, y: Data = None, **fit_params: Data) -> Data:
        """Fit, and then transform the same rows.

        Parameters
        ----------
        X, y, fit_params
            As in ``fit``.

        Returns
        -------
        transformed : array-like of shape (n_samples, n_outputs)
            As from the estimator.
        """
        return self.fit(X, y, **fit_params).transform(X)

    @available_if(_base_has("inverse_transform"))
    def inverse_transform(self, X: Data) -> Data:
        """Undo ``transform``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_outputs)
            Transformed rows.

        Returns
        -------
        features : array-like of shape (n_samples, n_features)
            As from the estimator.
        """
        check_is_fitted(self)
        return self.estimator_.inverse_transform(X)

    @available_if(_base_has("get_feature_names_out"))
    def get_feature_names_out(self, input_features: Data = None) -> Array:
        """Return the names of the columns that ``transform`` gives.

        Parameters
        ----------
        input_features : array-like of shape (n_features,), default=None
            The names of the features, without ``groups_column``.

        Returns
        -------
        names : ndarray of shape (n_outputs,)
            As from the estimator.
        """
        check_is_fitted(self)
        return self.estimator_.get_feature_names_out(input_features)

    @available_if(_base_has("set_output"))
    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the container that ``transform`` gives, as for the estimator itself.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, default=None
            None changes nothing.

        Returns
        -------
        self : object
            This estimator.
        """
        self.estimator = clone(self.estimator).set_output(transform=transform)
        if hasattr(self, "estimator_"):
            self.estimator_.set_output(transform=transform)
        return self

    def _predict(self, method: str, X: Data, **keywords: Any) -> Data:
        table = Table(X)
        features = without_column(table.native, self._check_new(table))
        return getattr(self.estimator_, method)(features, **keywords)

    def _check_parameters(self) -> None:
        check_option("weighting", self.weighting, WEIGHTINGS)
        check_flag("normalize_weights", self.normalize_weights)
        if not isinstance(self.estimator, BaseEstimator) or not hasattr(self.estimator, "fit"):
            raise ValueError(
                f"estimator must be an instance of an estimator; got {self.estimator!r}."
            )
        if any(isinstance(part, TakesGroups) for part in parts_of(self.estimator)):
            raise ValueError(
                "estimator is or holds a skics estimator, which weights clusters by itself, so "
                "they would be weighted twice. Fit it directly, with groups=. A search goes "
                "outside, as in ClusterSearchCV(ClusterWeightedEstimator(model), ...)."
            )
        if (part := part_without_weights(self.estimator)) is not None:
            raise ValueError(
                f"estimator must take sample_weight, but {type(part).__name__}.fit does not. Use "
                "WithinClusterResampler, which needs no weights."
            )

    def _fit(self, data: Dataset, keywords: Mapping[str, Any] | None = None) -> None:
        rows = data.membership
        weights = rows.all_weights(self.weighting, data.n_rows)
        if self.normalize_weights:
            n_members = rows.clusters.count if self.weighting == "first" else rows.sizes.sum()
            weights *= n_members / weights.sum()
        self.estimator_ = clone(self.estimator)
        fit_weighted(self.estimator_, data.without_ids(), data.y, weights, rows.ids, keywords)
        if rows.clusters.sizes.max() > 1 and self.weighting != "first":
            warn_of_row_splits(self.estimator, data.n_rows, keywords or ())

    def _score(self, data: Dataset, weights: Array) -> float:
        if type(final_step(self.estimator_)[1]).score is RegressorMixin.score:
            return r_squared(data.y, self.estimator_.predict(data.without_ids()), weights)
        return score_weighted(self.estimator_, data.without_ids(), data.y, weights)

    def __sklearn_tags__(self) -> Tags:
        tags = adopt_tags(super().__sklearn_tags__(), self.estimator)
        tags.transformer_tags = get_tags(self.estimator).transformer_tags
        return tags
