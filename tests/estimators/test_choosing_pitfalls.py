"""Ways in which scikit-learn's own tools could mislead a choice between our models."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from skics import ClusterWeightedEstimator
from skics.exceptions import DegenerateDataWarning, SuspiciousGroupsWarning
from skics.metrics import cluster_scorer
from skics.model_selection import ClusterKFold
from tests.helpers import Linear, Ordinal, Poisson, close, make

X, Y, GROUPS = make()


@pytest.mark.parametrize("scoring", [None, cluster_scorer("r2")])
@pytest.mark.parametrize("ids", [GROUPS, pd.Series(GROUPS).astype(str), pd.Categorical(GROUPS)])
def test_folds_of_rows_are_noticed_with_routed_ids(routing, scoring, ids):
    options = {"params": {"groups": ids}, "scoring": scoring}
    with pytest.warns(SuspiciousGroupsWarning, match="ClusterKFold.*reuse old labels"):
        cross_val_score(Linear(), X, Y, cv=KFold(2, shuffle=True, random_state=0), **options)
    assert np.isfinite(cross_val_score(Linear(), X, Y, cv=ClusterKFold(), **options)).all()


def test_a_scorer_reads_the_estimators_column_of_ids():
    model, whole = Linear(groups_column="id"), X.assign(id=GROUPS)
    options = {"groups": GROUPS, "cv": ClusterKFold()}
    expected = cross_val_score(model, whole, Y, **options)
    close(cross_val_score(model, whole, Y, scoring=cluster_scorer("r2"), **options), expected)


@pytest.mark.parametrize("interaction_only", [False, True])
def test_products_with_the_ids_are_noticed(interaction_only):
    products = PolynomialFeatures(include_bias=False, interaction_only=interaction_only)
    pipeline = make_pipeline(products, Linear(groups_column="id")).set_output(transform="pandas")
    with pytest.warns(SuspiciousGroupsWarning, match="'a id'.*made from the ids"):
        pipeline.fit(X[["a"]].assign(id=GROUPS), Y)
    Linear(groups_column="id").fit(X.assign(id=GROUPS).rename(columns={"a": "id card"}), Y)


def test_recoded_levels_are_explained(routing):
    X, y, groups = make("ordinal")
    grades = pd.Series(pd.Categorical.from_codes(y, ["low", "mid", "high"], ordered=True))
    options = {"cv": ClusterKFold(), "params": {"groups": groups}, "method": "predict_proba"}
    with pytest.raises(ValueError, match=r"cross_val_predict.*y\.cat\.codes"):
        cross_val_predict(Ordinal(order=["low", "mid", "high"]), X, grades, **options)
    remedied = cross_val_predict(Ordinal(), X, grades.cat.codes, **options)
    close(remedied, cross_val_predict(Ordinal(), X, y, **options))


@pytest.mark.parametrize("model", [Linear(), Poisson(), ClusterWeightedEstimator(Ridge())])
def test_a_constant_outcome_has_no_share_explained(model):
    y, new = 0.1 + GROUPS / 7, np.bincount(GROUPS).argmax() == GROUPS
    model.fit(X[~new], y[~new], GROUPS[~new])
    for score in (model.score, lambda *data: cluster_scorer("r2")(model, *data)):
        with pytest.warns(DegenerateDataWarning, match="y is constant.*compare_models"):
            assert np.isnan(score(X[new], y[new], GROUPS[new]))
