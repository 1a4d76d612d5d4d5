"""The mean count against its definition, and `members` wherever rows are intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor

from skics import stats
from skics.effects import adjusted_means
from skics.exceptions import SuspiciousGroupsWarning
from skics.metrics import cluster_scorer
from skics.model_selection import ClusterSearchCV, compare_models
from tests.advice.by_hand import advised
from tests.helpers import Cox, Poisson, Resampler, close, numerical_influences, same_fit

pytestmark = pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")


def make_intervals(n_clusters=25):
    """Members' labels recur between clusters. Times are tied, and some rows have both events."""
    rng = np.random.default_rng(0)
    ids = np.arange(n_clusters).repeat(rng.integers(1, 6, n_clusters))
    people = pd.DataFrame({"id": ids, "arm": rng.choice(["a", "b"], len(ids))})
    people["patient"] = people.groupby("id").cumcount()
    people["size"] = people.groupby("id")["id"].transform("size")
    d = people.loc[people.index.repeat(rng.integers(1, 5, len(people)))]
    is_last, gaps = ~d.index.duplicated(keep="last"), rng.integers(1, 5, len(d))
    d = d.assign(gap=gaps, recurred=~is_last | (rng.random(len(d)) < 0.2))
    d["died"] = is_last & (rng.random(len(d)) < 0.4)
    d["stop"] = d.groupby(level=0)["gap"].cumsum()
    return (
        d.assign(start=d["stop"] - d["gap"]).sample(frac=1, random_state=0).reset_index(drop=True)
    )


D = make_intervals()
PEOPLE = D.drop_duplicates(["id", "patient"])
N_BY_ARM = PEOPLE["arm"].value_counts().sort_index().astype(str).tolist()
ROWS, TIMES = {"entry": "start", "members": "patient", "groups": "id"}, [2, 7.5]


def counted(d=D, **options):
    options = {"terminal": "died", "by": "arm"} | ROWS | options
    return stats.mean_count("stop", "recurred", data=d, **options)


def by_definition(factors):
    found, steps = [], np.arange(1, 8)[:, None]
    start, stop = D["start"].to_numpy(), D["stop"].to_numpy()
    for arm in "ab":
        weights = (factors * (D["arm"] == arm) / D["size"]).to_numpy()
        at_risk = ((start < steps) & (steps <= stop)) @ weights
        rates, deaths = ((stop == steps) @ (weights * D[k]) / at_risk for k in ("recurred", "died"))
        alive = np.append(1, np.cumprod(1 - deaths)[:-1])
        found.append(np.cumsum(alive * rates)[[1, 6]])
    return np.ravel(found)


def test_estimates_influences_and_limits():
    curves, moves = (
        pickle.loads(pickle.dumps(counted())),
        numerical_influences(by_definition, D["id"]),
    )
    close(curves.at(TIMES).estimate, by_definition(1))
    close(curves.at(TIMES).cov, moves.T @ moves, rtol=1e-6)
    table = curves.summary(TIMES)
    close(table["std_error"], np.linalg.norm(moves, axis=0), rtol=1e-6)
    close(table["ci_low"] * table["ci_high"], table["estimate"] ** 2)


def test_it_lies_between_its_two_special_cases():
    hazard = stats.nelson_aalen("stop", "recurred", by="arm", data=D, cov_type="CR2", **ROWS)
    close(counted(terminal=None, cov_type="CR2").summary(TIMES), hazard.summary(TIMES))
    assert (counted().evaluate(7) < hazard.evaluate(7)).all()
    first = D[D["start"] == 0].assign(died=lambda d: d["died"] | d["recurred"])
    cause = np.where(first["recurred"], 1, 2 * first["died"])
    incidence = stats.cumulative_incidence("stop", cause, by="arm", groups="id", data=first)
    close(counted(first).summary(2).iloc[:, :2], incidence.summary(2).iloc[::2, :2])


def test_a_count_is_known_after_all_have_died_and_not_after_censoring():
    rows = {"groups": [1, 2, 3], "members": [1, 2, 3]}
    close(stats.mean_count([1, 2, 3], [1, 0, 1], terminal=[1, 1, 1], **rows).at(9).estimate, 2 / 3)
    assert np.isnan(
        stats.mean_count([1, 2, 3], [1, 0, 1], terminal=[1, 1, 0], **rows).at(9).estimate
    ).all()


