"""Adjusted means and treatment effects, against coefficients and the stacked definition."""

import pickle
import re
import warnings

import numpy as np
import polars as pl
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skics import stats
from skics.effects import adjusted_means, treatment_effect
from skics.exceptions import DegenerateDataWarning, FewClustersWarning
from tests.definitions import inverse_root, least_squares, size_weights, with_ones
from tests.helpers import (
    COV_TYPES,
    MODELS,
    Linear,
    Logistic,
    Poisson,
    Resampler,
    close,
    each_model,
    ignore_few_clusters,
    make_frame,
    numerical_influences,
)

pytestmark = ignore_few_clusters

D = make_frame().assign(t=lambda d: d["id"] % 2, u=lambda d: d.index % 2)


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("column", ["t", "u"])
def test_least_squares_without_interaction_gives_the_coefficient(cov_type, column):
    model = Linear(formula=f"y ~ {column} + a + arm", cov_type=cov_type)
    table = treatment_effect(model, D, treatment=column, groups="id")
    for row, weighting in {
        "cluster_average": "cluster",
        "participant_average": "observation",
    }.items():
        expected = model.set_params(weighting=weighting).fit(D, groups="id").summary().loc[column]
        close(table.loc[row], expected)
        close(adjusted_means(model, D, by=column, groups="id").contrast().iloc[0], expected)


@pytest.mark.slow
@each_model
def test_errors_are_those_of_the_infinitesimal_jackknife(kind):
    frame = make_frame(kind, n_clusters=40)
    X = np.column_stack([frame["a"], frame["b"] ** 2, frame["c"]])
    model, sizes = MODELS[kind](), size_weights(frame["id"].to_numpy())

    def means(weights):
        fit = clone(model).fit(X, frame["y"], frame["id"], sample_weight=weights)
        predict = (lambda d: fit.predict_proba(d)[:, 1]) if kind == "logistic" else fit.predict
        tables = (np.column_stack([np.full(len(X), a), X[:, 1:]]) for a in (0, 1))
        return np.array([np.average(predict(t), weights=weights * sizes) for t in tables])

    centre, moves = means(np.ones(len(X))), numerical_influences(means, frame["id"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FewClustersWarning)
        result = adjusted_means(
            model.set_params(formula="y ~ a + I(b ** 2) + c"),
            frame,
            by="a",
            values=[0, 1],
            groups="id",
        )
        close(
            result.summary()[["estimate", "std_error"]].T,
            [centre, np.linalg.norm(moves, axis=0)],
            rtol=1e-4,
        )
        if kind in ("logistic", "poisson"):
            error = np.linalg.norm(moves @ ([-1, 1] / centre))
            close(result.contrast("ratio").iloc[0, :2], [centre[1] / centre[0], error], rtol=1e-4)


def trial_by_definition(weights, cov_type):
    """Return the effect of t in y ~ t * a and its influences, from dense matrices."""
    ids, y, w = D["id"].to_numpy(), D["y"].to_numpy(), weights / weights.sum()
    Z = with_ones(np.column_stack([D["t"], D["a"], D["t"] * D["a"]]))
    beta, gradient = least_squares(Z, y, w), np.array([0, 1, 0, w @ D["a"]])
    pull = gradient @ np.linalg.inv(Z.T @ (Z * w[:, None])) @ Z.T * w
    R, influences = np.eye(len(Z)) - Z @ np.linalg.solve(Z.T @ (Z * w[:, None]), Z.T * w), []
    for rows in (ids == cluster for cluster in np.unique(ids)):
        undo = {
            "CR0": np.eye(rows.sum()),
            "CR2": inverse_root(R[rows] @ R[rows].T),
            "CR3": np.linalg.inv(R[np.ix_(rows, rows)]),
        }[cov_type]
        sampling = w[rows] @ (D["a"][rows] - gradient[3]) * beta[3]
        power = {"CR0": 0, "CR2": 0.5, "CR3": 1}[cov_type]
        influences.append(pull[rows] @ undo @ R[rows] @ y + sampling / (1 - w[rows].sum()) ** power)
    return gradient @ beta, np.array(influences)


@pytest.mark.parametrize("cov_type", ["CR0", "CR2", "CR3"])
def test_both_effects_and_their_gap_follow_the_definition(cov_type):
    model = Linear(formula="y ~ t * a", cov_type=cov_type)
    table = treatment_effect(model, D, treatment="t", groups="id")
    (first, ours), (second, theirs) = (
        trial_by_definition(w, cov_type)
        for w in (size_weights(D["id"].to_numpy()), np.ones(len(D)))
    )
    close(table["estimate"], [first, second, first - second])
    close(table["std_error"], np.linalg.norm([ours, theirs, ours - theirs], axis=1))
    assert table.loc["gap", "df"] == 59


def test_formulas_columns_and_pipelines_agree():
    frame = make_frame("logistic").assign(t=lambda d: d["id"] % 2)
    expected = treatment_effect(Logistic(formula="y ~ a + t"), frame, treatment="t", groups="id")
    rows, X = {"y": frame["y"], "groups": frame["id"]}, frame[["a", "t"]]
    text = X.assign(t=X["t"].map({0: "no", 1: "yes"}))
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["t"]), (StandardScaler(), ["a"])
    )
    scaled = make_pipeline(StandardScaler(with_mean=False), Logistic())
    for model, table, column in [
        (Logistic(), X, "t"),
        (Logistic(), X.astype({"t": bool}), "t"),
        (Logistic(), X.to_numpy(), -1),
        (scaled, X.to_numpy(), 1),
        (scaled, sparse.csr_array(X), 1),
        (make_pipeline(encode, Logistic()), text, "t"),
        (Logistic(formula="~ a + t"), pl.from_pandas(text), "t"),
        (Logistic(formula="~ a + t"), text.astype({"t": "category"}), "t"),
    ]:
        close(treatment_effect(model, table, treatment=column, **rows), expected)
    inside = treatment_effect(
        Logistic(groups_column="id"), frame[["id", "a", "t"]], frame["y"], treatment="t"
    )
    close(inside, expected)


