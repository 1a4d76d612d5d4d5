"""Names, pooling, refitting and subgroups leave every result's meaning as it is."""

import copy
import inspect
import warnings

import numpy as np
import pandas as pd
import pytest

import skics
from skics import Estimates, pool, stats
from skics.effects import adjusted_means
from tests.helpers import Cox, Linear, Logistic, Poisson, close
from tests.invariance.calls import (
    CALLS,
    FRAME,
    MAKE_MODEL,
    REFITS,
    STATISTICS,
    TIMES,
    analyse,
    baseline,
    quietly,
)

# Each renaming reverses the sorted order of the levels.
NAMES = {
    "treated": {"drug": "z drug", "placebo": "a placebo"},
    "site": {"north": "z north", "south": "a south"},
    "arm": {"high": "z high", "low": "y low", "mid": "x mid"},
    "grade": {"x": "c x", "y": "b y", "z": "a z"},
    "cause": {0: 0, 1: 7, 2: 5},
}
RENAMED = FRAME.assign(**{column: FRAME[column].map(names) for column, names in NAMES.items()})
REORDERED = FRAME.assign(
    **{
        column: pd.Categorical(FRAME[column], [*reversed(NAMES[column])])
        for column in ("treated", "site", "arm")
    }
)


def as_estimates(result):
    return result.at(TIMES) if isinstance(result, stats.CurveResult) else result


def pvalues(estimates):
    found = []
    for test in (estimates.equality_test, estimates.interaction_test):
        for scale in ("difference", "ratio"):
            try:
                found.append(quietly(test, scale).pvalue)
            except ValueError:  # there is nothing to compare
                found.append(-1)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("frame", [RENAMED, REORDERED], ids=["renamed", "reordered"])
@pytest.mark.parametrize(
    "name",
    [
        name
        for name in CALLS
        if not name.startswith(("cluster_influence", "treatment_effect", "table"))
    ],
)
def test_the_names_and_order_of_levels_change_nothing(name, frame):
    """What is left out reports coefficients or differences, whose reference does change."""
    one = as_estimates(baseline(name))
    # Gray's test and the Fine-Gray model name their cause of interest, which stays 1.
    kept = {"cause": {NAMES["cause"][1]: 1}} if "gray" in name.lower() else {}
    other = as_estimates(quietly(CALLS[name], frame.replace(kept)))
    if isinstance(one, Estimates):
        table = quietly(one.summary)
        for level, column in enumerate({"class": "grade"}.get(k, k) for k in table.index.names):
            if frame is RENAMED and column in NAMES:
                table = table.rename(NAMES[column], level=level)
        close(quietly(other.summary).loc[table.index], table, rtol=1e-6, equal_nan=True)
        close(pvalues(other), pvalues(one), rtol=1e-5)
    elif isinstance(one, stats.TestResult):
        close(other.pvalue, one.pvalue, rtol=1e-6)
    elif hasattr(one, "params_mc_error_"):  # it draws other rows
        gap = abs(one.params_[-1]) - abs(other.params_[-1])
        assert abs(gap) < 4 * np.hypot(one.params_mc_error_[-1], other.params_mc_error_[-1])
    elif hasattr(one, "term_tests"):
        tests = [quietly(model.term_tests).loc["treated:site"] for model in (one, other)]
        close(*tests, rtol=1e-6)
    elif isinstance(one, pd.DataFrame) and "pvalue" in one:
        close(other.loc["all"], one.loc["all"], rtol=1e-6)
    elif not isinstance(one, stats.ECDFResult):
        close(other, one)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimates were pooled, but their test is NaN")
@pytest.mark.parametrize("name", CALLS)
def test_a_pool_of_copies_is_the_original(name):
    result = as_estimates(baseline(name))
    copies = [copy.deepcopy(result) for _ in range(3)]
    if hasattr(result, "summary"):
        columns = ["estimate", "std_error"]
        close(quietly(pool(copies).summary)[columns], quietly(result.summary)[columns])
    elif getattr(result, "standard_error", None) is not None:
        pooled = pool(copies)
        close([pooled.estimate, pooled.standard_error], [result.estimate, result.standard_error])
    elif isinstance(result, skics.stats.TestResult) and name != "informative_size_test":
        # Only the sign-flip test has another reference distribution than that of D1.
        is_sign_flip = isinstance(result.df, tuple)
        close(pool(copies).pvalue, result.pvalue, atol=0.02 if is_sign_flip else 1e-9)
    else:
        with pytest.raises(ValueError, match=r"results (must|holds)"):
            pool(copies)


