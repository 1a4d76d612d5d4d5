import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from skics.exceptions import NoCovarianceError
from tests.definitions import with_ones
from tests.helpers import (
    ESTIMATORS,
    MODELS,
    Linear,
    Resampler,
    close,
    each_covariance,
    each_estimator,
    ignore_few_clusters,
    make,
    make_frame,
)

pytestmark = ignore_few_clusters


@each_covariance
def test_tables_tests_and_intervals_follow_from_the_covariance(kind, cov_type):
    X, y, groups = make(kind)
    model = ESTIMATORS[kind](cov_type=cov_type).fit(X, y, groups)
    table, covariance = model.summary(0.9), model.params_cov_
    assert table.index.tolist() == ["intercept", "a", "b", "c"]
    close(table["std_error"], np.sqrt(covariance.diagonal()))
    close(np.append(model.intercept_se_, model.coef_se_), table["std_error"])
    close(model.coef_cov_, covariance[1:, 1:])
    assert np.shape(model.coef_se_) == np.shape(model.coef_)
    reference = (
        stats.norm if cov_type == "CR0" else stats.t(table["df"] if cov_type == "CR2" else 59)
    )
    close(table["pvalue"], 2 * reference.sf(np.abs(model.params_) / table["std_error"]))
    close(model.conf_int(0.9)["ci_high"], model.params_ + reference.ppf(0.95) * table["std_error"])

    single = model.wald_test("b")
    close(
        [single.pvalue, *single.confidence_interval(0.9)],
        table.loc["b", ["pvalue", "ci_low", "ci_high"]],
    )
    close(model.wald_test("b", table.loc["b", "ci_low"]).pvalue, 0.1)
    if cov_type == "CR2":
        return
    contrasts, null = np.array([[0, 1, -1, 0], [1, 0, 0, 2]]), [0.5, 0]
    distance = contrasts @ model.params_ - null
    wald = distance @ np.linalg.solve(contrasts @ covariance @ contrasts.T, distance)
    expected = stats.chi2(2).sf(wald) if cov_type == "CR0" else stats.f(2, 58).sf(wald * 58 / 118)
    close(model.wald_test(contrasts, null).pvalue, expected)

    Z, inverse = with_ones(X), {"logistic": special.expit, "poisson": np.exp}.get(kind, np.positive)
    margin = reference.ppf(0.975) * np.sqrt(np.diag(Z @ covariance @ Z.T))
    close(
        model.predict_interval(X), inverse((Z @ model.params_)[:, None] + np.outer(margin, [-1, 1]))
    )


def test_ways_to_give_a_contrast():
    model = Linear().fit(*make())
    expected = model.wald_test([[0, 1, -1, 0]]).pvalue
    for terms in ([0, 1, -1, 0], pd.Series({"b": -1, "a": 1}), pd.DataFrame({"b": [-1], "a": [1]})):
        close(model.wald_test(terms).pvalue, expected)
    assert repr(model.wald_test(["a", "b"])).startswith("TestResult(statistic=")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("z",), "'z'.*'intercept', 'a'"),
        (([],), "must hold term names"),
        ((["a", "a"],), "repeated"),
        (([[1, 0, 0]],), "needs one for each of the 4"),
        (([[np.nan, 0, 0, 1]],), "NaN"),
        ((["a", "b"], [1, 2, 3]), "value has 3"),
    ],
)
def test_bad_hypotheses(arguments, message):
    with pytest.raises(ValueError, match=message):
        Linear().fit(*make()).wald_test(*arguments)


@each_estimator
def test_confidence_level_is_no_percentage(kind):
    X, y, groups = make(kind)
    model = ESTIMATORS[kind]().fit(X, y, groups)
    for ask in (model.summary, model.conf_int, lambda level: model.predict_interval(X, level)):
        with pytest.raises(ValueError, match=r"confidence_level.*0\.95"):
            ask(95)


@each_estimator
def test_no_covariance_says_why(kind):
    model = ESTIMATORS[kind]().fit(*make(kind)).set_params(cov_type=None)
    assert hasattr(model, "coef_cov_")  # arguments take effect at the next fit
    assert not hasattr(model.fit(*make(kind)), "coef_cov_")
    with pytest.raises(NoCovarianceError, match="cov_type=None"):
        model.summary()


@pytest.mark.parametrize("kind", ["logistic", "poisson"])
def test_exponentiate(kind):
    for model in (MODELS[kind](), Resampler(MODELS[kind]())):
        table, ratios = model.fit(*make(kind)).summary(), ["estimate", "ci_low", "ci_high"]
        table[ratios] = np.exp(table[ratios])
        close(model.summary(exponentiate=True), table)
    with pytest.raises(ValueError, match="logistic or Poisson"):
        Resampler().fit(*make()).summary(exponentiate=True)


@pytest.mark.parametrize(
    ("text", "matrix", "value"),
    [
        ("a = c", [[0, 0, 0, 1, -1]], 0),
        ("2 * arm[T.low] - arm[T.mid] = 0.5", [[0, 2, -1, 0, 0]], 0.5),
        ("-a + 1 == (c + intercept) / 2", [[-0.5, 0, 0, -1, -0.5]], -1),
        ("a = c = 0", [[0, 0, 0, 1, 0], [0, 0, 0, 0, 1]], 0),
        ("a = -1, `c` = 1e-1", [[0, 0, 0, 1, 0], [0, 0, 0, 0, 1]], [-1, 0.1]),
        (["arm", "a = c"], [[0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, -1]], 0),
    ],
)
def test_equations(text, matrix, value):
    model = Linear(formula="y ~ arm + a + c").fit(make_frame(), groups="id")
    close(list(model.wald_test(text)), list(model.wald_test(matrix, value)))


def test_a_name_keeps_its_meaning_and_bad_equations_are_refused():
    model = Linear(formula="y ~ I(arm == 'low') + I(a - c) + c").fit(make_frame(), groups="id")
    close(model.wald_test("I(arm == 'low')").pvalue, model.summary()["pvalue"].iloc[1])
    close(
        model.wald_test("I(arm == 'low') = I(a - c)").pvalue, model.wald_test([0, 1, -1, 0]).pvalue
    )
    for text in ("c = d", "c * c = 1", "1 = 2", "c ="):
        with pytest.raises(ValueError, match="cannot be read"):
            model.wald_test(text)
