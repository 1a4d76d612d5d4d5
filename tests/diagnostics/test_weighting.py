import numpy as np
import pytest
import scipy.stats
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skics.datasets import make_informative_clusters
from skics.diagnostics import weighting_test
from skics.exceptions import DegenerateDataWarning
from tests.definitions import cluster_sums, least_squares, sign_flip_pvalue, size_weights, with_ones
from tests.helpers import MODELS, Linear, close, each_model, make


def test_least_squares_against_leave_one_out_refits():
    X, y, groups = make(n_clusters=30)

    def difference(kept):
        return np.subtract(
            *(least_squares(with_ones(X), y, kept * w) for w in (size_weights(groups), 1.0))
        )

    whole = difference(groups >= 0)
    moves = np.array([whole - difference(groups != cluster) for cluster in range(30)])
    statistic = whole @ np.linalg.solve(moves.T @ moves, whole) * 26 / (4 * 29)
    result = weighting_test(Linear(), X, y, groups=groups, method="wald")
    close(result.terms, weighting_test(Linear(), X, y, groups=groups).terms)
    close([*result, *result.df], [statistic, scipy.stats.f.sf(statistic, 4, 26), 4, 26])
    close(result.terms[["estimate", "std_error"]].T, [whole, np.linalg.norm(moves, axis=0)])
    assert "difference" in repr(result)


@each_model
def test_detects_the_latent_mechanism_in_the_intercept(kind):
    made = make_informative_clusters(200, random_state=0)
    y = {"logistic": made.target > 0.5, "poisson": made.target.clip(0).round()}.get(
        kind, made.target
    )
    model = MODELS[kind](groups_column="cluster")
    result = weighting_test(model, made.frame.drop(columns="y"), y)
    assert result.pvalue < 0.001
    assert result.terms["pvalue"].idxmin() == "intercept"
    assert not hasattr(model, "coef_")


@each_model
def test_equal_sizes(kind):
    X, y, _ = make(kind)
    result = weighting_test(MODELS[kind](), X[:210], y[:210], groups=np.arange(210) % 70)
    assert result.pvalue == 1
    assert (result.terms["pvalue"] == 1).all()


def test_the_rank_counts_only_terms_that_can_differ():
    _, y, _ = make()
    groups = np.concatenate([np.arange(100) // 4, 100 + np.sqrt(np.arange(150) * 4).astype(int)])
    result = weighting_test(
        Linear(), (groups >= 100)[:, None], y[:250], groups=groups, method="wald"
    )
    assert result.df[0] == 1
    assert result.terms.loc["intercept", "pvalue"] == 1


def test_units_and_several_outcomes():
    X, y, groups = make()
    X["a"] = (X["a"] * 1000).round()
    tidy = weighting_test(Linear(), X, np.column_stack([y, y**2]), groups=groups)
    wild = weighting_test(
        Linear(), X + [1e12, 0, 0], np.column_stack([y * 1e-9, y**2]), groups=groups
    )
    close(wild.pvalue, tidy.pvalue)
    assert (
        weighting_test(Linear(), X, np.column_stack([y, y**2]), groups=groups, method="wald").df[0]
        == 8
    )


def test_degenerate_designs():
    X, y, groups = make()
    with pytest.warns(DegenerateDataWarning, match="'rare' are NaN"):
        result = weighting_test(
            Linear(), X.assign(rare=groups == 0), y, groups=groups, method="wald"
        )
    assert result.df[0] == 4
    for outcome, ids in [(y, groups * 0), (X["a"], groups)]:
        with pytest.warns(DegenerateDataWarning, match="NaN"):
            assert np.isnan(weighting_test(Linear(), X, outcome, groups=ids).pvalue)
    with pytest.raises(ValueError, match="only 4 cluster"):
        weighting_test(Linear(), X, y, groups=groups % 4)
    with pytest.raises(ValueError, match="one of the ClusterWeighted"):
        weighting_test(Ridge(), X, y, groups=groups)
    with pytest.raises(ValueError, match="groups is required"):
        weighting_test(Linear(), X, y)


@each_model
def test_the_score_form_against_its_definition(kind):
    X, y, groups = make(kind, n_clusters=30)
    Z, pooled = with_ones(X), MODELS[kind](weighting="observation").fit(X, y, groups)
    mean = pooled.predict_proba(X)[:, 1] if kind == "logistic" else pooled.predict(X)
    residual, slope = (
        y - mean,
        {"logistic": mean * (1 - mean), "poisson": mean}.get(kind, 1 + 0 * y),
    )
    if kind == "huber":
        residual, slope = np.clip(residual / pooled.scale_, -1.345, 1.345), ~pooled.outliers_
    influences = [
        cluster_sums(Z * (w * residual)[:, None], groups) @ np.linalg.inv((Z.T * w * slope) @ Z)
        for w in (size_weights(groups), 1)
    ]
    robust = weighting_test(MODELS[kind](), X, y, groups=groups, variance="robust")
    close(robust.pvalue, sign_flip_pvalue(np.subtract(*influences)), rtol=1e-6)
    result = weighting_test(MODELS[kind](), X, y, groups=groups)
    pipeline = make_pipeline(StandardScaler(), MODELS[kind]())
    close(weighting_test(pipeline, X, y, groups=groups).pvalue, result.pvalue, rtol=1e-6)
