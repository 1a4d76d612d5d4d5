"""One weighted curve, with the clusters' influences on it at all times at once.

The influence on any of these curves at time t is a sum of terms coef_p(t) state_p, where a
cluster's state changes only when one of its rows enters or leaves. So running sums of the states'
products give every variance, and any weighted sum over times is one pass over the changes.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import WORKSPACE, Array, running_sum, spans
from skics._core.clusters import Clusters, stable_order
from skics._core.distributions import effective_count
from skics._core.storage import storable
from skics._core.ties import count_up_to
from skics._inference.shares import df_of_means

# A whole curve's df are exact while its rows times its points stay below about this.
_MOST_WORK = 2_000_000
_LEAST_KNOTS = 32
_LEAST_FACTOR = 1e-100


class _Part(NamedTuple):
    """The term `factor`(t) times the integral to t of (`jumps` dN_i - Y_i dH).

    `jumps` is what each row adds if it has left, and `rates` holds the steps of H.
    """

    factor: Array
    jumps: Array
    rates: Array


@storable("curve rows")
@dataclass(frozen=True)
class Rows:
    """The rows of a curve, in order of leaving. Row r is at risk at steps entry[r] to exit[r].

    `causes` is 0 for censoring, and `inflation` is what multiplies each cluster's influence.
    Where events recur, `is_terminal` tells which rows end their member's life; otherwise every
    event does.
    """

    codes: Array
    weights: Array
    causes: Array
    entry: Array
    exit: Array
    inflation: Array
    is_terminal: Array | None = None

    @property
    def has_ended(self) -> Array:
        """Which rows end in an event that lowers the survival."""
        return self.causes > 0 if self.is_terminal is None else self.is_terminal

    @cached_property
    def n_at_risk(self) -> Array:
        return np.rint(self._at_risk(np.ones(len(self.exit)))).astype(np.int64)

    @cached_property
    def at_risk(self) -> Array:
        return self._at_risk(self.weights)

    @cached_property
    def left(self) -> Array:
        """The weight at risk that survives; infinite for none, as nothing then matters."""
        is_any = self.n_at_risk > np.bincount(self.exit, self.has_ended)
        return np.where(is_any, self.at_risk - self._events(self.has_ended), np.inf)

    @cached_property
    def survival(self) -> Array:
        return np.cumprod(np.where(np.isinf(self.left), 0, self.left / self.at_risk))

    def curve(self, kind: str, cause: int) -> tuple[Array, list[_Part]]:
        """Return a curve's values at each step, and the parts of the influence on them."""
        has_event, ones = self.has_ended, np.ones(len(self.at_risk))

        def part(factor: Array, counted: Array, slopes: Array) -> _Part:
            return _Part(
                factor, counted * slopes[self.exit], self._events(counted) * slopes / self.at_risk
            )

        if kind == "survival":
            return self.survival, [part(-self.survival, has_event, 1 / self.left)]
        if kind == "hazard":
            values = np.cumsum(self._events(has_event) / self.at_risk)
            return values, [part(ones, has_event, 1 / self.at_risk)]
        # An incidence and a mean count are both the sum of S(t-) dN / Y.
        slopes = np.append(1, self.survival[:-1]) / self.at_risk
        values = np.cumsum(slopes * self._events(self.causes == cause))
        if kind == "incidence":
            values = np.minimum(values, 1)
        own, of_all = (
            part(ones, self.causes == cause, slopes),
            part(ones, has_event, values / self.left),
        )
        joined = _Part(ones, own.jumps + of_all.jumps, own.rates + of_all.rates)
        return values, [joined, part(-values, has_event, 1 / self.left)]

    def errors(self, parts: list[_Part]) -> tuple[Array, Array]:
        """Return the standard error at each step, and the effective number of clusters at risk."""
        codes, steps, changes, coefs = self._changes(parts)
        changes = changes * self.inflation[codes]
        clusters, n_steps = Clusters(codes), len(self.at_risk)
        after = [clusters.running_sum(change) for change in changes]
        before, variance = after - changes, np.zeros(n_steps)
        for a, b in itertools.combinations_with_replacement(range(len(changes)), 2):
            sums = running_sum(
                np.bincount(steps, after[a] * after[b] - before[a] * before[b], n_steps)
            )
            variance += (1 + (a != b)) * coefs[a] * coefs[b] * sums
        # The last state is the weight at risk. Those who leave at a step still count at it.
        totals = running_sum(np.bincount(steps, changes[-1], n_steps))
        effective_clusters = np.where(
            sums > 1e-9 * sums.max(), totals**2 / np.maximum(sums, 1e-300), 0
        )
        first = effective_count(np.bincount(self.codes, self.weights * (self.entry == 0)))
        effective_clusters = np.clip(
            np.maximum(effective_clusters, np.append(first, effective_clusters[:-1])),
            1,
            self.n_at_risk,
        )
        return np.sqrt(np.maximum(variance, 0)), effective_clusters

    def influences(self, parts: list[_Part], time_weights: Any) -> Array:
        """Return the (clusters, k) influences on sums of the curve with `time_weights`."""
        codes, steps, changes, coefs = self._changes(parts)
        found = []
        for of_times in time_weights:
            tails = np.cumsum((coefs * of_times)[:, ::-1], axis=1)[:, ::-1]
            values = np.einsum("pn,pn->n", changes, tails.take(steps, axis=1))
            found.append(np.bincount(codes, values, len(self.inflation)))
        return np.column_stack(found)

    def variance_parts(self, kind: str, cause: int, time_weights: Any) -> list[Array]:
        """Return the clusters' parts in the working variance under each of `time_weights`.

        A cluster's variance at a step is taken to be proportional to its weight at risk.
        """
        values, (first, *_) = self.curve(kind, cause)
        if kind in ("incidence", "count"):  # only its own events, which carry most of the variance
            slopes = np.append(1, self.survival[:-1]) / self.at_risk
            rates = np.diff(values, prepend=0) * slopes / self.at_risk
        else:
            rates = first.rates / self.at_risk
        # The last point of a survival of zero has no variance, but says when the sum ends.
        factor = np.maximum(np.abs(first.factor), _LEAST_FACTOR)
        found = []
        for of_times in time_weights:
            tails = np.cumsum((factor * of_times)[::-1])[::-1]
            totals = np.append(0, np.cumsum(rates * tails**2))
            of_rows = self.weights * (totals[self.exit + 1] - totals[self.entry])
            found.append(np.bincount(self.codes, of_rows, len(self.inflation)))
        return found

    def df(self, kind: str, cause: int, n_steps: Array) -> Array:
        """Return Satterthwaite's df for the curve after each of these numbers of steps.

        Each costs a pass over the rows, so for very many the df are interpolated between some.
        """
        knots = np.unique(n_steps)
        if not len(knots):
            return np.empty(0)
        n_knots = max(_LEAST_KNOTS, _MOST_WORK // len(self.exit))
        if len(knots) > 2 * n_knots:  # the df change fastest at the end
            from_end = np.geomspace(1, len(knots), n_knots).astype(np.intp)
            evenly = np.linspace(0, len(knots) - 1, n_knots).astype(np.intp)
            knots = knots[np.union1d(evenly, len(knots) - from_end)]
        steps = np.arange(1, len(self.at_risk) + 1)
        weights = np.bincount(self.codes, self.weights, len(self.inflation))
        df = []
        for span in spans(len(knots), WORKSPACE // len(weights)):
            time_weights = (steps == knot for knot in knots[span])
            parts = np.transpose(self.variance_parts(kind, cause, time_weights))
            df.append(df_of_means(np.where(parts.any(axis=0), parts, weights[:, None])))
        return np.interp(n_steps, knots, np.concatenate(df))

    def _changes(self, parts: list[_Part]) -> tuple[Array, Array, Array, Array]:
        """Return each change's cluster and step, in order; its (states, n) sizes; and the coefs."""
        sums = [np.cumsum(part.rates) for part in parts]
        coefs = [part.factor for part in parts]
        coefs.append(
            -np.sum([part.factor * h for part, h in zip(parts, sums, strict=True)], axis=0)
        )
        own = [part.jumps - h[self.exit] for part, h in zip(parts, sums, strict=True)]
        leaving = self.weights * np.array([*own, -np.ones(len(self.exit))])
        # Rows that are there from the start enter together, as one change for their cluster.
        late = np.flatnonzero(self.entry)
        at_start = np.bincount(self.codes, self.weights * (self.entry == 0))
        starting = np.outer(np.eye(len(coefs))[-1], at_start)
        entering = self.weights[late] * np.array(
            [*(h[self.entry[late] - 1] for h in sums), np.ones(len(late))]
        )
        codes = np.concatenate([np.arange(len(at_start)), self.codes[late], self.codes])
        steps = np.concatenate(
            [np.zeros(len(at_start), dtype=np.intp), self.entry[late], self.exit]
        )
        order = stable_order(steps) if len(late) else slice(None)
        return (
            codes[order],
            steps[order],
            np.hstack([starting, entering, leaving])[:, order],
            np.array(coefs),
        )

    def _events(self, counted: Array) -> Array:
        return np.bincount(self.exit, self.weights * counted)

    def _at_risk(self, values: Array) -> Array:
        """Sum from the end, which keeps the tail accurate."""
        net = np.bincount(self.exit, values)
        net[:-1] -= np.bincount(self.entry, values, len(net))[1:]
        return running_sum(net[::-1])[::-1]


@storable("curve")
@dataclass(frozen=True)
class Curve:
    """The curves of one level, at its T distinct times.

    Attributes
    ----------
    times, n_left : (T,) the times, and how many members are yet to leave at each.
    entries : the members' sorted times of delayed entry, if any.
    rows : from which its influences follow.
    values, errors, effective_clusters : (causes, T); the last counts those at risk.
    n_events : (T,) the members' events of any cause.
    n_members : how many have any row here.
    n_terminal : how many of those have a terminal event, where events recur.
    """

    times: Array
    n_left: Array
    entries: Array
    rows: Rows
    values: Array
    errors: Array
    effective_clusters: Array
    n_events: Array
    n_members: int
    n_terminal: int | None = None

    @property
    def is_censored(self) -> Array:
        """(T,) whether some row then leaves with no event."""
        if self.n_terminal is None:
            return -np.diff(self.n_left, append=0) > self.n_events
        return np.bincount(self.rows.exit, (self.rows.causes == 0) & ~self.rows.has_ended) > 0

    def events_up_to(self, points: Array) -> Array:
        """Count the events at or before some times."""
        return self.look_up(np.cumsum(self.n_events)[None], points, 0)[0]

    def look_up(self, steps: Array, points: Array, before: float) -> Array:
        """Return the (causes, *points) values of a (causes, T) step function."""
        padded = np.pad(steps, [(0, 0), (1, 0)], constant_values=before)
        return padded[:, count_up_to(self.times, points)]
