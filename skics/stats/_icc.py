"""The intraclass correlation."""

from typing import Unpack

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.clusters import Clusters
from skics._estimates.quantities import Estimate
from skics._estimates.results import TestResult
from skics._estimates.wald import wald_test
from skics._inference.engine import inference_by_jackknife
from skics._inference.scales import LogVarianceRatio
from skics._inputs.containers import as_series, as_table
from skics._inputs.ids import MISSING, encode
from skics._inputs.keywords import Common, looked_up, refuse_weights, statistic
from skics._inputs.sample import Sample, name_of, read_sample

# A variance below this share of the squared range is rounding error.
_ROUNDING = 1e-24
_ONLY_COUNTS = (
    "Each cluster counts equally, and each member within it. For rows that count members, pass the "
    "counts as sample_weight, and each cluster's total as cluster_size."
)


@statistic()
def icc(x: Data, *, by: Data = None, **common: Unpack[Common]) -> TestResult:
    r"""Estimate the share of variance that lies between clusters, each of which counts equally.

    Clusters of one row are left out. Other weights are refused.

    Parameters
    ----------
    x : array-like of shape (n_samples,)
        The values. Two labels, such as "Y" and "N", count as 0 and 1.
    by : array-like of shape (n_samples,), default=None
        Each cluster's level, such as its arm. Differences between levels then do not count.
    {common}

    Returns
    -------
    result : TestResult
        A t test that the correlation is zero. The estimate may be negative. The interval comes
        from the cluster jackknife, on a log scale.

    See Also
    --------
    skics.effects.trial_means : Each arm's mean under both estimands of a trial.

    Notes
    -----
    The estimand is :math:`\sigma_b^2 / (\sigma_b^2 + \sigma_w^2)`. The estimate of
    :math:`\sigma_w^2` is the mean of the clusters' sample variances :math:`s_i^2`. That of
    :math:`\sigma_b^2` is the sample variance of the clusters' means, less the mean of
    :math:`s_i^2 / N_i`.

    The test and the confidence interval apply the delete-one-cluster jackknife to
    :math:`\log(\hat\sigma_b^2 / \hat\sigma_w^2 + c)`, where :math:`c` is the mean of :math:`1/N_i`.
    They use :math:`t` on :math:`M - k` degrees of freedom, for :math:`M` clusters in :math:`k`
    levels. This method is our own. It leaves out clusters of one row. With a skewed outcome the
    interval misses too often, as :ref:`validation` shows.

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups().frame
    >>> round(stats.icc("weight", groups="litter", by="treatment", data=pups).estimate, 2)
    0.56
    """
    sample = read_sample(common, {"by": by}, x=_as_numbers(looked_up(common, x=x)["x"]))
    if not _is_counted(sample):
        refuse_weights(common, "icc", _ONLY_COUNTS)
    if not (has_others := sample.clusters.n_members > 1).any():
        raise ValueError("Every cluster has one row, so nothing varies within one. Check groups.")
    sample = sample.subset(has_others[sample.clusters.codes])
    clusters, levels = sample.clusters, _levels_of_clusters(sample)
    x, members, sizes = sample.x - sample.x[0], clusters.members_per_row, clusters.n_members
    means, m, df = clusters.sum(members * x) / sizes, clusters.count, clusters.count - levels.count
    variances = clusters.sum(members * (x - means[clusters.codes]) ** 2) / (sizes - 1)
    deviations, peers = means - levels.mean(means)[levels.codes], levels.sizes[levels.codes]
    shift = float(np.mean(1 / sizes))

    def mean_of(values: Array) -> Array:
        """Return the mean of all clusters, and then that without each."""
        return np.append(values.mean(), (values.sum() - values) / (m - 1))

    with np.errstate(divide="ignore", invalid="ignore"):
        # A level loses its last cluster together with its own mean.
        lost = np.append(0, deviations**2 * peers / np.maximum(peers - 1, 1))
        spread = (deviations @ deviations - lost) / (df - np.append(0, peers > 1))
        between, within = spread - mean_of(variances / sizes), mean_of(variances)
        if (between / within + shift <= 0).any():
            # The small clusters vary most. With this shift, the logarithm is of spread / within.
            shift = float(np.max(mean_of(variances / sizes) / within))
        correlation = between[0] / (between[0] + within[0])
        scale, logs = LogVarianceRatio(shift), np.log(between / within + shift)
        # The jackknife is of the logarithm, and the delta method brings it back.
        inference = inference_by_jackknife(logs[1:, None] / scale.slope(correlation), df)
    estimate, reason = Estimate(correlation, inference, scale, null=0.0), None
    is_constant_within = within.min() <= _ROUNDING * np.abs(x).max() ** 2
    if is_constant_within or not 0 < estimate.standard_error < np.inf:
        reason = (
            "the ICC has no standard error, as the clusters are too few, or x varies in too few"
        )
    description = sample.describe("icc", options={"levels": levels.count})
    return wald_test(estimate, description, reason=reason)


def _is_counted(sample: Sample) -> bool:
    """Tell whether the rows are counts of members, and the stated sizes are whole clusters'."""
    clusters, stated = sample.clusters, sample.membership.cluster_size
    if sample.weighting != "cluster" or clusters.counts is None or stated is None:
        return False
    return clusters.is_constant_within(stated)


def _as_numbers(x: Data) -> Data:
    """Return two labels as 0 and 1, either way round, and anything else as it is."""
    if len(as_table(x).shape) != 1 or as_series(x).dtype.kind not in "OUST":
        return x
    codes, labels = encode(x, "x", None, are_levels=True)
    if len(labels) != 2:
        return x
    index = x.index if isinstance(x, pd.Series) else None
    return pd.Series(np.where(codes == MISSING, np.nan, codes), index, name=name_of(x))


def _levels_of_clusters(sample: Sample) -> Clusters:
    if not sample.factors:
        return Clusters(np.zeros(sample.clusters.count, dtype=np.intp))
    if not sample.clusters.is_constant_within(sample.by.codes):
        raise ValueError(
            "by must be the same in all the rows of a cluster, as an arm of a cluster trial is. To "
            "allow for anything else, pass a model's residuals as x."
        )
    return Clusters(sample.clusters.one_of_each(sample.by.codes))
