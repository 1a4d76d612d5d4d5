"""Pool the results from multiply imputed data."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, nan_where
from skics._core.description import (
    Description,
    first_difference,
    imputation_facts,
)
from skics._core.docstrings import public, shared_docs
from skics._core.messages import listing, warn
from skics._core.storage import Stored
from skics._display.terms import Naming
from skics._estimates.estimates import Estimates
from skics._estimates.pooling import can_be_pooled, pool_estimates, pool_tests
from skics._estimates.quantities import Estimate
from skics._estimates.results import TestResult
from skics._estimators.inference import InferentialEstimator
from skics._estimators.learned import learned_by
from skics._estimators.report import covariance_facts
from skics._estimators.tables import Contrasts, Tables
from skics._estimators.weighted_calls import final_step, split_pipeline
from skics._inference.engine import Inference, inference_from_models, pooled_inference
from skics._inference.influences import InfluenceCovariance, Source
from skics.exceptions import DegenerateDataWarning
from skics.stats import BootstrapResult, CurveResult

_CLONE = (
    "Run the analysis on each imputed data set. For a model, fit a clone to each, as in "
    "[sklearn.base.clone(model).fit(d, ...) for d in imputed]."
)


@public("skics")
@dataclass(frozen=True, repr=False, eq=False)
class PooledModel(Stored, Tables):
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
    _inference: Inference[InfluenceCovariance]

    @property
    def missing_information(self) -> pd.Series:
        """The share of the information on each parameter that missing values took."""
        shares = self._inference.missing_information()
        return pd.Series(shares, self._first._index(), name="missing_information")

    @property
    def _model(self) -> Any:
        return self._first

    def _summary(self, level: float) -> pd.DataFrame:
        self._first._warn_of_table()
        each = np.eye(len(self._params))
        return self._inference.table(each, self._params, level, self._first._index())

    def _contrasts(self, matrix: Array) -> Contrasts:
        errors = self._inference.standard_errors(matrix)
        return Contrasts(self._inference, matrix, matrix @ self._params, errors)

    def _facts(self, naming: Naming) -> dict[str, str]:
        covariance = covariance_facts(self._first, "t")
        return super()._facts(naming) | covariance | imputation_facts(self.n_imputations)

    def _described(self) -> Description:
        return replace(super()._described(), n_imputations=self.n_imputations)

    def __repr__(self) -> str:
        return f"PooledModel({type(self._first).__name__}, n_imputations={self.n_imputations})"


@shared_docs
def pool(results: Iterable[Any]) -> Any:
    """Combine one analysis of several imputed data sets, by Rubin's rules.

    Degrees of freedom are Barnard and Rubin's. Joint tests are D1, with Reiter's degrees of freedom
    where the results' own are finite.

    Parameters
    ----------
    results : list of fitted models, of Estimates, or of the results of tests
        One for each imputation, alike in all but the data. A model may end a Pipeline. A test's
        estimate is pooled on the scale of its interval. A rank test, or another that estimates
        nothing, is pooled through its total score and that score's variance.

    Returns
    -------
    pooled : PooledModel, Estimates or TestResult
        Each has ``missing_information``.

    See Also
    --------
    skics.PooledModel : The result of pooling fitted models.
    skics.Estimates : Estimates with their contrasts, tests and plots.

    Notes
    -----
    With :math:`m` results, the estimate is their mean, and its covariance is
    :math:`T = U + (1 + 1/m) B`, where :math:`U` is their mean covariance and :math:`B` that between
    their estimates. The complete-data degrees of freedom are the mean of the results' own.

    References
    ----------
    {rubin_1987}
    {barnard_1999}
    {li_1991}
    {reiter_2007}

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
    is_many &= not isinstance(results, TestResult | pd.DataFrame)
    given: list[Any] = list(results) if is_many else [results]
    parts = [final_step(result)[1] for result in given]
    if len(parts) < 2:
        raise ValueError(f"results must hold at least two, one for each imputation. {_CLONE}")
    if len(set(map(id, parts))) < len(parts):
        raise ValueError(
            f"results holds the same object several times, as a refit makes no new one. {_CLONE}"
        )
    parts = [part._as_test() if isinstance(part, BootstrapResult) else part for part in parts]
    first, *others = map(_traits, parts)
    for at, traits in enumerate(others, 1):
        if difference := first_difference(first, traits):
            raise ValueError(
                f"results[{at}] differs from results[0] in {difference}. Apply one analysis to "
                "every imputed data set, with the same names, rows and levels."
            )
    _warn_of_learning(given)
    if isinstance(parts[0], Estimates):
        return pool_estimates(parts)
    return _pool_models(parts) if isinstance(parts[0], InferentialEstimator) else pool_tests(parts)


