"""Figures hold the right numbers, in view, whatever is done to their axes afterwards."""

import numpy as np
import pytest
from matplotlib import pyplot

import skics
from skics import effects, metrics, stats
from tests.helpers import Linear, close

PBC = skics.datasets.load_pbc_visits().frame
FIRST = PBC.drop_duplicates("id").assign(
    t=lambda d: d["futime"] / 365, dead=lambda d: d["status"] == 2
)
OPTIONS = {"groups": "id", "data": FIRST}
CURVES = stats.kaplan_meier("t", "dead", by="trt", **OPTIONS)


def numbers(ax):
    ax.figure.canvas.draw()
    return [[int(text.get_text()) for text in row.get_xticklabels()] for row in ax.child_axes]


def test_a_risk_table_is_in_view_on_plain_axes_and_follows_the_ticks():
    figure, ax = pyplot.subplots()
    CURVES.plot(ax, risk_table="events", labels={("trt", 0): "A placebo with a long name"})
    ax.set_xticks([1, 4, 9])
    arms = [arm for _, arm in FIRST.groupby("trt")]
    at_risk = [[(arm["t"] >= t).sum() for t in (1, 4, 9)] for arm in arms]
    events = [[arm["dead"][arm["t"] <= t].sum() for t in (1, 4, 9)] for arm in arms]
    assert numbers(ax) == at_risk + events
    for text in [*ax.texts, *ax.child_axes[-1].get_xticklabels()]:
        assert figure.bbox.contains(*text.get_window_extent().min)


def test_censoring_marks():
    ax = CURVES.plot(censor_marks=True)[0].axes
    censored = FIRST.query("trt == 0 and not dead")["t"]
    close(
        next(line for line in ax.lines if line.get_marker() == "|").get_xdata(), np.unique(censored)
    )


def test_printed_curves_have_their_counts_and_medians():
    table, (low, _) = CURVES.report().table, CURVES.median_interval()
    assert table["Events"].astype(int).tolist() == FIRST.groupby("trt")["dead"].sum().tolist()
    assert table.iloc[0, 2].startswith(f"{CURVES.median[0]:.1f} ({low[0]:.1f} to ")
    assert table.iloc[0, 2] in repr(CURVES)


def test_a_numeric_column_is_a_curve_for_each_subgroup():
    model, ages = Linear(formula="albumin ~ age * sex"), np.linspace(30, 70, 13)
    means = effects.adjusted_means(model, PBC, by="age", values=ages, within="sex", groups="id")
    ax = means.plot(c="k", lw=1)
    assert [line.get_label() for line in ax.lines] == ["sex: f", "sex: m"]
    close(ax.lines[1].get_ydata(), means.estimate.xs("m", level=1))
    assert (len(ax.collections), ax.get_xlabel()) == (2, "age")
    assert "albumin" in ax.get_ylabel()
    assert len(means.plot(kind="forest").get_yticks()) == 26


def test_two_forests_on_one_axes_keep_their_own_rows():
    model, ax = Linear(formula="albumin ~ sex + C(trt)"), None
    for by in ("sex", "trt"):
        ax = effects.adjusted_means(model, PBC, by=by, groups="id").plot(ax)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["f", "m", "trt: 0", "trt: 1"]
    with pytest.raises(ValueError, match="needs a numeric by"):
        effects.adjusted_means(model, PBC, by="sex", groups="id").plot(kind="line")


def test_aliases_work_and_limits_only_widen():
    lines = stats.cumulative_incidence("t", "status", by="trt", **OPTIONS).plot(ls=":", c="k")
    assert {(line.get_linestyle(), line.get_color()) for line in lines} == {(":", "k")}
    (low,) = stats.nelson_aalen("t", FIRST["status"] == 1, **OPTIONS).plot()
    for event in ("dead", FIRST["status"] == 1):
        stats.nelson_aalen("t", event, **OPTIONS).plot(low.axes)
    assert low.axes.get_ylim()[1] > max(line.get_ydata().max() for line in low.axes.lines)
    assert len(low.axes.legend().get_texts()) == 3
    risks, ax = FIRST["bili"] / (FIRST["bili"] + 2), None
    for scale in (1, 0.1):
        ax = metrics.calibration(FIRST["dead"], scale * risks, groups=FIRST["id"]).plot(ax, ms=2)
    assert ax.get_xlim()[1] > 0.9
