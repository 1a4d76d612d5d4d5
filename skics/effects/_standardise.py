"""Standardisation, or g-computation: mean predictions with some columns set to given values.

With m_ij(a) a row's prediction under the setting a, and weights w_ij that sum to one, the mean is

    mu(a) = sum_ij w_ij m_ij(a).

A cluster with the share W_i of the weight has the influence

    (1 - W_i)^-power [sum_j w_ij {m_ij(a) - mu(a)} + b_i] + G' u_i.

The sum is for the sampling of the covariates, and b_i for any baseline. G is the gradient of mu(a)
in theta, and u_i the cluster's influence on theta. `cov_type` gives the power, and corrects u_i.
"""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from skics._core.arrays import EPS, Array, Data
from skics._core.description import Description
from skics._core.directions import depends_on
from skics._core.distributions import effective_count
from skics._core.messages import warn
from skics._core.skewness import Coskewness
from skics._estimates.estimates import Estimates, check_size
from skics._estimates.levels import Level
from skics._estimators.degeneracy import has_cluster_dummies
from skics._estimators.members import check_rows_of_rates
from skics._estimators.model import Fit
from skics._estimators.report import wording_of
from skics._estimators.wording import RELATIVE_RISK
from skics._inference.engine import inference_from_models
from skics._inference.influences import Source
from skics._inference.scales import IDENTITY
from skics._inference.shares import WeightedMeans
from skics._sandwich.covariance import has_sandwich
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.types import COV_TYPES, influences
from skics.effects._averager import Averager, Sums
from skics.effects._coskewness import coskewness_of
from skics.effects._plan import Plan
from skics.effects._setting import Column, settings_of
from skics.exceptions import EstimandWarning

Result = TypeVar("Result", bound=Estimates)
# Settings share a pass over the rows, up to this many slopes for each row.
_MOST_SLOPES = 256
_WHY_MISSING = (
    "the data lack some combination of levels, a subgroup lies in one cluster, a time is beyond "
    "follow-up, or a term has no standard error. Drop an interaction, or merge rare levels"
)
_OF_DUMMIES = (
    "with a term for each cluster, nothing shows how the clusters vary. A linear model's "
    "differences within clusters keep their errors. For the means' own, leave those terms out"
)


class Standardised(NamedTuple):
    """Means, less `offset`, over the product of `levels`, and their (clusters, means) influences.

    `effective_clusters` is as in `Inference`. `baseline_parts` holds the clusters' parts in the
    working variance of any baseline, shaped as `influence`, if CR2's df need them.
    """

    levels: list[Level]
    offset: float
    means: Array
    influence: Array
    effective_clusters: Array
    sources: list[Source]
    coskewness: Coskewness | None
    baseline_parts: Array | None
    n_members: Array | None

    def as_estimates(
        self, kind: type[Result], fit: Fit, description: Description, title: str, **more: Any
    ) -> Result:
        """Return the means under the name that the model has for them."""
        wording = wording_of(fit.model)
        if wording == RELATIVE_RISK and (self.means > 1 + np.sqrt(EPS)).any():
            warn(
                f"An adjusted risk is {np.nanmax(self.means):.3g}, which is impossible: a Poisson "
                "model does not keep risks below one. Use ClusterWeightedLogisticRegression, whose "
                "adjusted risks give ratios too.",
                EstimandWarning,
            )
        baseline = None if self.baseline_parts is None else WeightedMeans.of(self.baseline_parts)
        inference = inference_from_models(
            self.influence, self.sources, self.effective_clusters, baseline
        )
        model = self.sources[0].model
        has_dummies = has_cluster_dummies(model.inestimable, model.n_clusters)
        return kind._of(
            wording.quantity,
            self.means,
            inference.with_coskewness(self.coskewness),
            self.levels,
            wording.scale,
            description,
            null=0.0 if wording.scale == IDENTITY else np.nan,
            offset=self.offset,
            title=f"Adjusted {wording.quantity.lower()} by {title}",
            n_members=self.n_members,
            why_missing=_OF_DUMMIES if has_dummies else _WHY_MISSING,
            **more,
        )


class _Averages(NamedTuple):
    """The (V, S, K) means of K predictions, under V settings and in S subgroups.

    Attributes
    ----------
    influences : (clusters, V, S, K), with theta fixed.
    gradients : (V, S, K, rank) G.
    effective_clusters, baseline_parts : as in `Standardised`, but they need only broadcast.
    """

    means: Array
    influences: Array
    gradients: Array
    effective_clusters: Array | float = np.inf  # as the model's own df allow for few clusters
    baseline_parts: Array | None = None


def standardise(
    fit: Fit,
    columns: list[Column],
    given: list[Any],
    within: Column | None,
    times: Data,
    average: str,
) -> Standardised:
    """Average the predictions under each setting and in each subgroup, with the fit's weights."""
    plan = Plan.of(fit, columns, given, within)
    prediction = fit.model._prediction(fit, times)
    sizes = [
        *plan.shape,
        len(plan.subgroups.labels),
        *(len(one.values) for one in prediction.levels),
    ]
    check_size(sizes, fit.clusters.count, "Set fewer columns or values.")
    if average == "members":
        check_rows_of_rates(fit)
    averager = Averager.of(fit, prediction, plan.subgroups, average)

    sums, checksums = _predict(plan, averager)
    averages = _average(sums, averager.shares)
    averages = _add_baseline(averages, sums, plan, averager)
    influence = _correct(averages, fit, averager.shares)
    return _label(averages, influence, sums.is_estimable, checksums, plan, averager)


