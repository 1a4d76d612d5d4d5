"""What `causal_means` refuses or warns of, and where each remedy leads."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, PredefinedSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

import skics
from skics.exceptions import DegenerateDataWarning, EstimandWarning, FewClustersWarning
from skics.model_selection import ClusterKFold
from tests.advice.test_recipes import run_printed
from tests.effects.test_causal import LOGISTIC, call, definition, predictions, same, study
from tests.helpers import Cox, Huber, Linear, Logistic, Ordinal, Poisson, Quantile, close

FRAME = study(n_clusters=100)
MODEL = Linear(formula="y ~ t + a + c")
FEW = FRAME[["a", "c", "t", "y", "id"]]


def check_weighting_alone(means, frame, target="all"):
    w = skics.cluster_weights(frame["id"])
    close(means.estimate, definition(frame, w, *predictions(frame, w, None), target), rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (Huber(), {}, "HuberRegressor has no mean. Use ClusterWeightedLinearRegression"),
        (Quantile(), {}, "has no mean. Use the linear or the Gamma"),
        (Ordinal(), {}, "has no mean. Make one class the event"),
        (skics.WithinClusterResampler(Cox()), {}, "has no mean. For times to an event"),
        (Logistic(formula="pd.qcut(y, 3) ~ t"), {}, "the outcome has 3 classes. Make one class"),
        (LinearSVC(), {}, "LinearSVC predicts none"),
        ("y ~ t", {}, "estimator must be a model of the outcome's mean"),
        (KNeighborsRegressor(), {}, "must take sample_weight"),
        (Linear(formula="y ~ a"), {}, "does not use treatment='t'"),
        (MODEL, {"propensity": Ridge()}, "a classifier that has predict_proba; got Ridge"),
        (MODEL, {"propensity": np.full(3, 0.5)}, "propensity must be the right side"),
        (MODEL, {"propensity": "a + np.exp(y)"}, "has the outcome, 'y', among its terms"),
        (None, {"y": np.exp(FRAME["y"]), "propensity": "a + y"}, "has the outcome, 'y'"),
        (None, {"y": FRAME["y"].to_numpy(), "propensity": "a + y"}, "has the outcome, 'y'"),
        (MODEL, {"propensity": "a + t"}, "has the treatment, 't', among its terms"),
        (MODEL, {"propensity": "b ~ a"}, "left side of propensity must be the treatment"),
        (MODEL, {"propensity": "aa"}, "names 'aa', which is not a column"),
        (Linear(formula="y ~ t"), {"propensity": LOGISTIC}, "no covariate to give it"),
        (None, {"y": "y", "propensity": LOGISTIC}, "pass one as estimator"),
        (None, {}, "requires y"),
        (None, {"y": "t"}, "treatment='t' is the outcome"),
        (None, {"y": "y", "treatment": "b"}, "distinct numbers. Cut it into bands"),
        (MODEL, {"within": "y"}, "within='y' is the outcome"),
        (MODEL, {"propensity": ""}, "propensity is empty"),
        (MODEL, {"trials": "id"}, "cannot take 'trials'. Use the logistic model"),
        (Ridge(), {"y": "y"}, "X holds text.*Put a OneHotEncoder"),
        (MODEL, {"within": "b"}, "within='b' has .* distinct numbers"),
        (MODEL, {"target": "att"}, "target='att' is not an option"),
        (MODEL, {"treated": 1}, "Pass target='treated' too"),
        (MODEL, {"target": "treated", "treated": 2}, "needs treated=.*one of 0, 1; got 2"),
        (None, {"y": "y", "treatment": "site", "target": "treated"}, "needs treated="),
        (MODEL, {"cov_type": "HC3"}, "cov_type='HC3' is not an option"),
        (MODEL, {"groups": None}, "groups is required"),
        (MODEL, {"propensity": Logistic(weighting="first")}, "Pass weighting= to set it for both"),
        (MODEL, {"propensity": LOGISTIC, "cv": KFold()}, "cv cuts through"),
        (MODEL, {"propensity": LOGISTIC, "cv": [(FRAME.id > 9, FRAME.id <= 9)]}, "never holds out"),
    ],
)
def test_refusals(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        call(estimator, FRAME, **options)


def test_an_argument_of_another_model_is_refused():
    with pytest.raises(TypeError, match="causal_means takes no 'strata'"):
        call(MODEL, FRAME, strata="site")


def test_a_model_without_weights_goes_into_the_resampler():
    model = skics.WithinClusterResampler(KNeighborsRegressor(), n_resamples=5, random_state=0)
    found, expected = (call(one, FEW, "y", cv=3).contrast().iloc[0] for one in (model, MODEL))
    assert abs(found["estimate"] - expected["estimate"]) < expected["std_error"]


def test_a_probability_of_zero():
    frame = FRAME.assign(t=FRAME["t"].where(FRAME["b"] < 1, 1), always=FRAME["b"] >= 1)
    options = {"propensity": "a + c + always"}
    message = rf"{frame['always'].sum()} row\(s\), first at position {frame['always'].argmax()}, "
    for target in ("all", "treated"):
        with pytest.raises(ValueError, match=message + "have no chance of t = 0.*drop those rows"):
            call(None, frame, "y", target=target, **options)
    overlap = call(None, frame, "y", target="overlap", **options)
    kept = frame[(overlap.propensity > 0).all(axis=1)]
    assert len(kept) == (~frame["always"]).sum()
    check_weighting_alone(call(None, kept, "y"), kept)
    with pytest.raises(ValueError, match="do not overlap"):
        call(None, FRAME.assign(t=FRAME["a"] > 0), "y", target="overlap")


def test_an_arm_in_one_cluster_or_in_one_fold():
    frame = FRAME.assign(t=FRAME["t"].where(FRAME["id"] != 3, 2))
    with pytest.raises(ValueError, match="arm 2 of treatment='t' is in one cluster only"):
        call(None, frame, "y")
    check_weighting_alone(call(None, kept := frame[frame["t"] < 2], "y"), kept)
    with pytest.raises(ValueError, match="has only the value 0"):
        call(None, frame[frame["t"] == 0], "y")
    frame.loc[frame["id"] == 5, "t"] = 2
    halves = [(frame["id"] % 2 == k, frame["id"] % 2 != k) for k in (0, 1)]
    with pytest.raises(ValueError, match="one fold holds them all"):
        call(MODEL, frame, propensity=LOGISTIC, cv=halves)
    options = {"propensity": Logistic(alpha=1), "cv": ClusterKFold(2, stratify=True)}
    assert call(MODEL, frame, **options).estimate.notna().all()


def test_a_missing_value_names_its_model():
    frame = FRAME.assign(c=FRAME["c"].mask(FRAME.index == 4))
    with pytest.raises(ValueError, match=r"In the propensity model: .*position 4.*nan_policy"):
        call(None, frame, "y")
    check_weighting_alone(call(None, frame, "y", nan_policy="omit"), frame.dropna())
    model = Linear(formula="y ~ t + a", nan_policy="omit")
    same(call(model, frame), call(model, frame.dropna()))


def test_a_baseline_may_be_a_covariate_of_a_change():
    with pytest.raises(ValueError, match="add it to the right side of the outcome model"):
        call(Linear(formula="I(y - a) ~ t"), FRAME)
    change, level = (call(Linear(formula=f"{k} ~ t + a"), FRAME) for k in ("I(y - a)", "y"))
    close(change.contrast(), level.contrast(), rtol=1e-6)


def test_a_baseline_that_is_taken_for_the_outcome():
    baseline, expected = FEW.drop(columns="y").rename(columns={"a": "score"}), call(MODEL, FEW)
    with pytest.warns(EstimandWarning, match="not given 'score'.*a name of its own"):
        call(Linear(), baseline, FEW["y"].rename("score"), propensity=".")
    same(call(Linear(), baseline, FEW["y"], propensity="."), expected)
    with pytest.warns(EstimandWarning, match="not given 'a', 'y'"):
        call(Linear(formula="I(y - a) ~ t"), FEW, propensity=".")
    doubled = call(Linear(), FEW, 2 * FEW["y"], propensity=".")
    close(doubled.estimate, 2 * expected.estimate)
    assert doubled.report().facts["Propensity model"].endswith("~ ., on a, c")


@pytest.mark.parametrize("y", [FEW["y"].to_numpy() > 0, -np.exp(FEW["y"].to_numpy())])
def test_a_covariate_from_which_the_outcome_was_computed(y):
    with pytest.warns(EstimandWarning, match="'y' rises or falls exactly with the outcome"):
        call(None, FEW, y, propensity=".")
    kept = FEW.assign(y=y)
    check_weighting_alone(call(None, kept, y, propensity="."), kept)


def test_a_covariate_that_was_computed_from_the_treatment():
    with pytest.warns(EstimandWarning, match="'ta' has one value throughout an arm"):
        call(Linear(formula="y ~ t + a + ta"), FEW.assign(ta=FEW["t"] * FEW["a"]))
    w, means = skics.cluster_weights(FEW["id"]), call(Linear(formula="y ~ t * a"), FEW)
    lines = [np.polyfit(FEW["a"], FEW["y"], 1, w=np.sqrt(w * (FEW["t"] == t))) for t in (0, 1)]
    m = np.column_stack([np.polyval(line, FEW["a"]) for line in lines])
    close(means.estimate, definition(FEW, w, predictions(FEW, w, None)[0], m, "all"), rtol=1e-6)


def test_a_randomised_treatment_needs_no_other_column():
    frame = FEW[["id", "t", "y"]]
    expected = Linear(formula="y ~ 0 + C(t)").fit(frame, groups="id").params_
    close(call(Linear(formula="y ~ t"), frame, propensity="1").estimate, expected)


class Spy(BaseEstimator):
    seen = []  # noqa: RUF012

    def fit(self, X, y, sample_weight):
        self.seen.append((type(self), [*X.columns], sample_weight.mean()))
        self.classes_ = np.unique(y)
        return self


class OutcomeSpy(RegressorMixin, Spy):
    def predict(self, X):
        return X["t"].to_numpy(float)


class PropensitySpy(ClassifierMixin, Spy):
    def predict_proba(self, X):
        return np.full((len(X), 2), 0.5)


@pytest.mark.parametrize("read", [str, lambda name: WEIGHTED[name]], ids=["names", "columns"])
def test_no_model_sees_what_is_not_a_covariate(read):
    Spy.seen.clear()
    given = {"groups": read("id"), "sample_weight": read("w"), "propensity": PropensitySpy()}
    call(OutcomeSpy(), WEIGHTED, read("y"), **given)
    call(Linear(formula="y ~ t + np.exp(c)"), WEIGHTED, **given)
    seen = {(kind, *columns) for kind, columns, _ in Spy.seen}
    assert seen == {(OutcomeSpy, "a", "c", "t"), (PropensitySpy, "a", "c"), (PropensitySpy, "c")}
    close([weight for _, _, weight in Spy.seen], 1)


WEIGHTED = FEW.assign(w=1.5 + FRAME.index % 2)


def test_a_pipeline_that_drops_the_treatment():
    def model(remainder):
        return make_pipeline(
            make_column_transformer(("passthrough", ["a", "c"]), remainder=remainder), Linear()
        )

    with pytest.warns(EstimandWarning, match="predicts the same under every treatment"):
        call(model("drop"), FEW, "y")
    same(call(model("passthrough"), FEW, "y"), call(MODEL, FEW))


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")  # as uneven weights magnify it
def test_poor_overlap():
    rng = np.random.default_rng(0)
    frame = FRAME.assign(t=1 * (rng.random(100)[FRAME["id"]] < expit(2.5 * FRAME["c"])))
    means = call(None, frame, "y")
    for judged in (means.summary, means.contrast, means.equality_test, lambda: means.weights):
        with pytest.warns(FewClustersWarning, match="overlap poorly.*target='overlap'"):
            judged()
    overlap = call(None, frame, "y", target="overlap")
    overlap.contrast()
    check_weighting_alone(overlap, frame, "overlap")


def followed_to_the_event():
    """The arm t is a fair coin, but it prolongs the follow-up of the frail."""
    rng, n = np.random.default_rng(0), 4000
    frail, arm = rng.integers(0, 2, (2, n))
    time = rng.exponential(size=n) / np.where(frail, 2, 0.1) / np.where(arm, 0.25, 1)
    frame = pd.DataFrame({"id": np.arange(n) // 5, "frail": frail, "t": arm})
    return frame.assign(time=np.minimum(time, 3), event=1 * (time < 3))


@pytest.mark.filterwarnings("ignore::skics.exceptions.SkewnessWarning")
def test_a_trial_whose_treatment_changes_the_exposure():
    adjusted, crude = (
        skics.effects.trial_means(
            Poisson(formula=formula),
            followed_to_the_event(),
            treatment="t",
            groups="id",
            exposure="time",
        )
        for formula in ("event ~ t + frail", "event ~ t")
    )
    assert "only a model without covariates" in adjusted.report().facts["Exposure"]
    assert "Exposure" not in crude.report().facts
    totals = followed_to_the_event().groupby("t").sum()
    close(crude.estimate, np.repeat(totals["event"] / totals["time"], 2), rtol=1e-6)


def test_weights_of_exposure_are_not_for_curves():
    frame = followed_to_the_event()
    rates = call(None, frame, "event", propensity="frail", exposure="time")
    with pytest.warns(EstimandWarning, match="a call without exposure="):
        assert np.ptp(rates.weights) > 2
    assert "the treatment must not change" in rates._all_facts()["Averaged over"]
    curves = recipe("weighted_curves")(frame, "t", "frail")
    truth = np.exp(-np.outer([1, 0.25], [2, 0.1])).mean(axis=1)
    np.testing.assert_allclose(curves.evaluate(1), truth, atol=0.025)


def test_listed_folds_follow_the_rows_that_are_kept():
    gaps = FEW.assign(a=FEW["a"].mask(np.arange(len(FEW)) % 10 == 0))
    whole = gaps.dropna()
    options = {"propensity": "a + c", "nan_policy": "omit"}
    found, expected = (
        call(Ridge(), frame, "y", cv=PredefinedSplit(frame["id"] % 4), **options)
        for frame in (gaps, whole)
    )
    same(found, expected)


def test_weights_that_a_few_clusters_dominate():
    means = call(MODEL, FRAME, sample_weight=np.where(FRAME["id"] < 3, 300.5, 1))
    with pytest.warns(FewClustersWarning) as caught:
        means.contrast()
    assert any(re.search(r"as few as \d.\d degrees", str(one.message)) for one in caught)


@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
def test_an_impossible_risk():
    """The treated have low values of a, beyond which a log-linear risk passes one."""
    frame = FRAME.assign(
        t=1 * ((FRAME["a"] < 0) & (FRAME["b"] > 0)), y=1 * (FRAME["a"] + FRAME["c"] / 9 > -0.5)
    )
    with pytest.warns(EstimandWarning, match="risk is .*impossible.*estimator=None"):
        call(Poisson(formula="y ~ t * a"), frame, propensity="c")
    assert call(None, frame, "y", propensity="c").estimate.between(0, 1).all()


@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
@pytest.mark.filterwarnings("ignore:The covariate 'site' has one value throughout an arm")
def test_what_a_subgroup_lacks_is_nan_and_the_rest_stands():
    frame = FRAME.assign(t=FRAME["t"].where(FRAME["site"] == "north", 0))
    with pytest.warns(DegenerateDataWarning, match="a subgroup has an arm in one cluster or in no"):
        table = call(MODEL, frame, within="site").summary()
    assert table["std_error"].isna().tolist() == [False, False, False, True]
    with pytest.warns(DegenerateDataWarning, match="Aliased"):
        means = call(Linear(formula="y ~ t * site"), frame)
    assert means.estimate.isna().tolist() == [False, True]
    frame.loc[(frame["site"] == "south") & (frame["id"] == 1), "t"] = 1
    with pytest.warns(DegenerateDataWarning, match="that one cluster has"):
        assert call(Linear(formula="y ~ t * site"), frame).contrast()["std_error"].isna().all()


def test_a_term_for_each_cluster():
    """It biases a logistic model, but leaves a linear model's means their standard errors."""
    frame = FRAME[FRAME.groupby("id")["t"].transform("nunique") == 2]
    assert call(Linear(formula="y ~ t + a + C(id)"), frame).summary()["std_error"].notna().all()
    with pytest.warns(EstimandWarning, match="a term for each cluster"):
        call(MODEL, frame, propensity="a + C(id)")


