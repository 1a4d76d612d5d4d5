"""Causal means equal their definition, which is written out here with scikit-learn's fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.model_selection import PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skics
from skics import pool, stats
from skics.effects import CausalMeans, causal_means
from skics.model_selection import ClusterKFold, ClusterSearchCV
from tests.definitions import dense_df_of_means
from tests.helpers import (
    Gamma,
    Linear,
    Logistic,
    Ordinal,
    Poisson,
    classes_named,
    close,
    make,
    numerical_influences,
)

pytestmark = pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
EXACT = {"solver": "newton-cholesky", "tol": 1e-13}
MODELS = {
    "linear": (Linear, LinearRegression()),
    "logistic": (Logistic, LogisticRegression(C=1e9, **EXACT)),
    "poisson": (Poisson, PoissonRegressor(alpha=0, **EXACT)),
    "gamma": (Gamma, GammaRegressor(alpha=0, **EXACT)),
}
LOGISTIC = MODELS["logistic"][1]
TARGETS = ["all", "treated", "overlap"]


def study(kind="linear", n_clusters=60, n_arms=2, seed=0):
    """Return a frame whose treatment t depends on the covariates a and c."""
    X, y, groups = make(kind, n_clusters, seed)
    liking = (X["a"] + X["c"]) / 2 + np.random.default_rng(seed + 1).logistic(size=len(y))
    arm = np.digitize(liking, [0] if n_arms == 2 else [-0.7, 0.7])
    return X.assign(t=arm, y=y, id=groups, site=np.where(X["b"] > 0, "north", "south"))


def call(estimator, frame, y=None, **options):
    options = {"treatment": "t", "propensity": "a + c", "groups": "id"} | options
    return causal_means(estimator, frame, y, **options)


def predictions(frame, weights, outcome, propensity=LOGISTIC, new=None):
    """Return the (rows, arms) probabilities and predicted outcomes, from weighted fits."""
    new, arms = frame if new is None else new, np.unique(frame["t"])
    fitted = clone(propensity).fit(frame[["a", "c"]], frame["t"], sample_weight=weights)
    e, m = fitted.predict_proba(new[["a", "c"]]), np.zeros((len(new), len(arms)))
    if outcome is not None:
        fitted = clone(outcome).fit(frame[["a", "c", "t"]], frame["y"], sample_weight=weights)
        predict = getattr(fitted, "predict_proba", fitted.predict)
        for arm in arms:
            m[:, arm] = predict(new[["a", "c"]].assign(t=arm)).reshape(len(new), -1)[:, -1]
    return e, m


def definition(frame, w, e, m, target, cross_fitted=False):
    arm, y = frame["t"].to_numpy(), frame["y"].to_numpy()
    h = {"all": np.ones(len(e)), "treated": e[:, 1], "overlap": 1 / (1 / e).sum(axis=1)}[target]
    first = arm == 1 if target == "treated" else h
    if target == "overlap" and cross_fitted:
        first = (h / e[np.arange(len(e)), arm]) ** 2
    return np.array(
        [
            np.average(m[:, a], weights=w * first)
            + np.average(y - m[:, a], weights=w * h / e[:, a] * (arm == a))
            for a in range(e.shape[1])
        ]
    )


def by_ids(frame):
    """Return folds that no layout of the rows can change."""
    return PredefinedSplit(frame["id"].to_numpy() % 2)


def same(one, other, rtol=1e-6):
    close(one.estimate, other.estimate, rtol=rtol)
    close(one.cov, other.cov, rtol=rtol, atol=rtol * other.cov.max(axis=None))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "n_arms", "target"),
    [
        ("linear", 3, "all"),
        ("logistic", 2, "overlap"),
        ("poisson", 3, "treated"),
        ("gamma", 2, "all"),
        (None, 3, "overlap"),
        (None, 2, "treated"),
    ],
)
def test_cr0_is_the_derivative_through_both_fits(kind, n_arms, target):
    frame = study(kind or "linear", 14, n_arms).drop(columns=["b", "site"])
    (own, theirs), w = MODELS.get(kind, (lambda: None, None)), skics.cluster_weights(frame["id"])

    def estimate(factor):
        return definition(frame, w * factor, *predictions(frame, w * factor, theirs), target)

    options = {"target": target, "treated": 1 if target == "treated" else None}
    means = call(own(), frame, "y", cov_type="CR0", **options)
    influences = numerical_influences(estimate, frame["id"], step=1e-3)
    close(means.estimate, estimate(1), rtol=1e-6)
    close(means.cov, influences.T @ influences, rtol=1e-4, atol=1e-7)
    close(means.propensity, predictions(frame, w, None)[0], rtol=1e-6)


@pytest.mark.parametrize("target", TARGETS)
def test_cr3_leaves_each_cluster_out_of_the_sums_and_the_fits(target):
    frame = study(n_clusters=25)
    w, ids = skics.cluster_weights(frame["id"]), frame["id"].to_numpy()
    Z, X = (np.column_stack([np.ones(len(w)), frame[[*names]]]) for names in ("ac", "act"))
    gamma = Logistic().fit(frame[["a", "c"]], frame["t"], ids).params_
    beta = Linear().fit(frame[["a", "c", "t"]], frame["y"], ids).params_
    fitted = expit(Z @ gamma)

    def estimate(gamma, beta, weights):
        e = np.column_stack([expit(-Z @ gamma), expit(Z @ gamma)])
        return definition(frame, weights, e, (Z @ beta[:3])[:, None] + [0, beta[3]], target)

    def step(design, residuals, variances, own):
        others = design.T @ (design * (w * variances * ~own)[:, None])
        return 1e-5 * np.linalg.solve(others, design.T @ (w * residuals * own))

    influences = []
    for own in ids == np.unique(ids)[:, None]:
        u = step(Z, frame["t"] - fitted, fitted * (1 - fitted), own)
        v = step(X, frame["y"] - X @ beta, 1, own)
        through_fits = (estimate(gamma + u, beta + v, w) - estimate(gamma - u, beta - v, w)) / 2e-5
        influences.append(estimate(gamma, beta, w) - estimate(gamma, beta, w * ~own) + through_fits)
    means = call(Linear(formula="y ~ a + c + t"), frame, target=target)
    close(means.cov, np.transpose(influences) @ influences, rtol=1e-5)
    parts = pd.crosstab(ids, frame["t"], w * means.weights, aggfunc="sum").fillna(0).to_numpy()
    close(means.summary()["df"], [dense_df_of_means(parts, row) for row in np.eye(2)])


def test_a_small_arm_sets_the_degrees_of_freedom_of_a_contrast():
    """With equal clusters and equal variances, they are Welch's."""
    frame = study(n_clusters=40).assign(t=lambda d: d["id"] < 5)
    welch = (1 / 5 + 1 / 35) ** 2 / (1 / 25 / 4 + 1 / 35**2 / 34)
    close(call(None, frame, "y", propensity="1").contrast()["df"], welch)


