"""ClusterSearchCV."""

import pickle
import warnings

import joblib
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure
from sklearn import config_context
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import FitFailedWarning, NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    ParameterGrid,
    cross_val_predict,
    cross_val_score,
    permutation_test_score,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from skics import cluster_weights
from skics.exceptions import DegenerateDataWarning, MissingGroupsWarning, SuspiciousGroupsWarning
from skics.metrics import cluster_scorer
from skics.model_selection import ClusterKFold, ClusterSearchCV, compare_models
from tests.helpers import (
    EVERY_MODEL,
    Cox,
    Huber,
    Linear,
    Logistic,
    classes_named,
    close,
    failed_checks,
    make,
    make_frame,
    peak_memory,
    same_fit,
)
from tests.model_selection.by_hand import (
    assert_same_scores,
    cluster_means,
    held_out,
    ignore_long_tails,
    separate_fits,
)

pytestmark = ignore_long_tails
X, Y, GROUPS = make()
GRID = {"alpha": [0, 1, 10, 30, 1000]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("base", [Ridge(), Linear(), LogisticRegression(), Logistic(alpha=1)])
def test_it_passes_the_checks_that_grid_search_does(base):
    grid = {"fit_intercept": [True]}
    ours = failed_checks(ClusterSearchCV(base, grid, cv=2))
    allowed = failed_checks(GridSearchCV(base, grid, cv=2))
    assert {name: error for name, error in ours.items() if name not in allowed} == {}


def separately(estimator, grid, *data, **options):
    """Score each setting in a call of its own, so that nothing can be shared."""
    models = (clone(estimator).set_params(**params) for params in ParameterGrid(grid))
    return [compare_models(model, *data, **options).estimate.iloc[0] for model in models]


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_MODEL)
def test_a_path_has_the_scores_of_separate_fits(kind):
    X, y, groups = make(kind, n_clusters=30)
    model, grid = (
        EVERY_MODEL[kind](),
        {"alpha": [0, 5, 0.01, 300], "weighting": ["cluster", "first"]},
    )
    if kind == "huber":
        grid |= {"c": [0.8, 2]}
    if kind == "quantile":
        grid = {"fit_intercept": [True, False], "weighting": grid["weighting"]}
    with warnings.catch_warnings(action="ignore", category=DegenerateDataWarning):
        search = ClusterSearchCV(model, grid, cv=3).fit(X, y, groups)
        expected = separately(model, grid, X, y, groups=groups, cv=3)
    close(search.cv_results_["mean_test_score"], expected)
    same_fit(search.best_estimator_, model.set_params(**search.best_params_).fit(X, y, groups))


def test_a_path_through_degenerate_fits_has_them_too():
    wide = np.random.default_rng(0).normal(size=(len(Y), 40))[GROUPS < 10]
    data, grid = (wide, Y[GROUPS < 10]), {"alpha": [100, 0.01, 30, 0], "c": [3, 0.5]}
    with warnings.catch_warnings(action="ignore", category=DegenerateDataWarning):
        search = ClusterSearchCV(Huber(), grid, cv=2).fit(*data, GROUPS[GROUPS < 10])
        expected = separately(Huber(), grid, *data, groups=GROUPS[GROUPS < 10], cv=2)
    close(search.cv_results_["mean_test_score"], expected)


@pytest.mark.parametrize(
    ("in_place", "grid"),
    [
        (Ridge(copy_X=False), {"alpha": [1, 2]}),
        (make_pipeline(StandardScaler(), Ridge(copy_X=False)), {"ridge__alpha": [1, 2]}),
        (
            make_pipeline(StandardScaler(copy=False), Linear(alpha=50, nan_policy="omit")),
            {"standardscaler__with_std": [True, False]},
        ),
    ],
)
@pytest.mark.parametrize("scoring", ["r2", "explained_variance"])
def test_work_in_place_spoils_neither_other_candidates_nor_the_input(in_place, grid, scoring):
    given, options = 5 + 3 * X.to_numpy(), {"groups": GROUPS, "scoring": scoring}
    search = ClusterSearchCV(in_place, grid, scoring=scoring).fit(given, Y, GROUPS)
    close(given, 5 + 3 * X)
    close(search.cv_results_["mean_test_score"], separately(in_place, grid, given, Y, **options))


