"""Every row of the manual's table of scikit-learn's tools, where pooling gives another answer."""

from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor, StackingRegressor, VotingRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import RFE, RFECV, SelectFromModel, SequentialFeatureSelector
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import balanced_accuracy_score, r2_score
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    GroupKFold,
    HalvingGridSearchCV,
    RandomizedSearchCV,
    TunedThresholdClassifierCV,
    cross_val_predict,
    cross_val_score,
    cross_validate,
    validation_curve,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline, make_pipeline

from skics import ClusterWeightedEstimator, cluster_weights, datasets
from skics.exceptions import MissingGroupsWarning
from skics.metrics import cluster_scorer
from tests.helpers import Linear, Logistic, close

PBC = datasets.load_pbc_visits()
X, Y, IDS = PBC.data.astype(float), PBC.target, PBC.groups.to_numpy()
HIGH, WEIGHTS, TABLE = PBC.frame["bili"] > 3, cluster_weights(IDS), X.assign(id=IDS)
WEIGHTED, POOLED = (Linear(weighting=w).fit(X, Y, IDS) for w in ("cluster", "observation"))
FOLDS = list(GroupKFold(3).split(X, Y, IDS))
FITS = [Linear().fit(X.iloc[a], Y[a], IDS[a]) for a, _ in FOLDS]
SCORES = [m.score(X.iloc[b], Y[b], IDS[b]) for m, (_, b) in zip(FITS, FOLDS, strict=True)]
each_way = pytest.mark.parametrize("way", ["routing", "column"])


@contextmanager
def passing(way, kind=Linear):
    """Yield a model, X, and the keywords that get the ids to it."""
    with config_context(enable_metadata_routing=way == "routing"):
        yield (
            (kind(), X, {"groups": IDS}) if way == "routing" else (kind(groups_column=4), TABLE, {})
        )


def mean_risk(model, table=X):
    return np.average(model.predict_proba(table)[:, 1], weights=WEIGHTS)


def test_the_weighting_matters_here():
    assert np.abs(WEIGHTED.predict(X) - POOLED.predict(X)).mean() > 0.15
    assert round(np.average(HIGH, weights=WEIGHTS) - HIGH.mean(), 3) == 0.063


@each_way
@pytest.mark.parametrize(
    "wrap",
    [
        make_pipeline,
        partial(GridSearchCV, param_grid={}, cv=FOLDS),
        partial(RandomizedSearchCV, param_distributions={}, n_iter=1, cv=FOLDS),
        partial(HalvingGridSearchCV, param_grid={}, cv=FOLDS),
        TransformedTargetRegressor,
        lambda model: VotingRegressor([("one", model)]),
    ],
)
def test_fits_that_keep_the_weighting(way, wrap):
    with passing(way) as (model, table, ids):
        close(wrap(model).fit(table, Y, **ids).predict(table), WEIGHTED.predict(X))


def test_a_pipeline_takes_ids_directly():
    pipeline = Pipeline([("model", Linear())]).fit(X, Y, model__groups=IDS)
    close(pipeline.predict(X), WEIGHTED.predict(X))


@each_way
def test_one_model_for_each_outcome_or_class(way):
    with passing(way) as (model, table, ids):
        both = MultiOutputRegressor(model).fit(table, np.column_stack([Y, -Y]), **ids)
        close(both.predict(table)[:, 0], WEIGHTED.predict(X))
    with passing(way, Logistic) as (model, table, ids):
        for wrapped in (OneVsRestClassifier(model), FixedThresholdClassifier(model)):
            risk = mean_risk(wrapped.fit(table, HIGH, **ids), table)
            close(risk, np.average(HIGH, weights=WEIGHTS))


@each_way
def test_cross_validation_keeps_the_weighting(way):
    with passing(way) as (model, table, ids):
        options = {"cv": FOLDS, "params": ids}
        close(cross_val_score(model, table, Y, **options), SCORES)
        close(cross_validate(model, table, Y, **options)["test_score"], SCORES)
        close(GridSearchCV(model, {}, cv=FOLDS).fit(table, Y, **ids).best_score_, np.mean(SCORES))
        curve = validation_curve(
            model, table, Y, param_name="cov_type", param_range=[None], **options
        )
        close(curve[1][0], SCORES)
        test = FOLDS[0][1]
        close(cross_val_predict(model, table, Y, **options)[test], FITS[0].predict(X.iloc[test]))


@pytest.mark.parametrize(
    "wrap", [TransformedTargetRegressor, lambda m: VotingRegressor([("m", m)])]
)
def test_default_scores_that_count_rows(wrap, routing):
    options = {"cv": FOLDS, "params": {"groups": IDS}}
    by_row = [r2_score(Y[b], m.predict(X.iloc[b])) for m, (_, b) in zip(FITS, FOLDS, strict=True)]
    close(cross_val_score(wrap(Linear()), X, Y, **options), by_row)
    close(cross_val_score(Linear(), X, Y, scoring="r2", **options), by_row)
    close(cross_val_score(wrap(Linear()), X, Y, scoring=cluster_scorer("r2"), **options), SCORES)


