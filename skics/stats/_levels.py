"""Tables of clusters by levels, for comparisons."""

import numpy as np

from skics._core.arrays import Array, Data, check_memory
from skics._core.checks import check_option
from skics._core.clusters import WEIGHTINGS
from skics._core.messages import listing
from skics._core.results import TestResult, check_joint_size, joint_test
from skics._inputs.sample import Sample, read_sample


def read_levels(
    by: Data,
    groups: Data,
    nan_policy: str,
    instead: str | None = None,
    weighting: str = "cluster",
    name: str = "by",
    **columns: Data,
) -> Sample:
    """Read a sample of two levels or more; exactly two if another function serves `instead`."""
    if by is None:
        raise ValueError(f"{name} must hold each row's level; got None.")
    check_option("weighting", weighting, WEIGHTINGS)
    sample = read_sample(groups, nan_policy, by, name, **columns)
    if weighting == "first":
        sample = sample.first_rows()
    k, m = len(sample.labels), sample.clusters.count
    if k < 2 or (instead and k > 2):
        remedy = f"Use {instead} for more." if k > 2 else f"Check that {name} is the right column."
        raise ValueError(
            f"{name} must have {'exactly' if instead else 'at least'} two levels, but has {k}: "
            f"{listing(sample.labels)}. {remedy}"
        )
    if m > 1:
        check_joint_size(k - 1, m, name)
    check_memory(
        6.0 * m * k, f"A table of {m:,} clusters by {k:,} levels", f"Merge levels of {name}."
    )
    return sample


def by_level(sample: Sample, values: Array | None = None) -> Array:
    """Return the (clusters, levels) sums of one value per row, or the counts of rows."""
    shape = (sample.clusters.count, len(sample.labels))
    cells = sample.clusters.codes * shape[1] + sample.levels
    return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape)


def chi_square_result(form: float, df: int, sample: Sample) -> TestResult:
    """Refer a quadratic form in a sample's levels to chi-square."""
    statistic, pvalue, df = joint_test(form, df, np.inf)
    m = sample.clusters.count
    return TestResult(statistic=statistic, pvalue=pvalue, n_clusters=m, df=df, levels=sample.labels)