def test_a_spline_keeps_its_knots_and_rows_may_be_missing():
    holed = D.assign(b=D["b"].mask(D.index % 9 == 0))
    model = Linear(formula="y ~ bs(a, df=5) + b", nan_policy="omit", cov_type="CR2")
    means = adjusted_means(model, holed, by="a", values=[-1, 0, 1], groups="id")
    rows = holed.dropna()
    model.fit(rows, groups="id")
    expected = [stats.mean(model.predict(rows.assign(a=a)), groups=rows["id"]) for a in (-1, 0, 1)]
    close(means.summary()["estimate"], expected)
    close(
        means.contrast(reference="pairwise").loc["1 - 0"], means.contrast(reference=0).loc["1 - 0"]
    )
    stored = pickle.dumps(means)
    assert re.findall(rb"pandas|skics[\w.]*\._", stored) == []
    assert repr(pickle.loads(stored)) == repr(means)
    close(means.plot().lines[0].get_ydata(), expected)


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
def test_counts():
    frame = make_frame("poisson").assign(t=lambda d: d["id"] % 2, e=lambda d: 1 + d.index % 4)
    model = Poisson(formula="y ~ t + a", cov_type="CR2")
    table = treatment_effect(model, frame, treatment="t", groups="id", exposure="e", scale="ratio")
    close(
        table.iloc[0],
        model.fit(frame, groups="id", exposure="e").summary(exponentiate=True).loc["t"],
    )
    means = adjusted_means(model, frame, by="t", groups="id", exposure="e").summary()
    close(
        means.loc[0, "estimate"], stats.mean(model.predict(frame.assign(t=0)), groups=frame["id"])
    )


def test_equal_sizes_leave_no_gap():
    frame = D[:200].assign(id=np.arange(200) // 4)
    table = treatment_effect(Linear(formula="y ~ u * a"), frame, treatment="u", groups="id")
    assert table.loc["gap", ["estimate", "pvalue"]].tolist() == [0, 1]


def test_means_that_cannot_be_estimated():
    frame = D[(D["arm"] != "mid") | (D["t"] == 0)]
    with pytest.warns(DegenerateDataWarning, match="Aliased"):
        means = adjusted_means(Linear(formula="y ~ arm * t"), frame, by="arm", groups="id")
    with pytest.warns(DegenerateDataWarning, match="mid.* cannot be estimated"):
        assert means.summary()["estimate"].isna().tolist() == [False, False, True]
    with pytest.warns(DegenerateDataWarning, match="mid.* cannot be estimated"):
        assert means.contrast()["pvalue"].isna().tolist() == [False, True]
    with pytest.warns(DegenerateDataWarning):
        table = treatment_effect(
            Logistic(formula="I(t * (y > 0)) ~ t + a"), D, treatment="t", groups="id"
        )
    assert table["estimate"].isna().all()


def test_few_clusters_warn_for_the_column_that_is_set():
    frame, model = D.assign(rare=D["id"] < 3), Linear(formula="y ~ rare + t")
    with pytest.warns(FewClustersWarning, match="'rare'"):
        adjusted_means(model, frame, by="rare", groups="id").contrast()
    with pytest.warns(FewClustersWarning, match="'rare'"):
        treatment_effect(model, frame, treatment="rare", groups="id")
    treatment_effect(model, frame, treatment="t", groups="id")


@pytest.mark.parametrize(
    ("function", "model", "options", "message"),
    [
        (adjusted_means, Linear(formula="y ~ a"), {"by": "a"}, r"values=\["),
        (adjusted_means, Linear(formula="y ~ a"), {"by": "t"}, "does not use by='t'"),
        (adjusted_means, Linear(formula="y ~ a"), {"by": "arms"}, "nearest are 'arm'"),
        (adjusted_means, Linear(formula="y ~ arm"), {"by": "arm", "values": ["no"]}, "level 'no'"),
        (adjusted_means, Resampler(formula="y ~ t"), {"by": "t"}, "estimator must be"),
        (adjusted_means, Linear(formula="y + a ~ t"), {"by": "t"}, "one outcome"),
        (adjusted_means, Linear(formula="y ~ t", cov_type=None), {"by": "t"}, "cov_type=None"),
        (treatment_effect, Linear(formula="y ~ arm"), {"treatment": "arm"}, "exactly two values"),
        (
            treatment_effect,
            Linear(formula="I(y - 9) ~ t"),
            {"treatment": "t", "scale": "ratio"},
            "positive",
        ),
    ],
)
def test_refusals(function, model, options, message):
    with pytest.raises(ValueError, match=message):
        function(model, D.astype({"arm": "category"}), groups="id", **options)
