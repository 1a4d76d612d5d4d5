"""Mean predictions with columns set to given values, and each cluster's influence on them."""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.description import Description
from skics._core.directions import depends_on
from skics._core.skewness import Moments
from skics._estimates.estimates import Estimates, check_size
from skics._estimates.levels import Level, Role, level_of_times
from skics._estimators.members import check_rows_of_rates, check_rows_of_survival
from skics._estimators.model import Fit
from skics._estimators.report import wording_of
from skics._fitting.cox import PartialLikelihood
from skics._inference.engine import inference_from_models
from skics._inference.influences import Source
from skics._inference.scales import IDENTITY
from skics._inference.shares import WeightedMeans
from skics._inputs.formula.operands import plain_levels
from skics._inputs.numeric import read_times
from skics._inputs.sample import Factor
from skics._sandwich.covariance import has_sandwich, skewness_at
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.types import COV_TYPES, influences
from skics.effects._averager import Averager
from skics.effects._setting import Column, Settings, lacking_levels, rows_in_set_strata, settings_of

Result = TypeVar("Result", bound=Estimates)
# Settings share a pass over the rows, up to this many slopes for each row.
_MOST_SLOPES = 256
# Means of a column that differ by less than this share of their size are equal.
_ROUNDING = 1e-9
_CAUSE = (
    "the data lack some combination of levels, a subgroup lies in one cluster, a time is beyond "
    "follow-up, or a term has no standard error. Drop an interaction, or merge rare levels"
)


class Standardised(NamedTuple):
    """Means, less `offset`, over the product of `levels`, and their (clusters, means) influences.

    `counts` is as in `Inference`. For a survival, `baseline_parts` holds the clusters' parts in the
    working variance of the baseline hazard, shaped as `influence`.
    """

    levels: list[Level]
    offset: float
    means: Array
    influence: Array
    counts: Array
    sources: list[Source]
    baseline_parts: Array | None
    n_members: Array | None

    def as_estimates(
        self, kind: type[Result], fit: Fit, description: Description, title: str, **more: Any
    ) -> Result:
        """Return the means under the name that the model has for them."""
        wording = wording_of(fit.model)
        baseline = None if self.baseline_parts is None else WeightedMeans.of(self.baseline_parts)
        return kind._of(
            wording.quantity,
            self.means,
            inference_from_models(self.influence, self.sources, self.counts, baseline),
            self.levels,
            wording.scale,
            description,
            null=0.0 if wording.scale == IDENTITY else np.nan,
            offset=self.offset,
            title=f"Adjusted {wording.quantity.lower()} by {title}",
            n_members=self.n_members,
            why_missing=_CAUSE,
            **more,
        )