@pytest.mark.parametrize(("cov_type", "df"), [("CR1", 59), ("CR1S", 59), ("CR2", None)])
def test_without_confounders_the_means_are_those_of_the_arms(cov_type, df):
    frame = study().assign(t=lambda d: d["id"] % 2)
    means = call(None, frame, "y", propensity="1", cov_type=cov_type)
    by_cluster = frame.groupby("id")[["t", "y"]].mean().groupby("t")["y"]
    factor = 30 / 29 if df is None else 60 / 59  # with one parameter, CR1S is CR1
    close(means.estimate, by_cluster.mean())
    close(means.summary()["std_error"] ** 2, by_cluster.var(ddof=0) / 30 * factor)
    close(means.summary()["df"], df or 29)


@pytest.mark.parametrize("target", TARGETS)
def test_cross_fitting_predicts_each_cluster_from_the_other_folds(target):
    frame = study(n_arms=3)[["a", "c", "t", "y", "id"]]
    outcome, propensity = Ridge(30), LogisticRegression(C=0.1, **EXACT)
    w, (e, m) = skics.cluster_weights(frame["id"]), np.zeros((2, len(frame), 3))
    for train, test in ClusterKFold(3).split(frame, groups=frame["id"]):
        weights, new = w[train] / w[train].mean(), frame.iloc[test]
        e[test], m[test] = predictions(frame.iloc[train], weights, outcome, propensity, new)

    def estimate(factor):
        return definition(frame, w * factor, e, m, target, cross_fitted=True)

    options = {"target": target, "treated": 1 if target == "treated" else None, "cv": 3}
    with config_context(enable_metadata_routing=target == "overlap"):
        means = call(outcome, frame, "y", propensity=propensity, **options)
    left_out = np.array([estimate(1) - estimate(frame["id"] != one) for one in range(60)])
    close(means.estimate, estimate(1), rtol=1e-6)
    close(means.cov, left_out.T @ left_out, rtol=1e-6)
    assert means.report().facts["Cross-fitting"] == "3 folds of whole clusters"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "logistic", "poisson"])
