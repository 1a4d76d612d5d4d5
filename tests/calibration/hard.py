"""Designs with long tails, drop-out, confounding or missing values, and sound ones beside them.

Each takes data from a `Design`, of which it uses the clusters and the latent normal `z`.
"""

import functools
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from scipy.stats import multivariate_normal, norm

import skics
from skics import effects, metrics, stats
from tests.calibration.calls import misses, rejects
from tests.helpers import Linear, Logistic, Poisson

N_VISITS = 5


def costs(d, sigma):
    """Lognormal, with mean one."""
    return np.exp(sigma * d.z - sigma**2 / 2)


def mean_cost(d, sigma):
    return misses(stats.ttest_1samp(costs(d, sigma), 1, **d.ids).confidence_interval(), 1)


def arm_cost(d, sigma):
    means = effects.adjusted_means(Linear(cov_type="CR2"), d.X, costs(d, sigma), by=0, **d.ids)
    return misses(means.summary(), 1)


def cost_ratio(d, sigma):
    return rejects(
        Poisson(cov_type="CR2").fit(d.X[:, :1], costs(d, sigma), **d.ids).wald_test("x0")
    )


def cost_difference(d, sigma):
    return rejects(stats.ttest_ind(costs(d, sigma), by=d.arm, **d.ids))


def high_accuracy(d):
    """A sensitivity of 0.97 and a specificity of 0.9."""
    is_ill = d.rng.random(len(d.z)) < 0.3
    is_right = ndtr(d.z) < np.where(is_ill, 0.97, 0.9)
    found = metrics.diagnostic_accuracy(is_ill, is_ill == is_right, **d.ids)
    return misses(found.summary()[:2], np.array([0.97, 0.9]))


def participant_average(d, cov_type):
    """Lognormal sizes of 2 to 2,000, and an effect that grows with the logarithm of size."""
    m = d.design.n_clusters
    population = np.clip(np.round(np.exp(3.5 + 1.3 * _normal_scores())), 2, 2000)
    sizes = d.rng.choice(population, m).astype(int)
    ids = np.arange(m).repeat(sizes)
    arm = d.rng.permutation(m)[ids] % 2
    y = 0.3 * arm * np.log(sizes)[ids] + 0.3 * d.rng.normal(size=m)[ids]
    y += d.rng.normal(size=len(ids))
    table = effects.treatment_effect(
        Linear(cov_type=cov_type), arm[:, None], y, treatment=0, groups=ids
    )
    truth = 0.3 * np.average(np.log(population), weights=population)
    return misses(table.loc[["participant_average"]], truth)


@functools.cache
def _normal_scores():
    return np.random.default_rng(0).normal(size=20_000)


def icc_of_costs(d):
    truth = np.expm1(d.design.icc) / np.expm1(1)
    return misses(stats.icc(costs(d, 1), **d.ids).confidence_interval(), truth)


def icc_of_events(d):
    """The true value is that of the bivariate normal distribution."""
    risk, icc = d.design.risk, d.design.icc
    both = multivariate_normal(cov=[[1, icc], [icc, 1]]).cdf([norm.ppf(risk)] * 2)
    truth = (both - risk**2) / (risk * (1 - risk))
    return misses(stats.icc(d.event, **d.ids).confidence_interval(), truth)


def visit_means(d, weighting="cluster", is_weighted=False, is_planned=False, visit=0):
    """Five planned visits with mean zero. A high value makes a patient likelier to leave."""
    m = d.design.n_clusters
    y = 0.7**0.5 * d.rng.normal(size=(m, 1)) + 0.3**0.5 * d.rng.normal(size=(m, N_VISITS))
    stays = np.column_stack([np.ones(m), expit(1.7 - 0.8 * y[:, :-1])])
    is_seen = np.cumprod(d.rng.random(y.shape) < stays, axis=1) > 0
    ids, visits = np.nonzero(is_seen)
    options = {"sample_weight": 1 / np.cumprod(stays, axis=1)[is_seen]} if is_weighted else {}
    if is_planned:
        options["cluster_size"] = N_VISITS
    model = Linear(fit_intercept=False, weighting=weighting, cov_type="CR2")
    model.fit(np.eye(N_VISITS)[visits], y[is_seen], ids, **options)
    return rejects(model.wald_test(np.eye(N_VISITS)[[visit]]))


def confounded_exposure(d, remedy=None):
    """Sicker clusters have more exposed rows, and the exposure does nothing."""
    ids = d.ids["groups"]
    sickness = d.rng.normal(size=d.design.n_clusters)[ids]
    is_exposed = d.rng.random(len(ids)) < expit(1.5 * sickness)
    y = sickness + d.rng.normal(size=len(ids))
    if remedy == "level":
        return rejects(stats.ttest_ind(y, by=is_exposed, groups=ids))
    shares = (np.bincount(ids, is_exposed) / np.bincount(ids))[ids]
    X = np.column_stack([is_exposed, shares][: 2 if remedy else 1])
    return rejects(Linear(cov_type="CR2").fit(X * 1.0, y, ids).wald_test("x0"))


@functools.cache
def printed_recipe():
    """Return the manual's `impute`, exactly as it is printed."""
    page = (Path(__file__).parents[2] / "docs" / "missing.md").read_text("utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    names = {}
    exec(next(block for block in blocks if "def impute" in block), names)
    return names["impute"]


def imputed_slope(d, is_binary=False):
    """A clustered covariate with slope one half, 40% of it missing, mostly where y is high."""
    x = 1.0 * (d.other > 0) if is_binary else d.other
    y = x / 2 + d.z
    is_lost = d.rng.random(len(y)) < expit(y - y.mean() - 0.5)
    frame, ids = pd.DataFrame({"x": np.where(is_lost, np.nan, x), "y": y}), d.ids["groups"]
    filled = [printed_recipe()(frame, ids, d.rng) for _ in range(5)]
    fits = [Linear(cov_type="CR2").fit(one[["x"]], y, ids) for one in filled]
    return misses(skics.pool(fits).summary()[1:], 0.5)


def lognormal_covariate(d):
    X = np.column_stack([d.arm, np.exp(d.x)])
    return rejects(Logistic(cov_type="CR2").fit(X, d.event, **d.ids).summary()[1:])


def linear_counts(d):
    table = Linear(cov_type="CR2").fit(d.X, d.count, **d.ids).summary()
    return misses(table, np.array([d.design.risk * np.exp(1 / 8), 0, 0]))


def ordinary_fit(d):
    return rejects(Linear().fit(d.X, d.z, **d.ids).summary())
