"""`pool` compares what results mean, and takes any that has an estimate and a standard error."""

import pickle

import numpy as np
import pytest
import scipy.stats
from scipy.special import expit, logit
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from skics import metrics, pool, stats
from skics.effects import adjusted_means, treatment_effect, trial_means
from skics.exceptions import DegenerateDataWarning, FewClustersWarning
from tests.definitions import mid_ranks, size_weights
from tests.estimators.test_pooling import FRAMES, check, rubin
from tests.helpers import Linear, Logistic, Poisson, close
from tests.storage.test_stored_results import stored

D = FRAMES[0].assign(count=lambda d: d.index % 4, years=lambda d: 1 + d.index % 3)


def means(formula, kind=Linear, **options):
    return adjusted_means(kind(formula=formula), D, by="arm", groups="id", **options)


@pytest.mark.parametrize(
    ("first", "second", "difference"),
    [
        (lambda: means("y ~ arm"), lambda: means("b ~ arm"), "outcome: it has 'b', and not 'y'"),
        (lambda: means("y ~ arm"), lambda: means("y ~ arm + b"), "formula"),
        (
            lambda: means("count ~ arm", Poisson, exposure="years"),
            lambda: means("count ~ arm", Poisson, exposure="years", average="exposure"),
            "average",
        ),
        (
            lambda: Poisson(formula="count ~ a").fit(D, groups="id", exposure="years"),
            lambda: Poisson(formula="count ~ a").fit(D, groups="id"),
            "arguments of fit: it has none, and not 'exposure'",
        ),
        (
            lambda: Logistic().fit(D[["a"]], D["y"] > 0, D["id"]),
            lambda: Logistic().fit(D[["a"]], np.where(D["y"] > 0, "ill", "well"), D["id"]),
            "event or classes",
        ),
        (
            lambda: stats.kaplan_meier("a", D["y"] > 0, groups="id", data=D).at(0),
            lambda: stats.kaplan_meier("b", D["y"] > 0, groups="id", data=D).at(0),
            "outcome",
        ),
        (
            lambda: stats.ttest_1samp("y", 0, groups="id", data=D),
            lambda: stats.ttest_1samp("y", 1, groups="id", data=D),
            "null value",
        ),
        (
            lambda: stats.pearsonr("y", "a", groups="id", data=D),
            lambda: stats.spearmanr("y", "a", groups="id", data=D),
            "kind",
        ),
    ],
)
def test_a_difference_in_meaning_is_refused_by_name(first, second, difference):
    with pytest.raises(ValueError, match=f"in its {difference}"):
        pool([first(), second()])


@pytest.mark.parametrize(
    "step", [StandardScaler, PCA, lambda: SplineTransformer(3, 2, include_bias=False)]
)
def test_a_pipeline_that_learned_other_values_gets_a_warning(step):
    def fits(columns):
        return [
            make_pipeline(step(), Linear()).fit(
                d[columns], d["y"], clusterweightedlinearregression__groups=d["id"]
            )
            for d in [*FRAMES, FRAMES[0].assign(a=FRAMES[0]["a"] * 1.1)]
        ]

    with pytest.warns(UserWarning, match="learned other knots"):
        pool(fits(["a", "b"]))
    assert pool(fits(["b", "c"])).n_imputations == len(FRAMES) + 1


def test_an_imputer_in_a_pipeline_is_meant_to_differ():
    gappy = D[["a", "id"]].mask(np.outer(D.index % 9 == 0, [True, False]))
    pool(
        [
            make_pipeline(SimpleImputer(strategy=one), Linear(groups_column=1)).fit(gappy, D["y"])
            for one in ("mean", "median")
        ]
    ).summary()


def test_bands_that_a_formula_learned_get_a_warning_unless_only_means_are_pooled():
    formula = "y ~ arm + pd.qcut(a, 3, labels=False)"
    with pytest.warns(UserWarning, match=r"pd.qcut.*learned other knots"):
        pool([Linear(formula=formula).fit(d, groups="id") for d in FRAMES])
    model = Linear(formula="y ~ arm + bs(a, df=5)")
    pool([adjusted_means(model, d, by="arm", groups="id") for d in FRAMES])


@pytest.mark.parametrize("cov_type", ["CR0", "CR2"])
def test_a_trial_is_pooled_through_its_means(cov_type):
    model, options = (
        Linear(formula="y ~ t * a", cov_type=cov_type),
        {"treatment": "t", "groups": "id"},
    )
    frames = [d.assign(t=d["id"] % 2) for d in FRAMES]
    results = [trial_means(model, d, **options) for d in frames]
    check(pool(results), [result.summary() for result in results])
    tables = [treatment_effect(model, d, **options) for d in frames]
    estimates, errors, df = (
        np.array([t[k] for t in tables]) for k in ("estimate", "std_error", "df")
    )
    effects = rubin(estimates[:, :2], errors[:, :2] ** 2, df[:, :2])[:3]
    close(pool(results).contrast()[["estimate", "std_error", "df"]].T, effects)
    gap, error, df = rubin(estimates[:, 2], errors[:, 2] ** 2, df[:, 2])[:3]
    close(pool(results).interaction_test().pvalue, 2 * scipy.stats.t.sf(abs(gap) / error, df))
    with pytest.raises(ValueError, match="pool trial_means"):
        pool(tables)


