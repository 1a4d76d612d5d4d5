"""Designs that test the warnings themselves: errors that are easily missed, and false alarms.

Each takes data from a `Design`, and answers as a call does.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import multivariate_normal
from sklearn.model_selection import cross_val_predict

from skics import effects, metrics, stats
from skics.model_selection import ClusterKFold
from tests.calibration.calls import MODELS, curve, misses, rejects
from tests.calibration.hard import costs
from tests.helpers import Linear, Logistic, Poisson


def clustered_normal(d, icc=0.33):
    ids = d.ids["groups"]
    shared, own = d.rng.normal(size=d.design.n_clusters)[ids], d.rng.normal(size=len(ids))
    return np.sqrt(icc) * shared + np.sqrt(1 - icc) * own


def many_covariates(d, kind, q=5, cov_type="CR2"):
    """A joint test of normal covariates, none of which matters."""
    model, outcome = MODELS[kind]
    X = np.column_stack([clustered_normal(d) for _ in range(q)])
    fitted = model(cov_type=cov_type).fit(X, outcome(d), **d.ids)
    return rejects(fitted.wald_test([f"x{column}" for column in range(q)]))


def correlation_of_events(d, name):
    other_event = d.other > ndtri(1 - d.design.risk)
    return rejects(getattr(stats, name)(d.event, other_event, **d.ids))


def correlation_of_costs(d):
    return rejects(stats.pearsonr(np.exp(d.z), np.exp(d.other), **d.ids))


def steep_rate(d, cov_type):
    """Overdispersed counts, whose rate doubles with each standard deviation of a cluster's x."""
    x = d.rng.normal(size=d.design.n_clusters)[d.ids["groups"]]
    counts = d.rng.poisson(2 * 2**x * np.exp(d.z / 2))
    table = Poisson(cov_type=cov_type).fit(x[:, None], counts, **d.ids).summary()
    return misses(table[1:], np.log(2))


def unequal_correlations(d, name):
    """The latent correlation is 0.30 in exposed clusters, and 0.05 in the others."""
    z = np.where(d.arm, clustered_normal(d, 0.3), clustered_normal(d, 0.05))
    event = z > ndtri(1 - d.design.risk)
    if "logistic" in name:
        return rejects(Logistic(cov_type="CR2").fit(d.X[:, :1], event, **d.ids).wald_test("x0"))
    columns = (event,) if name == "chi2_contingency" else (np.exp(-z).clip(max=1), event)
    return rejects(getattr(stats, name)(*columns, by=d.arm, **d.ids))


def mean_over_members(d):
    """Lognormal sizes, and an outcome that rises with the logarithm of size."""
    m = d.design.n_clusters
    population = np.ceil(np.exp(1 + 1.2 * ndtri((np.arange(20_000) + 0.5) / 20_000)))
    sizes = d.rng.choice(population, m).astype(int)
    ids = np.arange(m).repeat(sizes)
    y = np.log(sizes)[ids] / 2 + d.rng.normal(size=m)[ids] / 2 + d.rng.normal(size=len(ids))
    model = Linear(formula="y ~ 1", weighting="observation", cov_type="CR2")
    table = model.fit(pd.DataFrame({"y": y}), groups=ids).summary()
    return misses(table, np.average(np.log(population), weights=population) / 2)


def high_percentile(d):
    def percentile(z, groups):
        return stats.quantile(z, 0.9, groups=groups)

    result = stats.bootstrap((d.z,), percentile, n_resamples=199, rng=d.rng, **d.ids)
    return misses(result.confidence_interval(), ndtri(0.9))


def normal_mean(d):
    return rejects(stats.ttest_1samp(d.z, 0, **d.ids))


def normal_fit(d):
    return rejects(Linear(cov_type="CR2").fit(d.X, d.z, **d.ids).summary())


def poisson_fit(d):
    counts = d.rng.poisson(3 * np.exp(d.z / 2))
    return rejects(Poisson(cov_type="CR2").fit(d.X, counts, **d.ids).summary()[1:])


def difference_of_areas(d, cov_type):
    return rejects(curve(d, by=d.arm, cov_type=cov_type).restricted_mean(0.9).contrast())


def difference_of_risks(d, terms):
    frame = pd.DataFrame({"arm": d.arm, "x": np.exp(d.x), "y": d.event})
    model = Logistic(formula=f"y ~ {terms}", cov_type="CR2")
    return rejects(effects.adjusted_means(model, frame, by="arm", **d.ids).contrast())


def difference_of_costs(d, name):
    """One difference of two means, asked for in three ways."""
    costs, model, arm = np.exp(0.75 * d.z), Linear(cov_type="CR2"), d.X[:, :1]
    if name == "summary":
        return rejects(model.fit(arm, costs, **d.ids).summary()[1:])
    if name == "contrast":
        return rejects(effects.adjusted_means(model, arm, costs, by=0, **d.ids).contrast())
    return rejects(stats.ttest_ind(costs, by=d.arm, **d.ids))


def intercept_of_costs(d):
    table = Linear(cov_type="CR2").fit(d.X, costs(d, 1.5), **d.ids).summary()
    return misses(table[:1], 1)


def pure_poisson(d):
    """Counts without overdispersion, whose rate doubles with each standard deviation of x."""
    x = d.rng.normal(size=d.design.n_clusters)[d.ids["groups"]]
    table = Poisson().fit(x[:, None], d.rng.poisson(2 * 2**x), **d.ids).summary()
    return misses(table[1:], np.log(2))


def factor_with_rare_events(d):
    k = d.design.n_levels
    model = Logistic(cov_type="CR2").fit(np.eye(k)[d.level, 1:], d.event, **d.ids)
    return rejects(model.wald_test(np.eye(k)[1:]))


def correlation_of_linked_events(d, latent=0.3):
    risk, limit = d.design.risk, ndtri(1 - d.design.risk)
    other_event = latent * d.z + np.sqrt(1 - latent**2) * d.other > limit
    both = multivariate_normal(cov=[[1, latent], [latent, 1]]).cdf([-limit, -limit])
    result = stats.pearsonr(d.event, other_event, **d.ids)
    return misses(result.confidence_interval(), (both - risk**2) / (risk * (1 - risk)))


def area_of_folds(d):
    """The area of out-of-fold predictions from a useless predictor."""
    folds = ClusterKFold(5).split(d.X, groups=d.ids["groups"])
    model, table = Logistic(cov_type=None, groups_column=2), np.column_stack([d.X, d.ids["groups"]])
    risks = cross_val_predict(model, table, d.event, cv=list(folds), method="predict_proba")[:, 1]
    return misses(metrics.roc_auc(d.event, risks, **d.ids).confidence_interval(), 0.5)


def costs_within_clusters(d, name, n_exposed):
    """Costs of the first members of each cluster, against those of its others."""
    ids, y = d.ids["groups"], costs(d, 1.5)
    is_exposed = np.arange(len(ids)) - np.searchsorted(ids, ids) < n_exposed
    if name == "ttest_rel":
        means = pd.Series(y).groupby([is_exposed, ids]).mean()
        return rejects(stats.ttest_rel(means[True], means[False], groups=np.unique(ids)))
    if name == "ttest_ind":
        return rejects(stats.ttest_ind(y, by=is_exposed, **d.ids))
    return rejects(Linear(cov_type="CR2").fit(is_exposed[:, None], y, **d.ids).summary()[1:])
