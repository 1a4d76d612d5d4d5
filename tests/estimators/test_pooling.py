"""Rubin's rules, from their definitions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skics import pool, stats
from skics.effects import adjusted_means
from tests.helpers import (
    EVERY_MODEL,
    Huber,
    Linear,
    Resampler,
    classes_named,
    close,
    ignore_few_clusters,
    make,
    make_frame,
)

M = 4


def imputations(X):
    rng = np.random.default_rng(0)
    return [X.assign(a=X["a"].mask(X.index % 4 == 0, rng.normal(size=len(X)))) for _ in range(M)]


FRAMES = imputations(make_frame(n_clusters=150))


def rubin(estimates, variances, own_df):
    m = len(estimates)
    increase = (1 + 1 / m) * np.var(estimates, 0, ddof=1) / np.mean(variances, 0)
    df = (m - 1) * (1 + 1 / increase) ** 2
    if np.isfinite(own_df).all():
        own_df = np.mean(own_df, 0)
        df = 1 / (1 / df + (own_df + 3) / (own_df + 1) / own_df * (1 + increase))
    errors = np.sqrt(np.mean(variances, 0) * (1 + increase))
    return [np.mean(estimates, 0), errors, df, (increase + 2 / (df + 3)) / (increase + 1)]


def check(pooled, tables):
    parts = (
        np.array([table[name] for table in tables]) for name in ("estimate", "std_error", "df")
    )
    estimates, errors, df = parts
    found = pooled.summary().assign(missing=pooled.missing_information)
    close(
        found[["estimate", "std_error", "df", "missing"]].T,
        rubin(estimates, errors**2, df),
        rtol=1e-6,
    )
    assert pooled.report().facts["Imputations"].startswith("4,")
    close(pickle.loads(pickle.dumps(pooled)).summary(), pooled.summary())


@ignore_few_clusters
@pytest.mark.parametrize("cov_type", ["CR0", "CR2"])
@pytest.mark.parametrize("kind", EVERY_MODEL)
def test_every_model(kind, cov_type):
    X, y, groups = make(kind, n_clusters=150)
    fits = [EVERY_MODEL[kind](cov_type=cov_type).fit(one, y, groups) for one in imputations(X)]
    check(pooled := pool(fits), [fit.summary() for fit in fits])
    assert classes_named(pooled) == {"skics.PooledModel", f"skics.{type(fits[0]).__name__}"}
    if kind != "multinomial":
        close(pooled.term_tests()["pvalue"], pooled.summary()["pvalue"][-3:])


def test_estimates_pipelines_and_the_resampler():
    model = Linear(formula="y ~ arm * a", cov_type="CR2")
    means = [adjusted_means(model, d, by="arm", groups="id") for d in FRAMES]
    check(pool(means), [one.summary() for one in means])
    estimates, errors, df = (
        np.array([m.contrast()[k] for m in means]) for k in ("estimate", "std_error", "df")
    )
    close(
        pool(means).contrast()[["estimate", "std_error", "df"]].T,
        rubin(estimates, errors**2, df)[:3],
    )
    fits = [
        make_pipeline(Resampler(groups_column="id", n_resamples=200)).fit(d[["a", "id"]], d["y"])
        for d in FRAMES
    ]
    check(pool(fits), [fit[-1].summary() for fit in fits])


@pytest.mark.parametrize("cov_type", ["CR0", "CR1"])
def test_d1(cov_type):
    fits = [Linear(formula="y ~ a + b + c", cov_type=cov_type).fit(d, groups="id") for d in FRAMES]
    coef, within = np.array([f.coef_ for f in fits]), np.mean([f.coef_cov_ for f in fits], 0)
    r = (1 + 1 / M) * np.trace(np.cov(coef.T) @ np.linalg.inv(within)) / 3
    statistic, t = coef.mean(0) @ np.linalg.solve(within, coef.mean(0)) / 3 / (1 + r), 3 * (M - 1)
    test = pool(fits).wald_test(["a", "b", "c"])
    large_sample = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    close(test.statistic, statistic)
    if cov_type == "CR0":
        close(test.df, [3, large_sample])
    else:  # Reiter's is a little above the harmonic sum
        least = 1 / (1 / large_sample + (1 + r) / 145)
        assert 0.9 * least < test.df[1] < min(large_sample, 147)


def test_refusals():
    model, first = Linear(formula="y ~ a"), FRAMES[0]
    fit = clone(model).fit(first, groups="id")
    curve = stats.kaplan_meier("a", first["b"] > 0, groups="id", data=first)
    for results, message in [
        ([fit], "at least two"),
        (fit, "at least two"),
        ([model.fit(d, groups="id") for d in FRAMES], "same object.*clone"),
        ([fit, Linear(formula="y ~ b").fit(first, groups="id")], "its terms"),
        ([fit, Huber(formula="y ~ a").fit(first, groups="id")], "its kind"),
        (
            [fit, clone(model).set_params(weighting="first").fit(first, groups="id")],
            "its weighting",
        ),
        ([fit, clone(model).fit(first[9:], groups="id")], "its clusters"),
        ([fit, curve.at(0)], "its kind"),
        ([curve.at(0), curve.at(1)], "its terms"),
        ([fit, pd.DataFrame()], "got DataFrame"),
    ]:
        with pytest.raises(ValueError, match=message):
            pool(results)
    with pytest.warns(UserWarning, match="other knots"):
        pool([Linear(formula="y ~ bs(a, df=5)").fit(d, groups="id") for d in FRAMES])
