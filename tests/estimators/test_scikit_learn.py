"""The estimators inside scikit-learn's machinery."""

import itertools
from functools import partial

import numpy as np
import polars as pl
import pytest
import sklearn
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from skics import WithinClusterResampler, cluster_weights
from skics.exceptions import MissingGroupsWarning
from skics.metrics import cluster_scorer
from tests.helpers import (
    ESTIMATORS,
    MODELS,
    VERSION,
    Linear,
    Resampler,
    close,
    each_estimator,
    failed_checks,
    ignore_few_clusters,
    make,
    same_fit,
)

pytestmark = ignore_few_clusters


# The checks pass no ids, and many of their data sets are degenerate.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skics.exceptions.MissingGroupsWarning")
@pytest.mark.filterwarnings("ignore::skics.exceptions.DegenerateDataWarning")
@pytest.mark.parametrize(
    "estimator",
    [model() for model in MODELS.values()]
    + [WithinClusterResampler()]
    + [Resampler(base, n_resamples=2) for base in (Ridge(), DecisionTreeClassifier())],
)
def test_estimator_checks(estimator):
    assert failed_checks(estimator) == {}


def by_hand(kind, X, y, groups, train, test, **params):
    """Return the model fitted to some rows, and its cluster-weighted score on others."""
    scaler = StandardScaler().fit(X.iloc[train])
    model = candidate(kind, **params).fit(scaler.transform(X.iloc[train]), y[train], groups[train])
    scorer, weights = get_scorer(metric(kind)), cluster_weights(groups[test])
    return model, scorer(model, scaler.transform(X.iloc[test]), y[test], sample_weight=weights)


def candidate(kind, fit_intercept=True):
    if kind == "resampler":
        return Resampler(Linear(fit_intercept=fit_intercept))
    return MODELS[kind](fit_intercept=fit_intercept)


def metric(kind):
    return "neg_log_loss" if kind == "logistic" else "neg_mean_absolute_error"


def search_by_hand(kind, X, y, groups):
    folds = list(GroupKFold(3).split(X, y, groups))
    scores = [
        np.mean([by_hand(kind, X, y, groups, *fold, fit_intercept=flag)[1] for fold in folds])
        for flag in (False, True)
    ]
    return scores, bool(np.argmax(scores))


