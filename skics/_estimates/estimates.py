"""Any estimates, with the verbs that a paper needs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from skics._core.arrays import Array, check_memory, cross_product, nan_where
from skics._core.checks import check_confidence_level, check_option
from skics._core.description import Description
from skics._core.distributions import pvalue_of
from skics._core.docstrings import public, shared_docs
from skics._core.messages import Finding, collect_warnings, listing, warn, warn_once_each
from skics._core.names import level_text, relabelled
from skics._core.results import exponentiated, table_to_plain, wald_table
from skics._core.storage import Stored
from skics._display.estimate_plots import Series, draw_forest, draw_lines, rows_of, title_of
from skics._display.estimate_table import Compared, comparison_rows, with_arms_named
from skics._display.report import Report
from skics._display.rows import Keyed, table_of_rows
from skics._display.text import text_table
from skics._estimates.levels import (
    Level,
    Role,
    comparisons,
    interactions,
    labelled,
    modifiers,
    product_index,
)
from skics._estimates.results import TestResult
from skics._estimates.wald import joint_wald_test
from skics._inference.advice import refuse_if_penalised
from skics._inference.concerns import LEAST_DF
from skics._inference.engine import Inference
from skics._inference.influences import NEGLIGIBLE, InfluenceCovariance
from skics._inference.judging import Asked, Reported, warn_about_combinations
from skics._inference.multiplicity import holm, max_t
from skics._inference.scales import COMPARISONS, IDENTITY, Scale, by_scale
from skics.exceptions import DegenerateDataWarning

_WHY_NO_TEST = (
    "an estimate has no standard error, the clusters are too few for so many contrasts, or the "
    "model makes them all zero, as without an interaction term"
)
_ADJUSTMENTS = {
    "holm": "the p-values of the contrasts are adjusted by Holm's method",
    "max-t": "the p-values and intervals of the contrasts are simultaneous, by the max-t method",
}


@shared_docs
@public("skics")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimates(Stored):
    r"""Some estimates with their joint covariance: adjusted means, points on curves and the like.

    The rows are the product of one or more index levels. The first varies slowest, and is the one
    that is compared. Each other is a subgroup, or a repeat such as the time, class or cause.

    Attributes
    ----------
    quantity : str
        What is estimated, such as "Risk".
    n_clusters : int
        The number of clusters.

    See Also
    --------
    skics.effects.adjusted_means : Standardised means, risks and rates.
    skics.pool : Combine the results of several imputations.
    skics.save_table : Write a table to a file.

    Notes
    -----
    A contrast :math:`c'\hat\theta` has the variance :math:`c'Vc`, by the delta method on the scale
    of its test. :ref:`methods` gives the degrees of freedom and the joint tests.

    References
    ----------
    {holm_1979}
    {hothorn_2008}

    Examples
    --------
    >>> import skics
    >>> pups = skics.datasets.load_rat_pups().frame
    >>> model = skics.ClusterWeightedLinearRegression(formula="weight ~ treatment", cov_type="CR2")
    >>> means = skics.effects.adjusted_means(model, pups, by="treatment", groups="litter")
    >>> means.contrast(adjust="holm").index.tolist()
    ['High - Control', 'Low - Control']
    """

    quantity: str
    n_clusters: int
    _levels: list[Level]
    _values: Array
    _offset: float
    _inference: Inference[InfluenceCovariance]
    _scales: list[Scale]
    _nulls: Array
    _description: Description
    _title: str
    _facts: dict[str, str]
    _n_members: Array | None
    _why_missing: str
    _imputed_values: Array | None

    _is_adjusted: ClassVar[bool] = False

    @classmethod
    def _of(
        cls,
        quantity: str,
        values: Array,
        inference: Inference[InfluenceCovariance],
        levels: list[Level],
        scale: Scale | Sequence[Scale],
        description: Description,
        /,
        *,
        null: float | Sequence[float] | Array = np.nan,
        offset: float = 0.0,
        title: str = "",
        facts: Mapping[str, str] | None = None,
        n_members: Array | None = None,
        why_missing: str = "too few clusters inform them",
        imputed_values: Array | None = None,
        **own_fields: Any,
    ) -> Self:
        """Make n estimates. Every result is made here.

        Parameters
        ----------
        quantity : what they are called.
        values : (n,) the estimates less `offset`, which keeps their differences accurate.
        inference : from the clusters' influences on them, by a function of `_inference.engine`.
        levels : whose product is their index.
        scale : that of the confidence intervals and tests; one for all, or one for each.
        null : what all are tested against, or each; NaN for no test.
        title, facts : of a report, beyond what the `description` says.
        n_members : (n,) how many were observed in each estimate's cell.
        why_missing : the reason that a warning gives for any NaN.
        imputed_values : (imputations, n) from which these were pooled.
        own_fields : those that a subclass adds.
        """
        return cls(
            quantity=quantity,
            n_clusters=description.n_clusters,
            _levels=levels,
            _values=values,
            _offset=offset,
            _inference=inference,
            _scales=[scale] * len(values) if isinstance(scale, Scale) else list(scale),
            _nulls=np.resize(np.asarray(null, dtype=float), len(values)),
            _description=description,
            _title=title or quantity,
            _facts=dict(facts or {}),
            _n_members=n_members,
            _why_missing=why_missing,
            _imputed_values=imputed_values,
            **own_fields,
        )

    @property
    def estimate(self) -> pd.Series:
        """The estimates, as a Series of shape (n_estimates,)."""
        return pd.Series(self._offset + self._values, product_index(self._levels), name="estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance, as a DataFrame of shape (n_estimates, n_estimates)."""
        influence = self._inference.covariance.influences(self._each)
        index = product_index(self._levels)
        return pd.DataFrame(cross_product(nan_where(self._values, influence)), index, index)

    @property
    def missing_information(self) -> pd.Series:
        """The share of each one's information that missing values took; only after ``pool``."""
        shares = self._inference.missing_information()
        return pd.Series(shares, product_index(self._levels), name="missing_information")

    @shared_docs
    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates.

        Parameters
        ----------
        {confidence_level}

        Returns
        -------
        table : DataFrame of shape (n_estimates, 7)
            The columns of a model's ``summary``. The confidence interval is formed on the logit
            scale for a probability, the log-log scale for a survival and the log scale for a rate.
            That of a diagnostic accuracy is Korn and Graubard's. The standard error stays on the
            estimate's own scale.
            A mean is tested against zero, and calibration against perfect calibration. Any
            other quantity, such as a risk, has no null value, and so a NaN statistic and p-value.
        """
        level, values = check_confidence_level(confidence_level), self._offset + self._values
        index, is_transformed = product_index(self._levels), self._is_transformed
        table = self._tabulate(self._each, values, level, index, bool(is_transformed.any()))
        errors, df = table["std_error"].to_numpy(), table["df"].to_numpy()
        low, high = self._limits(values, errors, df, level)
        if (is_flat := (errors == 0) & ~is_transformed).any():
            warn(
                f"The confidence intervals of {listing(table.index[is_flat])} are NaN: no cluster "
                "moves the estimate, as when an arm has no events, so the data do not show its "
                "variance.",
                DegenerateDataWarning,
            )
        low, high = np.where(is_flat | bool(self._description.alpha), np.nan, [low, high])
        table = table.assign(ci_low=low, ci_high=high)
        statistics = np.empty(len(values))
        for scale, at in by_scale(self._scales):
            statistics[at] = scale.distances(values[at], errors[at], self._nulls[at])
        return table.assign(statistic=nan_where(df, statistics), pvalue=pvalue_of(statistics, df))

    @shared_docs
    def contrast(
        self,
        scale: str = "difference",
        reference: Any = None,
        confidence_level: float = 0.95,
        *,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Compare the values of the first index level, within each combination of the others.

        Parameters
        ----------
        {scale}
        reference : a value of the first level, or "pairwise", default=None
            What to compare each of the others with; None means the first.
        {confidence_level}
        adjust : {"holm", "max-t"} or None, default=None
            Allow for the number of rows in the table. Holm's method changes only the p-values.
            "max-t" uses the contrasts' correlations, and makes the intervals simultaneous. It is a
            single-step method, so for all but the smallest p-value it may exceed Holm's.

        Returns
        -------
        table : DataFrame of shape (n_contrasts, 7)
            The columns of a model's ``summary``.
        """
        check_option("adjust", adjust, (None, "holm", "max-t"))
        level, (matrix, levels) = (
            check_confidence_level(confidence_level),
            self._pairs(scale, reference),
        )
        weights, estimate = self._on_scale(matrix, scale)
        table = self._tabulate(
            weights, estimate, level, product_index(levels), scale != "difference"
        )
        if adjust is not None and (is_known := table["pvalue"].notna().to_numpy()).any():
            known = table[is_known]
            if adjust == "holm":
                table.loc[is_known, "pvalue"] = holm(known["pvalue"].to_numpy())
            else:
                influence = self._inference.covariance.influences(weights[is_known])
                pvalues, critical = max_t(
                    influence, known["statistic"].to_numpy(), known["df"].to_numpy(), level
                )
                margin = critical * known["std_error"].to_numpy()
                columns = [pvalues, estimate[is_known] - margin, estimate[is_known] + margin]
                table.loc[is_known, ["pvalue", "ci_low", "ci_high"]] = np.transpose(columns)
        return table if scale == "difference" else exponentiated(table)

    @shared_docs
    def equality_test(self, scale: str = "difference") -> TestResult:
        """Test that all the contrasts are null.

        Parameters
        ----------
        {scale}

        Returns
        -------
        result : TestResult
            A Wald test: chi-square under CR0, and otherwise F.
        """
        return self._test("equality", self._pairs(scale, None)[0], scale)

    @shared_docs
    def interaction_test(self, scale: str = "difference") -> TestResult:
        """Test that each contrast is the same in all subgroups, at each time, class or cause.

        Without subgroups it tests that the contrasts are the same at all times, or for
        ``trial_means`` without times, under both estimands.

        Parameters
        ----------
        {scale}

        Returns
        -------
        result : TestResult
            A Wald test: chi-square under CR0, and otherwise F.
        """
        check_option("scale", scale, list(COMPARISONS))
        across = modifiers(self._levels)
        result = self._test("interaction", interactions(self._levels, across), scale)
        unmodelled = [self._levels[at].name for at in across if self._levels[at].lacks_term]
        if unmodelled and not np.isnan(result.pvalue):
            compared = self._levels[0].name
            warn(
                f"The model has no term for the interaction of {compared!r} with "
                f"{listing(unmodelled)}, so the subgroups' contrasts differ only through its link "
                "and their other covariates, and this p-value is no evidence of effect "
                f"modification. Add the product term, as in {compared} * {unmodelled[0]}.",
                UserWarning,
            )
        return result

    @shared_docs
    def report(
        self,
        labels: Mapping[Any, str] | None = None,
        *,
        scale: str | None = None,
        reference: Any = None,
        adjust: str | None = None,
    ) -> Report:
        """Describe the estimates for a reader, with their 95% intervals.

        Parameters
        ----------
        {labels}
            A bare value is one of the compared level's.
        scale : {"difference", "ratio", "odds_ratio"} or None, default=None
            With a scale, the table is that of a trial or a subgroup analysis. It adds the number
            of members, the contrasts with their p-values, and for subgroups the test of
            interaction.
        reference, adjust : default=None
            As in ``contrast``. They need a ``scale``.

        Returns
        -------
        report : Report
            It prints, shows in a notebook, and goes to ``save_table``.
        """
        return self._as_shown()._report(labels, scale, reference, adjust)

    @shared_docs
    def plot(
        self,
        ax: Any = None,
        *,
        scale: str | None = None,
        confidence_level: float = 0.95,
        kind: str = "auto",
        labels: Mapping[Any, str] | None = None,
        **style: Any,
    ) -> Any:
        """Draw the estimates or their contrasts, as a forest or as curves with bands.

        Parameters
        ----------
        {plot_options}
        """
        return self._as_shown()._plot(ax, scale, confidence_level, kind, labels, style)

    def _as_shown(self) -> Self:
        """Return the estimates with the signs and the names that a reader is to see."""
        return self

    def _report(
        self,
        labels: Mapping[Any, str] | None,
        scale: str | None,
        reference: Any,
        adjust: str | None,
    ) -> Report:
        if scale is None and (reference is not None or adjust is not None):
            raise ValueError("reference and adjust concern contrasts. Pass scale='difference' too.")
        levels, quantity = self._labelled(labels)
        facts, compared, interaction = self._all_facts(labels), None, None
        with collect_warnings() as notices:
            summary = self.summary().set_axis(product_index(levels))
            table = text_table(summary, quantity, 0.95, is_ratio=False).iloc[:, :1]
            if scale is not None:
                compared = self._compared(levels[0], quantity, scale, reference, adjust)
                has_subgroups = any(
                    level.role is Role.SUBGROUP and len(level.values) > 1 for level in levels
                )
                is_tested = has_subgroups and not self._description.alpha
                interaction = self.interaction_test(scale).pvalue if is_tested else None
        warn_once_each(notices)
        if adjust is not None:
            facts["Multiplicity"] = _ADJUSTMENTS[adjust]
        rows, columns = comparison_rows(
            levels,
            self._levels,
            None if scale is None else self._n_members,
            table,
            compared,
            interaction,
        )
        if scale is not None:
            table = table_of_rows(rows, columns)
        counts, outcome = self._description.counts(), self._description.about_outcome()
        keyed = Keyed("estimates", with_arms_named(rows, levels), columns, counts, outcome)
        what, by, names = self._title.partition(" by ")
        title = what + by + relabelled(names, labels or {})
        return Report(title, facts, table_to_plain(table), keyed.to_plain())

    def _plot(
        self,
        ax: Any,
        scale: str | None,
        confidence_level: float,
        kind: str,
        labels: Mapping[Any, str] | None,
        style: dict[str, Any],
    ) -> Any:
        check_option("kind", kind, ("auto", "forest", "line"))
        (levels, quantity), along = self._labelled(labels), self._numeric_level(kind)
        unlabelled = self._levels
        points = None if along is None else self._levels[along].values
        if scale is None:
            table = self.summary(confidence_level)
            name = (
                f"Adjusted {quantity[:1].lower()}{quantity[1:]}" if self._is_adjusted else quantity
            )
        else:
            table, name = self.contrast(scale, None, confidence_level), _effect(quantity, scale)
            levels = comparisons(levels, None, COMPARISONS[scale][1])[1]
            unlabelled = comparisons(unlabelled, None, "-")[1]
            if along == 0 and points is not None:
                name, points = f"{name}, against {level_text(points[0])}", points[1:]
        label, outcome = self._named(name, labels)
        if not self._description.alpha:
            label += f", with {100 * confidence_level:g}% interval"
        series = Series(label, outcome, confidence_level, scale)
        if along is None or points is None:
            rows = rows_of(levels, unlabelled)
            return draw_forest(ax, table, rows, title_of(levels), series, style)
        table.loc[table["df"] < LEAST_DF, ["ci_low", "ci_high"]] = np.nan
        return draw_lines(ax, table, levels, along, np.array(points, float), series, style)

    def _all_facts(self, labels: Mapping[Any, str] | None = None) -> dict[str, str]:
        return {"Clusters": f"{self.n_clusters:,}"} | self._facts | self._description.facts(labels)

    def _pooled_kind(self, parts: Sequence[Self]) -> tuple[type["Estimates"], dict[str, Any]]:
        """Return the class that `pool` makes of some results like this one, and its own fields."""
        return Estimates, {}

    def _labelled(self, labels: Any) -> tuple[list[Level], str]:
        """Return the levels as text, and the name of the quantity."""
        described, labels = self._description, self._description.with_index_labels(labels)
        levels = labelled(self._levels, labels, [self.quantity, *described.outcome_keys()])
        return levels, (labels or {}).get(self.quantity, self.quantity)

    def _numeric_level(self, kind: str) -> int | None:
        """Return the position of the level along which to draw curves, or None for a forest."""
        numeric = [
            position
            for position, level in enumerate(self._levels)
            if len(level.values) > 1 and all(isinstance(value, Real) for value in level.values)
        ]
        wanted = [position for position in numeric if self._levels[position].is_curve]
        if kind == "line" and not numeric:
            raise ValueError("kind='line' needs a numeric by, or several times. Use kind='forest'.")
        if kind == "line":
            return (wanted or numeric[::-1])[0]
        return wanted[0] if wanted and kind == "auto" else None

    def _compared(
        self, arms: Level, quantity: str, scale: str, reference: Any, adjust: str | None
    ) -> Compared:
        contrasts = self.contrast(scale, reference, adjust=adjust)
        cells = text_table(contrasts, _effect(quantity, scale), 0.95, scale != "difference")
        values = self._levels[0].values
        base = 0 if reference is None else values.index(reference) if reference in values else None
        chosen = "pairwise" if base is None else arms.values[base]
        names = comparisons([arms], chosen, COMPARISONS[scale][1])[1][0].values
        return Compared(cells, names, base)

    @property
    def _each(self) -> Array:
        return np.eye(len(self._values))

    @property
    def _is_transformed(self) -> Array:
        return np.array([scale != IDENTITY for scale in self._scales])

    def _limits(self, values: Array, errors: Array, df: Array, level: float) -> Array:
        """Return (2, n) confidence limits, each pair on its estimate's scale."""
        parts, probability = self._inference.imputations, (1 + level) / 2

        def on_scales(values: Array, errors: Array, df: Array, effective: Array) -> Array:
            found = np.empty((2, len(values)))
            for scale, at in by_scale(self._scales):
                found[:, at] = scale.limits(
                    values[at], errors[at], df[at], probability, effective[at]
                )
            return found

        found = on_scales(values, errors, df, self._inference.effective_clusters)
        if self._imputed_values is None:
            return found
        # An imputation at 0 or 1 has no variance, though it is uncertain, and Rubin's rules then
        # fail. The widest of the imputations' own limits contain those of their mixture.
        own_errors = np.array([part.standard_errors(self._each) for part in parts])
        is_at_bound = (own_errors == 0).any(axis=0) & self._is_transformed & ~np.isnan(errors)
        if not is_at_bound.any():
            return found
        own_limits = []
        for part, own, error in zip(parts, self._imputed_values, own_errors, strict=True):
            own_df = part.degrees_of_freedom(self._each, error)
            own_limits.append(on_scales(self._offset + own, error, own_df, part.effective_clusters))
        lows, highs = np.swapaxes(own_limits, 0, 1)
        return np.where(is_at_bound, [lows.min(axis=0), highs.max(axis=0)], found)

    def _named(self, quantity: str, labels: Mapping[Any, str] | None) -> tuple[str, str]:
        """Return an axis's label, and the outcome if that is a time, which the label leaves out."""
        described = self._description
        if described.n_events is not None or self._levels[-1].is_time:
            return quantity, described.about_outcome(labels)
        subject = described.subject(labels)
        return quantity if subject is None else f"{quantity} of {subject}", ""

    def _pairs(self, scale: str, reference: Any) -> tuple[Array, list[Level]]:
        """Return the matrix of the comparisons, and the levels of their index."""
        check_option("scale", scale, list(COMPARISONS))
        return comparisons(self._levels, reference, COMPARISONS[scale][1])

    def _on_scale(self, matrix: Array, scale: str) -> tuple[Array, Array]:
        """Return contrasts on a scale as weights on the estimates, and their values."""
        on_scale = COMPARISONS[scale][0]
        low, high = on_scale.low, on_scale.high
        values = self._values + self._offset * (scale != "difference")
        described = self._description
        if scale != "difference" and described.log_base and not self._is_transformed.any():
            of_logs, of_values = "means", "geometric means"
            if described.quantile is not None:
                of_logs = of_values = "quantiles"
            warn(
                f"scale={scale!r} compares {of_logs} of {described.outcome}, and a ratio of "
                f"logarithms changes with the unit of measurement. For the ratio of {of_values}, "
                f"raise the logarithm's base, {described.log_base:.4g}, to the power of each "
                "difference and of its confidence limits.",
                UserWarning,
            )
        if (outside := matrix.any(axis=0) & ((values < low) | (values > high))).any():
            raise ValueError(
                f"scale={scale!r} needs estimates that are positive{' and below 1' * (high == 1)}, "
                f"but one is {values[outside][0]:.3g}. Use scale='difference'."
            )
        is_known = (values > low) & (values < high)
        values = np.where(is_known, values, 0.5)
        estimate = np.where((matrix != 0) @ ~is_known, np.nan, matrix @ on_scale.forward(values))
        return matrix * on_scale.slope(values), estimate

    def _tabulate(
        self, weights: Array, estimate: Array, level: float, index: pd.Index, is_ratio: bool
    ) -> pd.DataFrame:
        """Tabulate linear combinations, and say which are NaN or unsafe."""
        self._warn_of_own(weights)
        inference = self._inference
        errors = nan_where(estimate, inference.standard_errors(weights))
        df = inference.degrees_of_freedom(weights, errors)
        is_single = np.count_nonzero(weights, axis=1) == 1
        needs_no_df = is_single & all(scale.holds_on_few_df for scale in self._scales)
        judged_df, has_error = np.where(needs_no_df, np.inf, df), errors > 0
        asked = Asked(index[has_error].tolist(), weights[has_error], judged_df[has_error])
        warn_about_combinations(inference, self._reported(is_ratio), asked)
        is_null = (errors <= NEGLIGIBLE * inference.covariance.sizes(weights)) & ~is_single
        errors[is_null] = np.nan
        if np.isnan(errors).any():
            cause = "they have no variance" if is_null.any() else self._why_missing
            is_lost = bool(np.isnan(estimate).any())
            fault = (
                "be estimated, or given a standard error"
                if is_lost
                else "be given a standard error"
            )
            after = f" cannot {fault}, and so have NaN: {cause}."
            names = index[np.isnan(errors)].tolist()
            warn(Finding.of("no standard error", "", names, after, is_lost), DegenerateDataWarning)
        table = wald_table(estimate, np.where(errors == 0, np.nan, errors), df, level, index)
        return table.assign(std_error=errors)

    def _test(self, hypothesis: str, matrix: Array, scale: str) -> TestResult:
        refuse_if_penalised(self._description.alpha, f"{hypothesis}_test")
        weights, estimate = self._on_scale(matrix, scale)
        self._warn_of_own(weights)
        options = self._description.options | {
            "quantity": self.quantity,
            "terms": [(level.name, level.values) for level in self._levels],
            "hypothesis": hypothesis,
            "scale": scale,
        }
        description, reported = (
            replace(self._description, options=options),
            self._reported(scale != "difference"),
        )
        return joint_wald_test(
            self._inference, reported, weights, estimate, description, _WHY_NO_TEST
        )

    def _warn_of_own(self, weights: Array) -> None:
        """Judge (k, n) combinations by any evidence that only this kind of result has."""

    def _reported(self, is_ratio: bool) -> Reported:
        return Reported(product_index(self._levels).tolist(), self.n_clusters, is_ratio)

    def __repr__(self) -> str:
        return repr(self.report())

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()


def _effect(quantity: str, scale: str) -> str:
    return "Odds ratio" if scale == "odds_ratio" else f"{quantity} {scale}"


def check_size(levels: Sequence[int], n_clusters: int, remedy: str) -> None:
    """Refuse a product of levels whose influences and covariance could not be held."""
    n = math.prod(levels)
    check_memory(4.0 * n * (n_clusters + 2 * n), f"{n:,} estimates", remedy)
