"""However the members are laid out in rows, every estimator and function gives one answer."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest

from skics import metrics, stats
from skics.effects import adjusted_means
from skics.exceptions import DegenerateDataWarning, SuspiciousGroupsWarning
from tests.helpers import Cox, Linear, Logistic, Poisson, close
from tests.invariance.calls import CALLS, FRAME, STATISTICS, TIMES, quietly, same

COUNTED = FRAME.assign(size=FRAME.groupby("id")["n"].transform("sum"))
EXPANDED = FRAME.loc[FRAME.index.repeat(FRAME["n"])].reset_index(drop=True)
AS_COUNTS = {"sample_weight": "n", "cluster_size": "size"}
REFUSE_COUNTS = {"WithinClusterResampler"}


def takes(name, argument):
    if name in STATISTICS:
        function = getattr(stats, name, None) or getattr(metrics, name)
        return argument in inspect.signature(function).parameters
    return argument == "entry" and "Cox" in name


def split(frame, cuts):
    """Give each member a row for each period between the cuts that it lived into."""
    pieces = []
    for low, high in zip([0, *cuts], [*cuts, np.inf], strict=True):
        some = frame[(frame["time"] > low) & (frame["start"] < high)]
        ends = some["time"] <= high
        piece = some.assign(start=some["start"].clip(lower=low), time=some["time"].clip(upper=high))
        events = some.columns.intersection(["event", "cause", "relapse", "death"])
        pieces.append(piece.assign(member=some.index, **{k: some[k] * ends for k in events}))
    return pd.concat(pieces, ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_counted_rows_are_expanded_rows(name):
    if name in REFUSE_COUNTS:
        with pytest.raises(ValueError, match=r"sample_weight|cluster_size"):
            CALLS[name](COUNTED, **AS_COUNTS)
        return
    counted, expanded = quietly(CALLS[name], COUNTED, **AS_COUNTS), quietly(CALLS[name], EXPANDED)
    if name in ("rankdata", "signed_rank"):  # these come row by row
        counted = np.repeat(counted, FRAME["n"])
    if name == "informative_size_test":  # its signs are dealt out to other clusters
        close(counted.statistic, expanded.statistic)
        close(counted.pvalue, expanded.pvalue, atol=0.07)
    else:
        same(counted, expanded)


@pytest.mark.parametrize("weighting", ["observation", "first"])
@pytest.mark.parametrize("name", ["mean", "ttest_ind", "ClusterWeightedLinearRegression"])
def test_counts_under_the_other_weightings(name, weighting):
    counted = quietly(CALLS[name], COUNTED, weighting=weighting, **AS_COUNTS)
    expanded = quietly(CALLS[name], EXPANDED, weighting=weighting)
    same(counted, expanded)


@pytest.mark.parametrize("name", [name for name in CALLS if takes(name, "variance")])
def test_the_pooled_variance_counts_members(name):
    counted = quietly(CALLS[name], COUNTED, variance="pooled", **AS_COUNTS)
    expanded = quietly(CALLS[name], EXPANDED, variance="pooled")
    close(counted.statistic, expanded.statistic)


@pytest.mark.parametrize("term", ["I(a - a.mean())", "center(a)", "pd.qcut(a, 3)", "a.rank()"])
def test_a_formula_learns_from_the_members(term):
    totals = FRAME.assign(sick=FRAME["sick"] * FRAME["n"])
    counted = Logistic(formula=f"sick ~ {term}", cov_type="CR1S").fit(
        totals, groups="id", trials="n"
    )
    same(counted, Logistic(formula=f"sick ~ {term}", cov_type="CR1S").fit(EXPANDED, groups="id"))


def test_a_summary_on_the_left_is_that_of_the_members():
    model = Linear(formula="I(y - y.mean()) ~ a")
    expected = model.fit(EXPANDED, groups="id").params_
    close(model.fit(COUNTED, groups="id", **AS_COUNTS).params_, expected)


def test_weights_that_exceed_the_stated_sizes_count_no_members():
    sizes = FRAME.groupby("id")["n"].transform("size")
    table = stats.describe("y", groups="id", data=FRAME, sample_weight="n", cluster_size=sizes)
    assert table.loc["count"].item() == len(FRAME)


def test_filtered_counts_are_still_members():
    sick = COUNTED[COUNTED["sick"]]
    table = stats.table_one(["y"], groups="id", data=sick, layout="journal", **AS_COUNTS)
    assert table.columns[0].startswith(f"Overall ({sick['n'].sum()} members")


@pytest.mark.slow
@pytest.mark.parametrize("is_delayed", [False, True])
@pytest.mark.parametrize("name", [name for name in CALLS if takes(name, "entry")])
def test_split_follow_up_is_unsplit_follow_up(name, is_delayed):
    whole = FRAME.assign(
        start=is_delayed * 0.05 * (FRAME.index % 4), size=FRAME.groupby("id")["n"].transform("size")
    )
    # Where members enter at different times, only their stated number shows the split.
    rows = {"entry": "start"} | ({"cluster_size": "size"} if is_delayed else {})
    pieces = split(whole, [0.55, 0.9, 1.25]).sample(frac=1, random_state=0)
    same(quietly(CALLS[name], pieces, **rows), quietly(CALLS[name], whole, **rows))


@pytest.mark.parametrize("weighting", ["cluster", "first"])
@pytest.mark.parametrize("name", [name for name in CALLS if takes(name, "entry")])
def test_members_undo_any_split(name, weighting):
    whole, rows = FRAME.assign(start=0.05 * (FRAME.index % 4)), {"entry": "start"}
    pieces = split(whole, [0.55, 0.9, 1.25]).sort_values(["member", "time"], ascending=[1, 0])
    pieces["member"] = pieces["member"] - pieces.groupby("id")["member"].transform("min")
    if weighting == "first":
        if "weighting_test" in name or "trial" in name or "treatment" in name:
            pytest.skip("It chooses its own weightings.")
        rows["weighting"] = weighting
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DegenerateDataWarning)  # of tiny early risk sets
        expected = quietly(CALLS[name], whole, members=whole.index.to_numpy(), **rows)
        same(quietly(CALLS[name], pieces, members="member", **rows), expected)


def test_adjusted_survival_of_patients_split_at_each_year(pbc):
    first = pbc.frame.drop_duplicates("id")
    first = first.assign(
        time=first["futime"] / 365.25, event=first["status"] == 2, start=0, cause=0
    )
    model = Cox(formula="Surv(time, event) ~ trt + log_bili")
    rows = {"groups": "id", "entry": "start", "cluster_size": 1}
    means = adjusted_means(model, split(first, range(1, 15)), by="trt", times=5, **rows)
    close(means.estimate, [0.713, 0.694], atol=5e-4)


def test_averages_refuse_or_warn_where_members_cannot_be_told_apart():
    whole = FRAME.assign(start=0.0, size=FRAME.groupby("id")["n"].transform("size"))
    model, options = (
        Cox(formula="Surv(time, event) ~ treated + a"),
        {"by": "treated", "groups": "id"},
    )
    changing = split(whole, [0.9]).assign(a=lambda d: d["a"] + d["start"])
    with pytest.raises(ValueError, match="a covariate changes"):
        adjusted_means(model, changing, times=TIMES, entry="start", cluster_size="size", **options)
    delayed = split(whole.assign(start=0.05 * (FRAME.index % 4)), [0.9])
    with pytest.warns(SuspiciousGroupsWarning, match="members of their own"):
        adjusted_means(model, delayed, times=TIMES, entry="start", **options)
    rates = changing.assign(years=changing["time"] - changing["start"])
    with pytest.warns(SuspiciousGroupsWarning, match="average='exposure'"):
        adjusted_means(
            Poisson(formula="event ~ treated"),
            rates,
            exposure="years",
            cluster_size="size",
            **options,
        )
