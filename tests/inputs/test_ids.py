"""Every form of cluster id, in every place that takes them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skics import cluster_weights, stats
from skics.exceptions import SuspiciousGroupsWarning
from tests.helpers import ESTIMATORS, close, ignore_few_clusters, make

pytestmark = ignore_few_clusters

X, Y, GROUPS = make("logistic")
CONSUMERS = {
    **{kind: lambda g, e=e: e().fit(X, Y, g).summary() for kind, e in ESTIMATORS.items()},
    "weights": cluster_weights,
    "mean": lambda g: stats.mean(X, groups=g),
    "wilcoxon": lambda g: stats.wilcoxon(X["a"], groups=g).pvalue,
    "size test": lambda g: stats.informative_size_test(X["a"], 99, 0, groups=g).pvalue,
    "bootstrap": lambda g: (
        stats.bootstrap((X["a"],), stats.mean, groups=g, n_resamples=9, rng=0).standard_error
    ),
}
each_consumer = pytest.mark.parametrize("consume", CONSUMERS.values(), ids=CONSUMERS)
TEXT = np.array([f"P{g}" for g in GROUPS])
FORMS = {
    "text": TEXT,
    "bytes": TEXT.astype(bytes),
    "text list": TEXT.tolist(),
    "list": GROUPS.tolist(),
    "dates": np.datetime64("2020-01-01") + GROUPS,
    "zoned dates": pd.Series(pd.to_datetime(GROUPS, unit="D", utc=True)),
    "whole floats": GROUPS.astype(float),
    "small integers": (GROUPS * 4 - 120).astype(np.int8),
    "unsigned": GROUPS.astype(np.uint64) + np.uint64(2**63),
    "huge": 10**18 + GROUPS,
    "beyond int64": [10**30 + int(g) for g in GROUPS],
    "negative and sparse": -(GROUPS**3),
    "unused categories": pd.Categorical(GROUPS, categories=range(99, -1, -1)),
    "nullable": pd.Series(10**18 + GROUPS, dtype="Int64"),
    "nullable text": pd.Series(TEXT, dtype="string"),
    "arrow-backed": pd.Series(GROUPS, dtype="int64[pyarrow]"),
    "arrow": pa.array(TEXT),
    "chunked arrow": pa.chunked_array([GROUPS[:9], GROUPS[9:]]),
    "polars": pl.Series(GROUPS),
    "polars categorical": pl.Series(TEXT.tolist(), dtype=pl.Categorical),
    "column": GROUPS[:, None],
    "frame": pd.DataFrame({"id": TEXT}),
    "polars frame": pl.DataFrame({"id": GROUPS}),
    "unrelated index": pd.Series(GROUPS, index=np.arange(len(GROUPS))[::-1] + 5),
}


@each_consumer
def test_all_forms_give_the_result_of_integer_codes(consume):
    expected = consume(GROUPS)
    for name, groups in FORMS.items():
        close(consume(groups), expected, err_msg=name)


def test_booleans():
    close(cluster_weights([True, False, True]), [0.5, 1, 0.5])
    close(cluster_weights(np.array([True, False, True]), weighting="first"), [1, 1, 0])


def with_gaps(values, gap):
    return [gap if row in (3, 8) else value for row, value in enumerate(values)]


GAPS = {
    "None": with_gaps(TEXT, None),
    "NaN": np.array(with_gaps(GROUPS, np.nan)),
    "NaN in text": with_gaps(TEXT, np.nan),
    "NaT": np.array(with_gaps(FORMS["dates"], np.datetime64("NaT", "D"))),
    "NA": pd.array(with_gaps(10**18 + GROUPS, pd.NA), dtype="Int64"),
    "blank": with_gaps(TEXT, "  "),
    "blank category": pd.Categorical(with_gaps(TEXT, "")),
    "polars null": pl.Series(with_gaps((10**18 + GROUPS).tolist(), None)),
    "arrow null": pa.array(with_gaps((10**18 + GROUPS).tolist(), None)),
    "masked": np.ma.array(GROUPS, mask=np.isin(np.arange(len(GROUPS)), [3, 8])),
}


@each_consumer
def test_missing_ids_are_counted_and_located(consume):
    for groups in GAPS.values():
        with pytest.raises(ValueError, match=r"groups has 2 missing.*position 3"):
            consume(groups)


@pytest.mark.parametrize("groups", GAPS.values(), ids=GAPS)
def test_omit_drops_rows_with_missing_ids(groups):
    expected = stats.mean(np.delete(Y, [3, 8]), groups=np.delete(GROUPS, [3, 8]))
    close(stats.mean(Y, groups=groups, nan_policy="omit"), expected)


@each_consumer
@pytest.mark.parametrize("pair", [("P01", "p01 "), (7, "7"), (7.0, "7")])
def test_lookalike_ids_stay_distinct_with_a_warning(consume, pair):
    groups = [pair[g] if g < 2 else f"other {g}" for g in GROUPS]
    with pytest.warns(SuspiciousGroupsWarning, match=f"(?=.*{pair[0]!r})(?=.*{pair[1]!r})"):
        close(consume(groups), consume(GROUPS))


@each_consumer
@pytest.mark.parametrize("form", [np.asarray, list])
def test_fractional_ids_look_like_weights(consume, form):
    with pytest.warns(SuspiciousGroupsWarning, match="look like weights"):
        close(consume(form(1 / (GROUPS + 1))), consume(GROUPS))


def test_ids_too_large_for_floats():
    with pytest.warns(SuspiciousGroupsWarning, match="may have been merged"):
        cluster_weights((10**18 + GROUPS).astype(float))


@each_consumer
def test_ids_must_be_one_column(consume):
    both = np.column_stack([GROUPS, GROUPS])
    for groups in (
        both,
        pd.DataFrame(both),
        pd.MultiIndex.from_arrays(both.T),
        [*map(tuple, both)],
    ):
        with pytest.raises(ValueError, match=r"one level of clustering.*combine"):
            consume(groups)
    with pytest.raises(ValueError, match="Pass the column itself"):
        consume("patient")


@pytest.mark.parametrize("name", sorted(set(CONSUMERS) - {"weights"}))
def test_ids_must_line_up(name):
    with pytest.raises(ValueError, match="groups has length"):
        CONSUMERS[name](GROUPS[1:])
    with pytest.raises(ValueError, match="mismatched"):
        CONSUMERS[name](pd.Series(GROUPS).sample(frac=1, random_state=0))
