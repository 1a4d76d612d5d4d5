"""Satterthwaite's degrees of freedom for a regression model under CR2."""

from dataclasses import dataclass

import numpy as np

from skics._core.arrays import Array
from skics._core.storage import storable
from skics._inference.approximate_df import approximate_df
from skics._inference.exact_df import exact_df
from skics._inference.influences import NEGLIGIBLE
from skics._sandwich.geometry import Geometry

# A fit takes about so many multiplications, times rows times rank squared.
_FIT_WORK = 8
# Fewer multiplications than this are not worth saving.
_LITTLE_WORK = 1e8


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
    of Pustejovsky and Tipton. It is exact, unless that would cost more than the fit and the
    approximation can prove its own accuracy.
    """
    sets = geometry.standardised(sets)
    df = np.full(len(sets), np.nan)
    if _is_expensive(geometry, sets):
        df = approximate_df(geometry, sets)
    is_left = np.isnan(df)
    if is_left.any():
        df[is_left] = exact_df(geometry, sets[is_left])
    return df


def _is_expensive(geometry: Geometry, sets: Array) -> bool:
    n_clusters = sum(len(x) for x in geometry.all_rows)
    n_entries = sum(float(x.size) for x in geometry.all_rows)
    width = sets[0].size * (2.0 if geometry.weights else 1.0)
    exact_work = len(sets) * n_clusters * width**2
    fit_work = _FIT_WORK * n_entries * len(geometry.squared_gram)
    return exact_work > max(fit_work, _LITTLE_WORK)
