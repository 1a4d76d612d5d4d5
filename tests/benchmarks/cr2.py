"""The recommended covariance with a large factor, as in a study of many centres."""

import pickle
import time

import numpy as np
import pandas as pd

from skics.effects import adjusted_means
from tests.benchmarks.measure import row, seconds
from tests.helpers import Cox, Linear, peak_memory


def centres(n_clusters=5000, is_nested=True):
    """Return about 11 rows a cluster, with a factor of 50 levels between or within them."""
    rng = np.random.default_rng(0)
    ids = np.arange(n_clusters).repeat(rng.integers(3, 21, n_clusters))
    d = pd.DataFrame(rng.normal(size=(len(ids), 3)), columns=["a", "b", "c"]).assign(id=ids)
    d["centre"] = (
        rng.integers(50, size=n_clusters)[ids] if is_nested else rng.integers(50, size=len(d))
    )
    d["y"] = d["a"] / 2 + rng.normal(size=n_clusters)[ids] + rng.normal(size=len(d))
    return d.assign(time=rng.exponential(np.exp(-d["y"] / 2)), event=rng.random(len(d)) < 0.7)


def timed(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def of_model(name, model, d):
    fit = min(timed(lambda: model.fit(d, groups="id")) for _ in range(2))
    work = {"`summary` and `term_tests`": lambda: (model.summary(), model.term_tests())}
    if isinstance(model, Linear):
        work["`predict_interval`, 1,000 rows"] = lambda: model.predict_interval(
            d.sample(1000, random_state=0)
        )
        work["`adjusted_means`, 50 levels"] = lambda: adjusted_means(
            model, d, by="centre", groups="id"
        ).summary()
    for what, function in work.items():
        took = timed(function)
        row(
            f"{what}, {name}",
            seconds(took),
            f"the fit, {seconds(fit)}",
            f"{took / fit:.1f}x its time",
        )
    size, design = len(pickle.dumps(model)), 8 * len(d) * len(model.params_)
    row(
        f"The pickle, {name}",
        f"{size / 1e6:.0f} MB",
        "the dense design",
        f"{size / design:.2f}x its size",
    )


def many_centres():
    right = "~ a + b + c + C(centre)"
    for where, is_nested in {"between clusters": True, "within clusters": False}.items():
        d = centres(is_nested=is_nested)
        of_model(f"least squares, {where}", Linear(formula=f"y {right}", cov_type="CR2"), d)
        of_model(f"Cox, {where}", Cox(formula=f"Surv(time, event) {right}", cov_type="CR2"), d)
    d, model = centres(50_000), Linear(formula=f"y {right}", cov_type="CR2")
    fit, took = timed(lambda: model.fit(d, groups="id")), timed(model.term_tests)
    share = peak_memory(model.term_tests) / (8 * len(d) * len(model.params_))
    figures = f"{took / fit:.1f}x its time; {share:.2f}x the design's memory"
    row("`term_tests`, ten times the clusters", seconds(took), f"the fit, {seconds(fit)}", figures)
