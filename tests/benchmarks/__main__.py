"""Run the named benchmarks, or all of them, and print a Markdown table."""

import argparse
import platform
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import (
    HuberRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
)

import skics
from skics import stats
from tests.benchmarks import analyses, cr2, models, peers, workloads
from tests.benchmarks.measure import agree, faster, race, row, seconds, slower
from tests.helpers import Huber, Linear, Logistic, Poisson, peak_memory

large = workloads.large


def ours(model, X, y, groups):
    return lambda: (model.fit(X, y, groups).params_, model.params_cov_)


def pbc_arrays():
    pbc = skics.datasets.load_pbc_visits()
    return pbc.data.to_numpy(float), pbc.target.to_numpy(), pbc.groups.to_numpy()


def race_fits(contenders, tolerance):
    times, answers = race(contenders, rounds=3)
    params, covariance = answers.pop("skics")
    for their_params, their_covariance in answers.values():
        agree(params, their_params, tolerance)
        if their_covariance is not None:  # the peers' small-sample factors are 1 + 1e-5 here
            agree(np.diag(covariance), np.diag(their_covariance), 1e-3)
    return times


def least_squares():
    data = large()
    times = race_fits(
        {
            "skics": ours(Linear(), data.X, data.y, data.groups),
            "glum": peers.glum(data, data.y, "normal"),
            "pyfixest": peers.fixest(data),
            "statsmodels": peers.statsmodels(data),
            "LinearRegression": peers.scikit_learn(
                LinearRegression(), data.X, data.y, data.weights
            ),
        },
        1e-6,
    )
    for peer in ("glum", "pyfixest", "statsmodels"):
        faster("Least squares + CR0", times, peer)
    faster("Least squares + CR0", times, "LinearRegression")
    times |= race({"`X.T @ X`": lambda: data.X.T @ data.X})[0]
    slower("Least squares + CR0", times, "`X.T @ X`")


def huber():
    data = large()
    # scikit-learn's objective is ours with d = 1.
    times = race_fits(
        {
            "skics": ours(Huber(c=1.35, d=1), data.X, data.y, data.groups),
            "HuberRegressor": peers.scikit_learn(
                HuberRegressor(alpha=0), data.X, data.y, data.weights
            ),
        },
        1e-3,
    )
    faster("Huber + CR0", times, "HuberRegressor")


def logistic():
    data = large()
    times = race_fits(
        {
            "skics": ours(Logistic(), data.X, data.binary, data.groups),
            "glum": peers.glum(data, data.binary, "binomial"),
            "statsmodels": peers.statsmodels(data, logistic=True),
        },
        1e-3,
    )
    for peer in ("glum", "statsmodels"):
        faster("Logistic + CR0", times, peer)


def corrections():
    data = large()

    def summary(cov_type):
        return Linear(cov_type=cov_type).fit(data.X, data.y, data.groups).summary()

    times, answers = race({name: partial(summary, name) for name in ("CR0", "CR2", "CR3")}, 3)
    for name in ("CR2", "CR3"):
        agree(answers[name]["std_error"], answers["CR0"]["std_error"], 1e-3)
        slower(f"{name} with `summary`", times, "CR0", ours=name)


def small():
    X, y, groups = pbc_arrays()
    order, sizes = np.argsort(groups), np.unique(groups, return_counts=True)[1]
    draws = order[
        np.cumsum(sizes) - sizes + np.random.default_rng(0).integers(sizes, size=(1000, len(sizes)))
    ]

    def loop():
        return np.mean([LinearRegression().fit(X[rows], y[rows]).coef_ for rows in draws], axis=0)

    resampler = skics.WithinClusterResampler(random_state=0)
    times, answers = race(
        {"skics": lambda: resampler.fit(X, y, groups).coef_, "a loop of fits": loop}
    )
    agree(*answers.values(), 0.02)
    faster("Resampler, 1,000 draws, PBC", times, "a loop of fits")

    peer = peers.scikit_learn(LinearRegression(), X, y, skics.cluster_weights(groups))
    times, answers = race(
        {"skics": lambda: Linear().fit(X, y, groups).params_, "LinearRegression": peer}
    )
    agree(answers["skics"], answers["LinearRegression"][0], 1e-9)
    slower("Least squares + CR0, PBC", times, "LinearRegression")


