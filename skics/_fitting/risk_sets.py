"""Sums over Cox's risk sets, as cumulative sums over the steps of the partial likelihood.

Row j has the weight w_j, the linear predictor eta_j and the risk r_j = w_j exp(eta_j). At step s,
the events weigh dN(s), and Y_j(s) is one if the row is at risk. Then

    S0(s) = sum_j Y_j(s) r_j,        S1(s) = sum_j Y_j(s) r_j x_j,
    xbar(s) = S1(s) / S0(s),         dH(s) = dN(s) / S0(s),

where dH is the step of the baseline hazard. Breslow's form has a step for each event time. Efron's
takes d tied events of total weight D in d steps with dN = D / d. In the k-th of them, counted from
zero, each of those rows has Y_j = 1 - k / d.

A row adds its value at its last step and takes it off before its first, so a sum over every risk
set is one sparse product and one cumulative sum from the end.
"""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skics._core.arrays import Array, accumulate, block_rows, spans
from skics._core.clusters import Clusters
from skics._fitting.block import Block
from skics._inputs.survival import COUNT, EVENT, stratified_times

# Rows whose log risks lie within this of one another are summed together, without overflow.
_BAND = 20.0
# Taking off a row that has yet to enter, or another stratum, cancels digits, so it needs less.
NARROW_BAND = 12.0


@dataclass(frozen=True)
class Risks:
    """The rows' risks r_j, as the sparse (places, rows) `changes` that they make to the risk sets.

    A row adds its risk where it leaves, and takes it off before it enters.
    """

    changes: Any
    row_of_entry: Array

    def changes_of(self, values: Array) -> Array:
        """Return the change at each place in the sum of r_j values_j."""
        return self.changes @ values

    def accrued(self, placed: Array, clusters: Clusters | None) -> Array:
        """Return r_j times the growth of running sums while a row is at risk, or clusters' sums."""
        if clusters is None:
            return self.changes.T @ placed
        layout = (self.changes.data, (clusters.codes[self.row_of_entry], self.changes.indices))
        return sparse.coo_array(layout, (clusters.count, len(placed))) @ placed


class RiskSets:
    """Who is at risk at each step. It depends on neither the weights nor the coefficients.

    A row leaves at a *place*. That is its last step, unless its event is tied under Efron's form.
    Such rows leave by degrees, so each tied time has one further place, after all the steps, whose
    sum is shared out among that time's steps.

    Attributes
    ----------
    table : the rows, as in `Survival`.
    events : the rows with an event; `time_of_event` and `place_of_event` go with them.
    time_of_step : the number of each step's event time; `n_steps` counts each time's steps.
    steps_passed : for each row, the number of steps up to its exit.
    least_share : a bound below any Y_j(s) that is not zero.
    band : the range of log risks that can be summed together.
    """

    def __init__(self, table: Array, efron: bool) -> None:
        exit, entry = stratified_times(table)
        self.table, self.events = table, np.flatnonzero(table[:, EVENT])
        members = table[self.events, COUNT] if table.shape[1] > COUNT else None
        counts = np.bincount(exit[self.events], members, exit.max() + 1).astype(np.intp, copy=False)
        times_up_to = np.cumsum(counts > 0)
        self.time_of_event = times_up_to[exit[self.events]] - 1
        self.n_steps = counts[counts > 0] if efron else np.ones(times_up_to[-1], dtype=np.intp)
        self.time_of_step = np.repeat(np.arange(len(self.n_steps)), self.n_steps)
        steps_up_to = np.append(0, np.cumsum(self.n_steps))[times_up_to]
        last, first = steps_up_to[exit], steps_up_to[entry]

        is_tied, size = self.n_steps > 1, len(self.time_of_step)
        self._tied_steps = np.flatnonzero(is_tied[self.time_of_step])
        self._n_tied = self.n_steps[is_tied]
        self.n_places = size + len(self._n_tied)
        place_of_time = np.where(is_tied, size + np.cumsum(is_tied), np.cumsum(self.n_steps)) - 1
        self.steps_passed, self.least_share = last, 1 / self.n_steps.max(initial=1)
        leaves = last - 1
        leaves[self.events] = self.place_of_event = place_of_time[self.time_of_event]

        has_place = np.column_stack([last > first, (last > first) & (first > 0)])
        entries = np.flatnonzero(has_place)
        places, signs = np.column_stack([leaves, first - 1]).take(entries), 1.0 - 2 * (entries & 1)
        self.band = NARROW_BAND if has_place[:, 1].any() else _BAND
        self._row_of_entry = entries >> 1
        pointers = np.append(0, np.cumsum(has_place)[1::2])
        self._changes = sparse.csc_array((signs, places, pointers), (self.n_places, len(table)))

    @property
    def row_of_time(self) -> Array:
        """Some row that has its event at each event time."""
        rows = np.empty(len(self.n_steps), dtype=np.intp)
        rows[self.time_of_event] = self.events
        return rows

    def risks(self, of_rows: Array) -> Risks:
        """Place the rows' risks."""
        plain = self._changes
        layout = (plain.data * of_rows[self._row_of_entry], plain.indices, plain.indptr)
        return Risks(sparse.csc_array(layout, plain.shape), self._row_of_entry)

    def over_rows(self, risks: Risks, values: Array) -> Array:
        """Return sum_j Y_j(s) r_j values_j at each step. Spare rows follow, one for each tie.

        That is S0 for values of one, and S1 for x.
        """
        sums, tied = np.split(whole := risks.changes_of(values), [len(self.time_of_step)])
        # Tied events leave in equal shares over their steps.
        shares = np.repeat((tied.T / self._n_tied).T, self._n_tied, axis=0)
        sums[self._tied_steps if len(shares) < len(sums) else slice(None)] += shares
        accumulate(sums[::-1])
        return whole

    def at_places(
        self, values: Array, factors: Array | None = None, out: Array | None = None
    ) -> Array:
        """Return a value for each place: its step's, or the average over a tied time's steps.

        With `factors`, take the running sums of the values times those instead.
        """
        placed = np.empty((self.n_places, *values.shape[1:])) if out is None else out
        steps = placed[: len(values)]
        if factors is None:
            steps[:] = values
        else:
            accumulate(np.multiply(values.T, factors, out=steps.T).T)
        layout = (
            np.repeat(1 / self._n_tied, self._n_tied),
            self._tied_steps,
            np.append(0, np.cumsum(self._n_tied)),
        )
        placed[len(values) :] = sparse.csr_array(layout, (len(self._n_tied), len(values))) @ steps
        return placed


