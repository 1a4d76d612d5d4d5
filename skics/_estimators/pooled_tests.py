"""Rubin's rules for results that hold an estimate and its standard error, but no covariance."""

from dataclasses import replace
from typing import Any

import numpy as np

from skics._core.description import Description, pooled_description
from skics._core.distributions import pvalue_of
from skics._core.messages import warn
from skics._core.results import TestResult, plain
from skics._inference.rubin import missing_information, pooled_df
from skics._inference.scales import FISHER, IDENTITY, LOGIT, LogVarianceRatio, Scale
from skics.exceptions import DegenerateDataWarning
from skics.stats import BootstrapResult
from skics.stats._correlation import CorrelationResult
from skics.stats._icc import IccResult


def can_be_pooled(result: Any) -> bool:
    """Tell whether a result has a standard error, and is not pooled already."""
    if not isinstance(result, TestResult | BootstrapResult) or result.standard_error is None:
        return False
    if isinstance(result, BootstrapResult):
        return True
    return result._description is not None and result._description.n_imputations is None


def traits_of_test(result: TestResult | BootstrapResult) -> dict[str, Any]:
    """Return what must agree between such results, beside their descriptions."""
    test = _as_test(result)
    return {
        "kind": getattr(test._description, "method", None),
        "scale": test._scale,
        "levels": test.levels,
        "shape": np.shape(test.estimate),
        "null value": np.nan_to_num(test._null).tolist(),
        "alternative": test.alternative,
        "clusters": test.n_clusters,
    }


def pool_tests(results: list[TestResult | BootstrapResult]) -> TestResult:
    """Pool on the scale of the results' intervals, and return a result of their own kind."""
    tests = [_as_test(result) for result in results]
    first, scale, count = tests[0], _scale_of(tests), len(tests)
    estimates = np.array([test.estimate for test in tests], dtype=float)
    errors = np.array([test.standard_error for test in tests], dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = scale.forward(estimates)
        within = np.mean((errors * scale.slope(estimates)) ** 2, axis=0)
        between = (1 + 1 / count) * values.var(axis=0, ddof=1)
        value, error, increase = values.mean(axis=0), np.sqrt(within + between), between / within
        df = pooled_df(increase, count, np.mean([test._interval_df for test in tests], axis=0))
        statistic = (value - scale.forward(np.asarray(first._null))) / error
        # An estimate on the scale's bound has no error, and no finite value there.
        estimate = np.where(np.isfinite(value), scale.inverse(value), estimates.mean(axis=0))
        standard_error = error / scale.slope(estimate)
    if np.isnan(error).any():
        warn(
            "The estimate has no standard error in some imputation, and so none when pooled.",
            DegenerateDataWarning,
        )
    is_joint = np.shape(first.pvalue) != np.shape(first.estimate)
    if is_joint:
        warn(
            "The estimates were pooled, but their joint test is NaN, as these results hold no "
            "covariance. For that test, pool models or adjusted means.",
            DegenerateDataWarning,
        )
    pooled = TestResult(
        statistic=np.nan if is_joint else plain(statistic),
        pvalue=np.nan
        if is_joint
        else plain(pvalue_of(statistic, df, first.alternative or "two-sided")),
        n_clusters=first.n_clusters,
        standard_error=plain(standard_error),
        df=None if is_joint else plain(df),
        alternative=first.alternative,
        levels=first.levels,
        _estimate=plain(estimate),
        _interval_df=plain(df),
        _null=first._null,
        _description=pooled_description([test._description for test in tests if test._description]),
        _missing_information=plain(missing_information(increase, df)),
    )
    if isinstance(first, IccResult):
        return IccResult(**vars(pooled), _shift=_largest_shift(tests), _error=float(error))
    if isinstance(first, CorrelationResult):  # as in scipy, its statistic is the estimate
        pooled = replace(pooled, statistic=pooled.estimate)
    return pooled if first._scale == "identity" else type(first)(**vars(pooled))


def _scale_of(tests: list[TestResult]) -> Scale:
    if isinstance(tests[0], IccResult):
        return LogVarianceRatio(_largest_shift(tests))
    return {"identity": IDENTITY, "logit": LOGIT, "fisher": FISHER}[tests[0]._scale]


def _largest_shift(tests: list[Any]) -> float:
    return max(test._shift for test in tests)


def _as_test(result: TestResult | BootstrapResult) -> TestResult:
    """A bootstrap has no null value, and is given the t reference of the other bootstraps."""
    if isinstance(result, TestResult):
        return result
    nothing = plain(np.full(np.shape(result.estimate), np.nan))
    return TestResult(
        statistic=nothing,
        pvalue=nothing,
        n_clusters=result.n_clusters,
        standard_error=result.standard_error,
        _estimate=result.estimate,
        _interval_df=result.n_clusters - 1,
        _null=np.nan,
        _description=Description(method="bootstrap", n_clusters=result.n_clusters),
    )
