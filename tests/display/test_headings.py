"""Each row of a model's table is the contrast that its heading claims."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import skics
from skics._display.text import pvalue_text
from skics.diagnostics import CoefficientDisplay
from tests.helpers import Cox, Linear, Logistic, Ordinal, Poisson

PBC = skics.datasets.load_pbc_visits().frame
TIMES = " \N{MULTIPLICATION SIGN} "
LEVELS = {
    "dose": ["a", "b", "c"],
    "sex": ["f", "m"],
    "site": ["p", "q", "r"],
    "flag": ["False", "True"],
}
NUMBERS = ["x", "z"]
CELLS = pd.DataFrame(itertools.product(*LEVELS.values()), columns=[*LEVELS])
SPELLINGS = {
    "dose": ["dose", "C(dose, contr.treatment('b'))", "C(dose, contr.sum)", "C(dose, contr.SAS)"],
    "sex": ["sex", "C(sex)", "C(sex, contr.helmert)"],
    "site": ["site", "C(site, contr.poly)", "C(site, [[1, 2], [0, 1], [3, 0]])"],
    "flag": ["flag", "C(flag)"],
    "x": ["x"],
    "z": ["z"],
}


def typed(frame):
    return frame.assign(flag=frame["flag"] == "True")


@st.composite
def designs(draw):
    """Draw a formula's terms, whether it has an intercept, and the pairs of levels that lack."""
    spelt = {name: draw(st.sampled_from(ways)) for name, ways in SPELLINGS.items()}
    term = st.lists(st.sampled_from([*spelt]), min_size=1, max_size=3, unique=True)
    joined = st.tuples(term, st.sampled_from([":", "*"]))
    terms = [
        sign.join(map(spelt.get, names))
        for names, sign in draw(st.lists(joined, min_size=1, max_size=2))
    ]
    level = st.sampled_from([(name, one) for name, own in LEVELS.items() for one in own])
    pairs = draw(st.lists(st.tuples(level, level).filter(lambda p: p[0][0] != p[1][0]), max_size=2))
    return f"y ~ {draw(st.sampled_from(['1', '0']))} + {' + '.join(terms)}", pairs


def claims(table):
    """Yield each row's text, with its claim as weights on each variable's values."""
    labels, cells = table.index.tolist(), table.iloc[:, 0].tolist()
    for at, (label, cell) in enumerate(zip(labels, cells, strict=True)):
        if not re.match(r"-?\d", cell):
            continue
        heading = next(one for one in labels[at::-1] if one == one.lstrip())
        if re.search(r"\[|, column |as coded", label):
            continue  # its own name, which claims nothing
        names, _, remark = heading.removesuffix(")").partition(" (")
        weights = {}
        for name, level in re.findall(r"at (\w+) = (\w+)", remark):
            weights[name] = {0: 1} if name in NUMBERS else {level: 1}
        for name in re.findall(r"averaged over (\w+)", remark):
            weights[name] = dict.fromkeys(LEVELS[name], 1 / len(LEVELS[name]))
        compared, _, within = names.removeprefix("Combinations of ").partition(" within ")
        # One heading over all its factor's levels, with no reference, has their means.
        is_of_means = [one.strip() for one in labels[1:]] == LEVELS.get(labels[0])
        is_of_means &= "Reference" not in cells
        if names.startswith("Combinations") or remark.startswith("mean") or is_of_means:
            compared, within = "", compared
        parts = label.strip().split(TIMES) if label != heading else []
        for name in filter(None, within.split(" and ")):
            weights[name] = {next(one for one in parts if one in LEVELS[name]): 1}
        for name in filter(None, compared.split(TIMES)):
            if name in NUMBERS:
                weights[name] = {1: 1, 0: -1}
            else:
                level = next((one for one in parts if one in LEVELS[name]), "True")
                weights[name] = {level: 1, None: -1}
        yield cell, weights