class Hazards:
    """The risk sets under given weights and linear predictors.

    Risks may span more than a float can add up. So rows are split into *bands* of like log risk,
    each is summed in its own unit, and the bands' parts of S0 are added on the log scale. Ordinary
    data have one band.

    Attributes
    ----------
    event_weights : dN(s).
    log_s0 : log S0(s).
    """

    def __init__(self, sets: RiskSets, weights: Array, eta: Array) -> None:
        self.sets, self.weights = sets, weights
        at_times = np.bincount(sets.time_of_event, weights[sets.events])
        self.event_weights = (at_times / sets.n_steps)[sets.time_of_step]
        log_risk = eta + np.log(weights)
        band = bands_of(log_risk, sets.band)
        levels = log_risk.max() - sets.band * (
            numbers := np.unique(band) if band.any() else band[:1]
        )
        self._risks, logs, ones, steps = [], [], np.ones(len(eta)), slice(len(self.event_weights))
        for number, level in zip(numbers, levels, strict=True):
            is_in = band == number
            risks = sets.risks(np.exp(np.minimum(log_risk - level, 0)) * is_in)
            sums = sets.over_rows(risks, ones)[steps]
            if len(numbers) > 1:  # where none of this band is at risk, only rounding is left
                sums *= sets.over_rows(sets.risks(is_in / 1), ones)[steps] > sets.least_share / 2
            with np.errstate(divide="ignore"):
                logs.append(level + np.log(np.maximum(sums, 0)))
            self._risks.append(risks)
        self.log_s0 = functools.reduce(np.logaddexp, logs)
        # Each band's own unit of risk, over S0.
        self._units = [
            np.exp(np.where(np.isinf(log), -np.inf, level - self.log_s0))
            for level, log in zip(levels, logs, strict=True)
        ]

    def means(self, x: Array) -> Array:
        """Return xbar(s) = S1(s) / S0(s), of shape (steps, p)."""
        return self._means_with_room(x)[: len(self.event_weights)]

    def _means_with_room(self, x: Array) -> Array:
        def of_band(risks: Risks, unit: Array) -> Array:
            sums = self.sets.over_rows(risks, x)
            sums[: len(unit)] *= unit[:, None]
            return sums

        return _total(map(of_band, self._risks, self._units))

    def integrals(
        self, values: Array, clusters: Clusters | None = None, out: Array | None = None
    ) -> Array:
        """Return r_j sum_s Y_j(s) values(s) dH(s) for each row.

        With `clusters`, add those up within each. `out` is for `at_places` to work in.
        """
        return _total(
            risks.accrued(self.sets.at_places(values, self.event_weights * unit, out), clusters)
            for risks, unit in zip(self._risks, self._units, strict=True)
        )

    @cached_property
    def expected(self) -> Array:
        """Each row's weighted expected number of events, E_j = r_j sum_s Y_j(s) dH(s)."""
        return np.maximum(self.integrals(np.ones(len(self.event_weights))), 0)

    @cached_property
    def martingale(self) -> Array:
        """Each row's weighted martingale residual, M_j = w_j event_j - E_j."""
        residuals = -self.expected
        residuals[self.sets.events] += self.weights[self.sets.events]
        return residuals

    def cluster_scores(self, x: Array, clusters: Clusters) -> Array:
        """Return each cluster's sum of Lin and Wei's weighted score residuals.

        A row's is the integral of x_j - xbar(s) over its martingale, which has three terms:

            M_j x_j - w_j event_j xbar(T_j) + r_j sum_s Y_j(s) xbar(s) dH(s).

        Where events are tied, xbar(T_j) is the mean over that time's steps.
        """
        # These means are as large as x, so one array holds them and then their running sums.
        placed, sets = self._means_with_room(x), self.sets
        means = placed[: len(self.event_weights)]
        layout = (self.weights[sets.events], (clusters.codes[sets.events], sets.place_of_event))
        sets.at_places(means, out=placed)
        scores = clusters.summing(self.martingale) @ x
        scores -= sparse.coo_array(layout, (clusters.count, sets.n_places)) @ placed
        scores += self.integrals(means, clusters, placed if len(self._units) == 1 else None)
        return scores

    def times(self, factors: Array) -> "Hazards":
        """Return these risk sets with each step's events and hazard multiplied by a factor.

        Scores and Hessians are then those of the columns x g(t), against x.
        """
        other = copy.copy(self)
        for cached in ("expected", "martingale"):
            vars(other).pop(cached, None)
        other.event_weights, other.weights = self.event_weights * factors, self.weights.copy()
        other.weights[self.sets.events] *= self.sets.at_places(factors)[self.sets.place_of_event]
        return other

    def hessian(self, x: Array) -> Array:
        """Return the information, sum_s dN(s) {S2(s) / S0(s) - xbar(s) xbar(s)'}.

        S2 is the sum of Y_j r_j x_j x_j'. It is never formed, as its term is sum_j E_j x_j x_j'.
        """
        return _gram(x, self.expected) - _gram(self.means(x), self.event_weights)

    def row_parts(self, x: Array) -> tuple[Array, Array, Array]:
        """Return x less its risk sets' mean, the (n, 1) martingale residuals, and their scales."""
        expected = np.where(self.expected > 0, self.expected, np.inf)[:, None]
        centred = x - self.integrals(self.means(x)) / expected
        return (
            centred,
            (self.martingale / self.weights)[:, None],
            np.sqrt(self.expected / self.weights),
        )

    def cluster_hessians(self, x: Array, clusters: Clusters) -> Array:
        """Return each cluster's part A_i of the information, a column at a time.

        It is the sum over its rows of r_j sum_s Y_j(s) {x_j - xbar(s)} {x_j - xbar(s)}' dH(s).
        """
        means = self.means(x)
        first = self.integrals(means)
        about_mean = self.expected[:, None] * x - first
        hessians = np.empty((clusters.count, x.shape[1], x.shape[1]))
        for column in range(x.shape[1]):
            hessians[:, column] = (
                clusters.summing(x[:, column]) @ about_mean
                - clusters.summing(first[:, column]) @ x
                + self.integrals(means * means[:, [column]], clusters)
            )
        return hessians


def bands_of(log_risk: Array, width: float = _BAND) -> Array:
    """Return the number of each row's band of log risk, counted from the highest."""
    return np.floor((log_risk.max() - log_risk) / width)


def _gram(x: Array, weights: Array) -> Array:
    blocks = spans(len(x), block_rows(x.shape[1]))
    return np.sum([Block(x[rows], 0).gram(weights[rows]) for rows in blocks], axis=0)


def _total(parts: Iterator[Array]) -> Array:
    return functools.reduce(np.add, parts)