def test_another_librarys_models_are_cross_fitted_as_ours_are(kind):
    frame, (own, theirs) = study(kind)[["a", "c", "t", "y", "id"]], MODELS[kind]
    external = call(theirs, frame, "y")
    same(call(own(formula="y ~ a + c + t"), frame, propensity=LOGISTIC), external)
    same(call(own(formula="y ~ .", alpha=1e-9), frame), external)
    search = ClusterSearchCV(own(formula="y ~ a + c + t"), {"alpha": [0]}, cv=2)
    same(call(search, frame, propensity=Logistic()), external)


def test_repeated_folds_average_the_predictions():
    frame, folds = study(), [*ClusterKFold(2, n_repeats=2).split(None, groups=study()["id"])]
    model = Linear(formula="y ~ t + a", alpha=1)
    each = [call(model, frame, cv=cv).propensity for cv in (folds[:2], folds[2:])]
    close(call(model, frame, cv=ClusterKFold(2, n_repeats=2)).propensity, np.mean(each, axis=0))


def test_every_way_to_write_the_same_models_gives_one_result():
    frame = study(n_arms=3).assign(t=lambda d: np.array([*"pqr"])[d["t"]])
    expected = call(Linear(formula="y ~ t + a + c"), frame)
    few, model = frame[["id", "t", "a", "c", "y"]], Linear(formula="y ~ t + a + c")
    for propensity in ["t ~ c + a", "~ a + c", ".", Logistic(), Logistic(formula="t ~ a + c")]:
        same(call(model, few, propensity=propensity), expected)
    same(call(Linear(formula="~ ."), few, "y", groups=few["id"].to_numpy()), expected)
    same(call(clone(model).set_params(groups_column="id"), frame, groups=None), expected)
    same(call(model, frame, propensity=Logistic(groups_column="id"), groups=None), expected)
    encoder = make_column_transformer((OneHotEncoder(drop="first"), ["t"]), remainder="passthrough")
    scaled = make_pipeline(StandardScaler(), Logistic())
    same(call(make_pipeline(encoder, Linear()), few, "y", propensity=scaled), expected)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("model", [Linear(), Linear(alpha=1)])
def test_arrays_are_read_by_position(container, model):
    frame = study()[["a", "t", "c", "y", "id"]]
    X = container(frame[["a", "t", "c"]].to_numpy())
    means = call(model, X, frame["y"], treatment=1, propensity=Logistic(), groups=frame["id"])
    expected = call(model, frame, "y")
    same(means, expected)
    close(means.balance(), expected.balance(), atol=1e-7)


def test_only_a_step_that_learns_from_the_outcome_is_cross_fitted():
    frame = study()[["a", "c", "t", "y", "id"]]
    selected = call(make_pipeline(SelectKBest(f_regression, k=3), Linear()), frame, "y")
    same(selected, call(LinearRegression(), frame, "y"))


