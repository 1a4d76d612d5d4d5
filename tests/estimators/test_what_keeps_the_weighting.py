"""The manual's table of scikit-learn's tools is a measured fact, by both routes for the ids."""

import inspect
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn import (
    calibration,
    compose,
    ensemble,
    feature_selection,
    inspection,
    model_selection,
    multioutput,
)
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline

from skics.exceptions import MissingGroupsWarning, SuspiciousGroupsWarning
from tests.helpers import Linear, Logistic

# One cluster in five is large, and its rows' risk is high. In the others it is low.
RNG = np.random.default_rng(0)
SIZES = np.where(np.arange(150) % 5 == 0, 24, 1)
IDS = np.arange(150).repeat(SIZES)
Y = np.where(SIZES[IDS] > 1, np.arange(len(IDS)) % 8 > 0, IDS % 9 == 0).astype(int)
OF_CLUSTERS, OF_ROWS = np.average(Y, weights=1 / SIZES[IDS]), Y.mean()
NOISE = pd.DataFrame(RNG.normal(size=(len(IDS), 2)), columns=["a", "b"])
FOLDS = [(np.flatnonzero(IDS % 2), np.flatnonzero(IDS % 2 == 0))]
FOLDS.append(FOLDS[0][::-1])
MODULES = (
    model_selection,
    ensemble,
    compose,
    calibration,
    feature_selection,
    multioutput,
    inspection,
)
PAGE = (Path(__file__).parents[2] / "docs" / "scikit-learn.md").read_text("utf-8")


class Route(NamedTuple):
    X: pd.DataFrame
    options: dict
    ids: dict

    @property
    def linear(self):
        return Linear(cov_type=None, **self.options)

    @property
    def logistic(self):
        return Logistic(cov_type=None, **self.options)

    def mean(self, tool, y=Y):
        return np.mean(tool.fit(self.X, y, **self.ids).predict(self.X))

    def risk(self, tool):
        return tool.fit(self.X, Y, **self.ids).predict_proba(self.X)[:, 1].mean()

    def of_classes(self, tool):
        return np.mean(tool.fit(self.X, np.c_[Y, Y], **self.ids).predict_proba(self.X)[0][..., 1])

    def call(self, function, **options):
        return function(self.linear, self.X, Y, cv=FOLDS, params=self.ids or None, **options)

    def search(self, kind, **options):
        tool = kind(self.linear, {"fit_intercept": [True]}, cv=FOLDS, scoring=mean_of, **options)
        return tool.fit(self.X, Y, **self.ids).cv_results_["mean_test_score"][0]

    def selected(self, tool):
        return tool.fit(self.X, Y, **self.ids).estimator_.intercept_


ROUTES = {
    "routing": Route(NOISE, {}, {"groups": IDS}),
    "column": Route(NOISE.assign(id=IDS), {"groups_column": 2}, {}),
}


def mean_of(model, X, y):
    """A scorer whose score is the estimate that is in question."""
    return np.mean(model.predict(X))


def sequentially(r):
    seen = []
    tool = feature_selection.SequentialFeatureSelector(
        r.linear, n_features_to_select=1, cv=FOLDS, scoring=lambda *a: seen.append(mean_of(*a)) or 0
    )
    tool.fit(r.X, Y, **r.ids)
    return np.mean(seen)


def tuned_threshold(r):
    """Its score is the mean outcome, which shows how it weights the rows that it scores."""
    scoring = sklearn.metrics.make_scorer(lambda y, _: np.mean(y))
    tool = model_selection.TunedThresholdClassifierCV(r.logistic, scoring=scoring, cv=FOLDS)
    return tool.fit(r.X, Y, **r.ids).best_score_


def weighted_mean_outcome(r, judge):
    """Tools that take a fitted model get no ids, so see whose mean their own averaging gives."""
    model = r.linear.fit(r.X.assign(b=Y), Y, **r.ids)
    return judge(model, r.X.assign(b=1.0 * Y))


