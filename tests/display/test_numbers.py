"""A saved table keeps its numbers, in every format."""

import csv
import html
import re
import shutil
import subprocess
from decimal import Decimal

import docx
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skics
from skics import save_table, stats
from skics._core.results import exponentiated, table_to_plain, wald_table
from skics._display.text import median_texts, text_table
from tests.helpers import Logistic

SUFFIXES = [".docx", ".xlsx", ".html", ".tex", ".md", ".csv"]
MINUS = "\N{MINUS SIGN}"
PBC = skics.datasets.load_pbc_visits().frame


def read_back(path):
    """Return the rows of a saved table, the header included, as plain text."""
    if path.suffix == ".docx":
        rows = [[cell.text for cell in row.cells] for row in docx.Document(path).tables[0].rows]
    elif path.suffix == ".xlsx":
        rows = openpyxl.load_workbook(path).active.iter_rows(values_only=True)
    else:
        rows = READERS[path.suffix](path.read_text("utf-8-sig"))
    return [
        [" ".join(str("" if cell is None else cell).replace(MINUS, "-").split()) for cell in row]
        for row in rows
    ]


def rows_of_latex(text):
    """Join the parts into which a wide table was cut."""
    stacked = r"\\begin\{tabular\}\[.\]\{@\{\}.@\{\}\}(.*?)\\end\{tabular\}"
    text = re.sub(stacked, lambda found: found[1].replace(r"\\", " "), text)
    for command, mark in {
        "$-$": "-",
        r"\textless{}": "<",
        r"\%": "%",
        "~": " ",
        r"\quad": "",
    }.items():
        text = text.replace(command, mark)
    parts = [
        [line.rstrip("\\*").split("&") for line in part.splitlines() if "&" in line]
        for part in text.split(r"\toprule")[1:]
    ]
    return [[row[0][0], *(c for own in row for c in own[1:])] for row in zip(*parts, strict=True)]


READERS = {
    ".html": lambda text: [
        map(html.unescape, re.findall(r"<t[dh] [^>]*>(.*?)</t", row))
        for row in re.findall("<tr>.*", text)
    ],
    ".tex": rows_of_latex,
    ".md": lambda text: [
        html.unescape(line).split("|")[1:-1]
        for line in re.findall(r"^\| (?!:--|--:).*", text, re.M)
    ],
    ".csv": lambda text: csv.reader(text.splitlines()),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def save(table, suffix, **options):
        save_table(table, path := folder / f"table{suffix}", **options)
        return path

    return save


def check_kept(texts, values):
    """Each is within its own rounding, none became zero, and none became another."""
    for text, value in zip(texts, values, strict=True):
        unit = 10.0 ** Decimal(text).as_tuple().exponent
        assert abs(float(text) - value) <= unit / 2 + 1e-15 * abs(value), (text, value)
        assert (float(text) == 0) == (value == 0), (text, value)
    assert len({*map(float, texts)}) == len({*values}), (texts, values)


POWERS = st.floats(-9, 9)
# An estimate, and its standard error as a share of it.
ROWS = st.lists(
    st.tuples(st.sampled_from([-1, 1]), POWERS, st.floats(-7, 3)), min_size=1, max_size=4
)


def summary_of(rows, is_ratio):
    signs, powers, shares = np.transpose(rows)
    estimates = signs * (np.abs(powers) + 0.01 if is_ratio else 10.0**powers)
    errors = np.abs(estimates) * 10.0 ** (np.minimum(shares, 0) if is_ratio else shares)
    table = wald_table(estimates, errors, 20.0, 0.95, pd.RangeIndex(len(rows)))
    return exponentiated(table) if is_ratio else table


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=8)
@given(rows=ROWS, is_ratio=st.booleans())
def test_every_number_is_read_back(saved, suffix, rows, is_ratio):
    summary = summary_of(rows, is_ratio)
    limits = summary[["estimate", "ci_low", "ci_high"]]
    text = text_table(summary, "Effect", 0.95, is_ratio)
    ours, own, report = (
        read_back(saved(table, suffix))[1:]
        for table in (
            summary,
            limits.set_axis([*"abc"], axis=1),
            skics.Report("", {"Rows": "1"}, table_to_plain(text)),
        )
    )
    for row, values in enumerate(limits.to_numpy()):
        check_kept([ours[row][at] for at in (1, 6, 7)], values)
        check_kept([ours[row][2]], [summary["std_error"][row]])
        check_kept(own[row][1:], values)
        check_kept(re.fullmatch(r"(\S+) \((\S+) to (\S+)\)", report[row][1]).groups(), values)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("names", [["OR", "low", "high"], ["estimate", "ci_low", "ci_high"]])