def resampled_models():
    X, y, groups = pbc_arrays()
    draws = [
        rows.to_numpy()
        for rows in (
            pd.Series(np.arange(len(y))).groupby(groups).sample(random_state=k) for k in range(1000)
        )
    ]
    fastest = {"solver": "newton-cholesky", "tol": 1e-8}
    for name, ours, theirs, outcome in [
        ("logistic", Logistic(), LogisticRegression(C=np.inf, **fastest), y > 1),
        ("Poisson", Poisson(), PoissonRegressor(alpha=0, **fastest), np.exp(y)),
        ("Huber", Huber(c=1.35, d=1), HuberRegressor(alpha=0), y),
    ]:
        resampler = skics.WithinClusterResampler(ours, random_state=0)
        runs = {
            "skics": lambda model=resampler, y=outcome: model.fit(X, y, groups).coef_,
            "a loop of fits": lambda model=theirs, y=outcome: np.mean(
                [model.fit(X[rows], y[rows]).coef_.copy() for rows in draws], axis=0
            ),
        }
        times, answers = race(runs, 2)
        agree(*answers.values(), 0.1)
        faster(f"Resampled {name}, 1,000 draws, PBC", times, "a loop of fits")


def one_hot():
    data = workloads.one_hot()
    for name, model, y, family in [
        ("least squares", Linear(), data.y, "normal"),
        ("logistic", Logistic(), data.binary, "binomial"),
    ]:
        runs = {
            "skics": ours(model, data.X, y, data.groups),
            "glum": peers.glum(data, y, family, "auto"),
        }
        faster(f"Sparse, 1,000 levels, {name}", race_fits(runs, 1e-2), "glum")
    formula = Linear(formula="y ~ a + b + c + d + e + C(level)")
    runs = {
        "skics": ours(formula, data.frame, None, data.groups),
        "the sparse fit": ours(Linear(), data.X, data.y, data.groups),
    }
    slower("The same factor in a formula", race_fits(runs, 1e-9), "the sparse fit")


def ordinary_inputs():
    data = large()
    frame, text = pd.DataFrame(data.X).copy(), pd.Series(data.groups).map("P{:06d}".format)
    dummies = np.hstack([data.X[:, :16], np.eye(4)[data.groups % 4]])
    inputs = {
        "arrays": (data.X, data.groups),
        "A data frame with text ids": (frame, text),
        "A full set of dummies": (dummies, data.groups),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Aliased")
        times = race({k: ours(Linear(), X, data.y, ids) for k, (X, ids) in inputs.items()})[0]
    for name in list(inputs)[1:]:
        slower(name, times, "arrays", ours=name)
    runs = {"skics": partial(stats.describe, frame, groups=data.groups), "pandas": frame.describe}
    slower("`describe`, 20 columns", race(runs, 3)[0], "pandas")


def ranks():
    data = large()
    x, by, alone = data.y, data.binary, np.arange(len(data.y))
    first, second = x[by == 0], x[by == 1]
    pairs = {
        "wilcoxon": (partial(stats.wilcoxon, x), partial(scipy.stats.wilcoxon, x)),
        "ranksums": (
            partial(stats.ranksums, x, by=by),
            partial(scipy.stats.ranksums, first, second),
        ),
    }
    for name, (clustered, plain) in pairs.items():
        times, answers = race({"skics": partial(clustered, groups=data.groups), "scipy": plain})
        field = "pvalue" if name == "wilcoxon" else "statistic"
        agree(getattr(clustered(groups=alone), field), getattr(answers["scipy"], field), 1e-3)
        slower(f"`{name}`", times, "scipy")
    test = partial(stats.wilcoxon, x, groups=data.groups)
    unprinted = test()
    times = race(
        {
            "skics": lambda: repr(replace(unprinted, _quantity=replace(unprinted._quantity))),
            "the test": test,
        },
        3,
    )[0]
    slower("Printing a `wilcoxon` result", times, "the test")
    for name, run in {
        "hodges_lehmann": partial(stats.hodges_lehmann, x, groups=data.groups),
        "kendalltau": partial(stats.kendalltau, x, data.X[:, 0], groups=data.groups),
    }.items():
        took, peak = race({name: run}, 1)[0][name], peak_memory(run)
        row(f"`{name}`", seconds(took), "", f"{peak / 1e6:.0f} MB")

    rng = np.random.default_rng(0)
    test = partial(
        stats.informative_size_test, rng.normal(size=2224), groups=rng.integers(73, size=2224)
    )
    took = race({"skics": test})[0]["skics"]
    row("`informative_size_test`, 2,224 rows", seconds(took))
    test = partial(stats.informative_size_test, x, rng=0, groups=data.groups)
    times, answers = race({"skics": partial(test, n_jobs=2), "`n_jobs=1`": test}, 2)
    agree(*(answer.pvalue for answer in answers.values()), 0)
    faster("`informative_size_test`, `n_jobs=2`", times, "`n_jobs=1`")


def memory():
    data = large()
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "X.npy", data.X)
        mapped = np.load(Path(folder) / "X.npy", mmap_mode="r")
        for name, model, X, y in [
            ("least squares", Linear(), data.X, data.y),
            ("least squares, memory-mapped", Linear(), mapped, data.y),
            ("Huber", Huber(), data.X, data.y),
            ("logistic", Logistic(), data.X, data.binary),
        ]:
            peak = peak_memory(ours(model, X, y, data.groups))
            share = peak / data.X.nbytes
            row(
                f"Memory, {name}",
                f"{peak / 1e6:.0f} MB",
                "X",
                f"{share:.2f}x its size",
            )


