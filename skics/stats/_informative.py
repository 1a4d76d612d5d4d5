"""A test of whether cluster size is informative."""

from functools import partial
from typing import cast

import numpy as np

from skics._core.arrays import CACHE_SIZE, Array, Data, spans
from skics._core.checks import check_count
from skics._core.docstrings import shared_docs
from skics._core.results import TestResult
from skics._core.ties import Ties
from skics._inputs.membership import warn_if_sizes_are_one
from skics._inputs.sample import read_sample
from skics._resampling.parallel import check_parallel, run_chunks
from skics._resampling.sampler import Sampler, generator, read_seed
from skics.stats._degenerate import undefined, why_untestable


@shared_docs
def informative_size_test(
    x: Data,
    n_resamples: int = 999,
    rng: Data = None,
    *,
    groups: Data,
    nan_policy: str = "raise",
    n_jobs: int | None = None,
    verbose: int = 0,
) -> TestResult:
    """Test that a typical row has the same distribution as a typical cluster's typical member.

    The statistic is the largest gap between the two distribution functions, and is calibrated by
    giving each cluster a random sign. The test sees only the kind of informativeness that changes
    a weighted answer, and a large p-value is no proof that there is none.

    Parameters
    ----------
    {x}
    n_resamples : int, default=999
        The number of random signings. The p-value is at least ``1 / (1 + n_resamples)``.
    {groups}
    {draw_options}

    Returns
    -------
    result : TestResult
        The p-value is 1 if all clusters have the same size.

    See Also
    --------
    skics.diagnostics.weighting_test : The same question, given covariates.

    References
    ----------
    Nevalainen, Oja and Datta (2017), whose statistic TF this is.

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pbc = datasets.load_pbc_visits()
    >>> stats.informative_size_test(pbc.target, groups=pbc.groups, rng=0).pvalue
    0.001
    """
    check_count("n_resamples", n_resamples, 1)
    check_parallel(n_jobs, verbose)
    seed, sample = read_seed(rng, "rng"), read_sample(groups, nan_policy, x=x)
    clusters, ties = sample.clusters, Ties.of(sample.x)
    m, n = clusters.count, len(sample.x)
    if reason := why_untestable(clusters, x=sample.x):
        return TestResult(statistic=undefined(reason), pvalue=np.nan, n_clusters=m)

    warn_if_sizes_are_one(clusters.sizes)
    # Signs go to clusters by their content, so that row order and ids do not move the p-value.
    arranged = Sampler.by_content(clusters, [sample.x]).codes
    codes = np.argsort(arranged)[clusters.codes[ties.order]]
    sizes, ends = clusters.sizes[arranged], ties.ends
    excess = (n - m * sizes) / (m * n)
    steps = (excess / sizes)[codes]
    weighted_cdf = np.cumsum(1 / (m * sizes)[codes])[ends]
    statistic = float(np.abs(np.cumsum(steps)[ends]).max())

    work = partial(_largest_gaps, seed, codes, steps, ends, excess, weighted_cdf)
    label = "Random signs" if verbose else None
    gaps = np.concatenate(
        list(run_chunks(work, n_resamples, least=CACHE_SIZE // n, n_jobs=n_jobs, label=label))
    )
    n_as_large = int((gaps >= statistic * (1 - 1e-9) - 1e-15).sum())
    return TestResult(
        statistic=statistic, pvalue=(1 + n_as_large) / (1 + n_resamples), n_clusters=m
    )


def _largest_gaps(
    seed: int,
    codes: Array,
    steps: Array,
    ends: Array,
    excess: Array,
    weighted_cdf: Array,
    draws: slice,
) -> Array:
    """Return the statistic under some draws of signs, each of which depends only on its number."""
    stream, m, found = generator(seed), len(excess), []
    cast(np.random.PCG64, stream.bit_generator).advance(draws.start * m)
    for batch in spans(draws.stop - draws.start, CACHE_SIZE // len(codes)):
        signs = np.where(stream.random((batch.stop - batch.start, m)) < 0.5, -1.0, 1.0)
        gaps = signs.take(codes, axis=1)
        gaps *= steps
        gaps = np.cumsum(gaps, axis=1, out=gaps).take(ends, axis=1)
        gaps -= np.outer(signs @ excess, weighted_cdf)
        found.append(np.abs(gaps, out=gaps).max(axis=1))
    return np.concatenate(found)
