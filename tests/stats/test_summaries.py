import itertools
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from skics import stats
from skics.exceptions import DegenerateDataWarning
from tests import definitions
from tests.definitions import exact_quantile, exact_weights, size_weights
from tests.helpers import close, make, tied_samples

LOCATIONS = [
    stats.mean,
    stats.median,
    partial(stats.quantile, q=0.3),
    partial(stats.trim_mean, proportiontocut=0.2),
    stats.hodges_lehmann,
]
SPREADS = [stats.std, stats.sem]
SUMMARIES = [*LOCATIONS, *SPREADS, stats.var]
X, _, GROUPS = make()


@pytest.mark.parametrize("decimals", [0, 9])
def test_singletons_match_numpy_and_scipy(decimals):
    table, alone = X.to_numpy()[:200].round(decimals), {"groups": np.arange(200)}
    close(stats.mean(table, **alone), table.mean(axis=0))
    close(stats.var(table, **alone), table.var(axis=0))
    close(stats.std(table, **alone), table.std(axis=0))
    close(stats.sem(table, **alone), scipy.stats.sem(table, ddof=0))
    close(stats.cov(table, **alone), np.cov(table.T, ddof=0))
    close(stats.corrcoef(table, **alone), np.corrcoef(table.T))
    close(stats.trim_mean(table, 0.1, **alone), scipy.stats.trim_mean(table, 0.1))
    close(stats.median(table, "averaged_inverted_cdf", **alone), np.median(table, axis=0))
    for method in ("inverted_cdf", "averaged_inverted_cdf"):
        q = [0, 0.125, 0.333, 0.5, 1]
        close(
            stats.quantile(table, q, method, **alone), np.quantile(table, q, axis=0, method=method)
        )
    close(stats.rankdata(table, **alone), (scipy.stats.rankdata(table, axis=0) - 0.5) / 200)
    close(
        stats.signed_rank(table, **alone),
        np.sign(table) * (scipy.stats.rankdata(abs(table), axis=0) - 0.5) / 200,
    )
    ours, theirs = stats.ecdf(table[:, 0], **alone), scipy.stats.ecdf(table[:, 0]).cdf
    close([ours.quantiles, ours.probabilities], [theirs.quantiles, theirs.probabilities])
    close(ours.evaluate([-9, 0, 0.5, 9]), theirs.evaluate([-9, 0, 0.5, 9]))


@given(tied_samples(), st.floats(-100, 100), st.floats(0.01, 100))
def test_shift_and_scale(sample, shift, scale):
    x, groups = sample
    for summary in LOCATIONS + SPREADS:
        expected = summary(x, groups=groups) * scale + shift * (summary in LOCATIONS)
        close(summary(x * scale + shift, groups=groups), expected)
    close(stats.rankdata(x * scale + shift, groups=groups), stats.rankdata(x, groups=groups))


@given(tied_samples(), st.randoms(use_true_random=False))
def test_row_order_and_repeating_a_cluster(sample, random):
    x, groups = sample
    rows = [*range(len(x)), *np.flatnonzero(groups == 0)]
    random.shuffle(rows)
    for summary in SUMMARIES:
        close(summary(x[rows], groups=groups[rows]), summary(x, groups=groups))
    for rank in (stats.rankdata, stats.signed_rank):
        close(rank(x[rows], groups=groups[rows]), rank(x, groups=groups)[rows])


@given(tied_samples())
def test_quantiles_on_every_exact_boundary(sample):
    x, groups = sample
    weights = exact_weights(groups)
    for value in np.unique(x):
        q = sum(w for v, w in zip(x, weights, strict=True) if v <= value) / sum(weights)
        lower, upper = exact_quantile(x, weights, q)
        assert stats.quantile(x, float(q), groups=groups) == lower == value
        assert (
            stats.quantile(x, float(q), "averaged_inverted_cdf", groups=groups)
            == (lower + upper) / 2
        )


def test_boundaries_stay_exact_over_many_rows():
    groups = np.arange(30_000).repeat(np.tile([3, 7, 11], 10_000))
    q = np.arange(1, 1000) / 1000
    assert (stats.quantile(groups, q, groups=groups) == np.arange(1, 1000) * 30 - 1).all()
    assert (stats.quantile(groups, q + 1e-13, groups=groups) == np.arange(1, 1000) * 30).all()


@given(tied_samples(), st.sampled_from([0, 0.1, 1e9]), st.sampled_from(["cluster", "observation"]))
def test_hodges_lehmann_equals_the_listed_pairs(sample, jitter, weighting):
    x, groups = sample
    x = x + jitter * np.sin(np.arange(len(x))) ** 9
    w = exact_weights(groups) if weighting == "cluster" else [1] * len(x)
    pairs = [(a, b) for a, b in itertools.combinations(range(len(x)), 2) if groups[a] != groups[b]]
    expected = exact_quantile(
        [(x[a] + x[b]) / 2 for a, b in pairs], [w[a] * w[b] for a, b in pairs], Fraction(1, 2)
    )
    close(stats.hodges_lehmann(x, groups=groups, weighting=weighting), expected[0], rtol=1e-14)


