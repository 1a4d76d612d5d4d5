"""Standard errors, tables, tests and intervals for any fitted linear model."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skics._core.arrays import Array, Data, block_rows, spans
from skics._core.checks import check_confidence_level, check_flag
from skics._core.losses import INVERSE_LINKS
from skics._core.messages import warn
from skics._core.problem import Problem
from skics._core.results import TestResult, check_joint_size, critical_value, plain, pvalue_of
from skics._core.uncertainty import Uncertainty
from skics._docstrings import shared_docs
from skics._estimators.base import ClusteredEstimator
from skics._estimators.contrasts import read_contrasts, read_null_values
from skics.exceptions import DegenerateDataWarning, FewClustersWarning, NoCovarianceError

_FEW_CLUSTERS = 40


class Parameters(NamedTuple):
    """A (k, width) array of parameters; `outcomes` labels the rows of a 2-D `coef_`."""

    values: Array
    intercept: bool
    link: str | None
    outcomes: list[Any] | None
    intercept_shape: tuple[int, ...] | None = None  # where another library's is unusual

    @classmethod
    def of(cls, problem: Problem, theta: Array, outcomes: list[Any] | None) -> "Parameters":
        return cls(problem.parameters(theta), problem.design.intercept, problem.loss.link, outcomes)


class InferentialEstimator(ClusteredEstimator):
    """An estimator that may have linear parameters, and a covariance for them."""

    def _set_parameters(self, parameters: Parameters) -> None:
        values, intercept, link, outcomes, self._fitted["intercept_shape"] = parameters
        self._fitted |= {"intercept": intercept, "link": link, "outcomes": outcomes}
        self.params_ = values.ravel()
        self.intercept_, self.coef_ = self._split(self.params_)

    def _set_uncertainty(self, uncertainty: Uncertainty | str) -> None:
        """Store the covariance, or the reason that there is none."""
        self._fitted["uncertainty"] = (
            uncertainty if isinstance(uncertainty, str) else vars(uncertainty)
        )

    def _split(self, values: Array) -> tuple[Any, Array]:
        """Split one value per parameter into the shapes of `intercept_` and `coef_`."""
        table = values.reshape(-1, self.n_features_in_ + self._fitted["intercept"]).copy()
        intercept = table[:, 0] if self._fitted["intercept"] else np.zeros(len(table))
        coef = table[:, -self.n_features_in_ :]
        is_flat, shape = self._fitted["outcomes"] is None, self._fitted.get("intercept_shape")
        if shape is None:
            shape = () if is_flat else intercept.shape
        return plain(np.resize(intercept, shape)), coef[0] if is_flat else coef

    def _uncertainty(self) -> Uncertainty:
        check_is_fitted(self)
        stored = self._fitted["uncertainty"]
        if isinstance(stored, str):
            raise NoCovarianceError(f"This {type(self).__name__} has no covariance: {stored}")
        return Uncertainty(**stored)

    def _for_inference(self) -> Uncertainty:
        uncertainty = self._uncertainty()
        if uncertainty.cov_type == "CR0" and uncertainty.n_clusters < _FEW_CLUSTERS:
            warn(
                f"With only {uncertainty.n_clusters} clusters, cov_type='CR0' gives intervals that "
                "are too narrow. Refit with cov_type='CR2' (least squares) or 'CR3' (any model).",
                FewClustersWarning,
            )
        return uncertainty

    def _term_names(self) -> list[str]:
        return ["intercept"] * self._fitted["intercept"] + self._feature_names()

    def _index(self) -> pd.Index:
        outcomes = self._fitted["outcomes"] or []
        if len(outcomes) < 2:
            return pd.Index(self._term_names(), name="term")
        return pd.MultiIndex.from_product([outcomes, self._term_names()], names=["outcome", "term"])

    def _standard_errors(self) -> Array:
        uncertainty = self._uncertainty()
        return uncertainty.standard_errors(uncertainty.terms()).T.ravel()

    @property
    def params_cov_(self) -> Array:
        """Covariance of ``params_``, of shape (n_params, n_params)."""
        return self._uncertainty().parameter_covariance()

    @property
    def coef_cov_(self) -> Array:
        """Covariance of ``coef_.ravel()``, with ``coef_.size`` rows and columns."""
        covariance = self.params_cov_
        positions = self._split(np.arange(len(covariance)))[1].ravel()
        return covariance[np.ix_(positions, positions)]

    @property
    def coef_se_(self) -> Array:
        """Standard errors, shaped as ``coef_``."""
        return self._split(self._standard_errors())[1]

    @property
    def intercept_se_(self) -> Any:
        """Standard error, shaped as ``intercept_``; zero if no intercept was fitted."""
        return self._split(self._standard_errors())[0]

    @shared_docs
    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate each term's estimate, standard error, test against zero and interval.

        Parameters
        ----------
        {confidence_level}

        Returns
        -------
        table : DataFrame of shape (n_params, 7)
            Columns ``estimate, std_error, statistic, df, pvalue, ci_low, ci_high``; ``df`` is
            infinite for a normal reference. Indexed by term, or by outcome and term if there are
            several outcomes.
        """
        level = check_confidence_level(confidence_level)
        uncertainty = self._for_inference()
        terms = uncertainty.terms()
        errors = uncertainty.standard_errors(terms)
        df = uncertainty.degrees_of_freedom(terms, errors)
        return wald_table(self.params_, errors.T.ravel(), df.T.ravel(), level, self._index())

    @shared_docs
    def conf_int(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return a confidence interval for each of ``params_``.

        Parameters
        ----------
        {confidence_level}

        Returns
        -------
        limits : DataFrame of shape (n_params, 2)
            The ``ci_low`` and ``ci_high`` columns of ``summary``.
        """
        return self.summary(confidence_level)[["ci_low", "ci_high"]]

    def wald_test(self, terms: Hashable | Data, value: Data = 0) -> TestResult:
        """Test that some terms, or linear combinations of them, jointly equal given values.

        Parameters
        ----------
        terms : str, list of str, dict, or array-like of shape (q, n_params)
            Names from the index of ``summary``; one contrast, as in ``{"low": 1, "high": -1}``; or
            a contrast matrix for ``params_``. With several outcomes, a name stands for that term
            in each, and ``(outcome, name)`` for one.
        value : float or array-like of shape (q,), default=0
            The values under the null hypothesis.

        Returns
        -------
        result : TestResult
            A chi-square statistic with ``df = q`` for "CR0" and "monte_carlo"; otherwise an F
            statistic with a pair of ``df`` (for "CR2", the HTZ test). The estimate, standard error
            and interval are those of each contrast by itself.
        """
        uncertainty = self._uncertainty()
        matrix = read_contrasts(terms, self._index())
        q = len(matrix)
        null = read_null_values(value, q)
        check_joint_size(q, uncertainty.n_clusters, "terms")
        self._for_inference()
        contrasts = uncertainty.in_theta(matrix.reshape(q, -1, len(uncertainty.shift)))
        errors, each_df = uncertainty.joint_errors(contrasts)
        uses_aliased = (
            np.tile(~uncertainty.terms().any(axis=1), len(uncertainty.noise)) @ np.abs(matrix.T) > 0
        )
        errors[uses_aliased] = np.nan
        estimate = matrix @ self.params_
        statistic, pvalue, df = np.nan, np.nan, None
        if not np.isnan(errors).any():
            statistic, pvalue, df = uncertainty.wald(contrasts, estimate - null)
        if np.isnan(pvalue):
            warn(
                "The test is NaN: a tested term has no standard error, or there are too few "
                "clusters to estimate the covariance of all these terms. Test fewer of them.",
                DegenerateDataWarning,
            )
        return TestResult(
            statistic=statistic,
            pvalue=pvalue,
            n_clusters=uncertainty.n_clusters,
            df=df,
            standard_error=plain(errors.squeeze()),
            _estimate=plain(estimate.squeeze()),
            _interval_df=plain(each_df.squeeze()),
        )

    @shared_docs
    def predict_interval(self, X: Data, confidence_level: float = 0.95) -> Array:
        """Return confidence limits for the fitted mean; not for a new observation.

        For a classifier the mean is the probability of ``classes_[1]``.

        Parameters
        ----------
        {new_X}
        {confidence_level}

        Returns
        -------
        limits : ndarray of shape (n_samples, 2), or (n_samples, n_targets, 2) for a 2-D ``y``
            Lower and upper limits, formed for the linear predictor and then transformed.
        """
        level = check_confidence_level(confidence_level)
        uncertainty = self._for_inference()
        if self._fitted["link"] is None:
            raise ValueError(
                "predict_interval needs a mean that is the linear predictor, or its exp or "
                "logistic function; this base estimator's is none of them. Use conf_int."
            )
        features = self._new_features(X)
        intercepts = np.ones((1, int(self._fitted["intercept"])))
        blocks = map(features.dense, spans(features.n_rows, block_rows(features.n_columns)))
        designs = (np.hstack([intercepts.repeat(len(block), 0), block]) for block in blocks)
        parts = [(uncertainty.in_theta(rows), uncertainty.is_estimable(rows)) for rows in designs]
        contrasts, estimable = map(np.concatenate, zip(*parts, strict=True))
        errors = uncertainty.standard_errors(contrasts)
        margin = critical_value((1 + level) / 2, uncertainty.degrees_of_freedom(contrasts, errors))
        margin = np.where(contrasts.any(axis=1, keepdims=True), margin * errors, 0)
        margin[~estimable] = np.nan
        if np.isnan(margin).any():
            warn(
                f"{np.isnan(margin).any(axis=1).sum()} row(s) of X depend on terms that have no "
                "standard error, such as a level absent in training, so their limits are NaN. "
                "See summary().",
                DegenerateDataWarning,
            )
        eta = (features.times(self.coef_.T) + self.intercept_).reshape(margin.shape)
        with np.errstate(over="ignore"):
            limits = INVERSE_LINKS[self._fitted["link"]](np.dstack([eta - margin, eta + margin]))
        return limits if self.coef_.ndim == 2 and not hasattr(self, "classes_") else limits[:, 0]


class RatioEstimator(InferentialEstimator):
    """An estimator whose coefficients may be log odds ratios or log rate ratios."""

    @shared_docs
    def summary(
        self, confidence_level: float = 0.95, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Tabulate each term's estimate, standard error, test against zero and interval.

        Parameters
        ----------
        {confidence_level}
        exponentiate : bool, default=False
            Give ``estimate``, ``ci_low`` and ``ci_high`` as odds ratios or rate ratios.
            ``std_error`` and the test stay on the log scale.

        Returns
        -------
        table : DataFrame of shape (n_params, 7)
            Columns ``estimate, std_error, statistic, df, pvalue, ci_low, ci_high``, indexed by
            term; ``df`` is infinite for a normal reference.
        """
        check_flag("exponentiate", exponentiate)
        table = super().summary(confidence_level)
        if exponentiate:
            if self._fitted["link"] not in ("logit", "log"):
                raise ValueError(
                    "exponentiate=True needs a logistic or Poisson model. Leave it out."
                )
            ratios = ["estimate", "ci_low", "ci_high"]
            with np.errstate(over="ignore"):
                table[ratios] = np.exp(table[ratios])
        return table


def wald_table(
    estimate: Array, errors: Array, df: Any, level: float, index: pd.Index
) -> pd.DataFrame:
    """Return the usual table of estimates, tests against zero and intervals."""
    margin = critical_value((1 + level) / 2, df) * errors
    columns = {
        "estimate": estimate,
        "std_error": errors,
        "statistic": estimate / errors,
        "df": df,
        "pvalue": pvalue_of(estimate / errors, df),
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
    }
    return pd.DataFrame(columns, index=index)
