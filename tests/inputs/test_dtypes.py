"""A dtype does not say what the user meant."""

import pickle
from datetime import date, timedelta, timezone

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from skics import datasets, metrics, stats
from skics._core.decimals import as_decimals
from skics.effects import adjusted_means
from tests.helpers import Cox, Linear, Logistic, Ordinal, classes_named, close, same_summary

D = datasets.load_pbc_visits().frame
FIRST = D.drop_duplicates("id")
ROWS = {"groups": "id", "data": D}


def fit(formula, frame=D, **options):
    return Linear(formula=formula, **options).fit(frame, groups="id")


def test_the_label_for_censoring_is_named_or_warned_of():
    def incidence(cause, **options):
        return stats.cumulative_incidence(FIRST["futime"], cause, groups=FIRST["id"], **options)

    text = FIRST["status"].map({0: "censored", 1: "Transplant", 2: "Death"})
    expected = incidence(FIRST["status"]).evaluate(2000)[::-1]
    for cause, censored in [(text, "censored"), (text.astype("category"), "censored")]:
        close(incidence(cause, censored=censored).evaluate(2000), expected)
    close(incidence(9 - FIRST["status"], censored=9).evaluate(2000), expected)
    ordered = pd.Categorical(text, ["censored", "Death", "Transplant"], ordered=True)
    close(incidence(ordered).evaluate(2000), expected)
    with pytest.warns(UserWarning, match="'Death', was taken to mean censoring"):
        incidence(text.astype("category"))
    for options in ({}, {"censored": "Censored"}):
        with pytest.raises(ValueError, match="censored="):
            incidence(text, **options)


@pytest.mark.parametrize(
    ("function", "predicted"),
    [
        (metrics.roc_auc, D["bili"]),
        (metrics.calibration, D["bili"] / (2 + D["bili"])),
        (metrics.diagnostic_accuracy, D["bili"] > 2),
    ],
)
def test_the_event_is_named_or_warned_of(function, predicted):
    is_case = D["stage"] == 4
    text, expected = np.where(is_case, "case", "control"), function(is_case, predicted, **ROWS)
    close(function(text, predicted, pos_label="case", **ROWS).estimate, expected.estimate)
    close(function(2 - is_case, predicted, pos_label=1, **ROWS).estimate, expected.estimate)
    with pytest.warns(UserWarning, match="taken to be 'control'.*pos_label="):
        guessed = function(text, predicted, **ROWS)
    close(guessed.estimate, function(~is_case, predicted, **ROWS).estimate)
    with pytest.raises(ValueError, match="pos_label='Case' is not a label"):
        function(text, predicted, pos_label="Case", **ROWS)


def test_predicted_labels_follow_pos_label():
    truth, test = D["stage"] == 4, D["bili"] > 2
    expected = metrics.diagnostic_accuracy(~truth, ~test, **ROWS).summary()
    for to_labels, label in [
        (np.asarray, False),
        (np.int64, 0),
        (lambda v: np.where(v, "a", "b"), "b"),
    ]:
        found = metrics.diagnostic_accuracy(
            to_labels(truth), to_labels(test), pos_label=label, **ROWS
        )
        same_summary(found.summary(), expected)


@given(st.lists(st.floats(width=32), min_size=1))
def test_a_float32_is_the_decimal_that_it_prints_as(values):
    values = np.array(values, dtype=np.float32)
    np.testing.assert_array_equal(as_decimals(values), [float(str(value)) for value in values])


def test_thresholds_times_and_levels_in_single_precision():
    single = D.astype({"bili": "float32"}).assign(dose=np.float32(0.1) + D["trt"].astype("float32"))
    close(fit("albumin ~ I(bili > 1.2)", single).coef_, fit("albumin ~ I(bili > 1.2)").coef_)
    means = adjusted_means(Linear(formula="albumin ~ C(dose)"), single, by="dose", groups="id")
    assert means.values == (0.1, 1.1)
    curve = stats.kaplan_meier(np.float32([0.1, 0.2, 0.3, 0.7]), [1] * 4, groups=range(4))
    assert [curve.evaluate(0.1), curve.evaluate(np.float32(0.7))] == [0.75, 0]
    expected = stats.sign_test("bili", 1.2, **ROWS).pvalue
    assert stats.sign_test("bili", np.float32(1.2), **ROWS).pvalue == expected
    Ordinal(order=[0.1, 1.1]).fit(single[["age"]], single["dose"], single["id"])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_features_in_single_precision(form):
    X = D[["bili", "albumin"]].to_numpy()
    found = Linear().fit(form(X.astype(np.float32)), D["age"], D["id"])
    close(found.params_, Linear().fit(X, D["age"], D["id"]).params_, rtol=1e-12)