@pytest.mark.parametrize(
    "estimator", [Cox(alpha=1), make_pipeline(StandardScaler(with_std=False), Cox(alpha=1))]
)
def test_a_search_of_cox_models_predicts_survival(estimator):
    X, y, groups = make("cox")
    frame = X.assign(id=groups, site=groups % 2)
    search = ClusterSearchCV(estimator, {}).fit(frame, y, "id", strata="site")
    model = Cox(alpha=1).fit(X, y, groups, strata=groups % 2)
    close(
        search.predict_survival(frame, [1], strata="site"),
        model.predict_survival(X, [1], strata=groups % 2),
    )


class CountingScaler(StandardScaler):
    n_fits = 0

    def fit(self, X, y=None):
        CountingScaler.n_fits += 1
        return super().fit(X, y)


def test_the_results_are_grid_searchs_and_untouched_steps_are_fitted_once():
    pipeline = Pipeline([("scale", CountingScaler()), ("pca", PCA()), ("model", Huber())])
    grid = [
        {"model__c": [1, 2], "pca__n_components": np.array([1, 3])},
        {"model": [Linear(), Huber(c=0.5)], "pca": ["passthrough"]},
    ]
    CountingScaler.n_fits, scoring = 0, "neg_mean_absolute_error"
    ours = ClusterSearchCV(pipeline, grid, scoring=scoring).fit(X, Y, GROUPS)
    assert CountingScaler.n_fits == 5 + 1
    with config_context(enable_metadata_routing=True):
        theirs = GridSearchCV(pipeline, grid, scoring=cluster_scorer(scoring), cv=ClusterKFold())
        theirs.fit(X, Y, groups=GROUPS)
    added = {"std_error", "difference", "difference_std_error"}
    assert set(ours.cv_results_) == set(theirs.cv_results_) | added
    for name, column in theirs.cv_results_.items():
        if "test" in name:  # the means agree as each fold has twelve clusters
            close(ours.cv_results_[name], column, rtol=1e-6)
        elif "param" in name:
            assert list(map(str, ours.cv_results_[name])) == list(map(str, column))
    assert (ours.best_index_, ours.n_splits_) == (theirs.best_index_, 5)
    close([ours.best_score_, *ours.predict(X)], [theirs.best_score_, *theirs.predict(X)])


def test_errors_and_differences_are_those_of_the_clusters_losses():
    y = Y + X["a"].to_numpy()  # enough signal for the largest penalty to cost
    search = ClusterSearchCV(Linear(), GRID).fit(X, y, GROUPS)
    predicted = [held_out(Linear(alpha=alpha), X, y, GROUPS) for alpha in GRID["alpha"]]
    scores = -np.array([cluster_means((y - values) ** 2, GROUPS) for values in predicted])
    differences, results = scores - scores[search.best_index_], search.cv_results_
    close(results["std_error"], scipy.stats.sem(scores, axis=1))
    close(results["difference"], differences.mean(axis=1))
    close(results["difference_std_error"], scipy.stats.sem(differences, axis=1))

    worst = scipy.stats.ttest_1samp(-differences[-1], 0).confidence_interval(0.9)
    table = search.report(0.9).table
    assert table.columns.tolist() == [
        "Mean squared error (90% CI)",
        "Difference from the best (90% CI)",
    ]
    assert table.iloc[search.best_index_, 1] == "best"
    shown = table.loc["alpha=1000"].iloc[1].strip(")").split("(")[1].split(" to ")
    close(np.array(shown, float), worst, atol=0.005)
    ax = search.plot(Figure().subplots(), confidence_level=0.9, labels={"alpha=0": "$none$"})
    bar = ax.containers[1].lines[2][0].get_segments()[-1]
    close(bar[:, 0], np.array(worst) - search.best_score_)
    assert not ax.get_yticklabels()[0].get_parse_math()

    one_se = clone(search).set_params(refit="one_se").fit(X, y, GROUPS)
    is_near = results["difference"] >= -results["std_error"][search.best_index_]
    assert search.best_params_["alpha"] < one_se.best_params_["alpha"] < 1000
    assert one_se.best_estimator_.alpha == np.array(GRID["alpha"])[is_near].max()
    assert "within one standard error" in one_se.report().facts["Chosen"]
    assert (
        "(chosen)"
        in one_se.plot(Figure().subplots()).get_yticklabels()[one_se.best_index_].get_text()
    )
    assert one_se.best_score_ == results["mean_test_score"][one_se.best_index_]


