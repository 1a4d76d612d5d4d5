"""Do what a message of a model, or of its effects, says, and get the right number."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
)

from skics import ClusterWeightedEstimator, pool
from skics.effects import adjusted_means, treatment_effect, trial_means
from skics.exceptions import (
    DegenerateDataWarning,
    SeparationWarning,
    SuspiciousGroupsWarning,
)
from tests.advice import by_hand
from tests.advice.by_hand import advised, check_linear, weights_of
from tests.definitions import least_squares, with_ones
from tests.helpers import (
    Cox,
    Huber,
    Linear,
    Logistic,
    Ordinal,
    Poisson,
    Resampler,
    close,
    ignore_few_clusters,
    make,
    make_frame,
    same_fit,
)

pytestmark = ignore_few_clusters
X, Y, GROUPS = make()
D, WEIGHTS, ROW = make_frame(), weights_of(GROUPS), np.arange(len(Y))
# With copies of one row in each cluster, every draw is the same, so resampling is exact.
FIRST = np.unique(GROUPS, return_index=True)[1]
COPIES = X.iloc[FIRST[GROUPS]], Y[FIRST[GROUPS]], GROUPS


@pytest.mark.parametrize(
    ("step", "column", "change", "remedy"),
    [
        (OneHotEncoder(sparse_output=False), "arm", {"drop": "first"}, "drop='first'"),
        (PolynomialFeatures(), "a", {"include_bias": False}, "include_bias=False"),
        (SplineTransformer(n_knots=2), "a", {"include_bias": False}, "include_bias=False"),
    ],
)
def test_dropping_an_aliased_column_keeps_the_model(step, column, change, remedy):
    full = step.fit_transform(D[[column]])
    with advised(remedy, DegenerateDataWarning):
        Linear().fit(full, Y, GROUPS)
    reduced = clone(step).set_params(**change).fit_transform(D[[column]])
    model = Linear().fit(reduced, Y, GROUPS)
    check_linear(model, reduced, Y, GROUPS)
    close(model.predict(reduced), full @ least_squares(full, Y, WEIGHTS))


def test_a_small_penalty_keeps_aliased_columns_and_the_predictions():
    twice = X.assign(twice=2 * X["a"])
    with advised("alpha above 0 keeps them all", DegenerateDataWarning):
        Linear().fit(twice, Y, GROUPS)
    model = Linear(alpha=1e-7).fit(twice, Y, GROUPS)
    assert model.coef_.all()
    close(model.predict(twice), with_ones(X) @ by_hand.linear(X, Y, GROUPS)[0], atol=1e-5)


def test_a_large_c_takes_an_outcome_of_mostly_zeros_to_least_squares():
    y = Y * (ROW % 6 == 0)
    with advised("use a larger c or least squares", DegenerateDataWarning):
        Huber().fit(X, y, GROUPS)
    for model in (Huber(c=100), Linear()):
        check_linear(model.fit(X, y, GROUPS), X, y, GROUPS)


def test_a_large_c_settles_a_level_of_outliers():
    table = X.assign(rare=ROW < 2)
    y, groups = np.append([30, -30], Y[2:]), np.append([98, 99], GROUPS[2:])
    with advised("Use a larger c", DegenerateDataWarning):
        Huber().fit(table, y, groups)
    check_linear(Huber(c=100).fit(table, y, groups), table, y, groups)


def test_the_default_d_suits_a_small_c():
    with advised("Use d=None"):
        Huber(c=0.5, d=1).fit(X, Y, GROUPS)
    model = Huber(c=0.5, d=None).fit(X, Y, GROUPS)
    clipped = np.clip((Y - model.predict(X)) / model.scale_, -0.5, 0.5)
    close((WEIGHTS * clipped) @ with_ones(X), 0, atol=1e-5)


def test_more_iterations_reach_the_solution():
    with advised("Raise max_iter", ConvergenceWarning):
        Logistic(max_iter=1).fit(X, Y > 0, GROUPS)
    model = Logistic(max_iter=20).fit(X, Y > 0, GROUPS)
    close(model.params_, by_hand.logistic(X, Y > 0, WEIGHTS), rtol=1e-6)


def test_a_level_without_events_is_merged():
    frame = D.assign(y=(Y > 0) & (D["arm"] != "mid"))
    model = Logistic(formula="y ~ a + arm")
    with advised("Merge such levels", SeparationWarning):
        model.fit(frame, groups="id")
    model.fit(frame.replace({"arm": {"mid": "low"}}), groups="id")
    expected = by_hand.logistic(np.column_stack([D["a"], D["arm"] != "high"]), frame["y"], WEIGHTS)
    close(model.params_, expected, rtol=1e-6)


def test_counts_that_were_taken_for_classes_get_their_trials():
    is_high, counts = (ROW % 2)[:, None], ROW % 3 + ROW % 2
    with advised("the counts as y, and n as trials=", SeparationWarning):
        Logistic().fit(is_high, counts, GROUPS)
    model = Logistic().fit(is_high, counts, GROUPS, trials=4)
    risks = [np.average(counts / 4, weights=WEIGHTS * (k == ROW % 2)) for k in (0, 1)]
    close(model.predict_proba([[0], [1]])[:, 1], risks, rtol=1e-6)


def test_an_ordinal_outcome_gets_its_whole_order():
    levels, order = np.digitize(Y, [-1, 1]), ["none", "mild", "bad"]
    text = np.array(order)[levels]
    with advised("Pass order=, or an ordered Categorical", UserWarning):
        Ordinal().fit(X, text, GROUPS)
    with advised("'bad', which order lacks. Add it"):
        Ordinal(order=order[:2]).fit(X, text, GROUPS)
    for model, y in [(Ordinal(order=order), text), (Ordinal(), pd.Categorical(text, order, True))]:
        same_fit(model.fit(X, y, GROUPS), Ordinal().fit(X, levels, GROUPS))


def test_a_logarithm_on_the_left_has_ratios():
    frame = D.assign(y=np.exp(Y))
    with advised("as in np.log(y) ~ x"):
        Linear(formula="y ~ a").fit(frame, groups="id").summary(exponentiate=True)
    table = Linear(formula="np.log(y) ~ a").fit(frame, groups="id").summary(exponentiate=True)
    close(table["estimate"], np.exp(by_hand.linear(D["a"], Y, GROUPS)[0]))


def test_repeated_contrasts_are_dropped():
    model, each = Linear().fit(X, Y, GROUPS), np.eye(4)
    with advised("linearly dependent contrasts. Drop those"):
        model.wald_test([each[1], each[2], each[1] - each[2]])
    params, covariance = by_hand.linear(X, Y, GROUPS)
    expected = params[1:3] @ np.linalg.solve(covariance[1:3, 1:3], params[1:3])
    close(model.wald_test(each[1:3]).statistic, expected)


def test_an_equation_gives_its_own_value():
    model, contrast = Linear().fit(X, Y, GROUPS), np.array([0, 2, -1, 0])
    with advised("such as '2 * a - b = 0'"):
        model.wald_test("2 a - b = 1")
    with advised("Leave value out"):
        model.wald_test("2 * a - b = 1", value=1)
    params, covariance = by_hand.linear(X, Y, GROUPS)
    z = (contrast @ params - 1) / np.sqrt(contrast @ covariance @ contrast)
    close(model.wald_test("2 * a - b = 1").statistic, z**2)


def test_a_score_takes_the_arguments_of_its_fit():
    sizes = 1.0 + ROW % 3
    model = Linear().fit(X, Y, GROUPS, cluster_size=sizes)
    with advised("Pass the same arguments here", UserWarning):
        model.score(X, Y, GROUPS)
    expected = LinearRegression().fit(X, Y, 1 / sizes).score(X, Y, 1 / sizes)
    close(model.score(X, Y, GROUPS, cluster_size=sizes), expected)


def test_a_model_of_ours_is_not_weighted_twice():
    with advised("Fit it directly, with groups="):
        ClusterWeightedEstimator(Linear()).fit(X, Y, GROUPS)
    check_linear(Linear().fit(X, Y, groups=GROUPS), X, Y, GROUPS)


def test_an_estimator_without_weights_is_resampled():
    with advised("Use WithinClusterResampler"):
        ClusterWeightedEstimator(KNeighborsRegressor()).fit(*COPIES)
    model = Resampler(KNeighborsRegressor(), n_resamples=2).fit(*COPIES)
    close(model.predict(X), KNeighborsRegressor().fit(X.iloc[FIRST], Y[FIRST]).predict(X))


def test_stated_sizes_need_weights_in_the_place_of_draws():
    sizes = 1.0 + ROW % 3
    with advised("Use a cluster-weighted model, or ClusterWeightedEstimator"):
        Resampler().fit(X, Y, GROUPS, cluster_size=sizes)
    for model in (Linear(), ClusterWeightedEstimator(LinearRegression())):
        model.fit(X, Y, GROUPS, cluster_size=sizes)
        close(model.coef_, by_hand.linear(X, Y, GROUPS, 1 / sizes)[0][1:])


def test_the_resampler_holds_the_formula():
    frame = COPIES[0].assign(y=COPIES[1], id=GROUPS)
    with advised("Set formula on the resampler"):
        Resampler(Linear(formula="y ~ a")).fit(frame, groups=GROUPS)
    model = Resampler(Linear(), formula="y ~ a").fit(frame, groups=GROUPS)
    close(model.params_, by_hand.linear(frame["a"], frame["y"], GROUPS)[0])


def test_an_exposure_needs_a_base_that_takes_it():
    counts, years = (ROW % 4)[FIRST[GROUPS]], 1 + GROUPS % 3
    with advised("Choose a base estimator whose fit takes it"):
        Resampler().fit(COPIES[0], counts, GROUPS, exposure=years)
    model = Resampler(Poisson()).fit(COPIES[0], counts, GROUPS, exposure=years)
    close(model.params_, by_hand.poisson(COPIES[0], counts, WEIGHTS, years), rtol=1e-6)


def test_another_librarys_model_is_bootstrapped_as_the_last_step():
    base, step = Ridge(1e-9), FunctionTransformer(np.tanh)
    few = {"n_resamples": 2, "n_bootstrap": 30}
    with advised("Use cov_type='bootstrap' or None"):
        Resampler(base, cov_type="sandwich").fit(*COPIES)
    with advised("put the resampler inside it as the last step"):
        Resampler(make_pipeline(step, base), cov_type="bootstrap", **few).fit(*COPIES)
    pipeline = make_pipeline(step, Resampler(base, cov_type="bootstrap", **few))
    model = pipeline.fit(*COPIES[:2], withinclusterresampler__groups=GROUPS)[-1]
    params, covariance = by_hand.linear(np.tanh(COPIES[0]), *COPIES[1:])
    close(model.params_, params)
    close(model.coef_se_, np.sqrt(np.diag(covariance))[1:], rtol=0.35)


@pytest.mark.parametrize(
    ("base", "remedy", "kind"),
    [
        (Ridge(), "or use a cluster-weighted model", DegenerateDataWarning),
        (None, "use a method that weights all the rows", ValueError),
    ],
)
def test_weights_keep_a_level_that_draws_lose(base, remedy, kind):
    table = X.assign(rare=np.isin(ROW, FIRST[WEIGHTS[FIRST] < 0.15][:2]))
    with advised(remedy, kind):
        Resampler(base, n_resamples=10, cov_type=None).fit(table, Y, GROUPS)
    check_linear(Linear().fit(table, Y, GROUPS), table, Y, GROUPS)


def test_more_terms_than_clusters_need_a_penalty_or_weights():
    part = [one[GROUPS < 3] for one in (X, Y, GROUPS)]
    with advised("a base with alpha above 0, or a cluster-weighted estimator"):
        Resampler(cov_type=None).fit(*part)
    close(Linear(cov_type=None).fit(*part).params_, by_hand.linear(*part)[0])
    # So large a penalty leaves the intercept alone, which is then the mean of the draws.
    copies = [one[GROUPS < 3] for one in COPIES]
    model = Resampler(Linear(alpha=1e9), cov_type=None).fit(*copies)
    close(model.intercept_, Y[FIRST[:3]].mean(), atol=1e-6)


IMPUTED = [D.assign(a=D["a"].mask(ROW < 30, np.sin(ROW + k) / 2)) for k in range(3)]


def test_each_imputation_gets_a_clone():
    model = Linear(formula="y ~ a")
    with advised("[sklearn.base.clone(model).fit(d, ...) for d in imputed]"):
        pool([model.fit(d, groups="id") for d in IMPUTED])
    table = pool([clone(model).fit(d, groups="id") for d in IMPUTED]).summary()
    params, covariances = zip(*(by_hand.linear(d["a"], Y, GROUPS) for d in IMPUTED), strict=True)
    variances = np.diag(np.mean(covariances, axis=0)) + (1 + 1 / 3) * np.var(params, 0, ddof=1)
    close(table[["estimate", "std_error"]].T, [np.mean(params, axis=0), np.sqrt(variances)])


def test_a_centre_is_stated_or_adjusted_means_are_pooled():
    def pooled(formula):
        return pool([Linear(formula=formula).fit(d, groups="id") for d in IMPUTED])

    with advised("State those values", UserWarning):
        pooled("y ~ center(a)")
    intercept, slope = np.mean([by_hand.linear(d["a"], Y, GROUPS)[0] for d in IMPUTED], axis=0)
    close(pooled("y ~ I(a - 1)").summary()["estimate"], [intercept + slope, slope])
    model = Linear(formula="y ~ center(a)")
    means = pool([adjusted_means(model, d, by="a", values=[0, 1], groups="id") for d in IMPUTED])
    close(means.estimate, [intercept, intercept + slope])


def test_a_dose_gets_values_to_set():
    model = Linear(formula="y ~ a + b")
    with advised("For a dose, use adjusted_means with values="):
        trial_means(model, D, treatment="a", groups="id")
    with advised("Say which to set, as in values=["):
        adjusted_means(model, D, by="a", groups="id")
    start, of_a, of_b = by_hand.linear(D[["a", "b"]], Y, GROUPS)[0]
    means = adjusted_means(model, D, by="a", values=[-1, 1], groups="id")
    close(means.estimate, start + of_a * np.array([-1, 1]) + of_b * by_hand.mean(D["b"], GROUPS))


def test_a_measurement_is_cut_into_subgroups():
    model, options = Linear(formula="y ~ a + b"), {"by": "a", "values": [0], "groups": "id"}
    with advised("Cut it into bands"):
        adjusted_means(model, D, within="b", **options)
    frame = D.assign(band=pd.cut(D["b"], [-9, 0, 9]))
    start, _, of_b = by_hand.linear(D[["a", "b"]], Y, GROUPS)[0]
    of_bands = [np.average(D["b"], weights=WEIGHTS * ((D["b"] > 0) == k)) for k in (0, 1)]
    means = adjusted_means(model, frame, within="band", **options)
    close(means.estimate, start + of_b * np.array(of_bands))


def test_a_trial_of_three_arms_keeps_two_or_gives_means():
    frame, model = D.assign(arm=GROUPS % 3), Linear(formula="y ~ C(arm)")
    options = {"treatment": "arm", "groups": "id"}
    with advised("Keep two arms, or use trial_means or adjusted_means"):
        treatment_effect(model, frame, **options)
    with advised("Add it to the formula"):
        adjusted_means(Linear(formula="y ~ a"), frame, by="arm", groups="id")
    of_clusters = frame.groupby(["arm", "id"])["y"].mean().groupby("arm").mean()
    means = np.column_stack([of_clusters, frame.groupby("arm")["y"].mean()])
    close(adjusted_means(model, frame, by="arm", groups="id").estimate, of_clusters)
    close(trial_means(model, frame, **options).estimate, means.ravel())
    effects = treatment_effect(model, frame[frame["arm"] < 2], **options)
    close(effects["estimate"][:2], means[1] - means[0])


def test_a_product_term_lets_subgroups_differ():
    frame = D.assign(ill=Y > 0, t=ROW % 2, old=ROW % 4 // 2)
    options = {"by": "t", "within": "old", "groups": "id"}
    with advised("Add the product term, as in t * old", UserWarning):
        adjusted_means(Logistic(formula="ill ~ t + old"), frame, **options).interaction_test()
    means = adjusted_means(Logistic(formula="ill ~ t * old"), frame, **options)
    risks = np.array([np.average(Y > 0, weights=WEIGHTS * (k == ROW % 4)) for k in range(4)])
    close(means.contrast()["estimate"], risks[1::2] - risks[::2], rtol=1e-6)


def test_means_of_either_sign_have_a_difference():
    frame = D.assign(t=(Y > 0) * 1)
    means = adjusted_means(Linear(formula="y ~ t"), frame, by="t", groups="id")
    with advised("Use scale='difference'"):
        means.contrast("ratio")
    close(means.contrast("difference")["estimate"], by_hand.linear(Y > 0, Y, GROUPS)[0][1:])


TIME, EVENT = make("cox")[1].T
LIVES = D.assign(time=TIME, event=EVENT, t=ROW % 2, size=np.bincount(GROUPS)[GROUPS])


def adjusted_survival(until, entry=0):
    """Return Breslow's survival with t set to 0 and to 1, where t is the only covariate."""
    ratios = np.exp(by_hand.cox(LIVES[["t"]], TIME, EVENT, WEIGHTS, entry) * [0, 1])
    at_risk = (np.asarray(entry) < TIME[:, None]) & (TIME[:, None] <= TIME)
    steps = WEIGHTS * EVENT * (until >= TIME) / (at_risk @ (WEIGHTS * ratios[ROW % 2]))
    return np.exp(-steps.sum() * ratios)


