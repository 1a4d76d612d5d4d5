"""Score and rank tests, whose variance is taken under the null hypothesis.

Each row gets a score with mean zero under that hypothesis, and S_i is the weighted sum of those in
cluster i. The total is U = sum_i S_i, and its robust variance is V = sum_i S_i S_i'.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skics._core.arrays import Array
from skics._core.description import Description
from skics._core.distributions import joint_test, pvalue_of, quadratic_form, sign_flip_test
from skics._core.messages import undefined
from skics._estimates.quantities import Departure, Quantity
from skics._estimates.results import TestResult
from skics._inference.engine import NO_TEST, WaldTest
from skics._inference.pooled_variance import PooledVariance

NO_VARIANCE = "all clusters give the same score, so the variance is zero"
# Where rows' scores are of order one and their weights sum to one, a root mean square of M S_i
# below this is rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Scores:
    """The (clusters, q) or (clusters,) scores S_i, and how to refer their total.

    Attributes
    ----------
    given_total : U, for a test whose numerator is not the sum of its scores.
    pooled : a variance to use in place of the robust one.
    sign_flip_tolerance : refer U to its distribution under random signs, and not to chi-square.
        Directions in which the scores are shorter than this are left out.
    """

    by_cluster: Array
    given_total: float | None = None
    pooled: PooledVariance | None = None
    sign_flip_tolerance: float | None = None

    @cached_property
    def total(self) -> Array:
        """U, of shape (q,)."""
        total = self.by_cluster.sum(axis=0) if self.given_total is None else self.given_total
        return np.atleast_1d(total)

    @cached_property
    def robust_variance(self) -> Array:
        """V, of shape (q, q); NaN if some score is zero in every cluster."""
        scores = self.by_cluster.reshape(len(self.by_cluster), -1)
        variance = scores.T @ scores
        is_zero = variance.diagonal() * len(scores) <= _ROUNDING**2
        return variance * np.nan if is_zero.any() else variance

    def z(self) -> float:
        """Return U / V^(1/2), for one score."""
        return float(self.total[0] / np.sqrt(self.robust_variance[0, 0]))

    def joint_test(self) -> WaldTest:
        """Refer U' V^-1 U to chi-square, or to its distribution under random signs."""
        if self.pooled is not None:
            self.pooled.warn_if_too_rare()
            return WaldTest(*joint_test(*self.pooled.wald(self.total), np.inf))
        if self.sign_flip_tolerance is not None:
            return WaldTest(*sign_flip_test(self.by_cluster, self.sign_flip_tolerance))
        form = quadratic_form(self.total, self.robust_variance)
        return WaldTest(*joint_test(form, len(self.total), np.inf))


def score_test(
    scores: Scores,
    description: Description,
    *,
    alternative: str | None = None,
    levels: tuple[Any, ...] | None = None,
    quantity: Quantity | None = None,
    reason: str | None = None,
    why_singular: str = NO_VARIANCE,
) -> TestResult:
    """Test that the scores have mean zero: by z if there is an `alternative`, and else jointly.

    A `reason` says why the data allow no test, and `why_singular` why V would have no inverse.
    Either makes the test NaN, with a warning. `quantity` is what the test estimates, if anything.
    """
    if reason is not None:
        is_chi_square = alternative is None and scores.sign_flip_tolerance is None
        test = NO_TEST._replace(df=len(scores.total) if is_chi_square else None)
    elif alternative is None:
        test = scores.joint_test()
    else:
        test = WaldTest(z := scores.z(), float(pvalue_of(z, alternative=alternative)), None)
    variance = scores.robust_variance if scores.pooled is None else scores.pooled.covariance()
    if np.isnan(test.pvalue):
        variance = variance * undefined(reason or why_singular)
    return TestResult(
        statistic=test.statistic,
        pvalue=test.pvalue,
        n_clusters=description.n_clusters,
        standard_error=None if quantity is None else quantity.standard_error,
        df=test.df,
        alternative=alternative,
        levels=levels,
        _description=description,
        _quantity=quantity,
        _departure=Departure(scores.total, variance),
    )
