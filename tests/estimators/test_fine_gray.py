"""Fine and Gray's model, against a version that weights every row at every step."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from sklearn.base import clone

import skics
from skics import stats
from skics._core.clusters import Clusters
from skics._fitting.competing import risk_sets_of
from skics._fitting.risk_sets import Hazards
from skics._inputs.causes import Causes
from skics._inputs.survival import read_survival
from skics.effects import adjusted_means, trial_means
from skics.exceptions import DegenerateDataWarning, EstimandWarning, SuspiciousGroupsWarning
from skics.model_selection import ClusterSearchCV, compare_models
from tests.advice.by_hand import advised
from tests.definitions import cluster_sums, size_weights
from tests.helpers import (
    COV_TYPES,
    Cox,
    FineGray,
    Resampler,
    check_sandwich,
    close,
    failed_checks,
    ignore_few_clusters,
    make,
    numerical_influences,
    peak_memory,
    same_fit,
)

pytestmark = ignore_few_clusters
NAMES = np.array(["alive", "relapse", "death", "transplant"])


def make_causes(n_clusters=40, seed=0):
    X, _, groups = make(n_clusters=n_clusters, seed=seed, largest=6)
    rng = np.random.default_rng(seed)
    return X.assign(
        time=np.ceil(6 * rng.exponential(np.exp(-X @ [0.5, -0.3, 0.2]))),
        cause=rng.choice(4, len(X), p=[0.3, 0.4, 0.2, 0.1]),
        site=rng.choice(["x", "y"], len(X)),
        arm=groups % 3,
        id=groups,
    )


D = make_causes()
WEIGHTS = size_weights(D["id"].to_numpy())


def fine_gray(**params):
    return FineGray(**{"formula": "Surv(time, cause) ~ a + b + c"} | params)


def steps_of(d, weights, ties, strata=None, censoring_by=None):
    """Yield each step's stratum and time, the rows' shares of its events, and their Y."""
    time, cause, zeros = d["time"].to_numpy(), d["cause"].to_numpy(), np.zeros(len(d))
    site, level = (zeros if name is None else d[name].to_numpy() for name in (strata, censoring_by))

    def uncensored_before(t, row):
        is_alike, value = (site == site[row]) & (level == level[row]), 1.0
        for c in np.unique(time[is_alike & (cause == 0) & (time < t)]):
            censored = weights @ (is_alike & (cause == 0) & (time == c))
            value *= 1 - censored / (censored + weights @ (is_alike & (time > c)))
        return value

    for stratum, t in sorted(set(zip(site[cause == 1], time[cause == 1], strict=True))):
        at_risk = 1.0 * ((site == stratum) & (time >= t))
        for row in np.flatnonzero((site == stratum) & (time < t) & (cause > 1)):
            at_risk[row] = uncensored_before(t, row) / uncensored_before(time[row], row)
        dying = (site == stratum) & (time == t) & (cause == 1)
        n_steps = dying.sum() if ties == "efron" else 1
        for k in range(n_steps):
            yield stratum, t, dying / n_steps, at_risk - dying * k / n_steps


def by_steps(x, eta, weights, steps):
    """Return the rows' scores and Hessians, and each step's stratum, time and log hazard."""
    scores, hessians, hazards = np.zeros(x.shape), np.zeros((*x.shape, x.shape[1])), []
    for stratum, t, dying, at_risk in steps:
        log_risk = np.where(at_risk > 0, eta, -np.inf)
        total, mass = logsumexp(log_risk, b=weights * at_risk), weights @ dying
        share = weights * at_risk * np.exp(log_risk - total)
        centred = x - share @ x
        scores += (weights * dying - mass * share)[:, None] * centred
        hessians += np.einsum("n,na,nb->nab", mass * share, centred, centred)
        hazards.append((stratum, t, np.log(mass) - total))
    return scores, hessians, hazards


@pytest.mark.filterwarnings("ignore:.*strata")
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("rows", [{}, {"strata": "site", "censoring_by": "arm"}])
def test_scores_covariances_and_incidences(ties, rows):
    model, x = fine_gray(ties=ties).fit(D, groups="id", **rows), D[["a", "b", "c"]].to_numpy()
    *parts, hazards = by_steps(x, x @ model.coef_, WEIGHTS, steps_of(D, WEIGHTS, ties, **rows))
    parts = [cluster_sums(part, D["id"].to_numpy()) for part in parts]
    for cov_type in COV_TYPES:
        fitted = clone(model).set_params(cov_type=cov_type).fit(D, groups="id", **rows)
        if cov_type in ("CR0", "CR2", "CR3"):
            check_sandwich(pickle.loads(pickle.dumps(fitted)), *parts)
        close(fitted.coef_, model.coef_)
    strata = D["site"] if rows else np.zeros(len(D))
    totals = [sum(np.exp(h) for s, t, h in hazards if s == own and t <= 7) for own in strata]
    found = model.predict_incidence(D, [0, 7], strata=rows.get("strata"))
    close(found, np.outer(1 - np.exp(-np.exp(x @ model.coef_) * totals), [0, 1]))


@settings(max_examples=40)
@given(
    st.lists(st.tuples(*[st.integers(0, k) for k in (5, 2, 1, 2)]), min_size=1, max_size=25),
    st.sampled_from([1, 40]),
    st.booleans(),
)
def test_the_sums_hold_for_any_ties_groups_and_range_of_risks(rows, spread, efron):
    d = pd.DataFrame([(3, 1, 0, 0), *rows], columns=["time", "cause", "site", "arm"])
    rng = np.random.default_rng(len(d))
    x, weights = rng.normal(size=(len(d), 2)), rng.uniform(0.1, 1, len(d))
    table = read_survival(d[["time", "cause"]], len(d), strata=d["site"], causes=Causes(1, 0)).table
    table[:, -1] = d["arm"]
    hazards = Hazards(risk_sets_of(table, efron, weights), weights, spread * x[:, 0])
    steps = steps_of(d, weights, "efron" if efron else "breslow", "site", "arm")
    scores, hessians, _ = by_steps(x, spread * x[:, 0], weights, steps)
    close(hazards.cluster_scores(x, Clusters(d.index.to_numpy())), scores, atol=1e-8)
    close(hazards.hessian(x), hessians.sum(axis=0), atol=1e-8)


def test_adjusted_incidences_take_only_the_censoring_as_known():
    d = make_causes(14).assign(treated=lambda d: d["id"] % 2)
    x, weights = d[["treated", "a"]].to_numpy(), size_weights(d["id"].to_numpy())
    steps = list(steps_of(d, weights, "breslow", censoring_by="treated"))

    def means(factors):
        beta, w = np.zeros(2), weights * factors
        for _ in range(7):
            scores, hessians, hazards = by_steps(x, x @ beta, w, steps)
            beta = beta + np.linalg.solve(hessians.sum(axis=0), scores.sum(axis=0))
        totals = [sum(np.exp(h) for _, t, h in hazards if t <= end) for end in (2, 6)]
        risks = np.exp(beta[0] * np.arange(2)[:, None] + beta[1] * x[:, 1])
        return np.ravel(1 - w @ np.exp(-risks[:, :, None] * totals) / w.sum())

    model = FineGray(formula="Surv(time, cause) ~ treated + a", ties="breslow")
    options = {"times": [2, 6], "groups": "id", "censoring_by": "treated"}
    found, moves = (
        adjusted_means(model, d, by="treated", **options),
        numerical_influences(means, d["id"]),
    )
    close(found.estimate, means(1), rtol=1e-6)
    close(found.cov, moves.T @ moves, rtol=1e-5)
    assert found.quantity == "Cumulative incidence"
    both = trial_means(model, d, treatment="treated", **options).estimate
    close(both.xs("cluster_average", level=1), found.estimate)


def test_without_censoring_it_is_cox_with_the_competing_rows_kept_to_the_end():
    d = D[D["cause"] > 0]
    kept = d.assign(time=d["time"].where(d["cause"] == 1, 999), event=d["cause"] == 1)
    cox = Cox(formula="Surv(time, event) ~ a + b + c").fit(kept, groups="id")
    model = fine_gray(censored=0).fit(d, groups="id")
    same_fit(model, cox)
    close(model.score(d, groups="id"), cox.score(kept, groups="id"))
    close(model.predict_incidence(d, 5), 1 - cox.predict_survival(d, 5))


@pytest.mark.parametrize("strata", [None, "site"])
def test_grays_test_is_the_score_test_with_censoring_by_level(strata):
    x = np.eye(3)[D["arm"], 1:]
    steps = steps_of(D, WEIGHTS, "breslow", strata, "arm")
    scores = cluster_sums(by_steps(x, 0 * WEIGHTS, WEIGHTS, steps)[0], D["id"].to_numpy())
    rows = {"by": "arm", "strata": strata, "groups": "id", "data": D, "variance": "robust"}
    result, total = stats.gray_test("time", "cause", **rows), scores.sum(axis=0)
    close([result.statistic, result.df], [total @ np.linalg.solve(scores.T @ scores, total), 2])
    labels = {"event_of_interest": "relapse", "censored": "alive"}
    close(stats.gray_test("time", NAMES[D["cause"]], **labels, **rows).statistic, result.statistic)
    is_one = D["cause"].clip(upper=1)
    close(
        stats.gray_test("time", is_one, **rows).pvalue, stats.logrank("time", is_one, **rows).pvalue
    )


@pytest.mark.parametrize("dtype", [object, "string", "category", pd.CategoricalDtype(NAMES, True)])
def test_causes_may_be_text(dtype):
    named = D.assign(cause=pd.Series(NAMES[D["cause"]], dtype=dtype))
    is_declared = getattr(dtype, "ordered", False)
    labels = {"event_of_interest": "relapse", "censored": None if is_declared else "alive"}
    expected, model = fine_gray().fit(D, groups="id"), fine_gray(**labels).fit(named, groups="id")
    same_fit(model, expected)
    X, y = named[["a", "b", "c"]], named[["time", "cause"]]
    same_fit(FineGray(**labels).fit(X, y, D["id"]), expected)
    some = D["cause"] > 0  # rows that are scored need not have every label
    ids = D["id"][some] + 100
    close(model.score(named[some], groups=ids), expected.score(D[some], groups=ids))
    scores = compare_models(expected, D, groups="id").estimate.to_numpy()
    close(compare_models(model, named, groups="id").estimate, scores)
    close(compare_models(FineGray(**labels), X, y, groups=D["id"]).estimate, scores)
    assert "of cause relapse and" in model.report().facts["Outcome"]


def test_reports_searches_and_the_resampler():
    rows = {"groups": "id", "censoring_by": "arm"}
    search = ClusterSearchCV(fine_gray(), {"alpha": [0, 5]}).fit(D, **rows)
    best = fine_gray(**search.best_params_).fit(D, **rows)
    close(search.predict_incidence(D, 4), best.predict_incidence(D, 4))
    assert not hasattr(search, "predict_survival")
    table = fine_gray().fit(D, **rows).report(exponentiate=True).table
    assert table.columns[0] == "Subdistribution hazard ratio (95% CI)"
    alone = D.assign(id=D.index)  # every draw is then the whole
    drawn = Resampler(FineGray(), formula=best.formula, n_resamples=2).fit(alone, **rows)
    same_fit(drawn, whole := fine_gray(cov_type="CR3").fit(alone, **rows), rtol=1e-6)
    close(drawn.score(alone, **rows), whole.score(alone, **rows))


def test_two_causes_are_neither_pooled_nor_compared():
    models = {k: fine_gray(event_of_interest=k).fit(D, groups="id") for k in (1, 2)}
    means = [
        adjusted_means(m, D.assign(a=D["a"] > 0), by="a", times=3, groups="id")
        for m in models.values()
    ]
    for results in (models.values(), means):
        with pytest.raises(ValueError, match="event of interest"):
            skics.pool(results)
    with advised("Compare the models of one cause at a time"):
        compare_models(models, D, groups="id")


def test_errors_and_their_remedies():
    expected, named = fine_gray().fit(D, groups="id"), D.assign(cause=NAMES[D["cause"]])
    with advised("name the label that means censoring as censored="):
        fine_gray().fit(named, groups="id")
    with advised("Use one of 'death', 'relapse', 'transplant'; 'alive' means censoring"):
        fine_gray(censored="alive").fit(named, groups="id")
    same_fit(
        fine_gray(censored="alive", event_of_interest="relapse").fit(named, groups="id"), expected
    )
    for label in (0, 7, "1", [1, 2]):
        with advised("is not a cause that any row has. Use one of 1, 2, 3"):
            fine_gray(event_of_interest=label).fit(D, groups="id")
        with advised("is not a cause that any row has"):
            stats.gray_test("time", "cause", by="arm", groups="id", data=D, event_of_interest=label)
    for model in (fine_gray(), Resampler(FineGray(), formula=expected.formula)):
        with advised("entry cannot be used in a Fine-Gray model"):
            model.fit(D, groups="id", entry=D["time"] / 2)
    with advised("Cut a measurement into a few groups"):
        fine_gray().fit(D, groups="id", censoring_by="a")
    with advised("Check that the time comes first"):
        fine_gray(formula="Surv(cause, a) ~ b").fit(D, groups="id")
    with advised("Pass the causes themselves", EstimandWarning):
        fine_gray(formula="Surv(time, cause == 1) ~ a").fit(D, groups="id")
    with advised("use ClusterWeightedFineGrayRegression"):
        Cox(formula=expected.formula).fit(D, groups="id")


@pytest.mark.parametrize("event", ["cause == 1", "cause.isin([1])", "(cause == 1) & (time < 9)"])
def test_a_cause_specific_survival_points_to_the_incidence(event):
    d, options = D.assign(arm=D["id"] % 2), {"by": "arm", "times": 6, "groups": "id"}
    cox = Cox(formula=f"Surv(time, {event}) ~ arm").fit(d, groups="id")
    with advised("use ClusterWeightedFineGrayRegression", EstimandWarning):
        cox.predict_survival(d, 6)
    with advised("with the column itself as the cause", EstimandWarning):
        overstated = 1 - adjusted_means(cox, d, **options).estimate.to_numpy()
    risks = adjusted_means(FineGray(formula="Surv(time, cause) ~ arm"), d, **options).estimate
    curves = stats.cumulative_incidence("time", "cause", by="arm", groups="id", data=d)
    close(risks.mean(), curves.evaluate(6)[:, 0].mean(), atol=0.01)
    assert (overstated > risks).all()


@pytest.mark.parametrize("event", ["cause > 0", "relapsed", "a > 0"])
def test_an_event_with_one_alternative_or_of_its_own_column_is_not_warned_of(event):
    d = D.assign(relapsed=D["cause"] == 1)
    cox = Cox(formula=f"Surv(time, {event}) ~ b").fit(d, groups="id")
    assert cox.predict_survival(d, 6).shape == (len(d), 1)


def test_small_groups_of_censoring_are_warned_of():
    d, options = make_causes(300), {"groups": "id"}
    with advised("Use fewer levels in censoring_by", DegenerateDataWarning):
        fine_gray().fit(d, censoring_by="id", **options)
    merged = fine_gray().fit(d, censoring_by="arm", **options)
    close(merged.coef_, fine_gray().fit(d, **options).coef_, atol=0.01)
    with advised("Use fewer strata", DegenerateDataWarning):
        stats.gray_test("time", "cause", by="site", strata="id", data=d, **options)
    whole = d[d["cause"] > 0]  # with no censoring at all, there is nothing to estimate
    model = fine_gray(censored=0)
    same_fit(clone(model).fit(whole, censoring_by="id", **options), model.fit(whole, **options))


def test_numbered_causes_with_no_zero_are_warned_of():
    d = D.assign(cause=D["cause"].replace(0, 9))
    rows = {"by": "arm", "groups": "id", "data": d}
    for call in (stats.gray_test, stats.cumulative_incidence):
        with advised("means censoring, name it as censored=", UserWarning):
            call("time", "cause", **rows)
    with advised("If one of 1, 2, 3, 9 means censoring", UserWarning):
        assert "and 0 censored" in fine_gray().fit(d, groups="id").report().facts["Outcome"]
    same_fit(fine_gray(censored=9).fit(d, groups="id"), fine_gray().fit(D, groups="id"))


def test_recurrences_are_sent_to_one_row_for_each_member():
    d = D.assign(cause=np.where(D.duplicated("id", keep="last"), 1, D["id"] % 5 // 4 * 2))
    with advised("Pass one row for each member, with the time", SuspiciousGroupsWarning):
        fine_gray().fit(d, groups="id")
    with advised("state their number as cluster_size=", SuspiciousGroupsWarning):
        stats.gray_test("time", "cause", by="arm", groups="id", data=d)
    stated = fine_gray().fit(d, groups="id", cluster_size=1 / WEIGHTS)
    same_fit(stated, fine_gray(weighting="observation").fit(d, groups="id", sample_weight=WEIGHTS))


class AllEvents(FineGray):
    """Takes scikit-learn's one column as the times, and makes every fifth row compete."""

    def fit(self, X, y=None, groups=None, *, sample_weight=None):
        return super().fit(X, self.with_causes(y), groups, sample_weight=sample_weight)

    def score(self, X, y=None, groups=None, *, sample_weight=None):
        return super().score(X, self.with_causes(y), groups, sample_weight=sample_weight)

    @staticmethod
    def with_causes(y):
        if y is None:
            return None
        return np.column_stack([y := np.asarray(y), 1 + (np.arange(len(y)) % 5 == 4)])


