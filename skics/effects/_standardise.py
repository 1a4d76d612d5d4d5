"""Mean predictions with columns set to given values, and each cluster's influence on them."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.directions import depends_on
from skics._core.results import effective_count
from skics._estimates.estimates import Levels, check_size
from skics._estimates.spread import Spread, df_of
from skics._estimators.model import Fit
from skics._fitting.cox import PartialLikelihood
from skics._inputs.features import Features
from skics._inputs.formula.operands import plain_levels
from skics._inputs.numeric import read_times
from skics._inputs.sample import Factor
from skics._sandwich.covariance import has_sandwich
from skics._sandwich.types import COV_TYPES, influences
from skics._sandwich.uncertainty import Uncertainty
from skics.effects._baseline import Baseline
from skics.effects._setting import Column, features_with, lacking_levels

# A time is beyond a subgroup's follow-up if it is so in strata that hold this share of its weight.
_MOST_ENDED = 0.05
_CAUSE = (
    "the data lack some combination of levels, a subgroup lies in one cluster, a time is beyond "
    "follow-up, or a term has no standard error. Drop an interaction, or merge rare levels"
)


class Standardised(NamedTuple):
    """Means, less `offset`, over the product of `levels`, and their (clusters, means) influences.

    `df`, `counts` and `model` are as in `Spread`.
    """

    levels: Levels
    offset: float
    means: Array
    influence: Array
    df: Array
    counts: Array
    model: dict[str, Any]

    def fields(self) -> dict[str, Any]:
        """Return the private fields of `Estimates`."""
        spread = vars(Spread.of(self.influence, self.df, self.counts, self.model))
        values = {"_values": self.means, "_offset": self.offset}
        return {"_levels": self.levels, "_spread": spread, "_cause": _CAUSE, **values}


def standardise(
    fit: Fit,
    columns: list[Column],
    given: list[Any],
    within: Column | None,
    times: Data,
    average: str,
) -> Standardised:
    """Average the predictions under each setting and in each subgroup, with the fit's weights."""
    uncertainty, clusters = cast(Uncertainty, fit.uncertainty), fit.clusters
    factors = [column.factor(fit) for column in columns]
    chosen = [c.values(fit, f, v) for c, f, v in zip(columns, factors, given, strict=True)]
    subgroups = Factor("", np.zeros(len(clusters.codes), dtype=np.intp), (None,))
    levels = [(column.name, values) for column, values in zip(columns, chosen, strict=True)]
    if within is not None:
        subgroups = within.factor(fit)
        levels.append((within.name, within.values(fit, subgroups, None)))
    levels += _outputs(fit, times)
    check_size(
        [len(values) for _, values in levels], clusters.count, "Set fewer columns or values."
    )

    averager = _Averager.of(fit, subgroups, levels[-1][1] if times is not None else None, average)
    passes = [
        averager(features_with(fit, columns, values)) for values in itertools.product(*chosen)
    ]
    means, influence, gradients, marks = (np.array(part) for part in zip(*passes, strict=True))
    changed = _changed_columns(columns, marks.reshape(*map(len, chosen), -1), averager)
    by_setting = means.reshape(*map(len, chosen), *means.shape[1:])
    for axis, (column, factor, values) in enumerate(zip(columns, factors, chosen, strict=True)):
        if within is not None and column.has_levels(fit, factor):
            np.moveaxis(by_setting, axis, -3)[..., lacking_levels(factor, values, subgroups), :] = (
                np.nan
            )
    whole, counts = (np.broadcast_to(v, means.shape).ravel() for v in averager.counts())
    means, gradients = means.ravel(), gradients.reshape(means.size, -1)
    influence = influence.swapaxes(0, 1).reshape(clusters.count, -1)

    rank, cov_type = fit.solution.objective.rank, uncertainty.cov_type
    if has_sandwich(fit.solution, clusters):
        for batch in influences(fit.solution, clusters, cov_type)[0]:
            influence[batch.members] += batch.values[:, 0, :rank] @ gradients.T
        influence *= (
            COV_TYPES[cov_type].factor(clusters.count, fit.data.membership.sizes.sum(), rank) ** 0.5
        )
    means[depends_on(gradients, fit.solution.undetermined)] = np.nan
    df = np.full(len(means), uncertainty.df)
    if times is not None:  # the baseline has no degrees of freedom from the model
        df[:] = df_of(cov_type, clusters.count, whole, counts)
    terms = fit.index.get_level_values("term").tolist()
    changed = changed[fit.solution.objective.coordinates.columns()]
    model = {
        "uncertainty": vars(uncertainty),
        "terms": terms,
        "changed": changed,
        "gradients": gradients,
    }
    offset = float(getattr(fit.solution.objective, "y_shift", [0])[0])
    levels = [(name, plain_levels(values)) for name, values in levels]
    counts = counts if times is not None else np.full(len(means), np.inf)
    return Standardised(levels, offset, means, influence, df, counts, model)


