import itertools

import numpy as np
import pandas as pd
import pytest

from skics import stats
from skics.datasets import make_informative_clusters
from skics.exceptions import DegenerateDataWarning, FailedDrawsWarning
from tests.helpers import close, make

X, Y, GROUPS = make()
DRAWS = {"groups": GROUPS, "rng": 0}


def variance_of_mean(x):
    return x.var(axis=0, ddof=1) / len(x)


@pytest.mark.slow
def test_the_recipe_converges_to_the_weighted_mean_and_its_error(pbc):
    x, ids = pbc.target, {"groups": pbc.groups}
    formula = stats.resample_test((x,), np.mean, variance_of_mean, n_resamples=5000, rng=0, **ids)
    booted = stats.resample_test((x,), np.mean, n_resamples=100, n_bootstrap=500, rng=0, **ids)
    close(formula.estimate, stats.mean(x, **ids), atol=0.002)
    close(formula.standard_error, stats.sem(x, **ids), rtol=0.02)
    close(booted.standard_error, stats.sem(x, **ids), rtol=0.1)  # three Monte-Carlo errors


@pytest.mark.parametrize("variance", [None, variance_of_mean, lambda x: np.cov(x.T) / len(x)])
def test_a_vector_is_tested_entry_by_entry(variance):
    table, few = X.to_numpy()[:, ::-1], {"n_resamples": 300, "n_bootstrap": 5, **DRAWS}
    vector = stats.resample_test((table,), lambda x: x.mean(axis=0), variance, **few)
    single = stats.resample_test(
        (table,),
        lambda x: x[:, 0].mean(),
        variance and (lambda x: variance_of_mean(x[:, 0])),
        **few,
    )
    close(
        [vector.pvalue[0], vector.confidence_interval().low[0]],
        [single.pvalue, single.confidence_interval().low],
    )
    assert vector.estimate.shape == (3,)


def test_bootstrap_draws_whole_clusters_and_gives_each_its_own_id():
    def check(rows, frame, groups):
        assert isinstance(frame, pd.DataFrame)
        assert (frame.index == rows).all()
        assert len(set(groups)) == 60
        for one in set(groups):
            assert (
                rows[groups == one].tolist()
                == np.flatnonzero(GROUPS[rows[groups == one][0]] == GROUPS).tolist()
            )
        return len(set(GROUPS[rows]))

    result = stats.bootstrap((X.index, X), check, n_resamples=20, **DRAWS)
    assert result.estimate == 60
    assert 30 < result.bootstrap_distribution.mean() < 45


def test_bootstrap_of_the_mean():
    result = stats.bootstrap((X,), stats.mean, **DRAWS)
    close(result.estimate, stats.mean(X, groups=GROUPS))
    close(result.standard_error, stats.sem(X, groups=GROUPS), rtol=0.07)  # three Monte-Carlo errors
    close(result.confidence_interval(), np.sort(result.bootstrap_distribution)[:, [24, 974]].T)
    assert repr(result).startswith("BootstrapResult(estimate=[")


def test_omit_and_row_order():
    holed = {"groups": [*GROUPS[::-1], 0], "rng": 0, "nan_policy": "omit", "n_resamples": 20}
    expected = stats.bootstrap((Y,), stats.mean, n_resamples=20, **DRAWS).standard_error
    close(stats.bootstrap(([*Y[::-1], None],), stats.mean, **holed).standard_error, expected)


def test_failed_and_useless_draws():
    calls = itertools.count()
    with pytest.warns(FailedDrawsWarning, match="10 of 40.*NaN"):
        stats.bootstrap(
            (Y,),
            lambda x, groups: np.nan if next(calls) % 4 == 1 else x.mean(),
            n_resamples=40,
            **DRAWS,
        )
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        stats.resample_test((Y,), lambda x: 1 / 0, **DRAWS)
    with pytest.warns(DegenerateDataWarning, match="not positive"):
        assert np.isnan(stats.resample_test((Y,), np.mean, lambda x: 0, **DRAWS).pvalue)
    with pytest.warns(DegenerateDataWarning, match="one cluster"):
        result = stats.bootstrap((Y,), stats.mean, groups=GROUPS * 0, n_resamples=5)
    assert np.isnan(result.confidence_interval()).all()
    with pytest.warns(DegenerateDataWarning, match="same in every"):
        assert np.isnan(stats.resample_test((Y * 0 + 0.1,), np.mean, n_resamples=5, **DRAWS).pvalue)


@pytest.mark.parametrize("function", [stats.bootstrap, stats.resample_test])
def test_bad_input(function):
    for data, message in [
        (Y, "tuple"),
        ((Y, Y[1:]), r"data\[1\] has length"),
        ((Y * np.nan,), "NaN.*omit"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(data, np.mean, **DRAWS)
    with pytest.raises(TypeError, match="must return a number"):
        function((Y,), lambda x, **_: "text", **DRAWS)


def test_size_test_matches_the_enumeration_of_all_signs():
    _, y, groups = make(n_clusters=9)
    x, sizes = y.round(), np.bincount(groups)
    own = np.array([(x[groups == i, None] <= np.unique(x)).mean(axis=0) for i in range(9)])
    terms = (1 / 9 - sizes / len(x))[:, None] * (own - own.mean(axis=0))
    gaps = np.abs(np.array(list(itertools.product([1, -1], repeat=9))) @ terms).max(axis=1)
    result = stats.informative_size_test(x, 40_000, 0, groups=groups)
    close(result.statistic, gaps[0])
    close(result.pvalue, np.mean(gaps >= gaps[0] - 1e-12), atol=0.01)  # four Monte-Carlo errors


def test_size_test_extremes():
    assert tuple(stats.informative_size_test(Y[:90], groups=np.arange(90) % 30)) == (0, 1)
    made = make_informative_clusters(100, random_state=0)
    assert stats.informative_size_test(made.target, groups=made.groups, rng=0).pvalue < 0.01
    with pytest.warns(DegenerateDataWarning, match="constant"):
        assert np.isnan(stats.informative_size_test(Y * 0, groups=GROUPS).pvalue)
