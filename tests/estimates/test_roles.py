"""Tests and labels follow from the role of each index level, and from each quantity's null."""

import pickle

import numpy as np
import pytest
import scipy.stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from skics import datasets, metrics, stats
from skics.effects import adjusted_means, treatment_effect, trial_means
from tests.helpers import Cox, Huber, Linear, Logistic, Ordinal, close, numerical_influences

D = datasets.load_pbc_visits().frame.dropna(subset=["ascites", "hepato"])
D = D.assign(high=D["bili"] > 3, t=(D["futime"] - D["day"]) / 365.25, dead=D["status"] == 2)
COX = Cox(formula="Surv(t, dead) ~ hepato * trt")


def means(model, **options):
    return adjusted_means(model, D, groups="id", **options)


def wald(result, matrix):
    difference, covariance = matrix @ result.estimate, matrix @ result.cov.to_numpy() @ matrix.T
    return difference @ np.linalg.solve(covariance, difference)


def test_subgroups_are_compared_at_each_class():
    result = means(Ordinal(formula="stage ~ ascites * trt"), by="ascites", within="trt")
    test = result.interaction_test()
    # The last class's contrast is minus the sum of the others'.
    close(test.statistic, wald(result, np.kron([1, -1, -1, 1], np.eye(4)[:3])), rtol=1e-5)
    assert test.df == 3
    assert test.pvalue > 0.5


@pytest.mark.parametrize("options", [{"by": "hepato", "within": "trt"}, {"by": ["hepato", "trt"]}])
def test_subgroups_are_compared_at_each_time(options):
    result = means(COX, times=[1, 5], **options)
    close(result.interaction_test().statistic, wald(result, np.kron([1, -1, -1, 1], np.eye(2))))


def test_without_subgroups_times_are_compared_but_never_classes():
    result = means(COX, by="hepato", times=[1, 5])
    close(result.interaction_test().statistic, wald(result, np.array([[1, -1, -1, 1]])))
    result = stats.cumulative_incidence("t", "status", by="trt", groups="id", data=D).at([1, 5])
    matrix = np.kron(np.kron([1, -1], np.eye(2)), [1, -1])
    close(result.interaction_test().statistic, wald(result, matrix))
    tests = {"high": D["high"], "low": D["albumin"] < 3}
    for result in (
        means(Ordinal(formula="stage ~ ascites"), by="ascites"),
        metrics.diagnostic_accuracy(D["ascites"], tests, groups=D["id"]),
    ):
        with pytest.raises(ValueError, match="no interaction to test"):
            result.interaction_test()


@pytest.mark.parametrize(
    "options", [{"by": "hepato", "within": "high"}, {"by": ["hepato", "high"]}]
)
@pytest.mark.parametrize("right", ["hepato + high", "hepato * age + high"])
def test_an_interaction_that_the_model_lacks_gets_a_warning(right, options):
    with pytest.warns(UserWarning, match="no term for the interaction of 'hepato' with 'high'"):
        means(Logistic(formula=f"ascites ~ {right}"), **options).interaction_test()


def test_a_product_term_is_seen_however_it_is_made():
    options = {"by": "hepato", "within": "high", "groups": D["id"]}
    X = D[["hepato", "high"]].astype(float)
    products = PolynomialFeatures(interaction_only=True, include_bias=False)
    results = [
        adjusted_means(Logistic(formula="ascites ~ hepato * high"), D, **options),
        adjusted_means(Logistic(formula="ascites ~ hepato * I(bili > 3)"), D, **options),
        adjusted_means(
            make_pipeline(products, StandardScaler(), Logistic()), X, D["ascites"], **options
        ),
    ]
    pvalues = [result.interaction_test().pvalue for result in results]
    close(pvalues, pvalues[0])
    with pytest.warns(UserWarning, match="no term"):
        adjusted_means(Logistic(), X, D["ascites"], **options).interaction_test()


def test_a_bare_label_is_the_compared_levels():
    result = means(COX, by="trt", within="female", times=[1, 5])

    def shown(labels):
        index = result.report(labels).table.index
        return [index.unique(level).tolist() for level in range(3)]

    arms = {0: "Placebo", 1: "Drug"}
    assert shown(arms) == [["Placebo", "Drug"], ["0", "1"], ["1", "5"]]
    assert shown(arms | {("female", 1): "Women", 5: "Five"})[1:] == [["0", "Women"], ["1", "Five"]]
    with pytest.raises(ValueError, match=r"Say which is meant, as in \('trt', 1\)"):
        means(Cox(formula="Surv(t, dead) ~ sex"), by="sex", within="trt", times=[1]).report(
            {1: "A"}
        )


