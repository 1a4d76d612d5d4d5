"""Hard values of X, y and the arguments."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skics import cluster_weights
from skics.exceptions import DegenerateDataWarning, SuspiciousGroupsWarning
from tests.definitions import least_squares, with_ones
from tests.helpers import (
    ESTIMATORS,
    Huber,
    Linear,
    Logistic,
    Poisson,
    Resampler,
    close,
    each_covariance,
    each_estimator,
    ignore_few_clusters,
    make,
    same_fit,
)

pytestmark = ignore_few_clusters


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "float32": lambda X: X.astype(np.float32),
    "integer": lambda X: X.astype(np.int8),
    "object": lambda X: X.astype(object),
    "list": np.ndarray.tolist,
    "Fortran": np.asfortranarray,
    "strided": lambda X: X.repeat(2, axis=1)[:, ::2],
    "read-only": read_only,
    "csr": sparse.csr_array,
    "csc": sparse.csc_matrix,
    "coo": lambda X: sparse.coo_array(X.astype(int)),
    "nullable": lambda X: pd.DataFrame(X).astype({0: "Int64", 1: "Float32", 2: "boolean"}),
    "pandas sparse": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "arrow-backed": lambda X: pd.DataFrame(X).astype("float64[pyarrow]"),
    "polars": lambda X: pl.DataFrame({"a": X[:, 0], "b": X[:, 1].astype(int), "c": X[:, 2] > 0}),
    "arrow": lambda X: pa.table(dict(zip("abc", X.T, strict=True))),
}


@each_estimator
@pytest.mark.parametrize("form", FORMS)
def test_any_container_gives_the_float64_result(kind, form):
    X, y, groups = make(kind)
    X = np.ascontiguousarray(np.column_stack([(X[["a", "b"]] * 5).round(), X["c"] > 0]), float)
    plain, model = (
        ESTIMATORS[kind]().fit(X, y, groups),
        ESTIMATORS[kind]().fit(FORMS[form](X), y, groups),
    )
    same_fit(model, plain)
    close(model.predict(FORMS[form](X)), plain.predict(X))


@each_estimator
def test_boolean_x_and_nullable_y(kind):
    X, y, groups = make(kind, n_clusters=150)
    flags, model = X.to_numpy() > 0, ESTIMATORS[kind]
    same_fit(
        model().fit(flags, pd.Series(y).convert_dtypes(), groups),
        model().fit(flags * 1.0, y, groups),
    )


@each_covariance
def test_inputs_are_never_written_to(kind, cov_type):
    X, y, groups = (read_only(np.asarray(part)) for part in make(kind))
    model = ESTIMATORS[kind](cov_type=cov_type)
    model.fit(X, y, groups, sample_weight=read_only(np.ones(len(y))))
    assert np.isfinite(model.predict_interval(X)).all()


@each_estimator
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "NaN"),
        (None, "NaN"),
        (pd.NA, "NaN"),
        (np.inf, "infinity"),
        ("1,5", "text, such as '1,5'"),
        ("male", "text"),
    ],
)
def test_bad_cells_name_their_column(kind, value, message):
    X, y, groups = make(kind)
    model, bad = ESTIMATORS[kind]().fit(X, y, groups), X.astype(object)
    bad.loc[4, "b"] = value
    for call in (lambda: clone(model).fit(bad, y, groups), lambda: model.predict(bad)):
        with pytest.raises(ValueError, match=f"Column 'b' of X.*{message}"):
            call()
    with pytest.raises(ValueError, match=f"Column 1 of X.*{message}"):
        model.fit(bad.to_numpy(), y, groups)


@each_estimator
def test_other_bad_columns(kind):
    (X, y, groups), model = make(kind), ESTIMATORS[kind]()
    holed = X.assign(b=X["b"].mask(X.index == 4))
    for bad, message in [
        (X.assign(b=pd.Categorical(groups % 3)), "'b' of X is categorical"),
        (X.assign(b=pd.Timestamp("2020")), "'b' of X holds dates"),
        (sparse.csr_array(holed), "Column 1 of X contains NaN.*position 4"),
        (pl.from_pandas(holed), "'b' of X contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(bad, y, groups)
    with pytest.raises(ValueError, match="y contains NaN"):
        model.fit(X, np.where(X.index == 4, np.nan, y), groups)
    with pytest.raises(ValueError, match="indexes of X and groups"):
        model.fit(X, y, pd.Series(groups)[::-1])
    with pytest.warns(UserWarning, match="indexes of X and y"):
        model.fit(X, pd.Series(y, X.index[::-1]), groups)


@each_covariance
def test_units_and_origins_of_x_change_nothing(kind, cov_type):
    X, y, groups = make(kind)
    X["a"] = (X["a"] * 1000).round()
    scales, model = np.array([1, 1e-8, 1e8]), ESTIMATORS[kind](cov_type=cov_type)
    tidy, wild = (
        clone(model).fit(X, y, groups),
        model.fit(moved := X * scales + [1e12, 0, 0], y, groups),
    )
    close(wild.coef_ * scales, tidy.coef_)
    close(wild.coef_se_ * scales, tidy.coef_se_)
    close(wild.wald_test(["a", "b", "c"]).pvalue, tidy.wald_test(["a", "b", "c"]).pvalue)
    close(wild.predict_interval(moved), tidy.predict_interval(X), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("model", [Linear, Huber, Resampler])
@pytest.mark.parametrize(("scale", "origin"), [(1e-12, 0), (1e12, 0), (1, 1e12)])
def test_units_and_origin_of_y(model, scale, origin):
    X, y, groups = make()
    y = (y * 1000).round()
    tidy, wild = model().fit(X, y, groups), model().fit(X, y * scale + origin, groups)
    close(wild.coef_ / scale, tidy.coef_)
    close(wild.coef_se_ / scale, tidy.coef_se_)


@pytest.mark.filterwarnings("ignore:The outcome has a long tail")
@each_covariance
def test_raw_polynomials_are_as_good_as_centred_ones(kind, cov_type):
    X, y, groups = make(kind)
    since, model = (X[["a"]] * 6).round().to_numpy(), ESTIMATORS[kind](cov_type=cov_type)
    tidy = clone(model).fit(since ** [1, 2, 3], y, groups)
    raw = model.fit((2000 + since) ** [1, 2, 3], y, groups)
    close(raw.summary().iloc[-1], tidy.summary().iloc[-1])
    close(raw.wald_test(["x1", "x2"]).pvalue, tidy.wald_test(["x1", "x2"]).pvalue, rtol=1e-6)


def test_high_powers_match_qr():
    _, y, groups = make()
    X = np.linspace(0, 1, len(y))[:, None] ** np.arange(1, 10)
    close(
        Linear().fit(X, y, groups).params_, least_squares(with_ones(X), y, cluster_weights(groups))
    )


@each_covariance
def test_aliased_columns_leave_the_fit_without_them(kind, cov_type):
    X, y, groups = make(kind, n_clusters=100)
    X["odd"] = groups % 2
    full = X.assign(
        even=1 - X["odd"], constant=0.3, combined=0.1 * X["a"] - X["b"], far=X["a"] + 1e9
    )
    with pytest.warns(
        DegenerateDataWarning, match="'even', 'constant', 'combined', 'far'"
    ) as caught:
        model = ESTIMATORS[kind](cov_type=cov_type).fit(full, y, groups)
    assert len(caught) == 1
    plain, table = ESTIMATORS[kind](cov_type=cov_type).fit(X, y, groups), model.summary()
    close(table[:5], plain.summary(), rtol=1e-6)
    close(model.predict_interval(full), plain.predict_interval(X), rtol=1e-6)
    assert (table["estimate"][5:] == 0).all()
    assert table.drop(columns="estimate")[5:].isna().all(axis=None)
    with pytest.warns(DegenerateDataWarning, match="no standard error"):
        assert np.isnan(model.wald_test(["a", "even"]).pvalue)


def test_more_columns_than_rows():
    X, y = np.random.default_rng(0).normal(size=(6, 9)), np.arange(6.0)
    with pytest.warns(DegenerateDataWarning) as caught:
        model = Linear().fit(X, y, [0, 0, 1, 1, 2, 2])
    assert "'x5', 'x6', 'x7', 'x8'" in str(caught[0].message)
    close(model.predict(X), y)
    assert np.isnan(model.params_cov_).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Linear(cov_type="CR9"), "cov_type='CR9'.*'CR0'"),
        (Linear(weighting="size"), "weighting='size'"),
        (Linear(fit_intercept="no"), "fit_intercept"),
        (Linear(groups_column="id"), "groups_column='id' must name"),
        (Linear(groups_column=7), "out of range"),
        (Linear(groups_column=["a"]), "one column's name or position"),
        (Linear(groups_column="a"), "Both groups and groups_column"),
        (Huber(c=0), "c must be"),
        (Huber(c=np.nan), "c must be"),
        (Huber(d=-1), "d must be"),
        (Huber(c=1, d=1), r"c=1 and d=1.*d=None"),
        (Huber(bread="rye"), "bread"),
        (Logistic(max_iter=0), "max_iter"),
        (Poisson(tol=-1), "tol"),
        (Resampler(cov_type="CR0"), "cov_type='CR0'"),
        (Resampler(n_resamples=0), "n_resamples"),
        (Resampler(n_bootstrap=1), "n_bootstrap"),
        (Resampler(n_jobs=0), "n_jobs"),
        (Resampler(random_state="a"), "random_state"),
        (Resampler("ols"), "estimator must be"),
        (Resampler(Huber(c=0)), "c must be"),
        (Resampler(Huber(groups_column=0)), "on the resampler"),
    ],
)
def test_bad_arguments_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*make("logistic"))


@each_estimator
@pytest.mark.parametrize(
    ("weight", "message"), [(-1, "negative"), (0, "zero for all"), (np.nan, "NaN")]
)
def test_bad_sample_weights(kind, weight, message):
    X, y, groups = make(kind)
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        ESTIMATORS[kind]().fit(X, y, groups, sample_weight=np.full(len(y), weight))


@each_estimator
def test_a_failed_fit_changes_nothing(kind):
    (X, y, groups), model = make(kind), ESTIMATORS[kind]()
    bad = X[["b", "a"]].assign(a=np.nan)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(bad, y, groups)
    assert vars(model) == vars(ESTIMATORS[kind]())
    with pytest.raises(NotFittedError):
        model.summary()
    before = model.fit(X, y, groups).predict(X)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(bad, y, groups)
    close(model.predict(X), before)


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [-5, 3]])
@pytest.mark.parametrize("form", [np.array, list, pd.Categorical, pl.Series])
def test_logistic_takes_any_two_labels(labels, form):
    X, y, groups = make("logistic")
    model, plain = (
        Logistic().fit(X, form([labels[k] for k in y]), groups),
        Logistic().fit(X, y, groups),
    )
    same_fit(model, plain)
    assert model.predict(X).tolist() == [labels[k] for k in plain.predict(X)]
    close(np.exp(model.predict_log_proba(X)), plain.predict_proba(X))


def test_outcomes_that_do_not_suit_the_model():
    X, y, groups = make()
    for model, outcome, message in [
        (Logistic(), groups * 0, "only one class"),
        (Logistic(), y, "continuous"),
        (Poisson(), y, "y is negative"),
        (Huber(), X, "one outcome"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, outcome, groups)


@each_estimator
def test_size_weights_given_twice_are_noticed(kind):
    X, y, groups = make(kind)
    with pytest.warns(SuspiciousGroupsWarning, match="one over its square"):
        ESTIMATORS[kind]().fit(X, y, groups, sample_weight=3 * cluster_weights(groups))


@each_estimator
def test_a_series_for_x_gets_advice(kind):
    X, y, groups = make(kind)
    with pytest.raises(ValueError, match=r"frame\[\['name'\]\]"):
        ESTIMATORS[kind]().fit(X["a"], y, groups)
