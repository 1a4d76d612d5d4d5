"""Satterthwaite's degrees of freedom for a regression model under CR2."""

from dataclasses import dataclass

import numpy as np

from skics._core.arrays import Array
from skics._core.storage import storable
from skics._inference.approximate_df import ACCURACY, approximate_df
from skics._inference.concentrated_df import concentrated_df
from skics._inference.exact_df import exact_df, exact_work
from skics._inference.influences import NEGLIGIBLE
from skics._sandwich.geometry import Geometry

# A fit takes about so many multiplications, times rows times rank squared.
_FIT_WORK = 8
# Fewer multiplications than this are not worth saving.
_LITTLE_WORK = 1e8
# Fewer df than this are exact, unless more contrasts need them than the model has terms.
_LARGE_DF = 200


@storable("regression")
@dataclass(frozen=True)
class Regression:
    """The working model of a fit. `gradients` maps estimates to theta, unless they are theta."""

    geometry: Geometry
    gradients: Array | None = None

    def each(self, weights: Array) -> Array:
        """Return the df of (q, n) combinations, each by itself; infinite if no term is in one."""
        contrasts = self._in_theta(weights)
        lengths = np.linalg.norm(contrasts, axis=1)
        is_used = lengths > 0
        df = np.full(len(weights), np.inf)
        if is_used.any():
            units = contrasts[is_used] / lengths[is_used, None]
            df[is_used] = cr2_df(self.geometry, self._by_outcome(units)[:, None])
        return df

    def joint(self, weights: Array) -> float:
        """Return Hotelling's df for (q, n) combinations."""
        contrasts = weights
        if self.gradients is not None:  # more estimates may be tested than they have terms
            _, lengths, axes = np.linalg.svd(self._in_theta(weights), full_matrices=False)
            contrasts = axes[lengths > NEGLIGIBLE * lengths[0]]
        if not len(contrasts):
            return np.inf
        return float(cr2_df(self.geometry, self._by_outcome(contrasts)[None])[0])

    def _in_theta(self, weights: Array) -> Array:
        return weights if self.gradients is None else weights @ self.gradients

    def _by_outcome(self, contrasts: Array) -> Array:
        return contrasts.reshape(len(contrasts), -1, len(self.geometry.to_columns))


def cr2_df(geometry: Geometry, sets: Array) -> Array:
    """Return the df of each of (sets, q, k, rank) sets of q contrasts across k outcomes.

    For one contrast that is Satterthwaite's, and for several the eta of the Hotelling approximation
    of Pustejovsky and Tipton. It is exact, unless that would cost more than the fit and an
    approximation can prove its own accuracy.
    """
    sets = geometry.standardised(sets)
    df = np.full(len(sets), np.nan)
    if _is_expensive(geometry, sets):
        df = approximate_df(geometry, sets)
        is_small, (_, q, n_outcomes, rank) = ~(df > _LARGE_DF * (1 + ACCURACY)), sets.shape
        if q == n_outcomes == 1 and is_small.sum() > rank:
            closer = concentrated_df(geometry, sets[is_small, 0, 0])
            df[is_small] = np.where(np.isnan(closer), df[is_small], closer)
        else:
            df[is_small] = np.nan
    is_left = np.isnan(df)
    if is_left.any():
        df[is_left] = exact_df(geometry, sets[is_left])
    return df


def _is_expensive(geometry: Geometry, sets: Array) -> bool:
    n_entries = sum(float(x.size) for x in geometry.all_rows)
    fit_work = _FIT_WORK * n_entries * len(geometry.squared_gram)
    return exact_work(geometry, sets) > max(fit_work, _LITTLE_WORK)
