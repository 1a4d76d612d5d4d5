"""One simulated run of each method.

Each function yields (method, target, outcome). The outcome is 1 if the 95% interval covers the
truth or the 5% test keeps it, 0 if not, and NaN if the method gave no answer.
"""

import itertools

import numpy as np
import statsmodels.api as sm

from skics import WithinClusterResampler, stats
from skics.diagnostics import weighting_test
from tests.helpers import MODELS, Huber, Linear

TERMS = ("intercept", "cluster-level slope", "row-level slope")
OUTCOMES = {"linear": "y", "huber": "y", "logistic": "binary", "poisson": "counts"}


def covers(limits, truth):
    low, high = limits
    return np.nan if np.isnan(low) else float(low <= truth <= high)


def keeps(result):
    return np.nan if np.isnan(result.pvalue) else float(result.pvalue > 0.05)


def coverage(name, model, kind, data, truth):
    true = getattr(truth, kind)
    try:
        model.fit(data.X, getattr(data, OUTCOMES[kind]), data.groups)
        limits = model.summary().to_numpy()[:, -2:]
        joint = keeps(model.wald_test([[0, 1, 0], [0, 0, 1]], true[1:]))
    except ValueError as error:
        if "draws failed" not in str(error):
            raise
        limits, joint = np.full((3, 2), np.nan), np.nan
    for term, pair, value in zip(TERMS, limits, true, strict=True):
        yield name, term, covers(pair, value)
    yield name, "joint test", joint


def sandwiches(data, truth, cov_types):
    for kind, cov_type in itertools.product(MODELS, cov_types):
        model = MODELS[kind](cov_type=cov_type)
        yield from coverage(f"{kind}, {cov_type}", model, kind, data, truth)


def cr2(data, truth):
    return sandwiches(data, truth, ["CR2"])


def rare_exposures(data, truth):
    """Test an exposure of whole clusters that has no effect."""
    for kind, weighting, cov_type in itertools.product(
        MODELS, ["cluster", "observation"], ["CR0", "CR2", "CR3"]
    ):
        model = MODELS[kind](weighting=weighting, cov_type=cov_type)
        model.fit(data.X, getattr(data, OUTCOMES[kind]), data.groups)
        yield f"{kind}, {cov_type}", weighting, keeps(model.wald_test([0, 1, 0]))


def rescaled_sandwiches(data, truth):
    return sandwiches(data, truth, ("CR1", "CR1S"))


def regressions(data, truth):
    yield from sandwiches(data, truth, ("CR0", "CR3"))
    yield from coverage("huber, the paper's bread", Huber(bread="weights"), "huber", data, truth)
    for cov_type in ("sandwich", "monte_carlo"):
        model = WithinClusterResampler(n_resamples=500, cov_type=cov_type, random_state=data.rng)
        yield from coverage(f"resampled linear, {cov_type}", model, "linear", data, truth)
    pooled = sm.OLS(data.y, sm.add_constant(data.X)).fit().conf_int()
    for term, pair, value in zip(TERMS, pooled, truth.linear, strict=True):
        yield "pooled least squares", term, covers(pair, value)


def resampled_models(data, truth):
    for kind in ("huber", "logistic", "poisson"):
        model = WithinClusterResampler(MODELS[kind](), n_resamples=20, random_state=data.rng)
        yield from coverage(f"resampled {kind}, sandwich", model, kind, data, truth)


def one_sample(data, truth):
    y, ids = data.y, {"groups": data.groups}
    yield "ttest_1samp", "mean", keeps(stats.ttest_1samp(y, truth.mean, **ids))
    yield "ttest_rel", "mean", keeps(stats.ttest_rel(y, truth.mean + data.X[:, 1], **ids))
    yield "sign_test", "median", keeps(stats.sign_test(y, truth.median, **ids))
    for name, method in {"wilcoxon": "weighted", "wilcoxon, datta_satten": "datta_satten"}.items():
        yield name, "pseudomedian", keeps(stats.wilcoxon(y, truth.pseudomedian, method, **ids))
    ecdf = stats.ecdf(y, **ids)
    at = np.searchsorted(ecdf.quantiles, truth.median, "right") - 1
    yield "ecdf", "at the median", covers(np.array(ecdf.confidence_interval())[:, at], 0.5)


def comparisons(data, truth):
    y, ids = data.y, {"groups": data.groups}
    for target, by in {
        "levels between clusters": data.between,
        "levels within clusters": data.within,
    }.items():
        for test, k in [
            (stats.ttest_ind, 2),
            (stats.f_oneway, 3),
            (stats.ranksums, 2),
            (stats.kruskal, 3),
        ]:
            yield test.__name__, target, keeps(test(y, by=by % k, **ids))
        yield (
            "ranksums, datta_satten",
            target,
            keeps(stats.ranksums(y, by=by % 2, method="datta_satten", **ids)),
        )
    for test in (stats.pearsonr, stats.spearmanr, stats.kendalltau):
        name = test.__name__
        yield name, "no correlation", keeps(test(data.unrelated, y, **ids))
        limits = test(data.X.sum(axis=1), y, **ids).confidence_interval()
        yield name, "true correlation", covers(limits, getattr(truth, name))


def informativeness(data, truth):
    """Run on data whose size is unrelated to the outcome."""
    return power(data, truth)


def power(data, truth):
    yield (
        "informative_size_test",
        "size",
        keeps(stats.informative_size_test(data.y, 199, data.rng, groups=data.groups)),
    )
    for kind, model in MODELS.items():
        result = weighting_test(model(), data.X, getattr(data, OUTCOMES[kind]), groups=data.groups)
        yield f"weighting_test, {kind}", "size", keeps(result)
    result = weighting_test(Linear(), data.X, data.y, groups=data.groups, method="wald")
    yield "weighting_test, linear, wald", "size", keeps(result)


def monte_carlo_recipe(data, truth):
    result = stats.resample_test(
        (data.y - truth.mean,),
        np.mean,
        lambda x: x.var(ddof=1) / len(x),
        groups=data.groups,
        n_resamples=200,
        rng=data.rng,
    )
    yield "resample_test, variance", "mean", keeps(result)


def bootstraps(data, truth):
    draws = {"groups": data.groups, "rng": data.rng}
    model = WithinClusterResampler(
        n_resamples=100, cov_type="bootstrap", n_bootstrap=100, random_state=data.rng
    )
    yield from coverage("resampled linear, bootstrap", model, "linear", data, truth)
    result = stats.resample_test(
        (data.y - truth.mean,), np.mean, n_resamples=30, n_bootstrap=100, **draws
    )
    yield "resample_test, bootstrap", "mean", keeps(result)
    limits = stats.bootstrap((data.y,), stats.mean, n_resamples=399, **draws).confidence_interval()
    yield "bootstrap", "mean", covers(limits, truth.mean)