def split_at(frame, cut):
    is_cut = (frame["start"] < cut) & (cut < frame["time"])
    first = frame[is_cut].assign(time=cut, event=0)
    return pd.concat([first, frame.assign(start=frame["start"].mask(is_cut, cut))])


def test_members_join_the_split_follow_up_of_late_entrants():
    entry = TIME * (ROW % 5) / 7
    pieces, model = split_at(LIVES.assign(start=entry), 0.9), Cox(formula="Surv(time, event) ~ t")
    options = {"by": "t", "groups": "id", "entry": "start"}
    with advised("as in times=[365]"):
        adjusted_means(model, pieces, cluster_size="size", **options)
    with advised("as members=, which settles it", SuspiciousGroupsWarning):
        adjusted_means(model, pieces, times=1, **options)
    for stated in ({"members": pieces.index.to_numpy()}, {"cluster_size": "size"}):
        means = adjusted_means(model, pieces, times=1, **stated, **options)
        close(means.estimate, adjusted_survival(1, entry), rtol=1e-6)


def test_a_covariate_that_changes_is_taken_at_entry():
    pieces = split_at(LIVES.assign(start=0.0), 0.9)
    pieces["t"] = pieces["t"].mask(pieces["start"] > 0, 1)
    model, options = Cox(formula="Surv(time, event) ~ t"), {"by": "t", "times": 1, "groups": "id"}
    with advised("one row for each member, with its covariates at entry and its first event"):
        adjusted_means(model, pieces, entry="start", cluster_size="size", **options)
    members = pieces.groupby(level=0).agg(
        {"id": "first", "t": "first", "time": "max", "event": "max"}
    )
    close(adjusted_means(model, members, **options).estimate, adjusted_survival(1), rtol=1e-6)


