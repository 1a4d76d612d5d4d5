"""Tests of categories and of spread, the weightings of the tests of means, and Table 1."""

import re
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats

from skics import cluster_weights, stats
from skics.exceptions import DegenerateDataWarning
from tests.definitions import (
    cluster_sums,
    exact_quantile,
    exact_weights,
    jackknife_error,
    least_squares,
    sign_flip_pvalue,
    size_weights,
    with_ones,
)
from tests.helpers import close, make_frame

D = make_frame().assign(grade=lambda d: np.digitize(d["y"], [-1, 1]), odd=lambda d: d["id"] % 2)
IDS = D["id"].to_numpy()
WEIGHTS = size_weights(IDS)


@pytest.mark.parametrize("weighting", ["cluster", "observation"])
def test_means_as_the_regression_weights_them(weighting):
    by, weights = D["a"] > 0.3, cluster_weights(IDS, weighting=weighting)

    def difference(kept):
        return -least_squares(with_ones(by), D["y"].to_numpy(), weights * kept)[1]

    result = stats.ttest_ind(D["y"], by=by, groups=IDS, weighting=weighting)
    close(
        [result.estimate, result.standard_error],
        [difference(True), jackknife_error(difference, IDS)],
    )
    close(stats.f_oneway(D["y"], by=by, groups=IDS, weighting=weighting).pvalue, result.pvalue)


def test_levene():
    medians = {k: stats.median(part["y"], groups=part.index) for k, part in D[:151].groupby("odd")}
    alone = stats.levene(D["y"][:151], by=D["odd"][:151], groups=range(151))
    close(alone.estimate, (D["y"] - D["odd"].map(medians))[:151].abs().groupby(D["odd"]).mean())
    assert stats.levene(D["y"] * (1 + 3 * D["odd"]), by=D["odd"], groups=IDS).pvalue < 0.001
    close(
        *(
            stats.levene(y, by=D["arm"], groups=IDS).pvalue
            for y in (D["y"], D["y"] + 9 * (D["arm"] == "low"))
        )
    )


def test_chisquare():
    two = stats.chisquare(D["y"] > 0, {True: 0.4, False: 0.6}, groups=IDS)
    mean = stats.ttest_1samp(D["y"] > 0, 0.4, groups=IDS)
    close(
        [two.pvalue, two.estimate[1], two.standard_error[1]],
        [mean.pvalue, mean.estimate, mean.standard_error],
    )
    for p in ([0.5, 0.5], [0.2, 0.2, 0.2], {0: 0.5, 1: 0.2, 7: 0.3}):
        with pytest.raises(ValueError, match="p must hold"):
            stats.chisquare(D["grade"], p, groups=IDS)
    with pytest.warns(DegenerateDataWarning, match="x has a level seen in one cluster"):
        assert np.isnan(
            stats.chisquare(D["grade"].mask(IDS == 0, 9), groups=IDS, variance="robust").pvalue
        )


@pytest.mark.parametrize("by", ["arm", "odd"])
def test_contingency_against_its_definition(by):
    left, right = (pd.get_dummies(D[name]).to_numpy(float) for name in ("grade", by))
    left, right = (part - np.average(part, 0, WEIGHTS) for part in (left, right))
    products = np.einsum("n,na,nb->nab", WEIGHTS, left, right).reshape(len(D), -1)
    expected = sign_flip_pvalue(cluster_sums(products, IDS))
    close(
        stats.chi2_contingency(D["grade"], by=D[by], groups=IDS, variance="robust").pvalue, expected
    )
    holed = pd.concat([D, D[:5].assign(grade=np.nan)], ignore_index=True)
    close(
        stats.chi2_contingency(
            holed["grade"], by=holed[by], groups=holed["id"], nan_policy="omit", variance="robust"
        ).pvalue,
        expected,
    )


def test_contingency_of_many_singletons_is_near_pearsons():
    x, by = np.random.default_rng(0).integers(3, size=(2, 5000))
    theirs = scipy.stats.chi2_contingency(pd.crosstab(x, by)).pvalue
    close(stats.chi2_contingency(x, by=by, groups=range(5000)).pvalue, theirs, atol=0.02)


@pytest.mark.parametrize("form", [lambda d: d, pl.from_pandas])
def test_table_one(form):
    frame = D[["id", "a", "b", "arm", "odd"]].assign(high=D["c"] > 0, b=D["b"].mask(D.index < 7))
    table = stats.table_one(form(frame), groups="id", by="arm", medians=["b"])
    low = (D["arm"] == "low").to_numpy()
    assert table.columns.tolist() == ["Overall", "high", "low", "mid"]
    assert table["low"][:2].tolist() == [str(low.sum()), str(len(set(IDS[low])))]
    mean = np.average(D["a"], weights=WEIGHTS * low)
    spread = np.average((D["a"] - mean) ** 2, weights=WEIGHTS * low) ** 0.5
    shown = [
        float(number) for number in re.findall(r"-?[\d.]+", table.loc[("a", "mean (SD)"), "low"])
    ]
    close(shown, [mean, spread], atol=0.05)
    median = stats.median(frame["b"], groups=IDS, nan_policy="omit")
    close(float(table.loc[("b", "median (Q1 to Q3)"), "Overall"].split()[0]), median, atol=0.05)
    assert table.loc[("b", "(missing rows)")].tolist() == ["7", "2", "3", "2"]
    assert table.loc[("odd", "1"), "Overall"] == "50.0%"
    assert (
        table.loc[("high", "True"), "low"] == f"{np.average(D['c'] > 0, weights=WEIGHTS * low):.1%}"
    )
    assert stats.table_one(form(frame), groups=IDS, weighting="first").iloc[0, 0] == "60"
    with pytest.raises(ValueError, match="numbers as text"):
        stats.table_one(frame.assign(a="1,5"), groups="id")


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
def test_levene_measures_from_the_weighted_medians(pbc):
    x, by, ids = (pbc.frame[name].to_numpy() for name in ("bili", "sex", "id"))
    weights, distances = np.array(exact_weights(ids)), np.empty(len(x))
    for rows in (by == "f", by == "m"):
        distances[rows] = abs(x[rows] - exact_quantile(x[rows], weights[rows], Fraction(1, 2))[0])
    expected = stats.f_oneway(distances, by=by, groups=ids, weighting="cluster")
    close(stats.levene(x, by=by, groups=ids).estimate, expected.estimate)
