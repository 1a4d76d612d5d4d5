"""Rubin's rules for estimates and tests, once they are known to come from one analysis."""

from dataclasses import replace

import numpy as np

from skics._core.description import Description, pooled_description
from skics._core.messages import warn
from skics._core.results import plain
from skics._estimates.estimates import Estimates
from skics._estimates.quantities import Departure, Estimate, pooled_estimate
from skics._estimates.results import TestResult
from skics._estimates.wald import joint_result, wald_test
from skics._inference.engine import NO_TEST, pooled_inference
from skics._inference.scales import pooled_scale
from skics.exceptions import DegenerateDataWarning


def pool_estimates(parts: list[Estimates]) -> Estimates:
    """Pool on the estimates' own scale."""
    first = parts[0]
    values = np.array([part._values + (part._offset - first._offset) for part in parts])
    inference = pooled_inference([part._inference for part in parts], values)
    counts = [part._n_members for part in parts if part._n_members is not None]
    scales = zip(*(part._scales for part in parts), strict=True)
    kind, own_fields = first._pooled_kind(parts)
    return kind._of(
        first.quantity,
        values.mean(axis=0),
        inference,
        first._levels,
        [pooled_scale(of_estimate) for of_estimate in scales],
        pooled_description([part._description for part in parts]),
        null=first._nulls,
        offset=first._offset,
        title=first._title,
        facts=first._facts,
        n_members=np.mean(counts, axis=0) if counts else None,
        why_missing=first._why_missing,
        imputed_values=values,
        **own_fields,
    )


def can_be_pooled(test: TestResult) -> bool:
    """Tell whether a test has a variance, of its estimate or of its departure from the null."""
    return isinstance(test._quantity, Estimate) or test._departure is not None


def pool_tests(tests: list[TestResult]) -> TestResult:
    """Pool any estimates on the scale of their intervals, and test as the results did.

    An estimate that was tested by itself is tested again, so that its interval agrees. Otherwise
    the contrasts or the total scores are pooled, and several are tested by D1.
    """
    first, description = tests[0], pooled_description([test._description for test in tests])
    estimates = [test._quantity for test in tests if isinstance(test._quantity, Estimate)]
    departures = [test._departure for test in tests if test._departure is not None]
    estimate = pooled_estimate(estimates) if len(estimates) == len(tests) else None
    if estimate is not None and estimate.null is not None:
        result = wald_test(estimate, description, alternative=first.alternative)
    elif len(departures) == len(tests):
        result = _test_departures(departures, description, first.alternative)
    else:
        result = joint_result(NO_TEST, None, description)
    if estimate is not None:
        shares = estimate.inference.missing_information().reshape(np.shape(estimate.values))
        result = replace(
            result,
            standard_error=estimate.standard_error,
            _quantity=estimate,
            _missing_information=plain(shares),
        )
    _warn_of_losses(result, tests)
    return replace(result, levels=first.levels)


def _test_departures(
    departures: list[Departure], description: Description, alternative: str | None
) -> TestResult:
    values = np.array([departure.differences for departure in departures])
    inference = pooled_inference([departure.inference for departure in departures], values)
    mean, shares = values.mean(axis=0), inference.missing_information()
    if alternative is None:
        result = joint_result(inference.joint_test(np.eye(len(mean)), mean), None, description)
    else:
        score = Estimate(mean[0], inference, null=0.0)
        result = wald_test(score, description, alternative=alternative)
    # A total score is no estimate that a user could report.
    return replace(
        result, standard_error=None, _quantity=None, _missing_information=float(shares.mean())
    )


def _warn_of_losses(pooled: TestResult, tests: list[TestResult]) -> None:
    has_null = getattr(pooled._quantity, "null", None) is not None
    if pooled.standard_error is not None and np.isnan(pooled.standard_error).any():
        message = "The estimate has no standard error in some imputation, and so none when pooled."
    elif has_null or not np.isnan(pooled.pvalue):
        return
    elif any(test._departure is None for test in tests):
        message = (
            "The estimates were pooled, but their test is NaN, as these results hold no covariance "
            "or no null value for it. If they were stored by another release, run the tests again."
        )
    else:
        message = (
            "The pooled test is NaN, as it is in some imputation, or its covariance is singular."
        )
    warn(message, DegenerateDataWarning)