@pytest.mark.slow
@settings(max_examples=40)
@given(designs(), st.integers(0, 99))
def test_each_row_is_the_contrast_that_its_heading_claims(design, seed):
    """The outcome has effects in the aliased columns too, which a false claim would leave out."""
    (formula, lacking), rng = design, np.random.default_rng(seed)
    whole = typed(CELLS.loc[CELLS.index.repeat(6)]).reset_index(drop=True)
    whole = whole.assign(**{name: rng.normal(size=len(whole)) for name in [*NUMBERS, "y"]})
    whole["id"] = whole.index
    is_lacking = np.zeros(len(whole), dtype=bool)
    for (one, first), (other, second) in lacking:
        is_lacking |= (whole[one].astype(str) == first) & (whole[other].astype(str) == second)
    rows = whole[~is_lacking]
    if any(rows[name].nunique() < len(own) for name, own in LEVELS.items()):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        truth = Linear(formula=formula, cov_type=None).fit(
            whole.assign(y=100 * whole["y"]), groups="id"
        )
        rows = rows.assign(y=truth.predict(rows) + rng.normal(0, 1e-6, len(rows)))
        report = Linear(formula=formula).fit(rows, groups="id").report(layout="journal")
    references = dict(re.findall(r"(\w+) = (\w+)", report.facts.get("Compared with", "")))
    for cell, weights in claims(report.table):
        # Whatever a heading does not mention must not matter, and so is drawn.
        unnamed = {name: {rng.choice(own): 1} for name, own in LEVELS.items()}
        weights = unnamed | {name: {rng.normal(): 1} for name in NUMBERS} | weights
        points = pd.DataFrame(
            itertools.product(*weights.values()), columns=[*weights], dtype=object
        )
        points = points.fillna({"flag": "False"} | references).astype(dict.fromkeys(NUMBERS, float))
        signs = np.prod([*itertools.product(*(one.values() for one in weights.values()))], axis=1)
        assert float(cell.split()[0]) == pytest.approx(
            signs @ truth.predict(typed(points)), abs=1e-3
        )


def shown(model, **options):
    table = model.report(layout="journal", **options).table
    return table.set_axis(table.index.str.strip())


def test_a_columns_level_labels_never_reach_an_expression_of_it():
    labels = {"ascites": "Ascites", ("ascites", 0): "Absent", ("ascites", 1): "Present"}
    labels |= {"stage": "Stage", ("stage", 1): "I", "albumin": "Albumin"}
    model = Linear(formula="albumin ~ C(ascites == 0) + C(stage > 2)", nan_policy="omit")
    model.fit(PBC, groups="id")
    expected = ["Ascites == 0", "False", "True", "Stage > 2", "False", "True"]
    assert shown(model, labels=labels).index.tolist() == expected
    assert model.report(labels=labels).table.index[1] == "Ascites == 0: True"
    assert (
        model.report(labels=labels).facts["Compared with"]
        == "Ascites == 0 = False; Stage > 2 = False"
    )


def test_an_empty_cell_moves_the_condition(pups):
    frame = pups.frame.query("not (sex == 'Male' and treatment == 'Control')")
    with pytest.warns(UserWarning, match="Aliased"):
        model = Linear(formula="weight ~ treatment * sex", cov_type="CR2").fit(
            frame, groups="litter"
        )
    report = model.report(layout="journal")
    assert "sex (at treatment = Low)" in report.table.index
    assert "treatment[T.High]:sex[T.Male]" in report.table.index.str.strip()
    assert "treatment[T.High]:sex[T.Male]" in report.facts["No plain contrast"]


@pytest.mark.parametrize(
    ("kind", "rows", "name"),
    [(Logistic, {}, "Odds"), (Poisson, {"exposure": 2}, "Rate"), (Poisson, {}, "Risk")],
)
def test_levels_without_an_intercept_are_no_ratios(kind, rows, name):
    def fit(right):
        return kind(formula=f"I(bili > 3) ~ {right}", cov_type="CR2").fit(PBC, groups="id", **rows)

    table = shown(fit("0 + C(trt)"), exponentiate=True)
    assert table.columns[0] == f"{name} (95% CI)"
    assert shown(fit("0 + sex"))["p-value"].tolist() == [
        pvalue_text(fit("sex").summary()["pvalue"].iloc[1]),
        "",
        "",
    ]
    mixed = shown(fit("0 + sex + age"), exponentiate=True)
    assert mixed.columns[0] == f"{name} or {name.lower()} ratio (95% CI)"
    assert mixed.index[0] == f"sex ({name.lower()} at age = 0)"
    assert (
        fit("sex").report(exponentiate=True).facts["No ratio"].startswith("'intercept', the base")
    )
    display = CoefficientDisplay.from_estimators({"": fit("0 + sex")}, exponentiate=True)
    assert display.xlabel.startswith(f"{name}, ")


def test_a_product_without_its_margins(pups):
    model = Linear(formula="weight ~ sex:treatment", cov_type="CR2").fit(
        pups.frame, groups="litter"
    )
    table = shown(model)
    assert table.index[[0, 1, 4]].tolist() == [
        "treatment (at sex = Female)",
        "Control",
        "sex within treatment",
    ]
    assert model.report(labels={"treatment": "Dose"}).table.index[1] == "Dose: High"