def test_a_users_frame_is_not_rounded(saved, suffix, names):
    frame = pd.DataFrame([[1.066, 1.037, 1.096], [0.00076, 0.00012, 12.5]], columns=names)
    for one in (frame, frame.astype("float32"), frame.astype("Float64"), pl.from_pandas(frame)):
        rows = read_back(saved(one, suffix))[1:]
        assert [[*map(float, row[-3:])] for row in rows] == frame.to_numpy().tolist()


def test_spreadsheets_hold_full_numbers(saved):
    table = Logistic(formula="I(bili > 3) ~ age + albumin").fit(PBC, groups="id").summary()
    rows = read_back(saved(table, ".csv"))[1:]
    assert [[*map(float, row[1:])] for row in rows] == table.to_numpy().tolist()
    sheet = openpyxl.load_workbook(saved(table, ".xlsx")).active
    assert (sheet["B4"].data_type, sheet["B4"].number_format) == ("n", "0.000")
    assert sheet["B4"].value == pytest.approx(table["estimate"].iloc[2], rel=1e-15)
    assert (sheet["F4"].number_format, sheet["E4"].value) == ('[<0.001]"<0.001";0.000', "inf")


def test_the_standard_error_of_a_ratio_says_its_scale(saved):
    model = Logistic(formula="I(bili > 3) ~ sex").fit(PBC, groups="id")
    means = skics.effects.adjusted_means(model, PBC, by="sex", groups="id")
    effect = skics.effects.treatment_effect(model, PBC, treatment="sex", groups="id", scale="ratio")
    for table in (model.summary(exponentiate=True).round(3)[1:], means.contrast("ratio"), effect):
        assert read_back(saved(table, ".md"))[0][2] == "SE (log scale)"
    assert read_back(saved(model.summary(), ".md"))[0][2] == "SE"


def test_small_medians_and_shares_keep_their_digits():
    medians = median_texts(np.array([[0.39, 0.21, 0.74], [98.2, 80.4, np.inf]]))
    assert medians == ["0.39 (0.21 to 0.74)", "98.2 (80.4 to NR)"]
    rows = np.arange(2350)
    frame = pd.DataFrame({"id": rows, "kind": np.where(rows, "usual", "rare"), "arm": rows % 2})
    frame["level"] = np.where(frame["arm"], 98.0, 0.39) * (1 + (rows % 3 - 1) / 2)
    table = stats.table_one(frame, groups="id", by="arm", medians=["level"])
    assert table.loc["kind", "Overall"].tolist() == ["<0.1%", ">99.9%"]
    assert table.loc["kind", "1"].tolist() == ["0.0%", "100.0%"]
    assert table.loc["level", "0"].item() == "0.39 (0.20 to 0.58)"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_missing_labels_and_dates(saved, suffix):
    dates = pd.to_datetime(["2024-03-01", None])
    frame = pd.DataFrame({"when": dates, "n": pd.array([None, 2])}, pd.Index(["a", pd.NA]))
    assert read_back(saved(frame, suffix))[1:] == [["a", "2024-03-01", ""], ["(missing)", "", "2"]]
    nested = frame.set_index(pd.Index([pd.NA, "x"], name="outer"), append=True).swaplevel()
    assert [row[0] for row in read_back(saved(nested, suffix))[1:]] == [
        "(missing)",
        "a",
        "x",
        "(missing)",
    ]
    assert read_back(saved(frame["n"], suffix))[2] == ["(missing)", "2"]


def test_rows_of_bare_numbers_are_named(saved):
    first = PBC.drop_duplicates("id")
    curves = stats.kaplan_meier("futime", first["status"] == 2, by="trt", groups="id", data=first)
    labels = [row[0] for row in read_back(saved(curves.at([365, 1825]), ".docx"))[1:]]
    assert labels[:3] == ["trt = 0", "time = 365", "time = 1825"]


