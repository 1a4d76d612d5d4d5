"""Saved tables open again with their cells, indents and notes, and users' text stays text."""

import csv
import html
import sys

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import skics
from skics import effects, save_table, stats
from skics._display import save
from skics._display.text import pvalue_text
from tests.helpers import Linear, Logistic

PBC = skics.datasets.load_pbc_visits().frame
ODD = ["<b>x</b>", "a & 5% b_c", "a|b", "[40, 60)", "=1+1", "+1", "-x", "@SUM(A1)"]
FRAME = PBC[["id", "trt", "age"]].assign(odd=np.array(ODD)[PBC["id"] % len(ODD)])
LABELS = {"trt": "Arm", ("trt", 0): "Placebo", ("trt", 1): "Drug", "age": "Age", "sex": "Sex"}
TABLE = stats.table_one(FRAME, by="trt", groups="id", layout="journal", labels=LABELS)
NOTE = TABLE.index[-1]


@pytest.fixture
def saved(tmp_path):
    def save(suffix, table=TABLE):
        save_table(table, path := tmp_path / f"table{suffix}", title="=A & <B>")
        return path

    return save


def test_word(saved):
    document = docx.Document(saved(".docx"))
    (table,) = document.tables
    labels = {row.cells[0].text: row.cells[0].paragraphs[0].paragraph_format for row in table.rows}
    assert all(labels[text].left_indent > 0 for text in ODD)
    assert not labels["Age, mean (SD)"].left_indent
    assert table.cell(0, 2).text.startswith("Placebo")
    assert [cell.text for cell in table.rows[2].cells[1:]] == TABLE.iloc[1].tolist()
    assert [paragraph.text for paragraph in document.paragraphs] == ["=A & <B>", NOTE]


def test_excel(saved):
    sheet = openpyxl.load_workbook(saved(".xlsx")).active
    labels = {cell.value: cell for cell in sheet["A"]}
    assert all(labels[text].alignment.indent == 1 for text in ODD)
    assert {cell.data_type for cell in labels.values()} == {"s"}
    assert list(labels)[-1] == NOTE


def test_csv(saved):
    rows = list(csv.reader(saved(".csv").read_text("utf-8-sig").splitlines()))
    assert {len(row) for row in rows} == {5}
    assert not any(row[0].strip().startswith(("=", "+", "-", "@")) for row in rows)
    assert {row[0].strip().lstrip("'") for row in rows} >= {*ODD, NOTE}


def test_markup(saved):
    page, latex, markdown = (
        saved(suffix).read_text("utf-8") for suffix in (".html", ".tex", ".md")
    )
    assert all(f'padding-left:2em">{html.escape(text)}<' in page for text in ODD)
    assert "<b>" not in (page + latex + markdown).lower()
    assert all(text in latex for text in (r"a \& 5\% b\_c", r"\quad {[}40", r"\toprule", NOTE))
    assert r"| &emsp;a\|b |" in markdown


def test_a_frame_of_numbers_gets_spans_and_shared_decimals(saved):
    columns = pd.MultiIndex.from_product([["pooled", "weighted"], ["estimate", "std_error"]])
    frame = pd.DataFrame([[3.3449, 0.12, 3.1, 0.051]], ["age"], columns) + 1e-8
    rows = [
        [c.text for c in row.cells] for row in docx.Document(saved(".docx", frame)).tables[0].rows
    ]
    assert rows[0] == ["", "pooled", "pooled", "weighted", "weighted"]
    assert rows[2] == ["age", "3.345", "0.120", "3.100", "0.051"]
    assert len(openpyxl.load_workbook(saved(".xlsx", frame)).active.merged_cells.ranges) == 2


@pytest.mark.parametrize("suffix", [".docx", ".xlsx", ".html", ".tex", ".md", ".csv"])
def test_every_kind_of_result_is_saved(saved, suffix):
    fits = [Linear(formula="albumin ~ sex").fit(PBC, groups="id") for _ in range(2)]
    means = effects.adjusted_means(fits[0], PBC, by="sex", groups="id")
    long = stats.table_one(FRAME, groups="id")
    for table in (fits[0], skics.pool(fits), means, means.contrast(), long, long.iloc[:0]):
        assert saved(suffix, table).stat().st_size > 20


def test_bad_paths_and_failures_leave_a_file_whole(saved, tmp_path, monkeypatch):
    path = saved(".docx")
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"must end in one of '\.docx'"):
        save_table(TABLE, tmp_path / "table.pdf")
    with pytest.raises(FileNotFoundError, match="Create it first"):
        save_table(TABLE, tmp_path / "absent" / "table.md")
    with pytest.raises(TypeError, match="table must be"):
        save_table([1], path)
    monkeypatch.setattr(save.shutil, "copymode", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        save_table(TABLE.iloc[:1], path)
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="the `tables` extra"):
        save_table(TABLE, path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_a_report_with_a_scale_is_the_table_of_a_subgroup_analysis():
    model = Logistic(formula="I(bili > 2) ~ trt * sex", cov_type="CR2")
    means = effects.adjusted_means(model, PBC, by="trt", within="sex", groups="id")
    table = means.report(LABELS, scale="ratio").table
    assert table.index.str.strip().tolist() == [
        "Sex: f",
        "Placebo",
        "Drug",
        "Sex: m",
        "Placebo",
        "Drug",
    ]
    assert (
        table["n"].iloc[[1, 2, 4, 5]].astype(int).tolist()
        == PBC.groupby(["sex", "trt"]).size().tolist()
    )
    contrasts = means.contrast("ratio")
    assert table["p-value"].iloc[[2, 5]].tolist() == [*map(pvalue_text, contrasts["pvalue"])]
    assert table["Risk ratio (95% CI)"].iloc[5].startswith(f"{contrasts['estimate'].iloc[1]:.2f} (")
    assert table["p for interaction"].iloc[0] == pvalue_text(means.interaction_test("ratio").pvalue)
    assert means.report(scale="ratio", reference=1).table.iloc[2, 2] == "Reference"
    assert means.report(scale="ratio", reference="pairwise").table.index[3].strip() == "1 / 0"


def test_a_label_reaches_every_term_and_a_spline_is_one_row():
    model = Linear(formula="albumin ~ bs(age, df=4) + C(trt) + np.log(bili)", cov_type="CR2")
    model.fit(PBC, groups="id")
    labels = LABELS | {"bili": "Bilirubin"}
    table = model.report(layout="journal", labels=labels).table
    assert set(table.index.str.strip()) == {"Age", "Arm", "Placebo", "Drug", "log(Bilirubin)"}
    assert table.loc["Age", "p-value"] == pvalue_text(model.wald_test("bs(age, df=4)").pvalue)
    assert "Arm: Drug" in model.report(labels=labels).table.index