def _outputs(fit: Fit, times: Data) -> Levels:
    """Return the index level for a model that predicts several things of each row."""
    if isinstance(fit.solution.objective, PartialLikelihood) != (times is not None):
        raise ValueError(
            "times must be given for a Cox model, and for no other; as in times=[365]."
        )
    if times is not None:
        return [("time", read_times(times).tolist())]
    classes = getattr(fit.model, "order_", getattr(fit.model, "classes_", None))
    return [] if fit.link.has_mean else [("class", list(cast(Array, classes).tolist()))]


def _changed_columns(columns: list[Column], marks: Array, averager: "_Averager") -> Array:
    """Tell which of the design's columns the settings change, and refuse any that changes none."""
    changed = np.zeros(marks.shape[-1], dtype=bool)
    for axis, column in enumerate(columns):
        is_moved = (
            marks != marks.take([0], axis) if marks.shape[axis] > 1 else marks != averager(None)[3]
        )
        if not is_moved.any():
            raise column.unused()
        changed |= is_moved.reshape(-1, len(changed)).any(axis=0)
    return changed


@dataclass(frozen=True)
class _Averager:
    """Averages the K predictions of each row in S subgroups, where `weights` sum to one.

    `shares` is (clusters, S). A row that is in no subgroup has no weight.
    """

    fit: Fit
    subgroups: Array
    weights: Array
    shares: Array
    baseline: Baseline | None

    @classmethod
    def of(
        cls, fit: Fit, subgroups: Factor, times: list[float] | None, average: str
    ) -> "_Averager":
        objective, clusters, size = fit.solution.objective, fit.clusters, len(subgroups.labels)
        weights, codes = objective.weights * (subgroups.codes >= 0), subgroups.codes.clip(0)
        if average == "members":  # an exposure is then an offset, and no part of a row's weight
            weights /= fit.data.membership.amounts.get("exposure", 1)
        weights /= np.bincount(codes, weights)[codes]
        shares = np.bincount(clusters.codes * size + codes, weights, clusters.count * size)
        baseline = None
        if times is not None and isinstance(objective, PartialLikelihood):
            axis = fit.outcome.details.times
            baseline = Baseline.of(objective, fit.solution.theta, clusters, axis, np.array(times))
        return cls(fit, codes, weights, shares.reshape(-1, size), baseline)

    def counts(self) -> tuple[Array, Array]:
        """Return each subgroup's effective number of clusters, and of those still at risk."""
        whole = effective_count(self.shares)[:, None]
        return whole, whole if self.baseline is None else np.minimum(whole, self.baseline.counts)

    def __call__(self, features: Features | None) -> tuple[Array, Array, Array, Array]:
        """Make one pass over some features, or those that were fitted.

        Return the (S, K) means; the (clusters, S, K) influences, but for those through theta; the
        (S, K, rank) gradients in theta; and a checksum of each column of the design.
        """
        fit, baseline, (m, size) = self.fit, self.baseline, self.shares.shape
        objective, uncertainty = fit.solution.objective, cast(Uncertainty, fit.uncertainty)
        fitted = fit.data.membership.select(fit.data.features)
        design = objective.design.on(fitted if features is None else features)
        maps = design.block_basis @ objective.coordinates.predictors()
        coef = (maps @ fit.solution.estimate)[:, :, 0].T
        k = self._means(np.zeros((1, len(maps))), slice(1))[0].shape[1]
        sums, moments = np.zeros(m * size * k), np.zeros((size * k * len(maps), len(coef)))
        n_strata = 0 if baseline is None else len(baseline.hazard)
        by_stratum, marks = np.zeros(n_strata * size * k), np.zeros(design.width)
        is_sound = np.count_nonzero(self.shares, axis=0) > min(size - 1, 1)
        for rows, raw, block in design.raw_blocks(size * k * len(maps)):
            weights, subgroups = self.weights[rows], self.subgroups[rows]
            means, slopes, per_hazard = self._means(block.times(coef), rows)
            _add(sums, fit.clusters.codes[rows] * size + subgroups, means * weights[:, None])
            if baseline is not None:
                _add(
                    by_stratum,
                    baseline.strata[rows] * size + subgroups,
                    per_hazard * weights[:, None],
                )
            placed = (subgroups == np.arange(size)[:, None]) * weights
            moments += block.moment(
                (placed[:, None] * slopes.reshape(len(means), -1).T).reshape(-1, len(means))
            )
            marks += raw.moment(np.linspace(1, 2, len(means)))
            if not design.kept.all():  # a setting must not break a relation between columns
                moved = raw.joined() - raw._replace(x=fitted.dense(rows)).joined()
                is_sound[subgroups[~uncertainty.is_estimable(moved) & (weights > 0)]] = False

        influence = sums.reshape(m, size, k)
        means = influence.sum(axis=0)
        influence -= self.shares[:, :, None] * means
        gradients = moments.reshape(size, k, -1) @ maps.reshape(-1, maps.shape[2])
        if baseline is not None:
            by_stratum = by_stratum.reshape(n_strata, size, k)
            gradients += np.einsum("tsk,tkr->skr", by_stratum, baseline.gradient)
            of_cells = by_stratum[baseline.cells[1]] * baseline.influence[:, None]
            influence += np.add.reduceat(of_cells, np.searchsorted(baseline.cells[0], np.arange(m)))
            held = np.bincount(
                baseline.strata * size + self.subgroups, self.weights, n_strata * size
            )
            means[np.einsum("tsk,tk->sk", by_stratum, baseline.hazard) == 0] = 1  # before any event
            influence[:, means == 1] = 0
            means[held.reshape(-1, size).T @ baseline.has_ended > _MOST_ENDED] = np.nan
        means[~is_sound] = np.nan
        influence /= (
            np.maximum(1 - self.shares, 1e-12)[:, :, None] ** COV_TYPES[uncertainty.cov_type].power
        )
        return means, influence, gradients, marks

    def _means(self, eta: Array, rows: slice) -> tuple[Array, Array, Any]:
        """Return the (n, K) means, and their slopes in eta and in any baseline hazard."""
        if self.baseline is None:
            return *self.fit.link.means(eta), None
        hazard, risk = self.baseline.hazard[self.baseline.strata[rows]], np.exp(eta)
        survival = np.exp(-risk * hazard)
        per_hazard = -risk * survival
        return survival, per_hazard * hazard, per_hazard


def _add(sums: Array, cells: Array, values: Array) -> None:
    """Add (n, K) values to their cells of a flat (cells, K) array."""
    k = values.shape[1]
    np.add.at(sums, (cells[:, None] * k + np.arange(k)).ravel(), values.ravel())