@pytest.mark.slow
@pytest.mark.parametrize(
    # All estimators get their ids through the same code, so one of them tries every route.
    ("kind", "route"),
    [
        *zip(ESTIMATORS, itertools.cycle(["routing", "column", "both"])),
        ("linear", "column"),
        ("linear", "both"),
    ],
)
def test_searches_equal_a_hand_written_loop(kind, route):
    X, y, groups = make(kind, n_clusters=200)
    column = None if route == "routing" else "id"
    table = X if column is None else X.assign(id=[f"P{g}" for g in groups])
    scale = ColumnTransformer(
        [("scale", StandardScaler(), list(X))],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    model = candidate(kind).set_params(groups_column=column)
    pipeline = Pipeline([("scale", scale.set_output(transform="pandas")), ("model", model)])
    scorer = cluster_scorer(metric(kind), groups_column=column)
    grid = {"model__" + "estimator__" * (kind == "resampler") + "fit_intercept": [False, True]}
    search = GridSearchCV(pipeline, grid, scoring=scorer, cv=GroupKFold(3), error_score="raise")
    options = {
        "cv": GroupKFold(3),
        "scoring": scorer,
        "return_estimator": True,
        "error_score": "raise",
    }

    with sklearn.config_context(enable_metadata_routing=route != "column"):
        ids = {"groups": groups} if route == "column" else {"params": {"groups": groups}}
        plain = cross_validate(pipeline, table, y, **ids, **options)
        nested = cross_validate(
            search, table, y, **(ids | {"params": {"groups": groups}}), **options
        )
        search.fit(table, y, groups=groups)

    close(search.cv_results_["mean_test_score"], search_by_hand(kind, X, y, groups)[0])
    for fold, (train, test) in enumerate(GroupKFold(3).split(X, y, groups)):
        model, score = by_hand(kind, X, y, groups, train, test)
        same_fit(plain["estimator"][fold][-1], model)
        close(plain["test_score"][fold], score)
        best = search_by_hand(kind, X.iloc[train], y[train], groups[train])[1]
        model, score = by_hand(kind, X, y, groups, train, test, fit_intercept=best)
        same_fit(nested["estimator"][fold].best_estimator_[-1], model)
        close(nested["test_score"][fold], score)


@each_estimator
def test_default_score_gets_the_routed_ids(kind, routing):
    (X, y, groups), model = make(kind, n_clusters=100), ESTIMATORS[kind]()
    run = partial(cross_val_score, X=X, y=y, cv=GroupKFold(3), params={"groups": groups})
    scores = run(model)
    if VERSION >= (1, 8):
        close(run(Pipeline([("model", model)])), scores)
    else:  # its default scorer routes nothing into a Pipeline
        with pytest.warns(MissingGroupsWarning, match="score got no cluster ids"):
            run(Pipeline([("model", model)]))
    for score, (train, test) in zip(scores, GroupKFold(3).split(X, y, groups), strict=True):
        model.fit(X.iloc[train], y[train], groups[train])
        close(score, model.score(X.iloc[test], y[test], groups[test]))


def test_other_meta_estimators(routing):
    X, y, groups = make()
    expected = Linear().fit(X, y, groups)
    wrapped = TransformedTargetRegressor(Linear(), func=np.negative, inverse_func=np.negative)
    close(wrapped.fit(X, y, groups=groups).regressor_.params_, -expected.params_)
    selector = RFECV(
        Linear(), min_features_to_select=2, cv=GroupKFold(3), scoring=cluster_scorer("r2")
    )
    selector.fit(X, y, groups=groups)
    same_fit(selector.estimator_, Linear().fit(X.loc[:, selector.support_], y, groups))


@each_estimator
def test_ids_given_only_to_the_splitter_are_missed(kind):
    X, y, groups = make(kind)
    search = GridSearchCV(ESTIMATORS[kind](), {"cov_type": [None]}, cv=GroupKFold(2))
    with pytest.warns(MissingGroupsWarning, match="enable_metadata_routing.*groups_column"):
        search.fit(X, y, groups=groups)
    assert search.best_estimator_.n_clusters_ == len(y)
    with pytest.warns(MissingGroupsWarning, match="score got no cluster ids"):
        ESTIMATORS[kind]().fit(X, y, groups).score(X, y)


@pytest.mark.parametrize(
    "model",
    [
        *(make() for make in ESTIMATORS.values()),
        Resampler(LogisticRegression(), cov_type="bootstrap", n_resamples=2, n_bootstrap=3),
    ],
)
@pytest.mark.parametrize(
    ("form", "column"),
    [
        (lambda f: f, "id"),
        (lambda f: f, 1),
        (np.asarray, 1),
        (np.asarray, -3),
        (pl.from_pandas, "id"),
        (sparse.csr_array, 1),
    ],
)
def test_groups_column(model, form, column):
    X, y, groups = make("logistic")
    table = X.assign(id=groups)[["a", "id", "b", "c"]]
    expected = clone(model).fit(form(X), y, groups)
    model = clone(model).set_params(groups_column=column).fit(form(table), y)
    same_fit(model, expected)
    assert model.n_features_in_ == 3
    assert model.summary().index.equals(expected.summary().index)
    for new in (table, X):
        close(model.predict(form(new)), expected.predict(form(X)))
    close(model.score(form(table), y), expected.score(form(X), y, groups))


def test_predict_checks_names():
    X, y, groups = make()
    model = Linear(groups_column="id").fit(X.assign(id=groups), y)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(X[["b", "a", "c"]])
    with pytest.raises(ValueError, match="set_output"):
        model.fit(X.to_numpy(), y)
