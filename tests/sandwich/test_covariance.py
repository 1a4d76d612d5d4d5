import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from scipy.stats import t
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from skics.exceptions import DegenerateDataWarning
from tests import definitions
from tests.definitions import cluster_sums, size_weights, with_ones
from tests.helpers import (
    Huber,
    Linear,
    Logistic,
    Poisson,
    check_sandwich,
    close,
    ignore_few_clusters,
    make,
)

pytestmark = ignore_few_clusters


@pytest.mark.parametrize(
    ("cov_type", "name"), [("CR0", "HC0"), ("CR1S", "HC1"), ("CR2", "HC2"), ("CR3", "HC3")]
)
def test_singletons_give_heteroscedastic_covariances(cov_type, name):
    X, y, _ = make()
    model = Linear(cov_type=cov_type).fit(X, y, np.arange(len(y)))
    close(model.coef_, LinearRegression().fit(X, y).coef_)
    close(model.params_cov_, sm.OLS(y, with_ones(X)).fit(cov_type=name).cov_params())


def test_cr1s_is_the_statsmodels_default():
    X, y, groups = make()
    theirs = sm.WLS(y, with_ones(X), size_weights(groups)).fit(
        cov_type="cluster", cov_kwds={"groups": groups}, use_t=True
    )
    ours = Linear(cov_type="CR1S").fit(X, y, groups)
    close(ours.params_cov_, theirs.cov_params())
    close(ours.conf_int(), theirs.conf_int())


@pytest.mark.parametrize(
    ("kind", "model", "family"),
    [("logistic", Logistic, sm.families.Binomial), ("poisson", Poisson, sm.families.Poisson)],
)
def test_cr0_is_the_robust_covariance_of_independence_gee(kind, model, family):
    X, y, groups = make(kind)
    theirs = sm.GEE(y, with_ones(X), groups, family=family(), weights=size_weights(groups)).fit(
        ctol=1e-12
    )
    ours = model().fit(X, y, groups)
    close(ours.params_, theirs.params)
    close(ours.params_cov_, theirs.cov_params(), rtol=1e-6)


@pytest.mark.parametrize(("n_clusters", "largest"), [(12, 60), (400, 3)])
def test_cr3_is_leave_one_cluster_out(n_clusters, largest):
    X, y, groups = make(n_clusters=n_clusters, largest=largest)
    Z, given = with_ones(X), np.random.default_rng(1).uniform(0.2, 5, len(y))
    weights = given * size_weights(groups)
    model = Linear(cov_type="CR3").fit(X, y, groups, sample_weight=given)
    moves = [
        definitions.least_squares(Z, y, weights * (groups != g)) - model.params_
        for g in range(n_clusters)
    ]
    close(model.params_cov_, np.transpose(moves) @ moves, atol=1e-14)


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@pytest.mark.parametrize(("n_clusters", "largest"), [(12, 60), (300, 3)])
@pytest.mark.parametrize("n_outcomes", [1, 2])
def test_cr2_equals_the_dense_formula_under_uneven_weights(n_clusters, largest, n_outcomes):
    X, y, groups = make(n_clusters=n_clusters, largest=largest)
    Z, given = with_ones(X), np.random.default_rng(1).lognormal(size=len(y))
    y = np.column_stack([y, y**2])[:, :n_outcomes]
    covariance, df = definitions.dense_cr2(Z, y, groups, given * size_weights(groups))
    model = Linear(cov_type="CR2").fit(X, y, groups, sample_weight=given)
    close(model.params_cov_, covariance, atol=1e-13)
    close(model.summary()["df"], [df(row) for row in np.eye(4)] * n_outcomes)


