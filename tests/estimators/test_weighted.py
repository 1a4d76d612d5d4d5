"""ClusterWeightedEstimator, against fits that are weighted by hand."""

import pickle

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import AdaBoostRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, LogisticRegressionCV, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from skics import ClusterWeightedEstimator, cluster_weights, stats
from skics.metrics import cluster_scorer
from tests.helpers import VERSION, Linear, close, failed_checks, make

X, Y, GROUPS = make()
WEIGHTS = cluster_weights(GROUPS)
on_and_off = pytest.mark.parametrize("routed", [False, True])


@pytest.mark.filterwarnings("ignore::skics.exceptions.MissingGroupsWarning")
@pytest.mark.parametrize("base", [Ridge(), LogisticRegression(tol=1e-10, solver="newton-cg")])
def test_estimator_checks(base):
    assert failed_checks(ClusterWeightedEstimator(base)) == {}


@on_and_off
@pytest.mark.parametrize(
    "wrap",
    [
        lambda m: m,
        lambda m: make_pipeline(StandardScaler(with_std=False), m),
        lambda m: make_pipeline(make_pipeline(m)),
        lambda m: VotingRegressor([("m", make_pipeline(StandardScaler(with_std=False), m))]),
        TransformedTargetRegressor,
        lambda m: GridSearchCV(m, {}, cv=GroupKFold(2)),
        lambda m: make_pipeline(GridSearchCV(m, {}, cv=GroupKFold(2), scoring="r2")),
    ],
)
def test_equals_weights_by_hand(wrap, routed):
    expected, base = Ridge().fit(X, Y, WEIGHTS), wrap(Ridge())
    before = pickle.dumps(base)
    with config_context(enable_metadata_routing=routed):
        model = ClusterWeightedEstimator(base).fit(X, Y, GROUPS)
        close(model.predict(X), expected.predict(X))
        close(model.score(X, Y, GROUPS), expected.score(X, Y, WEIGHTS))
    assert pickle.dumps(base) == before


@on_and_off
@pytest.mark.parametrize("scoring", [None, "r2", cluster_scorer("r2")])
@pytest.mark.parametrize("inside", [False, True])
def test_searches_fit_split_and_score_by_cluster(routed, scoring, inside):
    if VERSION < (1, 8) and routed and not inside and scoring is None:
        pytest.skip("the default scorer routes the ids to an estimator that has them in a column")
    alphas, folds = [1, 100], list(GroupKFold(3).split(X, Y, GROUPS))
    expected = [
        np.mean(
            [
                Ridge(alpha).fit(X.iloc[a], Y[a], WEIGHTS[a]).score(X.iloc[b], Y[b], WEIGHTS[b])
                for a, b in folds
            ]
        )
        for alpha in alphas
    ]
    with config_context(enable_metadata_routing=routed):
        if inside:
            grid = {"ridge__alpha": alphas}
            search = GridSearchCV(make_pipeline(Ridge()), grid, cv=GroupKFold(3), scoring=scoring)
            search = ClusterWeightedEstimator(search).fit(X, Y, GROUPS).estimator_
        else:
            model = ClusterWeightedEstimator(Ridge(), groups_column="id")
            own = None if scoring is None else cluster_scorer("r2", groups_column="id")
            search = GridSearchCV(
                model, {"estimator__alpha": alphas}, cv=GroupKFold(3), scoring=own
            )
            search.fit(X.assign(id=GROUPS), Y, groups=GROUPS)
    close(search.cv_results_["mean_test_score"], expected)


@on_and_off
def test_a_base_that_cannot_route(routed):
    base = AdaBoostRegressor(n_estimators=3, random_state=0)
    expected = clone(base).fit(X, Y, WEIGHTS).predict(X)
    with config_context(enable_metadata_routing=routed):
        close(ClusterWeightedEstimator(base).fit(X, Y, GROUPS).predict(X), expected)


@pytest.mark.parametrize("weighting", ["cluster", "observation", "first"])
def test_weightings_and_sample_weights(weighting):
    given = 1 + np.arange(len(Y)) % 3
    model = ClusterWeightedEstimator(LinearRegression(), weighting=weighting)
    ours = Linear(weighting=weighting).fit(X, Y, GROUPS, sample_weight=given)
    close(model.fit(X, Y, GROUPS, sample_weight=given).coef_, ours.coef_)


@pytest.mark.parametrize(
    "base", [Ridge(), LogisticRegression(), SVC(), KMeans(2), StandardScaler()]
)
def test_it_has_the_methods_of_its_base(base):
    names = "predict predict_proba predict_log_proba decision_function score transform"
    model = ClusterWeightedEstimator(base)
    for _ in range(2):
        for name in [*names.split(), "inverse_transform", "score_samples", "get_feature_names_out"]:
            assert hasattr(model, name) == hasattr(base, name), name
        model.fit(X, Y > 0, GROUPS)


def test_a_transformer():
    scaled = ClusterWeightedEstimator(StandardScaler()).fit_transform(X, groups=GROUPS)
    close(stats.mean(scaled, groups=GROUPS), 0)


@pytest.mark.parametrize(
    ("base", "message"),
    [
        (KNeighborsRegressor(), "KNeighborsRegressor.*WithinClusterResampler"),
        (make_pipeline(StandardScaler(), KNeighborsRegressor()), "WithinClusterResampler"),
        (GridSearchCV(KNeighborsRegressor(), {}), "WithinClusterResampler"),
        (GridSearchCV(Ridge(), {}, scoring=lambda *_: 0), "cannot be given sample weights"),
        (make_pipeline(Linear()), "weighted twice"),
    ],
)
def test_refusals(base, message):
    with pytest.raises(ValueError, match=message):
        ClusterWeightedEstimator(base).fit(X, Y, GROUPS)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_base_with_its_own_cross_validation():
    base = LogisticRegressionCV(
        Cs=[0.01, 1], cv=list(GroupKFold(2).split(X, Y, GROUPS)), scoring="accuracy"
    )
    expected = clone(base).fit(X, Y > 0, WEIGHTS)
    model = ClusterWeightedEstimator(make_pipeline(base.set_params(cv=GroupKFold(2))))
    close(model.fit(X, Y > 0, GROUPS).predict_proba(X), expected.predict_proba(X))