def recipe(name):
    return run_printed("observational.md", name)[name]


def test_the_recipe_for_weighted_curves_removes_confounding():
    rng = np.random.default_rng(0)
    is_frail = rng.random(4000) < 0.5
    ids = np.arange(4000).repeat(np.where(is_frail, 2, 8))
    frail = is_frail[ids]
    arm = 1 * (rng.random(len(ids)) < np.where(frail, 0.75, 0.25))
    time, end = rng.exponential(1 / np.where(frail, 2, 0.5) * 2**arm), rng.uniform(0, 4, len(ids))
    frame = pd.DataFrame({"id": ids, "frail": frail, "arm": arm, "time": np.minimum(time, end)})
    curves = recipe("weighted_curves")(frame.assign(event=time < end), "arm", "frail")
    table, truth = curves.at([1]).summary(), np.exp(-np.outer([1, 0.5], [2, 0.5])).mean(axis=1)
    assert (np.abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    assert table["std_error"].max() < 0.01


@pytest.mark.parametrize("design", ["stepped wedge", "crossover"])
def test_the_recipe_for_periods_averages_each_periods_difference(design):
    rng, n_periods = np.random.default_rng(0), 5 if design == "stepped wedge" else 2
    cells = np.arange(40 * n_periods).repeat(rng.integers(1, 9, 40 * n_periods))
    ids, period = divmod(cells, n_periods)
    arm = period > ids % 4 if design == "stepped wedge" else (period + (ids < 15)) % 2
    y = period**2 + arm * np.bincount(cells)[cells] / 4 + rng.normal(size=len(ids))
    trial = pd.DataFrame({"id": ids, "period": period, "arm": 1 * arm, "y": y})
    of_cells = trial.groupby(["period", "arm", "id"])["y"].mean()
    by_period = of_cells.groupby(["period", "arm"]).mean().unstack().dropna()
    close(recipe("effect_over_periods")(trial).estimate, by_period.mean())