@given(tied_samples(), st.sampled_from(["cluster", "observation", "first"]))
@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
def test_ranks_and_ecdf_follow_their_definitions(sample, weighting):
    x, groups = sample
    first = np.isin(np.arange(len(x)), np.unique(groups, return_index=True)[1]) * 1.0
    weights = {"cluster": size_weights(groups), "observation": np.ones(len(x)), "first": first}[
        weighting
    ]
    options = {"groups": groups, "weighting": weighting}
    close(stats.rankdata(x, **options), definitions.mid_ranks(x, weights))
    result = stats.ecdf(x, **options)
    below = x[:, None] <= result.quantiles
    share, margin = (
        stats.mean(below, **options),
        scipy.stats.norm.ppf(0.9) * stats.sem(below, **options),
    )
    close(result.probabilities, share)
    close(
        result.confidence_interval(0.8), np.clip([share - margin, share + margin], 0, 1), atol=1e-7
    )


def test_first_weighting_ignores_the_other_rows():
    first = np.unique(GROUPS, return_index=True)[1]
    for summary in [*SUMMARIES, stats.cov]:
        close(summary(X, groups=GROUPS, weighting="first"), summary(X.iloc[first], groups=first))


def test_trimming_removes_gross_outliers_entirely():
    x = np.array([-1e300, 1, 2, 3, 4, 5, 6, 7, 8, 1e300])
    close(stats.trim_mean(x, 0.1, groups=np.arange(10)), 4.5)


def test_far_from_zero():
    x = (X["a"] * 1000).round()
    for summary in (stats.var, stats.sem, stats.rankdata, stats.cov):
        close(summary(x + 1e12, groups=GROUPS), summary(x, groups=GROUPS))


def test_ties_by_rounding_but_not_by_crowding_or_smallness():
    ranks = stats.rankdata([0.3 - 0.2, 0.2 - 0.1, 100.3 - 100.2, 5], groups=range(4))
    close(ranks, [0.375, 0.375, 0.375, 0.875])
    for x in (1e15 + np.arange(50) / 4, 10.0 ** np.arange(-40, 10)):
        close(stats.rankdata(x, groups=range(50)), (np.arange(50) + 0.5) / 50)


def test_labels_survive():
    table = X.set_axis(X.index[::-1] + 7)
    for summary in SUMMARIES:
        assert summary(table, groups=GROUPS).index.equals(X.columns)
        assert isinstance(summary(table["a"], groups=GROUPS), float)
        close(summary(pl.from_pandas(X), groups=GROUPS), summary(X, groups=GROUPS))
    for matrix in (
        stats.cov,
        stats.corrcoef,
        stats.describe,
        stats.rankdata,
        partial(stats.quantile, q=[0.1]),
    ):
        assert matrix(table, groups=GROUPS).columns.equals(X.columns)
    assert stats.rankdata(table, groups=GROUPS).index.equals(table.index)
    described = stats.describe(X["b"], groups=GROUPS)["b"]
    for row, summary in {
        "mean": stats.mean,
        "std": stats.std,
        "sem": stats.sem,
        "50%": stats.median,
    }.items():
        close(described[row], summary(X["b"], groups=GROUPS))
    assert described[["count", "n_clusters", "max"]].tolist() == [len(X), 60, X["b"].max()]


def test_omit_drops_rows_before_sizes_are_counted():
    kept = X.index % 3 > 0
    holed = X.assign(a=X["a"].where(kept))
    for summary in SUMMARIES:
        result = summary(holed, groups=GROUPS, nan_policy="omit")
        close(
            result[["a", "b"]],
            [summary(X["a"][kept], groups=GROUPS[kept]), summary(X["b"], groups=GROUPS)],
        )
    close(
        stats.cov(holed, groups=GROUPS, nan_policy="omit"), stats.cov(X[kept], groups=GROUPS[kept])
    )
    ranks = stats.rankdata(holed["a"], groups=GROUPS, nan_policy="omit")
    close(ranks[kept], stats.rankdata(X["a"][kept], groups=GROUPS[kept]))
    assert np.isnan(ranks[~kept]).all()


@pytest.mark.parametrize(
    "summary", [*SUMMARIES, stats.cov, stats.corrcoef, stats.describe, stats.rankdata]
)
def test_bad_input(summary):
    for table, options, message in [
        (X.assign(b=np.nan), {}, "'b'.*NaN.*nan_policy"),
        (X.assign(b=np.inf), {"nan_policy": "omit"}, "'b'.*infinity"),
        (X.assign(b=np.nan), {"nan_policy": "omit"}, "no complete rows"),
        (X.assign(b="1,5"), {}, "'b'.*text"),
        (X, {"nan_policy": "propagate"}, "nan_policy"),
        (X, {"weighting": "size"}, "weighting"),
    ]:
        with pytest.raises(ValueError, match=message):
            summary(table, groups=GROUPS, **options)


def test_bad_arguments():
    with pytest.raises(ValueError, match="q must lie"):
        stats.quantile(X, 25, groups=GROUPS)
    with pytest.raises(ValueError, match="method"):
        stats.median(X, "linear", groups=GROUPS)
    with pytest.raises(ValueError, match="proportiontocut"):
        stats.trim_mean(X, 0.5, groups=GROUPS)
    with pytest.raises(ValueError, match="no complete rows"):
        stats.mean([], groups=[])


def test_what_cannot_be_computed_is_nan():
    for summary in (
        stats.sem,
        stats.hodges_lehmann,
        lambda x, groups: stats.ecdf(x, groups=groups).confidence_interval(),
    ):
        with pytest.warns(DegenerateDataWarning, match="cluster"):
            assert np.isnan(summary([1, 2], groups=[0, 0])).all()
    with pytest.warns(DegenerateDataWarning, match="'b' of X is constant"):
        correlation = stats.corrcoef(X.assign(b=0.1), groups=GROUPS)
    assert pd.isna(correlation).sum().tolist() == [1, 3, 1]
