"""Setting a column reaches all its uses, keeps its dtype, and leaves other columns alone."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skics import stats
from skics._inputs.containers import as_series, with_constant
from skics.effects import adjusted_means
from skics.exceptions import DegenerateDataWarning
from tests.helpers import Cox, Linear, Logistic, close, make, numerical_influences, same_summary

X, Y, IDS = make("cox", n_clusters=80)
D = X.assign(molar=X.index % 3 == 0, id=IDS, time=Y[:, 0], event=Y[:, 1])
D = D.assign(time=D["time"] * (1 + 2 * D["molar"]), side=X.index % 2)
TIMES = [0.4, 1.0]


def survival(right, by="molar", strata="molar", **options):
    model = Cox(formula=f"Surv(time, event) ~ {right}")
    return adjusted_means(model, D, by=by, times=TIMES, groups="id", strata=strata, **options)


@pytest.mark.slow
@pytest.mark.parametrize("strata", ["molar", D["molar"].map({True: "back", False: "front"})])
@pytest.mark.parametrize("right", ["a + a:molar", "a"])
def test_a_set_stratum_has_its_own_baseline(right, strata):
    model = Cox(formula=f"Surv(time, event) ~ {right}").fit(D, groups="id", strata="molar")
    curves = [
        model.predict_survival(D.assign(molar=v), TIMES, strata="molar") for v in (False, True)
    ]
    expected = [stats.mean(curve, groups=IDS) for curve in curves]
    result = survival(right, strata=strata)
    close(result.estimate, np.ravel(expected))
    if isinstance(strata, str):
        influences = numerical_influences(lambda w: survival(right, sample_weight=w).estimate, IDS)
        close(result.cov, influences.T @ influences, rtol=1e-4)


def test_the_strata_may_be_in_the_formula_or_set_second():
    with pytest.warns(DegenerateDataWarning, match="Aliased"):
        aliased = survival("a * molar")
    same_summary(aliased.summary(), survival("a + a:molar").summary())
    first = survival("a + side", ["molar", "side"]).summary()
    second = survival("a + side", ["side", "molar"]).summary()
    same_summary(second.swaplevel(0, 1).loc[first.index], first)


def test_strata_that_a_setting_does_not_determine_are_refused():
    with pytest.raises(ValueError, match="several strata share a value"):
        survival("a + a:molar", strata=2 * D["molar"] + D["side"])
    with pytest.raises(ValueError, match="only those that were fitted"):
        survival("a", "side", "side", values=[0, 2])


@pytest.mark.parametrize("right", ["trt + {}", "trt * {}"])
@pytest.mark.parametrize("term", ["pd.qcut(age, 4)", "age.rank()"])
def test_a_term_that_needs_other_rows_is_left_alone(pbc, right, term):
    d = pbc.frame.assign(n=1 + pbc.frame.index % 2).dropna(subset="ascites")
    members = d.loc[d.index.repeat(d["n"])]
    members["done"] = eval(term, {"pd": pd, "age": members["age"]})

    def means(term, frame, **rows):
        model = Logistic(formula=f"ascites ~ {right.format(term)}", cov_type="CR2")
        return adjusted_means(model, frame, by="trt", groups="id", **rows).summary()

    expected = means("done", members)
    same_summary(means(term, members), expected)
    same_summary(means(term, d.assign(ascites=d["ascites"] * d["n"]), trials="n"), expected)


def test_such_a_term_cannot_be_set_itself(pbc):
    model = Linear(formula="albumin ~ trt + pd.qcut(age, 4)")
    with pytest.raises(ValueError, match="depends on the other rows"):
        adjusted_means(model, pbc.frame, by="age", values=[40, 60], groups="id")


def test_a_pipeline_sees_the_order_of_a_set_enum(pups):
    doses = pl.Enum(["Control", "Low", "High"])
    frame = pl.from_pandas(pups.frame[["treatment"]]).cast({"treatment": doses})
    step = FunctionTransformer(lambda d: d.select(pl.col("treatment") >= "Low"))
    model = make_pipeline(step, Linear())
    means = adjusted_means(model, frame, pups.target, by="treatment", groups=pups.groups).estimate
    assert means["High"] == means["Low"] != means["Control"]


@pytest.mark.parametrize(
    "library", [lambda d: d, pl.from_pandas, pa.table], ids=["pandas", "polars", "arrow"]
)
@pytest.mark.parametrize(
    ("column", "value", "is_kept"),
    [
        (pd.Categorical(["b", "a"], ["b", "a"], ordered=True), "a", True),
        (np.array([1, 2], np.int8), 2, True),
        (np.array([1, 2], np.int8), 7, True),
        (np.array([1, 2], np.int8), 1.5, False),
        (np.array([1, 2], np.int8), 300, False),
        (np.array([1, 2], np.float32), 1.2, True),
        (np.array([1, 2], np.float32), 1 / 3, False),
        (np.array([True, True]), False, True),
        (["u", "v"], "w", True),
    ],
)
def test_a_set_column_keeps_its_dtype_if_the_value_fits(library, column, value, is_kept):
    table = library(pd.DataFrame({"x": column}))
    before, after = table["x"], with_constant(table, 0, value)["x"]
    attribute = "type" if isinstance(table, pa.Table) else "dtype"
    assert (getattr(after, attribute) == getattr(before, attribute)) == is_kept
    assert (as_series(after) == value).all()
