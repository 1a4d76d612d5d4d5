"""Memory is linear in the rows, and X is never copied whole."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import Ridge

from skics import stats
from skics.effects import causal_means
from tests.helpers import ESTIMATORS, Linear, Logistic, Resampler, close, peak_memory

pytestmark = pytest.mark.slow

LAYOUTS = {
    "one giant": np.arange(51).repeat([100_000] + [5] * 50),
    "pairs": np.arange(100_000).repeat(2),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("kind", "cov_type"),
    [("linear", "CR0"), ("linear", "CR2"), ("resampler", "sandwich")]
    + [(kind, "CR3") for kind in ("linear", "huber", "logistic", "poisson")],
)
def test_extreme_cluster_sizes(layout, kind, cov_type):
    groups, rng = LAYOUTS[layout], np.random.default_rng(0)
    X, y = rng.normal(size=(len(groups), 5)), rng.integers(2, size=len(groups))
    model = ESTIMATORS[kind](cov_type=cov_type)
    assert peak_memory(lambda: model.fit(X, y, groups).summary()) < 150e6
    assert np.isfinite(model.predict_interval(X)).all()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_statistics_with_extreme_cluster_sizes(layout):
    groups, rng = LAYOUTS[layout], np.random.default_rng(0)
    x, y = rng.normal(size=(2, len(groups)))

    def everything():
        stats.hodges_lehmann(x, groups=groups)
        stats.ecdf(x, groups=groups).confidence_interval()
        stats.wilcoxon(x, method="datta_satten", groups=groups)
        stats.ranksums(x, by=y > 0, method="datta_satten", groups=groups)
        stats.ttest_ind(x, by=y > 0, groups=groups)
        stats.kendalltau(x, y, groups=groups)
        stats.spearmanr(x, y, groups=groups)
        stats.informative_size_test(x, 99, groups=groups)

    assert peak_memory(everything) < 400 * len(groups)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_causal_means_with_extreme_cluster_sizes(layout):
    groups, rng = LAYOUTS[layout], np.random.default_rng(0)
    X, y = rng.normal(size=(len(groups), 4)), rng.normal(size=len(groups))
    X[:, 0] = X[:, 0] > 0
    options = {"treatment": 0, "propensity": Logistic(), "groups": groups}
    assert peak_memory(lambda: causal_means(Linear(), X, y, **options)) < 600 * len(groups)


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    return rng.normal(size=(100_000, 60)) * (rng.random((100_000, 60)) < 0.05)


FORMS = ["mapped", "frame", "ids inside", "sparse", "zero weights"]


@pytest.mark.parametrize(
    # All estimators read X through the same blocks.
    ("kind", "form"),
    [*(("linear", form) for form in FORMS[1:]), *zip(ESTIMATORS, FORMS, strict=True)],
)
def test_x_is_not_copied_whole(kind, form, tmp_path, wide):
    X, rng = wide, np.random.default_rng(1)
    size, y, groups = X.nbytes, rng.integers(2, size=len(X)), rng.integers(2000, size=len(X))
    model, weights = ESTIMATORS[kind](), None
    if form == "mapped":
        np.save(tmp_path / "X.npy", X)
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    elif form == "frame":
        X = pd.DataFrame(X)
    elif form == "ids inside":
        X, groups = np.column_stack([groups, X]), None
        model.set_params(groups_column=0)
    elif form == "sparse":
        X = sparse.csr_array(X)
    else:
        weights = np.arange(len(y)) % 7
    assert peak_memory(lambda: model.fit(X, y, groups, sample_weight=weights).predict(X)) < size / 2


@pytest.mark.parametrize(
    "model",
    [
        *(make() for make in ESTIMATORS.values()),
        Resampler(Ridge(), cov_type="bootstrap"),
        Resampler(Ridge(), n_resamples=10**7),
    ],
)
def test_a_hopeless_covariance_is_refused_before_it_is_allocated(model):
    X, y = sparse.eye(100, 200_000, format="csr"), np.arange(100) % 2

    def refused():
        with pytest.raises(ValueError, match=r"above the limit of [\d.,]+ GiB"):
            model.fit(X, y, np.arange(100) // 2)

    assert peak_memory(refused) < 50e6


def test_a_hopeless_table_of_draws_is_refused():
    X, y, groups = np.eye(6)[:, :2], np.arange(6.0), np.arange(6)
    with pytest.raises(ValueError, match="Lower n_resamples"):
        Resampler(n_resamples=10**13).fit(X, y, groups)
    with pytest.raises(ValueError, match="Lower n_resamples"):
        stats.bootstrap((y,), stats.mean, groups=groups, n_resamples=10**13)
    with pytest.raises(ValueError, match="Lower n_resamples"):
        stats.resample_test((y,), np.mean, groups=groups, n_resamples=10**13)


def test_memory_ignores_the_size_of_ids():
    X, y = np.arange(9.0)[:, None] ** 2, np.arange(9.0)
    model = Linear()
    assert peak_memory(lambda: model.fit(X, y, [1, 10**18, 10**18 + 1] * 3)) < 1e6
    close(model.cluster_sizes_, [3, 3, 3])


def test_many_outcomes_need_memory_only_for_their_covariance(monkeypatch):
    monkeypatch.setattr("skics._core.arrays.memory_limit", lambda: 1e7)
    X, Y = np.split(np.random.default_rng(0).normal(size=(50, 110)), [10], axis=1)
    with pytest.raises(ValueError, match="cov_type=None"):
        Linear().fit(X, Y, np.arange(50) // 2)
    assert Linear(cov_type=None).fit(X, Y, np.arange(50) // 2).coef_.shape == (100, 10)


@pytest.mark.skipif(sys.platform != "linux", reason="Linux's limits")
def test_the_lower_of_the_limits_on_memory(monkeypatch, tmp_path):
    from skics._core.arrays import _container_limits, memory_limit

    files = {
        "proc/self/cgroup": "4:memory:/old\n0::/jobs/mine\n",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "9000\n",
        "sys/fs/cgroup/jobs/mine/memory.max": "max\n",
        "sys/fs/cgroup/jobs/memory.max": "4000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr("skics._core.arrays._container_limits", lambda: _container_limits(tmp_path))
    assert memory_limit() == 2000
    monkeypatch.setattr("resource.getrlimit", lambda kind: (1000, -1))
    assert memory_limit() == 500
