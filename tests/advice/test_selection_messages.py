"""Do what a message about scores, folds or searches says, and get the right number."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import make_scorer, mean_absolute_error, r2_score, roc_auc_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.svm import SVC

from skics import ClusterWeightedEstimator
from skics.exceptions import MissingGroupsWarning, SuspiciousGroupsWarning
from skics.metrics import cluster_scorer
from skics.model_selection import ClusterKFold, ClusterSearchCV, compare_models
from tests.advice import by_hand
from tests.advice.by_hand import advised, weights_of
from tests.helpers import Linear, Logistic, close, make

X, Y, GROUPS = make()
D, WEIGHTS, ROW = X.assign(y=Y, id=GROUPS), weights_of(GROUPS), np.arange(len(Y))
CV = ClusterKFold(3)
FOLDS = list(CV.split(X, Y, GROUPS))
MSE = "neg_mean_squared_error"


def fits(model, X=X, y=Y, weights=WEIGHTS, folds=FOLDS):
    """Yield scikit-learn's own weighted fit to each training fold, with the rows held out."""
    for train, test in folds:
        yield clone(model).fit(X.iloc[train], y[train], sample_weight=weights[train]), test


def held_out(model, X=X, y=Y):
    predictions = np.empty(len(y))
    for fitted, test in fits(model, X, y):
        predictions[test] = fitted.predict(X.iloc[test])
    return predictions


def mse_score(predictions, y=Y):
    return -by_hand.mean((y - predictions) ** 2, GROUPS)


def r2_of_folds(weights=WEIGHTS):
    found = fits(LinearRegression(), weights=weights)
    return [fitted.score(X.iloc[test], Y[test], weights[test]) for fitted, test in found]


def test_ids_reach_a_cross_validation_by_routing_or_in_a_column():
    with advised("Pass groups= to the search or cross-validation"):
        cross_validate(Linear(), X, Y, cv=CV)
    with advised("enable_metadata_routing=True", MissingGroupsWarning):
        cross_val_score(Linear(), X, Y, groups=GROUPS, cv=CV)
    with config_context(enable_metadata_routing=True):
        found = cross_validate(Linear(), X, Y, params={"groups": GROUPS}, cv=CV)
    close(found["test_score"], r2_of_folds())
    model, table = Linear(groups_column="id"), X.assign(id=GROUPS)
    close(cross_val_score(model, table, Y, groups=GROUPS, cv=CV), r2_of_folds())


def test_a_scorer_gets_the_ids_directly_or_in_a_column():
    model, table = Linear(groups_column="id"), X.assign(id=GROUPS)
    plain = Linear().fit(X, Y, GROUPS)
    with advised("Pass groups= directly"):
        cluster_scorer(MSE)(plain, X, Y)
    expected = mse_score(LinearRegression().fit(X, Y, WEIGHTS).predict(X))
    close(cluster_scorer(MSE)(plain, X, Y, groups=GROUPS), expected)
    close(cluster_scorer(MSE, groups_column="id")(model.fit(table, Y), table, Y), expected)


def test_stated_sizes_are_requested_for_the_score(routing):
    sizes = 1.0 + ROW % 3
    options = {"params": {"groups": GROUPS, "cluster_size": sizes}, "cv": CV}
    model = Linear().set_fit_request(cluster_size=True).set_score_request(cluster_size=False)
    with advised("request them with set_score_request", UserWarning):
        cross_val_score(model, X, Y, **options)
    found = cross_val_score(model.set_score_request(cluster_size=True), X, Y, **options)
    close(found, r2_of_folds(1 / sizes))


def test_a_metric_of_which_more_is_better_is_wrapped():
    model = Linear().fit(X, Y, GROUPS)
    with advised("make_scorer"):
        cluster_scorer(r2_score)
    found = cluster_scorer(make_scorer(r2_score))(model, X, Y, GROUPS)
    close(found, LinearRegression().fit(X, Y, WEIGHTS).score(X, Y, WEIGHTS))


