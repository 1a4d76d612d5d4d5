"""The resampler assumes nothing of a base that the base's own outputs do not bear out."""

import inspect

import numpy as np
import pytest
import scipy
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import HistGradientBoostingClassifier, StackingRegressor, VotingRegressor
from sklearn.linear_model import (
    LassoCV,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    SGDRegressor,
)
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC
from sklearn.utils import all_estimators, get_tags

from skics import stats
from tests.helpers import Linear, Resampler, close, make

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


class OrderSpy(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.trend_ = np.corrcoef(np.arange(len(y)), y)[0, 1]
        return self


def test_draws_come_in_random_order(pbc):
    spies = Resampler(OrderSpy()).fit(pbc.data, pbc.target, pbc.groups).estimators_
    assert abs(np.mean([spy.trend_ for spy in spies])) < 4 / np.sqrt(312 * 30)

    def trend(y, groups=None):
        return np.corrcoef(np.arange(len(y)), y)[0, 1]

    draws = {"groups": pbc.groups, "n_resamples": 30, "rng": 0}
    assert abs(stats.resample_test((pbc.target,), trend, n_bootstrap=2, **draws).estimate) < 0.05
    assert abs(stats.bootstrap((pbc.target,), trend, **draws).bootstrap_distribution.mean()) < 0.05


@pytest.mark.slow
def test_inner_cross_validation_is_as_in_a_plain_loop(pbc):
    base, rng = StackingRegressor([("r", Ridge())]), np.random.default_rng(0)
    fits = Resampler(base).fit(pbc.data, pbc.target, pbc.groups).estimators_
    ours, loop = [fit.final_estimator_.coef_[0] for fit in fits], []
    for _ in range(30):
        rows = pbc.frame.sample(frac=1, random_state=rng).drop_duplicates("id").index
        loop.append(base.fit(pbc.data.loc[rows], pbc.target[rows]).final_estimator_.coef_[0])
    assert scipy.stats.ttest_ind(ours, loop).pvalue > 0.001
    assert np.mean(ours) > -0.5


def needs_no_arguments(kind):
    parameters = inspect.signature(kind).parameters.values()
    is_wrapper = kind.__name__ in ("SelfTrainingClassifier", "ClassifierChain", "RegressorChain")
    return not is_wrapper and all(p.default is not p.empty for p in parameters)


BASES = [
    kind for _, kind in all_estimators(["regressor", "classifier"]) if needs_no_arguments(kind)
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the bases' own, on data that were not made for them
@pytest.mark.parametrize("kind", BASES, ids=lambda kind: kind.__name__)
def test_with_singletons_every_base_predicts_as_it_does_alone(kind):
    rng, base = np.random.default_rng(0), kind()
    X, new = rng.uniform(0.1, 2, (60, 3)), rng.uniform(0.1, 1.9, (300, 3))
    signal = X @ [1, 2, 0.5] + rng.uniform(size=60)
    y = np.digitize(signal, np.quantile(signal, [0.2, 0.5])) if is_classifier(base) else signal
    if not get_tags(base).target_tags.single_output or kind.__name__ in ("CCA", "PLSCanonical"):
        y = np.column_stack([y, y**2])
    if kind.__name__ == "IsotonicRegression":
        X, new = X[:, :1], X[:, :1]
    base.set_params(**{k: 5 for k in base.get_params() if k == "n_estimators"})
    base.set_params(**{"max_iter": 5} if kind.__name__.startswith("Hist") else {})

    def alone(seed):
        rows, seeded = (
            rng.permutation(60),
            {k: seed for k in base.get_params() if k == "random_state"},
        )
        return clone(base).set_params(**seeded).fit(X[rows], y[rows]).predict(new)

    first, *others = map(alone, range(4))
    ours = Resampler(base, n_resamples=2).fit(X, y, np.arange(60)).predict(new)
    assert ours.shape == first.shape
    # Inner folds make a fit depend on the order of the rows, even where four orders agree.
    if not hasattr(base, "cv") and all(np.allclose(other, first) for other in others):
        close(ours, first, rtol=1e-4)


def test_a_threshold_is_the_bases_own(pbc):
    base, y = FixedThresholdClassifier(LogisticRegression(), threshold=0.2), pbc.frame["bili"] > 3
    model = Resampler(base, n_resamples=11).fit(pbc.data, y, pbc.groups)
    votes = np.mean([fit.predict(pbc.data) for fit in model.estimators_], axis=0)
    assert (model.predict(pbc.data) == (votes > 0.5)).all()
    assert model.predict(pbc.data).mean() > 0.98


@pytest.mark.parametrize("n_classes", [3, 4])
@pytest.mark.parametrize("shape", ["ovo", "ovr"])
def test_margins_of_pairs_are_not_taken_for_classes(n_classes, shape):
    X, _, groups = make()
    y = np.array(list("abcd"))[groups % n_classes]
    X = X + 20 * np.eye(4)[groups % n_classes, :3]
    base = SVC(kernel="linear", decision_function_shape=shape)
    model = Resampler(base, n_resamples=3, cov_type="bootstrap", n_bootstrap=3).fit(X, y, groups)
    assert model.score(X, y, groups) == 1
    assert model.summary().index.unique("outcome").tolist()[:2] == ["a vs b", "a vs c"]


@pytest.mark.filterwarnings("ignore:.*penalty")
@pytest.mark.parametrize(
    ("base", "n_classes"),
    [
        (LogisticRegression(C=np.inf), 2),
        (LogisticRegression(C=1e9), 2),
        (LogisticRegression(C=np.inf), 3),
        (PoissonRegressor(alpha=0), 2),
    ],
)
def test_separation_is_found_in_unpenalised_bases(base, n_classes):
    X, y, groups = make("logistic", n_clusters=100)
    y = np.where(X["b"] + np.sin(X.index) > 1, n_classes - 1, y)
    assert Resampler(base, n_resamples=4).fit(X, y, groups).n_failed_ == 0
    X["dummy"] = groups < 20
    with pytest.raises(ValueError, match=r"4 of 4 draws.*separation"):
        Resampler(base, n_resamples=4).fit(X, y * ~X["dummy"], groups)


class Centring:
    def fit(self, X, y):
        self.centre_ = X.mean()
        vars(self).update(vars(self.plain().fit(X - self.centre_, y)))
        return self

    def predict(self, X):
        return super().predict(X - self.centre_)


class CentringRidge(Centring, Ridge):
    plain = Ridge


class CentringLinear(Centring, Linear):
    plain = Linear


@pytest.mark.parametrize("kind", [CentringRidge, CentringLinear])
def test_coefficients_are_merged_only_where_they_are_the_whole_model(kind):
    X, y, groups = make()
    model = Resampler(kind()).fit(X, y, groups)
    close(model.predict(X), Resampler(kind.plain()).fit(X, y, groups).predict(X))
    assert len(model.estimators_) == 30


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_class_that_some_draws_lack(n_classes):
    X, _, groups = make()
    y = groups % (n_classes - 1)
    y[np.argmax(groups == np.argmax(np.bincount(groups) == 2))] = -1
    base = HistGradientBoostingClassifier(max_iter=2)
    model = Resampler(base, n_resamples=8).fit(X, y, groups)
    assert {len(fit.classes_) for fit in model.estimators_} == {n_classes - 1, n_classes}
    close(model.predict_proba(X).sum(axis=1), 1)
    assert -1 not in model.predict(X)


@pytest.mark.parametrize(
    "base",
    [
        VotingRegressor([("r", Ridge())]),
        VotingRegressor([("r", make_pipeline(FunctionTransformer(), Ridge()))]),
        GridSearchCV(Ridge(), {"alpha": [1]}, cv=2),
        TransformedTargetRegressor(Ridge()),
    ],
)
def test_weights_pass_through_meta_estimators(base):
    X, y, groups = make()
    ours, plain = (
        Resampler(one, n_resamples=3).fit(X, y, groups, sample_weight=1 + X.index % 5).predict(X)
        for one in (base, Ridge())
    )
    close(ours, plain)


@pytest.mark.parametrize(
    "base",
    [
        LassoCV(cv=KFold(3, shuffle=True)),
        GridSearchCV(make_pipeline(Ridge()), {"ridge": [SGDRegressor()]}, cv=2),
    ],
)
def test_a_seed_reaches_splitters_and_candidates(base):
    X, y, groups = make()
    first, again = (Resampler(base, n_resamples=3).fit(X, y, groups).predict(X) for _ in range(2))
    assert (first == again).all()
    assert getattr(base.cv, "random_state", None) is None


@pytest.mark.parametrize(
    "base", [SGDRegressor(), RidgeClassifier(), RidgeClassifier(fit_intercept=False), Ridge()]
)
def test_shapes_are_the_bases(base):
    X, y, groups = make("logistic")
    model, alone = Resampler(base, n_resamples=2).fit(X, y, groups), clone(base).fit(X, y)
    for name in ("coef_", "intercept_"):
        assert np.shape(getattr(model, name)) == np.shape(getattr(alone, name))
