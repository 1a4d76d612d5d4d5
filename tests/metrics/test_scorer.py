import pickle

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import GroupKFold, cross_validate

from skics.metrics import cluster_scorer
from tests.helpers import Linear, close, make

X, Y, GROUPS = make()
MODEL = Ridge().fit(X, Y)


@pytest.mark.parametrize(
    "scoring",
    ["neg_mean_absolute_error", make_scorer(mean_absolute_error, greater_is_better=False)],
)
def test_each_cluster_counts_equally(scoring):
    errors = np.abs(Y - MODEL.predict(X))
    expected = np.mean([errors[cluster == GROUPS].mean() for cluster in set(GROUPS)])
    close(
        pickle.loads(pickle.dumps(cluster_scorer(scoring)))(MODEL, X, Y, groups=GROUPS), -expected
    )


def test_several_scorers_and_routed_sample_weights(routing):
    weights, scorer = (
        np.arange(len(Y)) % 3,
        cluster_scorer("r2").set_score_request(sample_weight=True),
    )
    model = Linear().set_fit_request(sample_weight=True)
    scores = cross_validate(
        model,
        X,
        Y,
        cv=GroupKFold(2),
        scoring={"r2": scorer},
        params={"groups": GROUPS, "sample_weight": weights},
    )
    train, test = next(GroupKFold(2).split(X, Y, GROUPS))
    model.fit(X.iloc[train], Y[train], GROUPS[train], sample_weight=weights[train])
    close(
        scores["test_r2"][0],
        model.score(X.iloc[test], Y[test], GROUPS[test], sample_weight=weights[test]),
    )


def test_refusals():
    with pytest.raises(ValueError, match=r"no cluster ids.*groups_column"):
        cluster_scorer("r2")(MODEL, X, Y)
    with pytest.raises(ValueError, match="does not take sample_weight"):
        cluster_scorer("neg_max_error")(MODEL, X, Y, groups=GROUPS)
    with pytest.raises(ValueError, match="not a valid scoring"):
        cluster_scorer("best")
    with pytest.raises(ValueError, match="make_scorer"):
        cluster_scorer(mean_absolute_error)
