"""Tables as a journal prints them, and their way out through pandas."""

import html
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from skics import cluster_weights, datasets, pool, stats
from skics._display.text import pvalue_text
from skics.effects import adjusted_means
from tests.helpers import Linear, Logistic, Ordinal

D = datasets.load_pbc_visits().frame
WEIGHTS = cluster_weights(D["id"])
HOSTILE = ["=1+1", "<b>", "50% a_b", "1|2", "3-4"]


def labels(table):
    return [label.strip() for label in table.index]


def journal(frame, **options):
    return stats.table_one(frame, groups="id", layout="journal", **options)


def test_table_one():
    frame = D[["id", "trt", "age", "female", "stage", "chol"]].astype({"stage": "category"})
    table = journal(frame, by="trt", labels={"age": "Age"})
    assert list(table) == [
        "Overall (1,945 rows, 312 clusters)",
        "0 (967 rows, 154 clusters)",
        "1 (978 rows, 158 clusters)",
        "Standardised difference",
    ]
    assert labels(table)[:-1] == [
        "Cluster size, median (Q1 to Q3)",
        *["Age, mean (SD)", "female, n (%)", "stage, n (%)", "1", "2", "3", "4"],
        *["chol, mean (SD)", "Missing, n"],
    ]
    assert "not weighted" in table.index[-1]
    assert table.iloc[0, 0].startswith(f"{D.groupby('id').size().median():.1f} ")
    assert (
        table.iloc[2, 0]
        == f"{D['female'].sum():,} ({np.average(D['female'], weights=WEIGHTS):.1%})"
    )
    for row, x in {
        1: D[["age"]],
        2: D[["female"]],
        3: pd.get_dummies(D["stage"]).iloc[:, 1:] * 1.0,
    }.items():
        arms = [WEIGHTS * (D["trt"] == arm) for arm in (0, 1)]
        gap = np.diff([np.average(x, 0, w) for w in arms], axis=0)[0]
        spread = np.atleast_2d(np.mean([np.cov(x.T, aweights=w, ddof=0) for w in arms], axis=0))
        size = np.sqrt(gap @ np.linalg.solve(spread, gap))
        assert table.iloc[row, -1] == f"{size * (np.sign(gap[0]) if row < 3 else 1):.2f}"


def test_a_table_of_counts_gives_that_of_its_members():
    members = D[["id", "trt", "sex"]].assign(late=D["stage"] > 3)
    counts = members.value_counts().reset_index()
    counts["size"] = counts.groupby("id")["count"].transform("sum")
    table = journal(counts, by="trt", sample_weight="count", cluster_size="size")
    assert table.to_numpy().tolist() == journal(members, by="trt").to_numpy().tolist()
    assert table.columns[0] == "Overall (1,945 members, 312 clusters)"


def test_a_report_names_levels_plainly():
    formula = "albumin ~ sex * I(age / 10) + C(stage, contr.treatment(2)) + I(bili > 3)"
    model = Linear(formula=formula, cov_type="CR2").fit(D, groups="id")
    table, long = model.report(layout="journal", labels={"sex": "Sex"}).table, model.report().table
    times = "\N{MULTIPLICATION SIGN}"
    assert labels(table) == [
        *[
            "Sex (at age / 10 = 0)",
            "f",
            "m",
            "age / 10 (at Sex = f)",
            "stage",
            "1",
            "2",
            "3",
            "4",
            "bili > 3",
        ],
        *[f"Sex {times} age / 10", f"m {times} age / 10"],
    ]
    assert table.iloc[[1, 6], 0].tolist() == ["Reference"] * 2
    assert table.iloc[[2, 3, 5, 7, 8, 9, 11]].to_numpy().tolist() == long[1:].to_numpy().tolist()
    assert table.iloc[0, 1] == ""  # as that of its one comparison would only repeat it
    assert table.iloc[4, 1] == pvalue_text(model.term_tests()["pvalue"].iloc[2])


def test_reports_of_other_shapes():
    rows = {"groups": "id"}
    ordinal = Ordinal(formula="stage ~ sex").fit(D, **rows).report(layout="journal")
    assert (labels(ordinal.table), "1|2" in ordinal.facts["Thresholds"]) == (
        ["sex", "f", "m"],
        True,
    )
    classes = (
        Logistic(formula="status ~ sex + age")
        .fit(D, **rows)
        .report(layout="journal", exponentiate=True)
    )
    assert list(classes.table)[::2] == ["1: Odds ratio (95% CI)", "2: Odds ratio (95% CI)"]
    plain = (
        Linear().fit(D[["age"]], D["bili"], D["id"]).report(layout="journal", labels={"age": "Age"})
    )
    assert labels(plain.table) == ["Age"]
    fits = [
        Linear(formula="albumin ~ sex + chol", cov_type="CR2").fit(D.fillna(v), **rows)
        for v in (300, 320)
    ]
    assert labels(pool(fits).report(layout="journal").table) == ["sex", "f", "m", "chol"]


