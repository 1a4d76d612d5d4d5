"""The Cox model, against a version that loops over the steps of the partial likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skics.diagnostics import weighting_test
from skics.exceptions import DegenerateDataWarning, SeparationWarning
from tests.definitions import cluster_sums, sign_flip_pvalue, size_weights
from tests.helpers import (
    Cox,
    Resampler,
    check_sandwich,
    close,
    failed_checks,
    ignore_few_clusters,
    make,
    peak_memory,
    same_fit,
)

pytestmark = ignore_few_clusters


def make_times(n_clusters=40, seed=0, tied=True):
    X, _, groups = make(n_clusters=n_clusters, seed=seed, largest=6)
    rng = np.random.default_rng(seed)
    time = rng.exponential(np.exp(-X @ [0.5, -0.3, 0.2]))
    time = np.ceil(4 * time) if tied else time
    return X.assign(
        time=time,
        event=rng.random(len(X)) < 0.7,
        start=np.floor(time * rng.random(len(X)) * 0.9) if tied else time * rng.random(len(X)) / 2,
        site=rng.choice(["x", "y"], len(X)),
        id=groups,
    )


def by_steps(d, beta, weights, ties="efron", entry=None, strata=None):
    """Return each cluster's score and Hessian, and each step's stratum, time and log hazard."""
    x, time, event = d[["a", "b", "c"]].to_numpy(), d["time"].to_numpy(), d["event"].to_numpy()
    start, site = (
        d[entry].to_numpy() if entry else -np.inf,
        d[strata].to_numpy() if strata else 0 * time,
    )
    scores, hessians, steps = np.zeros(x.shape), np.zeros((*x.shape, 3)), []
    for stratum, t in sorted(set(zip(site[event], time[event], strict=True))):
        at_risk, dying = (
            (site == stratum) & (start < t) & (time >= t),
            (site == stratum) & (time == t) & event,
        )
        n_steps = dying.sum() if ties == "efron" else 1
        for k in range(n_steps):
            present = weights * (at_risk - dying * k / n_steps)
            log_risk = np.where(at_risk, x @ beta, -np.inf)
            total = logsumexp(log_risk, b=present)
            share, mass = present * np.exp(log_risk - total), weights[dying].sum() / n_steps
            centred = x - share @ x
            scores += (weights * dying / n_steps - mass * share)[:, None] * centred
            hessians += np.einsum("n,na,nb->nab", mass * share, centred, centred)
            steps.append((stratum, t, np.log(mass) - total))
    return (
        cluster_sums(scores, d["id"].to_numpy()),
        cluster_sums(hessians, d["id"].to_numpy()),
        steps,
    )


def cox(right="a + b + c", **options):
    return Cox(formula=f"Surv(time, event) ~ {right}", **options)


D = make_times()
each_layout = pytest.mark.parametrize(
    "rows", [{}, {"entry": "start"}, {"entry": "start", "strata": "site"}]
)


@each_layout
@pytest.mark.parametrize("cov_type", ["CR0", "CR2", "CR3"])
@pytest.mark.parametrize(("ties", "tied"), [("efron", True), ("breslow", True), ("efron", False)])
def test_against_the_definition(rows, cov_type, ties, tied):
    d = make_times(tied=tied).assign(w=lambda d: 1 + d.index % 3)
    model = cox(ties=ties, cov_type=cov_type).fit(d, groups="id", sample_weight="w", **rows)
    weights = d["w"].to_numpy() * size_weights(d["id"].to_numpy())
    scores, hessians, steps = by_steps(d, model.coef_, weights, ties, **rows)
    check_sandwich(model, scores, hessians)
    times, new = [-1, 1, 2.5, 1000], d[:6]
    sites = new["site"] if "strata" in rows else [0] * 6
    hazard = [
        [sum(np.exp(h) for s, t, h in steps if s == site and t <= end) for end in times]
        for site in sites
    ]
    expected = np.exp(-np.array(hazard) * np.exp(model.predict(new))[:, None])
    close(
        pickle.loads(pickle.dumps(model)).predict_survival(new, times, strata=rows.get("strata")),
        expected,
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_singletons_against_statsmodels(ties):
    X = D[["a", "b", "c"]]
    theirs = sm.PHReg(D["time"], X, D["event"], strata=D["site"], ties=ties).fit()
    close(cox(ties=ties).fit(D, groups=D.index, strata="site").coef_, theirs.params, rtol=1e-5)


@each_layout
def test_concordance(rows):
    model, w = (
        cox("I(a > 0) + I(b > 0)").fit(D, groups="id", **rows),
        size_weights(D["id"].to_numpy()),
    )
    time, event, risk = D["time"].to_numpy(), D["event"].to_numpy(), model.predict(D).round(9)
    pairs = event[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~event))
    if "entry" in rows:
        pairs &= D["start"].to_numpy() < time[:, None]
    if "strata" in rows:
        pairs &= np.equal.outer(*[D["site"].to_numpy()] * 2)
    expected = np.average((1 + np.sign(risk[:, None] - risk)) / 2, weights=np.outer(w, w) * pairs)
    close(model.score(D, groups="id", **rows), expected)


def test_forms_of_y_and_rounded_times():
    X, expected = D[["a", "b", "c"]], cox().fit(D, groups="id")
    records = np.array(
        list(zip(D["event"], D["time"], strict=True)), dtype=[("e", bool), ("t", float)]
    )
    blurred = np.column_stack([(D["time"] / 10 + D.index) - D.index, D["event"]])
    for y in (D[["time", "event"]], records, blurred):
        same_fit(Cox().fit(X, y, D["id"]), expected)
    same_fit(cox().fit(D, records, "id"), expected)
    same_fit(cox().fit(D.sample(frac=1, random_state=0), groups="id"), expected)
    close(
        cox().fit(D.assign(a=(D["a"] * 1e3).round() + 1e12), groups="id").coef_se_[1:],
        expected.coef_se_[1:],
        rtol=1e-3,
    )
    assert "Hazard ratio" in str(expected.report(exponentiate=True))


def test_splitting_rows_at_entry_changes_nothing():
    d = make_times(tied=False).assign(start=0.0, n=lambda d: d.groupby("id")["a"].transform("size"))
    late = d[d["time"] > 0.5]
    split = pd.concat(
        [
            d.assign(time=d["time"].clip(upper=0.5), event=d["event"] & (d["time"] <= 0.5)),
            late.assign(start=0.5),
        ]
    )
    for cov_type in ("CR0", "CR2"):
        model = cox(cov_type=cov_type)
        close(
            clone(model).fit(split, groups="id", entry="start", cluster_size="n").summary(),
            model.fit(d, groups="id").summary(),
        )


@each_layout
@pytest.mark.parametrize("size", [-1e5, -5e3, 5e3, 1e5, -1e7])
def test_risks_beyond_the_range_of_floats(rows, size):
    d = D.copy()
    # The row's outcome agrees with its enormous or tiny risk.
    d.loc[0, ["a", "time", "start", "event"]] = [size, 2.5 if rows else 0.5, 2.2, size > 0]
    model = cox(cov_type="CR3").fit(d, groups="id", **rows)
    assert abs(model.coef_[0] * size) > 750
    check_sandwich(
        model, *by_steps(d, model.coef_, size_weights(d["id"].to_numpy()), **rows)[:2], rtol=1e-5
    )
    assert np.isfinite(model.predict_survival(d, [1, 3], strata=rows.get("strata"))).all()


@pytest.mark.parametrize("cov_type", ["CR0", "CR2", "CR3"])
@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
def test_degenerate_terms(cov_type):
    def lost(right, d, message, **rows):
        with pytest.warns(DegenerateDataWarning, match=message):
            model = cox(right, cov_type=cov_type).fit(d, groups="id", **rows)
        return model.summary().query("pvalue.isna()").index.tolist(), model

    level = D["id"] < 8
    names, model = lost(
        "a + level", D.assign(level=level, event=D["event"] & ~level), "separation.*'level'"
    )
    assert names == ["level"]
    close(model.coef_[0], cox("a").fit(D[~level], groups="id").coef_)
    assert lost("a + rare", D.assign(rare=D["id"] == D["id"].mode()[0]), "Only one cluster")[0] == [
        "rare"
    ]
    assert lost("site + a", D, "Aliased", strata="site")[0] == ["site[T.y]"]
    assert lost("time", make_times(300, tied=False), "separation")[0] == ["time"]


@pytest.mark.parametrize(
    ("left", "rows", "message"),
    [
        ("Surv(time, event + 1)", {}, "holds 1, 2.*status == 2"),
        ("Surv(time, id % 3)", {}, "holds 0, 1, 2"),
        ("Surv(event, time)", {}, "time comes first"),
        ("time", {}, "a time and an event"),
        ("Surv(time, event * 0)", {}, "no events"),
        ("Surv(time, event)", {"entry": "time"}, "entry is not before"),
        ("Surv(start, time, event)", {}, "entry="),
    ],
)
def test_refusals(left, rows, message):
    with pytest.raises(ValueError, match=message):
        Cox(formula=f"{left} ~ a").fit(D, groups="id", **rows)


def test_new_strata():
    model = cox().fit(D, groups="id", strata="site")
    with pytest.raises(ValueError, match="strata must be given"):
        model.predict_survival(D, 1)
    with pytest.raises(ValueError, match="level 'z'"):
        model.predict_survival(D[:1], 1, strata=["z"])


def test_in_searches_diagnostics_and_the_resampler(routing):
    X, y, ids = D[["a", "b", "c"]], D[["time", "event"]], D["id"]
    search = GridSearchCV(Cox(), {}, cv=GroupKFold(2))
    close(search.fit(X, y, groups=ids).predict(X), cox().fit(D, groups="id").predict(D))
    close(
        make_pipeline(StandardScaler(with_mean=False), Cox()).fit(X, y, groups=ids).predict(X),
        search.predict(X),
    )
    rows = {"entry": D["start"], "strata": D["site"]}
    alone, direct = Resampler(Cox(), n_resamples=2), Cox(cov_type="CR3")
    same_fit(alone.fit(X, y, D.index, **rows), direct.fit(X, y, D.index, **rows))
    close(alone.score(X, y, D.index, **rows), direct.score(X, y, D.index, **rows))
    beta, influences = Cox(weighting="observation").fit(X, y, ids).coef_, []
    for weights in (size_weights(ids.to_numpy()), np.ones(len(D))):
        scores, hessians, _ = by_steps(D, beta, weights)
        influences.append(scores @ np.linalg.inv(hessians.sum(axis=0)))
    close(
        weighting_test(Cox(), X, y, groups=ids, variance="robust").pvalue,
        sign_flip_pvalue(np.subtract(*influences)),
    )


def test_a_pilot_fit_and_linear_memory(monkeypatch):
    d = make_times(6000, tied=False)
    direct = cox(cov_type="CR2")
    assert peak_memory(lambda: direct.fit(d, groups="id").summary()) < 1000 * len(d)
    monkeypatch.setattr("skics._fitting.solver._PILOT_ROWS", 1000)
    same_fit(cox(cov_type="CR2").fit(d, groups="id"), direct)


class AllEvents(Cox):
    """Takes scikit-learn's one column as the times. Breslow's ties treat repeats as weights."""

    def fit(self, X, y=None, groups=None, *, sample_weight=None):
        return super().fit(X, self.with_events(y), groups, sample_weight=sample_weight)

    def score(self, X, y=None, groups=None, *, sample_weight=None):
        return super().score(X, self.with_events(y), groups, sample_weight=sample_weight)

    @staticmethod
    def with_events(y):
        return None if y is None else np.column_stack([np.asarray(y), np.ones(len(np.asarray(y)))])


@pytest.mark.filterwarnings("ignore::skics.exceptions.MissingGroupsWarning")
@pytest.mark.filterwarnings("ignore::skics.exceptions.DegenerateDataWarning")
def test_estimator_checks():
    # Two checks cannot apply. They compare weights with repeats on 15 rows of 30 features, where
    # no finite estimate exists. The next test does that on data that have one.
    failed = failed_checks(AllEvents(ties="breslow"))
    assert [name for name in failed if "sample_weight_equivalence" not in name] == []


def test_under_breslow_a_weight_is_a_repeat():
    model, counts = cox(ties="breslow", weighting="observation"), D.index % 3
    repeated = clone(model).fit(D.loc[D.index.repeat(counts)], groups="id")
    same_fit(model.fit(D, groups="id", sample_weight=counts), repeated)


@each_layout
@settings(max_examples=12)
@given(st.integers(0, 1000), st.booleans())
def test_a_level_whose_events_all_come_last_is_separated(rows, seed, alone):
    d = make_times(seed=seed).assign(level=lambda d: d["id"] < 6)
    d.loc[d["level"], "time"] += 1000
    with pytest.warns(SeparationWarning, match="'level'"):
        model = cox("level" if alone else "level + a").fit(d, groups="id", **rows)
    assert np.isnan(model.coef_se_).tolist() == [True, False][: 2 - alone]
