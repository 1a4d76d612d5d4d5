"""A table of descriptive statistics."""

from typing import Unpack

import numpy as np
import pandas as pd

from skics._core.arrays import Data
from skics._core.quantiles import quantile_of
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Columns, Sample
from skics.stats._moments import centred, error_of_mean

_ROWS = ["count", "n_clusters", "mean", "std", "sem", "min", "25%", "50%", "75%", "max"]


@statistic()
def describe(X: Data, **common: Unpack[Common]) -> pd.DataFrame:
    """Tabulate weighted summaries, laid out as in ``DataFrame.describe``.

    Parameters
    ----------
    X : array-like of shape (n_samples,) or (n_samples, n_columns)
        The values. Each column is treated by itself.
    {common}

    Returns
    -------
    table : DataFrame of shape (10, n_columns)
        Rows ``count, n_clusters, mean, std, sem, min, 25%, 50%, 75%, max``.

    See Also
    --------
    skics.stats.table_one : Weighted summaries, as text for a paper.
    skics.stats.mean : The weighted mean.
    skics.stats.quantile : Weighted quantiles.

    Notes
    -----
    The rows are the results of ``mean``, ``std``, ``sem`` and ``quantile``, whose pages give the
    formulas. ``count`` and ``n_clusters`` are not weighted; with ``weighting="first"``, both
    count the first rows.

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pbc = datasets.load_pbc_visits()
    >>> table = stats.describe(pbc.frame[["bili", "albumin"]], groups=pbc.groups)
    >>> table.loc["mean", "bili"].round(2).item()
    4.46
    """
    columns = Columns.read(X, common, "X")
    summaries = [_summary(sample) for sample in columns.each()]
    name = columns.given.name if isinstance(columns.given, pd.Series) else None
    labels = columns.labels if name is None else [name]
    return pd.DataFrame(np.transpose(summaries), index=_ROWS, columns=labels)


def _summary(sample: Sample) -> list[float]:
    x, weights = sample.x, sample.weights()
    (mean, deviations), counted = centred(x, weights), x if weights.all() else x[weights > 0]
    spread = (weights @ deviations**2) ** 0.5
    error = error_of_mean(weights * deviations, sample.clusters)
    quartiles = quantile_of(x, weights, np.array([0.25, 0.5, 0.75]))
    return [
        sample.clusters.count if sample.weighting == "first" else sample.membership.sizes.sum(),
        sample.clusters.count,
        mean,
        spread,
        error,
        counted.min(),
        *quartiles,
        counted.max(),
    ]
