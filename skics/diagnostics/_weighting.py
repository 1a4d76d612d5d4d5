"""A test of whether the weighting changes a model's coefficients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, cross_product, times
from skics._core.checks import check_option
from skics._core.clusters import Clusters
from skics._core.directions import complement, depends_on
from skics._core.distributions import joint_test
from skics._core.docstrings import public, shared_docs
from skics._core.messages import Phrase, collect_warnings, listing, warn, warn_once_each
from skics._core.results import check_joint_size, table_from_plain, table_to_plain, wald_table
from skics._core.skewness import Values, imbalance
from skics._estimates.quantities import Estimate
from skics._estimates.results import TestResult
from skics._estimates.scores import Scores
from skics._estimates.wald import joint_result
from skics._estimators.model import WeightedModel, check_kind, check_unpenalised, fit_clone
from skics._fitting.solver import Solution
from skics._inference.advice import warn_about
from skics._inference.concerns import Evidence
from skics._inference.engine import (
    NO_TEST,
    WaldTest,
    inference_from_errors,
)
from skics._inference.pooled_variance import PooledVariance, check_variance
from skics._inputs.membership import Membership, warn_if_sizes_are_one
from skics._sandwich.covariance import has_sandwich
from skics._sandwich.influence import (
    Bread,
    gathered,
    inverse_factor,
    leave_out_influences,
    plain_influences,
)
from skics.exceptions import DegenerateDataWarning

# A difference whose variance is below this share of the estimate's own is zero by construction.
_NO_DIFFERENCE = 1e-12


@public("skics.diagnostics")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class WeightingTestResult(TestResult):
    """The outcome of ``weighting_test``: a ``TestResult`` with a table of the terms.

    Attributes
    ----------
    terms : DataFrame of shape (n_params, 9)
        Each term's ``cluster`` and ``observation`` estimates; then, for their difference, the
        columns of a ``summary``.
    statistic, pvalue, df, n_clusters, standard_error, alternative, levels
        As in ``skics.stats.TestResult``.

    Examples
    --------
    >>> from skics import ClusterWeightedLinearRegression, datasets, diagnostics
    >>> pbc = datasets.load_pbc_visits()
    >>> model = ClusterWeightedLinearRegression()
    >>> diagnostics.weighting_test(model, pbc.data, pbc.target, groups=pbc.groups).terms.shape
    (5, 9)
    """

    terms: pd.DataFrame

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"terms": table_to_plain(self.terms)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        vars(self)["terms"] = table_from_plain(vars(self)["terms"])

    def __repr__(self) -> str:
        joint = joint_result(
            WaldTest(self.statistic, self.pvalue, self.df), None, self._description
        )
        shown = self.terms[["cluster", "observation", "estimate", "std_error", "pvalue"]]
        table = shown.rename(columns={"estimate": "difference"})
        return f"{joint!r}\n{table.to_string(float_format='{:.4g}'.format)}"


@shared_docs
def weighting_test(
    estimator: Any,
    X: Data,
    y: Data = None,
    *,
    groups: Data = None,
    method: str = "score",
    variance: str = "auto",
    **fit_params: Data,
) -> WeightingTestResult:
    """Test that weighting by cluster and by observation estimate the same coefficients.

    This asks whether size is informative given the covariates. It sees only the kind that changes
    this model's answer, and a large p-value is no proof that there is none.

    Parameters
    ----------
    estimator : a cluster-weighted model, or a Pipeline that ends in one
        It is cloned; its ``weighting`` and ``cov_type`` are ignored.
    {X_y_groups}
    method : {"score", "wald"}, default="score"
        "score" compares each cluster's influence under the two weightings at the
        observation-weighted fit, and refers their sum to its distribution under random signs.
        "wald" uses the difference of the two fits' CR3 influences, and has less power with few
        clusters.
    {variance}
        It applies to the score test of a binary outcome, a count or a time to an event.
    {fit_params}

    Returns
    -------
    result : WeightingTestResult
        An F test, whose p-value is 1 if all clusters have one size. The estimate is the
        cluster-weighted ``params_`` minus the observation-weighted, and ``terms`` tests each with
        its CR3 standard error, under either method.

    See Also
    --------
    skics.stats.informative_size_test : A test of informative size, without covariates.

    Notes
    -----
    The null hypothesis is that the cluster-weighted and observation-weighted coefficients are
    equal, which the paper calls conditionally non-informative size. The tests are our own. The
    score form applies the sign-flip test of :ref:`methods` to
    :math:`A_c^{-1} s_i^c - A_o^{-1} s_i^o`, and the Wald form uses CR3 with an :math:`F` reference.
    See :ref:`validation`.

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import ClusterWeightedLinearRegression, datasets, diagnostics
    >>> pbc = datasets.load_pbc_visits()
    >>> model = ClusterWeightedLinearRegression()
    >>> diagnostics.weighting_test(model, pbc.data, pbc.target, groups=pbc.groups).pvalue < 0.001
    True
    """
    check_option("method", method, ("score", "wald"))
    check_variance(variance)
    check_kind(estimator, WeightedModel, "one of the ClusterWeighted regression models")
    check_unpenalised(estimator, "weighting_test")
    arguments = {"groups": groups, **fit_params}
    with collect_warnings() as notices:
        fits = [
            fit_clone(estimator, X, y, arguments, weighting=weighting, cov_type=None)
            for weighting in ("cluster", "observation")
        ]
        for fit in fits:
            fit.model._warn_of_covariance(fit.solution)
    warn_once_each(notices)
    (first, second), models = (fit.solution for fit in fits), [fit.model for fit in fits]
    difference, clusters = models[0].params_ - models[1].params_, fits[0].clusters
    m, rows = clusters.count, fits[0].data.membership
    warn_if_sizes_are_one(rows)

    errors, test = _compare(first, second, rows, method, variance)
    inference = inference_from_errors(errors, m - 1.0)
    nonzero_errors = np.where(errors == 0, np.inf, errors)
    table = wald_table(difference, nonzero_errors, inference.own_df(), 0.95, fits[0].index)
    table.loc[errors == 0, ["estimate", "std_error", "ci_low", "ci_high"]] = 0
    table.insert(0, "cluster", models[0].params_)
    table.insert(1, "observation", models[1].params_)
    is_missing = np.isnan(errors) & np.resize(first.objective.coordinates.is_kept(), len(errors))
    if is_missing.any():
        warn(
            f"The differences in {listing(table.index[is_missing])} are NaN, and not in the joint "
            "test: one cluster alone determines them, or a fit is exact or has no unique solution.",
            DegenerateDataWarning,
        )
    estimate = Estimate(table["estimate"].to_numpy(copy=True), inference)
    description = replace(models[0]._description, options={"test": "weighting_test"})
    # Each fit has coordinates of its own, in which the joint test is made, so it cannot be pooled.
    return WeightingTestResult(**vars(joint_result(test, None, description, estimate)), terms=table)


def _compare(
    first: Solution, second: Solution, rows: Membership, method: str, variance: str
) -> tuple[Array, WaldTest]:
    """Return each parameter difference's standard error, and the joint test, in `first`'s theta."""
    objective, k, clusters = first.objective, first.theta.shape[1], rows.clusters
    m = clusters.count
    terms = objective.coordinates.terms()
    nothing = np.full(k * len(terms), np.nan), NO_TEST
    if not (has_sandwich(first, clusters) and has_sandwich(second, clusters)):
        return nothing
    convert = objective.coordinates.map_from(second.objective.coordinates).T
    weighted, unweighted = (
        gathered(leave_out_influences(one, clusters)) for one in (first, second)
    )
    of_second = np.vstack([second.undetermined, unweighted.single_cluster]) @ convert
    inestimable = np.vstack([first.undetermined, weighted.single_cluster, of_second])
    own, estimable = np.sqrt((weighted.values**2).sum(axis=(0, 2))), complement(inestimable)
    if not estimable.size or (own <= objective.resolution(first.theta)).any():
        return nothing
    # Each outcome is measured in units of its own uncertainty, so that one threshold serves all.
    units = own[:, None]
    influence = (weighted.values - times(unweighted.values, convert)) / units
    covariances = influence.transpose(1, 2, 0) @ influence.swapaxes(0, 1)
    variances = np.einsum("kta,ta->kt", terms @ covariances, terms)
    variances[variances < _NO_DIFFERENCE * (terms**2).sum(axis=1)] = 0
    variances[:, depends_on(terms, inestimable) | ~objective.coordinates.is_kept()] = np.nan
    errors = (np.sqrt(variances) * units).ravel()

    if not variances[variances > 0].size:
        return errors, WaldTest(0.0, 1.0, (0, m))
    check_joint_size(k * estimable.shape[1], m, "X")
    if method == "score":
        gaps, inverses = _influence_gaps(second, objective.weights, clusters)
        vectors = times(gaps / units, convert @ estimable).reshape(m, -1)
        maps = [inverse @ convert @ estimable / units[0] for inverse in inverses]
        pooled = None if variance == "robust" else _pooled_variance(first, second, rows, maps)
        scores = Scores(
            vectors,
            pooled=pooled and pooled.if_wanted(variance),
            sign_flip_tolerance=np.sqrt(_NO_DIFFERENCE),
        )
        return errors, scores.joint_test()
    difference = ((first.estimate.T - second.estimate.T @ convert) / units @ estimable).ravel()
    values, vectors = np.linalg.eigh(cross_product(times(influence, estimable)))
    differs = values > _NO_DIFFERENCE
    wald = ((difference @ vectors[:, differs]) ** 2 / values[differs]).sum()
    return errors, WaldTest(*joint_test(float(wald), int(differs.sum()), m - 1))


def _pooled_variance(
    first: Solution, second: Solution, rows: Membership, maps: list[Array]
) -> PooledVariance | None:
    """Write the test as a sum over rows, if y counts events. `maps` turn scores into influences."""
    if (parts := second.objective.row_parts(second.theta)) is None:
        gaps = first.objective.weights - second.objective.weights
        errors = second.objective.skewness(second.theta, rows.clusters)
        skewness = np.array([errors.of_events * imbalance(gaps)])
        remedy: str | None = "Merge rare classes, or test a logistic model of them"
        if errors.values in (Values.QUANTILE, Values.RELATIVE):
            remedy = None
        warn_about(Evidence([Phrase("the test")], skewness=skewness, errors=errors), remedy=remedy)
        return None
    (x, residuals, scales), repeats = parts, rows.clusters.members_per_row
    cluster_weights, row_weights = (one.objective.weights / repeats for one in (first, second))
    z = (x * cluster_weights[:, None]) @ maps[0] - (x * row_weights[:, None]) @ maps[1]
    return PooledVariance(z, residuals, rows.clusters, cluster_weights, scales)


def _influence_gaps(
    pooled: Solution, cluster_weights: Array, clusters: Clusters
) -> tuple[Array, list[Array]]:
    """Return A_c^-1 s_i^c - A_o^-1 s_i^o at the pooled fit, any nuisance fixed, and both A^-1."""
    objective, theta = pooled.objective.for_covariance(pooled.theta)
    rank, found, inverses = objective.rank, [], []
    for one in (replace(objective, weights=cluster_weights), objective):
        hessian = one.totals(theta).hessian[:rank, :rank]
        half = inverse_factor(hessian, pooled.free_directions(rank))
        inverses.append(half @ half.T)
        padded = np.pad(half, [(0, len(theta) - rank), (0, 0)])
        found.append(gathered(plain_influences(Bread(one, theta, padded), clusters)).values)
    return found[0] - found[1], inverses
