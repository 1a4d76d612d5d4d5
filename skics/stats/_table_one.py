"""The descriptive table with which a paper opens."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.messages import listing
from skics._core.names import level_text
from skics._display.table import NOTES
from skics._display.text import (
    LAYOUTS,
    NOT_ESTIMABLE,
    check_labels,
    indented,
    journal_table,
    number_text,
)
from skics._inputs.keywords import Common, looked_up, statistic
from skics._inputs.numeric import column_name
from skics._inputs.sample import Sample, read_sample
from skics._inputs.table import Table
from skics.stats._degenerate import warn_if_occasions
from skics.stats._levels import by_level
from skics.stats._table_cells import Variable, describe_column, describe_numbers

Variables = list[tuple[str, Variable]]
# Weights from a fitted model leave differences of about a billionth of this where there are none.
_GAP_UNIT = 100


@statistic()
def table_one(
    frame: Data,
    *,
    by: Data = None,
    medians: Collection[str] = (),
    layout: str = "long",
    labels: Mapping[Any, str] | None = None,
    **common: Unpack[Common],
) -> pd.DataFrame:
    r"""Describe each column of a frame, overall and by level, as text for a paper.

    Numbers get a weighted mean and standard deviation. Text, Categoricals, booleans and columns of
    0 and 1 get weighted percentages. Each column is described on its own complete rows, which give
    the cluster sizes; a level's rows keep the weights of their whole clusters.

    Parameters
    ----------
    frame : data frame of shape (n_samples, n_columns)
        All its columns are described, but for those that other arguments name. With ``data``,
        it may be a list of names. Missing values in it are counted, whatever ``nan_policy`` is.
    by : str, or array-like of shape (n_samples,), default=None
        Each row's level, or the name of their column.
    medians : list of str, default=()
        The columns to give a median and quartiles instead.
    layout : {"long", "journal"}, default="long"
        "journal" has one column of labels, counts beside percentages, one row for a yes-or-no
        column, cluster size as a row, standardised differences between two levels, and a note.
    {labels}
    {common}

    Returns
    -------
    table : DataFrame of shape (n_statistics, 1 + n_levels), or with one more column
        Strings, in the long layout indexed by variable and statistic. The numbers of rows,
        clusters and missing values are not weighted.

    See Also
    --------
    skics.save_table : Write a table to a file.
    skics.stats.describe : Weighted summaries, as numbers.

    Notes
    -----
    The standardised difference is :math:`(\bar x_1 - \bar x_0) / \sqrt{(s_0^2 + s_1^2)/2}`, or for
    several categories the Mahalanobis distance between the shares. Unlike the sources, we use
    weighted moments.

    References
    ----------
    {austin_2009}
    {yang_2012}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> pups = datasets.load_rat_pups().frame[["litter", "weight", "sex"]]
    >>> stats.table_one(pups, groups="litter", by="sex").loc["Rows"].to_numpy().tolist()
    [['322', '151', '171']]
    """
    check_option("layout", layout, LAYOUTS)
    arguments = {"by": by, **common}
    if common["data"] is None:
        common["data"] = frame
    else:
        frame = looked_up(common, frame=[frame] if isinstance(frame, str) else frame)["frame"]
    frame = Table(frame, "frame")
    if (names := frame.labels) is None:
        raise ValueError("frame must be a data frame, whose columns have names.")
    if repeated := [name for name, count in Counter(map(str, names)).items() if count > 1]:
        raise ValueError(f"frame has several columns named {listing(repeated)}. Rename them.")
    row_arguments = (arguments[name] for name in ("by", "groups", "sample_weight", "cluster_size"))
    taken = {frame.find(v, "frame") for v in row_arguments if isinstance(v, str) and frame.has(v)}
    medians = [medians] if isinstance(medians, str) else medians
    wanted = {frame.find(name, "medians") for name in medians}
    blank = pd.Series(
        0.0, frame.native.index if isinstance(frame.native, pd.DataFrame) else range(frame.shape[0])
    )
    sample = read_sample(common, {"by": by}, frame=blank)
    sizes, sample = sample.membership.reported_sizes, sample.weighted_rows()
    if by is not None:
        warn_if_occasions(sample, by_level(sample))
    arms = [] if by is None else [(sample.by.name, label) for label in sample.by.labels]
    of_levels = (
        [key for key in labels if isinstance(key, tuple)] if isinstance(labels, Mapping) else []
    )
    shown = check_labels(labels, [*names, *arms, *(key for key in of_levels if key[0] in names)])
    rows = np.flatnonzero(sample.kept)
    levels = ["Overall", *(shown.get(arm, level_text(arm[1])) for arm in arms)]
    parts = [
        np.ones(len(rows), dtype=bool),
        *(sample.by.codes == k for k in range(len(levels) - 1)),
    ]
    variables = [
        (
            shown.get(name, str(name)),
            describe_column(
                frame.series(at).take(rows), column_name("frame", name), sample, parts, at in wanted
            ).relabelled({level_text(key[1]): shown[key] for key in of_levels if key[0] == name}),
        )
        for at, name in enumerate(names)
        if at not in taken
    ]
    if layout == "long":
        return _long(variables, sample, parts, levels)
    return _journal(variables, sample, parts, levels, sizes)


def _long(
    variables: Variables, sample: Sample, parts: list[Array], levels: list[str]
) -> pd.DataFrame:
    table = [
        (("Rows", ""), [f"{part.sum():,}" for part in parts]),
        (("Clusters", ""), [f"{len(_clusters_in(sample, part)):,}" for part in parts]),
    ]
    if (counts := sample.clusters.counts) is not None:
        table.insert(1, (("Members", ""), [f"{counts @ part:,.0f}" for part in parts]))
    missing = "(missing rows)" if counts is None else "(missing members)"
    for name, variable in variables:
        table += [((name, statistic), row) for statistic, row in variable.cells.items()]
        if any(variable.missing):
            table.append(((name, missing), [f"{count:,}" for count in variable.missing]))
    keys, cells = zip(*table, strict=True)
    return pd.DataFrame(
        cells, pd.MultiIndex.from_tuples(keys, names=["variable", "statistic"]), levels
    )


def _journal(
    variables: Variables, sample: Sample, parts: list[Array], levels: list[str], sizes: Array
) -> pd.DataFrame:
    clusters, present = sample.clusters, [_clusters_in(sample, part) for part in parts]
    members, noun = clusters.members_per_row, "rows" if clusters.counts is None else "members"
    heads = [
        f"{level} ({members @ part:,.0f} {noun}, {len(some):,} clusters)"
        for level, part, some in zip(levels, parts, present, strict=True)
    ]
    each = [np.bincount(some, minlength=clusters.count) / len(some) for some in present]
    rows = []
    variables = [("Cluster size", describe_numbers(1.0 * sizes, each, True)), *variables]
    for name, variable in variables:
        gap = [_gap_text(variable.gap)] * (len(levels) == 3)
        if variable.counts is None:
            rows += [(f"{name}, {k}", row + gap) for k, row in variable.cells.items()] or [
                (name, [])
            ]
        else:
            cells = {
                level: [
                    f"{n:,} ({share})" if share else ""
                    for n, share in zip(counts, row, strict=True)
                ]
                for (level, row), counts in zip(
                    variable.cells.items(), variable.counts, strict=True
                )
            }
            if variable.yes is None:
                rows.append((f"{name}, n (%)", [""] * len(levels) + gap))
                rows += [(indented(level), row) for level, row in cells.items()]
            else:
                rows.append(
                    (f"{name}, n (%)", cells.get(variable.yes, ["0 (0.0%)"] * len(levels)) + gap)
                )
        if any(variable.missing):
            rows.append((indented("Missing, n"), [f"{count:,}" for count in variable.missing]))
    described = sample.describe("table_one")
    note = (
        f"Counts and sizes are not weighted; the rest are, for {described.whom}. A row weighs "
        f"{described.row_weight}."
    )
    if len(levels) == 3 and any(np.isinf(variable.gap) for _, variable in variables):
        note += f" {NOT_ESTIMABLE}: not estimable, as the column separates the two levels."
    table = journal_table(
        [*rows, (note, [])], heads + ["Standardised difference"] * (len(levels) == 3)
    )
    table.attrs[NOTES] = [note]
    return table


def _gap_text(gap: float) -> str:
    return (
        NOT_ESTIMABLE
        if np.isinf(gap)
        else ""
        if np.isnan(gap)
        else number_text(gap, 2, spread=_GAP_UNIT)
    )


def _clusters_in(sample: Sample, part: Array) -> Array:
    return np.flatnonzero(sample.clusters.sum(part))