def test_calibration(routing):
    ours = CalibratedClassifierCV(Logistic(), cv=GroupKFold(3)).fit(X, HIGH, groups=IDS)
    assert abs(mean_risk(ours) - HIGH.mean()) < 0.02
    base = CalibratedClassifierCV(LogisticRegression(), cv=GroupKFold(3))
    remedy = ClusterWeightedEstimator(base).fit(X, HIGH, IDS)
    assert abs(mean_risk(remedy) - np.average(HIGH, weights=WEIGHTS)) < 0.01


def distance(model):
    """Return how far a model's mean lies from the weighted one, as a share of the pooled one's."""
    truth, pooled, mean = (
        np.average(m.predict(X), weights=WEIGHTS) for m in (WEIGHTED, POOLED, model)
    )
    return abs((mean - truth) / (pooled - truth))


def test_bagging(routing):
    # Rows of large clusters are drawn more often, and small clusters drop out.
    bag = partial(BaggingRegressor, n_estimators=30, max_samples=0.2, random_state=0)
    assert distance(bag(Linear(cov_type=None)).fit(X, Y, groups=IDS)) > 0.3
    base = bag(LinearRegression(), max_samples=1000)
    assert distance(ClusterWeightedEstimator(base).fit(X, Y, IDS)) < 0.15


def test_stacking():
    stack = StackingRegressor([("m", Linear(groups_column=4))], LinearRegression(), cv=FOLDS)
    assert np.average(Y - stack.fit(TABLE, Y).predict(TABLE), weights=WEIGHTS) > 0.15
    stack = StackingRegressor([("m", Ridge())], LinearRegression(), cv=FOLDS)
    assert distance(ClusterWeightedEstimator(stack).fit(X, Y, IDS)) < 0.15


def test_a_tuned_threshold():
    options = {"cv": FOLDS, "store_cv_results": True, "thresholds": np.array([0.3, 0.36])}
    tuned = TunedThresholdClassifierCV(LogisticRegression(), **options)
    scores = ClusterWeightedEstimator(tuned).fit(X, HIGH, IDS).estimator_.cv_results_["scores"]
    weighted, by_row = [], []
    for a, b in FOLDS:
        risk = LogisticRegression().fit(X.iloc[a], HIGH[a], WEIGHTS[a]).predict_proba(X.iloc[b])
        score = partial(balanced_accuracy_score, HIGH[b], risk[:, 1] >= 0.36)
        weighted.append(score(sample_weight=WEIGHTS[b]))
        by_row.append(score())
    assert abs(scores[1] - np.mean(weighted)) < abs(scores[1] - np.mean(by_row)) / 3
    with pytest.raises(AttributeError):
        tuned.set_params(scoring=cluster_scorer("accuracy")).fit(X, HIGH)


SELECTORS = [
    partial(RFE, n_features_to_select=2),
    partial(RFECV, min_features_to_select=2, cv=FOLDS, scoring=cluster_scorer("r2")),
    SelectFromModel,
]


@pytest.mark.parametrize("select", SELECTORS)
def test_selectors_with_routing(select, routing):
    selector = select(Linear()).fit(X, Y, groups=IDS)
    used = X if select is SelectFromModel else X.loc[:, selector.support_]
    close(selector.estimator_.params_, Linear().fit(used, Y, IDS).params_)


@pytest.mark.parametrize("select", [SELECTORS[0], partial(SequentialFeatureSelector, cv=2)])
def test_selectors_cannot_use_a_named_column(select):
    with pytest.raises(ValueError, match="Pass a data frame"):
        select(Linear(groups_column="id")).fit(TABLE, Y)


def test_permutation_importance():
    def importance(model, table, **options):
        return permutation_importance(model, table, Y, n_repeats=2, random_state=0, **options)

    by_hand = importance(LinearRegression().fit(X, Y, WEIGHTS), X, sample_weight=WEIGHTS)
    close(importance(WEIGHTED, X, sample_weight=WEIGHTS).importances, by_hand.importances)
    with pytest.warns(MissingGroupsWarning, match="rows count equally"):
        importance(WEIGHTED, X)
    # A column of ids gives the features the importances of a weighted score.
    with_ids = importance(Linear(groups_column="id").fit(TABLE, Y), TABLE)
    close(with_ids.importances[TABLE.columns != "id"], by_hand.importances)


def test_partial_dependence():
    options = {"features": ["female"], "categorical_features": ["female"]}
    predicted = WEIGHTED.predict(X.assign(female=0.0))
    close(partial_dependence(WEIGHTED, X, **options)["average"][0, 0], predicted.mean())
    remedy = partial_dependence(WEIGHTED, X, sample_weight=WEIGHTS, **options)
    close(remedy["average"][0, 0], np.average(predicted, weights=WEIGHTS))
    assert abs(remedy["average"][0, 0] - predicted.mean()) > 0.005
