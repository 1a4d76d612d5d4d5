"""The one `fit` behind all cluster-weighted regression models."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import pandas as pd
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import has_fit_parameter

from skics._core.arrays import Array, Data, check_covariance_size
from skics._core.checks import (
    check_count,
    check_flag,
    check_indexes_of_fit,
    check_number,
    check_option,
)
from skics._core.clusters import WEIGHTINGS, Clusters
from skics._core.messages import listing
from skics._estimators.base import warn_of_arguments_left_out
from skics._estimators.degeneracy import warn_of_errors, warn_of_estimates, why_unusable
from skics._estimators.inference import InferentialEstimator
from skics._estimators.links import Link
from skics._estimators.methods import prediction_docs
from skics._estimators.predictions import Means, Prediction
from skics._estimators.supervised_steps import warn_of_supervised_steps
from skics._estimators.weighted_calls import final_step, fit_earlier_steps, split_pipeline
from skics._estimators.wording import MEAN, Wording
from skics._fitting.objective import Objective
from skics._fitting.solver import Solution, solve
from skics._inference.advice import refuse_if_penalised
from skics._inputs.dataset import Dataset
from skics._inputs.features import Features
from skics._inputs.membership import Membership
from skics._inputs.outcomes import Outcome, read_outcome
from skics._sandwich.covariance import sandwich
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.influence import Influences
from skics._sandwich.types import SANDWICHES


@dataclass(frozen=True)
class Fit:
    """The inside of a fitted model, for analyses that need more than its table.

    `preprocessing` is the fitted steps of a Pipeline before the model, if there were any.
    `influences` is empty unless the fit had them all at hand.
    """

    preprocessing: Any
    model: "WeightedModel"
    data: Dataset
    outcome: Outcome
    solution: Solution
    index: pd.Index
    link: Link
    uncertainty: ModelCovariance | str
    influences: list[Influences]

    @classmethod
    def of(cls, preprocessing: Any, model: "WeightedModel", solved: "Solved") -> "Fit":
        """Gather what a model's fit has just left."""
        return cls(
            preprocessing,
            model,
            solved.data,
            solved.outcome,
            solved.solution,
            model._index(),
            model._link,
            model._uncertainty,
            solved.influences,
        )

    @property
    def clusters(self) -> Clusters:
        return self.data.membership.clusters


class Solved(NamedTuple):
    """What a fit leaves for analyses of it, and for a neighbour on a path to start from.

    `posed` is the objective that the solver got, which had the penalty `alpha`.
    """

    data: Dataset
    outcome: Outcome
    posed: Objective
    alpha: float
    solution: Solution
    influences: list[Influences]