def test_several_scores_and_the_ways_to_refit():
    scoring = ["neg_mean_absolute_error", "explained_variance"]
    search = ClusterSearchCV(Linear(), GRID, scoring=scoring, refit=scoring[1]).fit(X, Y, GROUPS)
    alone = ClusterSearchCV(Linear(), GRID, scoring=scoring[1]).fit(X, Y, GROUPS)
    for name in ("std_error", "difference", "difference_std_error"):
        close(search.cv_results_[name], alone.cv_results_[name])
        close(search.cv_results_[f"{name}_{scoring[1]}"], alone.cv_results_[name])
    assert search.report().table.equals(alone.report().table)
    assert search.score(X, Y, GROUPS) == alone.score(X, Y, GROUPS)

    search.set_params(refit=lambda results: 4).fit(X, Y, GROUPS)
    assert (search.best_estimator_.alpha, hasattr(search, "best_score_")) == (1000, False)
    search.set_params(refit=False).fit(X, Y, GROUPS)
    assert not any(hasattr(search, name) for name in ("best_index_", "predict", "score"))
    assert "Chosen" not in search.report().facts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"param_grid": {"alhpa": [1]}}, "'alhpa', which is no parameter.*'alpha'"),
        ({"estimator": make_pipeline(Ridge())}, "Use 'ridge__alpha'"),
        ({"param_grid": {"alpha": 1}}, "param_grid must be a dict of lists"),
        ({"param_grid": {"alpha": [1, -1]}}, "alpha must be a finite number of at least 0"),
        ({"refit": "best"}, "refit must be True, False, 'one_se'"),
        ({"refit": lambda results: 9}, "must return the position"),
        ({"refit": "one_se", "param_grid": {}}, "Give it one alpha"),
        ({"scoring": ["r2", "explained_variance"]}, "does not say which one chooses"),
        ({"groups_column": "a"}, "Both groups and groups_column"),
        ({"cv": KFold()}, "cuts through"),
    ],
)
def test_bad_settings_leave_the_search_as_it_was(options, message):
    search = ClusterSearchCV(Linear(), GRID).fit(X, Y, GROUPS)
    before = search.scores_
    with pytest.raises(ValueError, match=message):
        search.set_params(**options).fit(X, Y, GROUPS)
    assert search.scores_ is before


def test_a_candidate_that_fails_is_never_best():
    search = ClusterSearchCV(Huber(d=1), {"c": [0.5, 1.5, 2]})
    with pytest.warns(FitFailedWarning, match="'c=0.5' failed.*no solution"):
        search.fit(X, Y, GROUPS)
    assert search.cv_results_["rank_test_score"][0] == 3
    assert np.isnan([search.cv_results_[k][0] for k in ("mean_test_score", "difference")]).all()
    with pytest.warns(DegenerateDataWarning, match="the candidate failed"):
        assert search.report().table.iloc[0].tolist() == ["failed", ""]
    with pytest.raises(ValueError, match=r"refit chose 'c=0\.5', which failed"):
        search.set_params(refit=lambda results: 0).fit(X, Y, GROUPS)


@pytest.mark.parametrize(
    "backend", ["sequential", "threading", pytest.param("loky", marks=pytest.mark.slow)]
)
def test_each_warning_comes_once_and_workers_change_nothing(backend, capsys):
    pipeline = make_pipeline(SplineTransformer(n_knots=3), Huber())
    grid = {"clusterweightedhuberregressor__c": [1, 1.5, 2], "splinetransformer__degree": [2]}
    search = ClusterSearchCV(pipeline, grid, cv=2, n_jobs=3, verbose=1)
    with joblib.parallel_config(backend), pytest.warns(DegenerateDataWarning) as caught:
        search.fit(X[["a"]], Y, GROUPS)
    assert len(caught) == 1
    assert all(word in str(caught[0].message) for word in ("include_bias=False", "alpha above 0"))
    assert "100%" in capsys.readouterr().err
    serial = clone(search).set_params(n_jobs=None, verbose=0)
    with pytest.warns(DegenerateDataWarning):
        assert serial.fit(X[["a"]], Y, GROUPS).scores_.estimate.equals(search.scores_.estimate)
    serial.set_params(estimator__splinetransformer__include_bias=False).fit(X[["a"]], Y, GROUPS)
    assert_same_scores(serial.scores_, search.scores_)
    assert not capsys.readouterr().err


