"""Rewrite a formula as its message says, and get the fit that was meant."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

from skics.exceptions import DegenerateDataWarning, SuspiciousGroupsWarning
from tests.advice import by_hand
from tests.advice.by_hand import advised, check_linear, weights_of
from tests.definitions import with_ones
from tests.helpers import Cox, Linear, Logistic, Poisson, close, make_frame

D = make_frame().assign(k=lambda d: d.index % 4, size=lambda d: np.exp(d["b"]))
A, B, K, ARM, Y, GROUPS = (D[name].to_numpy() for name in ("a", "b", "k", "arm", "y", "id"))
WEIGHTS = weights_of(GROUPS)


def fit(formula, frame=D, kind=Linear, **arguments):
    return kind(formula=formula).fit(frame, groups="id", **arguments)


def dummies(values, *levels):
    return [values == level for level in levels]


@pytest.mark.parametrize(
    ("written", "remedy", "rewritten", "columns"),
    [
        ("factor(k)", "Write C(x)", "C(k)", dummies(K, 1, 2, 3)),
        ("ordered(k)", "Write C(x)", "C(k)", dummies(K, 1, 2, 3)),
        (
            "relevel(arm, 'low')",
            "C(x, contr.treatment('reference'))",
            "C(arm, contr.treatment('low'))",
            dummies(ARM, "high", "mid"),
        ),
        (
            "C(arm, 'low')",
            "C(x, contr.treatment('level')) for a reference",
            "C(arm, contr.treatment('low'))",
            dummies(ARM, "high", "mid"),
        ),
        (
            "C(arm, ['low', 'mid', 'high'])",
            "C(x, levels=[...]) for an order",
            "C(arm, levels=['low', 'mid', 'high'])",
            dummies(ARM, "mid", "high"),
        ),
        (
            "C(arm, levels=['mid', 'low'])",
            "'high', which levels= lacks. Add it",
            "C(arm, levels=['mid', 'low', 'high'])",
            dummies(ARM, "low", "high"),
        ),
        ("sqrt(size)", "Write np.sqrt(x)", "np.sqrt(size)", [np.exp(B / 2)]),
        ("tanh(a)", "Use np", "np.tanh(a)", [np.tanh(A)]),
        ("cut(a, 2)", "pd.cut(x, [0, 10, 20])", "pd.cut(a, [-9, 0, 9])", [A > 0]),
        ("pd.cut(a, c(-9, 0, 9))", "Write a list", "pd.cut(a, [-9, 0, 9])", [A > 0]),
        ("ifelse(a > 0, a, 0)", "np.where(test, yes, no)", "np.where(a > 0, a, 0)", [A.clip(0)]),
        ("I(a ^ 2)", "Write ** instead", "I(a ** 2)", [A * A]),
        ("a + a^2", "write I(a ** 2)", "a + I(a ** 2)", [A, A * A]),
        ("(a + 2)^2", "write I((a+2) ** 2)", "I((a+2) ** 2)", [(A + 2) ** 2]),
        ("a - 5", "write I(a - 5)", "I(a - 5)", [A - 5]),
        ("I(k in [1, 2])", "Write x.isin([1, 2])", "I(k.isin([1, 2]))", [(K == 1) | (K == 2)]),
        ("a + (1 | id)", "Pass the clusters as groups=", "a", [A]),
        ("a + cluster(id)", "Pass groups= to fit", "a", [A]),
        ("(a > 0) | (b > 0)", "'or' inside I(...)", "I((a > 0) | (b > 0))", [(A > 0) | (B > 0)]),
        ("I(a > 0 & b > 0)", "in brackets", "I((a > 0) & (b > 0))", [(A > 0) & (B > 0)]),
        ("I(a & b)", "(a > 0) & (b > 0)", "I((a > 0) & (b > 0))", [(A > 0) & (B > 0)]),
        ("I(0 < a < 1)", "(a > 1) & (a < 3)", "I((a > 0) & (a < 1))", [(A > 0) & (A < 1)]),
        ("np.log(size, 10)", "write log(x, 10)", "log(size, 10)", [B / np.log(10)]),
        (
            "np.maximum(a, b, 0)",
            "Nest the calls",
            "np.maximum(np.maximum(a, b), 0)",
            [np.max([A, B, 0 * A], axis=0)],
        ),
        (
            "I(a * arm)",
            "For an interaction, write a:b",
            "a:arm",
            [A * one for one in dummies(ARM, "high", "low", "mid")],
        ),
    ],
)
def test_a_rewritten_term_is_the_one_that_was_meant(written, remedy, rewritten, columns):
    with advised(remedy):
        fit(f"y ~ {written}")
    check_linear(fit(f"y ~ {rewritten}"), np.column_stack(columns), Y, GROUPS)


def natural_splines(x, df):
    """Span what R's ns(x, df) does, whose knots are evenly spaced quantiles."""
    knots = np.quantile(x, np.linspace(0, 1, df + 1))
    return CubicSpline(knots, np.eye(df + 1), bc_type="natural")(x)[:, 1:]


