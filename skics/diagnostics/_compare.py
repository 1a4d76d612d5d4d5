"""Five ways to fit one linear model, side by side."""

from typing import Any, cast

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.docstrings import shared_docs
from skics._core.messages import collect_warnings, warn, warn_once_each
from skics._estimators.huber import ClusterWeightedHuberRegressor
from skics._estimators.inference import InferentialEstimator
from skics._estimators.linear import ClusterWeightedLinearRegression
from skics._estimators.model import fit_clone
from skics._estimators.resampler import WithinClusterResampler
from skics._fitting.linear_predictor import LeastSquares
from skics._fitting.solver import Solution
from skics._resampling.sampler import read_seed
from skics.exceptions import DegenerateDataWarning


@shared_docs
def compare_methods(
    X: Data,
    y: Data = None,
    *,
    groups: Data,
    random_state: Any = None,
    formula: str | None = None,
    nan_policy: str = "raise",
    cluster_size: Data = None,
) -> pd.DataFrame:
    """Fit a linear model in the five ways that the paper compares.

    They are ``resampling`` (within clusters), ``pooled`` (least squares with standard errors that
    ignore clusters), ``weighted`` (least squares), ``mixed`` (a random intercept, by REML) and
    ``huber`` (weighted). Ours have their default settings. Without statsmodels, ``mixed`` is left
    out with a warning.

    Parameters
    ----------
    {X_y_groups}
    random_state : int, RandomState, Generator or None, default=None
        Seeds the resampling.
    {formula}
    cluster_size : array-like of shape (n_samples,), default=None
        As in the models' ``fit``. The resampler cannot use it, so its column is then NaN.

    Returns
    -------
    table : DataFrame of shape (n_features + 1, 10)
        A row for each term, and the columns ``estimate`` and ``std_error`` under each method.

    See Also
    --------
    skics.diagnostics.weighting_test : A test of informative size, given covariates.
    skics.save_table : Write a table to a file.

    Notes
    -----
    The methods are those of the paper's examples. The pooled and mixed models do not estimate the
    coefficients for a typical member of a typical cluster when size is informative.

    References
    ----------
    {paper}
    {hoffman_2001}

    Examples
    --------
    >>> from skics import datasets, diagnostics
    >>> pbc = datasets.load_pbc_visits()
    >>> table = diagnostics.compare_methods(pbc.data, pbc.target, groups=pbc.groups, random_state=0)
    >>> table["weighted"].columns.tolist()
    ['estimate', 'std_error']
    """
    if groups is None:
        raise ValueError("groups is required. Pass the cluster ids.")
    reading: dict[str, Any] = {"formula": formula, "nan_policy": nan_policy}
    rows = {"groups": groups, "cluster_size": cluster_size}
    with collect_warnings() as notices:  # as every model reads the same rows
        huber = ClusterWeightedHuberRegressor(**reading).fit(X, y, **rows)
        weighted = ClusterWeightedLinearRegression(**reading).fit(X, y, **rows)
        pooled = fit_clone(weighted, X, y, rows, weighting="observation", cov_type=None)
        solution, results = pooled.solution, {}
        seed = read_seed(random_state, "random_state")
        resampler = WithinClusterResampler(random_state=seed, **reading)
        try:
            resampler.fit(X, y, **rows)
            results["resampling"] = _columns(resampler)
        except ValueError as error:
            results["resampling"] = _failed("resampling", error, solution)
        results["pooled"] = pooled.model.params_, _naive_errors(solution)
        results["weighted"] = weighted.params_, weighted.summary()["std_error"].to_numpy()
        if (mixed := _mixed_model(solution, pooled.clusters.codes)) is not None:
            results["mixed"] = mixed
        results["huber"] = _columns(huber)
    warn_once_each(notices)
    columns = pd.MultiIndex.from_product(
        [results, ["estimate", "std_error"]], names=["method", None]
    )
    return pd.DataFrame(np.vstack(list(results.values())).T, index=pooled.index, columns=columns)


def _columns(model: InferentialEstimator) -> tuple[Array, Array]:
    return model.params_, np.sqrt(model.params_cov_.diagonal())


def _failed(method: str, cause: object, solution: Solution) -> tuple[Array, Array]:
    warn(f"The {method} column is NaN. {cause}", DegenerateDataWarning)
    blank = np.full(solution.objective.design.width, np.nan)
    return blank, blank


def _errors(solution: Solution, covariance: Array) -> Array:
    """Return the parameters' standard errors, from a covariance of theta."""
    design = solution.objective.design
    terms = design.terms()
    return np.sqrt(np.where(design.kept, ((terms @ covariance) * terms).sum(axis=1), np.nan))


def _residual(solution: Solution) -> Array:
    return cast(LeastSquares, solution.objective).residuals(solution.theta)[:, 0]


def _naive_errors(solution: Solution) -> Array:
    rank, residual = len(solution.estimate), _residual(solution)
    return _errors(solution, np.eye(rank) * np.mean(residual**2) / (len(residual) - rank or np.nan))


def _mixed_model(solution: Solution, codes: Array) -> tuple[Array, Array] | None:
    try:
        from statsmodels.regression.mixed_linear_model import MixedLM
    except ImportError:
        warn(
            "The mixed model is left out, as it needs statsmodels. Install it with "
            "`pip install statsmodels`, or the `mixed` extra.",
            UserWarning,
        )
        return None
    objective, residual = solution.objective, _residual(solution)
    unit, rank = residual.std(), objective.design.rank
    if unit <= objective.resolution(solution.estimate)[0] or not codes.any():
        return _failed("mixed", "The fit is exact, or there is one cluster.", solution)
    # Standardised residuals on orthonormal columns: the same model, kinder to the optimiser.
    model = MixedLM(residual / unit, objective.design.orthonormal(slice(0, len(codes))), codes)
    try:
        # It warns at each retry and of a zero variance; only a failure in the end matters.
        with collect_warnings():
            fit = model.fit(reml=True, method=["bfgs", "powell"])
    except np.linalg.LinAlgError as error:
        return _failed("mixed", f"statsmodels could not fit it: {error}.", solution)
    if not fit.converged:
        return _failed("mixed", "statsmodels did not converge.", solution)
    theta = solution.estimate + unit * np.asarray(fit.fe_params)[:, None]
    covariance = unit**2 * np.asarray(fit.cov_params())[:rank, :rank]
    return objective.parameters(theta)[0], _errors(solution, covariance)
