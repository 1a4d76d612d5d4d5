"""Data and estimators that many tests use."""

import io
import pickle
import tracemalloc
from functools import partial
from unittest import SkipTest

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import strategies as st
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier
from sklearn.utils.estimator_checks import check_estimator

import skics
from tests.definitions import dense_sandwich

VERSION = tuple(int(part) for part in sklearn.__version__.split(".")[:2])

# How numpy stores any array or scalar.
NUMPYS_OWN = {"numpy.dtype", "numpy.ndarray"} | {
    f"numpy.{core}.{name}"
    for core in ("core", "_core")
    for name in ("multiarray._reconstruct", "multiarray.scalar", "numeric._frombuffer")
}
# A search's cv_results_ holds masked arrays, as that of GridSearchCV does.
NUMPYS_OWN |= {"numpy.ma.MaskedArray", "numpy.ma.core.MaskedArray", "numpy.ma.core._mareconstruct"}

Linear = skics.ClusterWeightedLinearRegression
Huber = skics.ClusterWeightedHuberRegressor
Logistic = skics.ClusterWeightedLogisticRegression
Poisson = skics.ClusterWeightedPoissonRegressor
Ordinal = skics.ClusterWeightedOrdinalRegression
Cox = skics.ClusterWeightedCoxRegression
FineGray = skics.ClusterWeightedFineGrayRegression
Gamma = skics.ClusterWeightedGammaRegressor
Quantile = skics.ClusterWeightedQuantileRegressor
Resampler = partial(skics.WithinClusterResampler, n_resamples=30, random_state=0)

MODELS = {"linear": Linear, "huber": Huber, "logistic": Logistic, "poisson": Poisson}
ESTIMATORS = MODELS | {"resampler": Resampler}
EVERY_MODEL = MODELS | {
    "ordinal": Ordinal,
    "multinomial": Logistic,
    "cox": Cox,
    "fine-gray": FineGray,
}
EVERY_MODEL |= {"gamma": Gamma, "quantile": Quantile}
# A quantile takes no penalty, and has no derivative in the weights.
SMOOTH_MODELS = {kind: model for kind, model in EVERY_MODEL.items() if kind != "quantile"}
COV_TYPES = ["CR0", "CR1", "CR1S", "CR2", "CR3"]
COMBINATIONS = [(k, c) for k in MODELS for c in COV_TYPES]
COMBINATIONS += [("resampler", "sandwich")]

each_model = pytest.mark.parametrize("kind", MODELS)
each_estimator = pytest.mark.parametrize("kind", ESTIMATORS)
each_covariance = pytest.mark.parametrize(("kind", "cov_type"), COMBINATIONS)
# Sixty clusters are too few for some tests under CR0, which is beside the point in most tests.
ignore_few_clusters = pytest.mark.filterwarnings("ignore:.*clusters' leverages|The averages of")
close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-10, equal_nan=False)