def test_the_look_is_a_journals(saved):
    frame = pd.DataFrame({"967 rows": ["-1.2 (-2.0 to -0.4)"], "Note": ["-x 3-4"]}, ["-1"])
    document = docx.Document(saved(frame, ".docx", title="Change"))
    heading, cells = ([cell.paragraphs[0] for cell in row.cells] for row in document.tables[0].rows)
    assert [one.text for one in cells] == ["-1", frame.iloc[0, 0].replace("-", MINUS), "-x 3-4"]
    assert [str(one.alignment) for one in cells] == ["None", "RIGHT (2)", "None"]
    assert heading[1].text == "967\N{NO-BREAK SPACE}rows"
    about = document.core_properties
    assert (about.author, about.comments, about.title) == ("", "", "Change")
    assert about.created.year > 2013


ODD = ["TNF-α", "SpO₂", "10⁹/L", "µg ≥ 5 °C", 'Größe "ą"', "x̄ ± s", "a--b `c' 50% #1 ^_^"]  # noqa: RUF001
FOUR_ARMS = stats.table_one(
    ["age", "sex", "alk.phos", "ascites"],
    by=PBC["stage"].map("Treatment arm {}".format),
    medians=["alk.phos"],
    layout="journal",
    labels={"alk.phos": "Alkaline phosphatase at the visit"},
    groups="id",
    data=PBC,
)
FOR_LATEX = {
    "odd": pd.DataFrame({"Ω": np.arange(7)}, ODD),
    "long": pd.DataFrame({"value": np.arange(65) + 0.5}, [f"row {k}" for k in range(65)]),
    "four arms": FOUR_ARMS,
    "wide": pd.DataFrame(np.full((2, 24), -1234.5678)),
}


def test_latex_needs_longtable_only_for_a_long_table(saved):
    for name, table in FOR_LATEX.items():
        text = saved(table, ".tex", title="Table 3. Patients").read_text("ascii")
        assert ("longtable" in text.splitlines()[0]) == ("longtable" in text) == (name == "long")
        assert not re.search(r"\\(tiny|scriptsize)", text)
        assert r"\caption{Patients}" in text
    with pytest.warns(UserWarning, match="no command for '中'.*other labels"):
        save_table(pd.DataFrame({"中": [1]}), saved(FOUR_ARMS, ".tex"))


@pytest.mark.slow
@pytest.mark.skipif(not all(map(shutil.which, ["pdflatex", "pdftotext"])), reason="needs TeX")
@pytest.mark.parametrize("name", FOR_LATEX)
def test_latex_compiles_and_fits_the_page(saved, name):
    path = saved(FOR_LATEX[name], ".tex", title="Table S3. Patients")
    packages = path.read_text("ascii").splitlines()[0].removeprefix("% Needs ").rstrip(".")
    page = rf"\documentclass{{article}}{packages}\begin{{document}}\input{{table}}\end{{document}}"
    path.with_name("page.tex").write_text(page)

    def run(*command):
        return subprocess.check_output(command, cwd=path.parent, text=True)

    log = run("pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page")
    assert not re.search("Overfull|too large", log)
    text = run("pdftotext", "-layout", "page.pdf", "-")
    assert "Table S3: Patients" in text
    assert {"odd": "TNF-α", "long": "row 64"}.get(name, "") in text  # noqa: RUF001


def test_tiny_numbers_keep_the_digits_that_pandas_shows(tmp_path):
    frame = pd.DataFrame({"p": [0.04999999, 1.2345678e-5, 1.2345678e-9]})
    save_table(frame, tmp_path / "t.md")
    text = (tmp_path / "t.md").read_text("utf-8").replace("\N{MINUS SIGN}", "-")
    assert re.findall(r"\d\.\d+e-\d+", text) == frame.to_string(index=False).split()[1:]


def test_a_cross_table_keeps_the_names_of_its_levels(tmp_path):
    visits = skics.datasets.load_pbc_visits().frame
    counts = pd.crosstab([visits["sex"], visits["trt"]], [visits["stage"], visits["hepato"]])
    save_table(counts, tmp_path / "t.md")
    text = (tmp_path / "t.md").read_text("utf-8")
    assert all(name in text for name in ("sex", "trt = 0", "stage = 1: hepato = 0"))