def test_only_a_quantity_with_a_null_value_is_tested():
    risk = 1 / (1 + np.exp(3 * D["albumin"] - 7))
    table = metrics.calibration(D["ascites"], risk, groups=D["id"]).summary()
    ratio, intercept, slope = (table.iloc[row] for row in (1, 2, 3))
    expected = [
        np.log(ratio["estimate"]) * ratio["estimate"] / ratio["std_error"],
        intercept["estimate"] / intercept["std_error"],
        (slope["estimate"] - 1) / slope["std_error"],
    ]
    close(table["pvalue"][1:], 2 * scipy.stats.t.sf(np.abs(expected), table["df"][1:]))
    assert np.isnan(table.loc["brier", "pvalue"])
    assert means(Logistic(formula="ascites ~ trt"), by="trt").summary()["pvalue"].isna().all()
    assert means(Linear(formula="albumin ~ trt"), by="trt").summary()["pvalue"].notna().all()


def test_the_report_and_the_axis_name_the_event():
    result = pickle.loads(pickle.dumps(means(Logistic(formula="sex ~ trt"), by="trt")))
    assert result.report().facts["Outcome"] == "sex; the event is m, against f"
    assert result.plot().get_xlabel().startswith("Adjusted risk of sex = m")
    assert result.plot(scale="ratio").get_xlabel().startswith("Risk ratio of sex = m")


def test_a_cumulative_incidence_reports_its_counts():
    first = D.drop_duplicates("id")
    facts = stats.cumulative_incidence("t", "status", groups="id", data=first).at(5).report().facts
    assert facts["Events"] == "29 of cause 1; 140 of cause 2"
    assert facts["Censored"] == "143 rows, with the code 0"


def test_a_t_test_prints_which_mean_is_subtracted():
    assert "difference='f - m'" in repr(stats.ttest_ind("albumin", by="sex", groups="id", data=D))


@pytest.mark.parametrize("kind", [Linear, Huber])
@pytest.mark.parametrize("left", ["np.log(bili)", "log10(17.1 * bili)", "I(log(bili, 2))"])
def test_a_logarithm_has_a_ratio_of_geometric_means(kind, left):
    model = kind(formula=f"{left} ~ sex").fit(D, groups="id")
    expected = np.exp(kind(formula="log_bili ~ sex").fit(D, groups="id").conf_int().iloc[1])
    close(model.summary(exponentiate=True).iloc[1, -2:], expected, rtol=1e-5)
    assert model.report(exponentiate=True).table.columns[0].startswith("Ratio of geometric means")
    with pytest.warns(UserWarning, match="geometric means, raise the logarithm's base"):
        means(model, by="sex").contrast("ratio")


@pytest.mark.parametrize("cov_type", ["CR0", "CR2"])
def test_trial_means_are_the_means_of_both_weightings(cov_type):
    model = Logistic(formula="ascites ~ trt * sex + age", cov_type=cov_type)
    options = {"treatment": "trt", "within": "sex", "groups": "id"}
    result = trial_means(model, D, **options)
    assert result.estimate.index.names == ["trt", "estimand", "sex"]
    for estimand, weighting in [
        ("cluster_average", "cluster"),
        ("participant_average", "observation"),
    ]:
        own = means(model.set_params(weighting=weighting), by="trt", within="sex")
        close(result.summary().xs(estimand, level=1), own.summary(), equal_nan=True)
        close(result.contrast("ratio").xs(estimand, level=1), own.contrast("ratio"))
    assert result.interaction_test().df in ((2, 310), pytest.approx((2, 35), abs=10))
    del options["within"]
    gap = treatment_effect(model, D, **options).loc["gap", "pvalue"]
    close(trial_means(model, D, **options).interaction_test().pvalue, gap)


def test_the_covariance_of_trial_means_spans_both_fits(pups):
    def result(weights=None):
        return trial_means(
            Linear(),
            pups.data,
            pups.target,
            treatment="female",
            groups=pups.groups,
            sample_weight=weights,
        )

    influences = numerical_influences(lambda weights: result(weights).estimate, pups.groups)
    close(result().cov, influences.T @ influences, rtol=1e-5)
