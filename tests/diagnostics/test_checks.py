"""The checks of a model, and the ICC, against refits and their definitions."""

import numpy as np
import pytest
import scipy.stats
from scipy.special import expit
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skics import cluster_weights, stats
from skics.diagnostics import cluster_influence, proportional_hazards_test, proportional_odds_test
from skics.exceptions import DegenerateDataWarning
from tests.definitions import cluster_sums, jackknife_error, sign_flip_pvalue, with_ones
from tests.helpers import EVERY_MODEL, Cox, Linear, Ordinal, close, make, make_frame


def test_proportional_hazards_with_ties_strata_and_entry():
    X, y, ids = make("cox", n_clusters=40)
    time, event = np.ceil(y[:, 0] * 8), y[:, 1] > 0
    rows = {"entry": np.floor(time / 2) * (ids % 3 == 0), "strata": np.arange(len(y)) % 2}
    model, y, x, w = (
        Cox(ties="breslow"),
        np.column_stack([time, event]),
        X.to_numpy(),
        cluster_weights(ids),
    )
    risk = w * np.exp(clone(model).fit(X, y, ids, **rows).predict(X))
    scores, hessians, survival = np.zeros((2, len(y), 3)), np.zeros((2, 3, 3)), 1.0
    for t in np.unique(time[event]):
        is_at_risk, has_event = (rows["entry"] < t) & (t <= time), event & (time == t)
        for is_in in (rows["strata"] == 0, rows["strata"] == 1):
            if mass := w @ (has_event & is_in):
                chances = risk * is_at_risk * is_in / (risk @ (is_at_risk & is_in))
                centred, g = x - chances @ x, np.array([1, 1 - survival])[:, None, None]
                scores += g * (w * has_event * is_in - mass * chances)[:, None] * centred
                hessians += g * mass * (centred.T * chances) @ centred
        survival *= 1 - w @ has_event / (w @ is_at_risk)
    vectors = cluster_sums(scores[1] - scores[0] @ np.linalg.solve(*hessians), ids)
    expected = [sign_flip_pvalue(vectors[:, k]) for k in ([0], [1], [2], [0, 1, 2])]
    for one in (model, make_pipeline(StandardScaler(), model)):
        close(
            proportional_hazards_test(one, X, y, groups=ids, **rows)["pvalue"], expected, rtol=1e-5
        )


def test_proportional_odds_by_whole_terms():
    d = make_frame("ordinal").assign(w=lambda d: 1 + d.index % 2)
    model, rows = Ordinal(formula="y ~ arm + a"), {"groups": "id", "sample_weight": "w"}
    fit, w = clone(model).fit(d, **rows), cluster_weights(d["id"]) * d["w"].to_numpy()
    Z, found = with_ones(np.column_stack([d["arm"] == "low", d["arm"] == "mid", d["a"]])), []
    for k, threshold in enumerate(fit.thresholds_):
        p = expit(threshold - Z[:, 1:] @ fit.coef_)
        scores = cluster_sums(Z * (w * ((d["y"] <= k).to_numpy() - p))[:, None], d["id"].to_numpy())
        found.append(scores @ np.linalg.inv((Z.T * w * p * (1 - p)) @ Z))
    expected = [sign_flip_pvalue((found[1] - found[0])[:, k]) for k in ([1, 2], [3], [1, 2, 3])]
    table = proportional_odds_test(model, d, **rows)
    assert table.index.tolist() == ["arm", "a", "all"]
    close(table["pvalue"], expected, rtol=1e-5)


def test_both_find_a_real_departure():
    rng, ids = np.random.default_rng(0), np.arange(100).repeat(4)
    X = np.column_stack([ids % 2, rng.normal(size=400)])
    time = rng.exponential(size=400) ** (1 + X[:, 0])
    y = np.digitize(rng.logistic(size=400) * (1 + 2 * X[:, 0]), [-1.5, 0, 1.5])
    for table in (
        proportional_hazards_test(Cox(), X, np.column_stack([time, time > 0]), groups=ids),
        proportional_odds_test(Ordinal(), X, y, groups=ids),
    ):
        assert (table["pvalue"] < 0.001).tolist() == [True, False, True]


def test_refusals_and_aliases():
    X, y, ids = make("ordinal")
    for test in (proportional_hazards_test, proportional_odds_test):
        with pytest.raises(ValueError, match="got ClusterWeightedLinearRegression"):
            test(Linear(), X, y, groups=ids)
    with pytest.raises(ValueError, match="only the two levels"):
        proportional_odds_test(Ordinal(), X, y > 0, groups=ids)
    with pytest.warns(DegenerateDataWarning, match="Aliased|tests of 'twice'"):
        table = proportional_odds_test(Ordinal(), X.assign(twice=2 * X["a"]), y, groups=ids)
    close(table.drop("twice"), proportional_odds_test(Ordinal(), X, y, groups=ids))


def test_influence_is_the_change_on_deletion():
    d = make_frame(n_clusters=15).assign(id=lambda d: "P" + d["id"].astype(str))
    d = d.assign(a=d["a"].mask(d["id"] == "P3"), w=d["id"] != "P5")
    model, rows = (
        Linear(formula="y ~ a + arm", nan_policy="omit"),
        {"groups": "id", "sample_weight": "w"},
    )
    table, whole = cluster_influence(model, d, **rows), clone(model).fit(d, **rows).params_
    assert (table.index.name, set(d["id"]) - set(table.index)) == ("id", {"P3", "P5"})
    close(table, [whole - model.fit(d[d["id"] != k], **rows).params_ for k in table.index])


@pytest.mark.parametrize("kind", EVERY_MODEL)
def test_influences_make_cr3(kind):
    X, y, ids = make(kind)
    table = cluster_influence(EVERY_MODEL[kind](groups_column="id"), X.assign(id=ids), y)
    close(table.T @ table, EVERY_MODEL[kind](cov_type="CR3").fit(X, y, ids).params_cov_)


@pytest.mark.parametrize("by", [None, "t"])
def test_icc(by):
    d = make_frame().assign(t=lambda d: d["id"] % 2)
    each = (
        d.groupby("id")
        .agg(m=("y", "mean"), v=("y", "var"), n=("y", "size"), t=("t", "max"))
        .dropna()
    )
    shift = np.mean(1 / each["n"])

    def ratio(kept):
        some, levels = each[kept], each["t"][kept] * (by is not None)
        spread = ((some["m"] - some["m"].groupby(levels).transform("mean")) ** 2).sum()
        return (spread / (len(some) - levels.nunique()) - (some["v"] / some["n"]).mean()) / some[
            "v"
        ].mean()

    whole, df = ratio(each["n"] > 0), len(each) - 1 - (by is not None)
    error = jackknife_error(lambda kept: np.log(ratio(kept) + shift), each.index.to_numpy())
    ratios = (whole + shift) * np.exp(scipy.stats.t.ppf([0.025, 0.975], df) * error) - shift
    result = stats.icc("y", by=by, groups="id", data=d)
    close([result.estimate, *result.confidence_interval()], [r / (1 + r) for r in (whole, *ratios)])
    close(result.confidence_interval(1 - result.pvalue).low, 0, atol=1e-9)


def test_icc_needs_clusters_and_their_levels():
    d = make_frame()
    with pytest.raises(ValueError, match="Every cluster has one row"):
        stats.icc(d["y"], groups=d.index)
    with pytest.raises(ValueError, match="same in all the rows"):
        stats.icc("y", by="arm", groups="id", data=d)
    with pytest.warns(DegenerateDataWarning, match="ICC"):
        assert np.isnan(stats.icc("c", groups="id", data=d).confidence_interval()).all()
