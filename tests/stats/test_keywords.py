"""Every statistic takes the common keywords, with the meaning that they have for the models."""

import inspect

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skics import metrics, stats
from tests.definitions import jackknife_error
from tests.helpers import Linear, close, make_frame

D = make_frame().assign(
    times=lambda d: 1 + d.index % 3,
    size=lambda d: d.groupby("id")["y"].transform("size"),
    two=lambda d: d["a"] > 0,
    time=lambda d: np.exp(d["y"]).round(1) + 0.1,
    event=lambda d: d["b"] < 0.7,
    cause=lambda d: d["event"] * (1 + d.index % 2),
    risk=lambda d: 1 / (1 + np.exp(-d["y"])),
    likely=lambda d: d["y"] > 0,
)
ONE, PAIR, TIMES = {"x": "y"}, {"x": "y", "y": "a"}, {"time": "time", "event": "event"}
# By function: the columns that it reads, and its other arguments.
CALLS = {
    **dict.fromkeys(["mean", "var", "std", "sem", "median", "hodges_lehmann", "ecdf"], (ONE, {})),
    **dict.fromkeys(
        ["rankdata", "signed_rank", "ttest_1samp", "sign_test", "wilcoxon", "icc"], (ONE, {})
    ),
    **dict.fromkeys(["ttest_rel", "pearsonr", "spearmanr", "kendalltau"], (PAIR, {})),
    **dict.fromkeys(["describe", "cov", "corrcoef"], ({"X": ["y", "a"]}, {})),
    **dict.fromkeys(["ttest_ind", "ranksums"], (ONE | {"by": "two"}, {})),
    **dict.fromkeys(["f_oneway", "kruskal", "levene"], (ONE | {"by": "arm"}, {})),
    **dict.fromkeys(["kaplan_meier", "nelson_aalen"], (TIMES | {"by": "two"}, {})),
    "quantile": (ONE, {"q": [0.2, 0.7]}),
    "trim_mean": (ONE, {"proportiontocut": 0.1}),
    "informative_size_test": (ONE, {"rng": 0, "n_resamples": 49}),
    "chisquare": ({"x": "arm"}, {"variance": "robust"}),
    "chi2_contingency": ({"x": "arm", "by": "two"}, {"variance": "robust"}),
    "logrank": (TIMES | {"by": "two"}, {"variance": "robust"}),
    "cumulative_incidence": ({"time": "time", "cause": "cause"}, {}),
    "gray_test": ({"time": "time", "cause": "cause", "by": "two"}, {"variance": "robust"}),
    "mean_count": (TIMES | {"terminal": "likely", "by": "two"}, {}),
    "table_one": ({"frame": ["y", "arm"]}, {}),
    "roc_auc": ({"y_true": "two", "y_score": "y"}, {}),
    "diagnostic_accuracy": ({"y_true": "two", "y_pred": "likely"}, {}),
    "calibration": ({"y_true": "two", "y_prob": "risk"}, {}),
}
FUNCTIONS = {
    name: function
    for module in (stats, metrics)
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name)) and name != "cluster_scorer"
}
PLAIN_WEIGHTS = {"icc", "informative_size_test"}
each_call = pytest.mark.parametrize("name", CALLS)
each_weighted = pytest.mark.parametrize(
    "name", [name for name in CALLS if name not in PLAIN_WEIGHTS]
)
pytestmark = pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")


def numbers(result):
    if isinstance(result, stats.TestResult):
        limits = [] if result.estimate is None else np.ravel(result.confidence_interval())
        return np.hstack([*result, *limits])
    if isinstance(result, stats.ECDFResult):
        return np.array(result.confidence_interval())
    if isinstance(result, stats.CurveResult):
        return result.summary([0.5, 1]).iloc[:, :4]
    if isinstance(result, pd.DataFrame) and "Overall" in result:
        return result["Overall"][2:].str.extract(r"(-?[\d.]+)").astype(float)
    if isinstance(result, pd.DataFrame) and "count" in result.index:
        return result[1:]
    if hasattr(result, "summary"):  # not every estimate has a test
        return result.summary().drop(columns=["statistic", "pvalue"])
    return result


def run(name, frame=D, **common):
    columns, others = CALLS[name]
    return numbers(FUNCTIONS[name](**columns, **others, groups="id", data=frame, **common))


