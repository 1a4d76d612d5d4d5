"""Within-cluster resampling around any estimator."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone, is_classifier, is_regressor
from sklearn.linear_model import LinearRegression
from sklearn.utils import Tags
from sklearn.utils.validation import has_fit_parameter

from skics._core.arrays import Array, Data
from skics._core.checks import check_count, check_option
from skics._core.docstrings import public, shared_docs
from skics._estimators.degeneracy import warn_of_aliasing, warn_of_errors
from skics._estimators.inference import InferentialEstimator
from skics._estimators.linear import ClusterWeightedLinearRegression
from skics._estimators.links import usual_score
from skics._estimators.methods import only_if, prediction_docs, row_docs
from skics._estimators.model import WeightedModel, is_own
from skics._estimators.resampler.external_average import average_external
from skics._estimators.resampler.external_checks import (
    dense_if_needed,
    is_linear,
    needs_finite_numbers,
)
from skics._estimators.resampler.own_average import draw_own, own_uncertainty, with_resampling_gaps
from skics._estimators.resampler.plan import Plan, mc_errors_of
from skics._estimators.resampler.voting import choose, probabilities
from skics._estimators.weighted_calls import adopt_tags
from skics._fitting.solver import solve
from skics._inputs.arguments import ROW_ARGUMENTS
from skics._inputs.containers import without_column
from skics._inputs.dataset import Dataset
from skics._inputs.features import read_features
from skics._resampling.draws import Tally
from skics._resampling.parallel import check_parallel
from skics._resampling.sampler import read_seed
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.types import OF_DRAWS


def _has_probabilities(resampler: "WithinClusterResampler") -> bool:
    return hasattr(resampler.estimator, "predict_proba")


def _has_margins(resampler: "WithinClusterResampler") -> bool:
    """Averaged margins are offered only where they agree with `predict`."""
    base = resampler.estimator
    is_merged = is_own(base) or is_linear(base)
    return hasattr(base, "decision_function") and (is_merged or not hasattr(base, "predict_proba"))


@public("skics")
@shared_docs
class WithinClusterResampler(MetaEstimatorMixin, InferentialEstimator):
    r"""Fit an estimator to many draws of one row per cluster, and average the fits.

    Linear models (ours and scikit-learn's) are averaged through their coefficients; any other
    through its predictions or probabilities. The resampler is a classifier if its base is. Labels
    go by mean probability or margin where that is how the base decides, and otherwise by majority.

    Parameters
    ----------
    estimator : regressor or classifier, default=None
        The base estimator, which may be a Pipeline. None means least squares.
    {formula}
    n_resamples : int, default=1000
        The number of draws.
    cov_type : {"auto", "sandwich", "monte_carlo", "bootstrap"} or None, default="auto"
        "sandwich" averages each cluster's leave-out influence over the draws. "monte_carlo" is the
        paper's formula, which can go negative. Both need one of our models or
        ``LinearRegression``, for which "auto" means "sandwich"; for others it means None.
        "bootstrap" repeats everything on resampled clusters, for any base with ``coef_``.
    n_bootstrap : int, default=200
        The number of bootstrap samples, each of ``n_resamples`` fits.
    {groups_column}
    random_state : int, RandomState, Generator or None, default=None
        Seeds the draws, and any ``random_state`` that the base leaves at None.
    n_jobs : int, default=None
        The number of joblib workers. It does not change the result.
    verbose : int, default=0
        Show a progress bar if above 0.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        The averages, shaped as in the base estimator. Only if it has ``coef_``, like ``params_``.
    params_mc_error_ : ndarray of shape (n_params,)
        The Monte-Carlo standard error of ``params_``, which more draws would shrink. NaN for one.
    n_failed_ : int
        The number of draws that could not be fitted and were left out.
    estimators_ : list
        The fitted draws. Only if their coefficients could not be merged.
    classes_ : ndarray of shape (n_classes,)
        The sorted labels. Only for a classifier.
    {common_attributes}

    See Also
    --------
    skics.ClusterWeightedLinearRegression : Cluster-weighted least squares.
    skics.ClusterWeightedEstimator : Cluster weights around any estimator.

    Notes
    -----
    The estimate is :math:`B^{-1} \sum_b \hat\beta_b`, the mean of fits to one random row from each
    cluster. Hoffman's variance, which is the draws' mean covariance less the covariance between
    them, can be negative; it is ``cov_type="monte_carlo"``, with a normal reference. For our own
    models the default is our own sandwich of the averaged influences, on :math:`M - 1` degrees of
    freedom; see :ref:`validation`.

    References
    ----------
    {hoffman_2001}
    {paper}

    Examples
    --------
    >>> from skics import WithinClusterResampler
    >>> from skics.datasets import load_pbc_visits
    >>> pbc = load_pbc_visits()
    >>> model = WithinClusterResampler(random_state=0).fit(pbc.data, pbc.target, pbc.groups)
    >>> model.summary().loc["female", ["estimate", "std_error"]].round(2).tolist()
    [-0.43, 0.16]
    """

    _merged: Any = None  # another library's model with the mean coefficients
    _rule: str | None = None  # as from `decision_rule`

    def __init__(
        self,
        estimator: Any = None,
        *,
        formula: str | None = None,
        nan_policy: str = "raise",
        n_resamples: int = 1000,
        cov_type: str | None = "auto",
        n_bootstrap: int = 200,
        groups_column: str | int | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.formula = formula
        self.nan_policy = nan_policy
        self.n_resamples = n_resamples
        self.cov_type = cov_type
        self.n_bootstrap = n_bootstrap
        self.groups_column = groups_column
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @row_docs("trials", "exposure", "entry", "members", "strata", "censoring_by")
    def fit(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        trials: Data = None,
        exposure: Data = None,
        entry: Data = None,
        members: Data = None,
        strata: Data = None,
        censoring_by: Data = None,
    ) -> Self:
        self._fit_whole(
            X,
            y,
            groups=groups,
            sample_weight=sample_weight,
            cluster_size=cluster_size,
            trials=trials,
            exposure=exposure,
            entry=entry,
            members=members,
            strata=strata,
            censoring_by=censoring_by,
        )
        return self

    @row_docs(
        "trials",
        "exposure",
        "entry",
        "members",
        "strata",
        "censoring_by",
        score="As for our own base; otherwise accuracy for a classifier, and R^2 for a regressor.",
    )
    def score(
        self,
        X: Data,
        y: Data = None,
        groups: Data = None,
        *,
        sample_weight: Data = None,
        cluster_size: Data = None,
        trials: Data = None,
        exposure: Data = None,
        entry: Data = None,
        members: Data = None,
        strata: Data = None,
        censoring_by: Data = None,
    ) -> float:
        return self._score_whole(
            X,
            y,
            groups=groups,
            sample_weight=sample_weight,
            cluster_size=cluster_size,
            trials=trials,
            exposure=exposure,
            entry=entry,
            members=members,
            strata=strata,
            censoring_by=censoring_by,
        )

    @prediction_docs
    def predict(self, X: Data) -> Array:
        return self._predict("predict", X)

    @only_if(_has_probabilities)
    @prediction_docs
    def predict_proba(self, X: Data) -> Array:
        return self._predict("predict_proba", X)

    @only_if(_has_margins)
    @prediction_docs
    def decision_function(self, X: Data) -> Array:
        return self._predict("decision_function", X)

    def _predict(self, method: str, X: Data) -> Array:
        return self._on_new_rows(X, partial(self._average, method))

    @property
    def _external_models(self) -> list[Any]:
        return getattr(self, "estimators_", []) if self._merged is None else [self._merged]

    def _average(self, method: str, table: Data, position: int | None) -> Array:
        models = self._external_models
        if not models:
            return getattr(self._link, method)(self, read_features(table, position))
        if needs_finite_numbers(models[0]):
            read_features(table, position)  # for errors that name the column
        table = without_column(table, position)
        if self._coding is not None:
            table = dense_if_needed(table, models[0])
        if self._merged is not None:
            return getattr(self._merged, method)(table)
        if method == "predict" and hasattr(self, "classes_"):
            return choose(models, self._rule, table, self.classes_)
        if method == "predict_proba":
            outputs = (probabilities(model, table, self.classes_) for model in models)
        else:
            outputs = (getattr(model, method)(table) for model in models)
        return np.asarray(sum(outputs)) / len(models)

    def _own_model(self) -> WeightedModel | None:
        """Return a fresh model of ours that fits what the base estimator fits, if there is one."""
        base = self.estimator
        if is_own(base):
            return clone(base)
        if base is None or (type(base) is LinearRegression and not base.positive):
            return ClusterWeightedLinearRegression(fit_intercept=base is None or base.fit_intercept)
        return None

    def _check_parameters(self) -> None:
        check_option("cov_type", self.cov_type, ("auto", *OF_DRAWS, None))
        check_count("n_resamples", self.n_resamples, 1 + (self.cov_type == "monte_carlo"))
        check_count("n_bootstrap", self.n_bootstrap, 2)
        check_parallel(self.n_jobs, self.verbose)
        base, own = self.estimator, self._own_model()
        if own is not None:
            own._check_parameters()
        elif not isinstance(base, BaseEstimator) or not (is_regressor(base) or is_classifier(base)):
            raise ValueError(
                f"estimator must be an instance of a scikit-learn regressor or classifier, or None "
                f"for least squares; got {base!r}."
            )
        elif self.cov_type in ("sandwich", "monte_carlo"):
            raise ValueError(
                f"cov_type={self.cov_type!r} needs a skics model or LinearRegression as the "
                f"estimator, not {type(base).__name__}. Use cov_type='bootstrap' or None."
            )
        nested = {} if base is None else base.get_params()
        for name, default in {
            "groups_column": None,
            "formula": None,
            "nan_policy": "raise",
        }.items():
            if any(k.rpartition("__")[2] == name and v != default for k, v in nested.items()):
                raise ValueError(f"Set {name} on the resampler, not on its base estimator.")

    def _has_intercept(self) -> bool | None:
        base = self.estimator
        if isinstance(base, WeightedModel):
            return base._has_intercept()
        return bool(getattr(base, "fit_intercept", True))

    def _alpha(self) -> float:
        return self.estimator._alpha() if is_own(self.estimator) else 0.0

    def _check_arguments(self, arguments: Mapping[str, Data]) -> None:
        if arguments.get("cluster_size") is not None:
            raise ValueError(
                "cluster_size cannot be used with the resampler, which draws from the rows that it "
                "is given. Use a cluster-weighted model, or ClusterWeightedEstimator."
            )
        if (own := self._own_model()) is not None:
            own._check_arguments(arguments)
        for name in (k for k, v in arguments.items() if v is not None and k != "groups"):
            if not (
                ROW_ARGUMENTS[name].suits(self) if own is None else has_fit_parameter(own, name)
            ):
                raise ValueError(
                    f"{name} does not suit {type(own or self.estimator).__name__}, and without "
                    "it the question changes. Choose a base estimator whose fit takes it."
                )

    def _fit(self, data: Dataset) -> None:
        own, cov_type = self._own_model(), self.cov_type
        if cov_type == "auto":
            cov_type = None if own is None else "sandwich"
        plan = Plan(
            data=data,
            names=self._feature_names(),
            cov_type=cov_type,
            n_resamples=self.n_resamples,
            n_bootstrap=self.n_bootstrap,
            seed=read_seed(self.random_state, "random_state"),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        self._merged = self._rule = None
        tally, uncertainty, aliased = (
            self._fit_external(plan) if own is None else self._fit_own(plan, own)
        )
        self.n_failed_ = tally.failures.total()
        self._uncertainty = uncertainty or self._why_no_covariance()
        if uncertainty is not None:
            warn_of_errors(
                uncertainty, uncertainty.inestimable, self._names_for_warnings(), aliased
            )

    def _fit_own(
        self, plan: Plan, model: WeightedModel
    ) -> tuple[Tally, ModelCovariance | None, Array]:
        objective, outcome = model._pose(plan.data, "cluster")
        tally, covariance = draw_own(plan, objective, outcome.values, model)
        thetas = tally.table().reshape(len(tally.table()), -1, objective.rank)
        theta = thetas.mean(axis=0).T
        self._set_estimate(objective, theta, outcome, model._wording(outcome))
        self.params_mc_error_ = mc_errors_of((thetas - theta.T) @ objective.coordinates.terms().T)
        uncertainty = None
        if plan.cov_type is not None:
            weighted = solve(objective, *model._solver_limits())
            model._warn_of_covariance(weighted)
            uncertainty = with_resampling_gaps(
                own_uncertainty(plan, objective, theta, covariance, weighted),
                weighted,
                self.params_,
                self.params_mc_error_,
            )
        return tally, uncertainty, warn_of_aliasing(objective, self._names_for_warnings())

    def _fit_external(self, plan: Plan) -> tuple[Tally, ModelCovariance | None, Array]:
        average = average_external(plan, self.estimator)
        tally, self._merged, self._rule = average.tally, average.merged, average.rule
        if average.merged is None:
            self.estimators_ = tally.models
        if average.classes is not None:
            self.classes_ = average.classes
        if average.layout is not None:
            self._set_parameters(tally.table().mean(axis=0), average.layout)
            self.params_mc_error_ = mc_errors_of(tally.table())
        return tally, average.uncertainty, np.zeros(1, dtype=bool)

    def _why_no_covariance(self) -> str:
        name = type(self.estimator).__name__
        if not hasattr(self, "coef_"):
            return (
                f"{name} has no coef_. Use a linear model, with any Pipeline around the resampler."
            )
        if self.cov_type is None:
            return "it was fitted with cov_type=None. Refit with cov_type='auto' or 'bootstrap'."
        return f"cov_type='auto' has no formula for {name}. Refit with cov_type='bootstrap'."

    def _score(self, data: Dataset, weights: Array) -> float:
        if not self._external_models:
            return self._link.score(self, data, weights)
        return usual_score(
            self, data.y, self._average("predict", data.table, data.position), weights
        )

    def __sklearn_tags__(self) -> Tags:
        base = ClusterWeightedLinearRegression() if self.estimator is None else self.estimator
        tags = adopt_tags(super().__sklearn_tags__(), base)
        tags.target_tags.required = True
        if tags.classifier_tags is not None:
            tags.classifier_tags.multi_label = tags.target_tags.multi_output = False
        return tags
