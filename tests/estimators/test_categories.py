"""The multinomial and ordinal models."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone

from skics.diagnostics import weighting_test
from skics.exceptions import DegenerateDataWarning
from tests.definitions import cluster_sums, sign_flip_pvalue, size_weights, with_ones
from tests.estimators.resampler.test_resampler import draws_of
from tests.helpers import (
    COV_TYPES,
    Logistic,
    Ordinal,
    Resampler,
    check_sandwich,
    close,
    failed_checks,
    ignore_few_clusters,
    make,
    same_fit,
)

pytestmark = ignore_few_clusters

each_kind = pytest.mark.parametrize("kind", [Logistic, Ordinal])
X, LATENT, GROUPS = make(n_clusters=80)
Y = np.digitize(LATENT, [-1, 0, 1])


def log_chances(kind, params):
    """Return each row's log likelihood, in a form that complex steps can differentiate."""
    if kind is Logistic:
        odds = np.column_stack([np.ones(len(X)), np.exp(with_ones(X) @ params.reshape(3, 4).T)])
        chances = odds / odds.sum(axis=1, keepdims=True)
    else:
        below = 1 / (1 + np.exp((X.to_numpy() @ params[3:])[:, None] - params[:3]))
        chances = np.diff(below, prepend=0, append=1)
    return np.log(chances[np.arange(len(Y)), Y])


def derivatives(kind, params, weights):
    steps = np.eye(len(params))

    def scores(at):
        rows = np.column_stack([log_chances(kind, at + 1e-20j * step).imag for step in steps])
        return cluster_sums(1e20 * rows * weights[:, None], GROUPS)

    differences = [scores(params - 1e-5 * step) - scores(params + 1e-5 * step) for step in steps]
    return scores(params), np.stack(differences, axis=1) / 2e-5


@each_kind
@pytest.mark.parametrize("cov_type", ["CR0", "CR2", "CR3"])
def test_against_the_definition(kind, cov_type):
    given = 1 + X.index.to_numpy() % 3
    model = kind(cov_type=cov_type).fit(X, Y, GROUPS, sample_weight=given)
    check_sandwich(model, *derivatives(kind, model.params_, given * size_weights(GROUPS)))
    close(model.predict_log_proba(X)[np.arange(len(Y)), Y], log_chances(kind, model.params_))
    close(np.sqrt(model.coef_cov_.diagonal()), model.coef_se_.ravel())
    assert model.coef_.shape == ((4, 3) if kind is Logistic else (3,))
    close(pickle.loads(pickle.dumps(model)).predict_proba(X).sum(axis=1), 1)


@each_kind
def test_weighting_test_and_the_resampler(kind):
    params, influences = kind(weighting="observation").fit(X, Y, GROUPS).params_, []
    for weights in (size_weights(GROUPS), np.ones(len(Y))):
        scores, hessians = derivatives(kind, params, weights)
        influences.append(scores @ np.linalg.inv(hessians.sum(axis=0)))
    result = weighting_test(kind(), X, Y, groups=GROUPS)
    close(result.pvalue, sign_flip_pvalue(np.subtract(*influences)), rtol=1e-5)
    alone, direct = Resampler(kind(), n_resamples=2), kind(cov_type="CR3")
    same_fit(alone.fit(X, Y, X.index), direct.fit(X, Y, X.index))
    close(alone.predict_proba(X), direct.predict_proba(X))
    close(
        alone.fit(X, Y, GROUPS).params_,
        np.mean(
            [kind().fit(X.iloc[r], Y[r], r).params_ for r in draws_of(X, Y, GROUPS, n_resamples=2)],
            axis=0,
        ),
    )


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_two_levels_are_the_logistic_model(cov_type):
    ordinal, binary = (
        kind(cov_type=cov_type).fit(X, Y > 1, GROUPS) for kind in (Ordinal, Logistic)
    )
    close(ordinal.params_ * [-1, 1, 1, 1], binary.params_)
    close(*(model.summary()[["std_error", "df"]] for model in (ordinal, binary)))


