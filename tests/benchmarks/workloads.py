"""The data that the benchmarks run on."""

import copy
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit
from sklearn.preprocessing import OneHotEncoder


@cache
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


def one_hot(n_rows=200_000, n_levels=1000, drop="first"):
    """Return five numbers and a large factor, as a ColumnTransformer gives them, and as a frame."""
    data = copy.copy(large(n_rows, 5))
    level = np.random.default_rng(1).integers(n_levels, size=(n_rows, 1))
    data.frame = pd.DataFrame(data.X, columns=list("abcde")).assign(level=level, y=data.y)
    data.X = sparse.hstack([data.X, OneHotEncoder(drop=drop).fit_transform(level)], format="csr")
    return data


def intervals(n_rows):
    """Return shuffled intervals between recurrences, about three for each member."""
    rng, ids = np.random.default_rng(3), large(n_rows).groups
    rows = pd.DataFrame({"id": ids, "member": rng.integers(3, size=n_rows)})
    of_member = rows.assign(gap=rng.exponential(size=n_rows)).groupby(["id", "member"])["gap"]
    rows["stop"], event = of_member.cumsum(), rows.duplicated(keep="last")
    rows["start"] = rows.groupby(["id", "member"])["stop"].shift(fill_value=0)
    return rows.assign(event=event, died=~event & (rng.random(n_rows) < 0.3))


def with_times(data, tied):
    """Return times and events to go with a workload; `tied` rounds the times up to 20 or so."""
    rng = np.random.default_rng(2)
    time, censoring = (
        rng.exponential(np.exp(-data.y.clip(-4, 4) / 2)),
        rng.exponential(2, len(data.y)),
    )
    seen = np.minimum(time, censoring)
    return np.column_stack([np.ceil(4 * seen.clip(0, 5)) if tied else seen, time <= censoring])
