"""Curves by level, with entry and competing causes, against their definitions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skics import cluster_weights, stats
from skics.exceptions import DegenerateDataWarning, FewClustersWarning, SuspiciousGroupsWarning
from tests.definitions import cluster_sums, dense_df_of_means
from tests.helpers import Cox, classes_named, close, numerical_influences, peak_memory

TIMES, FUNCTIONS = [0.3, 1.2, 0.75], ["kaplan_meier", "nelson_aalen", "cumulative_incidence"]
few = pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")


def make_rows(seed=0, n_clusters=30):
    rng = np.random.default_rng(seed)
    ids = np.arange(n_clusters).repeat(rng.integers(2, 9, n_clusters))
    d = pd.DataFrame({"id": ids, "arm": rng.choice(["a", "b"], len(ids))})
    d["time"] = np.ceil(rng.exponential(15, len(d))) / 10
    d["entry"] = np.floor(d["time"] * 10 * rng.random(len(d)) * (rng.random(len(d)) < 0.3)) / 10
    d["cause"] = rng.choice(3, len(d), p=[0.3, 0.4, 0.3])
    return d.assign(event=d["cause"] > 0)


D = make_rows()


def estimated(name, d=D, **options):
    outcome = "cause" if name == "cumulative_incidence" else "event"
    options = {"by": "arm", "entry": "entry"} | options
    return getattr(stats, name)("time", outcome, groups="id", data=d, **options)


def by_definition(name, d, weights, points):
    """Return the values at some points, by arm and then by cause."""
    found, (time, entry, cause) = [], d[["time", "entry", "cause"]].to_numpy().T
    for arm in "ab":
        w, steps = weights * (d["arm"] == arm).to_numpy(), np.unique(time[d["arm"] == arm])[:, None]
        at_risk = ((entry < steps) & (steps <= time)) @ w
        rates = [((time == steps) & (cause == k)) @ w / at_risk for k in (1, 2)]
        survival = np.cumprod(1 - sum(rates))
        curves = {
            "kaplan_meier": [np.append(1, survival)],
            "nelson_aalen": [np.append(0, np.cumsum(sum(rates)))],
            "cumulative_incidence": [
                np.append(0, np.cumsum(np.append(1, survival[:-1]) * r)) for r in rates
            ],
        }[name]
        found += [curve[np.searchsorted(steps[:, 0], points, "right")] for curve in curves]
    return np.array(found)


@pytest.mark.slow
@few
@pytest.mark.filterwarnings("ignore:Delayed entry")
@pytest.mark.parametrize("name", FUNCTIONS)
@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_values_and_influences(name, seed):
    d = make_rows(seed)
    result, weights = estimated(name, d), cluster_weights(d["id"])

    def values(factors):
        return by_definition(name, d, weights * factors, TIMES).ravel()

    moves, table = numerical_influences(values, d["id"]), result.summary(TIMES)
    close(result.at(TIMES).estimate, values(1))
    close(result.at(TIMES).cov, moves.T @ moves, atol=1e-9)
    close(table[["estimate", "std_error"]].T, [values(1), np.linalg.norm(moves, axis=0)], atol=1e-8)
    close(table, result.at(TIMES).summary().assign(n_at_risk=table["n_at_risk"])[list(table)])
    close(result.evaluate(TIMES).ravel(), values(1))
    if name != "nelson_aalen":
        middles = np.arange(25) * 0.05 + 0.025

        def areas(factors):
            return by_definition(name, d, weights * factors, middles).sum(axis=1) * 0.05

        moves = numerical_influences(areas, d["id"])
        close(result.restricted_mean(1.25).estimate, areas(1))
        close(result.restricted_mean(1.25).cov, moves.T @ moves, atol=1e-9)


@few
@pytest.mark.parametrize(("cov_type", "power"), [("CR1", 0), ("CR2", 0.5), ("CR3", 1)])
def test_corrections(cov_type, power):
    weights, is_first = cluster_weights(D["id"]), (D["arm"] == "a").to_numpy()
    moves = numerical_influences(
        lambda f: by_definition("kaplan_meier", D, weights * f, [0.3])[0, 0], D["id"]
    )
    shares = cluster_sums(weights * is_first, D["id"].to_numpy()) / (weights @ is_first)
    error = (
        np.linalg.norm(moves / (1 - shares) ** power) * (30 / 29 if cov_type == "CR1" else 1) ** 0.5
    )
    result = estimated("kaplan_meier", cov_type=cov_type)
    parts, own = np.zeros(len(D)), weights * is_first
    for time in np.unique(D["time"][is_first & (D["event"] > 0) & (D["time"] <= 0.3)]):
        at_risk = own * ((D["entry"] < time) & (time <= D["time"]))
        events = at_risk @ ((D["time"] == time) & (D["event"] > 0))
        parts = parts + at_risk * events / at_risk.sum() ** 2 / (at_risk.sum() - events)
    parts = cluster_sums(np.asarray(parts), D["id"].to_numpy())
    df = dense_df_of_means(parts[:, None], [1]) if cov_type == "CR2" else 29
    close(result.at(0.3).summary().iloc[0][["std_error", "df"]], [error, df])
    close(result.summary(0.3).iloc[0]["std_error"], error)


@few
def test_the_same_verbs_give_a_row_for_each_level():
    both = estimated("kaplan_meier")
    sized = D.assign(size=D.groupby("id")["id"].transform("size"))
    for at, (arm, rows) in enumerate(sized.groupby("arm")):
        alone = estimated("kaplan_meier", rows, by=None, cluster_size="size")
        close(both.summary().loc[arm], alone.summary())
        close(both.survival[at], alone.evaluate(both.times))
        assert both.median[arm] == alone.median
        assert tuple(limit[arm] for limit in both.median_interval()) == alone.median_interval()
        expected = [((rows["entry"] < t) & (t <= rows["time"])).sum() for t in TIMES]
        assert alone.summary(TIMES)["n_at_risk"].tolist() == expected
    assert classes_named(both) == {"skics.stats.KaplanMeierResult"}
    assert repr(pickle.loads(pickle.dumps(both)).at(TIMES)) == repr(both.at(TIMES))


def test_causes():
    names = pd.Categorical.from_codes(D["cause"], ["well", "relapse", "death"], ordered=True)
    named = estimated("cumulative_incidence", D.assign(cause=names), by=None)
    assert named.at(0.3).estimate.index.unique("cause").tolist() == ["relapse", "death"]
    total = named.evaluate(TIMES).sum(axis=0) + estimated("kaplan_meier", by=None).evaluate(TIMES)
    close(total, 1)
    for cause in (names.astype(str), D["cause"] / 2, pd.Categorical(D["cause"], [1, 0, 2])):
        with pytest.raises(ValueError, match="first level means censoring"):
            estimated("cumulative_incidence", D.assign(cause=cause))
    with pytest.raises(ValueError, match="cumulative_incidence"):
        estimated("kaplan_meier", D.assign(event=D["cause"]))


def test_what_the_data_cannot_say():
    result = estimated("kaplan_meier")
    with pytest.raises(ValueError, match="beyond the follow-up"):
        result.restricted_mean(99)
    with pytest.raises(ValueError, match="needs kaplan_meier"):
        estimated("nelson_aalen").restricted_mean(1)
    with pytest.warns(DegenerateDataWarning, match="beyond follow-up"):
        assert result.at(99).summary()["estimate"].isna().tolist() == [True, False]  # b reached 0
    with pytest.warns(FewClustersWarning, match="at risk"):
        result.summary(4)
    with pytest.warns(DegenerateDataWarning, match="empty or tiny at time 2"):
        stats.kaplan_meier([2, 5, 6], [0, 1, 0], entry=[0, 3, 3], groups=[1, 2, 3])
    # No event in 40 clusters of one: the exact binomial limit.
    early = stats.kaplan_meier(np.arange(1, 41), np.ones(40), groups=np.arange(40)).summary(0.5)
    close(early[["ci_low", "ci_high"]].iloc[0], [0.025 ** (1 / 40), 1])


def test_the_mean_number_of_recurrent_events():
    ids = np.arange(40).repeat(1 + np.arange(40) % 4)
    d = pd.DataFrame({"id": ids, "event": np.diff(ids, append=99) == 0})
    d["entry"] = d.groupby("id").cumcount()
    d["time"] = np.where(d["event"], d["entry"] + 1, 5)
    close(estimated("nelson_aalen", d, by=None, cluster_size=1).evaluate(5), 1.5)
    close(estimated("nelson_aalen", d, by=None, members="id").evaluate(5), 1.5)
    with pytest.warns(SuspiciousGroupsWarning, match="members="):
        estimated("nelson_aalen", d, by=None)


def test_the_pooled_variance_of_pairs_is_that_of_a_sign_test():
    """In each pair one row fails, while the other is still at risk."""
    pairs, is_exposed = np.arange(200).repeat(2), np.arange(400) % 2
    fails = is_exposed == (pairs < 115)
    rows = {"by": is_exposed, "strata": pairs, "groups": pairs, "variance": "pooled"}
    close(stats.logrank(2 - fails, fails, **rows).statistic, (115 - 85) ** 2 / 200)
    close(stats.logrank(2 - fails, np.ones(400), **rows).statistic, (115 - 85) ** 2 / 200, rtol=0.3)


def test_logrank_adds_its_scores_over_strata():
    d = D.assign(site=D["id"] % 3)
    rows, weights = {"groups": "id", "entry": "entry", "strata": "site"}, cluster_weights(d["id"])
    time, entry, event, site, x = (
        d[k].to_numpy() for k in ("time", "entry", "event", "site", "arm")
    )

    def score(factors):
        w = weights * factors
        at_risk = (entry < time[:, None]) & (time[:, None] <= time) & (site == site[:, None])
        return (w * event) @ ((x == "b") - at_risk @ (w * (x == "b")) / (at_risk @ w))

    result = stats.logrank("time", "event", by="arm", data=d, variance="robust", **rows)
    close(result.statistic, score(1) ** 2 / np.sum(numerical_influences(score, d["id"]) ** 2))
    fit = Cox(formula="Surv(time, event) ~ arm", ties="breslow").fit(d, **rows)
    assert np.sign(fit.coef_[0]) == np.sign(score(1))


def test_the_plot():
    lines = estimated(
        "cumulative_incidence", D.assign(arm=D["arm"].map({"a": "_a", "b": "$b$"}))
    ).plot(risk_table=True)
    ax = lines[0].axes
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()][::2] == [
        "$b$, cause 1",
        "_a, cause 1",
    ]
    assert len(ax.collections) == 4
    assert ax.get_ylim()[0] == 0
    counts = {(t.get_position()[0], t.get_text()) for t in ax.child_axes[1].get_xticklabels()}
    rows = D[D["arm"] == "a"]
    for tick in ax.get_xticks()[2:-1]:
        assert (tick, str(((rows["entry"] < tick) & (tick <= rows["time"])).sum())) in counts


def test_memory_is_linear_in_the_rows():
    rng = np.random.default_rng(0)
    time, ids = rng.exponential(size=50_000), rng.integers(5000, size=50_000)

    def run():
        stats.cumulative_incidence(time, np.arange(50_000) % 3, by=ids % 2, groups=ids).at([0.5, 1])

    assert peak_memory(run) < 500 * len(time)
