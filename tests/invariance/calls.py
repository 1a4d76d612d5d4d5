"""A call of every public estimator and function, made from its signature.

A new statistic, model or analysis of a model joins the invariance tests by being public. It needs
an entry here only if it requires an argument that no other has.
"""

import inspect
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.model_selection import PredefinedSplit

import skics
from skics import diagnostics, effects, metrics, stats
from skics.model_selection import compare_models
from tests.helpers import Cox, FineGray, Logistic, Ordinal, close, make_frame

# Each number has few digits, so that single precision can stand for it. "site" and "grade" are
# unordered, and "n" is how many members a row stands for in the tests of counts.
FRAME = (
    make_frame(n_clusters=45, largest=6)
    .assign(
        a=lambda d: d["a"].round(1),
        y=lambda d: np.exp(d["y"] / 3).round(1),
        time=lambda d: (d["y"] + 0.1 * (1 + d.index % 5)).round(1),
        event=lambda d: d["b"] < 0.7,
        cause=lambda d: d["event"] * (1 + d.index % 2),
        relapse=lambda d: d["cause"] == 1,
        death=lambda d: d["cause"] == 2,
        treated=lambda d: np.where(d["id"] % 2, "drug", "placebo"),
        site=lambda d: np.where(d.index % 5 < 2, "north", "south"),
        sick=lambda d: d["b"] + d["a"] > 0.9,
        grade=lambda d: np.array(["x", "y", "z"])[np.digitize(d["b"] + d["a"] / 2, [-0.5, 0.5])],
        stage=lambda d: np.digitize(d["b"] + d["a"] / 2, [-0.5, 0.5]),
        risk=lambda d: (0.05 + 0.9 / (1 + np.exp(-d["a"]))).round(2),
        flagged=lambda d: d["a"] > 0.3,
        n=lambda d: 1 + d.index % 3,
    )
    .drop(columns=["b", "c"])
)
TIMES = [0.9, 1.3]
RIGHT_SIDE = "treated * site + center(a) + I(a > 0.3)"

_ARGUMENTS = {
    "x": "y",
    "y": "a",
    "X": ["y", "a"],
    "frame": ["y", "arm", "sick"],
    "by": "treated",
    "time": "time",
    "event": "event",
    "cause": "cause",
    "y_true": "sick",
    "y_score": "a",
    "y_pred": "flagged",
    "y_prob": "risk",
    "q": [0.2, 0.7],
    "proportiontocut": 0.1,
    "rng": 0,
    "treatment": "treated",
    "propensity": "site * center(a)",
}
_OWN_ARGUMENTS = {
    "chisquare": {"x": "arm"},
    "chi2_contingency": {"x": "sick", "by": "arm"},
    "f_oneway": {"by": "arm"},
    "kruskal": {"by": "arm"},
    "levene": {"by": "arm"},
    "logrank": {"by": "arm"},
    "gray_test": {"by": "arm"},
    "mean_count": {"event": "relapse", "terminal": "death"},
    "sign_test": {"center": 1.1},
    "wilcoxon": {"center": 1.1},
    "table_one": {"layout": "journal"},
}
# These take a function or a scorer, which decides what the rows mean.
_OF_ANY_FUNCTION = {"bootstrap", "resample_test", "cluster_scorer"}