def test_split_exposure_is_averaged_as_the_members_own():
    pieces = split_at(LIVES.assign(start=0.0), 0.9).assign(years=lambda d: d["time"] - d["start"])
    model = Poisson(formula="event ~ t + a")
    options = {"by": "t", "groups": "id", "exposure": "years", "cluster_size": "size"}
    with advised("as members=, or use average='exposure'", SuspiciousGroupsWarning):
        adjusted_means(model, pieces, **options)
    start, of_t, of_a = by_hand.poisson(LIVES[["t", "a"]], EVENT, WEIGHTS, TIME)
    rate = np.average(np.exp(start + of_a * D["a"]), weights=WEIGHTS * TIME)
    means = adjusted_means(model, pieces, average="exposure", **options)
    close(means.estimate, rate * np.exp([0, of_t]), rtol=1e-6)
    rate = np.average(np.exp(start + of_a * D["a"]), weights=WEIGHTS)
    means = adjusted_means(model, pieces, members=pieces.index.to_numpy(), **options)
    close(means.estimate, rate * np.exp([0, of_t]), rtol=1e-6)


def test_recurrent_events_of_one_member_have_a_size_of_one():
    frame = LIVES.assign(x=GROUPS % 2)
    frame["stop"] = frame.groupby("id")["time"].cumsum()
    frame["start"] = frame.groupby("id")["stop"].shift(fill_value=0)
    frame["event"] = frame.duplicated("id", keep="last") * 1
    remedy, ones = "members=, which is the same as groups if each cluster is one", np.ones(len(Y))
    rates, hazards = Poisson(formula="event ~ x"), Cox(formula="Surv(stop, event) ~ x")
    for model, rows in [(rates, {"exposure": "time"}), (hazards, {"entry": "start"})]:
        with advised(remedy, SuspiciousGroupsWarning):
            model.fit(frame, groups="id", **rows)
        model.fit(frame, groups="id", members="id", **rows)
    totals = frame.groupby("x")[["event", "time"]].sum()
    close(rates.predict(pd.DataFrame({"x": [0, 1]})), totals["event"] / totals["time"], rtol=1e-6)
    andersen_gill = by_hand.cox(frame[["x"]], frame["stop"], frame["event"], ones, frame["start"])
    close(hazards.coef_, andersen_gill, rtol=1e-6)


def test_strata_that_share_a_value_become_that_value():
    frame, model = LIVES.assign(site=ROW % 4), Cox(formula="Surv(time, event) ~ a")
    options = {"by": "t", "times": 1, "groups": "id"}
    with advised("make it the strata itself"):
        adjusted_means(model, frame, strata="site", **options)
    risks = np.exp(
        D[["a"]] @ by_hand.cox(D[["a"]], TIME, EVENT, WEIGHTS, strata=ROW % 2)
    ).to_numpy()
    at_risk = (TIME[:, None] <= TIME) & (ROW[:, None] % 2 == ROW % 2)
    steps = WEIGHTS * EVENT * (TIME <= 1) / (at_risk @ (WEIGHTS * risks))
    expected = [by_hand.mean(np.exp(-steps[t::2].sum() * risks), GROUPS) for t in (0, 1)]
    close(adjusted_means(model, frame, strata="t", **options).estimate, expected, rtol=1e-6)
