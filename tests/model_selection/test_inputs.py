"""What compare_models gives each kind of estimator, and what it refuses."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn import config_context, metrics
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import VotingClassifier, VotingRegressor
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_selection import RFECV, SelectFromModel, SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skics import ClusterWeightedEstimator, cluster_weights
from skics.metrics import cluster_scorer
from skics.model_selection import ClusterKFold, ClusterSearchCV, compare_models
from tests.helpers import Cox, Huber, Linear, Logistic, Poisson, close, make, make_frame
from tests.model_selection.by_hand import assert_same_scores, held_out, ignore_long_tails

pytestmark = ignore_long_tails
X, Y, GROUPS = make()
FRAME = X.assign(y=Y, id=GROUPS)
PLAIN = compare_models(Linear(), X, Y, groups=GROUPS)
FOLDS = PredefinedSplit(GROUPS % 4)
scale = StandardScaler().set_output(transform="pandas")
scale_a = make_column_transformer(
    (StandardScaler(), ["a"]), remainder="passthrough", verbose_feature_names_out=False
).set_output(transform="pandas")


@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [
        make_pipeline(StandardScaler(), "passthrough", make_pipeline(StandardScaler(), Linear())),
        make_pipeline(SelectFromModel(Linear(), threshold=0), Linear()),
        make_pipeline(RFECV(Ridge(), min_features_to_select=3, cv=ClusterKFold(2)), Linear()),
        ClusterWeightedEstimator(LinearRegression()),
        TransformedTargetRegressor(Linear(), transformer=StandardScaler()),
        VotingRegressor([("only", make_pipeline(StandardScaler(), Linear()))]),
        GridSearchCV(Linear(), {}, cv=ClusterKFold(2)),
        ClusterSearchCV(Linear(), {}, cv=2),
    ],
)
def test_the_ids_reach_whatever_takes_them(estimator, routed):
    with config_context(enable_metadata_routing=routed):
        assert_same_scores(compare_models(estimator, X, Y, groups=GROUPS), PLAIN)


@pytest.mark.parametrize(
    "estimator",
    [
        Linear(formula="y ~ ."),
        make_pipeline(scale_a, Linear(formula="y ~ .")),
        ClusterSearchCV(Linear(formula="y ~ ."), {}, cv=2),
        ClusterSearchCV(Linear(), {"formula": ["y ~ a + b + c"]}, cv=2, groups_column="id"),
        make_pipeline(scale_a, ClusterSearchCV(Linear(formula="y ~ ."), {}, cv=2)),
        # These have no formula, and must see neither the outcome nor, as a feature, the ids.
        Linear(),
        Linear(groups_column="id"),
        make_pipeline(StandardScaler(), ClusterWeightedEstimator(LinearRegression())),
        ClusterSearchCV(Linear(), {}, cv=2, groups_column="id"),
    ],
)
def test_a_frame_with_the_outcome_and_the_ids(estimator):
    models = {"other": Linear(formula="y ~ a"), "own": estimator}
    close(compare_models(models, FRAME, groups="id").estimate["own"], PLAIN.estimate)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.table,
        lambda d: d.sample(frac=1, random_state=0),
        pd.DataFrame.convert_dtypes,
    ],
)
def test_any_frame_and_any_order_of_rows(convert):
    frame = convert(FRAME.assign(id=[f"p{one:02}" for one in GROUPS]))
    models = {"formula": Linear(formula="y ~ ."), "plain": Linear()}
    close(compare_models(models, frame, groups="id").estimate, PLAIN.estimate.iloc[0])


@pytest.mark.parametrize("convert", [sparse.csr_array, sparse.coo_matrix, np.ndarray.tolist])
def test_other_containers_are_left_as_they_were(convert):
    given, y = convert(X.to_numpy()), Y.tolist()
    assert_same_scores(compare_models(Linear(), given, y, groups=GROUPS.tolist()), PLAIN)
    assert y == Y.tolist()


def test_all_are_fitted_and_scored_on_the_rows_that_all_can_use():
    frame = FRAME.copy()
    frame.loc[::7, "b"], frame.loc[3, "y"], frame.loc[4, "id"] = np.nan, np.nan, np.nan
    models = {
        "a": Linear(formula="y ~ a", nan_policy="omit"),
        "b": make_pipeline(scale_a, Linear(formula="y ~ a + b", nan_policy="omit")),
        "ridge": Ridge(),
    }
    scores = compare_models(models, frame, groups="id")
    assert_same_scores(scores, compare_models(models, frame.dropna(), groups="id"))
    assert f"{len(frame) - len(frame.dropna())} omitted" in scores.report().facts["Rows"]
    folds = PredefinedSplit(frame.dropna()["id"] % 4)
    assert_same_scores(
        compare_models(models, frame, groups="id", cv=FOLDS),
        compare_models(models, frame.dropna(), groups="id", cv=folds),
    )


def test_one_candidates_column_of_ids_is_no_feature_for_another():
    models = {"column": Linear(groups_column="id"), "plain": Linear()}
    for groups in (GROUPS, None):
        scores = compare_models(models, X.assign(id=GROUPS), Y, groups=groups)
        close(scores.estimate, PLAIN.estimate.iloc[0])


def test_positions_that_have_moved_are_noticed():
    def scores(columns):
        model = make_pipeline(make_column_transformer(("passthrough", columns)), Linear())
        return compare_models(model, FRAME[["id", "a", "b", "c"]], Y, groups="id")

    with pytest.warns(UserWarning, match="gets X without 'id'.*by name"):
        scores([1, 2])
    assert_same_scores(scores(["a", "b", "c"]), PLAIN)


def test_an_imputer_keeps_its_rows():
    model = make_pipeline(SimpleImputer(), Linear(nan_policy="omit"))
    scores = compare_models(model, X.mask(X > 1.5), Y, groups=GROUPS)
    assert ", 0 omitted" in scores.report().facts["Rows"]


def test_rows_of_no_weight_are_absent():
    is_kept = np.arange(len(Y)) % 5 > 0
    model, folds = Linear(formula="y ~ a + b"), PredefinedSplit(GROUPS[is_kept] % 4)
    assert_same_scores(
        compare_models(model, FRAME, groups="id", cv=FOLDS, sample_weight=1.0 * is_kept),
        compare_models(model, FRAME[is_kept], groups="id", cv=folds),
    )


def auc_with_ties(y, risks, sample_weight=None):
    """BLAS may round the last rows of a product otherwise, which would part equal rows' ties."""
    return metrics.roc_auc_score(y, risks.round(12), sample_weight=sample_weight)


