"""Do what a message about the inputs says, and get the right number."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

from skics import stats
from skics.exceptions import MissingGroupsWarning, SuspiciousGroupsWarning
from tests.advice import by_hand
from tests.advice.by_hand import advised, check_linear, weights_of
from tests.helpers import Cox, Linear, Logistic, Ordinal, Poisson, close, make, same_fit

X, Y, GROUPS = make()
WEIGHTS, ROW = weights_of(GROUPS), np.arange(len(Y))
IS_KEPT = ROW % 7 > 0
GAPS = np.where(IS_KEPT, 1, np.nan)
GRADE = ROW % 3
TEXT = np.array(["low", "mid", "high"])[GRADE]


@pytest.mark.parametrize("name", ["X", "y", "groups", "sample_weight", "cluster_size"])
def test_dropping_incomplete_rows_is_the_same_as_omitting_them(name):
    whole = {"X": X, "y": Y, "groups": GROUPS}
    whole |= {} if name in whole else {name: 1.5 + GRADE}
    given = whole | {name: (whole[name].T * GAPS).T}
    with advised("Drop those rows"):
        Linear().fit(**given)
    with advised("nan_policy='omit'"):
        Linear().fit(**given)
    kept = {key: values[IS_KEPT] for key, values in given.items()}
    weights = 1 / kept["cluster_size"] if "cluster_size" in kept else weights_of(kept["groups"])
    weights = weights * kept.get("sample_weight", 1)
    for model in (Linear().fit(**kept), Linear(nan_policy="omit").fit(**given)):
        check_linear(model, X[IS_KEPT], Y[IS_KEPT], GROUPS[IS_KEPT], weights)


def test_a_statistic_omits_incomplete_rows():
    with advised("Pass nan_policy='omit'"):
        stats.mean(Y * GAPS, groups=GROUPS)
    found = stats.mean(Y * GAPS, groups=GROUPS, nan_policy="omit")
    close(found, by_hand.mean(Y[IS_KEPT], GROUPS[IS_KEPT]))


def test_an_empty_column_is_left_out():
    model, table = Linear(nan_policy="omit"), X.assign(a=X["a"] * GAPS, empty=np.nan)
    with advised("Leave out the emptiest columns"):
        model.fit(table, Y, GROUPS)
    model.fit(table.drop(columns="empty"), Y, GROUPS)
    check_linear(model, X[IS_KEPT], Y[IS_KEPT], GROUPS[IS_KEPT])


def test_incomplete_rows_have_probabilities_but_no_labels():
    model, new = Logistic(nan_policy="omit").fit(X, Y > 0, GROUPS), X.mul(GAPS, axis=0)
    with advised("Drop them, or use predict_proba"):
        model.predict(new)
    params = by_hand.logistic(X, Y > 0, WEIGHTS)
    logits = (params[0] + X.to_numpy() @ params[1:])[IS_KEPT]
    assert (model.predict(new.dropna()) == (logits > 0)).all()
    with advised("their results are NaN", UserWarning):
        risks = model.predict_proba(new)[:, 1]
    close(risks[IS_KEPT], 1 / (1 + np.exp(-logits)), rtol=1e-6)


def test_a_factor_is_encoded_by_a_formula_or_by_dummies():
    table = pd.DataFrame({"grade": TEXT})
    with advised("give a model formula=, which encodes it; or use OneHotEncoder(drop='first')"):
        Linear().fit(table, Y, GROUPS)
    dummies = OneHotEncoder(drop="first").fit_transform(table)
    for model, features in [(Linear(formula="~ grade"), table), (Linear(), dummies)]:
        check_linear(model.fit(features, Y, GROUPS), TEXT[:, None] == ["low", "mid"], Y, GROUPS)


def test_grades_are_mapped_to_their_numbers():
    grades = pd.Series(pd.Categorical(TEXT))  # in the order of the alphabet
    numbers = grades.map({"low": 0, "mid": 1, "high": 2}).astype(float)
    with advised("x.map({'low': 0, 'high': 1}).astype(float)"):
        Linear().fit(grades.to_frame(), Y, GROUPS)
    check_linear(Linear().fit(numbers.to_frame(), Y, GROUPS), GRADE, Y, GROUPS)
    with advised("x.map({'low': 0, 'high': 1}).astype(float)"):
        stats.mean(grades, groups=GROUPS)
    close(stats.mean(numbers, groups=GROUPS), by_hand.mean(GRADE, GROUPS))


def test_ids_in_another_order_are_matched_by_label_or_by_position():
    shuffled = pd.Series(GROUPS).sample(frac=1, random_state=0)
    with advised("groups.loc[X.index] to match by label"):
        Linear().fit(X, Y, shuffled)
    check_linear(Linear().fit(X, Y, shuffled.loc[X.index]), X, Y, GROUPS)
    relabelled = pd.Series(GROUPS, shuffled.index)
    with advised("groups.to_numpy() if the rows already agree"):
        Linear().fit(X, Y, relabelled)
    check_linear(Linear().fit(X, Y, relabelled.to_numpy()), X, Y, GROUPS)


def test_a_name_needs_a_formula_or_data():
    frame = X.assign(y=Y, id=GROUPS, w=1.5 + GRADE)
    with advised("as in groups=frame['column']; a name needs formula="):
        Linear().fit(X, Y, "id")
    with advised("is a name, which needs formula=. Or pass the column itself"):
        Linear().fit(X, Y, GROUPS, sample_weight="w")
    for model in (
        Linear().fit(X, Y, frame["id"], sample_weight=frame["w"]),
        Linear(formula="y ~ a + b + c").fit(frame, groups="id", sample_weight="w"),
    ):
        check_linear(model, X, Y, GROUPS, WEIGHTS * frame["w"])
    with advised("pass its data frame as data="):
        stats.mean("y", groups="id")
    close(stats.mean("y", groups="id", data=frame), by_hand.mean(Y, GROUPS))


def test_ids_come_from_exactly_one_place():
    table = X.assign(id=GROUPS)
    with advised("Pass groups= directly", MissingGroupsWarning):
        Linear().fit(X, Y)
    with advised("they might disagree. Use one"):
        Linear(groups_column="id").fit(table, Y, GROUPS)
    for model in (Linear().fit(X, Y, GROUPS), Linear(groups_column="id").fit(table, Y)):
        check_linear(model, X, Y, GROUPS)
    with advised("To pass the ids, use groups="):
        Linear(groups_column=GROUPS).fit(X, Y)


def test_ids_that_differ_in_case_are_tidied():
    ids = pd.Series([f"{'pP'[row % 2]}{one}{' ' * (row % 3)}" for row, one in enumerate(GROUPS)])
    with advised("tidy them", SuspiciousGroupsWarning):
        Linear().fit(X, Y, ids)
    check_linear(Linear().fit(X, Y, ids.str.strip().str.lower()), X, Y, GROUPS)


def test_long_ids_are_kept_as_integers_or_text():
    ids = 2**57 + GROUPS
    with advised(
        "Read the ids again from their source, as integers or text", SuspiciousGroupsWarning
    ):
        assert Linear().fit(X, Y, ids.astype(float)).n_clusters_ < 60
    for kept in (ids, ids.astype(str)):
        check_linear(Linear().fit(X, Y, kept), X, Y, GROUPS)


def test_weights_in_the_place_of_the_ids():
    given = 1.5 + np.sin(ROW)
    with advised("Pass weights as sample_weight=", SuspiciousGroupsWarning):
        Linear().fit(X, Y, given)
    check_linear(Linear().fit(X, Y, GROUPS, sample_weight=given), X, Y, GROUPS, WEIGHTS * given)


@pytest.mark.parametrize(
    ("step", "remedy"),
    [
        (StandardScaler(), "keep the ids out of any transformer"),
        (PolynomialFeatures(include_bias=False), "a ColumnTransformer that passes it through"),
    ],
)
def test_a_chain_of_messages_takes_the_ids_past_a_transformer(step, remedy):
    table = X[["a"]].assign(id=GROUPS)

    def fit(first, output="pandas"):
        pipeline = make_pipeline(first, Linear(groups_column="id")).set_output(transform=output)
        return pipeline.fit(table, Y)[-1]

    with advised(remedy, SuspiciousGroupsWarning):
        fit(step)
    around = make_column_transformer((step, ["a"]), remainder="passthrough")
    with advised("call set_output(transform='pandas')"):
        fit(around, "default")
    with advised("set verbose_feature_names_out=False"):
        fit(around)
    model = fit(around.set_params(verbose_feature_names_out=False))
    check_linear(model, step.fit_transform(X[["a"]]), Y, GROUPS)


def test_size_weights_are_left_out_or_stated_as_sizes():
    with advised("Leave the sizes out of sample_weight", SuspiciousGroupsWarning):
        Linear().fit(X, Y, GROUPS, sample_weight=WEIGHTS)
    check_linear(Linear().fit(X, Y, GROUPS), X, Y, GROUPS)
    # In a subgroup, the sizes that were meant are those before the filter.
    part, weights = (X[IS_KEPT], Y[IS_KEPT], GROUPS[IS_KEPT]), WEIGHTS[IS_KEPT]
    with advised("pass cluster_size=", SuspiciousGroupsWarning):
        Linear().fit(*part, sample_weight=weights)
    check_linear(Linear().fit(*part, cluster_size=1 / weights), *part, weights)


def test_fractional_trials_are_weights():
    given = 1.5 + GRADE
    with advised("For weights, use sample_weight"):
        Logistic().fit(X, (Y > 0) * 1, GROUPS, trials=given)
    model = Logistic().fit(X, (Y > 0) * 1, GROUPS, sample_weight=given)
    close(model.params_, by_hand.logistic(X, Y > 0, WEIGHTS * given), rtol=1e-6)


TRIALS = 2 + GRADE
EVENTS = np.random.default_rng(0).binomial(TRIALS, 1 / (1 + np.exp(-Y)))


@pytest.mark.parametrize(
    ("y", "arguments", "remedy"),
    [
        (EVENTS / TRIALS, {}, "the counts as y, and n as trials="),
        (np.column_stack([EVENTS, TRIALS - EVENTS]), {}, "the counts as y, and n as trials="),
        (EVENTS / TRIALS, {"trials": TRIALS}, "With trials, y counts the events"),
    ],
)
def test_events_out_of_n_give_the_fit_to_their_members(y, arguments, remedy):
    with advised(remedy):
        Logistic().fit(X, y, GROUPS, **arguments)
    rows = ROW.repeat(TRIALS)
    is_event = np.concatenate([np.arange(n) < k for k, n in zip(EVENTS, TRIALS, strict=True)])
    expected = by_hand.logistic(X.iloc[rows], is_event, weights_of(GROUPS[rows]))
    close(Logistic().fit(X, EVENTS, GROUPS, trials=TRIALS).params_, expected, rtol=1e-6)


def test_labels_that_are_not_whole():
    noisy = (Y > 0) + 1e-9 * GRADE
    with advised("Round y if it should be whole"):
        Logistic().fit(X, noisy, GROUPS)
    model = Logistic().fit(X, noisy.round(), GROUPS)
    close(model.params_, by_hand.logistic(X, Y > 0, WEIGHTS), rtol=1e-6)
    levels = np.digitize(Y, [-1, 1])
    with advised("give an ordinal model its order="):
        Ordinal().fit(X, levels / 2, GROUPS)
    model = Ordinal(order=[0, 0.5, 1]).fit(X, levels / 2, GROUPS)
    same_fit(model, Ordinal().fit(X, levels, GROUPS))


def test_a_comparison_makes_the_last_category_the_event():
    y = pd.Series(pd.Categorical(np.where(Y > 0, "ill", "well"), ["well", "ill"]))
    with advised("such as y == 'ill'", UserWarning):
        Logistic().fit(X, y, GROUPS)
    model = Logistic().fit(X, y == "ill", GROUPS)
    close(model.params_, by_hand.logistic(X, Y > 0, WEIGHTS), rtol=1e-6)


def test_a_code_for_missing_counts_is_omitted():
    counts = make("poisson")[1]
    coded = np.where(IS_KEPT, counts, -1)
    with advised("missing-value codes such as -1"):
        Poisson().fit(X, coded, GROUPS)
    model = Poisson(nan_policy="omit").fit(X, np.where(coded == -1, np.nan, coded), GROUPS)
    expected = by_hand.poisson(X[IS_KEPT], counts[IS_KEPT], weights_of(GROUPS[IS_KEPT]))
    close(model.params_, expected, rtol=1e-6)


TIME, EVENT = make("cox")[1].T


def test_every_form_of_a_survival_outcome_gives_one_fit():
    with advised("Pass two columns, time and then event; or scikit-survival's structured array"):
        Cox().fit(X, TIME, GROUPS)
    records = np.rec.fromarrays([EVENT > 0, TIME], names="event,time")
    frame = X.assign(time=TIME, event=EVENT)
    for model in (
        Cox().fit(X, np.column_stack([TIME, EVENT]), GROUPS),
        Cox().fit(X, records, GROUPS),
        Cox(formula="Surv(time, event) ~ a + b + c").fit(frame, groups=GROUPS),
    ):
        close(model.coef_, by_hand.cox(X, TIME, EVENT, WEIGHTS), rtol=1e-6)


def test_the_code_of_the_event_is_named():
    frame = X.assign(time=TIME, status=EVENT + 1)
    with advised("as in status == 2"):
        Cox(formula="Surv(time, status) ~ a").fit(frame, groups=GROUPS)
    model = Cox(formula="Surv(time, status == 2) ~ a").fit(frame, groups=GROUPS)
    close(model.coef_, by_hand.cox(X[["a"]], TIME, EVENT, WEIGHTS), rtol=1e-6)
