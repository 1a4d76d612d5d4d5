"""Reports side by side keep each number beside its own variable and level."""

import pickle
from functools import partial

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skics
from skics import merge_reports, pool, save_table
from skics.diagnostics import CoefficientDisplay
from skics.effects import adjusted_means
from tests.display.test_numbers import SUFFIXES, read_back
from tests.helpers import Cox, Linear, Logistic, classes_named

PBC = skics.datasets.load_pbc_visits().frame.assign(
    liver=lambda d: d["hepato"].map({0: "no", 1: "yes"}),
    old=lambda d: np.where(d["age"] > 50, "yes", "no"),
)
ESTIMATE = "Estimate (95% CI)"


def fit(right, left="albumin", kind=Linear, frame=PBC, **options):
    model = kind(formula=f"{left} ~ {right}", cov_type="CR2", nan_policy="omit", **options)
    return model.fit(frame, groups="id")


def own(model, **options):
    return model.report(layout="journal", **options).table.iloc[:, 0].tolist()


def labels_of(report):
    return report.table.index.str.strip().tolist()


def test_two_factors_of_yes_and_no_keep_their_own_rows():
    by_age, by_liver, both = fit("old"), fit("liver"), fit("liver + old + bili")
    report = merge_reports({"Crude": [by_age, by_liver], "Adjusted": both}, labels={"old": "Old"})
    table, adjusted = report.table, own(both)
    assert labels_of(report) == [
        "Old",
        "no",
        "yes",
        "liver",
        "no",
        "yes",
        "bili",
        "Rows",
        "Clusters",
    ]
    assert table["Crude", ESTIMATE].tolist() == [*own(by_age), *own(by_liver), "", "", ""]
    assert table["Adjusted", ESTIMATE].tolist()[:7] == adjusted[3:6] + adjusted[:3] + adjusted[6:]
    complete = f"{PBC['liver'].count():,}"
    assert table["Crude", "Rows"].tolist()[:4] == ["1,945", "", "", complete]
    assert table["Adjusted", ESTIMATE].tolist()[7:] == [complete, "312"]
    assert report.facts["Formula (Crude)"] == "albumin ~ Old; albumin ~ liver"
    assert report.facts["Outcome"] == "albumin"


def test_rows_go_by_variable_and_level_and_not_by_text():
    early = PBC[PBC["stage"] != 2]
    first, second = fit("C(stage)", frame=early), fit("C(stage, contr.treatment(4))")
    report = merge_reports({"A": first, "B": second})
    assert labels_of(report)[:5] == ["stage", "1", "2", "3", "4"]
    assert report.table["A", ESTIMATE].tolist()[:5] == [*own(first)[:2], "", *own(first)[2:]]
    assert report.table["B", ESTIMATE].tolist()[:5] == own(second)
    alike = merge_reports({"A": fit("age"), "B": fit("bili")}, labels={"age": "X", "bili": "X"})
    assert (alike.table.iloc[:2, [0, 2]] != "").to_numpy().tolist() == [[1, 0], [0, 1]]


def test_a_term_beside_an_interaction_has_rows_of_its_own():
    report = merge_reports({"A": fit("age + sex"), "B": fit("age * sex"), "C": fit("sex * age")})
    assert labels_of(report)[:5] == ["age", "sex", "f", "m", "age (at sex = f)"]
    assert report.table["B"].equals(report.table["C"])


def test_several_outcomes_pipelines_and_pooled_models():
    odds = fit("sex", "I(bili > 3)", Logistic)
    pooled = pool([fit("sex", frame=PBC.assign(albumin=PBC["albumin"] + k)) for k in (0, 0.1)])
    given = {"Jaundice": odds.report(layout="journal", exponentiate=True), "Albumin": pooled}
    report = merge_reports(given | {"Again": make_pipeline(fit("sex"))})
    assert report.table["Jaundice", "Odds ratio (95% CI)"].tolist()[:3] == own(
        odds, exponentiate=True
    )
    assert report.table["Albumin", ESTIMATE].tolist()[:3] == own(pooled)
    assert report.facts["Imputations (Albumin)"].startswith("2, ")


