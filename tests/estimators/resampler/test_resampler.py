import itertools
from contextlib import nullcontext

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skics.exceptions import DegenerateDataWarning, FailedDrawsWarning, NoCovarianceError
from tests.definitions import least_squares, with_ones
from tests.helpers import (
    MODELS,
    Huber,
    Linear,
    Logistic,
    Resampler,
    close,
    ignore_few_clusters,
    make,
    same_fit,
)

pytestmark = ignore_few_clusters


class Spy(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.rows_ = X.index.to_numpy()
        return self


def draws_of(X, y, groups, **options):
    """Return the rows of each draw, in the order of their clusters."""
    spies = Resampler(Spy(), **options).fit(X, y, groups).estimators_
    return [spy.rows_[np.argsort(groups[spy.rows_])] for spy in spies]


def test_draws_take_one_row_of_each_cluster_uniformly():
    X, y, groups = make(n_clusters=8)
    draws = np.array(draws_of(X, y, groups, n_resamples=2000))
    assert (groups[draws] == np.arange(8)).all()
    share = 1 / np.bincount(groups)[groups]
    assert (
        np.abs(np.bincount(draws.ravel()) / 2000 - share) <= 4 * np.sqrt(share * (1 - share) / 2000)
    ).all()


def test_pbc_is_close_to_weighted_least_squares(pbc):
    model = Resampler(n_resamples=1000).fit(pbc.data, pbc.target, pbc.groups).summary()
    weighted = Linear().fit(pbc.data, pbc.target, pbc.groups).summary()
    assert ((model["estimate"] - weighted["estimate"]).abs() < weighted["std_error"] / 4).all()
    close(model["std_error"], weighted["std_error"], rtol=0.15)


@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.parametrize("weighted", [True, False])
def test_least_squares_equals_a_loop_of_fits(batched, weighted, monkeypatch):
    X, y, groups = make(n_clusters=25, largest=2)
    if not batched:
        monkeypatch.setattr("skics._estimators.resampler.batches._WELL_POSED", 0)
    weights = np.random.default_rng(0).uniform(1, 3, len(y)) if weighted else np.ones(len(y))
    Z, fits, moves = with_ones(X), [], []
    for rows in draws_of(X, y, groups):
        fits.append(sm.WLS(y[rows], Z[rows], weights[rows]).fit())
        moves.append(
            [
                fits[-1].params - least_squares(Z[rows], y[rows], weights[rows] * kept)
                for kept in 1 - np.eye(25)
            ]
        )
    params, influence = np.array([fit.params for fit in fits]), np.mean(moves, axis=0)

    given = {"sample_weight": weights if weighted else None}
    model = Resampler().fit(X, y, groups, **given)
    close(model.params_, params.mean(axis=0))
    close(model.params_mc_error_, params.std(axis=0, ddof=1) / np.sqrt(30))
    close(model.params_cov_, influence.T @ influence)
    close(model.predict(X), Z @ model.params_)
    same_fit(Resampler(LinearRegression()).fit(X, y, groups, **given), model)

    formula = np.mean([fit.cov_params() for fit in fits], axis=0) - np.cov(params.T)
    positive = formula.diagonal() > 0
    with nullcontext() if positive.all() else pytest.warns(DegenerateDataWarning, match="negative"):
        paper = Resampler(cov_type="monte_carlo").fit(X, y, groups, **given)
    close(
        paper.params_cov_, np.where(np.outer(positive, positive), formula, np.nan), equal_nan=True
    )
    assert np.isinf(paper.summary()["df"][positive]).all()


@pytest.mark.parametrize("kind", ["huber", "logistic", "poisson"])
def test_our_models_as_the_base(kind):
    X, y, groups = make(kind, largest=2)
    fits = [MODELS[kind]().fit(X.iloc[rows], y[rows], rows) for rows in draws_of(X, y, groups)]
    params = np.array([fit.params_ for fit in fits])
    model = Resampler(MODELS[kind](), cov_type="monte_carlo").fit(X, y, groups)
    close(model.params_, params.mean(axis=0))
    close(model.params_cov_, np.mean([fit.params_cov_ for fit in fits], axis=0) - np.cov(params.T))
    assert is_classifier(model) == (kind == "logistic")
    # With one row to a cluster, every draw is the data, and the sandwich is CR3.
    alone, direct = Resampler(MODELS[kind](), n_resamples=2), MODELS[kind](cov_type="CR3")
    same_fit(alone.fit(X, y, X.index), direct.fit(X, y, X.index))
    close(alone.score(X, y, X.index), direct.score(X, y, X.index))


@pytest.mark.parametrize("cov_type", ["sandwich", "monte_carlo", "bootstrap"])
def test_several_outcomes(cov_type):
    X, y, groups = make(largest=2)
    both = Resampler(cov_type=cov_type, n_bootstrap=20).fit(X, np.column_stack([y, 2 * y]), groups)
    alone = Resampler(cov_type=cov_type, n_bootstrap=20).fit(X, y, groups)
    close(both.params_cov_, np.kron([[1, 2], [2, 4]], alone.params_cov_))
    close(both.predict(X), np.outer(alone.predict(X), [1, 2]))


def test_bootstrap_agrees_with_the_sandwich_and_across_bases():
    X, y, groups = make(n_clusters=150)
    sandwich = Resampler(n_resamples=200).fit(X, y, groups)
    model = Resampler(cov_type="bootstrap", n_resamples=200, n_bootstrap=400).fit(X, y, groups)
    close(model.coef_se_, sandwich.coef_se_, rtol=0.15)
    few = {"cov_type": "bootstrap", "n_resamples": 3, "n_bootstrap": 10}
    ours, theirs = (
        Resampler(**few).fit(X, y, groups),
        Resampler(Ridge(1e-9), **few).fit(X, y, groups),
    )
    close(theirs.summary(), ours.summary())
    close(theirs.predict_interval(X), ours.predict_interval(X))


@pytest.mark.parametrize(
    ("kind", "base", "inverse"),
    [("logistic", LogisticRegression(), expit), ("poisson", PoissonRegressor(), np.exp)],
)
def test_scikit_learn_linear_models_predict_from_the_average(kind, base, inverse):
    X, y, groups = make(kind)
    model = Resampler(base, n_resamples=4, cov_type="bootstrap", n_bootstrap=5).fit(X, y, groups)
    coefs = [
        base.fit(X.iloc[rows], y[rows]).coef_ for rows in draws_of(X, y, groups, n_resamples=4)
    ]
    close(model.coef_, np.mean(coefs, axis=0))
    mean = model.predict_proba(X)[:, 1] if kind == "logistic" else model.predict(X)
    close(mean, inverse(with_ones(X) @ model.params_))
    close(model.predict_interval(X, 1e-12), np.column_stack([mean, mean]))


def test_other_models_average_their_predictions():
    X, y, groups = make()
    model = Resampler(KNeighborsRegressor()).fit(X, y, groups)
    fits = [KNeighborsRegressor().fit(X.iloc[rows], y[rows]) for rows in draws_of(X, y, groups)]
    close(model.predict(X), np.mean([fit.predict(X) for fit in fits], axis=0))
    assert not hasattr(model, "coef_")
    assert not hasattr(model, "predict_proba")


class Threshold(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.cut_, self.classes_ = X["a"].median(), np.unique(y)
        return self

    def predict(self, X):
        return self.classes_[(X["a"] > self.cut_).to_numpy(int)]


def test_classifiers():
    X, y, groups = make("logistic")
    labels = np.array(["no", "yes"])[y]
    votes = Resampler(Threshold(), n_resamples=5).fit(X, labels, groups)
    assert (
        (votes.predict(X) == "yes") == (X["a"] > np.median([m.cut_ for m in votes.estimators_]))
    ).all()
    margins = Resampler(SVC(), n_resamples=5).fit(X, labels, groups)
    assert ((margins.predict(X) == "yes") == (margins.decision_function(X) > 0)).all()

    labels[np.argmax(groups == np.bincount(groups).argmax())] = "eh"  # most draws lack this class
    trees = Resampler(DecisionTreeClassifier()).fit(X, labels, groups)
    assert trees.classes_.tolist() == ["eh", "no", "yes"]
    shares = np.mean(
        [tree.predict(X)[:, None] == trees.classes_ for tree in trees.estimators_], axis=0
    )
    close(trees.predict_proba(X), shares)


@pytest.mark.parametrize("routed", [False, True])
def test_a_pipeline_base_takes_text_and_weights(routed, request):
    if routed:
        request.getfixturevalue("routing")
    X, y, groups = make()
    weights = 1 + groups % 3
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["arm"]), remainder="passthrough"
    )
    table = X.assign(arm=np.where(groups % 2, "y", "x"), id=groups)
    model = Resampler(make_pipeline(encode, Linear()), groups_column="id", n_resamples=5)
    plain = Resampler(n_resamples=5).fit(X.assign(arm=groups % 2), y, groups, sample_weight=weights)
    close(
        model.fit(table, y, sample_weight=weights).predict(table),
        plain.predict(X.assign(arm=groups % 2)),
    )


