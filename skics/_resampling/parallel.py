"""Run numbered jobs through joblib, with a progress bar and results that ignore `n_jobs`."""

import math
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config
from tqdm import tqdm

from skics._core.arrays import spans

Result = TypeVar("Result")

# Chunks fix the order of summation, so their size must not depend on the workers.
_MOST_CHUNKS = 100
# Each task carries the data. A few for each worker balance the load and move the bar.
_TASKS_PER_WORKER = 4


def check_parallel(n_jobs: Any, verbose: Any) -> None:
    """Check the two arguments that control `run_chunks`."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None or a non-zero integer (-1: all cores); got {n_jobs!r}."
        )
    if not isinstance(verbose, Integral) or int(verbose) < 0:
        raise ValueError(f"verbose must be 0, or 1 for a progress bar; got {verbose!r}.")


def run_chunks(
    work: Callable[[slice], Result],
    total: int,
    *,
    least: int = 1,
    n_jobs: int | None = 1,
    label: str | None = None,
    unit: str = "draw",
) -> Iterator[Result]:
    """Yield `work` of each chunk of ``range(total)`` in order; a `label` turns the bar on."""
    chunks = list(spans(total, max(least, math.ceil(total / _MOST_CHUNKS))))
    workers = 1 if n_jobs == 1 else effective_n_jobs(n_jobs)
    if workers == 1 or len(chunks) == 1:
        results: Iterator[Result] = map(work, chunks)
    else:
        try:
            parallel = Parallel(n_jobs, return_as="generator", batch_size=1)
        except ValueError:  # a backend that returns all results at once
            parallel = Parallel(n_jobs, batch_size=1)
        tasks = spans(len(chunks), math.ceil(len(chunks) / (_TASKS_PER_WORKER * workers)))
        # scikit-learn's own Parallel would carry the settings, but resets the warning filters.
        config = get_config()
        batches = parallel(delayed(_run_all)(work, chunks[task], config) for task in tasks)
        results = (result for batch in batches for result in batch)
    if label is None:
        yield from results
        return
    with tqdm(total=total, desc=label, unit=unit) as bar:
        for result, chunk in zip(results, chunks, strict=True):
            bar.update(chunk.stop - chunk.start)
            yield result


def _run_all(
    work: Callable[[slice], Result], chunks: list[slice], config: dict[str, Any]
) -> list[Result]:
    with config_context(**config):
        return [work(chunk) for chunk in chunks]
