"""The recommended covariance with a large factor, as in a study of many centres."""

import pickle
import time
from functools import partial

import numpy as np
import pandas as pd

from skics.diagnostics import weighting_test
from skics.effects import adjusted_means
from tests.benchmarks.measure import race, row, seconds, slower
from tests.helpers import Cox, Linear, Logistic, peak_memory

RIGHT = "~ a + b + c + C(centre)"


def centres(n_clusters=5000, is_nested=True, sizes=(3, 21), n_levels=50):
    """Return clusters of about 11 rows, with a factor between or within them."""
    rng = np.random.default_rng(0)
    ids = np.arange(n_clusters).repeat(rng.integers(*sizes, n_clusters))
    d = pd.DataFrame(rng.normal(size=(len(ids), 3)), columns=["a", "b", "c"]).assign(id=ids)
    d["centre"] = (
        rng.integers(n_levels, size=n_clusters)[ids]
        if is_nested
        else rng.integers(n_levels, size=len(d))
    )
    d["y"] = d["a"] / 2 + rng.normal(size=n_clusters)[ids] + rng.normal(size=len(d))
    return d.assign(time=rng.exponential(np.exp(-d["y"] / 2)), event=rng.random(len(d)) < 0.7)


def after_a_fit(work, model, d, call, rounds=5):
    """Time the first call on a fitted model, since later ones reuse some of its work."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        model.fit(d, groups="id")
        fitted = time.perf_counter()
        call(model)
        times.append((fitted - start, time.perf_counter() - fitted))
    fit, took = np.min(times, axis=0)
    row(work, seconds(took), f"the fit, {seconds(fit)}", f"{took / fit:.1f}x its time")


def tests(model):
    return model.summary(), model.term_tests()


def share_of_design(work, n_bytes, model, d):
    share = n_bytes / (8 * len(d) * len(model.params_))
    row(work, f"{n_bytes / 1e6:.0f} MB", "the dense design", f"{share:.2f}x its size")


def of_layout(name, d):
    linear, new = Linear(formula=f"y {RIGHT}", cov_type="CR2"), d.sample(1000, random_state=0)
    cox = Cox(formula=f"Surv(time, event) {RIGHT}", cov_type="CR2")
    after_a_fit(f"{name}: `summary` and `term_tests`", linear, d, tests)
    after_a_fit(f"{name}: the same for Cox", cox, d, tests, 2)
    after_a_fit(
        f"{name}: `predict_interval`, 1,000 rows", linear, d, lambda m: m.predict_interval(new)
    )
    after_a_fit(
        f"{name}: `adjusted_means`, 50 levels",
        linear,
        d,
        lambda m: adjusted_means(m, d, by="centre", groups="id").summary(),
    )
    return linear, cox


def many_centres():
    of_layout("Within", centres(is_nested=False))
    of_layout("Within, from 1 row", centres(is_nested=False, sizes=(1, 23)))
    models = of_layout("Between", d := centres())
    for name, model in zip(["least squares", "Cox"], models, strict=True):
        share_of_design(f"The pickle, {name}", len(pickle.dumps(model)), model, d)
    for name, is_nested in {"Between": True, "Within": False}.items():
        d, work = centres(50_000, is_nested), f"{name}, ten times the clusters: `term_tests`"
        after_a_fit(work, models[0], d, Linear.term_tests, 2)
        peak = peak_memory(models[0].fit(d, groups="id").term_tests)
        share_of_design(f"{work}, memory", peak, models[0], d)


def growth():
    """Work that grows with a high power of the levels or the features, unless it is arranged."""
    linear = Linear(formula=f"y {RIGHT}", cov_type="CR2")
    for n_levels in (50, 100):
        d, work = (
            centres(15 * n_levels, True, (1, 9), n_levels),
            f"A journal report, {n_levels} sites",
        )
        report = partial(Linear.report, layout="journal")
        after_a_fit(work, linear, d, report, 2)
        row(f"{work}, memory", f"{peak_memory(partial(report, linear)) / 1e6:.0f} MB")
    for name, is_nested in {"between": True, "within": False}.items():
        d = centres(750, is_nested, (1, 9))
        predict = partial(Linear.predict_interval, X=d.sample(1000, random_state=0))
        after_a_fit(
            f"`predict_interval`, 1,000 rows, 50 centres {name} clusters", linear, d, predict
        )
    d = centres(900, True, (1, 9), 60)
    means = adjusted_means(linear, d, by="centre", groups="id")
    after_a_fit(
        "Pairwise contrasts, 60 levels", linear, d, lambda _: means.contrast(reference="pairwise")
    )
    rng = np.random.default_rng(0)
    ids = np.arange(2000).repeat(rng.integers(1, 9, 2000))
    X, y = rng.normal(size=(len(ids), 150)), rng.random(len(ids)) < 0.25
    runs = {
        "skics": lambda: weighting_test(Logistic(), X, y, groups=ids),
        "the fit": lambda: Logistic().fit(X, y, ids),
    }
    slower("`weighting_test`, logistic, 150 features", race(runs, 3)[0], "the fit")
