import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from skics import stats
from skics.diagnostics import ClusterSizeDisplay, CoefficientDisplay
from tests.helpers import Huber, Linear, Logistic, close, ignore_few_clusters, make

pytestmark = ignore_few_clusters

X, Y, GROUPS = make()


def test_size_display_shows_each_cluster_and_both_means(pups):
    ax = pyplot.subplots()[1]
    display = ClusterSizeDisplay.from_data(pups.target, groups=pups.groups, ax=ax)
    close(display.points_.get_offsets(), pups.target.groupby(pups.groups).agg(["size", "mean"]))
    close(
        [line.get_ydata()[0] for line in ax.lines[-2:]],
        [stats.mean(pups.target, groups=pups.groups), pups.target.mean()],
    )
    assert (np.diff(display.trend_.lines[0].get_ydata()) < 0).all()


@pytest.mark.parametrize("largest", [1, 9, 500])
def test_many_clusters_are_shaded(largest):
    sizes = np.minimum(np.random.default_rng(0).zipf(2, 20_000), largest)
    display = ClusterSizeDisplay(sizes, np.sin(np.arange(20_000))).plot()
    display.figure_.canvas.draw()
    assert display.points_.get_array().sum() == 20_000


def test_residuals():
    model = Linear(groups_column="id").fit(X.assign(id=GROUPS), Y)
    close(ClusterSizeDisplay.from_estimator(model, X.assign(id=GROUPS), Y).cluster_mean, 0)
    labels = np.where(Y > 0, "up", "down")
    model = Logistic(weighting="observation").fit(X, labels, GROUPS)
    close(ClusterSizeDisplay.from_estimator(model, X, labels, groups=GROUPS).observation_mean, 0)


def test_forest_plot():
    full = Linear().fit(X, Y, GROUPS)
    fits = {"full": make_pipeline(full), "short": Huber().fit(X[["a"]], Y, GROUPS)}
    display = CoefficientDisplay.from_estimators(fits, terms=["c", "a"], confidence_level=0.9)
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == ["c", "a"]
    drawn = np.array(display.errorbars_["full"].lines[2][0].get_segments())[:, :, 0]
    close(drawn, full.conf_int(0.9).loc[["c", "a"]])
    odds = CoefficientDisplay.from_estimators(
        {"odds": Logistic().fit(X, Y > 0, GROUPS)}, exponentiate=True
    )
    assert odds.ax_.get_xscale() == "log"
    with pytest.raises(ValueError, match="terms must be among"):
        CoefficientDisplay.from_estimators(fits, terms=["z"])
    with pytest.raises(ValueError, match="'ridge'"):
        CoefficientDisplay.from_estimators({"ridge": Ridge().fit(X, Y)})


def test_ecdf_plot():
    result = stats.ecdf(Y, groups=GROUPS)
    (line,) = result.plot(label="all")
    close(line.get_ydata(), [0, *result.probabilities, 1])
    assert len(line.axes.collections) == 1


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        ClusterSizeDisplay.from_data(Y, groups=GROUPS)


@pytest.mark.parametrize("scale", ["log", "symlog"])
def test_axes_that_are_not_linear(scale):
    def new_axes():
        return pyplot.subplots(subplot_kw={"xscale": scale})[1]

    ClusterSizeDisplay.from_data(Y, groups=GROUPS, ax=new_axes()).figure_.canvas.draw()
    fits = {"one": Logistic().fit(X, Y > 0, GROUPS)}
    CoefficientDisplay.from_estimators(fits, exponentiate=True, ax=new_axes()).figure_.canvas.draw()
    (line,) = stats.ecdf(np.exp(Y), groups=GROUPS).plot(new_axes())
    assert scale != "log" or line.get_xdata().min() > 0


def test_names_stay_text_and_leave_room():
    names = ["pay_$10k_to_$20k", "a_long_name_" * 5, "c"]
    fit = Linear().fit(X.set_axis(names, axis=1), Y, GROUPS)
    display = CoefficientDisplay.from_estimators({"_$x_$": fit})
    display.figure_.canvas.draw()
    assert [t.get_text().replace("\n", "") for t in display.ax_.get_yticklabels()][1:] == names
    assert [text.get_text() for text in display.ax_.get_legend().get_texts()] == ["_$x_$"]
    assert display.ax_.get_position().width > 0.55
    ClusterSizeDisplay.from_data(pd.Series(Y, name=names[0]), groups=GROUPS).figure_.canvas.draw()


def test_coinciding_clusters_make_a_larger_point():
    areas = ClusterSizeDisplay([1, 1, 1, 2], [0, 0, 0, 1]).plot().points_.get_sizes()
    assert areas[:3].sum() == 3 * areas[3]
