"""The code in the README, the manual and the examples runs, and prints what they say."""

import doctest
import os
import re
import runpy
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import sklearn

import skics
from skics._core.references import REFERENCES
from tests.helpers import Linear, close, make
from tests.test_public_api import public_objects

TOP = Path(__file__).parents[1]
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]
SCRIPTS = sorted((TOP / "examples").glob("*.py"))


def blocks(page):
    return re.findall(
        r"^```(python|pycon)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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


@pytest.mark.slow
def test_the_recipe_for_a_new_member_covers_one():
    (code,) = (code for _, code in blocks(TOP / "docs" / "choosing.md") if "def margin_" in code)
    names = {"skics": skics, "ClusterKFold": skics.model_selection.ClusterKFold}
    exec(code.partition("\nmodel =")[0], names)
    model, covered = Linear(cov_type=None), []
    for seed in range(100):
        X, y, groups = make(n_clusters=240, seed=seed)
        y, old = y + np.bincount(groups)[groups] / 3, groups < 40  # size is informative
        margin = names["margin_for_a_new_member"](model, X[old], y[old], groups[old])
        errors = np.abs(y - model.fit(X[old], y[old], groups[old]).predict(X))[~old]
        covered.append(np.average(errors <= margin, weights=skics.cluster_weights(groups[~old])))
    assert 0.9 <= np.mean(covered) <= 0.935
    few = groups < 18
    assert names["margin_for_a_new_member"](model, X[few], y[few], groups[few], 0.95) == np.inf


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {skics.__version__}\n" in (TOP / "CITATION.cff").read_text("utf-8")


def test_the_methods_page_cites_as_the_docstrings_do():
    page = (TOP / "docs" / "methods.md").read_text("utf-8")
    cited = re.findall(r"^- .*", page.partition("## References")[2], re.MULTILINE)
    assert cited
    assert set(cited) <= {" ".join(reference.split()) for reference in REFERENCES.values()}
    assert f"skics {skics.__version__}." in page


def test_every_public_object_has_its_page():
    listed = re.findall(r"^   (\w+)$", (TOP / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(name.rpartition(".")[2] for name, _ in public_objects())


def run(script, *arguments):
    """Return what an example prints, without spaces at the ends of lines."""
    with (
        sklearn.config_context(),
        redirect_stdout(StringIO()) as out,
        mock.patch.object(sys, "argv", [script.name, *arguments]),
    ):
        runpy.run_path(str(script), run_name="__main__")
    return re.sub(r" +$", "", out.getvalue(), flags=re.MULTILINE)


def place_of(script):
    """Match the place where a page shows an example's output."""
    return re.compile(f"(<!-- {script.stem} -->\n).*?(<!-- end -->)", re.DOTALL)


def code_of(script):
    """Return an example without its docstring, in a fence that `blocks` does not run again."""
    return "```py\n" + script.read_text("utf-8").split('"""\n\n', 1)[1] + "```\n"


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_a_worked_case_shows_its_own_code(script):
    found = place_of(script).search("".join(page.read_text("utf-8") for page in PAGES))
    assert (found is None) == (script.stem in ("informative_size", "paper_examples"))
    assert found is None or code_of(script) in found[0]


def test_the_first_page_leads_to_cases_that_make_its_calls():
    index = (TOP / "docs" / "index.md").read_text("utf-8")
    rows = re.findall(r"^\|[^|]*\|([^|]*)\| \[.*\]\((case-.*|observational.md)\)", index, re.M)
    assert len(rows) == 6
    for calls, page in rows:
        code = re.search(r"```py\n.*?```", (TOP / "docs" / page).read_text("utf-8"), re.DOTALL)[0]
        assert [call for call in re.findall(r"`(?:\w+\.)?(\w+)", calls) if call not in code] == []


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed, manual = (
        run(script, "--runs", "2000"),
        "".join(page.read_text("utf-8") for page in PAGES),
    )
    assert all(f"images/{picture.name}" in manual for picture in tmp_path.glob("*.png"))
    if script.stem == "paper_examples":
        figures = [float(figure) for figure in re.findall(r"-?\d\.\d{3}", printed)]
        # Four Monte-Carlo errors of 2,000 runs.
        close(figures[:3], [0.306, 0.086, 0], atol=0.025)
        close(figures[3:], [0.1, 0.0567], rtol=0.13)
    elif printed:
        # A forest differs between versions of scikit-learn, so only its words are compared.
        words = r"[A-Za-z]+" if script.stem == "prediction" else r"\S+"
        shown = place_of(script).search(manual)[0].split("```")[3].removeprefix("text")
        assert re.findall(words, printed) == re.findall(words, shown)


if __name__ == "__main__":
    os.chdir(TOP / "docs" / "images")
    for script in SCRIPTS:
        shown = f"\n{code_of(script)}\n```text\n{run(script)}```\n\n"
        block = "\\1" + shown.replace("\\", "\\\\") + "\\2"
        for page in PAGES:
            page.write_text(place_of(script).sub(block, page.read_text("utf-8")), "utf-8")
    for table in Path().glob("*.docx"):
        table.unlink()
