"""Figures hold the right numbers, in view, whatever is done to their axes afterwards."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import skics
from skics import effects, metrics, stats
from skics.diagnostics import CoefficientDisplay
from tests.helpers import Cox, Linear, Logistic, close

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


def texts(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def test_forests_that_share_an_axis_share_their_rows():
    model, (left, right) = (
        Linear(formula="albumin ~ sex * C(stage)"),
        pyplot.subplots(1, 2, sharey=True)[1],
    )
    options = {"by": "sex", "within": "stage", "groups": "id"}
    for ax, stages, scale in ((left, [3, 4], "difference"), (right, [2, 4], "ratio")):
        model.set_params(cov_type="CR2")
        means = effects.adjusted_means(model, PBC[PBC["stage"].isin(stages)], **options)
        means.plot(ax, scale=scale)
        estimates, rows = ax.containers[0].lines[0].get_data()
        assert [texts(left)[int(row)] for row in rows] == [f"stage: {k}" for k in stages]
        close(np.array(estimates, float), means.contrast(scale)["estimate"])
        assert ax.child_axes[0].get_yticks().tolist() == [*rows]
    assert texts(left) == ["stage: 3", "stage: 4", "stage: 2"]


@pytest.mark.parametrize("words", [("no", "yes"), ("absent", "present")])
def test_factors_with_the_same_levels_keep_their_own_rows(words):
    frame = PBC.assign(old=np.take(words, PBC["age"] > 50), low=np.take(words, PBC["bili"] < 1))
    ax = None
    for by in ("old", "low"):
        means = effects.adjusted_means(
            Linear(formula="albumin ~ old + low"), frame, by=by, groups="id"
        )
        ax = means.plot(ax, scale="ratio")
    assert texts(ax) == [f"{name}: {words[1]} / {words[0]}" for name in ("old", "low")]


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
@pytest.mark.parametrize("width", [7.5, 4.5])
def test_a_forests_ticks_keep_apart_under_a_headed_column(scale, width):
    model = Logistic(formula="I(bili > 10) ~ sex * C(edema)", cov_type="CR2")
    ax = effects.adjusted_means(model, PBC, by="sex", within="edema", groups="id")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skics.exceptions.FewClustersWarning)
        ax = ax.plot(scale=scale)
    ax.figure.set_figwidth(width)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.get_xticklabels()]
    assert len(boxes) > (width > 5)
    assert all(one.x1 < other.x0 for one, other in itertools.pairwise(boxes))
    (heading,) = ax.texts
    assert heading.get_text() == "Estimate (95% CI)"
    assert ax.figure.bbox.contains(*heading.get_window_extent().max)


def test_no_intercept_stands_among_ratios():
    fits = {"": Logistic(formula="I(bili > 3) ~ age").fit(PBC, groups="id")}
    assert texts(CoefficientDisplay.from_estimators(fits, exponentiate=True).ax_) == ["age"]
    assert texts(CoefficientDisplay.from_estimators(fits).ax_) == ["intercept", "age"]


def test_curves_are_labelled_and_legible_in_grey():
    labels = {"t": "Years", "bili": "Bilirubin"}
    lines = stats.cumulative_incidence("t", "status", by="trt", **OPTIONS).plot(labels=labels)
    assert len({(line.get_linestyle(), line.get_marker()) for line in lines}) == 4
    assert lines[0].axes.get_xlabel() == "Years"
    assert CURVES.at(range(1, 8)).plot(labels=labels).get_xlabel() == "Years"
    function = stats.ecdf("bili", **OPTIONS)
    assert function.plot()[0].axes.get_xlabel() == "bili"
    assert function.plot(labels=labels)[0].axes.get_xlabel() == "Bilirubin"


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


def legend_of(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


def risks(outcome, arms):
    frame = PBC.assign(
        arm=pd.Categorical.from_codes(PBC["trt"], ["P", "D"]).reorder_categories(arms)
    )
    model = Logistic(formula=f"{outcome} ~ arm * sex", cov_type="CR2", nan_policy="omit")
    return effects.adjusted_means(model, frame, by="arm", within="sex", groups="id")


@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
def test_forests_on_one_axes_that_differ_are_each_named():
    ax = risks("hepato", ["P", "D"]).plot(scale="ratio")
    assert ax.get_title() == "arm: D / P"
    risks("hepato", ["D", "P"]).plot(ax, scale="ratio")
    assert (ax.get_title(), legend_of(ax)) == ("", ["arm: D / P", "arm: P / D"])
    risks("spiders", ["P", "D"]).plot(ax, scale="odds_ratio", confidence_level=0.9, label="Skin")
    assert legend_of(ax)[2] == "Skin; arm: D / P; Odds ratio of spiders = 1, with 90% interval"
    assert ax.get_xlabel() == "Ratio"
    assert [text.get_text() for text in ax.texts] == ["Estimate (CI)"]
    assert len({bars.lines[0].get_marker() for bars in ax.containers}) == 3


def test_a_forest_at_one_time_states_it():
    ax = CURVES.at(2).plot()
    assert ax.get_title() == "time: 2"
    assert legend_of(CURVES.at(5).plot(ax)) == ["time: 2", "time: 5"]


def test_differences_and_ratios_need_their_own_axes():
    left, right = pyplot.subplots(1, 2)[1]
    survival = CURVES.at(5)
    survival.plot(left, scale="difference")
    with pytest.raises(ValueError, match="its own axes"):
        survival.plot(left, scale="ratio")
    (drawn,) = survival.plot(right, scale="ratio").containers
    close(drawn.lines[0].get_xdata().astype(float), survival.contrast("ratio")["estimate"])
    assert left.get_xscale() == "linear"


def test_lines_of_different_outcomes_are_each_named():
    ax = pyplot.subplots()[1]
    for outcome in ("albumin", "bili"):
        model = Linear(formula=f"{outcome} ~ age")
        means = effects.adjusted_means(model, FIRST, by="age", values=[40, 60], groups="id")
        means.plot(ax=ax, kind="line")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "Estimate")
    first, second = legend_of(ax)
    assert "albumin" in first
    assert "bili" in second


def test_curves_of_different_kinds_are_each_named():
    ax = CURVES.plot()[0].axes
    survival = ax.get_ylabel()
    CURVES.plot(ax)
    assert ax.get_ylabel() == survival
    ax.clear()
    CURVES.plot(ax)
    stats.nelson_aalen("t", "dead", **OPTIONS).plot(ax, label="All")
    assert ax.get_ylabel() == "Estimate"
    assert legend_of(ax) == [f"trt: 0; {survival}", f"trt: 1; {survival}", "All; Cumulative hazard"]


def test_earlier_curves_stay_in_the_legend():
    (overall,) = stats.kaplan_meier("t", "dead", **OPTIONS).plot(label="All")
    assert overall.axes.get_legend() is None
    CURVES.plot(overall.axes)
    assert legend_of(overall.axes) == ["All", "trt: 0", "trt: 1"]


def test_lines_along_different_columns_are_each_named():
    model, ax = Linear(formula="albumin ~ age + bili"), None
    for by in ("age", "bili"):
        means = effects.adjusted_means(model, FIRST, by=by, values=[1, 20], groups="id")
        ax = means.plot(ax, kind="line")
    assert (ax.get_xlabel(), legend_of(ax)) == ("Value", ["by age", "by bili"])


def test_forests_of_different_events_are_each_named():
    ax = None
    for cause in (1, 2):
        model = skics.ClusterWeightedFineGrayRegression(
            formula="Surv(t, status) ~ trt", event_of_interest=cause
        )
        ax = effects.adjusted_means(model, FIRST, by="trt", times=5, groups="id").plot(ax)
    assert [text.split("; ")[1] for text in legend_of(ax)] == [
        f"the event of interest is {cause}" for cause in (1, 2)
    ]
    assert ax.get_legend().get_title().get_text() == "time: 5"


def test_each_figure_is_level_with_its_own_point():
    ax = None
    for time in range(2, 7):
        ax = CURVES.at(time).plot(ax, capsize=2)
    figures = dict(zip(ax.child_axes[0].get_yticks(), texts(ax.child_axes[0]), strict=True))
    assert len(figures) == 10
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.child_axes[0].get_yticklabels()]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    for time, (points, caps, (bars,)) in enumerate((one.lines for one in ax.containers), 2):
        table, heights = CURVES.at(time).summary(), points.get_ydata()
        assert (np.abs(heights - [0, 1]) < 0.5).all()
        printed = [float(figures[height].split()[0]) for height in heights]
        np.testing.assert_allclose(printed, table["estimate"], atol=0.005)
        ends = np.array(bars.get_segments())
        close(ends[:, :, 0], table[["ci_low", "ci_high"]])
        close([*ends[:, :, 1].T, *(cap.get_ydata() for cap in caps)], [heights] * 4)


def test_coefficient_displays_on_one_axes_are_each_named():
    draw = CoefficientDisplay.from_estimators
    odds = Logistic(formula="dead ~ age").fit(FIRST, groups="id")
    hazards = Cox(formula="Surv(t, dead) ~ age").fit(FIRST, groups="id")
    ax = draw({"A": odds}, exponentiate=True).ax_
    draw({"B": hazards}, exponentiate=True, confidence_level=0.8, ax=ax)
    assert ax.get_xlabel() == "Ratio"
    assert legend_of(ax) == [
        "A; Odds ratio, with 95% interval",
        "B; Hazard ratio, with 80% interval",
    ]
    with pytest.raises(ValueError, match="its own axes"):
        draw({"C": odds}, ax=ax)
