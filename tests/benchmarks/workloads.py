"""The data that the benchmarks run on."""

from types import SimpleNamespace

import numpy as np
from scipy.special import expit


def large(n_rows=1_000_000, n_features=20):
    """Return shuffled rows in clusters of mixed size, ten on average, with t(3) noise."""
    rng = np.random.default_rng(0)
    n_clusters = n_rows // 10
    popularity = rng.gamma(2, size=n_clusters)
    sizes = 1 + rng.multinomial(n_rows - n_clusters, popularity / popularity.sum())
    groups = rng.permutation(np.arange(n_clusters).repeat(sizes))
    X = rng.normal(size=(n_rows, n_features))
    eta = X @ rng.normal(scale=0.3, size=n_features) + rng.normal(size=n_clusters)[groups]
    return SimpleNamespace(
        X=X,
        y=eta + rng.standard_t(3, n_rows),
        binary=(rng.random(n_rows) < expit(eta)).astype(int),
        groups=groups,
        weights=1 / sizes[groups],
    )