@pytest.mark.parametrize("n_rows", [3, 40])  # few contrasts and many take different routes
def test_cr2_degrees_of_freedom_of_predictions(n_rows):
    X, y, groups = make(n_clusters=12)
    covariance, df = definitions.dense_cr2(with_ones(X), y, groups, size_weights(groups))
    limits = Linear(cov_type="CR2").fit(X, y, groups).predict_interval(X[:n_rows], 0.9)
    expected = [t.ppf(0.95, df(z)) * np.sqrt(z @ covariance @ z) for z in with_ones(X)[:n_rows]]
    close(np.diff(limits).ravel() / 2, expected)


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
def test_cr2_degrees_of_freedom_survive_leverage_near_one():
    X, y, groups = make(n_clusters=15)
    X.loc[np.argmax(groups == 0), "a"] = 3e3
    X.loc[np.argmax(groups == 1), "b"] = 5e3
    _, df = definitions.dense_cr2(with_ones(X), y, groups, size_weights(groups))
    close(
        Linear(cov_type="CR2").fit(X, y, groups).summary()["df"],
        [df(k) for k in np.eye(4)],
        rtol=1e-5,
    )


def test_cr2_with_a_dummy_for_each_cluster():
    X, y, groups = make(n_clusters=10, seed=3)
    X = np.column_stack([X[["a", "b"]], groups[:, None] == np.arange(1, 10)])
    covariance, df = definitions.dense_cr2(with_ones(X), y, groups, size_weights(groups))
    with pytest.warns(DegenerateDataWarning, match="Only one cluster"):
        table = Linear(cov_type="CR2").fit(X, y, groups).summary()
    close(table["std_error"][1:3], np.sqrt(covariance.diagonal()[1:3]))
    close(table["df"][1:3], [df(k) for k in np.eye(12)[1:3]])
    assert table["std_error"].drop(["x0", "x1"]).isna().all()


@pytest.mark.parametrize("cov_type", ["CR0", "CR2", "CR3"])
def test_block_size_changes_nothing(cov_type, monkeypatch):
    X, y, groups = make(n_clusters=45, largest=70)
    model = Linear if cov_type == "CR2" else Huber
    X = np.ascontiguousarray(X, dtype=np.float32)
    whole = model(cov_type=cov_type).fit(X, y, groups).summary()
    for module in ("_fitting.design", "_fitting.objective", "_sandwich.cr2"):
        monkeypatch.setattr(f"skics.{module}.block_rows", lambda width: 48)
    close(model(cov_type=cov_type).fit(X, y, groups).summary(), whole)


def row_derivatives(kind, model, Z, y):
    """Return each row's estimating function and minus its derivative; Huber's end in the scale."""
    if kind == "huber":
        r = (y - Z @ model.params_) / model.scale_
        psi, z = np.clip(r, -model.c, model.c), np.column_stack([Z, r])
        scores = np.column_stack([Z * psi[:, None], (psi**2 - 1 / model.d) / 2])
        return scores, np.einsum("n,na,nb->nab", (psi == r) / model.scale_, z, z)
    mean = (expit if kind == "logistic" else np.exp)(Z @ model.params_)
    variance = mean * (1 - mean) if kind == "logistic" else mean
    return Z * (y - mean)[:, None], np.einsum("n,na,nb->nab", variance, Z, Z)


@pytest.mark.parametrize(
    ("kind", "model"), [("huber", Huber(d=1.4)), ("logistic", Logistic()), ("poisson", Poisson())]
)
@pytest.mark.parametrize(("n_clusters", "largest"), [(12, 60), (300, 3)])
def test_cr2_of_other_models_equals_the_dense_formula(kind, model, n_clusters, largest):
    X, y, groups = make(kind, n_clusters=n_clusters, largest=largest)
    given = np.random.default_rng(1).lognormal(size=len(y))
    model = clone(model).set_params(cov_type="CR2").fit(X, y, groups, sample_weight=given)
    weights = given * size_weights(groups)
    scores, hessians = row_derivatives(kind, model, with_ones(X), y)
    check_sandwich(
        model, *(cluster_sums((part.T * weights).T, groups) for part in (scores, hessians))
    )