def icc_scale(shift):
    return lambda r: np.log(r / (1 - r) + shift), lambda v: 1 - 1 / (1 + np.exp(v) - shift)


SIZES = D.groupby("id").size()
ON_SCALES = {
    "auc": (lambda d: metrics.roc_auc(d["y"] > 0, d["a"], groups=d["id"]), 0.5, (logit, expit)),
    "icc": (
        lambda d: stats.icc(d["a"] + d["c"], groups=d["id"]),
        0,
        icc_scale(np.mean(1 / SIZES[SIZES > 1])),
    ),
    "pearsonr": (lambda d: stats.pearsonr("a", "y", groups="id", data=d), 0, (np.arctanh, np.tanh)),
    "difference": (
        lambda d: stats.ttest_ind(d["a"], by=d["c"] > 0, groups=d["id"]),
        0,
        (np.positive,) * 2,
    ),
}


@pytest.mark.parametrize("name", ON_SCALES)
def test_results_are_pooled_on_the_scale_of_their_interval(name):
    call, null, (forward, inverse) = ON_SCALES[name]
    results = [call(d) for d in FRAMES]
    estimates = np.array([[result.estimate] for result in results])
    slopes = (forward(estimates + 1e-6) - forward(estimates - 1e-6)) / 2e-6
    errors = slopes * [[result.standard_error] for result in results]
    own_df = np.array([[result.df or np.inf] for result in results])
    value, error, df, missing = (v[0] for v in rubin(forward(estimates), errors**2, own_df))
    pooled = pickle.loads(pickle.dumps(pool(results)))
    margin = scipy.stats.t.isf(0.025, df) * error
    close([pooled.estimate, pooled.df, pooled.missing_information], [inverse(value), df, missing])
    close(pooled.confidence_interval(), inverse(np.array([value - margin, value + margin])))
    close(pooled.pvalue, 2 * scipy.stats.t.sf(abs(value - forward(null)) / error, df), rtol=1e-5)
    with pytest.raises(ValueError, match="pooled already"):
        pool([pooled, pool(results)])


def d1(differences, covariances):
    """Return Li, Raghunathan and Rubin's statistic, and its large-sample denominator df."""
    (m, q), within = np.shape(differences), np.mean(covariances, axis=0)
    r = (1 + 1 / m) * np.trace(np.cov(np.transpose(differences)) @ np.linalg.inv(within)) / q
    mean, t = np.mean(differences, axis=0), q * (m - 1)
    statistic = mean @ np.linalg.solve(within, mean) / q / (1 + r)
    return statistic, 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2


def test_f_oneway_is_pooled_by_d1():
    differences, covariances, contrasts = [], [], np.array([[-1, 1, 0], [-1, 0, 1]])
    for d in FRAMES:
        means = d.groupby(["id", "arm"])["a"].mean().unstack()
        weights = means.notna().div(means.notna().sum(axis=1), axis=0)

        def level_means(kept, means=means, weights=weights):
            return contrasts @ ((means * weights)[kept].sum() / weights[kept].sum())

        deleted = np.array([level_means(means.index != left_out) for left_out in means.index])
        differences.append(level_means(means.index >= 0))
        covariances.append(np.cov(deleted.T, ddof=0) * (len(deleted) - 1))
    pooled = pool([stats.f_oneway("a", by="arm", groups="id", data=d) for d in FRAMES])
    statistic, large_sample_df = d1(differences, covariances)
    close(pooled.statistic, statistic)
    assert pooled.df[1] < large_sample_df
    close(pooled.pvalue, scipy.stats.f.sf(statistic, *pooled.df))
    assert pooled.levels == ("high", "low", "mid")


def test_a_models_joint_tests_pool_as_the_models_do():
    fits = [Linear(formula="y ~ a + b", cov_type="CR2").fit(d, groups="id") for d in FRAMES]
    tests = [fit.wald_test(["a", "b"], [0.4, -0.3]) for fit in fits]
    found, expected = pool(tests), pool(fits).wald_test(["a", "b"], [0.4, -0.3])
    close([*found, *found.df], [*expected, *expected.df])
    close(found.confidence_interval(), expected.confidence_interval())
    with pytest.raises(ValueError, match="its null values"):
        pool([tests[0], fits[1].wald_test(["a", "b"])])