def of_rows(name, values, rows):
    """Ranks come row by row."""
    return values[rows] if name in ("rankdata", "signed_rank") else values


def test_every_function_has_them_all():
    assert set(FUNCTIONS) - set(CALLS) == {"bootstrap", "resample_test"}
    for function in FUNCTIONS.values():
        names = {"groups", "data", "weighting", "sample_weight", "cluster_size", "nan_policy"}
        assert names <= set(inspect.signature(function).parameters)
        with pytest.raises(TypeError, match="argument"):
            function(D["y"], groups=D["id"], weights=1)


@each_call
def test_names_are_their_columns(name):
    columns, others = CALLS[name]
    given = {argument: D[column] for argument, column in columns.items()}
    expected = numbers(FUNCTIONS[name](**given, **others, groups=D["id"]))
    close(run(name), expected)
    close(run(name, pl.from_pandas(D)), expected)
    with pytest.raises(ValueError, match=r"data=|must be a data frame"):
        FUNCTIONS[name](**columns, **others, groups="id")
    with pytest.raises(ValueError, match="nearest are 'id'"):
        FUNCTIONS[name](**columns, **others, groups="ID", data=D)


@each_weighted
def test_whole_weights_are_repeated_rows(name):
    repeated = D.loc[D.index.repeat(D["times"])].reset_index(drop=True)
    expected = of_rows(name, run(name, repeated, weighting="observation"), D["times"].cumsum() - 1)
    close(run(name, weighting="observation", sample_weight="times"), expected, rtol=1e-6)


@each_weighted
def test_stated_sizes_divide_the_weights(name):
    some = D[D["b"] < 1].assign(inverse=lambda d: 1 / d["size"])
    expected = run(name, some, weighting="observation", sample_weight="inverse")
    close(run(name, some, weighting="cluster", cluster_size="size"), expected, rtol=1e-6)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "icc"])
def test_a_row_of_no_weight_is_absent(name):
    is_kept = ((D["b"] < 1) & (D["id"] != 3)).to_numpy()
    close(of_rows(name, run(name, sample_weight=is_kept), is_kept), run(name, D[is_kept]))


@each_weighted
def test_first_rows(name):
    is_first = ~D["id"].duplicated().to_numpy()
    expected = run(name, D[is_first], weighting="cluster")
    close(of_rows(name, run(name, weighting="first"), is_first), expected)


def test_weights_mean_what_they_do_in_a_model():
    some, weights = D[D["b"] < 1], {"sample_weight": "times", "cluster_size": "size"}
    model = Linear(formula="y ~ 1").fit(some, groups="id", **weights)
    close([run("mean", some, **weights), run("sem", some, **weights)], model.summary().iloc[0, :2])
    test = stats.ttest_1samp("y", groups="id", data=some, **weights)
    for limit in test.confidence_interval():
        close(stats.ttest_1samp("y", limit, groups="id", data=some, **weights).pvalue, 0.05)


@pytest.mark.parametrize("name", ["pearsonr", "kendalltau", "ttest_ind"])
def test_weighted_errors_are_the_jackknifes(name):
    def result(rows):
        return FUNCTIONS[name](**CALLS[name][0], groups="id", data=D[rows], sample_weight="times")

    expected = jackknife_error(lambda rows: result(rows).estimate, D["id"].to_numpy())
    close(result(D["id"] >= 0).standard_error, expected)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (stats.icc, {"weighting": "observation"}),
        (stats.icc, {"cluster_size": D["size"]}),
        (stats.informative_size_test, {"weighting": "first"}),
        (stats.wilcoxon, {"method": "datta_satten", "sample_weight": D["times"]}),
        (stats.ttest_ind, {"by": D["two"], "cluster_size": D["size"]}),
        (lambda x, **k: stats.bootstrap((x,), stats.mean, **k), {"sample_weight": D["times"]}),
        (lambda x, **k: stats.resample_test((x,), np.mean, **k), {"weighting": "observation"}),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(function, options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        function(D["y"], groups=D["id"], **options)


def test_a_named_column_is_checked_against_a_shuffled_one():
    with pytest.raises(ValueError, match="different orders"):
        stats.mean("y", groups=D["id"][::-1], data=D)