def test_a_scorer_is_made_to_take_weights():
    def unweighted(estimator, X, y):
        return -mean_absolute_error(y, estimator.predict(X))

    def weighted(estimator, X, y, sample_weight):
        return -mean_absolute_error(y, estimator.predict(X), sample_weight=sample_weight)

    options, errors = {"groups": GROUPS, "cv": CV}, np.abs(Y - held_out(LinearRegression()))
    with advised("Write it as scorer(estimator, X, y, sample_weight)"):
        compare_models(Linear(), X, Y, scoring=unweighted, **options)
    of_folds = [np.average(errors[test], weights=WEIGHTS[test]) for _, test in FOLDS]
    found = compare_models(Linear(), X, Y, scoring=weighted, **options)
    close(found.estimate, -np.mean(of_folds))
    model = Linear().fit(X, Y, GROUPS)
    with advised("such as 'neg_mean_absolute_error'"):
        cluster_scorer(unweighted)(model, X, Y, GROUPS)
    found = cluster_scorer("neg_mean_absolute_error")(model, X, Y, GROUPS)
    close(found, weighted(LinearRegression().fit(X, Y, WEIGHTS), X, Y, WEIGHTS))


def test_folds_that_cut_clusters_give_way_to_whole_ones():
    options = {"groups": GROUPS, "scoring": MSE}
    with advised("Use an integer, or ClusterKFold"):
        compare_models(Linear(), X, Y, cv=KFold(3), **options)
    with advised("Use no more folds than clusters"):
        compare_models(Linear(), X, Y, cv=61, **options)
    for cv in (3, CV):
        found = compare_models(Linear(), X, Y, cv=cv, **options)
        close(found.estimate, mse_score(held_out(LinearRegression())))


def test_one_cluster_held_out_is_scored_against_all_the_folds():
    model = Linear().fit(X[GROUPS > 0], Y[GROUPS > 0], GROUPS[GROUPS > 0])
    with advised("Use compare_models", UserWarning):
        model.score(X[:1], Y[:1], [0])
    found = compare_models(Linear(), X, Y, groups=GROUPS, scoring="r2", cv=CV)
    close(found.estimate, r2_score(Y, held_out(LinearRegression()), sample_weight=WEIGHTS))


@pytest.mark.parametrize("is_merged", [True, False])
def test_a_level_that_a_fold_lacks_is_merged_or_dropped(is_merged):
    frame, model = D.assign(site=np.where(ROW == 0, 2, ROW % 2)), Linear(formula="y ~ C(site)")
    options = {"groups": "id", "scoring": MSE, "cv": CV}
    with advised("Merge rare levels, or drop their rows"):
        compare_models(model, frame, **options)
    frame = frame.assign(site=ROW % 2) if is_merged else frame[1:]
    table, y, weights = frame[["site"]], frame["y"].to_numpy(), weights_of(frame["id"])
    found = fits(LinearRegression(), table, y, weights, CV.split(table, y, frame["id"]))
    total = sum(
        weights[test] @ (y[test] - one.predict(table.iloc[test])) ** 2 for one, test in found
    )
    close(compare_models(model, frame, **options).estimate, -total / weights.sum())


def test_stratified_folds_share_out_a_rare_outcome():
    # All the events lie in one of the plain folds.
    rare = np.isin(GROUPS, np.unique(GROUPS[FOLDS[0][1]])[:6]) & (Y > -1)
    options, cv = {"groups": GROUPS, "scoring": "roc_auc"}, ClusterKFold(3, stratify=True)
    with advised("cv=ClusterKFold(stratify=True)"):
        compare_models(Logistic(), X, rare, cv=CV, **options)
    with advised("Pass y"):
        list(cv.split(X, groups=GROUPS))
    base = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10)
    areas = [
        roc_auc_score(rare[test], one.decision_function(X.iloc[test]), sample_weight=WEIGHTS[test])
        for one, test in fits(base, y=rare, folds=cv.split(X, rare, GROUPS))
    ]
    close(compare_models(Logistic(), X, rare, cv=cv, **options).estimate, np.mean(areas))


def test_a_transformed_outcome_is_scored_on_the_scale_of_the_data():
    frame, options = D.assign(y=np.exp(Y / 2)), {"groups": "id", "scoring": MSE, "cv": CV}
    models = {left: Linear(formula=f"{left} ~ a") for left in ("y", "np.log(y)")}
    with advised("use scikit-learn's TransformedTargetRegressor"):
        compare_models(models, frame, **options)
    logged = TransformedTargetRegressor(Linear(formula="~ a"), func=np.log, inverse_func=np.exp)
    expected = mse_score(np.exp(held_out(LinearRegression(), X[["a"]], Y / 2)), np.exp(Y / 2))
    close(compare_models(logged, frame, frame["y"], **options).estimate, expected)


