"""The code in the README, the manual and the examples runs, and prints what they say."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import pytest
import sklearn

from tests.helpers import close

TOP = Path(__file__).parents[1]
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]
EXPECTED = {
    "binary_outcome": "Odds ratios for a typical patient",
    "few_clusters": "df=(2, 9.383)",
    "informative_size": "pvalue=0.001",
    "paper_examples": "weighted throughout",
    "quickstart": re.findall(r"```text\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.DOTALL)[
        0
    ],
    "tooth_loss": "Hazard ratio",
    "prediction": "Gain in area",
    "trial": "participant_average",
    "tune_huber": "sex_m",
}


def blocks(page):
    return re.findall(
        r"^```(python|pycon)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_page(page):
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
            continue
        test = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
        runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
        assert runner.run(test, clear_globs=False).failed == 0
        names = test.globs


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "script", sorted((TOP / "examples").glob("*.py")), ids=lambda script: script.stem
)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, "--runs", "2000"])
    with sklearn.config_context():
        runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert EXPECTED[script.stem] in printed
    if script.stem == "paper_examples":
        figures = [float(figure) for figure in re.findall(r"-?\d\.\d{3}", printed)]
        # Four Monte-Carlo errors of 2,000 runs.
        close(figures[:3], [0.306, 0.086, 0], atol=0.025)
        close(figures[3:], [0.1, 0.0567], rtol=0.13)
