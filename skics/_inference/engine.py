"""The one object that turns a covariance into standard errors, df, intervals and tests."""

from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from skics._core.arrays import Array, cross_product, nan_where, triangle_of
from skics._core.distributions import effective_count, joint_test, quadratic_form
from skics._core.results import wald_table
from skics._core.skewness import Coskewness
from skics._core.storage import storable
from skics._inference.df_rules import BarnardRubin, DfRule, Fixed, Satterthwaite, with_noisy_hessian
from skics._inference.influences import InfluenceCovariance, Source, inflation, shares_of
from skics._inference.rubin import d1_test, missing_information
from skics._inference.satterthwaite import Regression
from skics._inference.shares import WeightedMeans
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.types import COV_TYPES

Covariance = TypeVar("Covariance", ModelCovariance, InfluenceCovariance)


class WaldTest(NamedTuple):
    """A chi-square statistic with its df, or an F statistic with a pair of them."""

    statistic: float
    pvalue: float
    df: Any

    @property
    def covariance_df(self) -> float:
        """The degrees of freedom of the covariance, from which `joint_test` made those of F."""
        return self.df[0] + self.df[1] - 1 if isinstance(self.df, tuple) else np.inf


NO_TEST = WaldTest(np.nan, np.nan, None)


@storable("inference")
@dataclass(frozen=True)
class Inference(Generic[Covariance]):
    """Inference on linear combinations of n estimates, which are given as (q, n) `weights`.

    Attributes
    ----------
    cov_type : the name of the covariance; None if it has none, and its df allow for few clusters.
    covariance : of the estimates. For a model these are theta.
    df_rule : one of the three.
    effective_clusters : (n,) how many are behind each; infinite where a model speaks.
    imputations : for pooled estimates, each imputation's own inference.
    """

    cov_type: str | None
    covariance: Covariance
    df_rule: DfRule
    effective_clusters: Array
    imputations: list["Inference[InfluenceCovariance]"] = field(default_factory=list)

    def standard_errors(self, weights: Array) -> Array:
        """Return (q,) standard errors; NaN where the data give none."""
        return self.covariance.standard_errors(weights)

    def degrees_of_freedom(self, weights: Array, errors: Array) -> Array:
        """Return the df that go with `errors`, which are (q,), or (q, k) for k outcomes alike."""
        has_error = ~np.isnan(errors.reshape(len(weights), -1)).all(axis=1)
        df = np.full(len(weights), np.nan)
        if has_error.any():
            df[has_error] = self.df_rule.each(weights[has_error])
        return nan_where(errors, df if errors.ndim == 1 else df[:, None])

    def table(
        self, weights: Array, estimates: Array, level: float, index: pd.Index
    ) -> pd.DataFrame:
        """Return the `wald_table` of combinations that have these estimates."""
        errors = self.standard_errors(weights)
        return wald_table(estimates, errors, self.degrees_of_freedom(weights, errors), level, index)

    def joint_test(self, weights: Array, differences: Array, df: float | None = None) -> WaldTest:
        """Test that combinations' `differences` from their null values are all zero.

        `df` saves a pass over the data, if the caller has that of a single combination.
        """
        if np.isnan(differences).any() or np.isnan(self.standard_errors(weights)).any():
            return NO_TEST
        hypothesis = self.covariance.hypothesis(weights, differences)
        if hypothesis is None:
            return NO_TEST
        weights, differences = hypothesis
        rule, q = self.df_rule, len(weights)
        if isinstance(rule, BarnardRubin):
            within = cross_product(rule.within @ weights.T)
            between = cross_product(rule.between @ weights.T)
            denominator = rule.joint(weights) - q + 1
            return WaldTest(*d1_test(differences, within, between, len(rule.complete), denominator))
        wald = quadratic_form(differences, self.covariance.between(weights))
        if np.isnan(wald):
            return NO_TEST
        return WaldTest(*joint_test(wald, q, rule.joint(weights) if df is None else df))

    def with_coskewness(
        self: "Inference[InfluenceCovariance]", coskewness: Coskewness | None
    ) -> "Inference[InfluenceCovariance]":
        """Return the same inference, which also knows how skewed its estimates are."""
        return replace(self, covariance=replace(self.covariance, coskewness=coskewness))

    def missing_information(self: "Inference[InfluenceCovariance]") -> Array:
        """Return the fraction of missing information on each estimate."""
        if not isinstance(self.df_rule, BarnardRubin):
            raise AttributeError("Only the result of skics.pool has missing_information.")
        df = nan_where(self.covariance.own_errors(), self.own_df())
        return missing_information(self.df_rule.increase(), df)

    def own_df(self) -> Array:
        """Return the df of each estimate by itself, or one number for all."""
        return self.df_rule.own(len(self.effective_clusters))


