"""ClusterKFold."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score

from skics.metrics import cluster_scorer
from skics.model_selection import ClusterKFold, ClusterSearchCV
from tests.helpers import Linear, close, make, tied_samples


def folds_of(cv, y, groups):
    """Return the set of clusters that each split holds out."""
    return [set(np.asarray(groups)[test]) for _, test in cv.split(np.zeros(len(y)), y, groups)]


@given(tied_samples(min_clusters=5), st.integers(2, 5), st.booleans(), st.integers(0, 9))
def test_folds_are_equal_in_clusters_and_ignore_the_order_of_rows(sample, k, stratify, seed):
    y, groups = sample[0] / 3, sample[1]
    cv = ClusterKFold(k, stratify=stratify, random_state=seed)
    for train, test in cv.split(y, y, groups):
        assert sorted([*train, *test]) == list(range(len(y)))
        assert not set(groups[train]) & set(groups[test])
    folds = folds_of(cv, y, groups)
    assert np.ptp([len(fold) for fold in folds]) <= 1
    assert sum(map(len, folds)) == len(set(groups))
    assert folds == folds_of(cv, y[::-1], groups[::-1])


def test_each_run_of_sizes_is_dealt_to_all_the_folds():
    groups = np.arange(22).repeat(np.arange(1, 23))
    for fold in folds_of(ClusterKFold(4), groups, groups):
        assert sorted((21 - cluster) // 4 for cluster in fold)[:5] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    "as_outcome",
    [
        lambda rare, other: rare,
        lambda rare, other: np.where(rare, 1, 2 * other),
        lambda rare, other: pd.Categorical(np.where(rare, "b", np.where(other, "a", "c"))),
        lambda rare, other: pl.Series(np.where(rare, "b", "a")),
        lambda rare, other: 10.0 * rare + other / 7,
        lambda rare, other: np.column_stack([other + 1.5, rare]),
        lambda rare, other: np.rec.fromarrays([rare, other + 1.5]),
    ],
)
def test_stratified_folds_share_out_a_rare_outcome(as_outcome):
    groups = make()[2]
    y = as_outcome(groups % 12 == 0, np.arange(len(groups)) % 2)
    for fold in folds_of(ClusterKFold(stratify=True), y, groups):
        assert sum(cluster % 12 == 0 for cluster in fold) == 1


def test_repeats_and_seeds():
    _, y, groups = make()
    cv = pickle.loads(pickle.dumps(ClusterKFold(3, n_repeats=2)))
    folds = folds_of(cv, y, groups)
    assert len(folds) == cv.get_n_splits() == 6
    assert folds[:3] == folds_of(ClusterKFold(3), y, groups) != folds[3:]
    assert folds[:3] != folds_of(ClusterKFold(3, random_state=1), y, groups)
    assert "n_repeats=2" in repr(cv)


def test_it_gets_its_ids_with_routing_on_or_off():
    X, y, groups = make()
    model = Linear(groups_column="id")
    plain = cross_val_score(model, X.assign(id=groups), y, groups=groups, cv=ClusterKFold())
    with config_context(enable_metadata_routing=True):
        close(cross_val_score(Linear(), X, y, params={"groups": groups}, cv=ClusterKFold()), plain)


def test_a_few_large_clusters_do_not_choose_the_model():
    rng = np.random.default_rng(0)
    sizes = np.append(rng.integers(1, 9, 196), [1400] * 4)
    groups = np.arange(200).repeat(sizes)
    X = rng.normal(size=(len(groups), 1))
    y = X[:, 0] + np.log(sizes)[groups] + rng.normal(size=len(groups))
    grid = {"weighting": ["observation", "cluster"]}

    def winner(cv):
        scoring = cluster_scorer("neg_mean_squared_error")
        with config_context(enable_metadata_routing=True):
            search = GridSearchCV(Linear(), grid, scoring=scoring, cv=cv).fit(X, y, groups=groups)
        return search.best_params_["weighting"]

    assert (winner(GroupKFold(5)), winner(ClusterKFold(5))) == ("observation", "cluster")
    assert ClusterSearchCV(Linear(), grid).fit(X, y, groups).best_index_ == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ClusterKFold(1), "n_splits must be an integer of at least 2"),
        (lambda: ClusterKFold(n_repeats=0), "n_repeats must be"),
        (lambda: ClusterKFold(stratify="yes"), "stratify must be True or False"),
        (lambda: next(ClusterKFold().split([1, 2])), "got no cluster ids. Pass groups="),
        (lambda: next(ClusterKFold().split([1, 2], groups=[1, 2])), "no more folds than clusters"),
        (lambda: next(ClusterKFold(2).split([1], groups=[1, 2])), "groups has length 2"),
        (lambda: next(ClusterKFold(2).split([1, 2], groups=[1, None])), "missing value"),
        (lambda: next(ClusterKFold(2, stratify=True).split([1, 2], None, [1, 2])), "Pass y"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
