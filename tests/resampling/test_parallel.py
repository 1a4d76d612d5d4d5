"""Draws give the same answer wherever they run."""

import sys
import threading
import warnings

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sklearn.tree import ExtraTreeRegressor

from skics import stats
from skics.exceptions import MissingGroupsWarning
from tests.helpers import Huber, Resampler, make

X, Y, GROUPS = make()


def everything(n_jobs):
    draws = {"groups": GROUPS, "rng": 0, "n_jobs": n_jobs}
    models = [
        Resampler(n_resamples=3000),
        Resampler(Huber()),
        Resampler(cov_type="bootstrap", n_bootstrap=20),
    ]
    return np.concatenate(
        [
            *(
                m.set_params(n_jobs=n_jobs).fit(X, Y, GROUPS).summary().to_numpy().ravel()
                for m in models
            ),
            Resampler(ExtraTreeRegressor(), n_jobs=n_jobs).fit(X, Y, GROUPS).predict(X),
            stats.bootstrap((Y,), stats.median, n_resamples=40, **draws).bootstrap_distribution,
            list(stats.informative_size_test(Y, 2000, **draws)),
            list(stats.resample_test((Y,), np.mean, n_resamples=50, n_bootstrap=10, **draws)),
        ]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*60 clusters' leverages")
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_any_n_jobs(backend):
    with joblib.parallel_config(backend=backend):
        np.testing.assert_array_equal(everything(2), everything(1))


class CountedMean:
    """A statistic that counts how often it is sent to a worker, along with the data."""

    sent = 0

    def __call__(self, x, groups):
        return x.mean()

    def __reduce__(self):
        CountedMean.sent += 1
        return CountedMean, ()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*60 clusters' leverages")
def test_dask_cluster():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**settings) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = everything(-1)
        with pytest.warns(UserWarning, match="from the base"):
            Resampler(Noisy(), n_jobs=-1, n_resamples=4).fit(X, Y, GROUPS)
        stats.bootstrap((Y,), CountedMean(), groups=GROUPS, n_resamples=2000, n_jobs=-1)
    np.testing.assert_array_equal(remote, everything(1))
    assert 0 < CountedMean.sent <= 40


@pytest.mark.parametrize("verbose", [0, 1])
def test_progress_bar(verbose, capsys):
    Resampler(verbose=verbose).fit(X, Y, GROUPS)
    stats.bootstrap((Y,), stats.mean, groups=GROUPS, n_resamples=17, verbose=verbose)
    stats.informative_size_test(Y, 19, groups=GROUPS, verbose=verbose)
    shown = capsys.readouterr().err
    assert all(f"{n}/{n}" in shown for n in (30, 17, 19)) if verbose else shown == ""


@pytest.mark.slow
@pytest.mark.parametrize("source", [int, np.random.RandomState, np.random.default_rng])
def test_each_kind_of_random_state_repeats(source):
    first, again, other = (
        Resampler(random_state=source(seed), n_resamples=2000, n_jobs=n_jobs)
        .fit(X, Y, GROUPS)
        .params_
        for seed, n_jobs in [(1, 1), (1, 2), (2, 1)]
    )
    assert (first == again).all()
    assert (first != other).all()


def test_threads_leave_the_warning_machinery_as_it_was():
    with warnings.catch_warnings(record=True) as caught, joblib.parallel_config("threading"):
        warnings.simplefilter("always")
        for _ in range(5):
            Resampler(ExtraTreeRegressor(), n_jobs=4).fit(X, Y, GROUPS)
        Resampler().fit(X, Y)
    assert [notice.category for notice in caught] == [MissingGroupsWarning]


class Noisy(ExtraTreeRegressor):
    def fit(self, X, y):
        warnings.warn("from the base", UserWarning, stacklevel=1)
        return super().fit(X, y)


def test_threads_lose_no_warnings_and_set_no_filters(monkeypatch):
    def from_main_only(original):
        def guarded(*args, **kwargs):
            is_ours = (
                sys._getframe(1).f_globals["__name__"].startswith(("skics", "sklearn.utils.par"))
            )
            assert not is_ours or threading.current_thread() is threading.main_thread()
            return original(*args, **kwargs)

        return guarded

    for name in ("catch_warnings", "simplefilter", "resetwarnings"):
        monkeypatch.setattr(warnings, name, from_main_only(getattr(warnings, name)))
    with joblib.parallel_config("threading"), pytest.warns(UserWarning, match="from the base"):
        Resampler(Noisy(), n_jobs=2).fit(X, Y, GROUPS)