def test_the_order():
    names, expected = np.array(["none", "mild", "bad", "awful"]), Ordinal().fit(X, Y, GROUPS)
    declared = ["none", "unused", "mild", "bad", "awful"]
    frame = X.assign(y=names[Y], id=GROUPS)
    for model in (
        Ordinal(order=declared).fit(X, names[Y], GROUPS),
        Ordinal().fit(X, pd.Categorical(names[Y], declared, ordered=True), GROUPS),
        Ordinal(formula=f"C(y, levels={declared}) ~ a + b + c").fit(frame, groups="id"),
        Ordinal(formula="y ~ a + b + c - 1").fit(
            pl.from_pandas(frame).cast({"y": pl.Enum(declared)}), groups="id"
        ),
    ):
        same_fit(model, expected)
        assert (model.order_.tolist(), model.classes_.tolist()) == (list(names), sorted(names))
        close(model.predict_proba(X), expected.predict_proba(X)[:, np.argsort(names)])
        assert "none < mild < bad < awful" in str(model.report(exponentiate=True))
    halves = Ordinal(order=[0, 0.5, 1, 1.5]).fit(X, Y / 2, GROUPS)
    close(halves.score(X, Y / 2, GROUPS), expected.score(X, Y, GROUPS))
    with pytest.warns(UserWarning, match="sorted: awful < bad"):
        Ordinal().fit(X, names[Y], GROUPS)
    with pytest.raises(ValueError, match="'awful', which order lacks"):
        Ordinal(order=declared[:-1]).fit(X, names[Y], GROUPS)


@each_kind
def test_units_aliases_whole_terms_and_a_pilot(kind, monkeypatch):
    frame = X.assign(a=(X["a"] * 1000).round(), y=Y, id=GROUPS, arm=X.index % 3)
    model = kind(formula="y ~ a + C(arm)")
    tidy = clone(model).fit(frame, groups="id").term_tests()
    close(tidy["df"], [3, 6] if kind is Logistic else [1, 2])
    close(model.fit(frame.assign(a=frame["a"] + 1e12), groups="id").term_tests(), tidy)
    direct = kind().fit(X, Y, GROUPS)
    with pytest.warns(DegenerateDataWarning, match="Aliased.*twice"):
        close(
            kind().fit(X.assign(twice=2 * X["a"]), Y, GROUPS).summary().dropna(), direct.summary()
        )
    monkeypatch.setattr("skics._fitting.solver._PILOT_ROWS", 20)
    same_fit(kind().fit(X, Y, GROUPS), direct, rtol=1e-6)


def lost(model, X, y, message):
    with pytest.warns(DegenerateDataWarning, match=message):
        return model.fit(X, y, GROUPS).summary().query("pvalue.isna()").index.tolist()


@pytest.mark.parametrize("cov_type", ["CR0", "CR2", "CR3"])
@pytest.mark.filterwarnings("ignore:Too few events")
def test_separation_and_a_class_in_one_cluster(cov_type):
    nominal, ordinal = Logistic(cov_type=cov_type), Ordinal(cov_type=cov_type)
    level = GROUPS < 25
    table = X.assign(level=level)
    assert lost(nominal, table, np.where(level & (Y == 2), 1, Y), "separation.*'2: level'") == [
        (2, "level")
    ]
    assert lost(ordinal, table, np.where(level, 3, Y), "separation.*'level'") == ["level"]
    close(ordinal.coef_[:3], Ordinal().fit(X[~level], Y[~level], GROUPS[~level]).coef_)
    for model in (nominal, ordinal):
        assert len(lost(model, X, np.digitize(X["a"], [-0.5, 0.5]), "separation")) == len(
            model.params_
        )
    rare = np.where(np.bincount(GROUPS).argmax() == GROUPS, 4, Y)
    assert lost(ordinal, X, rare, "Only one cluster") == ["3|4"]
    assert lost(nominal, X[["a"]], rare, "Only one cluster") == [(4, "intercept"), (4, "a")]


@each_kind
def test_a_perfectly_predicted_outlier_is_not_separation(kind):
    fits = [
        kind().fit(X.assign(a=X["a"].mask(X.index == Y.argmax(), size)), Y, GROUPS)
        for size in (300, 1e7)
    ]
    same_fit(*fits, rtol=1e-5, atol=1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")  # no ids, separated blobs, and text labels
def test_estimator_checks():
    assert failed_checks(Ordinal()) == {}


def test_both_thresholds_beside_a_level_in_one_cluster_have_no_error():
    X, y, groups = make("ordinal")
    y = np.where((groups == 0) & (y == y[groups == 0][0]), 3, 2 * y)
    with pytest.warns(DegenerateDataWarning, match="Only one cluster"):
        table = Ordinal().fit(X, y, groups).summary()
    assert table.index[table["std_error"].isna()].tolist() == ["2|3", "3|4"]
