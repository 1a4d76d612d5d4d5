"""The models beyond one linear predictor, and the analyses that are built on fits."""

import json
import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn import config_context
from sklearn.linear_model import HuberRegressor, QuantileRegressor
from sklearn.model_selection import GridSearchCV

from skics.effects import causal_means, treatment_effect
from skics.model_selection import ClusterKFold, ClusterSearchCV
from skics.stats import mean_count, nelson_aalen
from tests.benchmarks import workloads
from tests.benchmarks.measure import agree, faster, race, row, seconds, slower
from tests.helpers import (
    Cox,
    FineGray,
    Gamma,
    Huber,
    Linear,
    Logistic,
    Ordinal,
    Poisson,
    Quantile,
    peak_memory,
)


def other_models():
    data = workloads.large()
    levels = np.digitize(data.y, [-1.5, 0, 1.5])
    fits = {
        "our logistic fit": (Logistic(), data.binary),
        "Ordinal, four levels": (Ordinal(), levels),
        "Multinomial, four classes": (Logistic(), levels),
        "Cox, distinct times": (Cox(), workloads.with_times(data, tied=False)),
        "Cox, 20 tied times": (Cox(), workloads.with_times(data, tied=True)),
        "Logistic with CR2": (Logistic(cov_type="CR2"), data.binary),
    }
    runs = {name: partial(model.fit, data.X, y, data.groups) for name, (model, y) in fits.items()}
    times = race(runs, 3)[0]
    for name in list(fits)[1:]:
        slower(name, times, "our logistic fit", ours=name)


def skewed_outcomes():
    """Ten features. QuantReg takes no weights, so its rows are multiplied by them."""
    peers = {
        10_000: (
            "QuantileRegressor",
            lambda d: QuantileRegressor(alpha=0).fit(d.X, d.y, d.weights).coef_,
        ),
        200_000: ("statsmodels' QuantReg", _quantreg),
    }
    for n_rows, (name, peer) in peers.items():
        data = workloads.large(n_rows, 10)
        runs = {
            "skics": partial(Quantile().fit, data.X, data.y, data.groups),
            name: partial(peer, data),
        }
        times, answers = race(runs, 3)
        agree(answers["skics"].coef_, answers[name], 1e-3)
        faster(f"Median + CR0, {n_rows:,} rows", times, name)
    sizes = [workloads.large(n_rows, 10) for n_rows in (1_000_000, 100_000)]
    runs = dict(enumerate(partial(Quantile().fit, d.X, d.y, d.groups) for d in sizes))
    (large, small), memory = race(runs, 3)[0].values(), peak_memory(runs[0]) / peak_memory(runs[1])
    growth = f"{large / small:.1f}x the time, {memory:.1f}x the memory"
    row("Median + CR0, 1M rows", seconds(large), f"100,000 rows, {seconds(small)}", growth)
    data = workloads.large()
    fits = {"skics": Gamma(), "our Poisson fit": Poisson()}
    y = np.exp(data.y.clip(-8, 8) / 2)
    times = race({k: partial(model.fit, data.X, y, data.groups) for k, model in fits.items()}, 3)[0]
    slower("Gamma + CR0", times, "our Poisson fit")


def _quantreg(data):
    rows = sm.add_constant(data.X) * data.weights[:, None]
    return sm.QuantReg(data.y * data.weights, rows).fit().params[1:]


def competing_events():
    """Each new method beside the one whose sums it shares, in time and in memory."""
    for n_rows in (100_000, 1_000_000):
        data = workloads.large(n_rows)
        y = workloads.with_times(data, tied=False)
        causes = np.column_stack([y[:, 0], y[:, 1] * (1 + (data.X[:, 1] > 0.5))])
        y[:, 1] = causes[:, 1] == 1
        rows = workloads.intervals(n_rows)
        given = {"entry": "start", "members": "member", "groups": "id", "data": rows}
        pairs = [
            {
                "Fine-Gray": partial(FineGray().fit, data.X, causes, data.groups),
                "a Cox fit": partial(Cox().fit, data.X, y, data.groups),
            },
            {
                "`mean_count`": partial(mean_count, "stop", "event", terminal="died", **given),
                "`nelson_aalen`": partial(nelson_aalen, "stop", "event", **given),
            },
        ]
        for runs in pairs:
            (ours, took), (peer, other) = race(runs, 3)[0].items()
            memory = peak_memory(runs[ours]) / peak_memory(runs[peer])
            figure = f"{took / other:.2f}x its time, {memory:.2f}x its memory"
            row(f"{ours}, {n_rows:,} rows", seconds(took), f"{peer}, {seconds(other)}", figure)