ROWS = FRAME.assign(start=0.01 * (FRAME.index % 3), size=20.5, row=FRAME.index)
ARGUMENTS = {
    "sample_weight": "n",
    "cluster_size": "size",
    "trials": "n",
    "exposure": "n",
    "entry": "start",
    "members": "row",
    "strata": "arm",
    "censoring_by": "arm",
}


def arguments_of(make_model):
    model = make_model()
    names = set(inspect.signature(model.fit).parameters) - {"X", "y", "groups"}
    if "censoring_by" in names:
        names -= {"entry"}  # which a Fine-Gray model refuses
    if not hasattr(model, "weighting"):  # the resampler takes those of its base
        return ["sample_weight"]
    return sorted(names - {"trials"} if model.formula.startswith("grade") else names)


def warnings_of(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **keywords)
    return [str(one.message) for one in caught if "was fitted with" in str(one.message)]


@pytest.mark.slow
@pytest.mark.parametrize("name", REFITS)
def test_a_refit_names_the_row_arguments_that_it_lacks(name):
    function, make_model = REFITS[name]
    given = {argument: ARGUMENTS[argument] for argument in arguments_of(make_model)}
    model = quietly(make_model(cov_type="CR0").fit, ROWS, groups="id", **given)
    assert warnings_of(analyse, function, model, ROWS, **given) == []
    found = warnings_of(analyse, function, model, ROWS)
    assert all(any(repr(argument) in message for message in found) for argument in given)


@pytest.mark.parametrize("name", MAKE_MODEL)
def test_a_score_names_the_row_arguments_that_it_lacks(name):
    """scikit-learn scores without the weights of the fit, so those alone get no warning."""
    for argument in arguments_of(MAKE_MODEL[name]):
        model = MAKE_MODEL[name]().fit(ROWS, groups="id", **{argument: ARGUMENTS[argument]})
        found = warnings_of(model.score, ROWS, groups="id")
        assert [repr(argument) in message for message in found] == [True] * (
            argument != "sample_weight"
        )


WHOLE = FRAME.assign(size=FRAME.groupby("id")["y"].transform("size"))


@pytest.mark.parametrize(
    ("kind", "left", "rows"),
    [
        (Linear, "y", {}),
        (Logistic, "sick", {}),
        (Logistic, "grade", {}),
        (Poisson, "y", {"exposure": "n"}),
        (Cox, "Surv(time, event)", {"strata": "site", "times": TIMES}),
    ],
)
def test_subgroups_of_a_saturated_model_are_separate_analyses(kind, left, rows):
    """The Huber and ordinal models share a scale or thresholds, so no formula saturates them."""
    options = {"by": "treated", "groups": "id", **rows}
    right = "(treated + a):site" if kind is Cox else "(treated + a) * site"
    right = right.replace("treated", "I(1 * (treated == 'drug'))")
    joint = adjusted_means(kind(formula=f"{left} ~ {right}"), WHOLE, within="site", **options)
    for site, some in WHOLE.groupby("site"):
        alone = adjusted_means(
            kind(formula=f"{left} ~ treated + a"), some, cluster_size="size", **options
        )
        close(joint.estimate.xs(site, level="site"), alone.estimate)
        is_in = joint.estimate.index.get_level_values("site") == site
        close(joint.cov.loc[is_in, is_in], alone.cov, rtol=1e-6)


@pytest.mark.parametrize("name", ["kaplan_meier", "nelson_aalen", "cumulative_incidence"])
def test_curves_by_level_are_separate_curves(name):
    joint = STATISTICS[name](WHOLE)
    for curve, (_, some) in zip(joint.evaluate(TIMES), WHOLE.groupby("treated"), strict=True):
        close(STATISTICS[name](some, by=None, cluster_size="size").evaluate(TIMES), curve)
