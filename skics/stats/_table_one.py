"""The descriptive table with which a paper opens."""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.checks import check_indexes, check_option
from skics._core.clusters import WEIGHTINGS, Clusters
from skics._core.docstrings import shared_docs
from skics._core.messages import listing
from skics._core.text import decimals, level_text
from skics._inputs.door import Table
from skics._inputs.formula.factors import (
    is_factor,
    read_factor,
    refuse_numbers_as_text,
)
from skics._inputs.formula.operands import as_operand
from skics._inputs.ids import is_missing
from skics._inputs.numeric import column_name, float_column
from skics._inputs.sample import Sample, read_sample
from skics.stats._moments import centred
from skics.stats._quantiles import quantile_of


@shared_docs
def table_one(
    frame: Data,
    *,
    groups: Data,
    by: Data = None,
    weighting: str = "cluster",
    medians: Collection[str] = (),
    nan_policy: str = "raise",
) -> pd.DataFrame:
    """Describe each column of a frame, overall and by level, as text for a paper.

    Numbers get a weighted mean and standard deviation. Text, Categoricals, booleans and columns of
    0 and 1 get weighted percentages. Each column is described on its own complete rows, which give
    the cluster sizes; a level's rows keep the weights of their whole clusters.

    Parameters
    ----------
    frame : data frame of shape (n_samples, n_columns)
        All its columns are described, but for those that ``groups`` and ``by`` name.
    groups : str, or array-like of shape (n_samples,)
        Each row's cluster id, or the name of their column.
    by : str, or array-like of shape (n_samples,), default=None
        Each row's level, or the name of their column.
    {weighting}
    medians : list of str, default=()
        The columns to give a median and quartiles instead.
    nan_policy : {"raise", "omit"}, default="raise"
        Whether a missing id or level is an error, or drops its row. Other gaps are counted.

    Returns
    -------
    table : DataFrame of shape (n_statistics, 1 + n_levels)
        Strings, indexed by variable and statistic. Rows, clusters and gaps are plain counts.

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups().frame[["litter", "weight", "sex"]]
    >>> stats.table_one(pups, groups="litter", by="sex").loc["Rows"].to_numpy().tolist()
    [['322', '151', '171']]
    """
    frame = Table(frame, "frame")
    if (names := frame.labels) is None:
        raise ValueError("frame must be a data frame, whose columns have names.")
    if repeated := [name for name, count in Counter(map(str, names)).items() if count > 1]:
        raise ValueError(f"frame has several columns named {listing(repeated)}. Rename them.")
    check_option("weighting", weighting, WEIGHTINGS)
    check_indexes(frame=frame.native, groups=groups, by=by)
    given = {"groups": groups, "by": by}
    taken = {k: frame.find(v, k) for k, v in given.items() if isinstance(v, str)}
    given |= {name: frame.series(position).array for name, position in taken.items()}
    medians = [medians] if isinstance(medians, str) else medians
    wanted = {frame.find(name, "medians") for name in medians}
    sample = read_sample(given["groups"], nan_policy, given["by"], frame=np.zeros(frame.shape[0]))
    rows = np.flatnonzero(sample.kept)
    if weighting == "first":
        rows, sample = rows[sample.clusters.first_rows], sample.first_rows()
    parts = [
        np.ones(len(rows), dtype=bool),
        *(sample.levels == k for k in range(len(sample.labels))),
    ]

    table = {
        ("Rows", ""): [f"{part.sum():,}" for part in parts],
        ("Clusters", ""): [f"{len(np.unique(sample.clusters.codes[part])):,}" for part in parts],
    }
    for position, name in enumerate(names):
        if position not in taken.values():
            column = frame.series(position).take(rows)
            cells = _describe(
                column, column_name("frame", name), sample, weighting, parts, position in wanted
            )
            table |= {(str(name), statistic): row for statistic, row in cells.items()}
    index = pd.MultiIndex.from_tuples(table, names=["variable", "statistic"])
    return pd.DataFrame(list(table.values()), index, ["Overall", *map(level_text, sample.labels)])


def _describe(
    column: pd.Series,
    name: str,
    sample: Sample,
    weighting: str,
    parts: list[Array],
    by_median: bool,
) -> dict[str, list[str]]:
    """Return one column's statistics, each with a cell for every part of the rows."""
    missing, cells = is_missing(column), {}
    if not missing.all():
        values = as_operand(column[~missing])
        weights = Clusters(sample.clusters.codes[~missing]).weights(weighting)
        shares = [w / w.sum() if (w := weights * part[~missing]).any() else None for part in parts]
        if by_median or not (is_factor(values) or values.isin([0, 1]).all()):
            x, statistic = float_column(values, name, None), _quartiles if by_median else _mean
            places = max(decimals(_spread(x, weights, by_median)), 1)
            label = "median (Q1 to Q3)" if by_median else "mean (SD)"
            cells[label] = ["" if w is None else statistic(x, w, f"z.{places}f") for w in shares]
        else:
            refuse_numbers_as_text(values, name, " If they are labels, make it a Categorical.")
            codes, levels = read_factor(values, name)
            percents = [w if w is None else 100 * np.bincount(codes, w) for w in shares]
            for at, level in enumerate(levels):
                cells[level_text(level)] = ["" if p is None else f"{p[at]:.1f}%" for p in percents]
    if missing.any():
        cells["(missing rows)"] = [f"{missing[part].sum():,}" for part in parts]
    return cells


def _spread(x: Array, weights: Array, by_median: bool) -> float:
    """Return the size whose first two digits must show. Outliers have no say about quartiles."""
    if not by_median:
        return float(x.std())
    low, high = quantile_of(x, weights, np.array([0.25, 0.75]))
    return float(min(high - low or abs(high) or np.inf, x.std()))


def _mean(x: Array, weights: Array, form: str) -> str:
    mean, deviations = centred(x, weights)
    return f"{mean:{form}} ({np.sqrt(weights @ deviations**2):{form}})"


def _quartiles(x: Array, weights: Array, form: str) -> str:
    low, middle, high = quantile_of(x, weights, np.array([0.25, 0.5, 0.75]))
    return f"{middle:{form}} ({low:{form}} to {high:{form}})"
