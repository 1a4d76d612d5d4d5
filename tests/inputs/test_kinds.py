"""A declared order or kind reaches the model, and what is shown of it is true."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.pipeline import make_pipeline

from skics import datasets, stats
from skics.diagnostics import ClusterSizeDisplay, CoefficientDisplay, weighting_test
from skics.effects import adjusted_means
from skics.exceptions import DegenerateDataWarning, SeparationWarning, SuspiciousGroupsWarning
from skics.metrics import roc_auc
from tests.helpers import Cox, Linear, Logistic, Ordinal, Poisson, Resampler, close, same_fit

D = datasets.load_pbc_visits().frame
X, IDS, GRADES = D[["age"]], {"groups": D["id"]}, ["none", "mild", "marked", "severe"]
GRADE = pd.Series(pd.Categorical.from_codes(D["stage"] - 1, GRADES, ordered=True))
ARROW = pa.array(GRADE)
DECLARED = [
    ARROW,
    pd.Series(ARROW, dtype=pd.ArrowDtype(ARROW.type)),
    pl.Series(GRADE.astype(str), dtype=pl.Enum(GRADES)),
    pl.DataFrame({"s": pl.Series(GRADE.astype(str), dtype=pl.Enum(GRADES))}),
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
@pytest.mark.parametrize("grade", DECLARED, ids=lambda grade: type(grade).__module__)
def test_every_container_declares_its_order(grade):
    assert Ordinal().fit(X, grade, **IDS).order_.tolist() == GRADES
    assert stats.f_oneway(D["age"], by=grade, **IDS).levels == tuple(GRADES)


def test_a_dictionary_of_numbers_is_a_factor():
    frame = D[["id", "albumin", "stage"]].astype({"stage": "category"})
    model = Linear(formula="albumin ~ stage")
    assert len(model.fit(pa.Table.from_pandas(frame), groups="id").coef_) == 3


def test_a_resampled_pipeline_gets_the_order():
    model = Resampler(make_pipeline(Ordinal(cov_type=None)), n_resamples=3).fit(X, GRADE, **IDS)
    assert [draw[-1].order_.tolist() for draw in model.estimators_] == [GRADES] * 3


@pytest.mark.parametrize("kind", [Ordinal, Logistic])
def test_intervals_as_an_outcome(kind):
    y = pd.cut(D["bili"], [0, 2, 10, 100])
    model, by_codes = kind().fit(X, y, **IDS), kind().fit(X, y.cat.codes, **IDS)
    same_fit(model, by_codes)
    assert model.classes_.tolist() == y.cat.categories.tolist()
    close(model.score(X, y, **IDS), by_codes.score(X, y.cat.codes, **IDS))


def test_roc_auc_names_the_event():
    y = pd.Categorical(np.where(D["stage"] == 4, "case", "control"), ["control", "case"])
    with pytest.warns(UserWarning, match="event is 'control'.*y_true == 'case'"):
        roc_auc(y, D["bili"], **IDS)


def test_a_category_that_nobody_chose():
    with pytest.warns(DegenerateDataWarning, match="'dire'"):
        stats.chisquare(GRADE.cat.add_categories("dire"), **IDS)


@pytest.mark.parametrize("time", [pd.Timedelta(days=9), np.timedelta64(9, "D"), [pd.Timedelta(1)]])
def test_a_curve_takes_no_durations(time):
    curve = stats.kaplan_meier(D["futime"], D["status"] == 2, **IDS)
    for evaluate in (curve.evaluate, curve.summary, stats.ecdf(D["futime"], **IDS).evaluate):
        with pytest.raises(ValueError, match="dates or times"):
            evaluate(time)


def test_recurrent_events_need_their_sizes():
    rng = np.random.default_rng(0)
    ids = np.arange(60).repeat(1 + rng.poisson(2, 60))
    d = pd.DataFrame({"id": ids, "gap": rng.exponential(size=len(ids)), "x": ids % 2})
    d = d.assign(stop=d.groupby("id")["gap"].cumsum(), event=d["id"].duplicated(keep="last"))
    d["start"] = d.groupby("id")["stop"].shift(fill_value=0)
    for model, given in [
        (Cox(formula="Surv(stop, event) ~ x"), {"entry": "start"}),
        (Cox(formula="Surv(gap, event) ~ x"), {}),
        (Poisson(formula="event ~ x"), {"exposure": "gap"}),
    ]:
        with pytest.warns(SuspiciousGroupsWarning, match="members="):
            model.fit(d, groups="id", **given)
        assert model.fit(d, groups="id", cluster_size=1, **given).n_clusters_ == 60


@pytest.mark.filterwarnings("ignore::skics.exceptions.DegenerateDataWarning")
def test_counts_without_trials():
    litters = datasets.load_rat_pups().frame.drop_duplicates("litter")
    with pytest.warns(SeparationWarning, match="trials="):
        Logistic(formula="litter_size ~ low + high").fit(litters, groups="litter")


def test_table_one_shows_what_is_there():
    frame = pd.DataFrame({"x": np.append(np.linspace(0.003, 0.005, 97), [200, 300, 400])})
    table = stats.table_one(frame, groups=frame.index, medians=["x"])
    assert table.iloc[-1, 0] == "0.0040 (0.0035 to 0.0045)"
    with pytest.raises(ValueError, match="several columns named 'x'"):
        stats.table_one(frame[["x", "x"]], groups=frame.index)


@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
@pytest.mark.parametrize(("times", "low"), [([10, 10, 10], -np.inf), ([2, 9, 23], 2)])
def test_no_limit_of_the_median_where_the_band_has_none(times, low):
    curve = stats.kaplan_meier(times, [1, 1, 1], groups=[1, 2, 3])
    assert curve.median_interval() == (low, np.inf)


def test_nothing_to_test_with_one_row_to_a_cluster():
    with pytest.warns(DegenerateDataWarning, match="nothing to test"):
        assert weighting_test(Linear(), X, D["bili"], groups=D.index).pvalue == 1
    with pytest.warns(DegenerateDataWarning, match="nothing to test"):
        assert stats.informative_size_test(D["bili"], 9, groups=D.index).pvalue == 1


def test_thresholds_are_no_odds_ratios():
    model = Ordinal().fit(X, D["stage"], **IDS)
    report = model.report(exponentiate=True)
    assert report.table.index.tolist() == ["age"]
    assert "3|4" in report.facts["Thresholds"]
    display = CoefficientDisplay.from_estimators({"m": model}, exponentiate=True)
    assert display.summaries["m"].index.tolist() == ["age"]


def test_plots_name_what_they_show():
    means = adjusted_means(Logistic(formula="I(bili > 3) ~ sex"), D, by="sex", groups="id")
    assert means.plot().get_xlabel().startswith("Adjusted risk")
    model = Linear().fit(X, D["bili"], **IDS)
    legend = ClusterSizeDisplay.from_estimator(model, X, D["bili"], **IDS).ax_.get_legend()
    assert "Mean over clusters: 0" in [text.get_text() for text in legend.get_texts()]
