"""The sampling error of some estimates, and what follows for linear combinations of them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skics._core.arrays import Array, cross_product, nan_where, triangle_of
from skics._core.laws import effective_count, joint_test, quadratic_form, safe_df
from skics._core.messages import collect_warnings, warn_once_each
from skics._inference.rubin import d1_test, missing_information, pooled_df
from skics._inference.satterthwaite import hotelling_df
from skics._inference.uncertainty import Uncertainty
from skics._inference.validity import warn_of_few_clusters
from skics._sandwich.types import COV_TYPES

# A combination whose error is below this share of its parts' is zero by construction.
NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Spread:
    """All that inference on n estimates reads. Every field holds plain values.

    Attributes
    ----------
    root : (any, n), whose cross-product is the covariance.
    df : (n,) each estimate's own; NaN if it has no error. A combination takes the least.
    counts : (n,) how many clusters in effect each rests on.
    model : for estimates from a model, its `uncertainty` as a dict, its `terms`, which of those are
        `changed` by the settings, and the (n, rank) `gradients` in theta.
    imputations : for pooled estimates, the fields of each imputation's own `Spread`.
    second_model : as `model`, for estimates from two fits to the same clusters.
    """

    root: Array
    df: Array
    counts: Array
    model: dict[str, Any] | None = None
    imputations: list[dict[str, Any]] | None = None
    second_model: dict[str, Any] | None = None

    @classmethod
    def of(
        cls, influence: Array, df: Any, counts: Any, model: dict[str, Any] | None = None
    ) -> Self:
        """Condense (clusters, n) influences; a column with NaN is an estimate with no error."""
        marks = influence.sum(axis=0)
        root = triangle_of(np.nan_to_num(influence) if np.isnan(marks).any() else influence)
        return cls(root, nan_where(marks, df), np.broadcast_to(counts, marks.shape).copy(), model)

    def influence(self, weights: Array) -> Array:
        """Return the root's columns for (q, n) combinations; NaN for those that have no error."""
        influence = self.root @ weights.T
        is_lost = (weights != 0) @ np.isnan(self.df)
        for model, uncertainty in self._fits:
            gradients = weights @ model["gradients"]
            errors = uncertainty.standard_errors(gradients)[:, 0]
            is_lost |= np.isnan(errors) & gradients.any(axis=1)
        return np.where(is_lost, np.nan, influence)

    def sizes(self, weights: Array) -> Array:
        """Return the errors that combinations would have if nothing in them cancelled."""
        return np.abs(weights) @ np.linalg.norm(self.root, axis=0)

    def degrees_of_freedom(self, weights: Array) -> Array:
        """Return those of (q, n) combinations, each by itself."""
        if self.imputations is not None:
            own = np.mean(
                [Spread(**one).degrees_of_freedom(weights) for one in self.imputations], 0
            )
            return pooled_df(self.increase(weights), len(self.imputations), own)
        df = np.where(weights != 0, self.df, np.inf).min(axis=1)
        n_fits = np.zeros(len(weights))
        for model, uncertainty in self._fits:
            gradients = weights @ model["gradients"]
            n_fits += (weights != 0) @ model["gradients"].any(axis=1)
            own = uncertainty.degrees_of_freedom(gradients, uncertainty.standard_errors(gradients))
            df = np.fmin(df, own[:, 0])
            df[n_fits > 1] = uncertainty.n_clusters - 1  # no rule covers a gap between two fits
        return df

    def increase(self, weights: Array) -> Array:
        """Return the variance between imputations over that within them."""
        within, between = (np.sum(part**2, axis=0) for part in self._apart(weights))
        return between / np.where(within > 0, within, np.inf)

    def missing_information(self) -> Array:
        """Return the fraction of missing information on each estimate."""
        each = np.eye(len(self.df))
        increase, df = self.increase(each), self.degrees_of_freedom(each)
        return nan_where(self.df, missing_information(increase, df))

    def joint(self, weights: Array, estimate: Array) -> tuple[float, float, Any]:
        """Test that combinations are all zero, leaving out those that the others imply."""
        sizes, influence = self.sizes(weights), self.influence(weights)
        if np.isnan(influence).any() or np.isnan(estimate).any():
            return np.nan, np.nan, None
        sizes = np.where(sizes > 0, sizes, 1)
        _, lengths, axes = np.linalg.svd(influence / sizes, full_matrices=False)
        mix = (axes / lengths.clip(NEGLIGIBLE)[:, None])[lengths > NEGLIGIBLE] / sizes
        # What has no variance must have no estimate, or else the clusters are too few.
        left = estimate / sizes - (estimate / sizes) @ axes[: len(mix)].T @ axes[: len(mix)]
        if not len(mix) or np.abs(left).max() > 1e4 * NEGLIGIBLE:
            return np.nan, np.nan, None
        weights, estimate, q = mix @ weights, mix @ estimate, len(mix)
        if self.imputations is not None:
            own = np.mean([Spread(**one)._joint_df(weights) for one in self.imputations]) - q + 1
            within, between = map(cross_product, self._apart(weights))
            return d1_test(estimate, within, between, len(self.imputations), float(own))
        wald = quadratic_form(estimate, cross_product(self.root @ weights.T))
        return joint_test(wald, q, self._joint_df(weights))

    def warn_of_model(self, q: int, is_ratio: bool) -> None:
        """Give the warning that the model would, for tests of `q` contrasts at a time."""
        first = self if self.imputations is None else Spread(**self.imputations[0])
        with collect_warnings() as notices:
            for model, uncertainty in first._fits:
                index = pd.Index(model["terms"], name="term")
                warn_of_few_clusters(uncertainty, index, model["changed"], q, is_ratio)
        warn_once_each(notices)

    @classmethod
    def pooled(cls, parts: list["Spread"], values: Array) -> Self:
        """Apply Rubin's rules to the imputations' spreads and their (m, n) values."""
        m = len(parts)
        between = np.nan_to_num(values - values.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))
        within = triangle_of(np.vstack([part.root for part in parts]) / np.sqrt(m))
        each = np.eye(values.shape[1])
        lost = np.sum([part.influence(each).sum(axis=0) for part in parts], axis=0)
        df, counts = (
            np.mean([getattr(part, name) for part in parts], 0) for name in ("df", "counts")
        )
        return cls(
            np.vstack([within, between]), nan_where(lost, df), counts, None, [*map(vars, parts)]
        )

    @property
    def _fits(self) -> list[tuple[dict[str, Any], Uncertainty]]:
        models = filter(None, [self.model, self.second_model])
        return [(model, Uncertainty(**model["uncertainty"])) for model in models]

    def _apart(self, weights: Array) -> list[Array]:
        return np.split(self.root @ weights.T, [-len(self.imputations or [])])

    def _joint_df(self, weights: Array) -> float:
        q, least = len(weights), self.df[weights.any(axis=0)].min()
        if self.model is None:
            # Estimates from separate clusters pool their df, as in Welch's test.
            return float(min(least * (q + 1) / 2, max(self.df[~np.isnan(self.df)].max(), least)))
        if q == 1 and self.second_model is not None:
            return float(self.degrees_of_freedom(weights)[0])
        for model, uncertainty in self._fits:
            if uncertainty.geometry is not None:
                _, lengths, axes = np.linalg.svd(weights @ model["gradients"], full_matrices=False)
                if len(axes := axes[lengths > NEGLIGIBLE * lengths[0]]):
                    least = min(least, hotelling_df(uncertainty.geometry, axes[:, None]))
        return float(least)


