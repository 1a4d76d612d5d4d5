"""Estimates at 0 or 1, curves that reach zero, arms with no events, and far tails."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy import integrate

from skics import datasets, metrics, pool, stats
from skics._core.distributions import f_tail
from skics._inference.multiplicity import max_t
from skics.effects import adjusted_means
from skics.exceptions import DegenerateDataWarning, FewClustersWarning
from tests.helpers import Cox, Linear, close

D = datasets.load_pbc_visits().frame
SMALL = datasets.make_informative_clusters(20, outcome="survival", random_state=0).frame
LIMITS = ["estimate", "ci_low", "ci_high"]


@pytest.mark.parametrize("n_missing_one", [0, 1, 2, 4])
def test_pooled_sensitivities_near_one(n_missing_one):
    truth = np.arange(300) < 143
    tests = [(np.arange(300) < 160) & (np.arange(300) >= (k < n_missing_one)) for k in range(5)]
    results = [metrics.diagnostic_accuracy(truth, test, groups=range(300)) for test in tests]
    own = np.array([result.summary().loc["sensitivity", LIMITS] for result in results])
    found = pool(results).summary().loc["sensitivity", LIMITS]
    close(found, [own[:, 0].mean(), own[:, 1].min(), 1])
    assert found["ci_low"] > 0.95


def test_an_arm_with_no_events_has_no_limits_for_its_area():
    d = D.drop_duplicates("id")
    curves = stats.kaplan_meier(
        d["futime"], (d["status"] == 2) & d["trt"], by=d["trt"], groups=d["id"], cov_type="CR2"
    )
    with pytest.warns(DegenerateDataWarning, match="intervals of 0 are NaN"):
        table = curves.restricted_mean(1000).summary()
    close(table.loc[0, LIMITS], [1000, np.nan, np.nan], equal_nan=True)
    assert table.loc[1, LIMITS].notna().all()


def test_f_has_its_chi_square_limit():
    close(f_tail(3.5, 2, [1e8, 1e24, np.inf]), scipy.stats.chi2.sf(7, 2), rtol=1e-6)
    fits = [Linear(formula="albumin ~ age + sex").fit(D, groups="id") for _ in range(5)]
    close(pool(fits).wald_test(["age", "sex"]).pvalue, fits[0].wald_test(["age", "sex"]).pvalue)


@pytest.mark.parametrize("entry", [None, np.zeros(len(SMALL))])
def test_survival_at_the_origin_is_certain(entry):
    rows, just_after = {"groups": "cluster", "entry": entry}, SMALL["time"].min() / 2
    curve = stats.kaplan_meier("time", "event", cov_type="CR2", data=SMALL, **rows)
    model = Cox(formula="Surv(time, event) ~ row_x0", cov_type="CR2")
    means = adjusted_means(model, SMALL, by="row_x0", values=[0], times=[0, just_after], **rows)
    for table in (
        curve.summary([0, just_after]),
        curve.at([0, just_after]).summary(),
        means.summary(),
    ):
        assert table[LIMITS].iloc[0].tolist() == [1, 1, 1]
        assert 0.7 < table["ci_low"].iloc[1] < 0.9


def test_a_band_stops_and_a_table_warns_where_the_df_are_too_few():
    curve = stats.kaplan_meier("time", "event", groups="cluster", cov_type="CR2", data=SMALL)
    late = SMALL["time"].nlargest(3).iloc[-1]
    for tabulate in (curve.summary, lambda times: curve.at(times).summary()):
        with pytest.warns(FewClustersWarning, match="degrees of freedom and are unreliable"):
            tabulate([late])
    (band,) = curve.plot()[0].axes.collections
    assert (
        SMALL["time"].median() < max(path.vertices[:, 0].max() for path in band.get_paths()) < late
    )


def test_only_a_curve_that_ends_in_censoring_is_unknown_later():
    time, ids = np.arange(1, 61) / 12, np.arange(60)
    curve = stats.kaplan_meier(time, np.ones(60), groups=ids)
    assert curve.at(7).estimate.item() == 0
    area = curve.restricted_mean(8).summary().iloc[0]
    close([area["estimate"], area["std_error"]], [time.mean(), stats.sem(time, groups=ids)])
    close(
        stats.cumulative_incidence(time, 1 + ids % 2, censored=0, groups=ids).at(7).estimate,
        [0.5, 0.5],
    )
    censored = stats.kaplan_meier(time, ids < 59, groups=ids)
    assert np.isnan(censored.at(7).estimate.item())
    with pytest.raises(ValueError, match="beyond the follow-up"):
        censored.restricted_mean(8)


def test_a_small_icc_always_has_an_interval():
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        ids = np.arange(30).repeat(np.rint(np.geomspace(2, 60, 30)).astype(int))
        x = 0.1 * rng.normal(size=30)[ids] + 0.995 * rng.normal(size=len(ids))
        low, high = stats.icc(x, groups=ids).confidence_interval()
        assert low < high
        covered.append(low < 0.01 < high)
    assert np.mean(covered) > 0.92


def differences(frame):
    table = stats.table_one(frame, by=D["trt"], groups=D["id"], layout="journal")
    return table["Standardised difference"]


def test_two_levels_have_one_standardised_difference():
    male = D["sex"] == "m"
    found = differences(
        pd.DataFrame({"sex": D["sex"], "male": ~male, "woman": male.map({True: "a", False: "b"})})
    )
    assert found[["sex, n (%)", "male, n (%)", "woman, n (%)"]].tolist() == [
        "0.11",
        "-0.11",
        "-0.11",
    ]


def test_a_column_that_separates_the_arms_has_one_mark():
    frame = pd.DataFrame({"dose": 0.3 * D["trt"], "flag": D["trt"] == 1})
    found = differences(frame.assign(site=(3 * D["trt"] + D["id"] % 3).astype("category")))
    assert found[["dose, mean (SD)", "flag, n (%)", "site, n (%)"]].tolist() == ["NE"] * 3
    assert found.index[-1].endswith("NE: not estimable, as the column separates the two levels.")


@pytest.mark.slow
@pytest.mark.parametrize(("q", "rho"), [(2, 0.9), (5, 0.5), (40, 0), (40, 0.5), (150, 0.3)])
def test_max_t_far_into_the_tail(q, rho):
    def exact(bound):
        def given(shared):
            ends = (np.array([-1, 1]) * np.sqrt(rho) * shared + bound) / np.sqrt(1 - rho)
            one = min(scipy.stats.norm.sf(ends).sum(), 1 - 1e-16)
            return -np.expm1(q * np.log1p(-one)) * scipy.stats.norm.pdf(shared)

        return integrate.quad(given, -12, 12, epsabs=0, points=[-bound, 0, bound])[0]

    root = np.linalg.cholesky((1 - rho) * np.eye(q) + rho).T
    bounds = np.array([1.0, 2, 3, 4, 5, 7])
    close(
        max_t(root, bounds, np.full(6, np.inf), 0.95)[0], [*map(exact, bounds)], rtol=0.05, atol=0
    )


@pytest.mark.parametrize(
    ("text", "contrast"),
    [
        ("age + -0.5*years = 0", {"age": 1, "years": -0.5}),
        ("age * -1 = years", {"age": -1, "years": -1}),
        ("age - years", {"age": 1, "years": -1}),
        ("-(age - years) / 2", {"age": -0.5, "years": 0.5}),
        ("sex = 0", "sex"),
        ("C(stage) = 0", "C(stage)"),
    ],
)
def test_hypotheses_as_people_write_them(text, contrast):
    model = Linear(formula="albumin ~ age + years + sex + C(stage)", cov_type="CR2").fit(
        D, groups="id"
    )
    found, expected = model.wald_test(text), model.wald_test(contrast)
    close(found.pvalue, expected.pvalue)
    close(found.estimate, expected.estimate)


def test_the_manuals_test_of_linearity_is_quiet():
    def pvalue(spline):
        return (
            Linear(formula=f"albumin ~ age + {spline}")
            .fit(D, groups="id")
            .term_tests()["pvalue"]
            .iloc[1]
        )

    with pytest.warns(DegenerateDataWarning, match="Aliased"):
        expected = pvalue("cr(age, df=4)")
    close(pvalue("cr(age, df=2, constraints=np.eye(4)[[0, -1]])"), expected)
