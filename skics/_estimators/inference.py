"""Standard errors, tables, tests and intervals for any fitted linear model."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skics._core.arrays import Array, Data, block_rows, spans
from skics._core.checks import check_confidence_level
from skics._core.distributions import critical_value
from skics._core.docstrings import shared_docs
from skics._core.messages import warn
from skics._core.names import level_text
from skics._core.results import plain, wald_table
from skics._estimators.base import ClusteredEstimator
from skics._estimators.links import LINKS, Link
from skics._estimators.state import Layout
from skics._estimators.tables import Contrasts, Tables
from skics._estimators.wording import Wording
from skics._fitting.objective import Objective
from skics._inference.advice import warn_about
from skics._inference.concerns import Evidence
from skics._inference.engine import inference_on_theta
from skics._inputs.causes import Causes
from skics._inputs.features import read_features
from skics._inputs.outcomes import Outcome
from skics._sandwich.fitted import ModelCovariance
from skics.exceptions import DegenerateDataWarning, NoCovarianceError


class InferentialEstimator(Tables, ClusteredEstimator):
    """An estimator that may have linear parameters, and a covariance for them."""

    _layout: Layout
    _causes: Causes | None = None
    _uncertainty: ModelCovariance | str  # or the reason that there is none

    def _set_estimate(
        self, objective: Objective, theta: Array, outcome: Outcome, wording: Wording
    ) -> None:
        if outcome.classes is not None:
            self.classes_ = outcome.classes
        if outcome.causes is not None:
            self._causes = outcome.causes
        intercept = objective.design.intercept and self._has_intercept() is not None
        layout = Layout(intercept, outcome.link, wording, outcome.labels, note=outcome.note)
        parameters = objective.parameters(theta)
        if outcome.order is not None:
            names = map("|".join, itertools.pairwise(map(level_text, outcome.order)))
            layout = replace(layout, thresholds=tuple(names))
            self.order_ = outcome.order
            self.thresholds_ = parameters[0, : len(layout.thresholds)].copy()
        self._set_parameters(parameters, layout)

    def _set_parameters(self, values: Array, layout: Layout) -> None:
        self._layout, self.params_ = layout, values.ravel()
        self.intercept_, self.coef_ = self._split(self.params_)

    def _split(self, values: Array) -> tuple[Any, Array]:
        """Split one value per parameter into the shapes of `intercept_` and `coef_`."""
        layout = self._layout
        table = values[len(layout.thresholds) :].reshape(len(layout.outcomes or [0]), -1).copy()
        if layout.link == "multinomial":  # the first class is the reference
            table = np.vstack([np.zeros_like(table[:1]), table])
        intercept = table[:, 0] if layout.intercept else np.zeros(len(table))
        coef, shape = table[:, int(layout.intercept) :], layout.intercept_shape
        if shape is None:
            shape = () if layout.outcomes is None else intercept.shape
        return plain(np.resize(intercept, shape)), coef[0] if layout.outcomes is None else coef

    @property
    def _link(self) -> Link:
        return LINKS[self._layout.link]

    def _predict(self, method: str, X: Data) -> Array:
        def compute(table: Data, position: int | None) -> Array:
            return getattr(self._link, method)(self, read_features(table, position))

        return self._on_new_rows(X, compute)

    def _covariance(self) -> ModelCovariance:
        check_is_fitted(self)
        if isinstance(stored := self._uncertainty, str):
            raise NoCovarianceError(f"This {type(self).__name__} has no covariance: {stored}")
        return stored

    @property
    def _model(self) -> Any:
        self._covariance()
        return self

    def _term_names(self) -> list[str]:
        return [
            *self._layout.thresholds,
            *["intercept"] * self._layout.intercept,
            *self._feature_names(),
        ]

    def _names_for_warnings(self) -> list[str]:
        """Name the terms; class by class, where they need not share one fate."""
        is_by_class = self._layout.link == "multinomial"
        return [f"{a}: {b}" for a, b in self._index()] if is_by_class else self._term_names()

    def _index(self) -> pd.Index:
        outcomes = self._layout.outcomes or []
        if len(outcomes) < 2:
            return pd.Index(self._term_names(), name="term")
        return pd.MultiIndex.from_product([outcomes, self._term_names()], names=["outcome", "term"])

    def _whole_terms(self, is_kept: Any = None) -> dict[str, list[str]]:
        """Return the names of each term's columns, but for aliased ones where it has others.

        Without a formula, each column is a term. `is_kept` marks the features that are not aliased.
        """
        names = self._feature_names()
        if self._coding is None:
            return {name: [name] for name in names}
        if is_kept is None:
            is_kept = self._covariance().terms()[len(self._term_names()) - len(names) :].any(axis=1)
        return {
            term: [names[at] for at in columns if is_kept[at] or not is_kept[columns].any()]
            for term, columns in self._coding.term_columns.items()
            if columns
        }

    def _warn_of_concerns(self, used: Any, q: int = 1, test_df: float = np.inf) -> None:
        """Warn of the parameters that are `used`, in a test of q contrasts on these df."""
        covariance, is_ratio = self._covariance(), self._layout.link not in ("identity", "quantile")
        names = self._index().get_level_values("term")
        evidence = Evidence.of_terms(covariance, names, used, is_ratio)
        warn_about(replace(evidence, q=q, test_df=test_df))

    def _warn_of_table(self) -> None:
        """Warn of a table of all terms. Nobody asked for an intercept that stands beside others."""
        has_error, layout = ~np.isnan(self._standard_errors()), self._layout
        is_slope = np.arange(len(self._term_names())) >= len(layout.thresholds) + layout.intercept
        is_slope = np.resize(is_slope, len(has_error))
        self._warn_of_concerns(is_slope if (is_slope & has_error).any() else True)

    def _standard_errors(self) -> Array:
        return self._covariance().parameter_errors()

    @property
    def params_cov_(self) -> Array:
        """Covariance of ``params_``, of shape (n_params, n_params)."""
        return self._covariance().parameter_covariance()

    @property
    def coef_cov_(self) -> Array:
        """Covariance of ``coef_.ravel()``, with ``coef_.size`` rows and columns."""
        covariance = np.pad(self.params_cov_, (1, 0))  # a reference class's zeros are at position 0
        positions = self._split(np.arange(1, len(covariance)))[1].ravel()
        return covariance[np.ix_(positions, positions)]

    @property
    def coef_se_(self) -> Array:
        """Standard errors, shaped as ``coef_``."""
        return self._split(self._standard_errors())[1]

    @property
    def intercept_se_(self) -> Any:
        """Standard error, shaped as ``intercept_``; zero if no intercept was fitted."""
        return self._split(self._standard_errors())[0]

    def _summary(self, level: float) -> pd.DataFrame:
        self._warn_of_table()
        errors, df = self._errors_and_df(self._covariance().terms())
        return wald_table(self.params_, errors.T.ravel(), df.T.ravel(), level, self._index())

    def _errors_and_df(self, contrasts: Array) -> tuple[Array, Array]:
        """Return both, as (n, outcomes), for (n, rank) contrasts of each outcome's theta."""
        covariance = self._covariance()
        errors = covariance.errors_by_outcome(contrasts)
        return errors, inference_on_theta(covariance).degrees_of_freedom(contrasts, errors)

    def _contrasts(self, matrix: Array) -> Contrasts:
        covariance = self._covariance()
        by_outcome = matrix.reshape(len(matrix), covariance.n_outcomes, -1)
        weights = covariance.in_theta(by_outcome).reshape(len(matrix), -1)
        inference = inference_on_theta(covariance)
        is_aliased = np.tile(~covariance.terms().any(axis=1), covariance.n_outcomes)
        errors = np.where((matrix != 0) @ is_aliased, np.nan, inference.standard_errors(weights))
        return Contrasts(inference, weights, matrix @ self.params_, errors)

    @shared_docs
    def predict_interval(self, X: Data, confidence_level: float = 0.95) -> Array:
        """Return confidence intervals for the fitted mean; not for a new observation.

        For a binary classifier the mean is the probability of ``classes_[1]``, and a quantile model
        has its quantile instead. Cox, Fine-Gray, ordinal and multinomial models have no such mean,
        and raise an error; for them, use ``skics.effects.adjusted_means``.

        Parameters
        ----------
        {new_X}
        {confidence_level}

        Returns
        -------
        limits : ndarray of shape (n_samples, 2), or (n_samples, n_targets, 2) for a 2-D ``y``
            Lower and upper confidence limits, formed for the linear predictor and transformed.
        """
        level = check_confidence_level(confidence_level)
        uncertainty = self._covariance()
        self._refuse_if_penalised("predict_interval")
        if not self._link.has_mean:
            raise ValueError(
                "predict_interval needs a mean that is the linear predictor, or its exp or "
                "logistic function; this model has none. Use conf_int, or wald_test of a contrast."
            )
        return self._on_new_rows(X, partial(self._limits, uncertainty, level))

    def _limits(
        self, uncertainty: ModelCovariance, level: float, table: Data, position: int | None
    ) -> Array:
        features = read_features(table, position)
        intercepts = np.ones((1, int(self._layout.intercept)))
        blocks = map(features.dense, spans(features.n_rows, block_rows(features.n_columns)))
        designs = (np.hstack([intercepts.repeat(len(block), 0), block]) for block in blocks)
        parts = [
            (
                uncertainty.in_theta(rows),
                uncertainty.is_estimable(rows),
                np.atleast_2d(rows.any(axis=0)),
            )
            for rows in designs
        ]
        contrasts, estimable, used = map(np.concatenate, zip(*parts, strict=True))
        self._warn_of_concerns(np.resize(used.any(axis=0), self.params_.size))
        errors, df = self._errors_and_df(contrasts)
        margin = critical_value((1 + level) / 2, df)
        margin = np.where(contrasts.any(axis=1, keepdims=True), margin * errors, 0)
        margin[~estimable] = np.nan
        if np.isnan(margin).any():
            warn(
                f"{np.isnan(margin).any(axis=1).sum()} row(s) of X depend on terms that have no "
                "standard error, such as a level absent in training, so their confidence "
                "intervals are NaN. See summary().",
                DegenerateDataWarning,
            )
        eta = self._link.eta(self, features).reshape(margin.shape)
        with np.errstate(over="ignore"):
            limits = self._link.inverse(np.dstack([eta - margin, eta + margin]))
        return limits if self.coef_.ndim == 2 and not hasattr(self, "classes_") else limits[:, 0]