def test_an_ordinal_propensity_follows_the_order_of_its_levels():
    doses = np.array(["low", "mid", "high"])
    frame = study(n_clusters=14, n_arms=3)
    named = frame.assign(t=doses[frame["t"]])
    options = {"propensity": Ordinal(formula="~ a + c", order=[*doses]), "cov_type": "CR0"}
    means = call(None, named, "y", **options)

    def estimate(factor):
        model = Ordinal().fit(frame[["a", "c"]], frame["t"], frame["id"], sample_weight=factor)
        e, w = model.predict_proba(frame[["a", "c"]]), skics.cluster_weights(frame["id"])
        return definition(frame, w * factor, e, 0 * e, "all")

    influences = numerical_influences(estimate, frame["id"])
    close(means.estimate[doses], estimate(np.ones(len(frame))))
    close(means.cov.loc[doses, doses], influences.T @ influences, rtol=1e-4)


@pytest.mark.parametrize("target", TARGETS)
def test_subgroups_of_saturated_models_are_separate_analyses(target):
    frame = study("logistic").assign(size=lambda d: d.groupby("id")["y"].transform("size"))
    options = {"target": target, "cov_type": "CR0"}
    model = Logistic(formula="y ~ site * (t + a)")
    joint = call(model, frame, propensity="site * (a + c)", within="site", **options)
    for site, some in frame.groupby("site"):
        alone = call(Logistic(formula="y ~ t + a"), some, cluster_size="size", **options)
        is_in = joint.estimate.index.get_level_values("site") == site
        close(joint.estimate[is_in], alone.estimate)
        close(joint.cov.loc[is_in, is_in], alone.cov, rtol=1e-5)
        close(joint.balance().loc[site], alone.balance(), atol=1e-6)


@pytest.mark.parametrize("model", [None, Logistic(formula="y ~ t + a"), LOGISTIC])
def test_trials_are_expanded_rows(model):
    frame = study("logistic")[["a", "c", "t", "y", "id"]].assign(n=lambda d: 2 + d.index % 3)
    counted = frame.assign(y=frame["y"] * (frame["n"] - 1))
    expanded = frame.loc[frame.index.repeat(frame["n"])].drop(columns="n")
    expanded["y"] *= expanded.groupby(level=0).cumcount() > 0
    options = {"propensity": "pd.qcut(a, 3) + c" if model is None else "a + c"}
    means = call(model, counted, "y", trials="n", cv=by_ids(counted), **options)
    expected = call(model, expanded.reset_index(drop=True), "y", cv=by_ids(expanded), **options)
    same(means, expected)
    close(means.weights.repeat(frame["n"]), expected.weights)
    assert means.report(scale="ratio").table.equals(expected.report(scale="ratio").table)


@pytest.mark.parametrize("model", [None, Poisson(formula="y ~ t + a"), MODELS["poisson"][1]])
def test_a_rate_is_averaged_over_exposure_however_that_is_split(model):
    frame = study("poisson")[["a", "c", "t", "y", "id"]].assign(time=lambda d: 1.5 + d.index % 3)
    means = call(model, frame, "y", exposure="time", cv=by_ids(frame))
    rates = frame.assign(y=frame["y"] / frame["time"])
    same(means, call(model, rates, "y", sample_weight="time", cv=by_ids(frame)))
    frame["who"] = frame.index
    pieces = pd.concat([frame.assign(time=1.0), frame.assign(y=0, time=frame["time"] - 1)])
    same(call(model, pieces, "y", exposure="time", members="who", cv=by_ids(pieces)), means)
    assert means.quantity == "Rate"
    assert means.report().facts["Averaged over"].startswith("the observed exposure")