@pytest.mark.parametrize(
    "scoring", ["neg_log_loss", metrics.make_scorer(auc_with_ties, response_method="predict_proba")]
)
def test_counts_score_as_the_rows_that_they_stand_for(scoring):
    trials = 1 + np.arange(len(Y)) % 3
    events = np.minimum((Y > 0) * 1 + (Y > 1), trials)
    rows = np.arange(len(Y)).repeat(trials)
    y = pd.Series(rows).groupby(rows).cumcount().to_numpy() < events[rows]
    base = LogisticRegression(tol=1e-10, solver="newton-cg")
    models = {"own": Logistic(), "plain": base, "wrapped": ClusterWeightedEstimator(base)}
    models["normalised"] = ClusterWeightedEstimator(base, normalize_weights=True)
    models["mixed"] = VotingClassifier([("own", Logistic()), ("plain", base)], voting="soft")
    folds = PredefinedSplit(GROUPS[rows] % 4)
    with pytest.warns(UserWarning, match="does not take trials.*one row for each member"):
        compare_models(
            make_pipeline(SelectKBest(k=1), Logistic()), X, events, groups=GROUPS, trials=trials
        )
    assert_same_scores(
        compare_models(models, X, events, groups=GROUPS, trials=trials, cv=FOLDS, scoring=scoring),
        compare_models(models, X.iloc[rows], y, groups=GROUPS[rows], cv=folds, scoring=scoring),
    )


