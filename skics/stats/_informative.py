"""A test of whether cluster size is informative."""

from dataclasses import dataclass
from typing import Unpack, cast

import numpy as np

from skics._core.arrays import CACHE_SIZE, EPS, Array, Data, spans
from skics._core.checks import check_count
from skics._core.messages import undefined
from skics._core.ties import Ties
from skics._estimates.results import TestResult
from skics._estimates.wald import joint_result
from skics._inference.engine import (
    NO_TEST,
    WaldTest,
)
from skics._inference.pooled_variance import PooledVariance, check_variance
from skics._inputs.keywords import Common, statistic
from skics._inputs.membership import warn_if_sizes_are_one
from skics._inputs.sample import read_sample
from skics._resampling.parallel import check_parallel, run_chunks
from skics._resampling.sampler import Sampler, generator, read_seed
from skics.stats._degenerate import why_untestable


@statistic()
def informative_size_test(
    x: Data,
    n_resamples: int = 999,
    rng: Data = None,
    *,
    variance: str = "auto",
    n_jobs: int | None = None,
    verbose: int = 0,
    **common: Unpack[Common],
) -> TestResult:
    r"""Test that a typical row has the same distribution as a typical cluster's typical member.

    The statistic is the largest distance between the two distribution functions, and is calibrated
    by giving each cluster a random sign. The test sees only the kind of informativeness that
    changes a weighted answer, and a large p-value is no proof that there is none.

    Parameters
    ----------
    {x}
    n_resamples : int, default=999
        The number of random signings. The p-value is at least ``1 / (1 + n_resamples)``.
    variance : {"auto", "robust", "pooled"}, default="auto"
        "robust" changes only signs. "pooled" also permutes the clusters' variances, which
        rare values need. "auto" pools where the statistic is skewed.
    {draw_options}
    {common}

    Returns
    -------
    result : TestResult
        The p-value is 1 if all clusters have the same size.

    See Also
    --------
    skics.diagnostics.weighting_test : The same question, given covariates.

    Notes
    -----
    The statistic is :math:`\max_t |F_c(t) - F_o(t)|`, where :math:`F_c` and :math:`F_o` are the
    cluster-weighted and observation-weighted distribution functions. If :math:`b` of :math:`B`
    random signings give a statistic at least as large, the p-value is :math:`(1 + b)/(1 + B)`.
    Nevalainen, Oja and Datta use a balanced bootstrap instead, so the calibration is our own; see
    :ref:`validation`.

    References
    ----------
    {nevalainen_2017}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pbc = datasets.load_pbc_visits()
    >>> stats.informative_size_test(pbc.target, groups=pbc.groups, rng=0).pvalue
    0.001
    """
    check_count("n_resamples", n_resamples, 1)
    check_parallel(n_jobs, verbose)
    check_variance(variance)
    seed, sample = read_seed(rng, "rng"), read_sample(common, x=x)
    if sample.weighting != "cluster":
        raise ValueError("This test compares two weightings, so leave out weighting.")
    clusters, ties = sample.clusters, Ties.of(sample.x)
    description = sample.describe("informative_size_test")
    if reason := why_untestable(clusters, x=sample.x):
        undefined(reason)
        return joint_result(NO_TEST, None, description)
    warn_if_sizes_are_one(sample.membership)

    weights, ends = sample.weights(), ties.ends
    steps = weights - sample.weights("observation")
    steps[np.abs(steps) < 8 * EPS * weights] = 0
    weighted_cdf = np.cumsum(weights[ties.order])[ends]
    # Signs go to clusters by their content, so that row order and ids do not move the p-value.
    arranged = Sampler.by_content(clusters, [sample.x, *sample.membership.amounts.values()]).codes
    codes, standard_deviations = np.argsort(arranged)[clusters.codes[ties.order]], None
    middle = np.abs(weighted_cdf[:-1] - 0.5).argmin() if len(ends) > 1 else 0
    below = (ties.dense() <= middle) - weighted_cdf[middle]
    counts = clusters.members_per_row
    score = PooledVariance((steps / counts)[:, None], below[:, None], clusters, weights / counts)
    if score.is_to_pool(variance):
        rho = score.correlation
        variances = rho * clusters.sum(steps) ** 2 + (1 - rho) * clusters.sum(steps**2 / counts)
        standard_deviations = np.sqrt(variances)[arranged]
    gaps = _Gaps(
        seed,
        codes,
        steps[ties.order],
        ends,
        clusters.sum(steps)[arranged],
        weighted_cdf,
        standard_deviations,
    )
    statistic = float(np.abs(np.cumsum(gaps.steps)[ends]).max())
    label = "Random signs" if verbose else None
    chunks = run_chunks(
        gaps, n_resamples, least=CACHE_SIZE // len(codes), n_jobs=n_jobs, label=label
    )
    n_as_large = int((np.concatenate(list(chunks)) >= statistic * (1 - 1e-9) - 1e-15).sum())
    pvalue = (1 + n_as_large) / (1 + n_resamples)
    return joint_result(WaldTest(statistic, pvalue, None), None, description)


@dataclass(frozen=True)
class _Gaps:
    """The rows in order of value, with each one's cluster and step in the gap between the curves.

    `excess` sums each cluster's steps. `standard_deviations` holds each one's working value, if
    the variance is to be pooled.
    """

    seed: int
    codes: Array
    steps: Array
    ends: Array
    excess: Array
    weighted_cdf: Array
    standard_deviations: Array | None

    def __call__(self, draws: slice) -> Array:
        """Return the statistic under some draws, each of which depends only on its number."""
        stream, m, found = generator(self.seed), len(self.excess), []
        cast(np.random.PCG64, stream.bit_generator).advance(draws.start * m)
        for batch in spans(draws.stop - draws.start, CACHE_SIZE // len(self.codes)):
            uniform = stream.random((batch.stop - batch.start, m))
            signs = np.where(uniform < 0.5, -1.0, 1.0)
            if self.standard_deviations is not None:
                # Each cluster takes another's standard deviation.
                used = np.flatnonzero(self.standard_deviations)
                own = self.standard_deviations[used]
                others = np.argsort(uniform[:, used] % 0.5, axis=1)
                signs[:, used] *= own[others] / own
            gaps = signs.take(self.codes, axis=1)
            gaps *= self.steps
            gaps = np.cumsum(gaps, axis=1, out=gaps).take(self.ends, axis=1)
            gaps -= np.outer(signs @ self.excess, self.weighted_cdf)
            found.append(np.abs(gaps, out=gaps).max(axis=1))
        return np.concatenate(found)