def _predict(plan: Plan, averager: Averager) -> tuple[Sums, Array]:
    """Add up the predictions under every setting. Also return the settings' checksums."""
    columns, stratum_rows = [one.column for one in plan.columns], plan.stratum_rows()
    design, most = plan.fit.solution.objective.design, _MOST_SLOPES // averager.width
    passes, checksums, n_done = [], [], 0
    for some in settings_of(plan.fit, columns, plan.combinations(), most):
        if stratum_rows is not None:
            some = some._replace(stratum_rows=stratum_rows[n_done : n_done + len(some.moves)])
        passes.append(averager.sums(some))
        checksums.append(some.checksums(design, plan.subgroups))
        n_done += len(some.moves)
    sums = Sums(*map(np.concatenate, zip(*passes, strict=True)))
    return sums, np.concatenate(checksums).reshape(*plan.shape, *checksums[0].shape[1:])


def _average(sums: Sums, shares: Array) -> _Averages:
    """Return mu(a), and the influence sum_j w_ij {m_ij(a) - mu(a)} of the clusters' covariates."""
    by_cluster = sums.by_cluster.swapaxes(0, 1)
    means = by_cluster.sum(axis=0)
    return _Averages(means, by_cluster - shares[:, None, :, None] * means, sums.gradients)


def _add_baseline(averages: _Averages, sums: Sums, plan: Plan, averager: Averager) -> _Averages:
    """Add b_i, and the baseline's own dependence on theta, if the model has a baseline."""
    if (baseline := averager.prediction.baseline) is None:
        return averages
    added = baseline.contribution(sums.baseline_slopes, sums.stratum_weights, plan.stratum_rows())
    means = np.where(added.is_exact, np.rint(averages.means), averages.means)
    at_risk = np.minimum(effective_count(averager.shares)[:, None], added.effective_clusters)
    return _Averages(
        means=np.where(added.is_unknown, np.nan, means),
        influences=(averages.influences + added.influences) * ~added.is_exact,
        gradients=averages.gradients + added.gradients,
        effective_clusters=np.where(baseline.is_origin, np.inf, at_risk),
        baseline_parts=added.variance_parts,
    )


def _correct(averages: _Averages, fit: Fit, shares: Array) -> Array:
    """Return the whole (clusters, means) influences, as the model's `cov_type` has them."""
    cov_type, clusters = cast(ModelCovariance, fit.uncertainty).cov_type, fit.clusters
    kind, rank = COV_TYPES[cov_type], fit.solution.objective.rank
    influence = averages.influences * kind.correction(shares)[:, None, :, None]
    influence = influence.reshape(clusters.count, -1)
    if has_sandwich(fit.solution, clusters):
        gradients = averages.gradients.reshape(-1, rank)
        for batch in fit.influences or influences(fit.solution, clusters, cov_type)[0]:
            influence[batch.members] += batch.values[:, 0, :rank] @ gradients.T  # G' u_i
        influence *= kind.factor(clusters.count, fit.data.membership.sizes.sum(), rank) ** 0.5
    return influence


def _label(
    averages: _Averages,
    influence: Array,
    is_estimable: Array,
    checksums: Array,
    plan: Plan,
    averager: Averager,
) -> Standardised:
    """Put the means in one row with their index, and with NaN for those that the data lack."""
    fit, shape = plan.fit, averages.means.shape
    covariance = cast(ModelCovariance, fit.uncertainty)
    gradients = averages.gradients.reshape(averages.means.size, -1)
    is_known = is_estimable & ~plan.is_unobserved()
    means = np.where(is_known[:, :, None], averages.means, np.nan).ravel()
    means[depends_on(gradients, fit.solution.undetermined)] = np.nan

    terms = fit.index.get_level_values("term").tolist()
    is_changed = plan.changed_features(checksums)[fit.solution.objective.coordinates.columns()]
    is_used = np.resize(is_changed, len(terms))
    source = Source(covariance, gradients, terms, is_used)
    baseline_parts, n_members = None, plan.observed_members()
    if averages.baseline_parts is not None and covariance.geometry is not None:
        parts = np.broadcast_to(averages.baseline_parts, averages.influences.shape)
        baseline_parts = parts.reshape(influence.shape)
    return Standardised(
        levels=[*plan.levels(checksums), *averager.prediction.levels],
        offset=averager.prediction.offset,
        means=means,
        influence=influence,
        effective_clusters=np.broadcast_to(averages.effective_clusters, shape).ravel(),
        sources=[source],
        coskewness=coskewness_of(fit, gradients),
        baseline_parts=baseline_parts,
        n_members=None if n_members is None else n_members.repeat(shape[2]),
    )


def describe_means(fit: Fit, average: str) -> Description:
    """Say what a model's adjusted means are."""
    coding, described = fit.data.coding, fit.model._description
    return replace(
        described,
        cov_type=fit.model.cov_type,
        # Other knots or centres on the right side leave the meaning of a mean as it is.
        learned={} if coding is None else coding.learned(coding.outcomes),
        options={"average": average} if "exposure" in (described.arguments or ()) else {},
    )