def test_exposure_compares_rates_with_rates():
    X, y, groups = make("poisson")
    time, base = 0.5 + groups % 3, PoissonRegressor(alpha=0, tol=1e-10, solver="newton-cholesky")
    rates, weights = held_out(Poisson(), X, y, groups, exposure=time), cluster_weights(groups)
    deviance = metrics.mean_poisson_deviance(y / time, rates, sample_weight=weights * time)
    models = {
        "own": Poisson(),
        "formula": Poisson(formula="y ~ ."),
        "wrapped": ClusterWeightedEstimator(base),
        "nested": GridSearchCV(Poisson(), {}, cv=ClusterKFold(2)),
        "nested formula": GridSearchCV(Poisson(formula="y ~ a + b + c"), {}, cv=ClusterKFold(2)),
        "mixed": VotingRegressor([("own", Poisson()), ("wrapped", ClusterWeightedEstimator(base))]),
    }
    frame = X.assign(y=y, id=groups, time=time)
    scoring = "neg_mean_poisson_deviance"
    scores = compare_models(models, frame, groups="id", exposure="time", scoring=scoring)
    close(scores.estimate, -deviance)


def test_a_step_that_would_take_counts_for_outcomes_is_given_the_rates():
    X, y, groups = make("poisson")
    # The counts follow c through the time at risk, though the rates follow a.
    time = np.exp(3 + X["c"])
    y = np.random.default_rng(0).poisson(time * np.exp(X["a"] / 4))
    model = make_pipeline(SelectKBest(f_regression, k=1), Poisson())
    with pytest.warns(UserWarning, match="'SelectKBest'.*rates as y, and the exposure as sample_w"):
        compare_models(model, X, y, groups=groups, exposure=time)
    assert_same_scores(
        compare_models(model, X, y / time, groups=groups, sample_weight=time),
        compare_models(Poisson(), X[["a"]], y, groups=groups, exposure=time),
    )


def test_a_custom_scorer_gets_the_whole_pipeline_and_the_weights():
    def scorer(pipeline, X, y, sample_weight):
        return -np.average((y - pipeline.predict(X)) ** 2, weights=sample_weight)

    scoring = {"own": scorer, "named": cluster_scorer("neg_mean_squared_error")}
    model = make_pipeline(StandardScaler(), Linear())
    scores = compare_models(model, X, Y, groups=GROUPS, scoring=scoring)
    close(scores.estimate, PLAIN.estimate.iloc[0])  # as each fold has twelve clusters
    pooled = compare_models(model, X, Y, groups=GROUPS, scoring=scoring, weighting="observation")
    close(*pooled.estimate, rtol=0.05)  # one is a mean over folds, and the other over rows


class Fragile(RegressorMixin, BaseEstimator):
    """It fails in one fold, in the way that `fault` says."""

    def __init__(self, fault=None):
        self.fault = fault

    def fit(self, X, y, groups):
        self.is_faulty_ = 0 not in groups
        if self.is_faulty_ and self.fault == "fit":
            raise RuntimeError("no fit")
        return self

    def predict(self, X):
        return np.full(len(X), np.nan if self.is_faulty_ and self.fault else 0.0)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Fragile("fit"), "RuntimeError: no fit"),
        (Fragile("predict"), "losses are not finite"),
        (Huber(c=-1), "c must be a finite number above 0"),
        (Linear(formula="~ absent"), "'absent', which is not a column"),
        (Linear(formula="~ I(a.rank())"), "depends on the other rows"),
    ],
)
def test_a_candidate_that_fails_is_nan_and_says_why(model, cause):
    options = {"groups": GROUPS, "scoring": "neg_mean_squared_error"}
    with pytest.warns(
        FitFailedWarning, match=f"'bad' failed, and so scores NaN.*{cause}"
    ) as caught:
        scores = compare_models({"bad": model, "good": Linear()}, X, Y, **options)
    assert len(caught) == 1
    assert np.isnan(scores.estimate["bad"])
    close(scores.cov.loc["good", "good"], PLAIN.cov)
    with pytest.raises(ValueError, match=cause):
        compare_models(model, X, Y, **options)