@pytest.mark.parametrize(
    ("written", "remedy", "rewritten", "basis"),
    [
        ("a^2", "poly(a, degree)", "poly(a, 2)", np.column_stack([A, A * A])),
        (
            "ns(a, df=4)",
            "cr(x, df=4, constraints='center')",
            "cr(a, df=4, constraints='center')",
            natural_splines(A, 4),
        ),
        (
            "interaction(arm, a > 0)",
            "Write C(a):C(b)",
            "C(arm):C(a > 0)",
            pd.get_dummies(ARM + np.where(A > 0, "+", "-"), drop_first=True).to_numpy(),
        ),
    ],
)
def test_a_rewritten_basis_gives_the_same_curve(written, remedy, rewritten, basis):
    with advised(remedy):
        fit(f"y ~ {written}")
    expected = with_ones(basis) @ by_hand.linear(basis, Y, GROUPS)[0]
    close(fit(f"y ~ {rewritten}").predict(D), expected, rtol=1e-6)


def test_a_name_with_a_space_goes_between_backticks():
    frame = D.rename(columns={"a": "body mass"})
    with advised("as in `body mass`"):
        fit("y ~ body mass", frame)
    check_linear(fit("y ~ `body mass`", frame), A, Y, GROUPS)


def test_a_change_on_the_left_goes_inside_i():
    with advised("as in I(after - before)"):
        fit("y - b ~ a")
    check_linear(fit("I(y - b) ~ a"), A, Y - B, GROUPS)


def test_several_outcomes_are_added_on_the_left():
    with advised("write y1 + y2 ~ x"):
        fit("cbind(y, b) ~ a")
    slopes = [by_hand.linear(A, outcome, GROUPS)[0][1:] for outcome in (Y, B)]
    close(fit("y + b ~ a").coef_, slopes)


def test_the_outcome_comes_from_exactly_one_place():
    with advised("Leave y out, or start the formula at ~"):
        fit("y ~ a", y=B)
    check_linear(fit("y ~ a"), A, Y, GROUPS)
    check_linear(fit("~ a", y=B), A, B, GROUPS)
    with advised("Pass y, or name it on the left side of a formula"):
        fit("~ a")


@pytest.mark.parametrize("left", ["cbind(k, n - k)", "k / n"])
def test_events_out_of_n_take_trials(left):
    frame = D.assign(n=3 + D.index % 3)
    with advised("trials="):
        fit(f"{left} ~ a", frame, Logistic)
    # Each row stands for its events and for its other members.
    n_members = frame.groupby("id")["n"].transform("sum")
    weights = np.concatenate([K / n_members, (frame["n"] - K) / n_members])
    expected = by_hand.logistic(np.tile(A, 2)[:, None], np.repeat([1, 0], len(A)), weights)
    close(fit("k ~ a", frame, Logistic, trials="n").params_, expected, rtol=1e-6)


def test_an_offset_is_an_exposure():
    with advised("Pass exposure= to a Poisson model"):
        fit("k ~ a + offset(log(size))", kind=Poisson)
    expected = by_hand.poisson(A[:, None], K, WEIGHTS, np.exp(B))
    close(fit("k ~ a", kind=Poisson, exposure="size").params_, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("written", "remedy", "argument", "column"),
    [
        ("Surv(size, k > 0) ~ a + strata(arm)", "Pass strata=", "strata", "arm"),
        ("Surv(start, size, k > 0) ~ a", "pass entry= to fit", "entry", "start"),
    ],
)
def test_strata_and_start_times_go_to_fit(written, remedy, argument, column):
    frame = D.assign(start=D["size"] * (D.index % 5) / 7)
    with advised(remedy):
        fit(written, frame, Cox)
    model = fit("Surv(size, k > 0) ~ a", frame, Cox, **{argument: column})
    expected = by_hand.cox(D[["a"]], D["size"], K > 0, WEIGHTS, **{argument: frame[column]})
    close(model.coef_, expected, rtol=1e-6)


