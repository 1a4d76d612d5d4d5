"""Sums over Cox's risk sets, as cumulative sums over the steps of the partial likelihood.

Breslow's form has a step for each event time. Efron's takes d tied events in d steps, the k-th with
a share k/d of those rows gone. A row adds its value at its last step and takes it off before its
first, so a sum over every risk set is one sparse product and one cumulative sum from the end.
"""

import functools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._inputs.survival import EVENT, stratified_times

# Rows whose log risks lie within this of one another are summed together, without overflow.
_BAND = 20.0


class RiskSets:
    """Who is at risk at each step. It depends on neither the weights nor the coefficients.

    Attributes
    ----------
    events : the rows with an event; `time_of_event` is the number of each one's event time.
    time_of_step : the number of each step's event time; `n_steps` counts each time's steps.
    changes : (steps and tied times, rows) with 1 where a row leaves and -1 before it enters.
    spread : (steps, tied times) shares out the leaving of tied events among their steps.
    """

    def __init__(self, table: Array, efron: bool) -> None:
        exit, entry = stratified_times(table)
        self.events = np.flatnonzero(table[:, EVENT])
        times, self.time_of_event, counts = np.unique(
            exit[self.events], return_inverse=True, return_counts=True
        )
        self.n_steps = counts if efron else np.ones_like(counts)
        self.time_of_step = np.repeat(np.arange(len(times)), self.n_steps)
        # How many steps there are up to each row's exit, and up to its entry.
        steps_before = np.append(0, np.cumsum(self.n_steps))
        last, first = (steps_before[np.searchsorted(times, t, "right")] for t in (exit, entry))

        is_tied, size = self.n_steps > 1, len(self.time_of_step)
        number = np.cumsum(is_tied) - 1
        steps = np.flatnonzero(is_tied[self.time_of_step])
        tied = self.time_of_step[steps]
        shape = (size, int(is_tied.sum()))
        self.spread = sparse.csr_array((1 / self.n_steps[tied], (steps, number[tied])), shape=shape)

        leaves, shared = last - 1, is_tied[self.time_of_event]
        leaves[self.events[shared]] = size + number[self.time_of_event[shared]]
        is_entry = np.column_stack([last > first, (last > first) & (first > 0)])
        places = np.column_stack([leaves, first - 1])[is_entry]
        signs = np.broadcast_to([1.0, -1.0], is_entry.shape)[is_entry]
        layout = (signs, places, np.append(0, np.cumsum(is_entry.sum(axis=1))))
        self.changes = sparse.csc_array(layout, shape=(sum(shape), len(table)))

    def scaled_changes(self, risk: Array) -> Any:
        """Return `changes` with each row's entries times its risk."""
        scaled = self.changes.copy()
        scaled.data *= np.repeat(risk, np.diff(scaled.indptr))
        return scaled

    def over_rows(self, changes: Any, values: Array) -> Array:
        """Sum values over the rows at risk at each step."""
        sums, size = changes @ values, self.spread.shape[0]
        if self.spread.nnz:
            sums[:size] += self.spread @ sums[size:]
        backwards = sums[:size][::-1]
        np.cumsum(backwards, axis=0, out=backwards)
        return sums[:size]

    def running(self, values: Array) -> Array:
        """Return what `changes.T` turns into sums of values over each row's steps at risk."""
        sums = np.cumsum(values, axis=0)
        return np.concatenate([sums, self.spread.T @ sums]) if self.spread.nnz else sums

    def at_events(self, values: Array) -> Array:
        """Average values over the steps of each event's time."""
        if self.spread.nnz:
            sums = np.add.reduceat(values, np.cumsum(self.n_steps) - self.n_steps)
            values = (sums.T / self.n_steps).T
        return values[self.time_of_event]


