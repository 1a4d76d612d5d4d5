"""The three rules for degrees of freedom. Each moves continuously with the data.

A rule gives the df of `each` of some (q, n) combinations of n estimates, and their `joint` df.
`own` is `each` of the estimates themselves, of which there may be too many for an (n, n) matrix.
"""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from skics._core.arrays import Array
from skics._core.storage import storable
from skics._inference.rubin import pooled_df
from skics._inference.satterthwaite import Regression
from skics._inference.shares import WeightedMeans


def with_noisy_hessian(df: Any, hessian_df: float) -> Any:
    """Add the noise of an estimated Hessian to that of the rest of a variance."""
    if np.isinf(hessian_df):
        return df
    with np.errstate(divide="ignore"):
        return 1 / (np.divide(1, df) + 1 / hessian_df)


@storable("fixed df")
@dataclass(frozen=True)
class Fixed:
    """The same `df` for all combinations: M - 1, or infinity for the normal.

    If each estimate has its own, a combination takes the least.

    Attributes
    ----------
    is_of_second_fit : (n,) for estimates from two fits to the same clusters. No working model
        covers a difference between those, which has `df_across_fits`.
    """

    df: float | Array
    is_of_second_fit: Array | None = None
    df_across_fits: float = np.nan

    def own(self, n_estimates: int) -> Array:
        return np.asarray(self.df, dtype=float)

    def each(self, weights: Array) -> Array:
        df = np.where(weights != 0, self.df, np.max(self.df)).min(axis=1)
        return np.where(self.is_across_fits(weights), self.df_across_fits, df)

    def joint(self, weights: Array) -> float:
        least = self.each(weights).min()
        if np.ndim(self.df) == 0:
            return float(least)
        # Estimates from separate clusters pool their df, as in Welch's test.
        return float(min(least * (len(weights) + 1) / 2, np.max(self.df)))

    def is_across_fits(self, weights: Array) -> Array:
        """Tell which combinations hold estimates from both fits."""
        if self.is_of_second_fit is None:
            return np.zeros(len(weights), dtype=bool)
        is_used = weights != 0
        return (is_used @ self.is_of_second_fit) & (is_used @ ~self.is_of_second_fit)


@storable("satterthwaite df")
@dataclass(frozen=True)
class Satterthwaite:
    """Match two moments of the estimated variance under a working model; Hotelling's if joint.

    An estimate with several sources of variance takes the least of their df, and at `most` that.
    `hessian_df` is as in `Objective`.
    """

    most: Fixed
    fits: list[Regression] = field(default_factory=list)
    means: WeightedMeans | None = None
    hessian_df: float = np.inf

    def own(self, n_estimates: int) -> Array:
        return self.each(np.eye(n_estimates))

    def each(self, weights: Array) -> Array:
        df = self.most.each(weights)
        if self.means is not None:
            df = np.minimum(df, self.means.each(weights))
        is_of_one_fit = ~self.most.is_across_fits(weights)
        for fit in self.fits:
            df[is_of_one_fit] = np.fmin(df[is_of_one_fit], fit.each(weights[is_of_one_fit]))
        return with_noisy_hessian(df, self.hessian_df)

    def joint(self, weights: Array) -> float:
        if len(weights) == 1:
            return float(self.each(weights)[0])
        df = [self.most.joint(weights), *(fit.joint(weights) for fit in self.fits)]
        least = min(df) if self.means is None else min(*df, self.means.joint(weights))
        return with_noisy_hessian(least, self.hessian_df)


@storable("barnard-rubin df")
@dataclass(frozen=True)
class BarnardRubin:
    """The df after multiple imputation.

    Attributes
    ----------
    complete : each imputation's own rule.
    within, between : factors of the two parts of the covariance; the second has its 1 + 1/m.
    """

    complete: list[Fixed | Satterthwaite]
    within: Array
    between: Array

    def own(self, n_estimates: int) -> Array:
        complete = np.mean([rule.own(n_estimates) for rule in self.complete], axis=0)
        return pooled_df(self.increase(), len(self.complete), complete)

    def each(self, weights: Array) -> Array:
        complete = np.mean([rule.each(weights) for rule in self.complete], axis=0)
        return pooled_df(self.increase(weights), len(self.complete), complete)

    def joint(self, weights: Array) -> float:
        """Return the df that complete data would have, from which `d1_test` starts."""
        return float(np.mean([rule.joint(weights) for rule in self.complete]))

    def increase(self, weights: Array | None = None) -> Array:
        """Return the variance between imputations over that within; by default of each estimate."""
        within, between = (
            np.sum((factor if weights is None else factor @ weights.T) ** 2, axis=0)
            for factor in (self.within, self.between)
        )
        return between / np.where(within > 0, within, np.inf)


DfRule: TypeAlias = Fixed | Satterthwaite | BarnardRubin