def rare_level(n_carriers):
    """Return data whose level is on one of the two rows of some clusters."""
    X, y, _ = make()
    X, y, groups = X[:120].copy(), y[:120], np.arange(120) // 2
    X["rare"] = (X.index % 2 == 0) & (groups < n_carriers)
    return X, y, groups


@pytest.mark.parametrize(
    "base",
    [
        None,
        LinearRegression(positive=True),
        make_pipeline(make_column_transformer((OneHotEncoder(), ["rare"])), Ridge()),
    ],
)
def test_draws_that_lack_a_level_are_left_out(base):
    X, y, groups = rare_level(2)
    lacking = sum(not X["rare"][rows].any() for rows in draws_of(X, y, groups))
    with pytest.warns(FailedDrawsWarning, match=f"{lacking} of 30 draws") as caught:
        model = Resampler(base).fit(X, y, groups)
    assert (len(caught), model.n_failed_) == (1, lacking)
    assert np.isfinite(model.predict(X)).all()


def test_over_half_failing_names_the_cause():
    X, y, groups = make()
    with pytest.raises(ValueError, match=r"30 of 30 draws.*separation"):
        Resampler(Logistic()).fit(X, X["a"] > 0, groups)
    with pytest.raises(ValueError, match="max_iter"):
        Resampler(Huber(max_iter=1)).fit(X, y, groups)
    X["rare"] = X.index == np.argmax(groups == np.bincount(groups).argmax())
    with pytest.raises(ValueError, match="rare level is absent"):
        Resampler().fit(X, y, groups)


