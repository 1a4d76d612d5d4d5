"""The public names are pinned. Run this module to record additions to them."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import skics
from skics import ClusterWeightedEstimator
from tests.helpers import ESTIMATORS, Cox, Ordinal, make

PINNED = Path(__file__).parent / "data" / "public_api.txt"
MODULES = [
    skics,
    skics.datasets,
    skics.diagnostics,
    skics.effects,
    skics.exceptions,
    skics.metrics,
    skics.model_selection,
    skics.stats,
]


def public_objects():
    for module in MODULES:
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield f"{module.__name__}.{name}", item


def own_members(kind):
    for name, member in inspect.getmembers(kind):
        defined_in = getattr(getattr(member, "fget", member), "__module__", None) or ""
        if not name.startswith("_") and defined_in.startswith("skics"):
            yield name, member


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature(
        [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    )


def describe():
    for name, item in public_objects():
        if dataclasses.is_dataclass(item):  # users get results; they do not build them
            fields = [field.name for field in dataclasses.fields(item) if field.name[0] != "_"]
            yield f"{name}: {' '.join(fields)}"
        elif inspect.isclass(item) and issubclass(item, Exception):
            yield f"{name}: {' '.join(base.__name__ for base in item.__bases__)}"
        else:
            yield f"{name}{signature(item)}"
        for member_name, member in own_members(item) if inspect.isclass(item) else ():
            yield f"{name}.{member_name}{signature(member) if callable(member) else ''}"
    X, y, groups = make("logistic")
    for fitted in [
        *(estimator().fit(*make(kind)) for kind, estimator in ESTIMATORS.items()),
        Ordinal().fit(X, y, groups),
        Cox().fit(X, np.column_stack([X.index, y]), groups),
        ClusterWeightedEstimator(Ridge()).fit(X, y, groups),
    ]:
        attributes = sorted(name for name in vars(fitted) if name.endswith("_"))
        yield f"fitted {type(fitted).__name__}: {' '.join(attributes)}"


def test_names_and_signatures_are_as_pinned():
    assert list(describe()) == PINNED.read_text().splitlines()


@pytest.mark.parametrize("module", [skics, skics.datasets, skics.diagnostics, skics.stats])
def test_no_accidental_names(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


def test_docstrings_cover_every_argument_and_have_an_example():
    for name, item in public_objects():
        if inspect.isclass(item) and issubclass(item, Exception):
            continue
        assert ">>>" in item.__doc__, name
        parts = (
            [member for _, member in own_members(item) if callable(member)]
            if inspect.isclass(item)
            else []
        )
        for part in parts + [item] * (not dataclasses.is_dataclass(item)):
            entries = [line.split(" : ")[0].strip(" *") for line in part.__doc__.splitlines()]
            assert set(signature(part).parameters) <= set(", ".join(entries).split(", ")), (
                name,
                part,
            )


# These compute no statistic of their own.
UTILITIES = {
    "save_table",
    "merge_reports",
    "load_pbc_visits",
    "load_rat_pups",
    "make_informative_clusters",
}


def test_every_method_states_its_formula_and_its_source():
    for name, item in public_objects():
        assert not re.search(r"^ *\{\w+\}$", item.__doc__, re.MULTILINE), name
        if item.__name__ in UTILITIES or not (inspect.isfunction(item) or hasattr(item, "fit")):
            continue
        sections = set(re.findall(r"^ *(\w[\w ]*)\n *-{3,}$", item.__doc__, re.MULTILINE))
        assert {"See Also", "Notes"} <= sections, name
        assert "References" in sections or "our own" in " ".join(item.__doc__.split()), name


@pytest.mark.slow
def test_importing_loads_no_extra():
    extras = {"matplotlib", "statsmodels", "dask", "formulaic"}
    code = f"import sys, skics; print({extras} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


if __name__ == "__main__":
    PINNED.write_text("\n".join(describe()) + "\n")