def scaling():
    both = {"1M": large(), "10M": workloads.large(10_000_000)}
    for name, model, outcome in [
        ("least squares", Linear(), "y"),
        ("Huber", Huber(), "y"),
        ("logistic", Logistic(), "binary"),
    ]:
        runs = {size: ours(model, d.X, getattr(d, outcome), d.groups) for size, d in both.items()}
        times = race(runs, 3)[0]
        growth = times["10M"] / times["1M"], peak_memory(runs["10M"]) / peak_memory(runs["1M"])
        figure = "{:.1f}x the time, {:.1f}x the memory".format(*growth)
        against = f"1M rows, {seconds(times['1M'])}"
        row(
            f"10M rows, {name}",
            seconds(times["10M"]),
            against,
            figure,
        )


def parallel():
    X, y, groups = pbc_arrays()

    def fit(n_jobs):
        base = RandomForestRegressor(30)
        model = skics.WithinClusterResampler(base, n_resamples=100, random_state=0, n_jobs=n_jobs)
        return model.fit(X, y, groups)

    times, models = race({"skics": partial(fit, 2), "`n_jobs=1`": partial(fit, 1)}, 2)
    agree(*(model.predict(X[:50]) for model in models.values()), 0)
    faster("Resampled forest, `n_jobs=2`", times, "`n_jobs=1`")


def main():
    parts = [
        least_squares,
        huber,
        logistic,
        corrections,
        models.grid_search,
        models.other_models,
        models.skewed_outcomes,
        models.competing_events,
        models.teeth,
        models.effects,
        models.causal,
        analyses.analyses,
        cr2.many_centres,
        cr2.growth,
    ]
    parts += [one_hot, ordinary_inputs, small, resampled_models, ranks, parallel, memory, scaling]
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(known)}")
    names = parser.parse_args().names or list(known)
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark is called {unknown.pop()}")
    warnings.filterwarnings("ignore", module="glum|pyfixest|statsmodels")
    packages = ["numpy", "scipy", "scikit-learn", "glum", "pyfixest", "statsmodels"]
    print(f"Python {platform.python_version()},", ", ".join(f"{p} {version(p)}" for p in packages))
    print("\n| Work | skics | Against | Result |\n| --- | --- | --- | --- |")
    for name in names:
        known[name]()


if __name__ == "__main__":
    main()
