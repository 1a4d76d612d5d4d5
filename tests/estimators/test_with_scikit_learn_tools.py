"""Places where scikit-learn could lose the clusters without a word."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import permutation_importance
from sklearn.linear_model import HuberRegressor, Lars, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_score,
    permutation_test_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skics
from skics.diagnostics import weighting_test
from skics.effects import adjusted_means
from skics.exceptions import DegenerateDataWarning, SuspiciousGroupsWarning
from skics.metrics import cluster_scorer
from tests.helpers import Linear, Resampler, close

PBC = skics.datasets.load_pbc_visits().frame
X, Y, IDS = PBC[["age", "years"]], PBC["albumin"], PBC["id"]


@pytest.mark.parametrize("base", [HuberRegressor(), Lars(), Ridge()], ids=repr)
def test_a_column_that_is_constant_in_some_draws_is_named(base):
    ids, rows = np.arange(400) // 10, np.arange(400)
    table = pd.DataFrame({"rare": 1.0 * ((rows % 10 == 0) & (ids < 8)), "common": rows % 2.0})
    y = 3 * table["rare"] + np.random.default_rng(0).normal(size=400)
    model = Resampler(base, n_resamples=20, random_state=0)
    with pytest.warns(DegenerateDataWarning, match="^'rare' was constant in up to .* of 20 draws"):
        model.fit(table, y, ids)
    model.fit(table[["common"]], y, ids)


@pytest.mark.parametrize("is_routed", [True, False])
def test_diagnostics_give_earlier_steps_what_the_pipeline_would(is_routed):
    weights = np.exp(X["years"] / 4)
    with sklearn.config_context(enable_metadata_routing=is_routed):
        pipeline = make_pipeline(StandardScaler(), Linear())
        if is_routed:
            pipeline[0].set_fit_request(sample_weight=True)
            pipeline[1].set_fit_request(sample_weight=True)
            given, ids = {"sample_weight": weights}, {"groups": IDS}
        else:
            given = {f"{name}__sample_weight": weights for name in pipeline.named_steps}
            ids = {"clusterweightedlinearregression__groups": IDS}
        terms = weighting_test(pipeline, X, Y, groups=IDS, **given).terms
        close(terms["cluster"], pipeline.fit(X, Y, **ids, **given)[-1].params_)


class ClusterCentring(sklearn.base.TransformerMixin, sklearn.base.BaseEstimator):
    def fit(self, X, y=None, groups=None):
        self.centre_ = X.groupby(np.asarray(groups)).mean().mean()
        return self

    def transform(self, X):
        return X - self.centre_


def test_effects_route_the_ids_to_an_earlier_step():
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(ClusterCentring().set_fit_request(groups=True), Linear())
        means = adjusted_means(pipeline, X, Y, by="age", values=[50, 51], groups=IDS)
        close(means.contrast()["estimate"], pipeline.fit(X, Y, groups=IDS)[-1].coef_[:1])


def test_a_scorer_sees_through_a_frozen_estimator():
    model, scorer = Linear(formula="albumin ~ age").fit(PBC, groups="id"), cluster_scorer("r2")
    for frozen in (FrozenEstimator(model), make_pipeline("passthrough", FrozenEstimator(model))):
        close(scorer(frozen, PBC, groups=IDS), model.score(PBC, groups="id"))


@pytest.mark.parametrize("scoring", [None, cluster_scorer("r2", groups_column="id")])
@pytest.mark.parametrize("ids", [IDS, "patient " + IDS.astype(str)], ids=["numbers", "text"])
def test_a_split_through_clusters_warns_once_for_each_score(scoring, ids):
    table = X.assign(id=ids)
    scale = make_column_transformer(
        (StandardScaler(), ["age"]), remainder="passthrough", verbose_feature_names_out=False
    )
    model = make_pipeline(scale, Linear(groups_column="id")).set_output(transform="pandas")
    options = {"scoring": scoring, "error_score": "raise"}
    shuffled = KFold(2, shuffle=True, random_state=0)
    with pytest.warns(SuspiciousGroupsWarning, match="share clusters.*filterwarnings") as caught:
        cross_val_score(model, table, Y, cv=shuffled, **options)
    assert len(caught) == 2
    cross_val_score(model, table, Y, groups=ids, cv=GroupKFold(2), **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The scored rows share clusters")
        cross_val_score(model, table, Y, cv=shuffled, **options)
    stored = pickle.dumps(model.fit(table, Y))
    assert b"patient 1" not in stored
    assert len(stored) < 10_000
    close(pickle.loads(stored).score(table[::-1], Y[::-1]), model.score(table, Y))


@pytest.mark.parametrize("n_jobs", [None, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_searched", [False, True])
def test_a_permutation_test_gives_one_answer_for_any_n_jobs(is_searched, n_jobs):
    model, table = Linear(groups_column="id"), X.assign(id=IDS)
    if is_searched:
        folds = {"cv": KFold(2), "scoring": "r2", "n_jobs": n_jobs, "error_score": "raise"}
        model = GridSearchCV(model, {"fit_intercept": [True, False]}, **folds)
    options = {"groups": IDS, "cv": GroupKFold(2), "n_permutations": 2, "scoring": "r2"}
    with pytest.warns(UserWarning, match="unless y was shuffled on purpose"):
        found = permutation_test_score(model, table, Y, **options)
    close(found[1], permutation_test_score(model, table, Y.to_numpy(), **options)[1])


def test_y_in_another_order_gets_a_warning_and_ids_are_refused():
    with pytest.warns(UserWarning, match=r"different orders.*y\.loc\[X\.index\]"):
        by_position = Linear().fit(X, Y[::-1], IDS)
    close(by_position.params_, Linear().fit(X, Y[::-1].to_numpy(), IDS).params_)
    close(Linear().fit(X, Y[::-1].loc[X.index], IDS).params_, Linear().fit(X, Y, IDS).params_)
    with pytest.raises(ValueError, match="indexes of X and groups"):
        Linear().fit(X, Y[::-1], IDS[::-1])
    with pytest.raises(ValueError, match="indexes of x and y"):
        skics.stats.pearsonr(X["age"], Y[::-1], groups=IDS)


@pytest.mark.parametrize("is_routed", [True, False])
def test_importances_of_a_formula_go_with_the_tables_columns(is_routed):
    table = PBC[["sex", "chol", "bili"]]
    model = Linear(formula="~ sex + np.log(bili)").fit(table, Y, IDS)
    with sklearn.config_context(enable_metadata_routing=is_routed):
        weights = skics.cluster_weights(IDS)
        found = permutation_importance(model, table, Y, sample_weight=weights, n_repeats=1)
    importances = pd.Series(found.importances_mean, model.columns_in_)
    assert (importances.idxmax(), importances["chol"]) == ("bili", 0)
