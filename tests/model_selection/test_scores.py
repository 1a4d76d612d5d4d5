"""The numbers of compare_models, against separate fits and scikit-learn's metrics."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure
from sklearn import metrics
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import GradientBoostingRegressor, VotingRegressor
from sklearn.linear_model import GammaRegressor, QuantileRegressor, Ridge
from sklearn.model_selection import GroupShuffleSplit, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import skics
from skics import ClusterWeightedEstimator, cluster_weights
from skics.exceptions import DegenerateDataWarning, FewClustersWarning, SkewnessWarning
from skics.model_selection import ClusterKFold, ClusterSearchCV, compare_models
from tests.helpers import (
    Cox,
    Huber,
    Linear,
    Logistic,
    Ordinal,
    Poisson,
    Resampler,
    classes_named,
    close,
    make,
    make_frame,
    numerical_influences,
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


def brier(y, chances, sample_weight):
    squares = ((chances - np.eye(chances.shape[1])[y]) ** 2).sum(axis=1)
    return np.average(squares, weights=sample_weight) / (1 + (chances.shape[1] == 2))


LOSSES = [
    ("linear", Linear(), "neg_mean_squared_error", metrics.mean_squared_error),
    ("linear", Ridge(), "neg_root_mean_squared_error", metrics.root_mean_squared_error),
    ("linear", Huber(), "r2", metrics.r2_score),
    ("linear", Resampler(), "neg_mean_absolute_error", metrics.mean_absolute_error),
    ("linear", Huber(), "neg_mean_pinball_loss", metrics.mean_pinball_loss),
    ("poisson", Poisson(), "neg_mean_poisson_deviance", metrics.mean_poisson_deviance),
    ("gamma", GammaRegressor(), "neg_mean_gamma_deviance", metrics.mean_gamma_deviance),
    ("logistic", Logistic(), "neg_log_loss", metrics.log_loss),
    ("ordinal", Ordinal(), "neg_log_loss", metrics.log_loss),
    ("logistic", Logistic(), "neg_brier_score", brier),
    ("multinomial", Logistic(), "neg_brier_score", brier),
    ("multinomial", LinearSVC(), "accuracy", metrics.accuracy_score),
    ("several", Linear(), "r2", metrics.r2_score),
    ("several", Ridge(), "neg_root_mean_squared_error", metrics.root_mean_squared_error),
]


@pytest.mark.parametrize(("kind", "model", "name", "metric"), LOSSES)
def test_a_mean_loss_is_the_weighted_metric_with_the_error_of_a_mean(kind, model, name, metric):
    X, y, groups = make(kind, n_clusters=25)
    if kind in ("gamma", "several"):
        y = np.exp(y / 3) if kind == "gamma" else np.column_stack([y, y**2])
    method = "predict_proba" if "log_loss" in name or "brier" in name else "predict"
    predicted, weights = held_out(model, X, y, groups, method), cluster_weights(groups)

    def score(factors):
        return metric(y, predicted, sample_weight=weights * factors) * (-1 if "neg" in name else 1)

    row = compare_models(model, X, y, groups=groups, scoring=name).summary().iloc[0]
    error = np.linalg.norm(numerical_influences(score, groups)) * np.sqrt(25 / 24)
    close(row[["estimate", "std_error", "df"]], [score(1), error, 24], rtol=1e-6)


def test_a_contrast_is_the_paired_t_test_of_the_clusters_losses():
    models = {"pooled": Ridge(), "weighted": ClusterWeightedEstimator(Ridge())}
    losses = [cluster_means((Y - held_out(m, X, Y, GROUPS)) ** 2, GROUPS) for m in models.values()]
    expected = scipy.stats.ttest_rel(*losses)
    row = compare_models(models, X, Y, groups=GROUPS).contrast().loc["weighted - pooled"]
    close(row[["statistic", "pvalue", "df"]], [*expected, 59])
    close(row[["ci_low", "ci_high"]], expected.confidence_interval())


@pytest.mark.parametrize("weighting", ["cluster", "observation", "first"])
def test_any_weights_follow_the_cr2_rule(weighting):
    given = 1.0 + np.arange(len(Y)) % 3 / 4
    losses = (Y - held_out(Linear(), X, Y, GROUPS, sample_weight=given)) ** 2
    weights = cluster_weights(GROUPS, weighting=weighting) * given
    sums, totals = np.bincount(GROUPS, weights * losses), np.bincount(GROUPS, weights)
    mean, shares = sums.sum() / totals.sum(), totals / totals.sum()
    error = np.linalg.norm(shares * (sums / totals - mean) / np.sqrt(1 - shares))
    scores = compare_models(Linear(), X, Y, groups=GROUPS, weighting=weighting, sample_weight=given)
    close(scores.summary().iloc[0][["estimate", "std_error"]], [-mean, error])


def test_repeats_are_averaged_within_each_cluster():
    cv, sums = ClusterKFold(3, n_repeats=2), np.zeros(len(Y))
    for model, test, new in separate_fits(Huber(), X, Y, GROUPS, cv):
        sums[test] += np.abs(Y[test] - model.predict(new))
    losses = cluster_means(sums / 2, GROUPS)
    row = compare_models(Huber(), X, Y, groups=GROUPS, cv=cv).summary().iloc[0]
    close(row[["estimate", "std_error"]], [-losses.mean(), scipy.stats.sem(losses)], rtol=1e-6)


def test_one_split_scores_only_the_clusters_that_it_holds_out():
    cv = GroupShuffleSplit(1, test_size=20, random_state=0)
    ((model, test, new),) = separate_fits(Linear(), X, Y, GROUPS, cv)
    losses = cluster_means((Y[test] - model.predict(new)) ** 2, GROUPS[test])
    scoring = ["neg_mean_squared_error", "explained_variance"]
    scores = compare_models(Linear(), X, Y, groups=GROUPS, cv=cv, scoring=scoring)
    with pytest.warns(DegenerateDataWarning, match="explained_variance.*too little was held out"):
        row = scores.summary().iloc[0]
    close(row[["estimate", "std_error", "df"]], [-losses.mean(), scipy.stats.sem(losses), 19])


@pytest.mark.parametrize("n_repeats", [1, 3])
def test_any_other_score_has_the_folds_as_its_units(n_repeats):
    X, y, groups = make("logistic")
    cv = ClusterKFold(n_repeats=n_repeats)
    areas = [
        metrics.roc_auc_score(
            y[test], model.decision_function(new), sample_weight=cluster_weights(groups[test])
        )
        for model, test, new in separate_fits(Logistic(), X, y, groups, cv)
    ]
    scores = compare_models(Logistic(), X, y, groups=groups, cv=cv, scoring=["roc_auc", "accuracy"])
    table = scores.summary().droplevel("model")[["estimate", "std_error", "df"]]
    close(table.loc["roc_auc"], [np.mean(areas), np.std(areas, ddof=1) / np.sqrt(5), 4])
    close(table.loc["accuracy", "df"], 59)
    assert np.isnan(scores.cov.iloc[0, 1])


def test_scores_of_both_kinds_have_no_joint_test_and_few_folds_warn():
    models, options = {"a": Linear(), "b": Ridge(50)}, {"groups": GROUPS, "cv": 3}
    scores = compare_models(models, X, Y, scoring=["r2", "explained_variance"], **options)
    with pytest.raises(ValueError, match="one kind of scoring"):
        scores.equality_test()
    with pytest.warns(FewClustersWarning, match="Use more folds, such as ten"):
        scores.summary()
    one_kind = compare_models(models, X, Y, scoring="r2", **options)
    close(one_kind.equality_test().pvalue, one_kind.contrast()["pvalue"])


def test_concordance_is_the_models_own_score_in_each_fold():
    X, y, groups = make("cox")
    rows = {"strata": groups % 2, "entry": y[:, 0] * (np.arange(len(y)) % 3) / 4}
    own = [
        model.score(new, y[test], groups[test], **{k: v[test] for k, v in rows.items()})
        for model, test, new in separate_fits(Cox(), X, y, groups, **rows)
    ]
    frame = X.assign(time=y[:, 0], event=y[:, 1], id=groups, **rows)
    by_formula = Cox(formula="Surv(time, event) ~ .")
    for scores in (
        compare_models(Cox(), X, y, groups=groups, **rows),
        compare_models(Cox(), X, np.rec.fromarrays([y[:, 1] > 0, y[:, 0]]), groups=groups, **rows),
        compare_models(by_formula, frame, groups="id", strata="strata", entry="entry"),
    ):
        assert scores.quantity == "concordance"
        close(
            scores.summary().iloc[0][["estimate", "std_error"]],
            [np.mean(own), scipy.stats.sem(own)],
        )


def test_follow_up_that_was_split_scores_as_it_did_whole():
    X, y, groups = make("cox")
    whole = X.assign(start=0.0, time=y[:, 0], event=y[:, 1], id=groups)
    is_cut = whole["time"] > 1
    pieces = pd.concat(
        [whole[~is_cut], whole[is_cut].assign(time=1.0, event=0), whole[is_cut].assign(start=1.0)]
    )

    def scores(frame, **options):
        folds = [(frame["id"] % 5 != k, frame["id"] % 5 == k) for k in range(5)]
        cv = [[np.flatnonzero(side) for side in fold] for fold in folds]
        model = Cox(formula="Surv(time, event) ~ a + b")
        return compare_models(model, frame, groups="id", cv=cv, **options)

    sizes = pieces["id"].map(whole["id"].value_counts()).to_numpy()
    assert_same_scores(scores(pieces, entry="start", cluster_size=sizes), scores(whole))


def test_r2_is_true_when_each_fold_has_one_value():
    y = np.bincount(GROUPS, Y)[GROUPS] / 3.3
    predicted = held_out(Linear(), X, y, GROUPS, cv=LeaveOneGroupOut())
    scores = compare_models(Linear(), X, y, groups=GROUPS, cv=LeaveOneGroupOut(), scoring="r2")
    close(scores.estimate, metrics.r2_score(y, predicted, sample_weight=cluster_weights(GROUPS)))


def test_an_ordered_categorical_keeps_its_order():
    X, y, groups = make("ordinal")
    grades = pd.Categorical.from_codes(y, ["low", "mid", "high"], ordered=True)
    expected = compare_models(Ordinal(), X, y, groups=groups)
    assert_same_scores(compare_models(Ordinal(), X, pd.Series(grades), groups=groups), expected)
    by_formula = Ordinal(formula="grade ~ a + b + c")
    assert_same_scores(compare_models(by_formula, X.assign(grade=grades), groups=groups), expected)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Linear(), "neg_mean_squared_error"),
        (DummyRegressor(), "neg_mean_squared_error"),
        (make_pipeline(StandardScaler(), Huber()), "neg_mean_absolute_error"),
        (Resampler(Huber(), n_resamples=2), "neg_mean_absolute_error"),
        (ClusterSearchCV(Poisson(), {}, cv=2), "neg_mean_poisson_deviance"),
        (ClusterWeightedEstimator(GammaRegressor()), "neg_mean_gamma_deviance"),
        (QuantileRegressor(), "neg_mean_pinball_loss"),
        (Logistic(), "neg_log_loss"),
        (LinearSVC(), "accuracy"),
    ],
)
def test_the_default_score_suits_the_model(model, name):
    y = 1 + (Y > 0) if "log" in name or name == "accuracy" else np.exp(Y / 3)
    assert compare_models(model, X, y, groups=GROUPS, cv=2).quantity == name


class Booster(RegressorMixin, BaseEstimator):
    """It names its quantile as XGBoost does, where alpha is a penalty."""

    def __init__(self, objective="reg:quantileerror", quantile_alpha=0.8, alpha=0.1):
        self.objective, self.quantile_alpha, self.alpha = objective, quantile_alpha, alpha

    def fit(self, X, y):
        self.value_ = np.quantile(y, self.quantile_alpha)
        return self

    def predict(self, X):
        return np.full(len(X), self.value_)


def test_the_quantile_is_found_inside_an_ensemble_and_must_be_one():
    options = {"groups": GROUPS, "scoring": "neg_mean_pinball_loss"}
    scores = compare_models(VotingRegressor([("only", Booster())]), X, Y, **options)
    close(scores.estimate, compare_models(Booster(), X, Y, **options).estimate)
    assert scores.report().facts["Quantile"] == "0.8"
    with pytest.raises(ValueError, match="no single one"):
        compare_models(Booster(quantile_alpha=[0.1, 0.9]), X, Y, **options)


@pytest.mark.parametrize(
    "model",
    [
        GradientBoostingRegressor(loss="quantile", alpha=0.8, n_estimators=3, random_state=0),
        DummyRegressor(strategy="quantile", quantile=0.8),
        Booster(),
    ],
)
def test_the_pinball_loss_is_at_the_models_own_quantile(model):
    expected = metrics.mean_pinball_loss(
        Y, held_out(model, X, Y, GROUPS), alpha=0.8, sample_weight=cluster_weights(GROUPS)
    )
    close(compare_models(model, X, Y, groups=GROUPS).estimate, -expected)
    with pytest.raises(ValueError, match=r"different quantiles, 0.5, 0.8"):
        compare_models({"a": model, "b": QuantileRegressor()}, X, Y, groups=GROUPS)


def test_a_long_tail_of_losses_warns_of_the_score_but_not_of_a_contrast():
    y = Y + 30 * (GROUPS == 3)
    scores = compare_models({"a": Linear(), "b": Ridge()}, X, y, groups=GROUPS)
    with pytest.warns(SkewnessWarning, match="The loss has a long tail.*absolute error"):
        scores.summary()
    with np.testing.assert_no_warnings():
        scores.contrast()


def test_a_report_and_a_plot_show_errors_as_positive(tmp_path):
    models = {"small": Linear(formula="y ~ a"), "large": Linear(formula="y ~ a + b")}
    scores = compare_models(models, make_frame(), groups="id")
    stored = pickle.loads(pickle.dumps(scores))
    assert classes_named(scores) == {"skics.model_selection.ModelScores"}
    table = stored.report(scale="difference").table
    assert table.columns[0] == "Mean squared error (95% CI)"
    close(float(table.iloc[1, 0].split()[0]), -scores.estimate["small"], atol=0.005)
    close(float(table.iloc[2, 1].split()[0]), -scores.contrast()["estimate"].iloc[0], atol=0.005)
    ax = stored.plot(Figure().subplots())
    close(ax.containers[0].lines[0].get_xdata().astype(float), -scores.estimate)
    skics.save_table(stored, tmp_path / "scores.csv")
    assert "Mean squared error" in (tmp_path / "scores.csv").read_text()


def test_scores_are_pooled_over_imputations():
    frames = [make_frame().assign(a=X["a"] + shift * X["b"]) for shift in (0, 0.1, 0.2)]
    parts = [compare_models(Linear(formula="y ~ a"), frame, groups="id") for frame in frames]
    values, variances = np.transpose([[one.estimate.iloc[0], one.cov.iloc[0, 0]] for one in parts])
    pooled = skics.pool(parts)
    close(pooled.estimate, values.mean())
    close(pooled.cov, variances.mean() + 4 / 3 * values.var(ddof=1))
    assert pooled.report().table.columns[0] == "Mean squared error (95% CI)"


def test_an_error_is_positive_under_any_name_that_a_dict_gives_it():
    own = metrics.make_scorer(metrics.median_absolute_error, greater_is_better=False)
    scoring = {
        "MAE": "neg_mean_absolute_error",
        "Median": "neg_median_absolute_error",
        "neg_own": own,
        "Fit": "r2",
    }
    search = ClusterSearchCV(Linear(), {"alpha": [0, 1000]}, scoring=scoring, refit="MAE", cv=10)
    scores = search.fit(X, Y, groups=GROUPS).scores_
    for result in (scores, skics.pool([scores, pickle.loads(pickle.dumps(scores))])):
        cells = result.report().table.iloc[:, 0]
        shown = [float(cell.split()[0]) for cell in cells if cell]
        close(shown, scores.estimate * np.tile([-1, -1, -1, 1], 2), atol=0.05)
    assert float(search.report().table.iloc[1, 1].split()[0]) > 0