def without_model(
    influence: Array, shares: Array, cov_type: str, counts: Array | None = None
) -> Spread:
    """Apply a `cov_type` to (clusters, n) plain influences, given the clusters' shares of weight.

    `counts` is how many clusters in effect each estimate rests on, if fewer than those shares say.
    """
    m, whole = len(influence), effective_count(shares)
    counts = whole if counts is None else np.minimum(whole, counts)
    spread = Spread.of(
        influence * inflation(shares, cov_type), df_of(cov_type, m, whole, counts), counts
    )
    return replace(spread, df=np.where(whole > 1 + 1e-9, spread.df, np.nan))


def ratios(numerators: Array, denominators: Array) -> tuple[Array, Array, Array]:
    """Return the ratios of the totals of (clusters, n) sums, with the influences and the shares."""
    totals = np.where(denominators.any(axis=0), denominators.sum(axis=0), np.nan)
    values, shares = numerators.sum(axis=0) / totals, denominators / totals
    return values, (numerators - values * denominators) / totals, np.nan_to_num(shares)


def inflation(shares: Array, cov_type: str, n_rows: float = 0, rank: int = 0) -> Array:
    """Return what a `cov_type` multiplies the influences of clusters with these shares by."""
    kind, m = COV_TYPES[cov_type], len(shares)
    factor = kind.factor(m, n_rows, rank) if m > 1 else np.nan
    return np.sqrt(factor) / np.maximum(1 - shares, 1e-12) ** kind.power


def df_of(cov_type: str, n_clusters: int, whole: Any, counts: Any) -> Any:
    """Return the df without a model; `whole` and `counts` are as in `without_model`."""
    if not COV_TYPES[cov_type].has_own_df:
        return COV_TYPES[cov_type].df(n_clusters)
    usual = np.maximum(whole - 1, 1e-3)
    return safe_df(usual, np.minimum(np.maximum(counts - 1, 1), usual))
