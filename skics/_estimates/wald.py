"""Wald tests. Their df, confidence intervals and warnings all follow from an `Inference`."""

from typing import Any

import numpy as np

from skics._core.arrays import Array, nan_where
from skics._core.description import Description
from skics._core.distributions import pvalue_of
from skics._core.messages import Phrase, undefined
from skics._core.results import plain
from skics._estimates.quantities import Departure, Estimate
from skics._estimates.results import TestResult
from skics._inference.engine import NO_TEST, Inference, WaldTest
from skics._inference.influences import InfluenceCovariance
from skics._inference.judging import Asked, Reported, warn_about_combinations, warn_about_each


def wald_test(
    estimate: Estimate,
    description: Description,
    *,
    alternative: str | None = None,
    levels: tuple[Any, ...] | None = None,
    reason: str | None = None,
) -> TestResult:
    """Refer {g(estimate) - g(null)} / its standard error to t, entry by entry.

    A `reason` says why the data allow no test, which then is NaN with a warning.
    """
    if reason is not None:
        undefined(reason)
        estimate = estimate.without_errors()
    warn_about_each(estimate.inference, estimate.reported(description.n_clusters))
    errors, df = np.asarray(estimate.standard_error), estimate.df
    statistic = estimate.scale.distances(np.asarray(estimate.values), errors, estimate.null)
    return TestResult(
        statistic=estimate.estimate if estimate.is_statistic else plain(statistic),
        pvalue=plain(pvalue_of(statistic, df, alternative or "two-sided")),
        n_clusters=description.n_clusters,
        standard_error=estimate.standard_error,
        df=None if np.isinf(df).all() else df,
        alternative=alternative,
        levels=levels,
        _description=description,
        _quantity=estimate,
    )


def equality_test(
    estimate: Estimate,
    differences: Array,
    description: Description,
    *,
    levels: tuple[Any, ...],
    reason: str | None = None,
) -> TestResult:
    """Test that some estimates are equal, given the `differences` of the others from the first."""
    if reason is not None:
        estimate = estimate.without_errors()
    inference, each = estimate.inference, np.eye(len(differences) + 1)
    contrasts = each[1:] - each[:1]
    test = inference.joint_test(contrasts, differences)
    if test.df is not None and np.ravel(test.df)[0] < len(contrasts):  # some had no variance
        test = NO_TEST
    if np.isnan(test.pvalue):
        undefined(
            reason or "the differences between levels have a singular covariance; merge rare levels"
        )
    else:
        _warn_about_joint(test, inference, estimate.reported(description.n_clusters), contrasts)
    departure = departure_of(inference, contrasts, differences, test)
    return joint_result(test, departure, description, estimate, levels)


def joint_wald_test(
    inference: Inference[InfluenceCovariance],
    reported: Reported,
    weights: Array,
    differences: Array,
    description: Description,
    why_missing: str,
) -> TestResult:
    """Test that (q, n) combinations of some estimates have no `differences` from the null."""
    test = inference.joint_test(weights, differences)
    if np.isnan(test.pvalue):
        undefined(why_missing)
    else:
        _warn_about_joint(test, inference, reported, weights)
    return joint_result(test, departure_of(inference, weights, differences, test), description)


def departure_of(
    inference: Inference[Any], weights: Array, differences: Array, test: WaldTest
) -> Departure:
    """Return what `pool` needs of a joint `test` of (q, n) combinations."""
    covariance = nan_where(test.pvalue, inference.covariance.between(weights))
    return Departure(differences, covariance, test.covariance_df)


def joint_result(
    test: WaldTest,
    departure: Departure | None,
    description: Description,
    estimate: Estimate | None = None,
    levels: tuple[Any, ...] | None = None,
) -> TestResult:
    """Return the result of a joint test, with any estimates that go with it."""
    return TestResult(
        statistic=test.statistic,
        pvalue=test.pvalue,
        n_clusters=description.n_clusters,
        standard_error=None if estimate is None else estimate.standard_error,
        df=test.df,
        levels=levels,
        _description=description,
        _quantity=estimate,
        _departure=departure,
    )


def _warn_about_joint(
    test: WaldTest, inference: Inference[InfluenceCovariance], reported: Reported, weights: Array
) -> None:
    # One contrast is a t test. With more, Hotelling's approximation is conservative on few df.
    q = int(np.ravel(test.df)[0])
    df = np.full(len(weights), test.covariance_df if q == 1 else np.inf)
    names = [Phrase("the contrast" if q == 1 else "the contrasts")] * len(weights)
    warn_about_combinations(inference, reported, Asked(names, weights, df, q, test.covariance_df))