def standardise(
    fit: Fit,
    columns: list[Column],
    given: list[Any],
    within: Column | None,
    times: Data,
    average: str,
) -> Standardised:
    """Average the predictions under each setting and in each subgroup, with the fit's weights."""
    uncertainty, clusters = cast(ModelCovariance, fit.uncertainty), fit.clusters
    factors = [column.factor(fit) for column in columns]
    chosen = [c.values(fit, f, v) for c, f, v in zip(columns, factors, given, strict=True)]
    subgroups = Factor("", np.zeros(len(clusters.codes), dtype=np.intp), (None,))
    levels = [
        Level(
            column.name,
            values,
            Role.SUBGROUP,
            is_continuous=len(values) > 2 and not column.is_categorical(fit, factor),
        )
        for column, factor, values in zip(columns, factors, chosen, strict=True)
    ]
    levels[0] = levels[0]._replace(role=Role.COMPARED)
    if within is not None:
        subgroups = within.factor(fit)
        levels.append(Level(within.name, within.values(fit, subgroups, None), Role.SUBGROUP))
    levels += _outputs(fit, times)
    check_size(
        [len(level.values) for level in levels], clusters.count, "Set fewer columns or values."
    )

    if times is not None:
        check_rows_of_survival(fit)
    elif average == "members":
        check_rows_of_rates(fit)
    averager = Averager.of(
        fit, subgroups, levels[-1].values if times is not None else None, average
    )
    design, combinations = fit.solution.objective.design, list(itertools.product(*chosen))
    strata = [rows_in_set_strata(fit, *one) for one in zip(columns, factors, chosen, strict=True)]
    stratum_rows = _for_each_combination(strata, chosen)
    passes, n_done = [], 0
    for some in settings_of(fit, columns, combinations, _MOST_SLOPES // averager.width):
        if stratum_rows is not None:
            some = some._replace(stratum_rows=stratum_rows[n_done : n_done + len(some.moves)])
        passes.append((*averager(some), some.checksums(design, subgroups)))
        n_done += len(some.moves)
    means, influence, gradients, marks = map(np.concatenate, zip(*passes, strict=True))
    marks = marks.reshape(*map(len, chosen), *marks.shape[1:])
    changed = _changed_columns(fit, columns, marks, subgroups, strata)
    by_setting = means.reshape(*map(len, chosen), *means.shape[1:])
    for axis, (column, factor, values) in enumerate(zip(columns, factors, chosen, strict=True)):
        if within is not None and column.has_levels(fit, factor):
            np.moveaxis(by_setting, axis, -3)[..., lacking_levels(factor, values, subgroups), :] = (
                np.nan
            )
    counts = np.broadcast_to(averager.counts(stratum_rows), means.shape).ravel()
    baseline_parts = None
    if averager.baseline is not None and uncertainty.geometry is not None:
        parts = averager.baseline_parts(stratum_rows)
        shape = (clusters.count, *means.shape)
        baseline_parts = np.broadcast_to(parts, shape).reshape(clusters.count, -1)
    means, gradients = means.ravel(), gradients.reshape(means.size, -1)
    influence = influence.swapaxes(0, 1).reshape(clusters.count, -1)

    rank, cov_type = fit.solution.objective.rank, uncertainty.cov_type
    if has_sandwich(fit.solution, clusters):
        for batch in fit.influences or influences(fit.solution, clusters, cov_type)[0]:
            influence[batch.members] += batch.values[:, 0, :rank] @ gradients.T
        influence *= (
            COV_TYPES[cov_type].factor(clusters.count, fit.data.membership.sizes.sum(), rank) ** 0.5
        )
    means[depends_on(gradients, fit.solution.undetermined)] = np.nan
    terms = fit.index.get_level_values("term").tolist()
    changed = changed[fit.solution.objective.coordinates.columns()]
    is_used = np.resize(changed, len(terms))
    source = Source(uncertainty, gradients, terms, is_used, _skewness_from_tail(fit, gradients))
    offset = float(getattr(fit.solution.objective, "y_shift", [0])[0])
    levels = [
        level._replace(
            values=plain_levels(level.values),
            lacks_term=level.role is Role.SUBGROUP and not _has_product_term(marks, position),
        )
        for position, level in enumerate(levels)
    ]
    # The model's own df allow for few clusters. Only a baseline hazard rests on those at risk.
    n_members = _observed_members(fit, factors, chosen, subgroups, len(means))
    is_counted = averager.baseline is not None and ~np.resize(
        averager.baseline.is_origin, len(means)
    )
    counts = np.where(is_counted, counts, np.inf)
    return Standardised(
        levels, offset, means, influence, counts, [source], baseline_parts, n_members
    )


def _observed_members(
    fit: Fit, factors: list[Factor], chosen: list[list[Any]], subgroups: Factor, n_estimates: int
) -> Array | None:
    """Count the members that had each setting in each subgroup, if all were set to own levels."""
    cells = np.zeros(len(subgroups.codes), dtype=np.intp)
    is_counted = subgroups.codes >= 0
    for factor, values in zip(factors, chosen, strict=True):
        if not set(values) <= set(factor.labels):
            return None
        positions = pd.Index(values, dtype=object).get_indexer(
            pd.Index(factor.labels, dtype=object)
        )
        cells = cells * len(values) + positions[factor.codes]
        is_counted &= (positions[factor.codes] >= 0) & (factor.codes >= 0)
    cells = cells * len(subgroups.labels) + subgroups.codes
    n_cells = math.prod(map(len, chosen)) * len(subgroups.labels)
    counts = np.bincount(cells[is_counted], fit.clusters.members_per_row[is_counted], n_cells)
    return counts.repeat(n_estimates // n_cells)


def _skewness_from_tail(fit: Fit, gradients: Array) -> Array | None:
    """Return that of each mean. A contrast of two arms may be symmetric where each one is not."""
    objective, clusters = fit.solution.objective, fit.clusters
    skewness = skewness_at(fit.solution, clusters)
    if not skewness.of_clusters or skewness.is_tail_seen:
        return None
    cluster_squares, cluster_cubes = np.zeros((2, len(gradients)))
    for _, sums in objective.design.cluster_sums(objective.weights[None], clusters):
        parts = sums[:, 0] @ gradients.T
        cluster_squares += (parts * parts).sum(axis=0)
        cluster_cubes += (parts * parts * parts).sum(axis=0)
    of_rows = np.zeros(len(gradients))
    return skewness.of_estimates(Moments(of_rows, of_rows, cluster_squares, cluster_cubes))[1]


def _for_each_combination(strata: list[Array | None], chosen: list[list[Any]]) -> Array | None:
    """Repeat the rows of the one column that sets the strata over all combinations of values."""
    axes = [axis for axis, rows in enumerate(strata) if rows is not None]
    if not axes:
        return None
    if len(axes) > 1:
        raise ValueError("Two of the columns to set are both the strata. Set only one of them.")
    positions = np.indices([len(values) for values in chosen])[axes[0]].ravel()
    return cast(Array, strata[axes[0]])[positions]


def _outputs(fit: Fit, times: Data) -> list[Level]:
    """Return the index level for a model that predicts several things of each row."""
    if isinstance(fit.solution.objective, PartialLikelihood) != (times is not None):
        raise ValueError(
            "times must be given for a Cox model, and for no other; as in times=[365]."
        )
    if times is not None:
        return [level_of_times(read_times(times).tolist())]
    classes = getattr(fit.model, "order_", getattr(fit.model, "classes_", None))
    return [] if fit.link.has_mean else [Level("class", cast(Array, classes).tolist(), Role.REPEAT)]


def _changed_columns(
    fit: Fit, columns: list[Column], marks: Array, subgroups: Factor, strata: list[Array | None]
) -> Array:
    """Tell which of the design's columns the settings change, and refuse any that changes none."""
    changed, design = np.zeros(marks.shape[-1], dtype=bool), fit.solution.objective.design
    for axis, column in enumerate(columns):
        if marks.shape[axis] > 1:
            is_moved = marks != marks.take([0], axis)
        else:
            fitted = fit.data.membership.select(fit.data.features)
            is_moved = marks != Settings.of(design, fitted).checksums(design, subgroups)[0]
        if not is_moved.any() and strata[axis] is None:
            raise column.unused()
        changed |= is_moved.reshape(-1, len(changed)).any(axis=0)
    return changed


def _has_product_term(marks: Array, position: int) -> bool:
    """Tell whether the change that the compared column makes in some feature depends on a level.

    `marks` holds the `checksums`, with an axis for each set column. The level at `position` is one
    of those, or the one after them, which is `within`.
    """
    changes = marks[1:] - marks[:1]
    rounding = _ROUNDING * np.abs(marks).reshape(-1, marks.shape[-1]).max(axis=0)
    if position < marks.ndim - 3:
        return bool((np.ptp(changes, axis=position) > rounding).any())
    # A change that varies within the subgroups is an interaction with something else.
    is_constant_within = (np.ptp(changes, axis=-3) <= rounding).all(axis=-2)
    differs_between = np.ptp(changes[..., 0, :, :], axis=-2) > rounding
    return bool((is_constant_within & differs_between).any())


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
