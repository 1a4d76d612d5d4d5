"""One use of each public function that gives a p-value or an interval.

A call takes data from a `Design`, and returns 1 where a true null is rejected at 5% or a 95%
interval misses, 0 where not, and NaN for no answer. Of several answers, the worst is recorded.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import skics
from skics import diagnostics, effects, metrics, stats
from tests.helpers import Cox, FineGray, Gamma, Huber, Linear, Logistic, Ordinal, Poisson, Quantile

CALLS = {}


def call(name):
    """Register a call. Its name is that of the public function, and then any variant."""
    return lambda function: CALLS.setdefault(name, function)


def rejects(result):
    pvalues = np.asarray(result["pvalue"] if hasattr(result, "columns") else result.pvalue)
    return np.where(np.isnan(pvalues), np.nan, pvalues < 0.05)


def misses(limits, truth):
    low, high = limits[["ci_low", "ci_high"]].to_numpy().T if hasattr(limits, "columns") else limits
    return np.where(np.isnan(low), np.nan, (truth < low) | (truth > high))


def survival(d):
    return np.column_stack([d.time, d.event])


MODELS = {
    "linear": (Linear, lambda d: d.y),
    "Huber": (Huber, lambda d: d.z),
    "logistic": (Logistic, lambda d: d.event),
    "Poisson": (Poisson, lambda d: d.count),
    "ordinal": (Ordinal, lambda d: d.grade),
    "multinomial": (Logistic, lambda d: d.grade.clip(max=2)),
    "Cox": (Cox, survival),
    "Fine-Gray": (FineGray, lambda d: np.column_stack([d.time, d.cause])),
    "Gamma": (Gamma, lambda d: np.exp(d.z / 2)),
    "median": (Quantile, lambda d: np.exp(d.z)),
}


def fitted(d, kind, **params):
    model, outcome = MODELS[kind]
    return model(**params).fit(d.X, outcome(d), **d.ids)


def slopes(table):
    return table[table.index.get_level_values("term").isin(["x0", "x1"])]


def of_model(kind, cov_type):
    call(f"summary, {kind}, {cov_type}")(
        lambda d: rejects(slopes(fitted(d, kind, cov_type=cov_type).summary()))
    )
    call(f"wald_test, {kind}, {cov_type}")(
        lambda d: rejects(fitted(d, kind, cov_type=cov_type).wald_test(["x0", "x1"]))
    )


def of_weighting(kind):
    model, outcome = MODELS[kind]
    call(f"weighting_test, {kind}")(
        lambda d: rejects(diagnostics.weighting_test(model(), d.X, outcome(d), **d.ids))
    )


for kind in MODELS:
    of_model(kind, "CR0"), of_model(kind, "CR2"), of_weighting(kind)


def of_statistic(name, *columns, by=None, variant="", **options):
    @call(name + variant)
    def test(d):
        levels = {} if by is None else {"by": getattr(d, by)}
        values = (getattr(d, column) for column in columns)
        return rejects(getattr(stats, name)(*values, **levels, **options, **d.ids))


of_statistic("ttest_1samp", "y")
of_statistic("ttest_1samp", "y", variant=", observation", weighting="observation")
of_statistic("ttest_rel", "z", "other")
of_statistic("sign_test", "z")
of_statistic("wilcoxon", "z")
of_statistic("ttest_ind", "y", by="arm")
of_statistic("ttest_ind", "y", by="arm", variant=", observation", weighting="observation")
of_statistic("ranksums", "y", by="arm")
for name in ("f_oneway", "levene", "kruskal"):
    of_statistic(name, "y", by="level")
for name in ("pearsonr", "spearmanr", "kendalltau"):
    of_statistic(name, "y", "other")
of_statistic("chi2_contingency", "event", by="arm")
of_statistic("chi2_contingency", "grade", by="level", variant=", 4 by 3")
of_statistic("logrank", "time", "event", by="arm")
of_statistic("logrank", "time", "event", by="level", variant=", levels")
of_statistic("gray_test", "time", "cause", by="arm")


def factor_test(d, **params):
    dummies = np.eye(d.design.n_levels)[d.level, 1:]
    model = Linear(**params).fit(dummies, d.z, **d.ids)
    return rejects(model.wald_test(np.eye(d.design.n_levels)[1:]))


def limits_of_mean(d, cov_type):
    model = fitted(d, "logistic", cov_type=cov_type)
    return misses(model.predict_interval([[0, 0], [1, 0]]).T, d.design.risk)


def adjusted(d, kind, cov_type="CR2", **options):
    model, outcome = MODELS[kind]
    model = model(cov_type=cov_type)
    if "within" not in options:
        return effects.adjusted_means(model, d.X, outcome(d), by=0, **options, **d.ids)
    frame = pd.DataFrame({"arm": d.arm, "x": d.x, "high": d.other > 0, "y": outcome(d)})
    model.set_params(formula="y ~ arm * high + x")
    return effects.adjusted_means(model, frame, by="arm", **options, **d.ids)


def by_levels(d, cov_type="CR2"):
    frame = pd.DataFrame({"level": d.level, "y": d.z})
    model = Linear(formula="y ~ C(level)", cov_type=cov_type)
    return effects.adjusted_means(model, frame, by="level", **d.ids)


def curve(d, function="kaplan_meier", **options):
    outcome = d.cause if function == "cumulative_incidence" else d.event
    return getattr(stats, function)(d.time, outcome, **options, **d.ids)


def first_count(d, **options):
    """The first cause is counted, and both end the follow-up."""
    curve = stats.mean_count(d.time, d.cause == 1, terminal=d.event, **options, **d.ids)
    return misses(curve.at(0.9).summary(), true_incidence(d))


def true_incidence(d):
    return -np.expm1(-0.9 * d.hazard) / 2


def imputed(d, n_imputations=5):
    """Delete 30% of an unrelated column, and draw it from its posterior."""
    is_lost = d.rng.random(len(d.x)) < 0.3
    Z, seen = np.column_stack([np.ones(len(d.x)), d.arm, d.z]), d.x[~is_lost]
    inverse = np.linalg.inv(Z[~is_lost].T @ Z[~is_lost])
    coef = inverse @ Z[~is_lost].T @ seen
    for _ in range(n_imputations):
        variance = np.sum((seen - Z[~is_lost] @ coef) ** 2) / d.rng.chisquare(len(seen) - 3)
        drawn = Z @ d.rng.multivariate_normal(coef, variance * inverse)
        drawn += variance**0.5 * d.rng.normal(size=len(drawn))
        yield np.column_stack([d.arm, np.where(is_lost, drawn, d.x)])


def pooled(d):
    return skics.pool([Linear(cov_type="CR2").fit(X, d.z, **d.ids) for X in imputed(d)])


def pooled_test(d, test_of):
    return rejects(skics.pool([test_of(X[:, 1]) for X in imputed(d)]))


def resampled(d, kind, n_resamples=100):
    model, outcome = MODELS[kind]
    model = skics.WithinClusterResampler(model(), n_resamples=n_resamples, random_state=d.rng)
    return model.fit(d.X, outcome(d), **d.ids)


def ecdf_limits(d):
    result = stats.ecdf(d.z, **d.ids)
    point = -ndtri(d.design.risk)
    at = np.searchsorted(result.quantiles, point, "right") - 1
    return misses(np.array(result.confidence_interval())[:, at], 1 - d.design.risk)


def accuracy(d):
    """Two tests that are unrelated to the truth, and positive in 70% of rows."""
    tests = {"a": ndtr(d.other) < 0.7, "b": ndtr(d.x) < 0.7}
    return metrics.diagnostic_accuracy(d.event, tests, **d.ids)


def true_accuracy(risk):
    return np.tile([0.7, 0.3, risk, 1 - risk, 0.3 + 0.4 * risk], 2)


def true_area(d):
    return (1 - np.exp(-0.9 * d.hazard)) / d.hazard


CALLS |= {
    "term_tests, CR0": factor_test,
    "term_tests, CR2": lambda d: factor_test(d, cov_type="CR2"),
    "predict_interval, CR0": lambda d: limits_of_mean(d, "CR0"),
    "predict_interval, CR2": lambda d: limits_of_mean(d, "CR2"),
    "WithinClusterResampler, linear": lambda d: rejects(slopes(resampled(d, "linear").summary())),
    "chisquare": lambda d: rejects(stats.chisquare(d.grade, d.chances, **d.ids)),
    "chisquare, intervals": lambda d: misses(
        stats.chisquare(d.grade, d.chances, **d.ids).confidence_interval(), d.chances
    ),
    "informative_size_test": lambda d: rejects(
        stats.informative_size_test(d.y, 199, d.rng, **d.ids)
    ),
    "ecdf": ecdf_limits,
    "icc": lambda d: misses(stats.icc(d.z, by=d.arm, **d.ids).confidence_interval(), d.design.icc),
    "bootstrap": lambda d: misses(
        stats.bootstrap(
            (d.y,), cluster_mean, n_resamples=199, rng=d.rng, **d.ids
        ).confidence_interval(),
        0,
    ),
    "resample_test": lambda d: rejects(
        stats.resample_test(
            (d.y,), np.mean, lambda y: y.var(ddof=1) / len(y), n_resamples=100, rng=d.rng, **d.ids
        )
    ),
    "roc_auc": lambda d: misses(
        metrics.roc_auc(d.event, d.other, **d.ids).confidence_interval(), 0.5
    ),
    "adjusted_means, risk": lambda d: misses(adjusted(d, "logistic").summary(), d.design.risk),
    "adjusted_means, risk, CR0": lambda d: misses(
        adjusted(d, "logistic", "CR0").summary(), d.design.risk
    ),
    "adjusted_means, classes": lambda d: misses(
        adjusted(d, "ordinal").summary(), np.tile(d.chances, 2)
    ),
    "adjusted_means, survival": lambda d: misses(
        adjusted(d, "Cox", times=0.9).summary(), np.exp(-0.9 * d.hazard)
    ),
    "adjusted_means, incidence": lambda d: misses(
        adjusted(d, "Fine-Gray", times=0.9).summary(), true_incidence(d)
    ),
    "adjusted_means, median": lambda d: misses(adjusted(d, "median").summary(), 1),
    "adjusted_means, subgroups": lambda d: misses(
        adjusted(d, "logistic", within="high").summary(), d.design.risk
    ),
    "contrast, risks": lambda d: rejects(adjusted(d, "logistic").contrast()),
    "contrast, survival": lambda d: rejects(adjusted(d, "Cox", times=0.9).contrast()),
    "contrast, max-t": lambda d: rejects(
        by_levels(d).contrast(reference="pairwise", adjust="max-t")
    ).max(),
    "contrast, curves": lambda d: rejects(curve(d, by=d.arm).at(0.9).contrast()),
    "contrast, curves, CR2": lambda d: rejects(
        curve(d, by=d.arm, cov_type="CR2").at(0.9).contrast()
    ),
    "contrast, two tests": lambda d: rejects(accuracy(d).contrast()),
    "equality_test": lambda d: rejects(by_levels(d).equality_test()),
    "equality_test, curves": lambda d: rejects(
        curve(d, by=d.level, cov_type="CR2").at(0.9).equality_test()
    ),
    "interaction_test": lambda d: rejects(
        adjusted(d, "logistic", within="high").interaction_test()
    ),
    "treatment_effect": lambda d: rejects(
        effects.treatment_effect(Linear(cov_type="CR2"), d.X, d.y, treatment=0, **d.ids)
    ),
    "trial_means": lambda d: rejects(
        effects.trial_means(Linear(cov_type="CR2"), d.X, d.y, treatment=0, **d.ids).equality_test()
    ),
    "kaplan_meier": lambda d: misses(curve(d).summary(0.9), np.exp(-0.9 * d.hazard)),
    "kaplan_meier, CR2": lambda d: misses(
        curve(d, cov_type="CR2").summary(0.9), np.exp(-0.9 * d.hazard)
    ),
    "median_interval": lambda d: misses(
        stats.kaplan_meier(ndtr(d.z), d.z < 1, **d.ids).median_interval(), 0.5
    ),
    "nelson_aalen": lambda d: misses(curve(d, "nelson_aalen").at(0.9).summary(), 0.9 * d.hazard),
    "cumulative_incidence": lambda d: misses(
        curve(d, "cumulative_incidence").at(0.9).summary(), true_incidence(d)
    ),
    "mean_count": first_count,
    "restricted_mean": lambda d: misses(curve(d).restricted_mean(0.9).summary(), true_area(d)),
    "restricted_mean, CR2": lambda d: misses(
        curve(d, cov_type="CR2").restricted_mean(0.9).summary(), true_area(d)
    ),
    "proportional_hazards_test": lambda d: rejects(
        diagnostics.proportional_hazards_test(Cox(), d.X, survival(d), **d.ids)
    ),
    "proportional_odds_test": lambda d: rejects(
        diagnostics.proportional_odds_test(Ordinal(), d.X, d.grade, **d.ids)
    ),
    "pool": lambda d: rejects(slopes(pooled(d).summary())),
    "pool, joint": lambda d: rejects(pooled(d).wald_test(["x0", "x1"])),
    "pool, roc_auc": lambda d: misses(
        skics.pool(
            [metrics.roc_auc(d.event, X[:, 1], **d.ids) for X in imputed(d)]
        ).confidence_interval(),
        0.5,
    ),
    "pool, ranksums": lambda d: pooled_test(d, lambda x: stats.ranksums(x, by=d.arm, **d.ids)),
    "pool, f_oneway": lambda d: pooled_test(d, lambda x: stats.f_oneway(x, by=d.level, **d.ids)),
    "pool, chisquare": lambda d: pooled_test(
        d, lambda x: stats.chisquare(np.digitize(ndtr(x), [0.1, 0.5]), [0.1, 0.4, 0.5], **d.ids)
    ),
    "pool, chi2_contingency": lambda d: pooled_test(
        d, lambda x: stats.chi2_contingency(d.event, by=x > 0, **d.ids)
    ),
    "pool, logrank": lambda d: pooled_test(
        d, lambda x: stats.logrank(d.time, d.event, by=x > 0, **d.ids)
    ),
    "diagnostic_accuracy": lambda d: misses(accuracy(d).summary(), true_accuracy(d.design.risk)),
    "calibration": lambda d: misses(
        metrics.calibration(d.happened, d.predicted, **d.ids).summary()[1:], [1, 0, 1]
    ),
}


def cluster_mean(y, groups):
    return np.mean(np.bincount(groups, y) / np.bincount(groups))


# The calls below need designs of their own.


def resampled_slope(d, kind, n_resamples=200):
    """Three columns with a true slope of one half, and no cluster effect."""
    X = d.rng.normal(size=(len(d.x), 3))
    eta = X.sum(axis=1) / 2
    y = {
        "logistic": eta + d.rng.logistic(size=len(X)) > 0,
        "ordinal": np.digitize(eta + d.rng.logistic(size=len(X)), [-0.7, 0.7]),
        "Cox": np.column_stack([d.rng.exponential(np.exp(-eta)), np.ones(len(X))]),
    }[kind]
    model = skics.WithinClusterResampler(
        MODELS[kind][0](), n_resamples=n_resamples, random_state=d.rng
    )
    return misses(model.fit(X, y, **d.ids).summary()[-3:], 0.5)


def matched(d, cov_type="CR0"):
    """The arm, beside a dummy for each pair of clusters."""
    pairs, arm = divmod(d.ids["groups"], 2)
    X = np.column_stack([arm, np.eye(pairs.max() + 1)[pairs, 1:]])
    return rejects(Linear(cov_type=cov_type).fit(X, d.z, **d.ids).wald_test("x0"))


def stratified(d, per_stratum, by_strata=False):
    strata = d.ids["groups"] // per_stratum
    X, groups = (d.ids["groups"] % 2)[:, None], strata if by_strata else d.ids["groups"]
    return rejects(Cox(cov_type="CR2").fit(X, survival(d), groups, strata=strata).summary())


def few_positive(d, n_positive):
    return (d.ids["groups"] < n_positive) & (
        (d.z > -0.5) | (np.diff(d.ids["groups"], prepend=-1) > 0)
    )


def area_with_few(d, n_positive):
    result = metrics.roc_auc(few_positive(d, n_positive), d.other, **d.ids)
    return misses(result.confidence_interval(), 0.5)


def sensitivity_with_few(d, n_positive, truth):
    found = metrics.diagnostic_accuracy(few_positive(d, n_positive), ndtr(d.other) < truth, **d.ids)
    return misses(found.summary()[:1], truth)


def binary_icc(d):
    """At a risk of one half, the 0/1 outcome has the arcsine of the latent correlation."""
    truth = 2 / np.pi * np.arcsin(d.design.icc)
    return misses(stats.icc(d.z > 0, **d.ids).confidence_interval(), truth)