def test_estimates_and_their_contrasts():
    def means(right, by):
        model = Linear(formula=f"albumin ~ {right}", cov_type="CR2", nan_policy="omit")
        return adjusted_means(model, PBC, by=by, groups="id")

    crude, adjusted = (
        [means(name, name) for name in ("old", "liver")],
        means("old + liver", "liver"),
    )
    table = merge_reports({"Crude": crude, "Adjusted": adjusted}).table
    assert table["Adjusted", "Mean (95% CI)"].tolist()[:6] == [
        "",
        "",
        "",
        "",
        *adjusted.report().table.iloc[:, 0],
    ]
    contrasts = [one.report(scale="difference") for one in (crude[1], adjusted)]
    table = merge_reports(dict(zip("AB", contrasts, strict=True))).table
    assert table["B"][:3].equals(contrasts[1].table)


@pytest.mark.parametrize(
    ("reports", "options", "message"),
    [
        (lambda: [fit("age")], {}, "must be a dict"),
        (lambda: {"A": []}, {}, "is empty"),
        (lambda: {"A": [fit("age"), fit("age + sex")]}, {}, "has 'age' twice.*column of its own"),
        (lambda: {"A": [fit("age"), fit("sex", "bili")]}, {}, "differs in its outcome"),
        (lambda: {"A": [fit("age"), fit("sex", weighting="first")]}, {}, "all clusters|first row"),
        (lambda: {"A": [fit("age", "female"), fit("trt", "female", Logistic)]}, {}, "its columns"),
        (lambda: {"A": fit("age").report()}, {}, r"report\(layout='journal'\)"),
        (lambda: {"A": fit("age")}, {"exponentiate": True}, r"reports\['A'\] has none"),
        (lambda: {"A": fit("age")}, {"labels": {"agee": "Age"}}, "labels must be a dict"),
        (
            lambda: {"A": (m := fit("sex")), "B": adjusted_means(m, PBC, by="sex", groups="id")},
            {},
            "no rows in common",
        ),
    ],
)
def test_refusals(reports, options, message):
    with pytest.raises(ValueError, match=message):
        merge_reports(reports(), **options)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_merged_table_is_saved_with_its_spans(suffix, tmp_path):
    report = merge_reports({"<Crude> & 5%": fit("age"), "Adjusted": fit("age + bili")})
    again = pickle.loads(pickle.dumps(report))
    assert (repr(again), classes_named(report)) == (repr(report), {"skics.Report"})
    save_table(report, path := tmp_path / f"table{suffix}")
    if suffix == ".tex":
        assert r"\multicolumn{2}{c}{\textless{}Crude\textgreater{} \& 5\%}" in path.read_text()
        return
    rows = read_back(path)
    assert "<Crude> & 5%" in rows[0][1]
    assert [row[1:] for row in rows if row[0] == "age"] == [report.table.iloc[0].tolist()]


def test_coded_columns_of_levels_in_another_order_have_rows_of_their_own():
    stages = PBC["stage"].astype("category")
    frames = [PBC.assign(s=stages), PBC.assign(s=stages.cat.reorder_categories([2, 1, 4, 3]))]
    first, second = (fit("C(s, contr.diff)", frame=frame) for frame in frames)
    report = merge_reports({"A": first, "B": second})
    assert report.table["A", ESTIMATE].tolist()[:8] == own(first) + [""] * 4
    assert report.table["B", ESTIMATE].tolist()[:8] == [""] * 4 + own(second)
    assert "order of the levels" in report.facts["Repeated headings"]


@pytest.mark.parametrize("right", ["scale(age)", "trt * center(age)"])
def test_terms_that_learned_other_centres_have_rows_of_their_own(right):
    everyone, older = fit(right), fit(right, frame=PBC[PBC["age"] > 60])
    table = merge_reports({"A": everyone, "B": older}).table.xs(ESTIMATE, axis=1, level=1)[:-2]
    assert not (table != "").all(axis=1).any()
    again = merge_reports({"A": everyone, "B": fit(right, "bili")})
    assert len(again.table) == len(own(everyone)) + 2


