import pickle

import numpy as np
import pytest
import scipy.stats
from hypothesis import assume, given

import skics
from skics import stats
from skics.exceptions import DegenerateDataWarning
from tests.definitions import jackknife_error, size_weights
from tests.helpers import close, make, tied_samples

each_measure = pytest.mark.parametrize(
    "measure", [stats.pearsonr, stats.spearmanr, stats.kendalltau]
)
X, Y, GROUPS = make()


@each_measure
def test_singletons_match_scipy(measure):
    expected = getattr(scipy.stats, measure.__name__)(X["a"], Y).statistic
    result = measure(X["a"], Y, groups=X.index)
    close([result.statistic, result.estimate], expected)


@given(tied_samples(min_clusters=3))
@pytest.mark.filterwarnings("ignore::skics.exceptions.DegenerateDataWarning")
@pytest.mark.filterwarnings("ignore:.*as few as .* degrees of freedom")
def test_kendall_equals_the_listed_pairs(sample):
    x, groups = sample
    y, w, m = np.roll(x, 1) // 2, size_weights(groups), groups.max() + 1
    assume(np.ptp(y) > 0)
    signs = np.sign(x - x[:, None]) * np.sign(y - y[:, None]) * (groups != groups[:, None])
    close(stats.kendalltau(x, y, groups=groups).estimate, w @ signs @ w / (m * (m - 1)))


@pytest.mark.slow
@each_measure
@pytest.mark.parametrize(
    "pair", [("albumin", "bili"), ("stage", "edema"), ("ascites", "female"), ("edema", "ascites")]
)
def test_errors_match_a_brute_force_jackknife(measure, pair, pbc):
    visits = pbc.frame.dropna(subset=list(pair))
    visits = visits if measure is stats.spearmanr else visits[visits["id"] <= 60]
    x, y, groups = (visits[name].to_numpy() for name in (*pair, "id"))
    expected = jackknife_error(
        lambda rows: measure(x[rows], y[rows], groups=groups[rows]).estimate, groups
    )
    # Only Spearman's is an approximation.
    close(
        measure(x, y, groups=groups).standard_error,
        expected,
        rtol=0.05 if measure is stats.spearmanr else 1e-7,
    )


@each_measure
def test_interval_agrees_with_the_test_and_ignores_units(measure):
    result = measure(X["c"], Y, groups=GROUPS)
    close(np.abs(result.confidence_interval(1 - result.pvalue)).min(), 0)
    assert measure(X["c"], Y, groups=GROUPS, alternative="greater").confidence_interval().high == 1
    x = (X["c"] * 1000).round()
    close(list(measure(x + 1e12, Y * 1e-8, groups=GROUPS)), list(measure(x, Y, groups=GROUPS)))


@each_measure
def test_nothing_to_go_on(measure):
    for x, groups, reason in [
        (Y * 0 + 0.1, GROUPS, "x is constant"),
        (X["a"], GROUPS * 0, "one cluster"),
        (Y, GROUPS, "perfect"),
    ]:
        with pytest.warns(DegenerateDataWarning, match=reason):
            result = measure(x, Y, groups=groups)
        assert np.isnan([result.pvalue, *result.confidence_interval()]).all()


@each_measure
def test_a_column_that_varies_in_one_cluster_only(measure):
    with pytest.warns(DegenerateDataWarning, match="constant column"):
        assert np.isnan(measure(GROUPS == 0, Y, groups=GROUPS).pvalue)


def test_the_test_and_interval_are_on_fishers_scale(pbc):
    result = stats.pearsonr("albumin", "bili", groups="id", data=pbc.frame)
    z, error = np.arctanh(result.estimate), result.standard_error / (1 - result.estimate**2)
    close(result.pvalue, 2 * scipy.stats.t.sf(abs(z) / error, 311), atol=0)
    close(result.confidence_interval(), np.tanh(scipy.stats.t.interval(0.95, 311, z, error)))


def rare_events(seed, shared=0.0):
    """Two events with a risk of 10% each, whose latent correlation is `shared`."""
    rng = np.random.default_rng(seed)
    ids = np.arange(100).repeat(rng.integers(1, 9, 100))
    one, other = (rng.normal(size=(2, 100))[:, ids] + rng.normal(size=(2, len(ids)))) / np.sqrt(2)
    return one > 1.28, shared * one + np.sqrt(1 - shared**2) * other > 1.28, ids


@each_measure
def test_the_pooled_variance_of_singletons_is_that_of_a_permutation_test(measure):
    x, y, _ = rare_events(0, 0.3)
    result, n = measure(x, y, groups=np.arange(len(x)), variance="pooled"), len(x)
    # Kendall's tau-a of two events is twice their covariance.
    error = (2 * x.std() * y.std() if measure is stats.kendalltau else 1) / np.sqrt(n)
    close(result.pvalue, 2 * scipy.stats.t.sf(abs(np.arctanh(result.estimate)) / error, n - 1))


@each_measure
@pytest.mark.parametrize("shared", [-0.4, 0, 0.3, 0.8])
def test_a_pooled_test_agrees_with_its_interval_either_way_round(measure, shared):
    x, y, ids = rare_events(1, shared)
    result, robust = measure(x, y, groups=ids), measure(x, y, groups=ids, variance="robust")
    assert result.pvalue != robust.pvalue
    assert result.standard_error == robust.standard_error
    swapped = pickle.loads(pickle.dumps(measure(y, x, groups=ids)))
    close(
        [swapped.pvalue, *swapped.confidence_interval()],
        [result.pvalue, *result.confidence_interval()],
    )
    close(
        np.abs(result.confidence_interval(1 - max(result.pvalue, 1e-6))).min() < 1e-8,
        result.pvalue > 1e-6,
    )
    assert skics.pool([result, swapped]).standard_error >= robust.standard_error * (1 - 1e-9)


def test_symmetric_columns_keep_the_jackknife():
    auto, robust = (
        stats.pearsonr(X["a"], Y, groups=GROUPS, variance=v) for v in ("auto", "robust")
    )
    assert auto.pvalue == robust.pvalue
