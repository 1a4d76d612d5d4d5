"""Whole terms, and the printed report."""

import pickle

import numpy as np
import pytest

from skics._display.text import interval_texts
from skics.diagnostics import CoefficientDisplay
from skics.exceptions import DegenerateDataWarning
from tests.helpers import (
    ESTIMATORS,
    Linear,
    Logistic,
    close,
    each_covariance,
    ignore_few_clusters,
    make_frame,
)


@ignore_few_clusters
@each_covariance
def test_whole_terms(kind, cov_type):
    frame = make_frame(kind, n_clusters=120)
    model = ESTIMATORS[kind](formula="y ~ arm * a + poly(b, 2)", cov_type=cov_type)
    table, dummies = model.fit(frame, groups="id").term_tests(), ["arm[T.low]", "arm[T.mid]"]
    assert table.index.tolist() == ["arm", "a", "poly(b, 2)", "arm:a"]
    close(table["df"], [2, 1, 2, 2])
    close(table.loc["arm", ["statistic", "pvalue"]], list(model.wald_test(dummies)))
    close(table.loc["a", "pvalue"], model.summary().loc["a", "pvalue"])
    close(table["pvalue"][2:], [model.wald_test(term).pvalue for term in ("poly(b,2)", "a : arm")])


def test_a_term_with_too_many_columns_is_nan():
    frame = make_frame().assign(id=lambda d: d["id"] % 4)
    model = Linear(formula="y ~ a + poly(b, 4)", cov_type="CR2").fit(frame, groups="id")
    with pytest.warns(DegenerateDataWarning, match="too few clusters"):
        assert model.term_tests()["pvalue"].isna().tolist() == [False, True]


def test_report(pbc):
    model = Logistic(formula="ascites ~ sex + age", nan_policy="omit").fit(pbc.frame, groups="id")
    report = model.report(0.9, exponentiate=True, labels={"sex[T.m]": "<b>Men</b>"})
    row = model.summary(0.9, exponentiate=True).loc["sex[T.m]"]
    assert report.table.loc["<b>Men</b>"].to_dict() == {
        "Odds ratio (90% CI)": "{estimate:.2f} ({ci_low:.2f} to {ci_high:.2f})".format(**row),
        "p-value": f"{row['pvalue']:.2f}",
    }
    for fact in (
        "ascites; the event is 1",
        "1,885 used, 60 omitted",
        "312, of size",
        "sex = f",
        "CR0",
    ):
        assert fact in str(report)
    assert "&lt;b&gt;Men" in report._repr_html_()
    assert "<b>Men" not in report._repr_html_()
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    with pytest.raises(ValueError, match=r"labels.*'sex\[T.m\]'.*got 'men'"):
        model.report(labels={"men": "Men"})
    display = CoefficientDisplay.from_estimators({"fit": model}, labels={"age": "Years"})
    assert display.ax_.get_yticklabels()[-1].get_text() == "Years"


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((1.312, 0.921, 1.864, True), "1.31 (0.92 to 1.86)"),
        ((1.0012, 1.0005, 1.0019, True), "1.00120 (1.00050 to 1.00190)"),
        ((0.02, 0.0012, 0.3, True), "0.0200 (0.0012 to 0.3000)"),
        ((-0.001, -0.5, 0.498), "-0.001 (-0.50 to 0.50)"),
        ((1234.5, 1000.2, 1468.8), "1234 (1000 to 1469)"),
        ((2e-12, 1e-12, 3e-12), "2e-12 (1e-12 to 3e-12)"),
        ((25, np.nan, np.nan), "not estimable"),
    ],
)
def test_digits_follow_the_margin(numbers, text):
    assert interval_texts(np.array([numbers[:3]]), *numbers[3:]) == [text]