def inference_on_theta(model: ModelCovariance) -> Inference[ModelCovariance]:
    """Return the inference on a model's orthogonalised parameters."""
    fits = [] if model.geometry is None else [Regression(model.geometry)]
    rule = _df_rule(Fixed(np.inf) if fits else _of_model(model), fits, model.hessian_df)
    return Inference(model.cov_type, model, rule, np.full(len(model.covariance), np.inf))


def inference_from_models(
    influences: Array,
    sources: list[Source],
    effective_clusters: Array | float = np.inf,
    baseline: WeightedMeans | None = None,
) -> Inference[InfluenceCovariance]:
    """Return the inference on estimates from models, given (clusters, n) corrected influences.

    `baseline` is the working model of a baseline hazard, which no model's own df allow for.
    """
    first = sources[0].model
    fits = [Regression(one.model.geometry, one.gradients) for one in sources if one.model.geometry]
    fixed = _of_model(first)
    if len(sources) > 1 and not first.is_penalised:
        fixed = Fixed(
            fixed.df, np.count_nonzero(sources[1].gradients, axis=1) > 0, first.n_clusters - 1.0
        )
    rule = _df_rule(fixed, fits, min(one.model.hessian_df for one in sources), baseline)
    effective_clusters = np.broadcast_to(effective_clusters, influences.shape[1]).copy()
    return Inference(
        first.cov_type, InfluenceCovariance.of(influences, sources), rule, effective_clusters
    )


def inference_on_means(
    influences: Array,
    parts: Array,
    cov_type: str,
    effective_clusters: Array | float = np.inf,
    working: WeightedMeans | None = None,
) -> Inference[InfluenceCovariance]:
    """Apply a `cov_type` to the (clusters, n) plain influences on weighted means.

    `parts` holds the clusters' weights in each mean. Where those overstate the information,
    `effective_clusters` says how many clusters count, and `working` is the model for CR2's df.
    """
    whole = effective_count(parts)
    covariance = InfluenceCovariance.of(influences * inflation(shares_of(parts), cov_type))
    is_one_cluster = np.count_nonzero(parts, axis=0) < 2
    covariance = replace(covariance, is_missing=covariance.is_missing | is_one_cluster)
    fixed = _fixed(cov_type, len(parts))
    rule: DfRule = fixed
    if COV_TYPES[cov_type].has_own_df:
        rule = Satterthwaite(fixed, means=working or WeightedMeans.of(parts))
    return Inference(cov_type, covariance, rule, np.minimum(whole, effective_clusters))


def inference_on_weighted_arms(
    influences: Array, parts: Array, cov_type: str
) -> Inference[InfluenceCovariance]:
    """Return the inference on means with propensity weights, given corrected influences.

    Both are (clusters, n), and `parts` holds the clusters' weights. Those add up alike in every
    arm, so it is the squares of the shares that tell a mean's variance. Weights so uneven need
    their own df under CR3 too.
    """
    effective = effective_count(parts)
    is_one_cluster = np.count_nonzero(parts, axis=0) < 2
    covariance = InfluenceCovariance.of(np.where(is_one_cluster, np.nan, influences))
    fixed = _fixed(cov_type, len(parts))
    rule: DfRule = fixed
    if COV_TYPES[cov_type].power:
        rule = Satterthwaite(fixed, means=WeightedMeans.of(parts, 1 / np.maximum(effective, 1)))
    return Inference(cov_type, covariance, rule, effective)


