"""Rows, levels and labels that are easily taken for others."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder

import skics
from skics import effects, stats
from skics.exceptions import DegenerateDataWarning, SuspiciousGroupsWarning
from skics.model_selection import compare_models
from tests.helpers import Cox, Linear, close, make, make_frame, same_fit

PBC = skics.datasets.load_pbc_visits().frame
ENTRY = PBC.drop_duplicates("id")
FIRST = {"weighting": "first", "nan_policy": "omit"}
pytestmark = pytest.mark.filterwarnings("ignore:The outcome has a long tail")


def test_the_first_row_is_chosen_before_any_is_omitted():
    expected, model = ENTRY["chol"].mean(), Linear(formula="chol ~ 1", **FIRST)
    close(stats.mean("chol", groups="id", data=PBC, **FIRST), expected)
    close(
        stats.mean(PBC[["chol", "bili"]], groups=PBC["id"], **FIRST), ENTRY[["chol", "bili"]].mean()
    )
    described = stats.describe("chol", groups="id", data=PBC, **FIRST).iloc[:, 0]
    close(described[["count", "mean"]], ENTRY["chol"].describe()[["count", "mean"]])
    close(stats.ttest_1samp("chol", 0, groups="id", data=PBC, **FIRST).estimate, expected)
    close(model.fit(PBC, groups="id").intercept_, expected)
    assert model.n_clusters_ == ENTRY["chol"].count()
    model.set_params(formula="chol ~ age + trt")
    plain = Linear(formula="chol ~ age + trt", nan_policy="omit")
    same_fit(model.fit(PBC, groups="id"), plain.fit(ENTRY, groups="id"))
    close(model.score(PBC, groups="id"), plain.score(ENTRY, groups="id"))
    means = (
        effects.adjusted_means(m, d, by="trt", groups="id")
        for m, d in [(model, PBC), (plain, ENTRY)]
    )
    close(*(one.cov for one in means))
    scores = compare_models({"all rows": plain}, PBC, groups="id", weighting="first")
    assert scores.n_clusters == ENTRY["chol"].count()


def test_an_absent_row_is_no_first_row_but_one_with_no_weight_is():
    d = pd.DataFrame({"id": [0, 0, 1, 1, 2, 2, 3], "y": [np.nan, 1, 2, 3, np.nan, 7, 5]})
    d["w"] = [0, 1, np.nan, 1, 1, 1, 1]
    close(stats.mean("y", groups="id", sample_weight="w", data=d, **FIRST), 3)
    close(Linear(formula="y ~ 1", **FIRST).fit(d, groups="id", sample_weight="w").intercept_, 3)


@pytest.mark.parametrize(
    "frame", [pd.DataFrame, pl.from_pandas, lambda d: d.astype({"state": "category"})]
)
def test_a_comparison_warns_of_a_level_that_is_misspelt_or_absent(frame):
    state = np.where(ENTRY["status"] == 2, np.where(ENTRY["id"] % 3, "dead", "Dead"), "alive")
    d = frame(ENTRY[["id", "futime", "age"]].assign(state=state))

    def fit(event):
        return Cox(formula=f"Surv(futime, {event}) ~ age").fit(d, groups="id")

    for event in ("state == 'dead'", "'dead' == state", "state.isin(['dead'])"):
        with pytest.warns(SuspiciousGroupsWarning, match="'Dead' and 'dead'") as caught:
            fit(event)
        assert len(caught) == 1
    with pytest.warns(DegenerateDataWarning, match="no row has the level 'died'"):
        fit("state.isin(['dead', 'Dead', 'died'])")
    right = Cox(formula="Surv(futime, status == 2) ~ age").fit(ENTRY, groups="id")
    same_fit(fit("state.isin(['dead', 'Dead'])"), right)
    same_fit(fit("state != 'alive'"), right)


def test_new_rows_may_lack_a_level_that_is_compared_with():
    model = Linear(formula="albumin ~ I(sex == 'm')").fit(PBC, groups="id")
    close(model.predict(PBC[PBC["sex"] == "f"]), model.intercept_)


def test_null_values_go_by_their_labels():
    model = Linear().fit(*make(n_clusters=120))
    expected = model.wald_test(["a", "b"], [0.5, -0.3]).pvalue
    labelled = pd.Series({"b": -0.3, "a": 0.5})
    for value in (
        labelled,
        dict(labelled),
        pd.Series({"c": 9, **labelled}),
        pd.Series([0.5, -0.3]),
    ):
        close(model.wald_test(["a", "b"], value).pvalue, expected)
    named = pd.DataFrame({"a": [1, 0], "b": [0, 1]}, ["one", "two"])
    close(model.wald_test(named, pd.Series({"two": -0.3, "one": 0.5})).pvalue, expected)
    by_text = model.wald_test(["a + b", "c"], {"c": 0.2, "a + b": 0.1})
    close(by_text.pvalue, model.wald_test(["a + b", "c"], [0.1, 0.2]).pvalue)
    with pytest.raises(ValueError, match=r"contrasts are 'a', 'c'\. Use those, or pass a list"):
        model.wald_test(["a", "c"], labelled)


def adjusted(step, d):
    columns = make_column_transformer(
        (step, ["arm"] if "Encoder" in repr(step) else ["a", "b"]), ("passthrough", ["treated"])
    )
    model = make_pipeline(columns, Linear(cov_type="CR2"))
    return effects.adjusted_means(model, d.drop(columns="y"), d["y"], by="treated", groups=d["id"])


@pytest.mark.parametrize(
    "step", [TargetEncoder(), SelectKBest(f_regression, k=1), SelectFromModel(Lasso(0.01))]
)
def test_a_step_that_learns_from_y_is_named(step):
    d = make_frame().assign(treated=lambda d: d["id"] % 2)
    with pytest.warns(UserWarning, match=f"'{type(step).__name__}' learns from y.*as fixed"):
        adjusted(step, d)


def test_steps_without_y_or_from_other_clusters_are_fixed():
    d = make_frame().assign(treated=lambda d: d["id"] % 2)
    other = make_frame(seed=1)
    frozen = FrozenEstimator(SelectKBest(f_regression, k=1).fit(other[["a", "b"]], other["y"]))
    for step, terms in [
        (OneHotEncoder(drop="first"), "arm"),
        (StandardScaler(), "a + b"),
        (frozen, frozen.get_feature_names_out()[0]),
    ]:
        model = Linear(formula=f"y ~ treated + {terms}", cov_type="CR2")
        close(
            adjusted(step, d).cov, effects.adjusted_means(model, d, by="treated", groups="id").cov
        )


def test_the_icc_of_counts_is_that_of_their_members():
    pups = skics.datasets.load_rat_pups().frame.assign(light=lambda d: d["weight"] < 6)
    counts = pups.groupby(["litter", "treatment", "light"], as_index=False, observed=True).size()
    counts["total"] = counts.groupby("litter")["size"].transform("sum")
    given = {"by": "treatment", "groups": "litter"}
    with pytest.raises(ValueError, match="counts as sample_weight, and each cluster's total as"):
        stats.icc("light", sample_weight="size", data=counts, **given)
    found = stats.icc("light", sample_weight="size", cluster_size="total", data=counts, **given)
    expected = stats.icc("light", data=pups, **given)
    close(
        [found.estimate, *found.confidence_interval()],
        [expected.estimate, *expected.confidence_interval()],
    )


def test_codes_are_levels_and_misread_numbers_are_not():
    d = make_frame()
    d["site"] = np.array(["01", "23", "46", "7p"])[d.index % 4]
    same_fit(*(Linear(formula=f"y ~ {term}").fit(d, groups="id") for term in ("site", "C(site)")))
    with pytest.raises(ValueError, match="numbers as text"):
        Linear(formula="y ~ site").fit(d.replace({"7p": "n/a"}), groups="id")


@pytest.mark.parametrize("name", ["1", "0"])
@pytest.mark.parametrize("terms", ["{} + b", "0 + {}", "b * {}", "C({} > 0)"])
def test_a_column_may_be_named_like_the_intercept(name, terms):
    d = make_frame()
    model = Linear(formula="y ~ " + terms.format(f"`{name}`"), cov_type="CR2")
    plain = Linear(formula="y ~ " + terms.format("a"), cov_type="CR2").fit(d, groups="id")
    renamed = d.rename(columns={"a": name})
    same_fit(model.fit(renamed, groups="id"), plain)
    close(model.predict(renamed), plain.predict(d))
    assert model.report(layout="journal").table.shape == plain.report(layout="journal").table.shape