@pytest.mark.filterwarnings("ignore::skics.exceptions.MissingGroupsWarning")
@pytest.mark.filterwarnings("ignore::skics.exceptions.DegenerateDataWarning")
def test_estimator_checks():
    # As for Cox's model, the two checks of weights have no finite estimate to compare.
    failed = failed_checks(AllEvents(ties="breslow", censored=0))
    assert [name for name in failed if "sample_weight_equivalence" not in name] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Censoring is estimated from too few rows")
def test_no_row_is_repeated_however_many_levels_of_censoring():
    d = make_causes(10_000).assign(
        time=lambda d: d["time"] + d["a"] / 9, arm=lambda d: d["id"] % 999
    )
    cox = peak_memory(lambda: Cox(formula="Surv(time, cause == 1) ~ a + b + c").fit(d, groups="id"))
    assert peak_memory(lambda: fine_gray().fit(d, groups="id", censoring_by="arm")) < 2 * cox


def test_a_nested_search_is_scored_for_the_cause_of_its_grid():
    search = ClusterSearchCV(fine_gray(), {"event_of_interest": [2]}, cv=2)
    both = {"search": search, "plain": fine_gray(event_of_interest=2)}
    scores = compare_models(both, make_causes(200), groups="id", cv=2)
    close(*scores.estimate)


def test_grays_test_prints_the_cause_that_it_tested():
    patients = skics.datasets.load_pbc_visits().frame.drop_duplicates("id")
    rows = {"by": "trt", "groups": "id", "data": patients}
    assert "event_of_interest=1" in repr(stats.gray_test("futime", "status", **rows))
    of_death = stats.gray_test("futime", "status", event_of_interest=2, **rows)
    assert "event_of_interest=2" in repr(of_death)
