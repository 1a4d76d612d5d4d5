"""Data frames as people have them, under a formula."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulaic import model_matrix
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skics import stats
from skics.diagnostics import ClusterSizeDisplay, compare_methods, weighting_test
from skics.exceptions import DegenerateDataWarning, SuspiciousGroupsWarning
from skics.metrics import cluster_scorer
from tests.helpers import (
    ESTIMATORS,
    Huber,
    Linear,
    Logistic,
    Resampler,
    close,
    each_estimator,
    make_frame,
    same_fit,
)

D = make_frame()
PLAIN = Linear(formula="y ~ a + arm").fit(D, groups="id")


def fit(formula, frame=D, **options):
    return Linear(formula=formula, **options).fit(frame, groups="id")


@each_estimator
@pytest.mark.parametrize(
    "right",
    [
        "a * arm",
        "bs(a, df=4) + C(arm, contr.sum) + I(b ** 2)",
        "poly(a, 2) + scale(b):arm + np.exp(c)",
    ],
)
def test_equals_the_fit_to_formulaics_own_matrix(kind, right):
    frame = make_frame(kind, n_clusters=150).astype({"arm": object})
    matrix = pd.DataFrame(model_matrix(right, frame)).iloc[:, 1:]
    model = ESTIMATORS[kind](formula=f"y ~ {right}").fit(frame, groups="id")
    by_hand = ESTIMATORS[kind]().fit(matrix, frame["y"], frame["id"])
    same_fit(model, by_hand)
    assert model.feature_names_in_.tolist() == list(matrix)
    stored = pickle.dumps(model)
    assert re.findall(rb"formulaic|pandas|skics[\w.]*\._", stored) == []
    close(pickle.loads(stored).predict(frame[:5].drop(columns="y")), by_hand.predict(matrix[:5]))
    close(model.score(frame, groups="id"), by_hand.score(matrix, frame["y"], frame["id"]))


@pytest.mark.parametrize(
    "frame",
    [
        *(D.astype({"arm": kind}) for kind in (object, "string", "string[pyarrow]", "category")),
        D.astype({"arm": pd.ArrowDtype(pa.string()), "a": "Float64", "y": object}),
        D.assign(arm=pd.Categorical(D["arm"], ["unused", "high", "low", "mid"]), junk=np.nan),
        pl.from_pandas(D),
        pl.from_pandas(D).cast({"arm": pl.Enum(["high", "low", "mid"])}),
        pa.Table.from_pandas(D),
        D.set_axis(np.arange(len(D)) % 3),
        D.sample(frac=1, random_state=0),
    ],
)
def test_every_form_of_frame(frame):
    model = fit("y ~ a + arm", frame)
    same_fit(model, PLAIN)
    close(np.sort(model.predict(frame)), np.sort(PLAIN.predict(D)))


def test_a_declared_order_gives_the_reference():
    order = ["unused", "mid", "low", "high"]
    for model in (
        fit("y ~ arm", D.assign(arm=pd.Categorical(D["arm"], order))),
        fit("y ~ arm", pl.from_pandas(D).cast({"arm": pl.Enum(order)})),
        fit(f"y ~ C(arm, levels={order})"),
    ):
        assert [name.partition("[T.")[2] for name in model.feature_names_in_] == ["low]", "high]"]


def test_sides_intercepts_and_dots():
    same_fit(Linear(formula="~ a + arm").fit(D, D["y"], "id"), PLAIN)
    same_fit(Linear(formula="y ~ a + arm", groups_column="id").fit(D, D["y"].tolist()), PLAIN)
    same_fit(fit("y ~ .", D[["y", "id", "a", "arm"]]), PLAIN)
    same_fit(fit("y ~ arm - 1"), fit("y ~ arm", fit_intercept=False))
    close(fit("y ~ 0 + arm").params_[0], fit("y ~ arm").intercept_)
    close(fit("y ~ 1").predict(D[:1]), stats.mean(D["y"], groups=D["id"]))
    close(fit("y + b ~ a + arm").summary().loc["y"], PLAIN.summary())
    same_fit(fit("y ~ (a + b)^2"), fit("y ~ a * b"))
    with pytest.raises(ValueError, match="y differs from the left side"):
        Linear(formula="y ~ a").fit(D, D["b"], "id")
    with pytest.raises(ValueError, match="set_output"):
        Linear(formula="y ~ a").fit(D.to_numpy(), groups=D["id"])
    with pytest.raises(ValueError, match="formula="):
        Linear().fit(D[["a", "arm"]], D["y"], D["id"])


@each_estimator
@pytest.mark.parametrize("column", ["y", "a", "arm", "id", "w"])
def test_missing_values_go_from_everything_at_once(kind, column):
    frame = make_frame(kind).assign(w=lambda d: 1.0 + d.index % 2, unused=None)
    holed, gone = frame.astype({column: object}), frame.index % 11 == 3
    holed.loc[gone, column] = " " if column == "arm" else None
    rows = {"groups": "id", "sample_weight": "w"}
    name = {"id": "groups", "w": "sample_weight"}.get(column, f"'{column}'")
    with pytest.raises(ValueError, match=f"{name}.*position 3.*omit"):
        ESTIMATORS[kind](formula="y ~ a + arm").fit(holed, **rows)
    model = ESTIMATORS[kind](formula="y ~ a + arm", nan_policy="omit").fit(holed, **rows)
    expected = clone(model).fit(frame[~gone], **rows)
    same_fit(model, expected)
    assert (model.n_omitted_, expected.n_omitted_) == (gone.sum(), 0)
    close(model.score(holed, **rows), expected.score(frame[~gone], **rows))


@pytest.mark.parametrize("form", [lambda x: x, np.asarray, sparse.csr_array, pl.from_pandas])
def test_omit_without_a_formula(form):
    X, gone = D[["a", "b"]].mask(D["c"] > 1, axis=0), (D["c"] > 1).to_numpy()
    model = Huber(nan_policy="omit").fit(form(X), D["y"], D["id"])
    same_fit(model, Huber().fit(X[~gone], D["y"][~gone], D["id"][~gone]))
    assert model.outliers_.shape == gone.shape
    with pytest.warns(DegenerateDataWarning, match="missing values"):
        assert (np.isnan(model.predict(form(X))) == gone).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ np.log(zero)", "np.log.*'zero'.*infinity"),
        ("np.log(zero) ~ a", "'zero'.*infinity"),
        ("y ~ commas", r"'commas'.*numbers as text.*,.*decimal.*C\(commas\)"),
        ("y ~ percent", "numbers as text.*%"),
        ("y ~ np.log(few)", "'few'.*'<0.1'"),
        ("y ~ tag", "nearly every row"),
        ("y ~ C(a)", "nearly every row"),
        ("y ~ day", "dates"),
        ("y ~ Arms", "nearest are 'arm'"),
        ("y ~ np.log(max)", "'max', which is not a column"),
        ("y ~ a^2", r"I\(a \*\* 2\)"),
        ("y ~ b + (a)**2", r"I\(a \*\* 2\)"),
        ("y ~ I(a^2)", r"Write \*\*"),
        ("y ~ a + offset(b)", "exposure="),
        ("cbind(a, b) ~ c", "trials="),
        ("y ~ factor(arm)", r"C\(x\)"),
        ("y ~ a + strata(arm)", "strata="),
        ("y ~ a + (1 | id)", "groups="),
        ("y - b ~ a", r"inside I\("),
        ("y ~ a b", "cannot be read"),
        ("a + b", "formula must be text"),
        ("~ a", "requires y"),
        ("y ~ 0", "no terms"),
    ],
)
def test_refusals(formula, message):
    text = D["b"].abs().round(2).astype(str)
    frame = D.assign(
        zero=D.index,
        commas=text.str.replace(".", ","),
        percent=text + "%",
        few=text.mask(D.index == 5, "<0.1"),
        tag=[f"row {k}" for k in D.index],
        day=pd.Timestamp("2020"),
    )
    with pytest.raises(ValueError, match=message):
        fit(formula, frame)


def test_c_overrides_the_check_for_numbers():
    frame = D.assign(arm=D["arm"].map({"high": "1,5", "low": "2", "mid": "3"}))
    same_fit(fit("y ~ a + C(arm)", frame), PLAIN)


def test_lookalike_and_lonely_levels():
    with pytest.warns(SuspiciousGroupsWarning, match="'Low ' and 'low'"):
        model = fit("y ~ arm", D.assign(arm=D["arm"].replace("mid", "Low ")))
    assert len(model.params_) == 3
    with pytest.warns(DegenerateDataWarning, match="only one level"):
        fit("y ~ a + arm", D.assign(arm="low"))


@pytest.mark.parametrize("name", ["body mass", "alk.phos", "âge µg", "C", "scale", "np", "1/0"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_names_are_never_code(name, mark):
    frame = D.rename(columns={"a": mark + name})
    for formula in ("y ~ `{}` + C(arm)", "y ~ scale(`{}`) + C(arm)", "y ~ np.negative(`{}`) + arm"):
        close(fit(formula.format(name), frame).predict(frame), PLAIN.predict(D))


def test_new_rows():
    with pytest.raises(ValueError, match=r"'arm'.*level 'new'"):
        PLAIN.predict(D.assign(arm="new"))
    with pytest.raises(ValueError, match=r"'a'.*text"):
        PLAIN.predict(D.assign(a="1,5"))
    spline = fit("y ~ bs(a, df=4)")
    edges = pd.DataFrame({"a": [D["a"].min(), D["a"].max()]})
    close(spline.predict(edges * 3), spline.predict(edges))
    for term in ("I(a.rank())", "I(a - a.groupby(arm).transform('mean'))", "pd.cut(a, 3)"):
        with pytest.raises(ValueError, match="depends on the other rows"):
            fit(f"y ~ {term}").predict(D[:3])


def test_powers_of_integers_do_not_overflow():
    frame = D.assign(year=(2000 + 9 * D["a"]).astype(np.int16))
    close(
        fit("y ~ I(year ** 7)", frame).predict(frame),
        fit("y ~ I((year / 2000) ** 7)", frame).predict(frame),
    )


def test_absent_rows_leave_no_mark():
    frame = D.assign(w=(D["arm"] != "high") & (D["a"] < 1))
    model = Linear(formula="y ~ arm + bs(a, df=5)")
    same_fit(
        clone(model).fit(frame, groups="id", sample_weight="w"),
        model.fit(frame[frame["w"]], groups="id"),
    )


def test_a_large_factor():
    frame = make_frame(n_clusters=400).assign(site=lambda d: d.index % 120)
    dummies = pd.get_dummies(frame[["a", "site"]], columns=["site"], drop_first=True)
    model = fit("y ~ a + C(site)", frame)
    close(model.predict(frame), Linear().fit(dummies, frame["y"], frame["id"]).predict(dummies))


@pytest.mark.parametrize("way", ["routing", "column"])
@pytest.mark.parametrize("own_score", [False, True])
def test_a_search_over_formulas(way, own_score):
    frame, column = D.assign(a=D["a"].mask(D.index % 20 == 0)), "id" if way == "column" else None
    formulas = ["y ~ a + arm", "y ~ bs(a, df=4) + b"]
    model = Linear(groups_column=column, nan_policy="omit")
    scoring = None if own_score else cluster_scorer("r2", groups_column=column)
    pipeline = model if own_score else Pipeline([("same", FunctionTransformer()), ("m", model)])
    grid = {"formula" if own_score else "m__formula": formulas}
    folds = list(GroupKFold(3).split(frame, groups=frame["id"]))
    with config_context(enable_metadata_routing=way == "routing"):
        search = GridSearchCV(pipeline, grid, cv=folds, scoring=scoring, error_score="raise")
        search.fit(frame, **({} if column else {"groups": frame["id"]}))
    expected = [
        np.mean(
            [
                fit(f, frame.iloc[a].dropna()).score(frame.iloc[b].dropna(), groups="id")
                for a, b in folds
            ]
        )
        for f in formulas
    ]
    close(search.cv_results_["mean_test_score"], expected)


def test_the_resampler_builds_the_columns_for_any_base():
    by_hand = Resampler(Ridge()).fit(D[["a", "b"]], D["y"], D["id"])
    close(
        Resampler(Ridge(), formula="y ~ a + b").fit(D, groups="id").predict(D),
        by_hand.predict(D[["a", "b"]]),
    )
    with pytest.raises(ValueError, match="Set formula on the resampler"):
        Resampler(Linear(formula="y ~ a")).fit(D, groups=D["id"])


def test_diagnostics():
    X, model = D[["a", "b"]], Linear(formula="y ~ a + b")
    close(
        weighting_test(model, D, groups="id").pvalue,
        weighting_test(Linear(), X, D["y"], groups=D["id"]).pvalue,
    )
    close(
        compare_methods(D, formula="y ~ a + b", groups="id", random_state=0),
        compare_methods(X, D["y"], groups=D["id"], random_state=0),
    )
    close(ClusterSizeDisplay.from_estimator(PLAIN, D, groups="id").cluster_mean, 0)


def test_levels_and_names_that_formulaic_would_drop():
    frame = D.assign(Intercept=D["a"], arm=D["arm"].map({"high": "A", "low": "__x", "mid": "{0}"}))
    model = fit("y ~ Intercept + arm", frame)
    same_fit(model, PLAIN)
    assert model.feature_names_in_.tolist() == ["Intercept", "arm[T.__x]", "arm[T.{0}]"]
    with pytest.warns(SuspiciousGroupsWarning), pytest.raises(ValueError, match="read the same"):
        fit("y ~ C(arm)", D.assign(arm=D["arm"].map({"high": "A", "low": 7, "mid": "7"})))


def test_cross_val_predict_may_recode_the_labels():
    model, options = Logistic(groups_column="id"), {"cv": 2, "method": "predict_proba"}
    expected = cross_val_predict(model, D[["a", "id"]], D["arm"], **options)
    close(cross_val_predict(model.set_params(formula="arm ~ a"), D, D["arm"], **options), expected)
