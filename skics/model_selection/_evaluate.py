"""Fit every candidate in every fold, and gather the losses by cluster."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn import config_context
from sklearn.exceptions import FitFailedWarning

from skics._core.arrays import Array
from skics._core.checks import check_option
from skics._core.clusters import WEIGHTINGS
from skics._core.messages import Notice, collect_warnings, listing, warn
from skics._resampling.parallel import run_chunks
from skics.model_selection._candidates import Candidate
from skics.model_selection._held_out import HeldOut
from skics.model_selection._measures import Measure
from skics.model_selection._path import Path
from skics.model_selection._splits import Split
from skics.model_selection._study import Study

_NAN_SCORE = (
    "Its score is NaN in some fold, as when that has one class or no events. Use "
    "cv=ClusterKFold(stratify=True), with no more folds than there are clusters that have the "
    "rarer outcome."
)


class _Trial(NamedTuple):
    """One candidate in one fold: by measure, its score, and any sums of losses or any failure."""

    split: int
    candidate: int
    scores: Array
    sums: dict[int, Array]
    failures: dict[int, str]
    seconds: tuple[float, float]


@dataclass
class Evaluation:
    """What cross-validation found, for C candidates, S measures and K splits.

    Attributes
    ----------
    rows : all that count, held out or not.
    fold_scores : (C, S, K).
    seconds : (C, 2, K) for fitting and for scoring.
    times_held_out : for each cluster.
    sums : by candidate and measure, the (clusters, outcomes) losses, added over the splits.
    failures : by candidate and measure, the first reason that there is no score.
    """

    study: Study
    candidates: list[Candidate]
    measures: dict[str, Measure]
    weighting: str
    rows: HeldOut
    fold_scores: Array
    seconds: Array
    times_held_out: Array
    sums: dict[tuple[int, int], Array] = field(default_factory=dict)
    failures: dict[tuple[int, int], str] = field(default_factory=dict)

    def add(self, trial: _Trial, is_held_out: Array) -> None:
        self.fold_scores[trial.candidate, :, trial.split] = trial.scores
        self.seconds[trial.candidate, :, trial.split] = trial.seconds
        for measure, sums in trial.sums.items():
            if (key := (trial.candidate, measure)) not in self.sums:
                self.sums[key] = np.zeros((len(is_held_out), sums.shape[1]))
            self.sums[key][is_held_out] += sums
        for measure, cause in trial.failures.items():
            self.failures.setdefault((trial.candidate, measure), cause)


@dataclass(frozen=True)
class _Work:
    """Each task is one split, and the positions of some candidates in the order of fitting."""

    study: Study
    rows: HeldOut
    candidates: list[Candidate]
    measures: list[Measure]
    splits: list[Split]
    tasks: list[tuple[int, list[int]]]

    def __call__(self, chunk: slice) -> tuple[list[_Trial], list[Notice]]:
        with collect_warnings() as notices, config_context(enable_metadata_routing=False):
            trials = [trial for task in self.tasks[chunk] for trial in self._run(*task)]
        return trials, list(dict.fromkeys(notices))

    def _run(self, split: int, positions: list[int]) -> Iterator[_Trial]:
        held_out = self.rows.of_clusters(self.splits[split].is_held_out)
        path = Path(*map(self.study.rows.take, (self.splits[split].train, held_out.origin)))
        for position in positions:
            yield self._try(path, held_out, split, position)

    def _try(self, path: Path, held_out: HeldOut, split: int, position: int) -> _Trial:
        scores, sums, start = np.full(len(self.measures), np.nan), {}, time.perf_counter()
        try:
            predictions = path.fit(self.candidates[position])
        except Exception as error:  # an estimator may raise anything
            failures = dict.fromkeys(range(len(scores)), cause_of(error))
            return _Trial(split, position, scores, {}, failures, (time.perf_counter() - start, 0))
        failures, fitted = {}, time.perf_counter()
        for number, measure in enumerate(self.measures):
            try:
                scores[number], losses = measure.on_fold(predictions, held_out)
            except Exception as error:
                failures[number] = cause_of(error)
                continue
            if losses is not None:
                sums[number] = losses
            elif not np.isfinite(scores[number]):
                failures[number] = _NAN_SCORE
        seconds = fitted - start, time.perf_counter() - fitted
        return _Trial(split, position, scores, sums, failures, seconds)


def evaluate(
    study: Study,
    candidates: list[Candidate],
    measures: dict[str, Measure],
    splits: list[Split],
    weighting: str,
    n_jobs: int | None,
    verbose: int = 0,
) -> Evaluation:
    """Cross-validate. A candidate that fails gets a warning, unless all do."""
    check_option("weighting", weighting, WEIGHTINGS)
    rows = HeldOut.of(study.truth, weighting)
    for measure in measures.values():
        measure.check(rows)
    shape = len(candidates), len(measures), len(splits)
    found = Evaluation(
        study,
        candidates,
        measures,
        weighting,
        rows,
        fold_scores=np.full(shape, np.nan),
        seconds=np.zeros((len(candidates), 2, len(splits))),
        times_held_out=np.sum([split.is_held_out for split in splits], axis=0),
    )
    for position, error in study.failures.items():
        found.failures |= {(position, at): cause_of(error) for at in range(len(measures))}

    usable = [position for position in range(len(candidates)) if position not in study.failures]
    shares = _shares(candidates, usable, math.ceil(effective_n_jobs(n_jobs) / len(splits)))
    tasks = [(split, positions) for split in range(len(splits)) for positions in shares]
    work = _Work(study, rows, candidates, [*measures.values()], splits, tasks)
    label = f"{len(usable)} candidates" if verbose else None
    unit = "fold" if len(shares) == 1 else "batch"
    for trials, notices in run_chunks(work, len(tasks), n_jobs=n_jobs, label=label, unit=unit):
        for trial in trials:
            found.add(trial, splits[trial.split].is_held_out)
        for category, message in notices:
            warn(message, category)
    _report_failures(found)
    return found


def cause_of(error: Exception) -> str:
    """Return an error as text, which any worker can send back."""
    return f"{type(error).__name__}: {error}"


def _shares(candidates: list[Candidate], usable: list[int], n_shares: int) -> list[list[int]]:
    """Put candidates with work in common side by side, and share them out among workers.

    A run of warm starts is never divided, so that the workers cannot change a result.
    """
    first_seen: dict[Any, int] = {}
    runs: dict[tuple[int, ...], list[int]] = {}
    for position in usable:
        keys = candidates[position].keys
        stages = (keys[: depth + 1] for depth in range(len(keys)))
        runs.setdefault(tuple(first_seen.setdefault(one, position) for one in stages), []).append(
            position
        )
    ordered = [runs[place] for place in sorted(runs)]
    parts = np.array_split(np.arange(len(ordered)), min(n_shares, len(ordered)))
    return [[position for run in part for position in ordered[run]] for part in parts]


def _report_failures(found: Evaluation) -> None:
    by_cause: dict[str, list[Any]] = {}
    for (position, _), cause in sorted(found.failures.items()):
        by_cause.setdefault(cause, []).append(found.candidates[position].name)
    if len(found.failures) == len(found.candidates) * len(found.measures):
        cause, names = next(iter(by_cause.items()))
        kind = TypeError if cause.startswith(TypeError.__name__) else ValueError
        raise kind(f"Every candidate failed, {names[0]!r} as follows. {cause}")
    for cause, names in by_cause.items():
        warn(
            f"{listing(dict.fromkeys(names))} failed, and so scores NaN. {cause}", FitFailedWarning
        )
