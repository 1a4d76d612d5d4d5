"""The one `fit` behind all cluster-weighted regression models."""

from abc import abstractmethod
from typing import Any

import numpy as np
from sklearn.utils import Tags

from skics._core.arrays import Array, Data, check_covariance_size
from skics._core.checks import check_count, check_flag, check_number, check_option
from skics._core.clusters import WEIGHTINGS, Clusters
from skics._core.covariance import COV_TYPES, sandwich
from skics._core.features import Features, read_features
from skics._core.losses import INVERSE_LINKS, Loss
from skics._core.problem import Problem
from skics._core.regression_draws import why_unusable
from skics._core.solver import Solution, solve
from skics._docstrings import shared_docs
from skics._estimators.degeneracy import warn_of_errors, warn_of_estimates
from skics._estimators.inference import InferentialEstimator, Parameters
from skics._estimators.inputs import Membership, read_outcome


class WeightedModel(InferentialEstimator):
    """A loss, minimised with cluster weights. A subclass need only give `_loss`."""

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        weighting: str = "cluster",
        cov_type: str | None = "CR0",
        groups_column: str | int | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.weighting = weighting
        self.cov_type = cov_type
        self.groups_column = groups_column

    @shared_docs
    def predict(self, X: Data) -> Array:
        """Predict the outcome of each row.

        Parameters
        ----------
        {new_X}

        Returns
        -------
        y : ndarray of shape (n_samples,), or (n_samples, n_targets) for a 2-D ``y``
            The fitted mean, or for Huber the fitted centre.
        """
        eta = self._linear_predictor(X)
        return INVERSE_LINKS[self._fitted["link"]](eta)

    @abstractmethod
    def _loss(self) -> Loss:
        """Return the loss to minimise."""

    def _solver_limits(self) -> tuple[int, float]:
        """Return `max_iter` and `tol`."""
        return 1, 0.0

    def _read_y(
        self, y: Data, n_rows: int, membership: Membership
    ) -> tuple[Array, list[Any] | None]:
        """Return the outcome as numbers, and labels for the rows of a 2-D `coef_`."""
        return read_outcome(y, n_rows, several=False), None

    def _describe_solution(self, solution: Solution, features: Features, y: Array) -> None:
        """Set any fitted attributes that are this model's own."""

    def _check_parameters(self) -> None:
        check_flag("fit_intercept", self.fit_intercept)
        check_option("weighting", self.weighting, WEIGHTINGS)
        check_option("cov_type", self.cov_type, (*COV_TYPES, None))
        if not self._loss().is_quadratic and self.cov_type == "CR2":
            raise ValueError("cov_type='CR2' exists for least squares only. Use cov_type='CR3'.")

    def _pose(
        self, features: Features, y: Array, membership: Membership, weighting: str
    ) -> Problem:
        return Problem.build(
            membership.select(features),
            membership.select(y).reshape(len(membership.clusters.codes), -1),
            membership.weights(weighting),
            self._loss(),
            bool(self.fit_intercept),
        )

    def _fit(self, table: Data, y: Data, membership: Membership) -> tuple[Solution, Clusters]:
        features = read_features(table, self._fitted["ids_position"])
        if self.weighting == "first":
            membership = membership.first_rows()
        y, outcomes = self._read_y(y, features.n_rows, membership)
        if self.cov_type is not None and y.ndim == 2:
            check_covariance_size(
                y.shape[1] * (features.n_columns + 1), "Use fewer outcomes, or cov_type=None."
            )
        solution = solve(
            self._pose(features, y, membership, self.weighting), *self._solver_limits()
        )
        self._fitted |= {"weighting": self.weighting, "defect": why_unusable(solution)}
        self._set_parameters(Parameters.of(solution.problem, solution.point.theta, outcomes))
        self._describe_solution(solution, features, y)
        explained = warn_of_estimates(solution, self._term_names())
        if self.cov_type is None:
            self._set_uncertainty("it was fitted with cov_type=None. Refit with cov_type='CR0'.")
        else:
            uncertainty, lone = sandwich(solution, membership.clusters, self.cov_type)
            self._set_uncertainty(uncertainty)
            if explained is not None:
                warn_of_errors(uncertainty, lone, self._term_names(), explained)
        return solution, membership.clusters

    def _linear_predictor(self, X: Data) -> Array:
        return np.asarray(self._new_features(X).times(self.coef_.T) + self.intercept_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class IterativeModel(WeightedModel):
    """A model that needs Newton steps."""

    def __init__(
        self,
        *,
        max_iter: int = 100,
        tol: float = 1e-8,
        fit_intercept: bool = True,
        weighting: str = "cluster",
        cov_type: str | None = "CR0",
        groups_column: str | int | None = None,
    ) -> None:
        super().__init__(
            fit_intercept=fit_intercept,
            weighting=weighting,
            cov_type=cov_type,
            groups_column=groups_column,
        )
        self.max_iter = max_iter
        self.tol = tol

    def _solver_limits(self) -> tuple[int, float]:
        return self.max_iter, self.tol

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_count("max_iter", self.max_iter, 1)
        check_number("tol", self.tol, 0, with_low=True)

    def _describe_solution(self, solution: Solution, features: Features, y: Array) -> None:
        self.n_iter_ = solution.n_iter