def teeth():
    """Needs LIFELINES_PYTHON, the interpreter of an environment that has lifelines."""
    data = workloads.large(65_000, 3)
    y, model = workloads.with_times(data, tied=False), Cox()
    y[:, 0] = np.ceil(365 * y[:, 0])
    times = race({"skics": partial(model.fit, data.X, y, data.groups)})[0]
    if not (python := os.environ.get("LIFELINES_PYTHON")):
        row("Cox, 65,000 rows", seconds(times["skics"]))
        return
    table = pd.DataFrame(data.X).assign(time=y[:, 0], event=y[:, 1], w=data.weights, id=data.groups)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "table.csv", index=False)
        script = Path(__file__).with_name("lifelines_fit.py")
        times["lifelines"], theirs = json.loads(subprocess.check_output([python, script, path]))
    agree(model.coef_, theirs, 1e-3)
    faster("Cox, 65,000 rows", times, "lifelines")


def effects():
    data = workloads.large()
    X = np.column_stack([data.groups % 2, data.X[:, 1:]])
    for name, kind, y in [("least squares", Linear, data.y), ("logistic", Logistic, data.binary)]:
        models = [kind(weighting=weighting) for weighting in ("cluster", "observation")]
        runs = {
            "skics": partial(treatment_effect, kind(), X, y, treatment=0, groups=data.groups),
            "its two fits": lambda models=models, y=y: [m.fit(X, y, data.groups) for m in models],
        }
        slower(f"`treatment_effect`, {name}", race(runs, 3)[0], "its two fits")


def causal():
    for n_rows in (100_000, 1_000_000):
        data = workloads.large(n_rows)
        arm = 1 * (data.X[:, 0] + np.random.default_rng(0).logistic(size=n_rows) > 0)
        X, name = np.column_stack([arm, data.X]), f"`causal_means`, {n_rows:,} rows"
        ours = partial(causal_means, X=X, y=data.y, treatment=0, groups=data.groups)

        def both(X=X, data=data, arm=arm, rows=slice(None), **options):
            Linear(**options).fit(X[rows], data.y[rows], data.groups[rows])
            Logistic(**options).fit(data.X[rows], arm[rows], data.groups[rows])

        runs = {"skics": partial(ours, Linear(), propensity=Logistic()), "its two fits": both}
        runs["with CR3"] = partial(both, cov_type="CR3")
        times = race(runs, 3)[0]
        figure = f"{times['skics'] / times['its two fits']:.2f}x its time"
        figure += f" ({times['skics'] / times['with CR3']:.2f}x with CR3)"
        figure += f", {peak_memory(runs['skics']) / 1e6:.0f} MB"
        row(
            name, seconds(times["skics"]), f"its two fits, {seconds(times['its two fits'])}", figure
        )
    folds = [train for train, _ in ClusterKFold().split(X, groups=data.groups)]
    runs = {
        "skics": partial(ours, Linear(alpha=1), propensity=Logistic(alpha=1)),
        "its ten fits": lambda: [both(rows=train, alpha=1, cov_type=None) for train in folds],
    }
    slower("The same, cross-fitted with a ridge", race(runs, 2)[0], "its ten fits")


def grid_search():
    """Six values of Huber's constant and five folds, each package with its own weights."""
    constants = [1.1, 1.35, 1.6, 2.0, 2.5, 3.0]
    for n_rows in (2_000, 32_000):
        data = workloads.large(n_rows, 8)
        folds = list(ClusterKFold(5).split(data.X, groups=data.groups))
        theirs = GridSearchCV(HuberRegressor(alpha=0), {"epsilon": constants}, cv=folds)
        ours = ClusterSearchCV(Huber(), {"c": constants})
        routed = config_context(enable_metadata_routing=True)(
            GridSearchCV(Huber(), {"c": constants}, cv=ClusterKFold(5)).fit
        )
        for kind, X in {
            "an array": data.X,
            "a data frame": pd.DataFrame(data.X).add_prefix("x"),
        }.items():
            runs = {
                "`ClusterSearchCV`": partial(ours.fit, X, data.y, data.groups),
                "Our Huber in `GridSearchCV`": partial(routed, X, data.y, groups=data.groups),
                "HuberRegressor": partial(theirs.fit, X, data.y, sample_weight=data.weights),
            }
            times = race(runs, 9 if n_rows < 10_000 else 4)[0]  # short runs are the noisier
            for name in list(runs)[:2]:
                work = f"{name}, {n_rows:,} rows in {kind}"
                faster(work, times | {"skics": times[name]}, "HuberRegressor")
