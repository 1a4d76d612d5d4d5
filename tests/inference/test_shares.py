"""Satterthwaite's df for weighted means move continuously, and match their definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skics import metrics, stats
from skics._inference.shares import WeightedMeans
from skics.exceptions import FewClustersWarning
from skics.stats import _curve_sums
from tests.definitions import dense_df_of_means
from tests.helpers import Linear, close


@given(st.integers(0, 10**6), st.integers(3, 30), st.integers(1, 4))
def test_the_closed_form_matches_the_definition(seed, n_clusters, n_means):
    rng = np.random.default_rng(seed)
    parts, contrast = rng.lognormal(size=(n_clusters, n_means)), rng.normal(size=n_means)
    close(WeightedMeans.of(parts).each(contrast[None]), [dense_df_of_means(parts, contrast)])


def test_a_joint_test_has_the_df_of_the_same_regression():
    y, ids = np.random.default_rng(0).normal(size=30), np.arange(30)
    level = np.repeat([0, 1, 2], [4, 9, 17])
    model = Linear(cov_type="CR2").fit(np.eye(3)[level][:, 1:], y, ids)
    result = stats.f_oneway(y, by=level, groups=ids)
    with pytest.warns(FewClustersWarning, match="as few as 3.0 degrees"):  # for the first mean
        result.confidence_interval()
    close(result.df, model.wald_test(["x0", "x1"]).df)


def test_the_df_of_an_area_do_not_jump():
    scores, ids = np.random.default_rng(0).normal(size=300), np.arange(300)
    df = [metrics.roc_auc(ids < k, scores, groups=ids).df for k in range(10, 40)]
    assert np.diff(df).min() > 1
    assert np.diff(df).max() < 2  # one more positive cluster adds about one


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
def test_the_same_clusters_get_the_same_verdict_from_a_model_and_a_curve():
    times, ids = np.random.default_rng(0).exponential(size=120), np.arange(120) // 4
    curve = stats.kaplan_meier(times, np.ones(120), groups=ids)
    model = Linear().fit((ids % 2)[:, None], times, ids)
    for ask in (model.summary, curve.summary, curve.at(0.5).summary):
        with pytest.warns(FewClustersWarning, match="there are only 30 clusters"):
            ask()


def test_a_long_curve_has_nearly_its_exact_limits(monkeypatch):
    rng = np.random.default_rng(0)
    ids = rng.integers(80, size=900)
    curve = stats.kaplan_meier(
        rng.exponential(size=900), rng.random(900) < 0.7, groups=ids, cov_type="CR2"
    )
    exact = curve.summary()
    monkeypatch.setattr(_curve_sums, "_MOST_WORK", 0)
    close(curve.summary(), exact, rtol=2e-3)
