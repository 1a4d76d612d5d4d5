"""Pool the results from multiply imputed data."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, nan_where
from skics._core.docstrings import public
from skics._core.messages import warn
from skics._core.results import TestResult, plain, wald_table
from skics._estimates.estimates import Estimates
from skics._estimates.spread import Spread
from skics._estimators.inference import InferentialEstimator
from skics._estimators.tables import Tables
from skics._estimators.weighted_calls import final_step
from skics.exceptions import DegenerateDataWarning

_CLONE = "Fit a clone to each, as in [sklearn.base.clone(model).fit(d, ...) for d in imputed]."


@public("skics")
@dataclass(frozen=True, repr=False, eq=False)
class PooledModel(Tables):
    """What ``pool`` makes of fitted models. It has their tables and tests, and predicts nothing.

    Attributes
    ----------
    n_imputations : int
        The number of fits that were pooled.

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> fits = [
    ...     skics.ClusterWeightedLinearRegression(formula="albumin ~ chol").fit(
    ...         visits.fillna({"chol": guess}), groups="id"
    ...     )
    ...     for guess in (300, 320)  # a real analysis draws each missing value
    ... ]
    >>> skics.pool(fits).missing_information.index.tolist()
    ['intercept', 'chol']
    """

    n_imputations: int
    _first: Any
    _params: Array
    _spread: dict[str, Any]

    @property
    def missing_information(self) -> pd.Series:
        """The share of the information on each parameter that missing values took."""
        shares = Spread(**self._spread).missing_information()
        return pd.Series(shares, self._first._index(), name="missing_information")

    @property
    def _model(self) -> Any:
        return self._first

    def _summary(self, level: float) -> pd.DataFrame:
        self._first._warn_of_level(True)
        each = np.eye(len(self._params))
        errors, df = self._errors(each), self._each_df(each)
        return wald_table(self._params, errors, df, level, self._first._index())

    def _each_df(self, matrix: Array) -> Array:
        return nan_where(self._errors(matrix), Spread(**self._spread).degrees_of_freedom(matrix))

    def _wald_test(self, matrix: Array, null: Array, each_df: Array) -> TestResult:
        spread, estimate = Spread(**self._spread), matrix @ self._params
        self._first._warn_of_level(matrix.any(axis=0), len(matrix))
        statistic, pvalue, df = spread.joint(matrix, estimate - null)
        return TestResult(
            statistic=statistic,
            pvalue=pvalue,
            n_clusters=self._first.n_clusters_,
            df=df,
            standard_error=plain(self._errors(matrix).squeeze()),
            _estimate=plain(estimate.squeeze()),
            _interval_df=plain(each_df.squeeze()),
        )

    def _errors(self, matrix: Array) -> Array:
        return np.linalg.norm(Spread(**self._spread).influence(matrix), axis=0)

    def _facts(self) -> dict[str, str]:
        covariance = (
            f"{self._first._uncertainty.cov_type}, cluster-robust; tests and intervals are t"
        )
        return super()._facts() | {"Covariance": covariance} | _imputations(self.n_imputations)

    def __repr__(self) -> str:
        return f"PooledModel({type(self._first).__name__}, n_imputations={self.n_imputations})"


def pool(results: Iterable[Any]) -> Any:
    """Combine one analysis of several imputed data sets, by Rubin's rules.

    Degrees of freedom are Barnard and Rubin's. Joint tests are D1, with Reiter's degrees of freedom
    where the results' own are finite.

    Parameters
    ----------
    results : list of fitted models, or of Estimates
        One for each imputation, alike in all but the data. A model may end a Pipeline.

    Returns
    -------
    pooled : PooledModel or Estimates
        Either has ``missing_information``.

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> model = skics.ClusterWeightedLinearRegression(formula="albumin ~ sex + chol")
    >>> means = [
    ...     skics.effects.adjusted_means(model, visits.fillna({"chol": c}), by="sex", groups="id")
    ...     for c in (300, 320)  # a real analysis draws each missing value
    ... ]
    >>> skics.pool(means).report().facts["Imputations"]
    "2, pooled by Rubin's rules"
    """
    is_many = isinstance(results, Iterable) and not hasattr(results, "fit")
    parts: list[Any] = [final_step(result)[1] for result in results] if is_many else [results]
    if len(parts) < 2:
        raise ValueError(f"results must hold at least two, one for each imputation. {_CLONE}")
    if len(set(map(id, parts))) < len(parts):
        raise ValueError(
            f"results holds the same object several times, as a refit makes no new one. {_CLONE}"
        )
    first, *others = map(_traits, parts)
    for at, traits in enumerate(others, 1):
        if unlike := [name for name in first if traits.get(name) != first[name]]:
            raise ValueError(
                f"results[{at}] differs from results[0] in its {unlike[0]}. Apply one analysis to "
                "every imputed data set, with the same rows and levels."
            )
    return _pool_estimates(parts) if isinstance(parts[0], Estimates) else _pool_models(parts)


def _traits(result: Any) -> dict[str, Any]:
    """Return all that must agree between the results."""
    if isinstance(result, Estimates) and result._spread["imputations"] is None:
        kind, facts = (type(result), result.quantity), result._facts or {}
        shared = {"kind": kind, "terms": result._levels, "clusters": result.n_clusters}
        return shared | {"weighting": facts.get("Describes"), "settings": facts}
    if not isinstance(result, InferentialEstimator):
        raise ValueError(
            "results must be fitted skics models with a covariance, or Estimates, none of them "
            f"pooled already; got {type(result).__name__}."
        )
    model = result._model
    return {
        "kind": (type(model), model._layout.link, type(getattr(model, "estimator", None))),
        "terms": (model._index().tolist(), getattr(model, "classes_", np.empty(0)).tolist()),
        "outcome": model._training.outcome if model._coding is not None else None,
        "weighting": model._training.weighting,
        "cov_type": model._uncertainty.cov_type,
        "clusters": sorted(model.cluster_sizes_.tolist()),
    }


def _pool_estimates(parts: list[Estimates]) -> Estimates:
    first = parts[0]
    values = np.array([part._values + (part._offset - first._offset) for part in parts])
    spread = Spread.pooled([Spread(**part._spread) for part in parts], values)
    changed = {"_values": values.mean(axis=0), "_spread": vars(spread)}
    changed["_facts"] = (first._facts or {}) | _imputations(len(parts))
    return Estimates(
        **{field.name: getattr(first, field.name) for field in fields(Estimates)} | changed
    )


def _pool_models(models: list[Any]) -> PooledModel:
    learned = {
        repr((m._coding.states, m._coding.summaries)) for m in models if m._coding is not None
    }
    if len(learned) > 1:
        warn(
            "The formula learned other knots, centres or summaries from each imputation, so those "
            "terms do not mean quite the same in each. State them, as in bs(x, knots=...).",
            UserWarning,
        )
    values = np.array([model.params_ for model in models])
    spread = Spread.pooled([_spread_of(model) for model in models], values)
    if np.isnan(spread.df).any():
        warn(
            "Some terms have no standard error in some imputation, and so none when pooled.",
            DegenerateDataWarning,
        )
    return PooledModel(len(models), copy.deepcopy(models[0]), values.mean(axis=0), vars(spread))


def _spread_of(model: Any) -> Spread:
    uncertainty, index = model._uncertainty, model._index()
    terms, k = uncertainty.terms(), len(uncertainty.noise)
    values, vectors = np.linalg.eigh(uncertainty.covariance)
    if values[0] < -1e-8 * values[-1]:
        raise ValueError("A result's covariance has a negative part. Use cov_type='sandwich'.")
    root = (vectors * np.sqrt(values.clip(0))).T @ np.kron(np.eye(k), terms).T
    parts = {"uncertainty": vars(uncertainty), "terms": index.get_level_values("term").tolist()}
    parts |= {"changed": True, "gradients": np.tile(terms, (k, 1))}
    return Spread.of(nan_where(model._standard_errors(), root), uncertainty.df, np.inf, parts)


def _imputations(count: int) -> dict[str, str]:
    return {"Imputations": f"{count:,}, pooled by Rubin's rules"}