@pytest.mark.parametrize("model", [None, Linear(formula="y ~ t + a"), Linear(alpha=0.1)])
def test_the_weighting_reaches_both_models(model):
    frame = study()[["a", "c", "t", "y", "id"]]
    by_rows = call(model, frame, "y", weighting="observation")
    same(by_rows, call(model, frame, "y", cluster_size=np.ones(len(frame))))
    if model is None:
        propensity = Logistic(formula="~ a + c", weighting="observation")
        same(by_rows, call(None, frame, "y", propensity=propensity))
    firsts = frame.drop_duplicates("id")
    first = call(model, frame, "y", weighting="first", cv=by_ids(frame))
    same(first, alone := call(model, firsts, "y", cv=by_ids(firsts)))
    close(first.weights[firsts.index], alone.weights)
    assert np.count_nonzero(first.weights) == 60


@pytest.mark.parametrize("model", [None, Linear(formula="y ~ t + b"), Ridge()])
def test_omitted_rows_keep_their_places(model):
    frame = study().drop(columns="site").assign(w=lambda d: 1.0 * (d.index != 9))
    frame = frame.astype(float).set_axis(frame.index[::-1])
    for row, column in enumerate(["a", "y", "t", "id", *["b"] * (model is not None)]):
        frame.iloc[row, frame.columns.get_loc(column)] = np.nan
    is_used = (frame.notna().all(axis=1) & (frame["w"] > 0)).to_numpy()
    folds = ClusterKFold(3)
    means = call(model, frame, "y", sample_weight="w", nan_policy="omit", cv=folds)
    expected = call(model, frame.dropna(), "y", sample_weight="w", cv=folds)
    same(means, expected)
    close(means.weights[is_used], expected.weights[expected.weights > 0])
    assert not means.weights[~is_used].any()
    assert np.isnan(means.propensity).all(axis=1).tolist() == (~is_used).tolist()
    assert means.report().facts["Omitted"].startswith(f"{(~is_used).sum() - 1} row(s)")


@pytest.mark.parametrize("target", TARGETS)
def test_the_weights_serve_elsewhere_and_the_balance_is_table_ones(target):
    frame = study().assign(band=lambda d: pd.qcut(d["a"], 3, labels=[*"lmh"]), k=lambda d: d.id % 4)
    means = call(None, frame, "y", propensity="c + band + site + C(k)", target=target)
    model = Linear(formula="y ~ 0 + C(t)").fit(frame, groups="id", sample_weight=means.weights)
    close(model.params_, means.estimate)
    for column, weights in {"before": None, "after": means.weights}.items():
        table = stats.table_one(
            [*means.balance().index],
            by="t",
            groups="id",
            data=frame.astype({"k": "category"}),
            layout="journal",
            sample_weight=weights,
        )
        shown = table["Standardised difference"][1:]
        close(means.balance()[column], shown[shown != ""].astype(float), atol=0.005)
    assert (means.balance()["after"] == 0).all() == (target == "overlap")


def test_balance_covers_both_models_and_every_arm(tmp_path):
    means = call(Linear(formula="y ~ C(t) + b"), study(n_arms=3))
    table = means.balance({"a": "Age", ("t", 2): "High"})
    assert table.index.tolist() == [
        (k, v) for k in ("1 - 0", "High - 0") for v in ("Age", "b", "c")
    ]
    skics.save_table(table, tmp_path / "balance.md")
    assert "Age" in (tmp_path / "balance.md").read_text()
    ax = means.plot_balance(labels={"a": "$Age$"})
    close([line.get_xdata() for line in ax.lines[1:]], table.abs().T)
    assert ax.get_yticklabels()[0].get_text() == "$Age$ (t: 1 - 0)"