def importance(model, X):
    seen = []
    model._score = lambda data, weights: seen.append(weights @ Y / weights.sum()) or 0.0
    inspection.permutation_importance(model, X, Y, n_repeats=1)
    return seen[0]


HALVING = {"min_resources": 120, "random_state": 0}
TOOLS = {
    "Pipeline": lambda r: r.mean(make_pipeline("passthrough", r.linear)),
    "GridSearchCV": lambda r: r.search(model_selection.GridSearchCV),
    "RandomizedSearchCV": lambda r: r.search(model_selection.RandomizedSearchCV, n_iter=1),
    "HalvingGridSearchCV": lambda r: r.search(model_selection.HalvingGridSearchCV, **HALVING),
    "HalvingRandomSearchCV": lambda r: r.search(model_selection.HalvingRandomSearchCV, **HALVING),
    "cross_validate": lambda r: r.call(model_selection.cross_validate, scoring=mean_of)[
        "test_score"
    ],
    "cross_val_score": lambda r: r.call(model_selection.cross_val_score, scoring=mean_of),
    "cross_val_predict": lambda r: r.call(model_selection.cross_val_predict),
    "validation_curve": lambda r: r.call(
        model_selection.validation_curve,
        param_name="fit_intercept",
        param_range=[True],
        scoring=mean_of,
    )[1],
    "learning_curve": lambda r: r.call(
        model_selection.learning_curve,
        train_sizes=[0.15],
        shuffle=True,
        random_state=0,
        scoring=mean_of,
    )[2],
    "permutation_test_score": lambda r: r.call(
        model_selection.permutation_test_score, n_permutations=1, scoring=mean_of
    )[0],
    "FixedThresholdClassifier": lambda r: r.risk(
        model_selection.FixedThresholdClassifier(r.logistic)
    ),
    "TunedThresholdClassifierCV": tuned_threshold,
    "TransformedTargetRegressor": lambda r: r.mean(compose.TransformedTargetRegressor(r.linear)),
    "MultiOutputRegressor": lambda r: r.mean(
        multioutput.MultiOutputRegressor(r.linear), np.c_[Y, Y]
    ),
    "MultiOutputClassifier": lambda r: r.of_classes(multioutput.MultiOutputClassifier(r.logistic)),
    "RegressorChain": lambda r: r.mean(multioutput.RegressorChain(r.linear), Y[:, None]),
    "ClassifierChain": lambda r: (
        multioutput.ClassifierChain(r.logistic).fit(r.X, Y[:, None], **r.ids).predict_proba(r.X)
    ),
    "OneVsRestClassifier": lambda r: r.risk(OneVsRestClassifier(r.logistic)),
    "VotingRegressor": lambda r: r.mean(ensemble.VotingRegressor([("a", r.linear)])),
    "VotingClassifier": lambda r: r.risk(
        ensemble.VotingClassifier([("a", r.logistic)], voting="soft")
    ),
    "StackingRegressor": lambda r: r.mean(
        ensemble.StackingRegressor([("a", r.linear)], LinearRegression(), cv=FOLDS)
    ),
    "StackingClassifier": lambda r: r.risk(
        ensemble.StackingClassifier([("a", r.logistic)], LogisticRegression(), cv=FOLDS)
    ),
    "BaggingRegressor": lambda r: r.mean(
        ensemble.BaggingRegressor(r.linear, 3, max_samples=0.2, random_state=0)
    ),
    "BaggingClassifier": lambda r: r.risk(
        ensemble.BaggingClassifier(r.logistic, 3, max_samples=0.2, random_state=0)
    ),
    "AdaBoostRegressor": lambda r: [
        r.mean(ensemble.AdaBoostRegressor(r.linear, n_estimators=1, random_state=k))
        for k in range(20)
    ],
    "AdaBoostClassifier": lambda r: r.risk(ensemble.AdaBoostClassifier(r.logistic, n_estimators=1)),
    "CalibratedClassifierCV": lambda r: r.risk(
        calibration.CalibratedClassifierCV(r.logistic, cv=FOLDS)
    ),
    "RFE": lambda r: r.selected(feature_selection.RFE(r.linear, n_features_to_select=1)),
    "RFECV": lambda r: r.selected(feature_selection.RFECV(r.linear, cv=FOLDS, scoring=mean_of)),
    "SelectFromModel": lambda r: r.selected(feature_selection.SelectFromModel(r.linear)),
    "SequentialFeatureSelector": sequentially,
    "permutation_importance": lambda r: weighted_mean_outcome(r, importance),
    "partial_dependence": lambda r: weighted_mean_outcome(
        r,
        lambda model, X: inspection.partial_dependence(model, X, ["a"], grid_resolution=2)[
            "average"
        ],
    ),
}
# What a tool says when it stops. Any other error is a fault.
NO_ROUTE = "unexpected keyword argument 'groups'|has not implemented metadata routing"
NO_COLUMN = "groups_column=2 is out of range"
REFUSALS = {
    "StackingRegressor": NO_ROUTE,
    "StackingClassifier": NO_ROUTE,
    "AdaBoostRegressor": NO_ROUTE,
    "AdaBoostClassifier": f"{NO_ROUTE}|worse than random",
    "RFE": NO_COLUMN,
    "RFECV": NO_COLUMN,
    "SequentialFeatureSelector": NO_COLUMN,
    "permutation_importance": "score got no cluster ids",
}


