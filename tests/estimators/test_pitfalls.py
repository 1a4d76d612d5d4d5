"""Ordinary calls that could give a wrong number in silence, or crash from within."""

import uuid
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV

from skics import ClusterWeightedEstimator, cluster_weights, stats
from skics.exceptions import DegenerateDataWarning, SuspiciousGroupsWarning
from skics.metrics import cluster_scorer
from tests.helpers import (
    ESTIMATORS,
    Huber,
    Linear,
    Logistic,
    Resampler,
    close,
    each_estimator,
    ignore_few_clusters,
    make,
)

pytestmark = ignore_few_clusters

X, Y, GROUPS = make()


def test_a_dict_is_a_contrast(pups):
    model = Linear(cov_type="CR2").fit(pups.data, pups.target, pups.groups)
    for terms in ({"low": 1, "high": -1}, pd.Series({"low": 1, "high": -1}, dtype=object)):
        close(model.wald_test(terms).pvalue, model.wald_test([0, 0, 1, -1]).pvalue)
    assert round(model.wald_test({"low": 1, "high": -1}).pvalue, 3) == 0.938
    both = Linear().fit(X, np.column_stack([Y, Y**2]), GROUPS)
    close(both.wald_test({("y0", "a"): 2}).estimate, 2 * both.coef_[0, 0])
    with pytest.raises(ValueError, match="stands for several"):
        both.wald_test({"a": 1, "b": -1})


@pytest.mark.parametrize(
    "model", [Linear(), Resampler(), Resampler(Ridge()), ClusterWeightedEstimator(Ridge())]
)
@pytest.mark.parametrize(("digits", "first"), [(4, 0), (2, 0), (15, 1)])
def test_weights_that_are_nearly_size_weights(pups, model, digits, first):
    data = [part[first:] for part in (pups.data, pups.target, pups.groups)]
    with pytest.warns(SuspiciousGroupsWarning, match="one over its square"):
        model.fit(*data, sample_weight=cluster_weights(pups.groups).round(digits)[first:])


@pytest.mark.parametrize(
    "model",
    [
        Linear(),
        Huber(),
        Resampler(),
        Resampler(Ridge(), cov_type="bootstrap", n_bootstrap=3, n_resamples=2),
    ],
)
@pytest.mark.filterwarnings("ignore:Aliased|The variance of")
def test_rows_that_depart_from_an_alias_have_no_interval(model):
    full = X.assign(absent=0.0, double=2 * X["a"] + 5, far=X["b"] + 1e4)
    new = full[:4] + 0.01 * np.eye(4, 6, 3)
    with pytest.warns(DegenerateDataWarning, match="3 row.*intervals are NaN"):
        limits = model.fit(full, Y, GROUPS).predict_interval(new)
    assert np.isnan(limits[:, 0]).tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    "model", [Logistic(), Resampler(Logistic()), Resampler(LogisticRegression())]
)
@pytest.mark.parametrize(
    "form",
    [
        lambda y, order: pd.Categorical(y, order, ordered=True),
        lambda y, order: pd.Series(pd.Categorical(y, order)),
        lambda y, order: pl.Series(y.tolist(), dtype=pl.Enum(order)),
    ],
)
def test_a_declared_order_of_classes_is_not_dropped_in_silence(model, form):
    y = np.where(Y > 0, "ill", "well")
    with pytest.warns(UserWarning, match="the event is 'well'"):
        assert model.fit(X, form(y, ["well", "ill"]), GROUPS).classes_.tolist() == ["ill", "well"]
    model.fit(X, form(y, ["ill", "well"]), GROUPS)


@pytest.mark.parametrize("ids", [GROUPS, GROUPS / 1, np.char.add("P", GROUPS.astype(str))])
def test_bootstrap_of_data_that_hold_the_ids(ids):
    def statistic(frame, groups):
        return frame["a"].mean()

    with pytest.warns(SuspiciousGroupsWarning, match=r"'id' of data\[0\] holds the cluster ids"):
        stats.bootstrap((X.assign(id=ids),), statistic, groups=GROUPS, n_resamples=5)
    stats.bootstrap((X,), statistic, groups=GROUPS, n_resamples=5)  # c is cluster-level


def test_nested_ids_are_not_to_be_combined():
    tooth = np.arange(len(Y)) % 2
    with pytest.raises(ValueError, match="pass the outer one, 'patient'") as caught:
        cluster_weights(pd.DataFrame({"tooth": 2 * GROUPS + tooth, "patient": GROUPS}))
    assert "combine" not in str(caught.value)
    with pytest.raises(ValueError, match="teeth within patients, pass the outer"):
        cluster_weights(pd.DataFrame({"patient": GROUPS, "tooth": tooth}))


@each_estimator
@pytest.mark.parametrize("name", ["slice", "head", "dtype", "to_pylist", "name", "toarray"])
def test_any_column_name(kind, name):
    X, y, groups = make(kind)
    table = X.rename(columns={"a": name}).assign(id=groups)
    model = ESTIMATORS[kind](groups_column="id").fit(table, pd.DataFrame({name: y})[name])
    close(model.predict(table), ESTIMATORS[kind]().fit(X, y, groups).predict(X))
    close(cluster_weights(pd.DataFrame({name: groups})), cluster_weights(groups))


@pytest.mark.filterwarnings("ignore:The scored rows share clusters")
def test_a_dict_of_scorers_with_weights_and_no_routing():
    scorer, weights = cluster_scorer("r2", groups_column="id"), 1 + X.index % 3
    table, search = X.assign(id=GROUPS), partial(GridSearchCV, Linear(groups_column="id"), {})
    several = search(scoring={"r2": scorer}, refit="r2").fit(table, Y, sample_weight=weights)
    close(
        several.best_score_, search(scoring=scorer).fit(table, Y, sample_weight=weights).best_score_
    )


def test_score_warns_only_if_rows_wrongly_count_equally():
    model = Linear().fit(X, Y, GROUPS)
    close(model.score(X, Y, sample_weight=cluster_weights(GROUPS)), model.score(X, Y, GROUPS))
    model = Linear(weighting="observation").fit(X, Y, GROUPS)
    close(model.score(X, Y), model.score(X, Y, GROUPS))


@pytest.mark.parametrize("model", [Linear(), Resampler(), Resampler(Ridge(), n_resamples=2)])
def test_unusual_containers(model):
    expected, table = clone(model).fit(X, Y, GROUPS).predict(X), X.assign(id=GROUPS)
    inside = clone(model).set_params(groups_column="id")
    for frame in (pa.RecordBatch.from_pandas(table), table.astype(">f8")):
        close(inside.fit(frame, Y.astype(">f8")).predict(frame), expected)
    swapped = X.to_numpy().astype(">f8")
    for ids in (GROUPS.astype(">i4"), pd.Series(GROUPS.astype(">f8") ** 3)):
        close(clone(model).fit(swapped, Y, ids).predict(swapped), expected)
    with pytest.raises(ValueError, match="collect"):
        inside.fit(pl.from_pandas(table).lazy(), Y)


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="needs Arrow 18")
def test_uuids():
    ids = pa.array([uuid.UUID(int=int(g)).bytes for g in GROUPS], pa.uuid())
    for form in (ids, pa.table({"id": ids}), pd.Series(pd.arrays.ArrowExtensionArray(ids))):
        close(cluster_weights(form), cluster_weights(GROUPS))
