"""Agreement with figures computed elsewhere; each case names its source."""

import json
from pathlib import Path

import numpy as np
import pytest

import skics
from tests.helpers import Linear, close

FOLDER = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")


def cases(name):
    return [json.loads(line) for line in (FOLDER / name).read_text().splitlines()]


def load(name):
    bunch = getattr(skics.datasets, f"load_{name}")()
    bunch.frame["w"] = np.loadtxt(FOLDER / f"{name}_weights.txt")  # arbitrary
    if "stage" in bunch.frame:
        bunch.frame["late_stage"] = bunch.frame["stage"] == 4
    return bunch


@pytest.mark.parametrize(
    "case", cases("reference.jsonl"), ids=lambda case: case.get("estimator", case.get("function"))
)
def test_figures(case):
    table = load(case["data"]).frame
    table = table.dropna(subset=case["y"]) if "y" in case else table
    if case["params"].get("weighting") != "first":
        table = table.sample(frac=1, random_state=0)
    named = {argument: table[column] for argument, column in case["columns"].items()}
    if "estimator" in case:
        result = getattr(skics, case["estimator"])(**case["params"])
        result.fit(table[case["X"]], table[case["y"]], **named)
    else:
        function = getattr(skics.stats, case["function"])
        result = function(*(table[column] for column in case["args"]), **named, **case["params"])
    for name, expected in case["expect"].items():
        if "estimator" in case and not name.endswith("_"):
            actual = result.summary()[name]
        else:
            actual = result if name == "value" else getattr(result, name)
        scale = np.maximum(np.abs(expected), 1e-4)
        if name == "params_cov_":
            scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        assert np.shape(actual) == np.shape(expected)
        assert np.max(np.abs(np.subtract(actual, expected)) / scale) <= case["rtol"], case["source"]


@pytest.mark.parametrize(
    "case", cases("joint_tests.jsonl"), ids=lambda case: "+".join(case["terms"])
)
def test_cr2_joint_test_is_htz(case):
    bunch = load(case["data"])
    weights = bunch.frame["w"] if case["sample_weight"] else None
    model = Linear(cov_type="CR2").fit(
        bunch.data, bunch.target, bunch.groups, sample_weight=weights
    )
    result = model.wald_test(case["terms"])
    close([*result, *result.df], [case["statistic"], case["pvalue"], *case["df"]])


@pytest.mark.parametrize(
    "case", cases("calls.jsonl") + cases("from_r.jsonl"), ids=lambda case: case["call"][6:60]
)
@pytest.mark.filterwarnings("ignore:The model takes all of 0, 1 in 'status'")  # as R's call did
def test_calls(case):
    scope = {"skics": skics, "np": np, "d": load(case["data"]).frame.sample(frac=1, random_state=0)}
    scope["r"] = eval(case["call"], scope)
    for expression, expected in case["expect"].items():
        actual, scale = (
            np.asarray(eval(expression, scope), float),
            np.maximum(np.abs(expected), 1e-300),
        )
        if expression.endswith("params_cov_"):
            scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        assert actual.shape == np.shape(expected)
        assert np.max(np.abs(actual - expected) / scale) <= case["rtol"], case["source"]