def inference_by_jackknife(
    deleted: Array, df: WeightedMeans | float | None = None
) -> Inference[InfluenceCovariance]:
    """Return the inference from (clusters, n) estimates, each without one cluster.

    With t_(-i) the estimates without cluster i, and tbar their mean, the covariance is

        (M - 1) / M  sum_i (t_(-i) - tbar)(t_(-i) - tbar)'.

    `df` is their number, by default M - 1; or the working model that gives Satterthwaite's.
    """
    n_clusters = len(deleted)
    influences = (deleted - deleted.mean(axis=0)) * np.sqrt(1 - 1 / n_clusters)
    most = Fixed(n_clusters - 1.0)
    rule: DfRule
    if isinstance(df, WeightedMeans):
        rule = Satterthwaite(most, means=df)
    else:
        rule = most if df is None else Fixed(df)
    return inference_with_df(InfluenceCovariance.of(influences), rule, n_clusters)


def inference_from_errors(
    errors: Any, df: Any, effective_clusters: float = np.inf
) -> Inference[InfluenceCovariance]:
    """Return the inference on estimates that are used one at a time, as no covariance is known."""
    errors = np.ravel(errors)
    covariance = InfluenceCovariance(np.nan_to_num(errors)[None], np.isnan(errors))
    return inference_with_df(
        covariance, Fixed(np.ravel(df) if np.ndim(df) else df), effective_clusters
    )


def inference_with_df(
    covariance: InfluenceCovariance, rule: DfRule, effective_clusters: float = np.inf
) -> Inference[InfluenceCovariance]:
    """Return the inference from a covariance that needs no correction, on given df."""
    return Inference(
        None, covariance, rule, np.full(len(covariance.is_missing), effective_clusters)
    )


def inference_on_contrast(
    inference: Inference[InfluenceCovariance], weights: Array
) -> Inference[InfluenceCovariance]:
    """Return the inference on the one combination of some estimates that has these (n,) weights."""
    covariance = InfluenceCovariance.of(inference.covariance.influences(weights[None]))
    rule = Fixed(inference.df_rule.each(weights[None]))
    effective_clusters = inference.effective_clusters[weights != 0].min(keepdims=True)
    return Inference(inference.cov_type, covariance, rule, effective_clusters)


def pooled_inference(
    parts: list[Inference[InfluenceCovariance]], values: Array
) -> Inference[InfluenceCovariance]:
    """Apply Rubin's rules to m imputations' inferences and their (m, n) estimates.

    The covariance is T = U + (1 + 1/m) B, where U is the mean of the imputations' own, and B that
    between their estimates.
    """
    m = len(parts)
    between = np.nan_to_num(values - values.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))
    within = triangle_of(np.vstack([part.covariance.factor for part in parts]) / np.sqrt(m))
    is_missing = np.isnan(np.sum([part.covariance.own_errors() for part in parts], axis=0))
    rules = [part.df_rule for part in parts if not isinstance(part.df_rule, BarnardRubin)]
    return Inference(
        parts[0].cov_type,
        InfluenceCovariance(np.vstack([within, between]), is_missing),
        BarnardRubin(rules, within, between),
        np.mean([part.effective_clusters for part in parts], axis=0),
        parts,
    )


def _df_rule(
    fixed: Fixed, fits: list[Regression], hessian_df: float, means: WeightedMeans | None = None
) -> DfRule:
    """Return the rule for estimates from models, which is Satterthwaite's if there are `fits`."""
    if fits:
        return Satterthwaite(fixed, fits, means, hessian_df)
    df, across = (with_noisy_hessian(one, hessian_df) for one in (fixed.df, fixed.df_across_fits))
    return replace(fixed, df=df, df_across_fits=across)


def _fixed(cov_type: str, n_clusters: int) -> Fixed:
    return Fixed(COV_TYPES[cov_type].df(n_clusters))


def _of_model(model: ModelCovariance) -> Fixed:
    """A penalised estimate has no reference distribution, and so no p-value or interval."""
    return Fixed(np.nan) if model.is_penalised else _fixed(model.cov_type, model.n_clusters)