class WeightedModel(InferentialEstimator):
    """An objective, minimised with cluster weights."""

    # The parameters that `_retuned` can change in an objective that is already posed.
    _tuning: ClassVar[tuple[str, ...]] = ("alpha",)

    def __init__(
        self,
        *,
        formula: str | None = None,
        nan_policy: str = "raise",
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

    @prediction_docs
    def predict(self, X: Data) -> Array:
        return self._predict("predict", X)

    @abstractmethod
    def _objective(
        self, features: Features, outcome: Outcome, weights: Array, intercept: bool
    ) -> Objective:
        """Return what to minimise, from the rows that count."""

    def _read_y(self, data: Dataset) -> Outcome:
        """Return the outcome of all rows."""
        return Outcome(read_outcome(data.y, data.n_rows, several=False), "identity")

    def _wording(self, outcome: Outcome) -> Wording:
        """Say what the results of a fit to this outcome are called."""
        return MEAN

    def _prediction(self, fit: Fit, times: Data) -> Prediction:
        """Say what this fit predicts of each row, for effects to average."""
        if times is not None:
            raise ValueError(
                f"times is for a model of times to an event, such as Cox's, and not for "
                f"{type(self).__name__}. Leave it out."
            )
        classes = () if fit.link.has_mean else self._description.classes or ()
        return Means(fit.link, [*classes], fit.solution.objective.outcome_offset)

    def _check_members(self, rows: Membership, y: Array) -> None:
        """Warn if the outcomes of the rows that count suggest that rows are not members."""

    def _alpha(self) -> float:
        return check_number("alpha", self.alpha, 0, with_low=True)

    def _solver_limits(self) -> tuple[int, float]:
        return self.max_iter, self.tol

    def _describe_solution(self, solution: Solution, data: Dataset, outcome: Outcome) -> None:
        """Set any fitted attributes that are this model's own."""
        self.n_iter_ = solution.n_iter

    def _warn_of_covariance(self, solution: Solution) -> None:
        """Warn if this model's own standard errors do not suit the data."""

    def _check_parameters(self) -> None:
        check_flag("fit_intercept", getattr(self, "fit_intercept", True))
        check_option("weighting", self.weighting, WEIGHTINGS)
        check_option("cov_type", self.cov_type, (*SANDWICHES, None))
        if self._alpha() and self.cov_type == "CR2":
            raise ValueError(
                "cov_type='CR2' cannot be used with alpha above 0, as its correction and its "
                "degrees of freedom assume an unbiased fit. Use cov_type='CR0', or alpha=0."
            )
        max_iter, tol = self._solver_limits()
        check_count("max_iter", max_iter, 1)
        check_number("tol", tol, 0, with_low=True)

    def _pose(self, data: Dataset, weighting: str) -> tuple[Objective, Outcome]:
        rows, features = data.membership, data.features
        outcome = self._read_y(data)
        counted = outcome._replace(values=rows.select(outcome.values))
        if rows.counts_rows(weighting):
            self._check_members(rows, counted.values)
        intercept = self._has_intercept() is not False and getattr(data.coding, "intercept", True)
        if not features.n_columns + intercept:
            raise ValueError("formula leaves no terms at all. Add one, or keep the intercept.")
        objective = self._objective(
            rows.select(features), counted, rows.weights(weighting), intercept
        )
        if objective.rank == 0:
            raise ValueError(
                f"In these {len(counted.values)} sample(s) every column of X is zero, or for a Cox "
                "model constant within risk sets. Add a feature, or else an intercept."
            )
        return objective, outcome

    def _retuned(self, neighbour: Solved) -> Objective:
        """Return this model's objective, from that of one which differs only in its `_tuning`.

        Both have a penalty, or neither has.
        """
        posed, alpha = neighbour.posed, self._alpha()
        if alpha == neighbour.alpha:
            return posed
        return posed.with_ridge(posed.design.ridge * alpha / neighbour.alpha)

    def _fit(self, data: Dataset, neighbour: Solved | None = None) -> Solved:
        if neighbour is None:
            if self.weighting == "first":
                data = replace(data, membership=data.membership.first_rows())
            objective, outcome = self._pose(data, self.weighting)
        else:
            data, objective, outcome = neighbour.data, self._retuned(neighbour), neighbour.outcome
        near = None if neighbour is None else neighbour.solution
        solution = solve(objective, *self._solver_limits(), near)
        solved = Solved(data, outcome, objective, self._alpha(), solution, [])
        self._defect = why_unusable(solution)
        self._set_estimate(solution.objective, solution.theta, outcome, self._wording(outcome))
        self._describe_solution(solution, data, outcome)
        explained = warn_of_estimates(solution, self._names_for_warnings(), outcome)
        if self.cov_type is None:
            self._uncertainty = "it was fitted with cov_type=None. Refit with cov_type='CR0'."
            return solved
        check_covariance_size(self.params_.size, "Use fewer outcomes, or cov_type=None.")
        self._uncertainty, alone, influences = sandwich(
            solution, objective, data.membership, self.cov_type, self.weighting
        )
        self._warn_of_covariance(solution)
        if explained is not None:
            warn_of_errors(
                self._uncertainty, alone, self._names_for_warnings(), explained, outcome.link
            )
        return solved._replace(influences=influences)

    def _score(self, data: Dataset, weights: Array) -> float:
        return self._link.score(self, data, weights)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def is_own(estimator: Any) -> bool:
    """Tell whether it is one of our models, and no subclass that fits or predicts otherwise."""
    methods = (getattr(type(estimator), name, None) for name in ("fit", "predict", "predict_proba"))
    return isinstance(estimator, WeightedModel) and all(
        method.__module__.startswith("skics.") for method in methods if method is not None
    )


def check_kind(estimator: Any, kind: type, what: str) -> None:
    """Require a model of some kind, or a Pipeline that ends in one."""
    if not isinstance(model := final_step(estimator)[1], kind):
        raise ValueError(
            f"estimator must be {what}, or a Pipeline that ends in one; got {type(model).__name__}."
        )


def check_unpenalised(estimator: Any, what: str) -> None:
    """Refuse a model, or a Pipeline that ends in one, to a function that only tests."""
    refuse_if_penalised(final_step(estimator)[1]._alpha(), what)


def fit_clone(estimator: Any, X: Data, y: Data, arguments: dict[str, Data], **params: Any) -> Fit:
    """Fit a clone of a model, or of a Pipeline that ends in one, whose model has other `params`."""
    fresh = clone(estimator)
    preprocessing, model = split_pipeline(fresh)
    if preprocessing is not None:
        check_indexes_of_fit(X, y, arguments)
        warn_of_supervised_steps(preprocessing)
    X, arguments = fit_earlier_steps(fresh, X, y, arguments)
    if unknown := [name for name in arguments if not has_fit_parameter(model, name)]:
        raise TypeError(
            f"{type(model).__name__}.fit takes no {listing(unknown)}. Check the spelling, or use "
            "the model that does: Poisson for exposure, logistic for trials, Cox for entry and "
            "strata, and Fine-Gray for censoring_by."
        )
    if arguments.get("groups") is None and model.groups_column is None:
        raise ValueError("groups is required. Pass the cluster ids, or set groups_column.")
    if (given := final_step(estimator)[1]).__sklearn_is_fitted__():
        warn_of_arguments_left_out(given, arguments, params.get("weighting", model.weighting))
    solved = model.set_params(**params)._fit_whole(X, y, **arguments)
    return Fit.of(preprocessing, model, solved)