def outcome(tool, route):
    """Say whether the weighting is kept, is lost in silence, or an error or warning stops it."""
    with (
        sklearn.config_context(enable_metadata_routing=route == "routing"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", MissingGroupsWarning)
        warnings.simplefilter("error", SuspiciousGroupsWarning)
        try:
            estimate = np.mean(TOOLS[tool](ROUTES[route]))
        except (ValueError, TypeError, NotImplementedError, UserWarning) as refusal:
            if tool not in REFUSALS or not re.search(REFUSALS[tool], str(refusal)):
                raise
            return "Stops"
    share_lost = abs(estimate - OF_CLUSTERS) / (OF_ROWS - OF_CLUSTERS)
    return "Kept" if share_lost < 0.1 else "Lost"


def stated():
    rows = re.findall(r"^\| (`.*?) \| (.*?) \| (.*?) \|", PAGE.partition("## What keeps")[2], re.M)
    return {
        tool: {"routing": routing, "column": column}
        for tools, routing, column in rows
        for tool in re.findall(r"`(\w+)`", tools)
    }


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("tool", TOOLS)
def test_the_table_is_true(tool, route):
    assert outcome(tool, route) in stated()[tool][route].split(" or ")


def test_the_table_lists_every_tool_that_takes_an_estimator():
    takes_one = {"estimator", "estimators", "regressor", "base_estimator"}
    exported = {
        name
        for module in MODULES
        for name, item in vars(module).items()
        if callable(item) and not name.startswith(("_", "check_", "is_", "clone", "validate_"))
        if getattr(item, "__module__", "").startswith(module.__name__)
        if not inspect.isabstract(item) and takes_one & set(inspect.signature(item).parameters)
    }
    assert exported <= set(TOOLS)
    assert set(stated()) == set(TOOLS)


@pytest.mark.parametrize("route", ROUTES)
def test_stated_sizes_keep_the_weighting_in_a_sample_of_the_rows(route):
    route = ROUTES[route]
    with sklearn.config_context(enable_metadata_routing=True):
        scores = model_selection.learning_curve(
            route.linear.set_fit_request(cluster_size=True),
            route.X,
            Y,
            cv=FOLDS * 20,
            train_sizes=[0.3],
            shuffle=True,
            random_state=0,
            scoring=mean_of,
            params=route.ids | {"cluster_size": SIZES[IDS]},
        )[2]
    assert abs(scores.mean() - OF_CLUSTERS) < 0.1 * (OF_ROWS - OF_CLUSTERS)