def make(kind="linear", n_clusters=60, seed=0, largest=9):
    """Return X with columns a, b, c (which is constant in clusters), y to suit `kind`, and ids."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.arange(n_clusters).repeat(rng.integers(1, largest + 1, n_clusters)))
    X = pd.DataFrame(rng.normal(size=(len(groups), 2)), columns=["a", "b"])
    X["c"] = rng.normal(size=n_clusters)[groups]
    y = X.to_numpy() @ [0.5, -0.3, 0.2] + rng.normal(size=n_clusters)[groups] / 2
    if kind == "logistic":
        return X, (y + rng.logistic(size=len(y)) > 0).astype(int), groups
    if kind in ("ordinal", "multinomial"):
        return X, np.digitize(y + rng.logistic(size=len(y)), [-0.7, 0.7]), groups
    if kind == "cox":
        return X, np.column_stack([rng.exponential(np.exp(-y)), rng.random(len(y)) < 0.7]), groups
    if kind == "fine-gray":
        # Follow-up ends at one time for all, so that no weights depend on a curve of censoring.
        times, causes = rng.exponential(np.exp(-y)), 1 + (rng.random(len(y)) < 0.3)
        return X, np.column_stack([times.clip(max=2), causes * (times < 2)]), groups
    if kind == "gamma":
        return X, np.exp(y / 2) * rng.gamma(9, 1 / 9, len(y)), groups
    if kind == "poisson":
        return X, rng.poisson(np.exp(y + 1)), groups
    return X, y + rng.standard_t(5, len(y)), groups


def same_summary(one, other, **tolerances):
    """Compare tables of estimates, in which a quantity with no null value has no test."""
    close(one.dropna(axis=1, how="all"), other.dropna(axis=1, how="all"), **tolerances)


def same_fit(one, other, **tolerances):
    close(one.params_, other.params_, **tolerances)
    close(one.params_cov_, other.params_cov_, **tolerances)
    assert one.n_clusters_ == other.n_clusters_


def numerical_influences(estimate, groups, step=1e-5):
    """Return CR0's (clusters, ...) influences on ``estimate(sample_weight)``, by sorted id.

    Each is the derivative in a factor that multiplies one cluster's weights.
    """
    groups = np.asarray(groups)
    moves = (step * (groups == cluster) for cluster in np.unique(groups))
    return np.array([np.subtract(estimate(1 + m), estimate(1 - m)) for m in moves]) / (2 * step)


def classes_named(item):
    """Return every class and function that a pickle of something names, by its full path."""
    named = set()

    class Lister(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Lister(io.BytesIO(pickle.dumps(item))).load()
    return named - NUMPYS_OWN - {"builtins.list"}


def peak_memory(run):
    """Return the most bytes that a call holds at once, beyond what existed before."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@st.composite
def tied_samples(draw, min_clusters=2):
    """Draw small whole numbers, so that ties and exact boundaries abound, and their ids."""
    sizes = draw(st.lists(st.integers(1, 7), min_size=min_clusters, max_size=min_clusters + 8))
    x = draw(st.lists(st.integers(-6, 6), min_size=sum(sizes), max_size=sum(sizes)))
    groups = draw(st.permutations(np.arange(len(sizes)).repeat(sizes).tolist()))
    return np.array(x, dtype=float), np.array(groups)


def failed_checks(estimator):
    """Return the errors of scikit-learn's checks, by name."""
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    left = {r["check_name"]: r["exception"] for r in results if r["status"] != "passed"}
    if isinstance(left.get("check_array_api_input"), SkipTest):  # unless SCIPY_ARRAY_API is set
        del left["check_array_api_input"]
    if VERSION < (1, 7) and is_classifier(estimator):
        # Until 1.7 these checks turn their two copies of y into different binary outcomes.
        left = {name: error for name, error in left.items() if "weight_equivalence" not in name}
    return left


def make_frame(kind="linear", **options):
    """Return `make`'s data as one frame, with the outcome y, the ids and a factor of text."""
    X, y, groups = make(kind, **options)
    return X.assign(y=y, id=groups, arm=np.array(["low", "high", "mid"])[np.arange(len(y)) % 3])


def check_sandwich(model, scores, hessians, rtol=1e-6):
    """Compare a fit with the dense formulas for its clusters' scores and Hessians."""
    covariance, df = dense_sandwich(scores, hessians, model.cov_type)
    p, each = len(model.params_), np.eye(len(covariance))
    close(scores.sum(axis=0), 0, atol=rtol * np.abs(scores).sum())
    close(model.params_cov_, covariance[:p, :p], atol=rtol * np.abs(covariance).max())
    if model.cov_type == "CR2":
        close(model.summary()["df"], [df(row[None]) for row in each[:p]], rtol=rtol)
        close(model.wald_test(each[1:3, :p]).df[1], df(each[1:3]) - 1, rtol=rtol)


class WeightedMean(RegressorMixin, BaseEstimator):
    """A base estimator that stored pickles name, so it must stay here."""

    def fit(self, X, y, sample_weight=None):
        self.mean_ = float(np.average(y, weights=sample_weight))
        return self

    def predict(self, X):
        return np.full(len(X), self.mean_)
