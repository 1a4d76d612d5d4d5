"""CR2's degrees of freedom: exact where leverage is extreme, and within 2% where approximate."""

import pickle

import numpy as np
import pytest

from skics._sandwich import degrees
from tests.definitions import dense_cr2, size_weights, with_ones
from tests.helpers import EVERY_MODEL, Cox, Linear, Resampler, close, make


def test_two_clusters_of_extreme_leverage():
    X, y, ids = make(n_clusters=20)
    X["rare"] = 1.0 * (ids == 0) + 1e-3 * (ids == 1)
    X["other"] = 1.0 * (ids == 2) + 1e-3 * (ids == 0) + 1e-3 * (ids == 3)
    X["third"] = 1.0 * (ids == 1) + 1e-2 * (ids == 2) + 1e-2 * (ids == 4)
    df = dense_cr2(with_ones(X), y, ids, size_weights(ids))[1]
    close(Linear(cov_type="CR2").fit(X, y, ids).summary()["df"], [*map(df, np.eye(7))], rtol=1e-5)


@pytest.mark.parametrize("kind", EVERY_MODEL)
@pytest.mark.parametrize("weighting", ["cluster", "observation"])
def test_approximations_keep_their_bound(kind, weighting, monkeypatch):
    X, y, ids = make(kind, n_clusters=1200)
    X = X.assign(rare=ids < 60, half=ids % 2, skewed=np.exp(X["a"] * X["c"]))
    model = EVERY_MODEL[kind](cov_type="CR2", weighting=weighting).fit(X, y, ids)

    def figures():
        joint = [model.wald_test(terms).df for terms in (["b", "half"], ["rare", "skewed"])]
        return np.append(model.summary()["df"], [sum(df) - 1 for df in joint])

    monkeypatch.setattr(degrees, "_LITTLE_WORK", np.inf)
    exact = figures()
    monkeypatch.setattr(degrees, "_LITTLE_WORK", 0)
    monkeypatch.setattr(degrees, "_FIT_WORK", 0)
    errors = np.abs(figures() / exact - 1)
    assert 1e-9 < errors.max() < 0.02
    assert errors[exact <= 200].max() < 1e-9


def test_a_cox_model_stores_its_rows_and_not_its_roots():
    X, y, ids = make("cox", n_clusters=300, largest=5)
    X = np.column_stack([X, np.random.default_rng(0).normal(size=(len(y), 37))])
    stored = pickle.dumps(model := Cox(cov_type="CR2").fit(X, y, ids))
    assert len(stored) < 1.4 * X.nbytes
    close((opened := pickle.loads(stored)).summary(), model.summary())
    assert len(pickle.dumps(opened)) < 1.4 * X.nbytes


@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
def test_the_bootstrap_has_a_t_reference():
    model = Resampler(cov_type="bootstrap", n_resamples=5, n_bootstrap=5).fit(*make())
    assert (model.summary()["df"] == 59).all()