def test_overlap_takes_a_probability_of_zero_at_its_limit():
    frame = study().assign(size=lambda d: d.groupby("id")["y"].transform("size"))
    frame["never"] = frame["b"] > 1
    frame.loc[frame["never"], "t"] = 0
    model = Linear(formula="y ~ t + never * a")
    for target in ("overlap", "treated"):
        options = {"target": target, "cov_type": "CR0"}
        means = call(model, frame, propensity="a + c + never", **options)
        some = frame[~frame["never"]]
        same(means, call(Linear(formula="y ~ t + a"), some, cluster_size="size", **options))
        assert means.report().facts["Outside the target"].startswith(f"{frame['never'].sum()} row")
    alone = call(None, frame, "y", propensity="a + c + never", target="overlap")
    elsewhere = Linear(formula="y ~ 0 + C(t)").fit(frame, groups="id", sample_weight=alone.weights)
    close(elsewhere.params_, alone.estimate)


def test_overlap_gives_a_forests_impossible_row_a_weight_of_one():
    frame = study()[["a", "c", "t", "y", "id"]]
    forest = RandomForestClassifier(3, random_state=0)
    means = call(Ridge(), frame, "y", propensity=forest, target="overlap")
    close(means.weights, 1 - means.propensity[np.arange(len(frame)), frame["t"]])
    assert {means.weights.max(), means.weights.min().round(9)} == {0, 1}


def test_pooling_follows_rubin_and_averages_the_balance():
    frame, rng = study(), np.random.default_rng(0)
    imputed = [frame.assign(a=frame["a"] + rng.normal(0, 0.3, len(frame))) for _ in range(3)]
    parts = [call(Linear(formula="y ~ t + a"), one) for one in imputed]
    pooled, values = pool(parts), np.array([part.estimate for part in parts])
    close(pooled.estimate, values.mean(axis=0))
    close(pooled.cov, np.mean([part.cov for part in parts], axis=0) + 4 / 3 * np.cov(values.T))
    close(pooled.balance(), np.mean([part.balance() for part in parts], axis=0))
    assert "Effective clusters" in pooled.report().facts
    with pytest.raises(AttributeError, match="each imputation has its own"):
        _ = pooled.weights
    with pytest.raises(ValueError, match="differs from"):
        pool([parts[0], call(Linear(formula="y ~ t + a"), frame, target="overlap")])


def test_a_pickle_holds_plain_values_and_the_whole_result():
    means = call(Ridge(), study().drop(columns="site"), "y")
    again = pickle.loads(pickle.dumps(means))
    assert classes_named(means) == {"skics.effects.CausalMeans"}
    assert isinstance(again, CausalMeans)
    assert repr(again) == repr(means)
    assert again.balance().equals(means.balance())
    close(again.weights, means.weights)


def test_the_report_names_the_target_both_models_and_the_effective_clusters():
    frame = study("logistic")
    means = call(Logistic(formula="y ~ t + a"), frame, target="treated")
    sums = pd.Series(skics.cluster_weights(frame["id"]) * means.weights)
    sums = sums.groupby([frame["t"], frame["id"]]).sum().groupby("t")
    untreated, treated = sums.sum() ** 2 / sums.apply(lambda own: own @ own)
    report = means.report()
    assert report.title == "Doubly robust risk by t"
    assert report.facts["Target"] == "the treated, with t = 1"
    assert report.facts["Outcome model"] == "ClusterWeightedLogisticRegression, y ~ t + a"
    assert report.facts["Propensity model"] == "ClusterWeightedLogisticRegression, ~ a + c"
    assert report.facts["Effective clusters"] == f"{untreated:.1f} in arm 0; {treated:.1f} in arm 1"


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from(TARGETS), st.floats(-1e9, 1e9), st.floats(0.01, 100))
def test_an_outcome_in_other_units_and_rows_in_another_order(seed, target, shift, scale):
    frame, model = study(seed=seed), Linear(formula="y ~ t * a")
    other = frame.assign(y=shift + scale * frame["y"]).sample(frac=1, random_state=seed)
    one, two = (call(model, rows, target=target) for rows in (frame, other))
    columns = ["estimate", "std_error"]
    close(two.contrast()[columns], scale * one.contrast()[columns], rtol=1e-4, atol=1e-6)
    close(two.weights, one.weights[other.index], rtol=1e-6)