def test_bands_are_a_factor_but_an_assay_is_not():
    bands = D.assign(band=np.where(D["age"] < 65, "<65", "65+"))
    assert fit("albumin ~ band", bands).feature_names_in_.tolist() == ["band[T.<65]"]
    assay = D.assign(level=D["bili"].round().clip(upper=14).astype(str).mask(D["bili"] < 9, "<9"))
    with pytest.raises(ValueError, match="numbers as text"):
        fit("albumin ~ level", assay)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_advice_suits_the_argument(dtype):
    d = FIRST.assign(event=np.where(FIRST["status"] == 2, "Dead", "Living"), days="1,5")
    d = d.astype({"event": dtype, "days": dtype})
    for call in (
        lambda: stats.kaplan_meier("futime", "event", groups="id", data=d),
        lambda: stats.logrank("futime", "event", by="trt", groups="id", data=d),
        lambda: Cox().fit(d[["age"]], d[["futime", "event"]], d["id"]),
        lambda: Cox(formula="Surv(futime, event) ~ age").fit(d, groups="id"),
    ):
        with pytest.raises(ValueError, match=r'as in event == "Dead" or event == "Living"\.$'):
            call()
    with pytest.raises(
        ValueError, match=r"(numeric|numbers)\. For numbers, use pandas.to_numeric, [^.]*\.$"
    ):
        stats.kaplan_meier("days", d["status"] == 2, groups="id", data=d)


@pytest.mark.parametrize("form", [list, pd.Categorical, pl.Series])
def test_two_labels_have_an_icc(form):
    labels = D["ascites"].map({0: "N", 1: "Y"}).astype(object)
    labels = form(labels.where(labels.notna(), None).tolist())
    found, expected = (stats.icc(x, nan_policy="omit", **ROWS) for x in (labels, "ascites"))
    close([found.estimate, found.pvalue], [expected.estimate, expected.pvalue])


WHEN = pd.Timestamp("2020-01-01") + pd.to_timedelta(D["day"] * 25, "h")


def test_parts_of_dates_need_dates():
    close(
        fit("albumin ~ when.dt.year", D.assign(when=WHEN)).coef_,
        fit("albumin ~ a", D.assign(a=WHEN.dt.year)).coef_,
    )
    for term in ("when.dt.year", "C(when.dt.year)"):
        with pytest.raises(ValueError, match=r"pd.to_datetime\(frame\['when'\]\)"):
            fit(f"albumin ~ {term}", D.assign(when=WHEN.dt.strftime("%d.%m.%Y")))


def test_a_label_that_is_nearly_zero_is_shown():
    with pytest.raises(ValueError, match=r"such as 5\.4e-79"):
        Logistic().fit(D[["age"]], D["trt"] + 5.4e-79, D["id"])


def test_a_categorical_that_is_mapped_to_numbers(pups):
    term = "treatment.map({'Control': 0, 'Low': 1, 'High': 2})"
    d = pups.frame.assign(id=pups.groups).astype({"treatment": "category"})
    with pytest.warns(
        UserWarning, match=r"For one slope, write I\(treatment.*\).astype\(float\)\)"
    ):
        assert len(fit(f"weight ~ I({term})", d).coef_) == 2
    expected = fit(f"weight ~ I({term})", d.astype({"treatment": str})).coef_
    close(fit(f"weight ~ I({term}.astype(float))", d).coef_, expected)


def test_a_duration_keeps_its_unit():
    d = D.assign(td=pd.to_timedelta(D["day"], "D").dt.as_unit("s"))
    model = fit("albumin ~ I(td.astype('int64'))", d)
    close(model.predict(d.assign(td=d["td"].dt.as_unit("us"))), model.predict(d))


@pytest.mark.parametrize(
    "zone", ["Asia/Tokyo", "dateutil/Asia/Tokyo", "UTC", timezone(timedelta(hours=-3.5))]
)
def test_a_zone_is_stored_by_name(zone):
    d = D.assign(when=WHEN.dt.tz_localize("UTC").dt.tz_convert(zone))
    try:
        _ = d["when"].dt.hour
    except AttributeError:
        pytest.skip("pandas 2.2 itself cannot read this dateutil zone")
    model = fit("albumin ~ I(when.dt.hour) + I((when - when.min()).dt.days)", d)
    assert classes_named(model) == {"skics.ClusterWeightedLinearRegression", "datetime.datetime"}
    elsewhere = d.assign(when=d["when"].dt.tz_convert("America/Lima"))
    close(pickle.loads(pickle.dumps(model)).predict(elsewhere), model.predict(d))


@pytest.mark.parametrize("convert", [lambda d: d, pl.DataFrame.to_arrow, pa.table])
def test_dates_with_a_gap_and_views_of_text(convert):
    waves = [None, *(date(2020, 1 + day % 3, 1) for day in D["day"][1:])]
    frame = pl.from_pandas(D[["albumin", "id", "sex"]]).with_columns(wave=pl.Series(waves))
    model = fit("albumin ~ C(wave) + sex", convert(frame), nan_policy="omit")
    complete = fit("albumin ~ C(wave) + sex", convert(frame[1:]))
    assert model.feature_names_in_.tolist() == complete.feature_names_in_.tolist()
    close(model.predict(convert(frame[1:])), complete.predict(convert(frame[1:])))