def test_a_fold_with_no_events_says_what_to_do():
    X, y, groups = make("cox")
    y[:, 1] = groups % 12 == 0
    with pytest.raises(ValueError, match=r"NaN in some fold.*stratify=True"):
        compare_models(Cox(alpha=1), X, y, groups=groups, cv=PredefinedSplit(groups % 8))
    scores = compare_models(Cox(alpha=1), X, y, groups=groups, cv=ClusterKFold(stratify=True))
    assert 0 < scores.estimate.iloc[0] < 1


class Unfittable(RegressorMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        raise KeyboardInterrupt("A check came too late.")


RARE = make_frame().assign(arm=lambda d: d["arm"].mask(d["id"] == 7, "rare"))
REFUSALS = [
    ({"cv": 61}, "groups has 60 cluster.*no more folds than clusters"),
    ({"cv": 1}, "cv must be an integer of at least 2"),
    ({"cv": "five"}, "cv must be an integer, a splitter"),
    ({"cv": []}, "no split"),
    ({"cv": KFold()}, "cv cuts through .* cluster.*ClusterKFold"),
    ({"scoring": "mae"}, "scoring='mae' is not a score"),
    ({"scoring": metrics.r2_score}, "a metric, not a scorer"),
    ({"scoring": lambda model, X, y: 0}, "does not take sample_weight"),
    ({"scoring": []}, "scoring is empty"),
    ({"weighting": "rows"}, "weighting='rows' is not an option"),
    ({"n_jobs": 0}, "n_jobs must be"),
    ({"groups": None}, "groups is required"),
    ({"groups": GROUPS[1:]}, "groups has length"),
    ({"groups": "idd"}, "groups names 'idd'"),
    ({"y": None}, "requires y to be passed"),
    ({"y": np.append(Y[1:], np.nan)}, f"y contains NaN.*position {len(Y) - 1}"),
    ({"entry": Y}, "entry cannot be given to the candidate 'first'"),
    ({"other": KNeighborsRegressor(), "sample_weight": Y**2}, "sample_weight cannot be given"),
    ({"other": Linear(alpha=-1)}, "alpha must be a finite number of at least 0"),
    ({"other": Linear}, "must be an instance"),
    ({"other": Huber()}, "different default scores.*scoring="),
    ({"other": Linear(formula="y ~ arm"), "X": RARE}, "level 'rare' of arm is in so few clusters"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSALS)
def test_bad_input_is_refused_before_any_fit(changes, message):
    call = {"X": FRAME, "y": Y, "groups": "id"} | changes
    models = {"first": Unfittable(), "second": call.pop("other", Unfittable())}
    with pytest.raises(ValueError, match=message):
        compare_models(models, **call)


def test_a_rare_class_is_refused_until_the_folds_are_stratified():
    y = np.isin(GROUPS, [0, 4, 8, 12, 16])
    with pytest.raises(ValueError, match=r"level True of y.*stratify=True"):
        compare_models(Logistic(alpha=1), X, y, groups=GROUPS, cv=FOLDS)
    scores = compare_models(Logistic(alpha=1), X, y, groups=GROUPS, cv=ClusterKFold(stratify=True))
    assert np.isfinite(scores.estimate).all()


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ([Linear(formula="y ~ a"), Linear(formula="np.exp(y) ~ a")], "different outcomes"),
        ([Linear(formula="center(y) ~ a")], "depends on the training rows"),
        ([make_pipeline(scale, Linear(formula="y ~ a"))], "steps make or change the outcome 'y'"),
    ],
)
def test_all_must_predict_one_fixed_outcome(models, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=message):
        compare_models(dict(enumerate(models)), FRAME, groups=GROUPS)