def test_reports_and_the_risk_table_count_members():
    curves = counted()
    table = curves.report(times=2).table
    assert table["n"].tolist() == N_BY_ARM
    assert table["Terminal events"].tolist() == D.groupby("arm")["died"].sum().astype(str).tolist()
    assert (
        table["Mean count at 2 (95% CI)"].tolist()
        == curves.at(2).report().table.iloc[:, 0].tolist()
    )
    assert curves.at(2).report(scale="ratio").table["n"].tolist()[-2:] == N_BY_ARM
    assert "Censored" not in curves.at(2).report().facts
    assert curves.summary(0.5)["n_at_risk"].astype(str).tolist() == N_BY_ARM
    axes = curves.plot(risk_table=True, censor_marks=True)[0].axes
    assert axes.get_ylabel() == "Mean count"


def test_a_report_of_incidences_names_each_cause_and_time():
    first = D[D["start"] == 0].assign(cause=lambda d: d["recurred"] * (1 + d["patient"] % 2))
    curves = stats.cumulative_incidence("stop", "cause", by="arm", groups="id", data=first)
    cell = curves.report(times=[1, 3]).table.loc["b", "Cumulative incidence at 1, cause 2 (95% CI)"]
    close(float(cell.split()[0]), curves.evaluate(1)[1, 1], atol=0.005)


MODELS = [
    (Cox(formula="Surv(stop, recurred) ~ arm"), {"entry": "start"}),
    (Poisson(formula="recurred ~ arm"), {"exposure": "gap"}),
]


@pytest.mark.parametrize(("model", "rows"), MODELS)
def test_members_give_the_weights_of_stated_sizes_and_the_counts_of_people(model, rows):
    stated = {"groups": "id", "cluster_size": "size", **rows}
    named = {"groups": "id", "members": "patient", **rows}
    expected = pickle.loads(pickle.dumps(model.fit(D, **stated)))
    same_fit(model.fit(D, **named), expected)
    close(model.cluster_sizes_, PEOPLE.groupby("id").size())
    assert model.report().facts["Rows"].endswith(f"they follow {len(PEOPLE)} members")
    close(model.score(D, **named), expected.score(D, **stated))
    search = ClusterSearchCV(model, {"alpha": [0]})
    close(search.fit(D, **named).best_score_, search.fit(D, **stated).best_score_)


def test_rates_by_arm_count_members_and_reach_other_estimators():
    model, rows = MODELS[1][0], {"groups": "id", "exposure": "gap"}
    means = adjusted_means(model, D, by="arm", members="patient", **rows)
    assert means.report(scale="ratio").table["n"].tolist()[-2:] == N_BY_ARM
    scorer, arrays = cluster_scorer("neg_mean_poisson_deviance"), {k: D[v] for k, v in rows.items()}
    X, y = D[["size"]], D["recurred"] * 1
    close(
        compare_models(PoissonRegressor(), X, y, members=D["patient"], **arrays).estimate,
        compare_models(PoissonRegressor(), X, y, cluster_size=D["size"], **arrays).estimate,
    )
    fitted = PoissonRegressor().fit(X, y)
    close(
        scorer(fitted, X, y, members=D["patient"], **arrays),
        scorer(fitted, X, y, cluster_size=D["size"], **arrays),
    )


@pytest.mark.parametrize(("model", "rows"), MODELS)
def test_the_resampler_draws_whole_members(model, rows):
    rows = {"groups": "id", "members": "patient", **rows}
    resampler = Resampler(type(model)(), formula=model.formula)
    alone = D.assign(id=D["id"] * 9 + D["patient"])  # every draw is then the whole
    whole = type(model)(formula=model.formula, cov_type="CR3").fit(alone, **rows)
    same_fit(resampler.fit(alone, **rows), whole, rtol=1e-6)
    expected = resampler.fit(D, **rows).params_
    close(resampler.fit(D[::-1].assign(patient=9 - D["patient"]), **rows).params_, expected)


def test_the_resampler_gives_another_library_whole_members():
    base = PoissonRegressor(alpha=0, tol=1e-10, solver="newton-cholesky")
    ids, X, y = D["id"] * 9 + D["patient"], D[["size"]], D["recurred"] * 1
    drawn = Resampler(base, n_resamples=2).fit(X, y, ids, exposure=D["gap"], members=ids)
    close(drawn.coef_, base.fit(X, y / D["gap"], D["gap"]).coef_, rtol=1e-6)