@pytest.mark.parametrize(
    ("kind", "left"), [(Cox, "Surv(futime, status == 2)"), (Ordinal, "stage"), (Logistic, "status")]
)
def test_every_model_knows_its_aliases(kind, left):
    frame = PBC.drop_duplicates("id").query("not (sex == 'm' and trt == 0)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = shown(kind(formula=f"{left} ~ C(trt) * sex").fit(frame, groups="id"))
    assert table.index[[0, 3]].tolist() == ["trt (at sex = f)", "sex (at trt = 1)"]


def test_labels_reach_the_notes():
    labels = {
        "trt": "Arm",
        ("trt", 0): "Placebo",
        "bili": "Bilirubin",
        "sex": "Sex",
        ("sex", "m"): "Male",
    }
    model = Logistic(formula="sex ~ C(trt) + np.log(bili)").fit(PBC, groups="id")
    facts = model.report(labels=labels).facts
    assert facts["Formula"] == "Sex ~ Arm + log(Bilirubin)"
    assert facts["Outcome"] == "Sex; the event is Male, against f"
    assert facts["Compared with"] == "Arm = Placebo"
    report = skics.effects.adjusted_means(model, PBC, by="trt", groups="id").report(labels)
    assert (report.title, report.facts["Outcome"]) == ("Adjusted risk by Arm", facts["Outcome"])


def test_a_ratio_says_what_it_is_of():
    model = Linear(formula="np.log1p(bili) ~ sex").fit(PBC, groups="id")
    assert (
        shown(model, exponentiate=True).columns[0] == "Ratio of geometric means of 1 + y (95% CI)"
    )


@pytest.mark.parametrize(
    ("left", "ending"),
    [("bili + 1", " of 1 + y"), ("0.5 + bili", " of 0.5 + y"), ("bili / (age + 1)", "")],
)
def test_a_number_that_is_added_before_the_logarithm_is_named(left, ending):
    model = Linear(formula=f"np.log({left}) ~ age").fit(PBC, groups="id")
    assert (
        shown(model, exponentiate=True).columns[0] == f"Ratio of geometric means{ending} (95% CI)"
    )


def test_a_sum_in_a_product_keeps_its_brackets():
    model = Linear(formula="albumin ~ I(age - 50) * np.log(bili + 1)").fit(PBC, groups="id")
    assert shown(model).index[-1] == f"(age - 50){TIMES}np.log(bili + 1)"
    assert model.report(labels={"age": "Age"}).table.index[-1].startswith("(Age - 50)")


def test_dummies_made_by_hand_are_said_to_give_no_ratios():
    frame = PBC.assign(placebo=1 - PBC["trt"])
    for right, has_note in (("0 + trt + placebo", True), ("trt", False), ("0 + C(trt)", False)):
        model = Logistic(formula=f"I(bili > 3) ~ {right}").fit(frame, groups="id")
        assert ("No intercept" in model.report(exponentiate=True).facts) == has_note


@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
@pytest.mark.filterwarnings("ignore::skics.exceptions.DegenerateDataWarning")
def test_the_long_layout_says_where_a_term_holds(pups):
    frame = pups.frame.query("sex == 'Male' or treatment != 'Control'")
    model = Linear(formula="weight ~ sex * treatment").fit(frame, groups="litter")
    report = model.report(labels={"sex": "Sex", "treatment": "Dose"})
    assert report.facts["Conditions"] == "'Sex: Male' at Dose = Low; 'Dose: Low' at Sex = Male"
    assert "treatment[T.High]" in report.table.index
    assert "treatment[T.High]" in report.facts["No plain contrast"]


def test_the_labels_of_an_outcomes_levels_reach_its_classes_and_causes():
    labels = {("stage", k): f"F{k - 1}" for k in (1, 2, 3, 4)} | {("status", 2): "Death"}
    means = skics.effects.adjusted_means(Ordinal(formula="stage ~ trt"), PBC, by="trt", groups="id")
    assert means.report(labels).table.index.unique("class").tolist() == ["F0", "F1", "F2", "F3"]
    curves = skics.stats.cumulative_incidence(
        "futime", "status", by="trt", groups="id", data=PBC.drop_duplicates("id")
    )
    assert curves.at(2000).report(labels).table.index.unique("cause").tolist() == ["1", "Death"]