def test_nested_in_compare_models_or_in_scikit_learns_tools():
    search = ClusterSearchCV(Linear(), {"alpha": [0, 30]}, cv=2)
    by_hand = [
        -cluster_means((Y[test] - model.predict(new)) ** 2, GROUPS[test]).mean()
        for model, test, new in separate_fits(search, X, Y, GROUPS)
    ]
    close(compare_models(search, X, Y, groups=GROUPS).estimate, np.mean(by_hand))
    with config_context(enable_metadata_routing=True):
        options = {"cv": ClusterKFold(), "params": {"groups": GROUPS}}
        close(cross_val_score(search, X, Y, **options), by_hand)
        close(cross_val_predict(search, X, Y, **options), held_out(search, X, Y, GROUPS))
    search.set_params(groups_column="id")
    options = {"X": X.assign(id=GROUPS), "y": Y, "groups": GROUPS, "cv": ClusterKFold()}
    close(cross_val_score(search, **options), by_hand)
    scorer = cluster_scorer("neg_mean_squared_error", groups_column="id")
    close(cross_val_score(search, scoring=scorer, **options), by_hand)


@pytest.mark.slow
def test_a_permutation_test_around_it_ignores_the_workers(routing):
    search = ClusterSearchCV(Linear(), {"alpha": [0, 30]}, cv=2)
    options = {"cv": ClusterKFold(2), "params": {"groups": GROUPS}, "n_permutations": 2}
    one, two = (permutation_test_score(search, X, Y, n_jobs=n, **options)[1] for n in (1, 2))
    close(one, two)


@pytest.mark.parametrize("base", [Linear(), Ridge()])
def test_missing_ids_and_leaks_warn_as_for_a_model(base):
    search = ClusterSearchCV(base, {"alpha": [1, 2]})
    with pytest.warns(MissingGroupsWarning, match="ClusterSearchCV.fit got no") as caught:
        search.fit(X, Y)
    assert len(caught) == 1
    search.fit(X, Y, GROUPS)
    errors = (Y - search.predict(X)) ** 2
    close(search.score(X, Y, GROUPS), -np.average(errors, weights=cluster_weights(GROUPS)))
    with pytest.warns(MissingGroupsWarning, match="score got no cluster ids"):
        close(search.score(X, Y), -errors.mean())
    with pytest.warns(SuspiciousGroupsWarning, match="share clusters"):
        search.score(X[:50], Y[:50], GROUPS[:50])


@pytest.mark.parametrize("convert", [lambda frame: frame, np.asarray])
def test_the_column_of_ids_is_no_feature(convert):
    whole = X.assign(id=GROUPS)[["a", "id", "b", "c"]]
    search = ClusterSearchCV(Ridge(), GRID, groups_column=1).fit(convert(whole), Y)
    plain = ClusterSearchCV(Ridge(), GRID).fit(X, Y, GROUPS)
    assert_same_scores(search.scores_, plain.scores_)
    close([search.predict(convert(whole)), search.predict(convert(X))], [plain.predict(X)] * 2)
    close(search.score(convert(whole), Y), plain.score(X, Y, GROUPS))


def test_formulas_are_searched_and_the_best_gets_all_its_own_rows():
    frame = make_frame().assign(noise=lambda d: np.where(d.index % 4, d.index % 7, np.nan))
    grid = {"formula": ["y ~ a + b + c", "y ~ noise"]}
    search = ClusterSearchCV(Linear(nan_policy="omit", groups_column="id"), grid).fit(frame)
    assert search.scores_.report().facts["Rows"].startswith(f"{len(frame.dropna())} used")
    same_fit(search.best_estimator_, Linear().fit(X, Y, GROUPS))
    close(search.score(frame), -cluster_means((Y - search.predict(frame)) ** 2, GROUPS).mean())


def test_it_pickles_as_plain_values():
    search = ClusterSearchCV(Linear(formula="y ~ a"), GRID, cv=ClusterKFold(3))
    with pytest.raises(NotFittedError):
        search.report()
    frame = make_frame()
    stored = pickle.loads(pickle.dumps(search.fit(frame, groups="id")))
    assert str(stored.report()) == str(search.report())
    close(stored.score(frame, groups="id"), search.score(frame, groups="id"))
    assert not [name for name in classes_named(search) if name.startswith("skics") and "._" in name]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_grid():
    rng = np.random.default_rng(0)
    X, y, groups = rng.normal(size=(40_000, 5)), rng.normal(size=40_000), np.arange(40_000) % 100

    def peak(n_candidates):
        grid = {"clusterweightedhuberregressor__c": np.linspace(1, 2, n_candidates)}
        search = ClusterSearchCV(make_pipeline(StandardScaler(), Huber()), grid, cv=2)
        return peak_memory(lambda: search.fit(X, y, groups))

    assert peak(40) < 1.1 * peak(2)