def test_counted_members_are_expanded_members():
    times = 1 + D["patient"] % 2
    total = (1 + PEOPLE["patient"] % 2).groupby(PEOPLE["id"]).sum()
    found = counted(sample_weight=times, cluster_size=D["id"].map(total), cov_type="CR2")
    copies = D[times == 2].assign(patient=lambda d: d["patient"] + 10)
    expected = counted(pd.concat([D, copies], ignore_index=True), cov_type="CR2")
    close(found.summary(TIMES), expected.summary(TIMES))
    assert found.report().table.equals(expected.report().table)


def test_a_missing_member_is_refused_or_omitted():
    gaps = D.assign(patient=D["patient"].where(D["patient"] != 1))
    model, rest = Cox(formula="Surv(stop, recurred) ~ arm"), gaps.dropna()
    for call in (lambda: counted(gaps), lambda: model.fit(gaps, **ROWS)):
        with pytest.raises(ValueError, match=r"members has \d+ missing"):
            call()
    close(counted(gaps, nan_policy="omit").summary(TIMES), counted(rest).summary(TIMES))
    same_fit(
        Cox(formula=model.formula, nan_policy="omit").fit(gaps, **ROWS), model.fit(rest, **ROWS)
    )


def test_reports_say_what_was_left_out():
    curves = counted(D.assign(start=D["start"].where(D["start"] != 1)), nan_policy="omit")
    for report in (curves.report(), curves.at(2).report()):
        assert report.facts["Omitted"].startswith(f"{(D['start'] == 1).sum()} row(s)")
    model = Cox(formula="Surv(stop, recurred) ~ arm", weighting="first").fit(D, **ROWS)
    is_first = D["patient"] == D.groupby("id")["patient"].transform("first")
    assert model.report().facts["Rows"] == f"{is_first.sum()} rows of first members used"


def test_errors_and_their_remedies():
    expected, model = counted().summary(TIMES), MODELS[0][0]
    with advised("Pass each row's member as members=", SuspiciousGroupsWarning):
        counted(members=None)
    close(counted(members=None, cluster_size="size").summary(TIMES), expected)
    with advised("take frame.groupby([cluster, member])[time].shift(fill_value=0)"):
        counted(entry=None)
    d = D.sort_values("stop")
    close(
        counted(d, entry=d.groupby(["id", "patient"])["stop"].shift(fill_value=0)).summary(TIMES),
        expected,
    )
    repeated = pd.concat([D, D[:1]], ignore_index=True)
    for call in (lambda: counted(repeated), lambda: model.fit(repeated, **ROWS)):
        with advised("1 member is at risk in two rows at once. Check for repeated rows"):
            call()
    later = D[D["died"]][:2].assign(start=90, stop=91)
    with advised("2 members are followed after an event that ends follow-up"):
        counted(pd.concat([D, later], ignore_index=True))
    ever = D.assign(died=D.groupby(["id", "patient"])["died"].transform("max"))
    with advised("mark it in the last alone"):
        counted(ever)
    is_last = D["stop"] == D.groupby(["id", "patient"])["stop"].transform("max")
    close(counted(ever, terminal=ever["died"] & is_last).summary(TIMES), expected)
    with advised("For a death on the day of a recurrence, mark both in one row"):
        counted(pd.concat([D, later.assign(stop=90)], ignore_index=True))
    with advised("pass it as the event of mean_count"):
        stats.kaplan_meier("stop", "recurred", data=D, **ROWS)
    with advised("terminal must be 1 or True"):
        counted(terminal="gap")
    with advised("pass the same ids as both"):
        model.fit(D, entry="start", members="patient")
    with advised("members shows that some member has several rows"):
        adjusted_means(model, D, by="arm", times=2, **ROWS)


def test_a_member_may_be_at_risk_in_several_strata_at_once():
    first = D[D["start"] == 0]
    both = pd.concat([first.assign(kind=0), first.assign(kind=1, stop=9 - first["stop"])])
    model, rows = Cox(formula="Surv(stop, recurred) ~ arm"), {"groups": "id", "strata": "kind"}
    expected = model.fit(both, cluster_size="size", **rows).coef_
    close(model.fit(both, members="patient", **rows).coef_, expected)
