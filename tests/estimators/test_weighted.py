"""ClusterWeightedEstimator, against fits that are weighted by hand."""

import pickle

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import (
    AdaBoostRegressor,
    BaggingRegressor,
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    VotingRegressor,
)
from sklearn.feature_selection import RFECV, SelectFromModel
from sklearn.linear_model import (
    BayesianRidge,
    Lasso,
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from skics import ClusterWeightedEstimator, cluster_weights, stats
from skics.exceptions import SuspiciousGroupsWarning
from skics.metrics import cluster_scorer
from skics.model_selection import ClusterKFold
from tests.helpers import VERSION, Linear, WeightedMean, close, failed_checks, make

X, Y, GROUPS = make()
WEIGHTS = cluster_weights(GROUPS)
on_and_off = pytest.mark.parametrize("routed", [False, True])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skics.exceptions.MissingGroupsWarning")
@pytest.mark.parametrize("base", [Ridge(), LogisticRegression(tol=1e-10, solver="newton-cholesky")])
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


@pytest.mark.slow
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


@on_and_off
@pytest.mark.parametrize("placeholder", ["passthrough", None, StandardScaler()])
def test_a_placeholder_is_never_fitted_unweighted(placeholder, routed):
    search = GridSearchCV(
        Pipeline([("m", placeholder)]), {"m": [Ridge()]}, scoring="r2", cv=GroupKFold()
    )
    with config_context(enable_metadata_routing=routed):
        with pytest.raises(ValueError, match="placeholder"):
            ClusterWeightedEstimator(search).fit(X, Y, GROUPS)
        model = ClusterWeightedEstimator(search.set_params(estimator__m=DummyRegressor()))
        close(model.fit(X, Y, GROUPS).predict(X), Ridge().fit(X, Y, WEIGHTS).predict(X))


@pytest.mark.parametrize("kind", [AdaBoostRegressor, BaggingRegressor])
def test_a_search_over_a_base_that_cannot_route(kind):
    base = kind(n_estimators=2, random_state=0)
    model = ClusterWeightedEstimator(GridSearchCV(base, {}, cv=GroupKFold(2)))
    if VERSION < (1, 7):  # its scorer would count rows
        with pytest.raises(ValueError, match="outside"):
            model.fit(X, Y, GROUPS)
        return
    expected = clone(base).fit(X, Y, WEIGHTS).score(X, Y, WEIGHTS)
    close(model.fit(X, Y, GROUPS).score(X, Y, GROUPS), expected)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_default_scores_of_cross_validators_are_weighted():
    for base, y, name in [
        (RFECV(Ridge(), cv=GroupKFold(2)), Y, "r2"),
        (LogisticRegressionCV(Cs=2, cv=GroupKFold(2)), Y > 0, "accuracy"),
    ]:
        fits = [
            ClusterWeightedEstimator(one).fit(X, y, GROUPS).estimator_
            for one in (base, clone(base).set_params(scoring=name))
        ]
        scores = [
            f.scores_[True] if name != "r2" else f.cv_results_["mean_test_score"] for f in fits
        ]
        close(*scores)


def test_set_output_and_a_structured_y():
    scaler = ClusterWeightedEstimator(StandardScaler()).set_output(transform="pandas")
    assert list(clone(scaler).fit_transform(X, groups=GROUPS)) == list(X)

    class Survival(WeightedMean):
        def fit(self, X, y, sample_weight=None):
            return super().fit(X, y["time"], sample_weight)

    y = np.rec.fromarrays([Y > 0, np.exp(Y)], names="event,time")
    model = ClusterWeightedEstimator(Survival()).fit(X, y, GROUPS)
    close(model.predict(X[:1]), stats.mean(y["time"], groups=GROUPS))


class Listening(WeightedMean):
    def fit(self, X, y, sample_weight=None, eval_set=None):
        self.weights_, self.eval_set_ = sample_weight, eval_set
        return super().fit(X, y, sample_weight)


@on_and_off
@pytest.mark.parametrize(
    "wrap",
    [
        lambda m: m,
        lambda m: make_pipeline(StandardScaler(), m),
        lambda m: make_pipeline(RFECV(Ridge(), cv=GroupKFold(2)), m),
        lambda m: GridSearchCV(m, {}, cv=GroupKFold(2), scoring="r2"),
    ],
)
def test_fit_keywords_and_normalised_weights_arrive(wrap, routed):
    with config_context(enable_metadata_routing=routed):
        model = ClusterWeightedEstimator(wrap(Listening()), normalize_weights=True)
        fitted = model.fit(X, Y, GROUPS, eval_set="others").estimator_
    last = (
        fitted[-1] if isinstance(fitted, Pipeline) else getattr(fitted, "best_estimator_", fitted)
    )
    assert last.eval_set_ == "others"
    close(last.weights_, WEIGHTS / WEIGHTS.mean())


def test_predict_keywords_arrive():
    model = ClusterWeightedEstimator(BayesianRidge()).fit(X, Y, GROUPS)
    close(model.predict(X, return_std=True), model.estimator_.predict(X, return_std=True))


@pytest.mark.parametrize(
    ("base", "remedy"),
    [
        (RidgeCV(), "RidgeCV needs cv=skics.model_selection.ClusterKFold"),
        (GridSearchCV(RidgeCV(cv=KFold(2)), {}, cv=2), "GridSearchCV needs.*RidgeCV needs"),
        (make_pipeline(RFECV(Ridge(), cv=2), Ridge()), "RFECV needs"),
        (HistGradientBoostingRegressor(max_iter=2, early_stopping=True), "X_val"),
        (GradientBoostingRegressor(n_estimators=2, n_iter_no_change=1), "stops early"),
        (RandomForestRegressor(10, max_depth=1, oob_score=True, random_state=0), "out-of-bag"),
    ],
)
@pytest.mark.filterwarnings("ignore:Some inputs do not have OOB scores")
def test_a_base_that_splits_by_rows_gets_one_warning(base, remedy):
    with pytest.warns(SuspiciousGroupsWarning, match=f"will split by rows.*{remedy}") as caught:
        ClusterWeightedEstimator(base).fit(X, Y, GROUPS)
    assert [notice.category for notice in caught].count(SuspiciousGroupsWarning) == 1


def test_folds_of_clusters_mend_a_penalty_that_rows_would_choose():
    rng = np.random.default_rng(0)
    groups = np.arange(260).repeat(10)
    wide = rng.normal(size=(260, 50))[groups]
    y = wide[:, :10].sum(axis=1) / 3 + rng.normal(size=260)[groups] + rng.normal(size=2600) / 3
    old, new = ([part[rows] for part in (wide, y, groups)] for rows in (groups < 60, groups >= 60))
    alphas = np.logspace(-3, 3, 7)
    with pytest.warns(SuspiciousGroupsWarning, match="split by rows"):
        by_rows = ClusterWeightedEstimator(RidgeCV(alphas)).fit(*old)
    by_clusters = ClusterWeightedEstimator(RidgeCV(alphas, cv=ClusterKFold())).fit(*old)
    folds = list(ClusterKFold().split(*old))
    close(by_clusters.coef_, RidgeCV(alphas, cv=folds).fit(*old[:2], np.full(600, 0.1)).coef_)
    assert by_rows.score(*new) < by_clusters.score(*new) - 1


@pytest.mark.skipif(VERSION < (1, 7), reason="boosting takes X_val from 1.7")
def test_a_validation_set_of_other_clusters_needs_no_warning():
    base, old = HistGradientBoostingRegressor(max_iter=3, early_stopping=True), GROUPS < 45
    others = {"X_val": X[~old], "y_val": Y[~old], "sample_weight_val": WEIGHTS[~old]}
    model = ClusterWeightedEstimator(base).fit(X[old], Y[old], GROUPS[old], **others)
    expected = base.fit(X[old], Y[old], WEIGHTS[old], **others)
    close(model.estimator_.validation_score_, expected.validation_score_)


def test_a_selector_is_weighted_once_its_estimator_requests_that():
    def selection(lasso):
        model = ClusterWeightedEstimator(make_pipeline(SelectFromModel(lasso), Ridge()))
        return model.fit(X, Y, GROUPS).estimator_[0].estimator_.coef_

    close(selection(Lasso(0.01)), Lasso(0.01).fit(X, Y).coef_)
    with config_context(enable_metadata_routing=True):
        requesting = Lasso(0.01).set_fit_request(sample_weight=True)
    close(selection(requesting), Lasso(0.01).fit(X, Y, WEIGHTS).coef_)


def test_weights_for_the_last_step_are_not_dropped():
    model, given = ClusterWeightedEstimator(make_pipeline(Ridge())), 1.5 + np.sin(np.arange(len(Y)))
    with pytest.raises(ValueError, match=r"ridge__sample_weight .* Pass it as sample_weight="):
        model.fit(X, Y, GROUPS, ridge__sample_weight=given)
    model.fit(X, Y, GROUPS, sample_weight=given)
    close(model.predict(X), Ridge().fit(X, Y, WEIGHTS * given).predict(X))