def _traits(result: Any) -> dict[str, Any]:
    """Return all that must agree between the results; None where one does not say."""
    described = getattr(result, "_description", None)
    traits = {} if described is None else described.traits()
    if isinstance(result, InferentialEstimator):
        model = result._model
        base = getattr(model, "estimator", None)
        own = {
            "kind": f"{type(model).__name__}" + f" of {type(base).__name__}" * (base is not None),
            "terms": model._index().tolist(),
            "link": model._layout.link,
            "cov_type": model._uncertainty.cov_type,
            "clusters": sorted(model.cluster_sizes_.tolist()),
        }
    elif isinstance(result, Estimates) and not _is_pooled(result):
        own = {
            "kind": f"{type(result).__name__} of {result.quantity.lower()}",
            "terms": [(level.name, level.values) for level in result._levels],
            "model": traits.get("kind"),
            "clusters": result.n_clusters,
            "settings": result._facts or None,
            "weighting": result._description.whom,
        }
    elif isinstance(result, TestResult) and can_be_pooled(result) and not _is_pooled(result):
        own = {"kind": traits["kind"], "levels": result.levels, "alternative": result.alternative}
        if isinstance(estimate := result._quantity, Estimate):
            own |= {"shape": np.shape(estimate.values), "scale": type(estimate.scale).__name__}
            own["null value"] = (
                None if estimate.null is None else np.nan_to_num(estimate.null).tolist()
            )
    else:
        remedy = " For treatment_effect, pool trial_means." * isinstance(result, pd.DataFrame)
        is_unpooled_test = isinstance(result, TestResult) and not _is_pooled(result)
        remedy += " If it was stored by another release, run the test again." * is_unpooled_test
        remedy += " For curves, pool at(times)." * isinstance(result, CurveResult)
        raise ValueError(
            "results must be fitted skics models with a covariance, Estimates, or tests with a "
            f"variance, none of them pooled already; got {type(result).__name__}.{remedy}"
        )
    return own | {name: value for name, value in traits.items() if name not in own}


def _is_pooled(result: Estimates | TestResult) -> bool:
    return result._description.n_imputations is not None


def _warn_of_learning(results: list[Any]) -> None:
    """Warn of expressions and Pipeline steps that took other values from each imputation."""
    learned = []
    for result in results:
        preprocessing, last = split_pipeline(result)
        described = getattr(last, "_description", None)
        learned.append(({} if described is None else described.learned) | learned_by(preprocessing))
    if names := [k for k, v in learned[0].items() if any(one.get(k, v) != v for one in learned)]:
        warn(
            f"{listing(names)} learned other knots, centres or summaries from each imputation, so "
            "the terms do not mean quite the same in each. State those values, as in "
            "bs(x, knots=..., lower_bound=..., upper_bound=...) or pd.cut(x, [...]), or pool "
            "adjusted means.",
            UserWarning,
        )


def _pool_models(models: list[Any]) -> PooledModel:
    values = np.array([model.params_ for model in models])
    inference = pooled_inference([_on_parameters(model) for model in models], values)
    if inference.covariance.is_missing.any():
        warn(
            "Some terms have no standard error in some imputation, and so none when pooled.",
            DegenerateDataWarning,
        )
    return PooledModel(len(models), copy.deepcopy(models[0]), values.mean(axis=0), inference)


def _on_parameters(model: Any) -> Inference[InfluenceCovariance]:
    """Return a model's inference on `params_`, in the form that Rubin's rules combine."""
    covariance = model._covariance()
    terms, n_outcomes = covariance.terms(), covariance.n_outcomes
    values, vectors = np.linalg.eigh(covariance.covariance)
    if values[0] < -1e-8 * values[-1]:
        raise ValueError("A result's covariance has a negative part. Use cov_type='sandwich'.")
    factor = (vectors * np.sqrt(values.clip(0))).T @ np.kron(np.eye(n_outcomes), terms).T
    names = model._index().get_level_values("term").tolist()
    source = Source(covariance, np.tile(terms, (n_outcomes, 1)), names, np.ones(len(names), bool))
    return inference_from_models(nan_where(covariance.parameter_errors(), factor), [source])