def test_the_base_estimators_warnings_come_once():
    with pytest.warns(ConvergenceWarning, match="30 time") as caught:
        Resampler(LogisticRegression(max_iter=1)).fit(*make("logistic"))
    assert len(caught) == 1


def test_a_negative_monte_carlo_variance_is_nan():
    X, _, groups = make(n_clusters=30)
    y = X["b"] - X["b"].groupby(groups).transform("mean")  # all variation is within clusters
    with pytest.warns(DegenerateDataWarning, match="zero or negative.*sandwich"):
        errors = [
            Resampler(cov_type="monte_carlo", random_state=seed)
            .fit(X[["c"]], y, groups)
            .intercept_se_
            for seed in range(20)
        ]
    assert np.isnan(errors).any()
    assert all(np.isnan(error) or error > 0 for error in errors)


def test_what_a_base_cannot_do_is_explained():
    X, y, groups = make()
    with pytest.raises(NoCovarianceError, match=r"Ridge.*bootstrap"):
        _ = Resampler(Ridge()).fit(X, y, groups).coef_cov_
    with pytest.raises(ValueError, match=r"^The 'alpha' parameter"):
        Resampler(Ridge(alpha=-1)).fit(X, y, groups)
    bases = [DecisionTreeRegressor(), make_pipeline(StandardScaler(), Ridge())]
    for base, cov_type in itertools.product(bases, ["sandwich", "monte_carlo", "bootstrap"]):
        with pytest.raises(ValueError, match=f"cov_type='{cov_type}' needs"):
            Resampler(base, cov_type=cov_type).fit(X, y, groups)
    with pytest.raises(ValueError, match=r"KNeighborsRegressor\.fit does not take it"):
        Resampler(KNeighborsRegressor()).fit(X, y, groups, sample_weight=groups + 1)