class Hazards:
    """The risk sets under given weights and linear predictors.

    Attributes
    ----------
    mass : the weight of events that each step takes.
    log_at_risk : the logarithm of the sum of w exp(eta) at each step.
    """

    def __init__(self, sets: RiskSets, weights: Array, eta: Array) -> None:
        self.sets, self.weights = sets, weights
        at_times = np.bincount(sets.time_of_event, weights[sets.events])
        self.mass = (at_times / sets.n_steps)[sets.time_of_step]
        log_risk = eta + np.log(weights)
        band = bands_of(log_risk)
        levels = log_risk.max() - _BAND * (numbers := np.unique(band) if band.any() else band[:1])
        self._changes, logs, ones = [], [], np.ones(len(eta))
        for number, level in zip(numbers, levels, strict=True):
            is_in = band == number
            changes = sets.scaled_changes(np.exp(np.minimum(log_risk - level, 0)) * is_in)
            sums = sets.over_rows(changes, ones)
            if len(numbers) > 1:  # where none of this band is at risk, only rounding is left
                sums *= sets.over_rows(sets.changes, is_in / 1) > 0.5 / sets.n_steps.max()
            with np.errstate(divide="ignore"):
                logs.append(level + np.log(np.maximum(sums, 0)))
            self._changes.append(changes)
        self.log_at_risk = np.logaddexp.reduce(logs)
        # Each band's own unit of risk, as a share of all that is at risk.
        self._units = [
            np.exp(np.where(np.isinf(log), -np.inf, level - self.log_at_risk))
            for level, log in zip(levels, logs, strict=True)
        ]

    def means(self, x: Array) -> Array:
        """Return the (steps, p) means of x over the risk sets, weighted by risk."""
        parts = (self.sets.over_rows(changes, x) for changes in self._changes)
        return _total(
            np.multiply(p, u[:, None], out=p) for p, u in zip(parts, self._units, strict=True)
        )

    def integrals(self, values: Array, members: Any = None) -> Array:
        """Sum values times w exp(eta) times the baseline hazard over each row's steps at risk.

        A sparse (rows, groups) matrix of `members` adds those up by group.
        """
        return _total(
            (changes if members is None else changes @ members).T
            @ self.sets.running((values.T * (self.mass * unit)).T)
            for changes, unit in zip(self._changes, self._units, strict=True)
        )

    @cached_property
    def expected(self) -> Array:
        """Each row's weighted expected number of events."""
        return np.maximum(self.integrals(np.ones(len(self.mass))), 0)

    @cached_property
    def martingale(self) -> Array:
        """Each row's weighted events less those expected."""
        residuals = -self.expected
        residuals[self.sets.events] += self.weights[self.sets.events]
        return residuals

    def cluster_scores(self, x: Array, clusters: Clusters) -> Array:
        """Return each cluster's sum of the weighted score residuals."""
        means, events = self.means(x), self.sets.events
        of_events = clusters.members(self.weights[events], events).T @ self.sets.at_events(means)
        of_x = clusters.members(self.martingale).T @ x
        return of_x - of_events + self.integrals(means, clusters.members())

    def cluster_curvatures(self, x: Array, clusters: Clusters) -> Array:
        """Return each cluster's integral of (x - mean)(x - mean)', a column at a time."""
        means, members = self.means(x), clusters.members()
        first = self.integrals(means)
        about_mean = self.expected[:, None] * x - first
        curvatures = np.empty((clusters.count, x.shape[1], x.shape[1]))
        for column in range(x.shape[1]):
            curvatures[:, column] = (
                clusters.members(x[:, column]).T @ about_mean
                - clusters.members(first[:, column]).T @ x
                + self.integrals(means * means[:, [column]], members)
            )
        return curvatures


def bands_of(log_risk: Array) -> Array:
    """Return the number of each row's band of log risk, counted from the highest."""
    return np.floor((log_risk.max() - log_risk) / _BAND)


def _total(parts: Iterator[Array]) -> Array:
    return functools.reduce(np.add, parts)