def test_the_event_is_named_in_the_place_of_a_reference():
    frame = D.assign(y=np.where(Y > 0, "ill", "well"))
    with advised("as in I(y == 'ill')"):
        fit("C(y, contr.treatment('well')) ~ a", frame, Logistic)
    expected = by_hand.logistic(A[:, None], Y > 0, WEIGHTS)
    close(fit("I(y == 'ill') ~ a", frame, Logistic).params_, expected, rtol=1e-6)


def test_the_dot_leaves_the_ids_out():
    frame = D[["y", "a", "id"]]
    with advised("Write . - id, or pass groups='id'", SuspiciousGroupsWarning):
        Linear(formula="y ~ .").fit(frame, groups=GROUPS)
    check_linear(Linear(formula="y ~ . - id").fit(frame, groups=GROUPS), A, Y, GROUPS)
    check_linear(fit("y ~ .", frame), A, Y, GROUPS)


def test_a_factor_of_one_level_is_dropped():
    frame = D.assign(site="A")
    with advised("nothing to compare. Drop it", DegenerateDataWarning):
        fit("y ~ a + site", frame)
    check_linear(fit("y ~ a", frame), A, Y, GROUPS)


def test_levels_that_read_the_same_get_one_type():
    mixed = pd.Series([7, "7", "x", "z"], dtype=object)[K].to_numpy()
    with advised("tidy them", SuspiciousGroupsWarning), advised("Give it one type"):
        fit("y ~ C(site)", D.assign(site=mixed))
    model = fit("y ~ C(site)", D.assign(site=mixed.astype(str)))
    check_linear(model, np.column_stack(dummies(K, 2, 3)), Y, GROUPS)


def test_text_is_converted_to_dates():
    dates = pd.to_datetime(pd.Series(2000 + K).astype(str) + "-03-01")
    frame = D.assign(when=dates.astype(str))
    with advised("pd.to_datetime(frame['when'])"):
        fit("y ~ when.dt.year", frame)
    model = fit("y ~ when.dt.year", frame.assign(when=pd.to_datetime(frame["when"])))
    close(model.coef_, by_hand.linear(K, Y, GROUPS)[0][1:])


def test_a_term_that_depends_on_other_rows_is_computed_first_or_remembers_them():
    with advised("Compute the column first, or refit with center(), scale()"):
        fit("y ~ I(a.rank())").predict(D[:5])
    ranks = D.assign(rank=D["a"].rank())
    for formula, frame, column in [
        ("y ~ rank", ranks, ranks["rank"]),
        ("y ~ center(a)", D, A),
        ("y ~ scale(a)", D, A),
        ("y ~ I(a - a.mean())", D, A),
    ]:
        expected = with_ones(column) @ by_hand.linear(column, Y, GROUPS)[0]
        close(fit(formula, frame).predict(frame[:5]), expected[:5])


def test_new_rows_are_made_like_those_of_training():
    hours = pd.Series(pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(K, "h"))
    frame = D.assign(when=hours)
    model = fit("y ~ a + arm + when.dt.hour", frame)
    columns = np.column_stack([A, *dummies(ARM, "low", "mid"), K])
    expected = with_ones(columns) @ by_hand.linear(columns, Y, GROUPS)[0]
    for name, wrong, remedy, mend in [
        (
            "when",
            hours.dt.tz_localize(None),
            "tz_localize",
            lambda x: x.dt.tz_localize("Asia/Tokyo"),
        ),
        ("a", D["a"].astype(str), "use pandas.to_numeric", pd.to_numeric),
        ("arm", D["arm"].str.upper(), "recode those rows", lambda x: x.str.lower()),
    ]:
        with advised(remedy):
            model.predict(frame.assign(**{name: wrong}))
        close(model.predict(frame.assign(**{name: mend(wrong)})), expected)
