"""The warning for terms that rest on few clusters."""

import warnings
from contextlib import nullcontext
from functools import partial

import pytest
from sklearn.linear_model import Ridge

from skics.exceptions import FewClustersWarning
from tests.definitions import cluster_sums, least_squares, size_weights, with_ones
from tests.helpers import ESTIMATORS, Linear, Resampler, each_covariance, make


def exposed(kind, n_clusters=100, seed=0, n_exposed=4):
    X, y, groups = make(kind, n_clusters=n_clusters, seed=seed)
    return X.assign(rare=groups < n_exposed), y, groups


def warns(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.summary()
    return any(notice.category is FewClustersWarning for notice in caught)


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@each_covariance
def test_only_what_rests_on_the_rare_term_warns(kind, cov_type):
    X, y, groups = exposed(kind, n_exposed=5)
    model = ESTIMATORS[kind](cov_type=cov_type).fit(X, y, groups)
    asks = [model.summary, model.report, model.term_tests, partial(model.predict_interval, X)]
    asks.append(partial(model.wald_test, "rare"))
    for ask in asks:
        expected = pytest.warns(FewClustersWarning, match=r"test of .*'rare'.*CR2")
        with nullcontext() if cov_type == "CR2" else expected:
            ask()
    # Under CR0, a few clusters with large counts leave the other terms short of clusters too.
    if (kind, cov_type) != ("poisson", "CR0"):
        model.wald_test(["a", "c"])
        model.predict_interval(X[~X["rare"]])


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
def test_the_number_is_that_of_partial_leverage():
    X, y, groups = exposed("linear")
    weights, others = size_weights(groups), with_ones(X[["a", "b", "c"]])
    rest = X["rare"] - others @ least_squares(others, X["rare"].to_numpy(float), weights)
    shares = cluster_sums(weights * rest**2, groups) / (weights @ rest**2)
    for model in (Linear(), Resampler(Ridge(), cov_type="bootstrap", n_resamples=2, n_bootstrap=5)):
        with pytest.warns(FewClustersWarning, match=f"clusters is {1 / (shares @ shares):.1f}"):
            model.fit(X, y, groups).summary()


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["cluster", "observation"])
def test_how_often_it_fires(weighting):
    model, seeds = Linear(weighting=weighting), range(60)
    assert all(warns(model.fit(*exposed("linear", seed=seed))) for seed in seeds)
    assert sum(warns(model.fit(*make(n_clusters=100, seed=seed))) for seed in seeds) <= 3
