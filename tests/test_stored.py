"""What users pickled with an earlier release still opens, and gives the same answers.

Each file in data/ was written once, by running this module, and is never rewritten.
"""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from skics import ClusterWeightedEstimator, datasets, diagnostics, stats
from skics._estimators.state import FORMAT_VERSION
from skics.metrics import cluster_scorer
from tests.helpers import Huber, Linear, Logistic, Poisson, Resampler, close

FOLDER = Path(__file__).parent / "data"
PUPS = datasets.load_rat_pups()
X, Y, IDS = PUPS.data, PUPS.target, {"groups": PUPS.groups}
TABLE = X.assign(litter=PUPS.groups)


def build():
    return [
        Linear(cov_type="CR2", groups_column="litter").fit(TABLE, Y),
        Huber(cov_type="CR3").fit(X, Y, **IDS),
        Logistic(cov_type="CR1").fit(X, Y > 6, **IDS),
        Poisson(cov_type="CR1S").fit(X, Y, **IDS),
        Resampler().fit(X, Y, **IDS),
        cluster_scorer("r2", groups_column="litter"),
        stats.ttest_1samp(Y, 6, **IDS),
        stats.wilcoxon(Y, 6, **IDS),
        stats.ttest_ind(Y, by=X["female"], **IDS),
        stats.pearsonr(Y, X["female"], **IDS),
        stats.ecdf(Y, **IDS),
        stats.bootstrap((Y,), stats.mean, n_resamples=99, rng=0, **IDS),
    ]


def answers(item):
    if hasattr(item, "summary"):
        parts = [
            item.summary(),
            item.predict(X),
            item.predict_interval(X[:3]),
            item.wald_test(["low", "high"]).pvalue,
        ]
        return np.concatenate([np.ravel(part) for part in parts])
    if callable(item):
        return np.array(item(Linear(groups_column="litter").fit(TABLE, Y), TABLE, Y))
    return np.array(item.confidence_interval())


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_objects_open_whole(version):
    for item, expected in pickle.loads((FOLDER / f"format_{version}.pickle").read_bytes()):
        close(answers(item), expected)


def test_new_pickles_name_only_public_modules():
    others = [
        diagnostics.weighting_test(Linear(), X, Y, **IDS),
        stats.ttest_1samp(Y, **IDS).confidence_interval(),
        diagnostics.ClusterSizeDisplay([1], [1]),
        ClusterWeightedEstimator(Ridge()).fit(X, Y, **IDS),
    ]
    stored = pickle.dumps(build() + others)
    assert re.findall(rb"skics[\w.]*\._|pandas", stored) == []
    assert list(map(repr, pickle.loads(stored)[:-2])) == list(map(repr, build() + others[:-2]))


if __name__ == "__main__":
    with (FOLDER / f"format_{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump([(item, answers(item)) for item in build()], file, protocol=4)