def quietly(call, *arguments, **keywords):
    """Make a call without the warnings of a small, rounded sample, which are beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skics.exceptions.FewClustersWarning)
        warnings.filterwarnings("ignore", "The outcome has ties.*cannot be trusted")
        return call(*arguments, **keywords)


def _functions(*modules):
    members = ((name, getattr(module, name)) for module in modules for name in module.__all__)
    return {name: item for name, item in members if inspect.isfunction(item)}


def _arguments_of(function):
    parameters = inspect.signature(function).parameters
    found = {name: value for name, value in _ARGUMENTS.items() if name in parameters}
    if "cov_type" in parameters:
        found["cov_type"] = "CR2"
    return found | _OWN_ARGUMENTS.get(function.__name__, {})


def _statistic(function, frame, **rows):
    return function(**_arguments_of(function) | rows, groups="id", data=frame)


def _models():
    for name in skics.__all__:
        kind = getattr(skics, name)
        if not inspect.isclass(kind) or "formula" not in inspect.signature(kind).parameters:
            continue
        options = {"cov_type": "CR2"}
        if "n_resamples" in inspect.signature(kind).parameters:
            options = {"n_resamples": 20, "random_state": 0}
        left = {Cox: "Surv(time, event)", FineGray: "Surv(time, cause)", Ordinal: "stage"}.get(kind)
        left = left or ("sick" if is_classifier(kind()) else "y")
        yield name, partial(kind, formula=f"{left} ~ {RIGHT_SIDE}", **options)
    yield "multinomial", partial(Logistic, formula=f"grade ~ {RIGHT_SIDE}", cov_type="CR2")


def _fit(make_model, frame, weighting=None, **rows):
    options = {"weighting": weighting} if weighting and hasattr(make_model(), "weighting") else {}
    return make_model(**options).fit(frame, groups="id", **rows)


def analyse(function, model, frame, **rows):
    """Call an analysis of a model, by treatment and in subgroups if it takes those."""
    parameters = inspect.signature(function).parameters
    wanted = {name: _ARGUMENTS[name] for name in ("by", "treatment", "propensity")}
    wanted |= {"within": "site", "times": TIMES if isinstance(model, Cox | FineGray) else None}
    arguments = {name: value for name, value in wanted.items() if name in parameters}
    return function(model, frame, **arguments, groups="id", **rows)


def _analysis(function, make_model, frame, weighting="cluster", **rows):
    return analyse(function, make_model(weighting=weighting), frame, **rows)


def _suits(function, make_model):
    """Tell whether an analysis takes this kind of model."""
    if not hasattr(make_model(), "weighting") and function is effects.causal_means:
        return False  # which takes the resampler, but its draws change with the coding
    try:
        # Only a fit can tell that a logistic model is multinomial.
        is_multinomial = make_model().formula.startswith("grade")
        quietly(analyse, function, make_model(), FRAME if is_multinomial else FRAME[:0])
    except ValueError as error:
        return "estimator must be" not in str(error)
    return True


STATISTICS = {
    name: partial(_statistic, function)
    for name, function in _functions(stats, metrics).items()
    if name not in _OF_ANY_FUNCTION
}
MAKE_MODEL = dict(_models())
MODELS = {name: partial(_fit, make_model) for name, make_model in MAKE_MODEL.items()}
# By name: the function, and what makes its model.
REFITS = {
    f"{name} of {kind}": (function, make_model)
    for name, function in _functions(effects, diagnostics).items()
    for kind, make_model in MAKE_MODEL.items()
    if "estimator" in inspect.signature(function).parameters and _suits(function, make_model)
}
ANALYSES = {name: partial(_analysis, *pair) for name, pair in REFITS.items()}


def _scores(make_model, frame, weighting="cluster", **rows):
    """Cross-validate in folds that no recoding of the rows can change."""
    folds = PredefinedSplit(np.asarray(frame["id"]).astype(int) % 5)
    return compare_models(make_model(), frame, groups="id", cv=folds, weighting=weighting, **rows)


SCORES = {
    f"compare_models of {kind}": partial(_scores, make_model)
    for kind, make_model in MAKE_MODEL.items()
    if kind != "WithinClusterResampler"  # whose draws change with the coding
}
CALLS = STATISTICS | MODELS | ANALYSES | SCORES


@cache
def baseline(name):
    """Return a call's result for FRAME itself, with which several tests compare."""
    return quietly(CALLS[name], FRAME)


def numbers(result):
    """Return all the figures of a result, as one array or as a table of text."""
    return quietly(_numbers, result)


def _numbers(result):
    if isinstance(result, stats.TestResult):
        limits = [] if result.estimate is None else np.ravel(result.confidence_interval())
        return np.hstack([*result, *limits])
    if isinstance(result, stats.ECDFResult):
        return np.hstack([result.evaluate(TIMES), *result.confidence_interval()])
    if isinstance(result, stats.CurveResult):
        return np.hstack([np.ravel(result.summary(TIMES)), _numbers(result.at(TIMES))])
    if hasattr(result, "summary"):
        return np.ravel(result.summary())
    if isinstance(result, pd.DataFrame) and result.index.name == "Characteristic":
        # The note says what a row weighs, which for counts is in other words.
        result = result.rename(lambda label: label.partition(" A row weighs")[0])
        return result.to_string().replace("members", "rows").split()
    return np.ravel(np.asarray(result, dtype=float))


def same(one, other, rtol=1e-6):
    """Require two results to give the same figures."""
    one, other = numbers(one), numbers(other)
    if isinstance(one, list):
        assert one == other
    else:
        assert np.isfinite(one).any()
        close(one, other, rtol=rtol, atol=rtol / 100, equal_nan=True)