def test_an_outcome_that_is_learned_is_computed_first():
    options, scaled = {"groups": "id", "scoring": MSE, "cv": CV}, (Y - Y.mean()) / Y.std()
    with advised("Compute it as a column first"):
        compare_models(Linear(formula="scale(y) ~ a"), D, **options)
    found = compare_models(Linear(formula="y ~ a"), D.assign(y=scaled), **options)
    close(found.estimate, mse_score(held_out(LinearRegression(), X[["a"]], scaled), scaled))


def test_a_search_goes_outside_and_one_score_chooses():
    alphas = [1e-3, 10, 1e3]
    with advised("as in ClusterSearchCV(ClusterWeightedEstimator(model), ...)"):
        ClusterWeightedEstimator(ClusterSearchCV(Ridge(), {"alpha": alphas})).fit(X, Y, GROUPS)
    search = ClusterSearchCV(ClusterWeightedEstimator(Ridge()), {"alpha": alphas}, cv=CV)
    with advised("Use 'estimator__alpha'"):
        search.fit(X, Y, GROUPS)
    search.set_params(param_grid={"estimator__alpha": alphas}, scoring=[MSE, "r2"])
    with advised(f"Set it to one of {MSE!r}, 'r2'"):
        search.fit(X, Y, GROUPS)
    search.set_params(refit=MSE).fit(X, Y, GROUPS)
    scores = [mse_score(held_out(Ridge(alpha))) for alpha in alphas]
    close(search.best_score_, max(scores))
    close(search.predict(X), Ridge(alphas[np.argmax(scores)]).fit(X, Y, WEIGHTS).predict(X))


def with_folds_of_clusters(base):
    with advised("needs cv=skics.model_selection.ClusterKFold()", SuspiciousGroupsWarning):
        ClusterWeightedEstimator(base.set_params(cv=2)).fit(X, Y, GROUPS)
    return ClusterWeightedEstimator(base.set_params(cv=CV)).fit(X, Y, GROUPS).estimator_


def test_a_path_of_penalties_gets_folds_of_clusters():
    expected = LassoCV(eps=0.1, cv=FOLDS).fit(X, Y, WEIGHTS)
    close(with_folds_of_clusters(LassoCV(eps=0.1)).mse_path_, expected.mse_path_)


def test_an_inner_search_gets_folds_of_clusters():
    search = with_folds_of_clusters(GridSearchCV(LinearRegression(), {}))
    close(search.best_score_, np.mean(r2_of_folds()))


def test_iterations_are_tuned_in_the_place_of_early_stopping():
    base = GradientBoostingRegressor(n_estimators=2, max_depth=1, random_state=0)
    with advised("tune its iterations with ClusterSearchCV", SuspiciousGroupsWarning):
        ClusterWeightedEstimator(clone(base).set_params(n_iter_no_change=1)).fit(X, Y, GROUPS)
    grid = {"estimator__n_estimators": [1, 4]}
    search = ClusterSearchCV(ClusterWeightedEstimator(base), grid, scoring=MSE, cv=CV)
    scores = [mse_score(held_out(clone(base).set_params(n_estimators=n))) for n in (1, 4)]
    close(search.fit(X, Y, GROUPS).cv_results_["mean_test_score"], scores)


@pytest.mark.filterwarnings("ignore:Some inputs do not have OOB scores")
def test_held_out_clusters_stand_in_for_an_out_of_bag_score():
    base = RandomForestRegressor(3, max_depth=2, random_state=0)
    with advised("use skics.model_selection.compare_models", SuspiciousGroupsWarning):
        ClusterWeightedEstimator(clone(base).set_params(oob_score=True)).fit(X, Y, GROUPS)
    found = compare_models(ClusterWeightedEstimator(base), X, Y, groups=GROUPS, scoring=MSE, cv=CV)
    close(found.estimate, mse_score(held_out(base)))


@pytest.mark.filterwarnings("ignore::FutureWarning")  # scikit-learn is retiring `probability`
def test_probabilities_are_calibrated_on_other_clusters():
    with advised("CalibratedClassifierCV(cv=ClusterKFold())", SuspiciousGroupsWarning):
        ClusterWeightedEstimator(SVC(probability=True)).fit(X, Y > 0, GROUPS)
    model = ClusterWeightedEstimator(CalibratedClassifierCV(SVC(), cv=CV)).fit(X, Y > 0, GROUPS)
    expected = CalibratedClassifierCV(SVC(), cv=FOLDS).fit(X, Y > 0, WEIGHTS)
    close(model.predict_proba(X), expected.predict_proba(X))
