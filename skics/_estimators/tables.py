"""The tables, tests and reports of a model's terms, for one fit or for several that are pooled."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, TooLargeError, nan_where
from skics._core.checks import check_confidence_level, check_flag, check_option
from skics._core.description import Description
from skics._core.docstrings import shared_docs
from skics._core.messages import collect_warnings, listing, warn, warn_once_each
from skics._core.names import relabelled
from skics._core.results import check_joint_size, exponentiated, table_to_plain
from skics._display.journal import journal_rows
from skics._display.report import Report
from skics._display.rows import Keyed, table_of_rows
from skics._display.terms import Block, Naming
from skics._display.text import LAYOUTS, text_table
from skics._estimates.quantities import Estimate
from skics._estimates.results import TestResult
from skics._estimates.wald import departure_of, joint_result
from skics._estimators.contrasts import read_contrasts, read_hypothesis
from skics._estimators.meaning import blocks_of, terms_of
from skics._estimators.report import facts_of, wording_of
from skics._estimators.wording import name_of_quantile
from skics._inference.advice import refuse_if_penalised
from skics._inference.engine import NO_TEST, Inference, WaldTest, inference_from_errors
from skics.exceptions import DegenerateDataWarning

_NAN_TEST = (
    "The test is NaN: a tested term has no standard error, or there are too few clusters to "
    "estimate the covariance of all these terms. Test fewer of them."
)


class Contrasts(NamedTuple):
    """Some contrasts as (q, n) `weights` for an inference, with their (q,) estimates and errors."""

    inference: Inference[Any]
    weights: Array
    estimates: Array
    errors: Array

    def df(self) -> Array:
        """Return the degrees of freedom of each by itself."""
        return self.inference.degrees_of_freedom(self.weights, self.errors)

    def joint_test(self, null: Array | float, single_df: float | None) -> WaldTest:
        """Test that all have their `null` values. `single_df` is known if there is but one."""
        differences = nan_where(self.errors, self.estimates - null)
        return self.inference.joint_test(self.weights, differences, single_df)


class Tables(ABC):
    """Reads the user's arguments, and leaves the numbers to the abstract methods."""

    @property
    @abstractmethod
    def _model(self) -> Any:
        """A fitted model with a covariance, which names the terms."""

    @abstractmethod
    def _summary(self, level: float) -> pd.DataFrame:
        """Return the `wald_table` of the parameters."""

    @abstractmethod
    def _contrasts(self, matrix: Array) -> Contrasts:
        """Return what inference needs of (q, n_params) contrasts of the parameters."""

    def _described(self) -> Description:
        return self._model._description

    def _facts(self, naming: Naming) -> dict[str, str]:
        return facts_of(self._model, naming)

    def _refuse_if_penalised(self, what: str) -> None:
        refuse_if_penalised(self._model._description.alpha, what)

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
        if not exponentiate:
            return self._summary(level)
        wording = wording_of(self._model)
        if wording.ratio is None:
            raise ValueError(
                "exponentiate=True needs a model of ratios, such as a logistic or Poisson one, or "
                "a formula whose left side is a logarithm, as in np.log(y) ~ x. Leave it out."
            )
        return exponentiated(self._summary(level), wording.log_base)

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
        self._refuse_if_penalised("conf_int")
        return self.summary(confidence_level)[["ci_low", "ci_high"]]

    def wald_test(self, terms: Hashable | Data, value: Data = 0) -> TestResult:
        """Test that some terms, or linear combinations of them, jointly equal given values.

        Parameters
        ----------
        terms : str, list of str, dict, or array-like of shape (q, n_params)
            Names from the index of ``summary``, or whole terms of the formula; equations in those
            names, as in ``"2 * low - high = 0"``, where "= 0" may be left out;
            one contrast, as in ``{"low": 1, "high": -1}``;
            or a contrast matrix for ``params_``. With several outcomes,
            a name stands for that term in each, and ``(outcome, name)`` for one.
        value : float, array-like of shape (q,), or dict, default=0
            The values under the null hypothesis. A dict, or a Series with names, is matched to the
            terms by label.

        Returns
        -------
        result : TestResult
            A chi-square statistic with ``df = q`` for "CR0" and "monte_carlo"; otherwise an F
            statistic with a pair of ``df`` (for "CR2", the HTZ test). The estimate, standard error
            and interval are those of each contrast by itself.
        """
        self._refuse_if_penalised("wald_test")
        model = self._model
        matrix, null = read_hypothesis(terms, value, model._index(), model._whole_terms())
        check_joint_size(len(matrix), model.n_clusters_, "terms")
        contrasts, is_single = self._contrasts(matrix), len(matrix) == 1
        df = contrasts.df()
        test = contrasts.joint_test(null, df[0] if is_single else None)
        model._warn_of_concerns(matrix.any(axis=0), len(matrix), test.covariance_df)
        if np.isnan(test.pvalue):
            warn(_NAN_TEST, DegenerateDataWarning)
        estimate = Estimate(
            contrasts.estimates.squeeze(),
            inference_from_errors(contrasts.errors, df),
            null=float(null[0]) if is_single else None,
        )
        differences = contrasts.estimates - null
        departure = departure_of(contrasts.inference, contrasts.weights, differences, test)
        options = {
            "hypothesis": matrix.tolist(),
            "terms": model._index().tolist(),
            "null values": np.resize(null, len(matrix)).tolist(),
        }
        return joint_result(test, departure, replace(self._described(), options=options), estimate)

    def term_tests(self) -> pd.DataFrame:
        """Test each whole term, such as all the levels of a factor, given all the others.

        Where a term is also part of an interaction, it is tested at the other part's reference
        level, or at zero. Aliased columns are left out.

        Returns
        -------
        table : DataFrame of shape (n_terms, 4)
            Columns ``statistic, df, df_denominator, pvalue``, from ``wald_test``. The denominator
            is infinite where the statistic is chi-square.
        """
        self._refuse_if_penalised("term_tests")
        terms = self._model._whole_terms()
        with collect_warnings() as notices:
            rows = dict(zip(terms, self._tests_of(terms.values()), strict=True))
        warn_once_each(notices)
        columns = ["statistic", "df", "df_denominator", "pvalue"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("term")

    @shared_docs
    def report(
        self,
        confidence_level: float = 0.95,
        *,
        exponentiate: bool = False,
        labels: Mapping[Any, str] | None = None,
        layout: str = "long",
    ) -> Report:
        """Describe the fit for a reader: what was fitted, to what, and each term's estimate.

        Parameters
        ----------
        {confidence_level}
        {exponentiate}
        {labels}
        layout : {"long", "journal"}, default="long"
            A row for each parameter; or a heading for each factor with its joint p-value, then its
            levels with the reference among them, one row for a spline, and no intercept. A heading
            says which contrast its rows are. A coefficient that is no plain one keeps its own name.

        Returns
        -------
        report : Report
            It prints, and shows in a notebook. Its ``table`` holds the text, for pandas to export.
        """
        check_option("layout", layout, LAYOUTS)
        with collect_warnings() as notices:
            report = self._report(confidence_level, exponentiate, labels, layout)
        warn_once_each(notices)
        return report

    def _report(
        self,
        confidence_level: float,
        exponentiate: bool,
        labels: Mapping[Any, str] | None,
        layout: str,
    ) -> Report:
        model = self._model
        summary = self.summary(confidence_level, exponentiate=exponentiate)
        # A coefficient with no standard error may be aliased or infinite, so it is not shown.
        is_shown = summary["std_error"].notna().to_numpy()
        if model._layout.link == "quantile":  # never infinite, and ties take its errors alone
            is_shown = is_shown | model._uncertainty.is_estimable(np.eye(len(summary)))
        summary["estimate"] = summary["estimate"].where(is_shown)
        others = [*model._term_names(), *model._description.outcome_keys()]
        naming = Naming.of(terms_of(model), labels, others)
        facts, blocks = self._facts(naming), blocks_of(model, naming.terms)
        wording, k = wording_of(model), len(model._layout.thresholds)
        if k and (exponentiate or layout == "journal"):  # these are no effects
            cuts = text_table(summary.iloc[:k], "", confidence_level, exponentiate, range(k))
            shown = "; ".join(f"{name} {text}" for name, text in cuts.iloc[:, 0].items())
            odds = "odds" if exponentiate else "log odds"
            facts["Thresholds"] = f"the {odds} of the lower side where all terms are zero: {shown}"
            summary = summary.iloc[k:]
        are_levels = [block.compares_nothing for block in blocks] or [True]
        heading = wording.of_coefficients(exponentiate, are_levels)
        of_levels = wording.of_levels(exponentiate).lower()
        whole = {column: term.name for term in naming.terms for column in term.columns}
        kinds = [whole.get(name, name) for name in summary.index.get_level_values("term")]
        table = text_table(summary, heading, confidence_level, exponentiate, kinds)
        if own_names := [k for block in blocks if block.conditions is None for k in block.columns]:
            facts["No plain contrast"] = (
                f"{listing(own_names)}, whose meaning depends on the coding, or on which "
                "combinations of levels the data lack"
            )
        lacks_intercept = not model._layout.intercept and model._has_intercept() is not None
        if exponentiate and lacks_intercept and not any(are_levels):
            facts["No intercept"] = (
                f"where columns of 0 and 1 add up to one, each gives its {of_levels}, not a ratio"
            )
        if layout == "long":
            if exponentiate and blocks and (model._layout.intercept or any(are_levels)):
                names = [k for block in blocks if block.compares_nothing for k in block.columns]
                facts["No ratio"] = f"{listing(names or ['intercept'])}, the baseline {of_levels}"
            texts = naming.of_parameters(blocks)
            facts |= _about_conditions(blocks, naming, texts)
            table = table.rename(index=texts, level="term")
            return Report(type(model).__name__, facts, table_to_plain(table))
        untested: list[str] = []
        if wording.ratio is None or (not exponentiate and model._layout.link == "identity"):
            of_levels = "mean" if wording.tau is None else name_of_quantile(wording.tau)
        tested = partial(self._joint_pvalue, naming, untested)
        rows, columns = journal_rows(
            table, blocks, naming, tested, None if all(are_levels) else of_levels
        )
        if untested:
            facts["No joint test"] = (
                f"for {', '.join(dict.fromkeys(untested))}: too many levels for the clusters "
                "or the memory, or one has no standard error"
            )
        described = self._described()
        outcome = described.about_outcome()
        if described.quantile is not None:
            outcome += f"; its {name_of_quantile(described.quantile)}"
        keyed = Keyed("coefficients", rows, columns, described.counts(), outcome).to_plain()
        return Report(
            type(model).__name__, facts, table_to_plain(table_of_rows(rows, columns)), keyed
        )

    def _joint_pvalue(
        self, naming: Naming, untested: list[str], block: Block, outcome: Any
    ) -> float:
        """Test that some coefficients are zero, or are alike. Add any failure to `untested`."""
        model = self._model
        kept = {*model._whole_terms()[block.term.name]}
        names = [name for name in block.columns if name in kept] or block.columns
        if self._described().alpha or len(names) == 1:
            return np.nan
        keys = names if outcome is None else [(outcome, name) for name in names]
        matrix = read_contrasts(keys, model._index(), {})
        matrix = matrix[1:] - matrix[0] if block.compares_nothing else matrix
        if np.isnan(pvalue := next(self._tests_of([matrix]))[-1]):
            untested.append(relabelled(block.term.name, naming.labels))
        return pvalue

    def _tests_of(self, sets: Iterable[Data]) -> Iterator[list[float]]:
        """Yield a row of `term_tests` for each set of parameters, or matrix of contrasts."""
        index, n_clusters = self._model._index(), self._model.n_clusters_
        matrices = [read_contrasts(names, index, {}) for names in sets]
        # Degrees of freedom cost a pass over the data, which all the single contrasts can share.
        singles = [matrix for matrix in matrices if len(matrix) == 1]
        single_df = iter(self._contrasts(np.vstack(singles)).df() if singles else np.empty(0))
        for matrix in matrices:
            q, test, why_not = len(matrix), NO_TEST, _NAN_TEST
            df = next(single_df) if q == 1 else None
            if q < n_clusters:
                try:
                    test = self._contrasts(matrix).joint_test(0.0, df)
                except TooLargeError as error:  # which must not cost the table its other rows
                    why_not = f"The test is NaN. {error}"
                self._model._warn_of_concerns(matrix.any(axis=0), q, test.covariance_df)
            if np.isnan(test.pvalue):
                warn(why_not, DegenerateDataWarning)
                yield [np.nan, q, np.nan, np.nan]
            else:
                yield [test.statistic, q, np.append(test.df, np.inf)[1], test.pvalue]


def _about_conditions(blocks: list[Block], naming: Naming, shown: dict[str, str]) -> dict[str, str]:
    """Say where the coefficients of a term that is part of a product hold."""
    held = [
        f"{listing([shown.get(name, name) for name in block.columns])} "
        + ", ".join(map(naming.condition, block.conditions))
        for block in blocks
        if block.conditions
    ]
    return {"Conditions": "; ".join(held)} if held else {}