def test_a_keyword_with_a_steps_name_is_refused():
    with pytest.raises(TypeError, match="'ridge__sample_weight' is no argument here"):
        compare_models(make_pipeline(Ridge()), X, Y, groups=GROUPS, ridge__sample_weight=Y**2)


@pytest.mark.parametrize("convert", [pd.DataFrame, pd.DataFrame.convert_dtypes, pl.from_pandas])
def test_the_column_that_y_was_taken_from_is_no_feature(convert):
    frame = convert(FRAME)
    with pytest.raises(ValueError, match=r"as in y=frame\['y'\]"):
        compare_models(Linear(), frame, "y", groups="id")
    assert_same_scores(compare_models(Linear(), frame, frame["y"], groups="id"), PLAIN)
    search = ClusterSearchCV(Linear(), {}).fit(frame, frame[["y"]], groups="id")
    for new in (frame, X):
        close(np.ravel(search.predict(new)), Linear().fit(X, Y, GROUPS).predict(X))


def test_a_column_of_the_same_name_as_y_but_other_values_is_a_feature():
    later = FRAME["y"].shift(-1, fill_value=0)
    assert_same_scores(
        compare_models(Linear(), FRAME, later, groups="id"),
        compare_models(Linear(), FRAME, later.to_numpy(), groups="id"),
    )


@pytest.mark.parametrize("y", [None, np.asarray(Y)])
def test_the_outcome_of_a_failed_formula_cannot_leak(y):
    models = {"misspelt": Linear(formula="y ~ aa"), "all": Linear()}
    with pytest.raises(ValueError, match="'aa', which is not a column"):
        compare_models(models, FRAME, y, groups="id")
    with pytest.warns(FitFailedWarning, match="'aa', which is not a column"):
        scores = compare_models(models | {"a": Linear(formula="y ~ a")}, FRAME, groups="id")
    close(scores.estimate["all"], PLAIN.estimate)


@pytest.mark.parametrize("position", [3, -1])
def test_a_column_of_ids_that_is_given_by_position_is_no_feature_for_another(position):
    models = {"with": Linear(groups_column=position), "without": Linear()}
    table = X.assign(id=GROUPS)
    close(
        compare_models(models, table.to_numpy(), Y, groups=GROUPS).estimate, PLAIN.estimate.item()
    )
    table.insert(0, "w", 1.0)  # which no candidate sees
    scores = compare_models(models, table, Y, groups=GROUPS, sample_weight="w")
    close(scores.estimate, PLAIN.estimate.item())


@pytest.mark.parametrize(
    "wrap", [TransformedTargetRegressor, lambda model: VotingRegressor([("only", model)])]
)
def test_a_model_inside_a_wrapper_omits_its_rows_for_all(wrap):
    gappy = X.assign(b=X["b"].mask(np.arange(len(X)) % 7 == 0))
    models = {name: Linear(formula=f"~ {name}", nan_policy="omit") for name in "ab"}
    assert_same_scores(
        compare_models(models | {"b": wrap(models["b"])}, gappy, Y, groups=GROUPS),
        compare_models(models, gappy, Y, groups=GROUPS),
    )


def test_a_score_that_does_not_suit_the_predictions_is_named():
    X, y, groups = make("cox")
    with pytest.raises(ValueError, match="for times to an event, use scoring='concordance'"):
        compare_models(Cox(), X, y, groups=groups, scoring="neg_mean_squared_error")
    with pytest.raises(
        ValueError, match=r"one risk for each row.*Use a model of times to an event"
    ):
        compare_models(Ridge(), X, y, groups=groups, scoring="concordance")
    assert compare_models(Cox(), X, y, groups=groups, scoring="concordance").estimate.item() > 0.5


def test_a_warning_from_the_folds_points_at_the_users_line():
    models = {"sound": Huber(), "failing": Huber(c=0.5, d=1)}
    with pytest.warns(FitFailedWarning) as caught:
        compare_models(models, X, Y, groups=GROUPS)
    assert [notice.filename for notice in caught] == [__file__]
