"""A formula means what its writer meant, in training and on new rows."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.model_selection import GroupKFold, cross_val_predict, cross_val_score

from skics import datasets
from skics.exceptions import DegenerateDataWarning, SuspiciousGroupsWarning
from tests.helpers import Cox, Linear, Logistic, Ordinal, close, same_fit

GRADES = ["none", "mild", "marked", "severe"]
D = datasets.load_pbc_visits().frame.assign(
    male=lambda d: d["sex"] == "m",
    a=lambda d: d["bili"] > 3,
    b=lambda d: d["albumin"] < 3,
    s=lambda d: pd.Categorical.from_codes(d["stage"] - 1, GRADES, ordered=True),
    t=lambda d: d["day"].astype(np.int64) * 86400,
    when=lambda d: pd.Timestamp("2020", tz="Asia/Tokyo") + pd.to_timedelta(d["day"], "h"),
)
FORMS = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.from_pandas(frame).cast({"s": pl.Enum(GRADES)}),
    "arrow": pa.Table.from_pandas,
    "arrow in pandas": lambda frame: pa.Table.from_pandas(frame).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
}
TABLES = {name: form(D) for name, form in FORMS.items()}


def fit(formula, frame=D, kind=Linear):
    return kind(formula=formula).fit(frame, groups="id")


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(t * t * t)", D["t"].astype(float) ** 3),
        ("np.power(t, 3)", D["t"].astype(float) ** 3),
        ("I(t.mul(t).mul(t))", D["t"].astype(float) ** 3),
        ("I(poly(t, 3, raw=True)[:, 2])", D["t"].astype(float) ** 3),
        (f"I((t + {10**18}) % 7)", (D["t"] + 10**18) % 7),
        ("I(a + b)", D["a"] * 1 + D["b"]),
        ("I(a - b)", D["a"] * 1 - D["b"]),
        ("np.add(a, b)", D["a"] * 1 + D["b"]),
        ("I(-a)", D["a"] * -1),
        ("np.exp(a)", np.exp(D["a"] * 1.0)),
        ("I(~trt)", 1 - D["trt"]),
        ("I((stage > 1) & male)", (D["stage"] > 1) & D["male"]),
        ("I((stage & 2) > 0)", D["stage"].isin([2, 3])),
        ("I(s >= 'marked')", D["stage"] >= 3),
        ("I(s.cat.codes)", D["stage"] - 1),
        ("I(when.dt.hour < 12)", D["day"] % 24 < 12),
        (
            "I(when.dt.day_of_year * when.dt.year * 99999)",
            D["when"].dt.day_of_year * 2020.0 * 99999,
        ),
        ("I((when - when.min()).dt.days)", D["day"] // 24),
        ("log(bili, 10)", np.log10(D["bili"])),
        ("I(ast > ast.quantile(0.95))", D["ast"] > D["ast"].quantile(0.95)),
        ("I(ast > ast.mean() + 2 * ast.std())", D["ast"] > D["ast"].mean() + 2 * D["ast"].std()),
        ("I(age - np.mean(age[male]))", D["age"] - D["age"][D["male"]].mean()),
        ("np.select([stage > 3, stage > 1], [5, 1])", np.array([0, 1, 1, 5])[D["stage"] - 1]),
    ],
)
def test_values_in_training_and_on_new_rows(term, by_hand):
    expected = Linear().fit(np.c_[by_hand], D["protime"], D["id"])
    new = D[5:9].astype({"s": object, "stage": float, "a": int})
    new["when"] = new["when"].dt.tz_convert("UTC")
    for table in TABLES.values():
        model = fit(f"protime ~ {term}", table)
        same_fit(model, expected, atol=0)
        close(pickle.loads(pickle.dumps(model)).predict(new), expected.predict(np.c_[by_hand][5:9]))


def test_new_rows_in_another_order_of_categories():
    model = fit("albumin ~ I(s >= 'marked')")
    close(
        model.predict(D.assign(s=D["s"].cat.reorder_categories(sorted(GRADES)))), model.predict(D)
    )
    with pytest.raises(ValueError, match=r"'s'.*level 'dire'"):
        model.predict(D.assign(s="dire"))
    with pytest.raises(ValueError, match="time zone None"):
        fit("albumin ~ I(when.dt.hour)").predict(D.assign(when=pd.Timestamp("2020")))


@pytest.mark.parametrize("right", ["male / age", "male:age", "0 + male", "male * age", "male:s"])
def test_a_boolean_is_a_factor(right):
    model = fit(f"albumin ~ {right}")
    same_fit(model, fit(f"albumin ~ {right.replace('male', 'sex')}"))
    close(model.predict(D.astype({"male": int})), model.predict(D))


def test_a_boolean_keeps_its_plain_name():
    assert fit("albumin ~ male * age").feature_names_in_.tolist() == ["male", "age", "male:age"]
    assert fit("albumin ~ male / age").feature_names_in_[0] == "male"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("albumin ~ age + (age - 50)^2", r"I\(\(age-50\) \*\* 2\)"),
        ("albumin ~ (age - bili)^2", "crosses terms"),
        ("albumin ~ (age + 1)**2", "crosses terms"),
        ("albumin ~ age - 50", r"I\(age - 50\)"),
        ("albumin ~ I(stage > 1 & male)", r"\(stage > 1\) & male"),
        ("albumin ~ I(stage & male)", "stage & male.*Compare first"),
        ("albumin ~ I(1 < stage < 3)", "use & and |"),
        ("albumin ~ I(stage in [1, 2])", "isin"),
        ("albumin ~ . - Stage", "nearest are 'stage'"),
        ("albumin ~ np.maximum(age, bili, ast)", "takes 2 argument"),
        ("albumin ~ C(stage, [4, 3, 2, 1])", "levels="),
        ("albumin ~ C(stage, contr.treatment(9))", r"contrasts of C\(stage"),
        ("albumin ~ C(stage, levels=[1, 2])", "levels= lacks"),
        ("albumin ~ I(age.mean())", "one value for each row"),
        ("C(sex, contr.treatment('m')) ~ age", r"I\(y == 'f'\)"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)


def test_spellings_that_work():
    bins = [0, 45, 55, 100]
    same_fit(
        fit(f"albumin ~ pd.cut(age, {bins})"),
        fit("albumin ~ x", D.assign(x=pd.cut(D["age"], bins))),
    )
    named, plain = "Surv(time=futime, event=status == 2) ~ age", "Surv(futime, status == 2) ~ age"
    same_fit(fit(named, kind=Cox), fit(plain, kind=Cox))
    with pytest.raises(ValueError, match=r"strata must be one column.*join their labels"):
        Cox(formula=plain).fit(D, groups="id", strata=["sex", "trt"])


def test_a_dot_that_takes_in_the_ids():
    with pytest.warns(SuspiciousGroupsWarning, match=r"\. - id"):
        Linear(formula="albumin ~ .").fit(D[["albumin", "id", "age"]], groups=D["id"].to_numpy())


@pytest.mark.filterwarnings("ignore:The scored rows share clusters")
def test_a_summary_on_the_left_keeps_its_training_value():
    model, high = fit("I(bili > bili.median()) ~ albumin", kind=Logistic), D[D["bili"] > 2]
    expected = Logistic().fit(D[["albumin"]], D["bili"] > D["bili"].median(), D["id"])
    close(
        model.score(high, groups="id"),
        expected.score(high[["albumin"]], high["bili"] > 2, high["id"]),
    )


@pytest.mark.parametrize(
    "term", ["bs(age, df=4)", "cr(age, df=3) - 1", "poly(age, 2)", "scale(age)"]
)
def test_a_state_that_formulaic_no_longer_knows(term):
    model = fit(f"albumin ~ {term}")
    (state,) = model._coding.states[term.removesuffix(" - 1")]
    key = list(state)[-1] if "poly" not in term else "alpha"
    state["renamed"] = state.pop(key)
    with pytest.raises(ValueError, match="afresh"):
        model.predict(D[:50])


def test_y_must_be_the_left_side_whoever_calls():
    options = {"groups": D["id"], "cv": GroupKFold(2), "error_score": "raise", "scoring": "r2"}
    model = Linear(formula="np.log(futime) ~ age", groups_column="id")
    with pytest.raises(ValueError, match="y differs from the left side"):
        cross_val_score(model, D, D["futime"], **options)
    with pytest.raises(ValueError, match="y differs from the left side"):
        Logistic(formula="stage ~ age").fit(D, 4 - D["stage"], "id")


@pytest.mark.parametrize("order", [None, GRADES])
def test_numbered_classes_keep_their_order_and_become_the_labels(order):
    frame = D if order is None else D.astype({"s": object})
    model, options = Ordinal(groups_column="id"), {"cv": 2, "method": "predict_proba"}
    options["cv"] = list(GroupKFold(2).split(D, groups=D["id"]))
    expected = cross_val_predict(model, D[["age", "id"]], D["stage"], **options)
    model.set_params(formula="s ~ age", order=order)
    close(cross_val_predict(model, frame, frame["s"], **options), expected[:, np.argsort(GRADES)])
    numbers = np.unique(frame["s"].astype(str), return_inverse=True)[1]
    assert model.fit(frame, numbers).order_.tolist() == [2, 1, 0, 3]
    close(model.score(frame), model.score(frame, numbers))


def test_a_column_that_is_aliased_with_the_baseline():
    rows = D.drop_duplicates("id").assign(entry=0, late=0, dead=lambda d: d["status"] == 2)
    early = rows.assign(
        futime=rows["futime"].clip(upper=1500), dead=rows.eval("dead & (futime <= 1500)")
    )
    split = pd.concat([early, rows[rows["futime"] > 1500].assign(entry=1500, late=1)])
    given = {"groups": "id", "entry": "entry", "cluster_size": 1}
    with pytest.warns(DegenerateDataWarning, match=r"sex\[m\]:late.*baseline"):
        model = Cox(formula="Surv(futime, dead) ~ sex + sex:late").fit(split, **given)
    expected = Cox(formula="Surv(futime, dead) ~ sex + I(late * (sex == 'f'))").fit(split, **given)
    close(model.summary()[:2], expected.summary())


def test_a_spline_beside_its_line_gets_the_test_of_linearity():
    with pytest.warns(DegenerateDataWarning, match="Aliased"):
        model = fit("albumin ~ age + cr(age, df=4)")
    expected = fit("albumin ~ age + I(cr(age, df=4)[1]) + I(cr(age, df=4)[3])")
    test = expected.wald_test(np.eye(4)[2:])
    close(model.term_tests().iloc[1, [0, 1, 3]], [test.statistic, 2, test.pvalue])


def test_models_of_format_2_keep_the_columns_that_they_were_fitted_to():
    """They were fitted to D by release 0.2.0, and stored with their predictions."""
    stored = pickle.loads(
        (Path(__file__).parents[1] / "data/format_2_formulas.pickle").read_bytes()
    )
    for model, form, expected in stored:
        if expected is None:  # its threshold was not stored
            with pytest.raises(ValueError, match="depends on the other rows"):
                model.predict(TABLES[form])
        else:
            close(model.predict(TABLES[form])[:50], expected)