def test_chisquare_is_pooled_whichever_variance_each_imputation_chose():
    ids, chances = np.arange(400) // 2, [0.62, 0.38]
    is_paired = np.arange(400) // 2 % 3 == 0
    tables = [np.where(np.arange(400) < k, np.arange(400) % 2, is_paired) for k in (100, 200, 300)]
    kinds = ["robust", "pooled", "robust"]
    results = [
        stats.chisquare(x, chances, groups=ids, variance=kind)
        for x, kind in zip(tables, kinds, strict=True)
    ]
    totals = np.array([[x.mean() - chances[1]] for x in tables])
    variances = totals**2 / [[result.statistic] for result in results]
    total, error, df, _ = (v[0] for v in rubin(totals, variances, np.full((3, 1), np.inf)))
    pooled = pool(results)
    close([pooled.statistic, *pooled.df], [(total / error) ** 2, 1, df])
    low, high = pooled.confidence_interval()
    assert (low < pooled.estimate).all()
    assert (pooled.estimate < high).all()


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_a_rank_test_is_pooled_through_its_total_score(alternative):
    def total_and_variance(d):
        weights = size_weights(d["id"].to_numpy()) / d["id"].nunique()
        is_first = (d["arm"] == "high").to_numpy() == 0
        ranks = mid_ranks(d["a"].to_numpy(), weights) - 0.5
        scores = np.bincount(d["id"], weights * (is_first - weights @ is_first) * ranks)
        return [scores.sum()], [scores @ scores]

    totals, variances = map(np.array, zip(*map(total_and_variance, FRAMES), strict=True))
    total, error, df, missing = (v[0] for v in rubin(totals, variances, np.inf))
    options = {"groups": "id", "alternative": alternative}
    pooled = pool([stats.ranksums("a", by=d["arm"] == "high", data=d, **options) for d in FRAMES])
    close([pooled.statistic, pooled.df, pooled.missing_information], [total / error, df, missing])
    tail = scipy.stats.t.cdf(total / error, df)
    close(pooled.pvalue, tail if alternative == "less" else 2 * min(tail, 1 - tail))
    assert pooled.estimate is None


@pytest.mark.parametrize("variance", ["robust", "pooled"])
def test_a_table_of_several_levels_keeps_its_statistic_through_pooling(variance):
    def test():
        return stats.chi2_contingency("count", by="arm", groups="id", data=D, variance=variance)

    pooled, result = pool([test(), test()]), test()
    if variance == "pooled":
        close(pooled.statistic * pooled.df[0], result.statistic)
    assert pooled.df[0] == 6


def test_a_test_that_is_nan_in_some_imputation_says_so():
    with pytest.warns(DegenerateDataWarning, match="x is constant"):
        results = [stats.kruskal(k * D["a"], by=D["arm"], groups=D["id"]) for k in (1, 0)]
    with pytest.warns(DegenerateDataWarning, match="NaN, as it is in some imputation"):
        assert np.isnan(pool(results).pvalue)


def test_stored_results_are_pooled_as_far_as_they_can_be():
    risks = stored()["risks"][0]
    close(pool([risks, stored()["risks"][0]]).estimate, risks.estimate)
    with pytest.warns(DegenerateDataWarning, match="no null value"):
        area = pool([stored()["auc"][0], stored()["auc"][0]])
    close(area.standard_error, stored()["auc"][0].standard_error)


def test_a_pooled_test_of_a_mean_allows_for_few_clusters(pups):
    frame = pups.frame[pups.frame["litter"] <= 6]
    pooled = pool([stats.ttest_1samp("weight", 6, groups="litter", data=frame) for _ in range(3)])
    expected = scipy.stats.ttest_1samp(frame.groupby("litter")["weight"].mean(), 6)
    close(pooled.statistic, expected.statistic * np.sqrt(6 / 5))
    close(pooled.confidence_interval(), expected.confidence_interval(), atol=0.01)
    close(pooled.df, 5 * 6 / 8)  # Barnard and Rubin's, with nothing missing


@pytest.mark.parametrize(
    ("call", "difference"),
    [
        (lambda k, **data: stats.ttest_ind("stage", by=k, **data), "column for by"),
        (lambda k, **data: stats.chi2_contingency("stage", by=k, **data), "column for by"),
        (lambda k, **data: metrics.roc_auc("late", k, **data), "predictions"),
    ],
)
def test_tests_of_other_columns_are_refused(pbc, call, difference):
    frame = pbc.frame.assign(late=pbc.frame["stage"] > 3)
    with pytest.raises(ValueError, match=f"in its {difference}: it has 'female', and not 'trt'"):
        pool([call(name, groups="id", data=frame) for name in ("trt", "female")])


def test_the_shares_of_three_clusters_get_a_warning():
    result = stats.chisquare([0, 1, 1, 0, 1, 1], groups=[1, 1, 2, 2, 3, 3])
    with pytest.warns(FewClustersWarning, match="as few as 2.0 degrees"):
        result.confidence_interval()
