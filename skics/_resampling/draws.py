"""Within-cluster resampling and the cluster bootstrap, for any procedure."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from skics._core.arrays import Array, check_memory, spans
from skics._core.messages import Notice, is_main_thread, warn
from skics._resampling.parallel import run_chunks
from skics._resampling.sampler import Sampler, generator
from skics.exceptions import FailedDrawsWarning

# What a fit or a statistic raises when the rows it was given do not suit it.
DRAW_ERRORS = (ValueError, ArithmeticError)


@dataclass
class Tally:
    """What some draws produced.

    Attributes
    ----------
    rows : (n, d) arrays, with a row for each successful draw.
    totals : named sums over the successful draws.
    models : every fitted model of another library.
    example : the first value, to give the shape of all.
    failures : the number of failed draws, by cause.
    notices : the number of warnings, by category and text.
    unheard_in : the processes whose threads could not collect other libraries' warnings.
    """

    rows: list[Array] = field(default_factory=list)
    totals: dict[str, Array] = field(default_factory=dict)
    models: list[Any] = field(default_factory=list)
    example: Any = None
    failures: Counter[str] = field(default_factory=Counter)
    notices: Counter[Notice] = field(default_factory=Counter)
    unheard_in: set[int] = field(default_factory=set)

    @classmethod
    def of(cls, parts: Iterable["Tally"]) -> "Tally":
        """Join tallies in order."""
        whole = cls()
        for part in parts:
            whole.rows += part.rows
            whole.models += part.models
            whole.example = part.example if whole.example is None else whole.example
            whole.failures += part.failures
            whole.notices += part.notices
            whole.unheard_in |= part.unheard_in
            whole.add(**part.totals)
        return whole

    def add(self, **totals: Array) -> None:
        """Add to the named sums."""
        for name, value in totals.items():
            self.totals[name] = self.totals.get(name, 0) + value

    def fail(self, error: Exception) -> None:
        """Count a draw that raised, unless the fault lies in an argument and not in the rows."""
        if isinstance(error, TypeError):  # scikit-learn's error for a bad parameter is both kinds
            raise error
        self.failures[f"{type(error).__name__}: {error}"] += 1

    def table(self) -> Array:
        """Return the (successful draws, d) values."""
        return np.concatenate(self.rows)

    def report(self, total: int, what: str) -> None:
        """Raise if over half of the draws failed, and otherwise warn once of each trouble."""
        if n_failed := self.failures.total():
            cause = self.failures.most_common(1)[0][0].rstrip(".")
            failure = f"{n_failed} of {total} {what} failed, most often because of this: {cause}."
            if 2 * n_failed > total:
                raise ValueError(
                    f"{failure} With over half missing, the rest would mislead. Merge rare levels, "
                    "use fewer terms, or use a method that weights all the rows."
                )
            warn(f"{failure} They were left out, which can bias the result.", FailedDrawsWarning)
        commonest = {category: text for (category, text), _ in self.notices.most_common()[::-1]}
        for category, text in commonest.items():
            count = sum(n for (other, _), n in self.notices.items() if other is category)
            kind = category if category.__module__.startswith(("skics", "sklearn")) else UserWarning
            warn(f"{count} time(s) in {total} {what}: {text}", kind)


class Procedure(Protocol):
    """What to compute from one row of each cluster."""

    @property
    def batch_size(self) -> int:
        """How many draws to take in one call."""

    def __call__(self, rows: Array, seed: int, first: int) -> Tally:
        """Evaluate (draws, clusters) row numbers; `seed` and `first` identify the draws."""


@dataclass(frozen=True)
class Resampling:
    """A source of draws, with the seed and the means to run them."""

    sampler: Sampler
    seed: int
    n_jobs: int | None = 1
    verbose: int = 0

    def within_clusters(self, procedure: Procedure, n_resamples: int) -> Tally:
        """Evaluate draws of one row per cluster."""
        work = partial(_within_chunk, procedure, self.sampler, self.seed)
        return self._run(work, n_resamples, procedure.batch_size, "Resampling")

    def bootstrap(self, evaluate: Callable[[Sampler, int], Tally], n_bootstrap: int) -> Array:
        """Tabulate values on samples of whole clusters; `evaluate` also gets a seed of its own."""
        work = partial(_bootstrap_chunk, evaluate, self.sampler, self.seed)
        tally = self._run(work, n_bootstrap, 1, "Bootstrap")
        tally.report(n_bootstrap, "bootstrap samples")
        return tally.table()

    def bootstrap_averages(self, procedure: Procedure, n_resamples: int, n_bootstrap: int) -> Array:
        """Tabulate the average over draws within clusters, on each sample of whole clusters."""
        return self.bootstrap(partial(_average, procedure, n_resamples), n_bootstrap)

    def _run(self, work: Callable[[slice], Tally], total: int, least: int, label: str) -> Tally:
        shown = label if self.verbose else None
        # Other libraries change the filters briefly, and threads can restore them out of order.
        with warnings.catch_warnings() if is_main_thread() else nullcontext():
            return Tally.of(run_chunks(work, total, least=least, n_jobs=self.n_jobs, label=shown))


def check_table_size(n_draws: int, n_values: int, argument: str) -> None:
    """Refuse a table of draws that could not fit in memory."""
    check_memory(
        3.0 * n_draws * n_values,
        f"A table of {n_draws:,} draws by {n_values:,} values",
        f"Lower {argument}, or estimate fewer values.",
    )


def between(table: Array) -> Array:
    """Return the covariance between the rows of a table of draws."""
    centred = table - table[0]  # exact for a constant column
    centred -= centred.mean(axis=0)
    return centred.T @ centred / (len(table) - 1 or np.nan)


def _within_chunk(procedure: Procedure, sampler: Sampler, seed: int, chunk: slice) -> Tally:
    batches = (
        slice(chunk.start + span.start, chunk.start + span.stop)
        for span in spans(chunk.stop - chunk.start, procedure.batch_size)
    )
    return Tally.of(procedure(sampler.draw(seed, batch), seed, batch.start) for batch in batches)


def _bootstrap_chunk(
    evaluate: Callable[[Sampler, int], Tally], sampler: Sampler, seed: int, chunk: slice
) -> Tally:
    streams = (generator(seed, 0, number) for number in range(chunk.start, chunk.stop))
    return Tally.of(evaluate(sampler.bootstrap(rng), int(rng.integers(2**63))) for rng in streams)


def _average(procedure: Procedure, n_resamples: int, sampler: Sampler, seed: int) -> Tally:
    draws = _within_chunk(procedure, sampler, seed, slice(0, n_resamples))
    if 2 * draws.failures.total() > n_resamples:
        return Tally(failures=Counter([draws.failures.most_common(1)[0][0]]))
    return Tally(rows=[draws.table().mean(axis=0, keepdims=True)])