FRAME = D.assign(**{"=x": pd.Categorical(np.array(HOSTILE)[D.index % 5], HOSTILE)})
MODEL = Linear(formula="albumin ~ `=x`").fit(FRAME, groups="id")
TABLES = {
    "table one": journal(FRAME[["id", "=x"]], by=FRAME["=x"]),
    "table one, long": stats.table_one(FRAME[["id", "=x"]], groups="id", by=FRAME["=x"]),
    "report": MODEL.report(layout="journal").table,
    "report, long": MODEL.report().table,
}


@pytest.mark.parametrize("name", TABLES)
def test_text_stays_text_on_the_way_out(name, tmp_path):
    table = TABLES[name]
    texts = {*table.reset_index().to_numpy().ravel(), *table} - {""}
    assert all(any(level in text for text in texts) for level in HOSTILE[1:])

    table.to_csv(tmp_path / "t.csv", encoding="utf-8-sig")
    read = pd.read_csv(tmp_path / "t.csv", dtype=str, keep_default_na=False)
    assert read.to_numpy().tolist() == table.reset_index().to_numpy().tolist()

    as_text = {"engine": "xlsxwriter", "engine_kwargs": {"options": {"strings_to_formulas": False}}}
    for options in [as_text, {"engine": "openpyxl"}][: 1 if "long" in name else 2]:
        table.to_excel(tmp_path / "t.xlsx", **options)
        cells = [
            cell
            for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active
            for cell in row
            if cell.value
        ]
        assert {cell.data_type for cell in cells} == {"s"}
        assert texts <= {cell.value for cell in cells}

    page = table.to_html()
    assert "<b>" not in page
    assert {text.strip() for text in texts} <= {
        html.unescape(cell).strip() for cell in re.findall(r">([^<]*)</t", page)
    }

    latex = table.to_latex(escape=True)
    assert r"50\% a\_b" in latex
    assert not re.search(r"(?<!\\)[%_]", latex)


@pytest.mark.parametrize(
    ("right", "headings"),
    [
        ("sex + sex:treatment", ["sex (at treatment = Control)", "treatment within sex"]),
        ("sex + sex:low", ["sex (at low = 0)", "low within sex"]),
        (
            "sex * treatment",
            [
                "sex (at treatment = Control)",
                "treatment (at sex = Female)",
                "sex \N{MULTIPLICATION SIGN} treatment",
            ],
        ),
        ("low * C(sex, contr.sum)", ["low (averaged over sex)", "sex (at low = 0)"]),
        ("0 + sex:treatment", ["Combinations of sex and treatment"]),
    ],
)
def test_headings_say_what_a_term_of_an_interaction_means(pups, right, headings):
    model = Linear(formula=f"weight ~ {right}", cov_type="CR2").fit(pups.frame, groups="litter")
    shown = [
        label for label in model.report(layout="journal").table.index if label == label.lstrip()
    ]
    assert shown[: len(headings)] == headings


@pytest.mark.parametrize("weighting", ["cluster", "first"])
def test_a_report_and_table_one_agree_on_sizes(pups, weighting):
    d = pups.frame[pups.frame["litter"] <= 8]
    model = Linear(formula="weight ~ 1", cov_type="CR2", weighting=weighting)
    facts = model.fit(d, groups="litter").report().facts
    table = stats.table_one(
        ["weight"], groups="litter", data=d, layout="journal", weighting=weighting
    )
    assert facts["Clusters"].endswith("(median 13)")
    assert table.iloc[0, 0].startswith("13.0 ")
    assert table.columns[0].startswith(f"Overall ({facts['Rows'].split()[0]} rows")


def test_stated_sizes_decide_whom_a_result_describes():
    rows, pooled = {"groups": "id", "cluster_size": 1}, "a typical member, with all clusters pooled"
    model = Linear(formula="albumin ~ sex")
    assert model.fit(D, **rows).report().facts["Describes"] == pooled
    assert adjusted_means(model, D, by="sex", **rows).report().facts["Describes"] == pooled
    assert pooled in stats.table_one(["age"], data=D, layout="journal", **rows).index[-1]
    curve = stats.kaplan_meier("futime", D["status"] == 2, data=D, **rows)
    assert curve.at(1000).report().facts["Describes"] == pooled
