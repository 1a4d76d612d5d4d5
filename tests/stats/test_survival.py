"""Kaplan-Meier and log-rank."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from skics import cluster_weights, stats
from skics.exceptions import DegenerateDataWarning
from tests.helpers import close, tied_samples


def product_limit(time, event, weights, points):
    steps = [1 - weights @ (event & (time == t)) / (weights @ (time >= t)) for t in np.unique(time)]
    return np.append(1, np.cumprod(steps))[np.searchsorted(np.unique(time), points, "right")]


@given(tied_samples(), st.sampled_from(["cluster", "observation"]))
@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
def test_curve_and_errors_follow_from_the_weights(sample, weighting):
    (x, groups), points = sample, np.arange(-1, 8.0)
    time, event, weights = np.abs(x), x >= 0, cluster_weights(groups, weighting=weighting)
    table = stats.kaplan_meier(time, event, groups=groups, weighting=weighting).summary(points)
    close(table["estimate"], product_limit(time, event, weights, points))
    # A complex step gives each cluster's influence without rounding error.
    moves = [
        product_limit(time, event, weights * (1 + 1e-20j * (groups == i)), points).imag
        for i in set(groups)
    ]
    close(table["std_error"], 1e20 * np.linalg.norm(moves, axis=0), atol=1e-7)
    assert table["n_at_risk"].tolist() == [np.sum(time >= point) for point in points]
    assert ((table["ci_low"] <= table["estimate"]) & (table["estimate"] <= table["ci_high"])).all()


def test_singletons_against_scipy():
    rng = np.random.default_rng(0)
    time, event = rng.integers(1, 30, 200) / 10, rng.random(200) < 0.6
    theirs = scipy.stats.ecdf(scipy.stats.CensoredData.right_censored(time, ~event)).sf
    ours = stats.kaplan_meier((time + np.arange(200)) - np.arange(200), event, groups=range(200))
    close(ours.evaluate(theirs.quantiles), theirs.probabilities)
    close(ours.median, theirs.quantiles[theirs.probabilities <= 0.5][0])
    low, high = ours.median_interval()
    assert low < ours.median < high
    (line,) = pickle.loads(pickle.dumps(ours)).plot(label="all")
    close(line.get_ydata(), [1, *theirs.probabilities])


def test_first_rows_and_missing_values(pbc):
    d = pbc.frame.assign(event=lambda d: d["status"] == 2)
    first = d.drop_duplicates("id")
    for run in (
        lambda d, **k: (
            stats.logrank(d["futime"], d["event"], by=d["sex"], groups=d["id"], **k).pvalue
        ),
        lambda d, **k: stats.kaplan_meier(d["futime"], d["event"], groups=d["id"], **k).summary(),
    ):
        close(run(d, weighting="first"), run(first))
        close(run(d.assign(futime=d["futime"].mask(d["day"] > 0)), nan_policy="omit"), run(first))


def test_degenerate_data():
    time, by = np.arange(8.0), np.arange(8) % 2
    assert stats.kaplan_meier(time, 0 * by, groups=time).median == np.inf
    with pytest.warns(DegenerateDataWarning, match="one cluster"):
        assert stats.kaplan_meier(time, by, groups=0 * by).summary()["ci_low"].isna().all()
    for event, groups in [(0 * by, time), (1 + 0 * by, by)]:
        with pytest.warns(DegenerateDataWarning, match="no events|one cluster only"):
            assert np.isnan(stats.logrank(time, event, by=by, groups=groups).pvalue)
    for function in (stats.kaplan_meier, partial(stats.logrank, by=by)):
        with pytest.raises(ValueError, match="holds 1, 2"):
            function(time, by + 1, groups=time)
