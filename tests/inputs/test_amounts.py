"""cluster_size, trials and exposure."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_score

from skics.diagnostics import ClusterSizeDisplay, weighting_test
from skics.metrics import cluster_scorer
from tests.definitions import size_weights, with_ones
from tests.helpers import (
    COMBINATIONS,
    MODELS,
    Linear,
    Logistic,
    Poisson,
    Resampler,
    close,
    each_model,
    make,
    make_frame,
    same_fit,
)


def counted(seed=0):
    """Return rows of counts, some with no trials, and the same data with a row for each member."""
    rng, frame = np.random.default_rng(seed), make_frame(largest=3, seed=seed)
    frame["n"] = rng.integers(6, size=len(frame))
    frame["y"] = rng.binomial(frame["n"], expit(frame["a"] / 2))
    frame["w"] = rng.uniform(1, 2, len(frame))
    members = frame.loc[frame.index.repeat(frame["n"])]
    return frame, members.assign(y=(members.groupby(level=0).cumcount() < members["y"]).astype(int))


@pytest.mark.parametrize("cov_type", [c for kind, c in COMBINATIONS if kind == "logistic"])
@pytest.mark.parametrize("weighting", ["cluster", "observation"])
@pytest.mark.filterwarnings("ignore::skics.exceptions.FewClustersWarning")
@settings(max_examples=3)
@given(seed=st.integers(0, 100))
def test_trials_equal_a_row_for_each_member(cov_type, weighting, seed):
    frame, members = counted(seed)
    model = Logistic(
        formula="y ~ cr(a, df=3, constraints='center') + arm",
        cov_type=cov_type,
        weighting=weighting,
    )
    rows = {"groups": "id", "sample_weight": "w"}
    expected = clone(model).fit(members, **rows)
    close(model.fit(frame, trials="n", **rows).summary(), expected.summary(), rtol=1e-6)
    close(model.cluster_sizes_, expected.cluster_sizes_)
    close(model.score(frame, trials="n", **rows), expected.score(members, **rows))


@pytest.mark.filterwarnings("ignore:The scored rows share clusters")
def test_trials_elsewhere():
    frame, members = counted()
    counts, each = (frame[["a"]], frame["y"]), (members[["a"]], members["y"])
    of_counts, of_each = {"groups": frame["id"], "trials": frame["n"]}, {"groups": members["id"]}
    for base in (Logistic(), LogisticRegression()):
        close(
            Resampler(base).fit(*counts, **of_counts).params_,
            Resampler(base).fit(*each, **of_each).params_,
        )
    close(
        *(
            weighting_test(Logistic(), *d, **k).pvalue
            for d, k in [(counts, of_counts), (each, of_each)]
        )
    )
    one, other = Logistic().fit(*counts, **of_counts), Logistic().fit(*each, **of_each)
    scorer, display = cluster_scorer("neg_log_loss"), ClusterSizeDisplay.from_estimator
    close(scorer(one, *counts, **of_counts), scorer(other, *each, **of_each))
    close(display(one, *counts, **of_counts).means, display(other, *each, **of_each).means)
    with pytest.warns(UserWarning, match="fitted with 'trials'"):
        one.score(*each, **of_each)


def test_exposure_is_an_offset():
    X, y, groups = make("poisson")
    exposure = np.random.default_rng(0).uniform(0.2, 5, len(y))
    theirs = sm.GEE(
        y,
        with_ones(X),
        groups,
        family=sm.families.Poisson(),
        exposure=exposure,
        weights=size_weights(groups),
    ).fit(ctol=1e-12)
    model = Poisson().fit(X, y, groups, exposure=exposure)
    close(model.params_, theirs.params)
    close(model.params_cov_, theirs.cov_params(), rtol=1e-6)
    close(model.predict(X) * exposure, theirs.fittedvalues)
    deviances = [
        sm.GLM(y, Z, sm.families.Poisson(), exposure=exposure, var_weights=size_weights(groups))
        .fit()
        .deviance
        for Z in (with_ones(X), np.ones(len(y)))
    ]
    close(model.score(X, y, groups, exposure=exposure), 1 - deviances[0] / deviances[1])
    alone = np.arange(len(y))
    same_fit(
        Resampler(Poisson(), n_resamples=2).fit(X, y, alone, exposure=exposure),
        Poisson(cov_type="CR3").fit(X, y, alone, exposure=exposure),
    )


@each_model
def test_cluster_size_replaces_the_count(kind):
    X, y, groups = make(kind)
    sizes, part = np.bincount(groups)[groups], (X["a"] > -0.5).to_numpy()
    data = X[part], y[part], groups[part]
    model = MODELS[kind]().fit(*data, cluster_size=sizes[part])
    by_hand = MODELS[kind](weighting="observation").fit(*data, sample_weight=1 / sizes[part])
    same_fit(model, by_hand)
    close(
        model.score(*data, cluster_size=sizes[part]),
        by_hand.score(*data, sample_weight=1 / sizes[part]),
    )
    same_fit(MODELS[kind]().fit(X, y, groups, cluster_size=sizes), MODELS[kind]().fit(X, y, groups))


def test_they_are_routed(routing):
    frame = counted()[0]
    model = Logistic(formula="y ~ a").set_fit_request(trials=True).set_score_request(trials=True)
    rows = {"groups": frame["id"], "trials": frame["n"]}
    scores = cross_val_score(model, frame, cv=GroupKFold(2), params=rows)
    train, test = (
        frame.iloc[part] for part in next(GroupKFold(2).split(frame, groups=frame["id"]))
    )
    close(scores[0], model.fit(train, groups="id", trials="n").score(test, groups="id", trials="n"))


@pytest.mark.parametrize(
    ("model", "y", "given", "message"),
    [
        (Logistic(), [3, 0, 1, 1], {"trials": [2, 2, 2, 2]}, "y is above trials at position 0"),
        (Logistic(), [0.5, 0, 1, 1], {"trials": 2}, "y counts the events"),
        (Logistic(), [1, 0, 1, 1], {"trials": 2.5}, "trials is fractional"),
        (Logistic(), [0.5, 0.2, 1, 1], {}, "trials="),
        (Logistic(), np.eye(4, 2), {}, "trials="),
        (Logistic(weighting="first"), [1, 0, 1, 1], {"trials": 2}, "no first member"),
        (Poisson(), [0, 1, 1, 1], {"exposure": [0, 0, 1, 1]}, "exposure is zero.*position 1"),
        (Poisson(), [0, 1, 1, 1], {"exposure": [1, -1, 1, 1]}, "exposure is negative"),
        (Linear(), [0, 1, 1, 1], {"cluster_size": [1, 0, 1, 1]}, "cluster_size is zero"),
        (Linear(), [0, 1, 1, 1], {"cluster_size": "n"}, "needs formula="),
        (Resampler(), [0, 1, 1, 1], {"cluster_size": 2}, "cannot be used with the resampler"),
        (Resampler(), [0, 1, 1, 1], {"trials": 2}, "trials does not suit"),
        (Resampler(Logistic()), [0, 1, 1, 1], {"exposure": 2}, "exposure does not suit"),
    ],
)
def test_refusals(model, y, given, message):
    with pytest.raises(ValueError, match=message):
        model.fit(np.arange(4.0)[:, None], y, [0, 1, 2, 3], **given)
