"""Standard errors, tables, tests and intervals for any fitted linear model."""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skics._core.arrays import Array, Data, block_rows, spans
from skics._core.checks import check_confidence_level, check_flag
from skics._core.docstrings import shared_docs
from skics._core.messages import collect_warnings, warn, warn_once_each
from skics._core.results import (
    TestResult,
    check_joint_size,
    critical_value,
    exponentiated,
    plain,
    table_to_plain,
    wald_table,
)
from skics._core.text import interval_text, level_text, relabelled, text_table
from skics._estimators.base import ClusteredEstimator
from skics._estimators.contrasts import read_contrasts, read_null_values
from skics._estimators.degeneracy import warn_of_few_clusters
from skics._estimators.links import LINKS, Link
from skics._estimators.report import WORDING, Report, facts_of
from skics._estimators.state import Layout
from skics._fitting.objective import Objective
from skics._inputs.features import read_features
from skics._inputs.outcomes import Outcome
from skics._sandwich.uncertainty import Uncertainty
from skics.exceptions import DegenerateDataWarning, NoCovarianceError

_NAN_TEST = (
    "The test is NaN: a tested term has no standard error, or there are too few clusters to "
    "estimate the covariance of all these terms. Test fewer of them."
)


class InferentialEstimator(ClusteredEstimator):
    """An estimator that may have linear parameters, and a covariance for them."""

    _layout: Layout
    _uncertainty: Uncertainty | str  # or the reason that there is none

    def _set_estimate(self, objective: Objective, theta: Array, outcome: Outcome) -> None:
        if outcome.classes is not None:
            self.classes_ = outcome.classes
        intercept = objective.design.intercept and self._has_intercept() is not None
        layout = Layout(intercept, outcome.link, outcome.labels, note=outcome.note)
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

    def _covariance(self) -> Uncertainty:
        check_is_fitted(self)
        if isinstance(stored := self._uncertainty, str):
            raise NoCovarianceError(f"This {type(self).__name__} has no covariance: {stored}")
        return stored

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

    def _whole_terms(self) -> dict[str, list[str]]:
        """Return the names of each term's columns, but for aliased ones where it has others.

        Without a formula, each column is a term.
        """
        names = self._feature_names()
        if self._coding is None:
            return {name: [name] for name in names}
        is_kept: Any = (
            self._covariance().terms()[len(self._term_names()) - len(names) :].any(axis=1)
        )
        return {
            term: [names[at] for at in columns if is_kept[at] or not is_kept[columns].any()]
            for term, columns in self._coding.term_columns.items()
            if columns
        }

    def _standard_errors(self) -> Array:
        uncertainty = self._covariance()
        return uncertainty.standard_errors(uncertainty.terms()).T.ravel()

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

    @shared_docs
    def summary(
        self, confidence_level: float = 0.95, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Tabulate each term's estimate, standard error, test against zero and interval.

        Parameters
        ----------
        {confidence_level}
        {exponentiate}

        Returns
        -------
        table : DataFrame of shape (n_params, 7)
            Columns ``estimate, std_error, statistic, df, pvalue, ci_low, ci_high``; ``df`` is
            infinite for a normal reference. Indexed by term, or by outcome and term if there are
            several outcomes.
        """
        level = check_confidence_level(confidence_level)
        check_flag("exponentiate", exponentiate)
        uncertainty = self._covariance()
        if exponentiate and WORDING[self._layout.link].ratio is None:
            raise ValueError(
                "exponentiate=True needs a model of ratios, such as a logistic or Poisson one. "
                "Leave it out."
            )
        warn_of_few_clusters(uncertainty, self._index(), used=True)
        terms = uncertainty.terms()
        errors = uncertainty.standard_errors(terms)
        df = uncertainty.degrees_of_freedom(terms, errors)
        table = wald_table(self.params_, errors.T.ravel(), df.T.ravel(), level, self._index())
        return exponentiated(table) if exponentiate else table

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
            Names from the index of ``summary``, or whole terms of the formula; one contrast, as in
            ``{"low": 1, "high": -1}``; or a contrast matrix for ``params_``. With several outcomes,
            a name stands for that term in each, and ``(outcome, name)`` for one.
        value : float or array-like of shape (q,), default=0
            The values under the null hypothesis.

        Returns
        -------
        result : TestResult
            A chi-square statistic with ``df = q`` for "CR0" and "monte_carlo"; otherwise an F
            statistic with a pair of ``df`` (for "CR2", the HTZ test). The estimate, standard error
            and interval are those of each contrast by itself.
        """
        uncertainty = self._covariance()
        matrix = read_contrasts(terms, self._index(), self._whole_terms())
        q = len(matrix)
        null = read_null_values(value, q)
        check_joint_size(q, uncertainty.n_clusters, "terms")
        warn_of_few_clusters(uncertainty, self._index(), used=matrix.any(axis=0))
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
            warn(_NAN_TEST, DegenerateDataWarning)
        return TestResult(
            statistic=statistic,
            pvalue=pvalue,
            n_clusters=uncertainty.n_clusters,
            df=df,
            standard_error=plain(errors.squeeze()),
            _estimate=plain(estimate.squeeze()),
            _interval_df=plain(each_df.squeeze()),
        )

    def term_tests(self) -> pd.DataFrame:
        """Test each whole term, such as all the levels of a factor, given all the others.

        Where a term is also part of an interaction, it is tested at the other part's reference
        level, or at zero. Aliased columns are left out, so a spline beside its own straight line
        gets the test of linearity.

        Returns
        -------
        table : DataFrame of shape (n_terms, 4)
            Columns ``statistic, df, df_denominator, pvalue``, from ``wald_test``. The denominator
            is infinite where the statistic is chi-square.
        """
        self._covariance()
        rows = {}
        with collect_warnings() as notices:
            for term, names in self._whole_terms().items():
                q = len(read_contrasts(names, self._index(), {}))
                rows[term] = [np.nan, q, np.nan, np.nan]
                if q >= self.n_clusters_:
                    warn(_NAN_TEST, DegenerateDataWarning)
                elif not np.isnan((test := self.wald_test(names)).pvalue):
                    rows[term] = [test.statistic, q, np.append(test.df, np.inf)[1], test.pvalue]
        warn_once_each(notices)
        columns = ["statistic", "df", "df_denominator", "pvalue"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("term")

    @shared_docs
    def report(
        self,
        confidence_level: float = 0.95,
        *,
        exponentiate: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> Report:
        """Describe the fit for a reader: what was fitted, to what, and each term's estimate.

        Parameters
        ----------
        {confidence_level}
        {exponentiate}
        {labels}

        Returns
        -------
        report : Report
            It prints, and shows in a notebook. Its ``table`` holds the text, for pandas to export.
        """
        summary = relabelled(self.summary(confidence_level, exponentiate=exponentiate), labels)
        heading = (
            str(WORDING[self._layout.link].ratio)
            if exponentiate
            else WORDING[self._layout.link].effect
        )
        facts = facts_of(self)
        if exponentiate and (k := len(self._layout.thresholds)):  # these are no ratios
            cuts = summary[["estimate", "ci_low", "ci_high"]].iloc[:k].iterrows()
            shown = "; ".join(f"{name} {interval_text(a, b, c, True)}" for name, (a, b, c) in cuts)
            facts["Thresholds"] = f"the odds of the lower side where all terms are zero: {shown}"
            summary = summary.iloc[k:]
        table = text_table(summary, heading, confidence_level, exponentiate)
        return Report(type(self).__name__, facts, table_to_plain(table))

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
        uncertainty = self._covariance()
        if not self._link.has_mean:
            raise ValueError(
                "predict_interval needs a mean that is the linear predictor, or its exp or "
                "logistic function; this model has none. Use conf_int, or wald_test of a contrast."
            )
        return self._on_new_rows(X, partial(self._limits, uncertainty, level))

    def _limits(
        self, uncertainty: Uncertainty, level: float, table: Data, position: int | None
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
        warn_of_few_clusters(
            uncertainty, self._index(), np.resize(used.any(axis=0), self.params_.size)
        )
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
        eta = self._link.eta(self, features).reshape(margin.shape)
        with np.errstate(over="ignore"):
            limits = self._link.inverse(np.dstack([eta - margin, eta + margin]))
        return limits if self.coef_.ndim == 2 and not hasattr(self, "classes_") else limits[:, 0]