def test_a_note_says_which_crude_model_has_strata_and_which_they_are():
    patients = PBC.drop_duplicates("id").assign(dead=lambda d: d["status"] == 2)

    def cox(right, **strata):
        model = skics.ClusterWeightedCoxRegression(formula=f"Surv(futime, dead) ~ {right}")
        return model.fit(patients, groups="id", **strata)

    reports = {"Crude": [cox("trt"), cox("age", strata="sex")], "Both": cox("age", strata="old")}
    facts = merge_reports(reports).facts
    assert facts["Strata (Crude)"] == "'f', 'm', for age"
    assert facts["Strata (Both)"] == "'no', 'yes'"


def test_labels_for_finished_reports_are_refused():
    model, labels = fit("age"), {"age": "Age"}
    with pytest.raises(ValueError, match="Pass them to each report"):
        merge_reports({"A": model.report(layout="journal")}, labels=labels)
    assert (
        labels_of(merge_reports({"A": model.report(layout="journal", labels=labels)}))[0] == "Age"
    )


@pytest.mark.parametrize(
    ("curve", "heading"),
    [("poly(age, 2)", "trt (as coded)"), ("poly(age, 1)", "trt (at poly(age, 1) = 0)")],
)
def test_no_heading_holds_a_curve_at_a_zero_that_it_never_reaches(curve, heading):
    assert labels_of(fit(f"trt * {curve}").report(layout="journal"))[0] == heading


def test_crude_models_of_one_outcome_share_a_column_whatever_their_numbers_of_events():
    patients = PBC.drop_duplicates("id")
    cox = partial(fit, left="Surv(futime, status == 2)", kind=Cox, frame=patients)
    by_age, by_platelets = cox("age"), cox("platelet")
    assert by_age.report().facts["Outcome"] != by_platelets.report().facts["Outcome"]
    column = merge_reports({"Crude": [by_age, by_platelets]}).table["Crude"]
    assert column.iloc[:, -2].tolist() == own(by_age) + own(by_platelets)
    assert column["Rows"].tolist() == ["312", "308"]
    with pytest.raises(ValueError, match="differs in its outcome"):
        merge_reports({"Crude": [by_age, cox("sex", left="Surv(futime, status == 1)")]})


def test_a_pipelines_columns_are_not_the_raw_ones(tmp_path):
    scaled = make_pipeline(StandardScaler(), Linear(cov_type="CR2")).set_output(transform="pandas")
    scaled.fit(PBC[["age"]], PBC["albumin"], clusterweightedlinearregression__groups=PBC["id"])
    report = merge_reports({"Raw": fit("age"), "Scaled": scaled})
    assert labels_of(report)[:2] == ["age", "age"]
    assert report.table["Raw", ESTIMATE].tolist()[:2] == [*own(fit("age")), ""]
    assert "StandardScaler" in report.facts["Terms (Scaled)"]
    save_table(scaled, tmp_path / "table.md")
    assert "StandardScaler" in (tmp_path / "table.md").read_text()
    display = CoefficientDisplay.from_estimators({"Raw": fit("age"), "Scaled": scaled}, terms="age")
    assert display.summaries["Raw"].index.tolist() == ["age", "age (after StandardScaler)"]


def test_a_forest_keeps_different_contrasts_apart():
    fits = {
        "all": fit("C(stage) + sex * age"),
        "late": fit("C(stage) + sex", frame=PBC.query("stage > 1")),
    }
    labels = {"stage": "Stage", "sex": "Sex"}
    terms = ["C(stage)[T.3]", "sex[T.m]"]
    tables = CoefficientDisplay.from_estimators(fits, labels=labels, terms=terms).summaries
    assert tables["all"].dropna().index.tolist() == ["Stage: 3 (against 1)", "Sex: m (at age = 0)"]
    assert tables["late"].dropna().index.tolist() == ["Stage: 3 (against 2)", "Sex: m"]
    for name, model in fits.items():
        assert [*tables[name]["estimate"].dropna()] == [*model.summary()["estimate"][terms]]


def test_word_leaves_room_for_each_number_of_a_wide_table(tmp_path):
    import docx

    report = merge_reports({f"Model {k}": fit("sex + bili") for k in range(6)})
    save_table(report, tmp_path / "wide.docx")
    (grid,) = docx.Document(tmp_path / "wide.docx").tables
    digit, margins = 4.5, 10.8  # in points
    assert "<0.001" in [cell.text for cell in grid.columns[2].cells]
    assert grid.columns[2].width.pt > len("<0.001") * digit + margins
