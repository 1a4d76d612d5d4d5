"""Warn where a model's p-values and intervals would be wrong too often."""

from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._core.laws import true_level
from skics._core.messages import listing, warn
from skics._core.rarity import (
    MOST_SKEWNESS,
    MOST_SKEWNESS_OF_RATIO,
    POOLED_TESTS,
    warn_of_rare_events,
)
from skics._inference.uncertainty import Uncertainty
from skics._sandwich.effective import FEW_EFFECTIVE, predicted_levels
from skics._sandwich.types import COV_TYPES
from skics.exceptions import FewClustersWarning

_FEW_CLUSTERS = 40
# A 5% test that is predicted to reject true nulls more often than this gets a warning.
MOST_LEVEL = 0.08
_STRATA_LEVEL = 0.07
# The share of the df that is left where clusters' variances differ as they usually do.
_UNEVEN = 2 / 3
# An estimate that is this many standard errors off takes a 5% test to that level.
_MOST_DRIFT = 0.5
# Below these df, t has no finite fourth moment, and Satterthwaite's match of moments is unreliable.
LEAST_DF = 4


def warn_of_few_clusters(
    uncertainty: Uncertainty, index: pd.Index, used: Any, q: int = 1, is_ratio: bool = True
) -> None:
    """Warn if tests of the `used` parameters, `q` contrasts at a time, are likely to mislead.

    `is_ratio` says that they are tested on a log scale, if the outcome counts events.
    """
    kind, m = COV_TYPES[uncertainty.cov_type], uncertainty.n_clusters
    # A term with no standard error has had a warning of its own.
    used = used & ~np.isnan(uncertainty.standard_errors(uncertainty.terms()).T.ravel())

    def names(marked: Array) -> str:
        return listing(dict.fromkeys(index.get_level_values("term")[marked]))

    _warn_of_drift(uncertainty, used, names)
    if uncertainty.support is not None:
        most = MOST_SKEWNESS_OF_RATIO if is_ratio else MOST_SKEWNESS
        if (
            is_skewed := used & (np.resize(uncertainty.support["skewness"], len(used)) > most)
        ).any():
            warn_of_rare_events(names(is_skewed), f"Merge rare levels, or test with {POOLED_TESTS}")
    if _warn_of_strata(uncertainty, used, names) or kind.has_own_df:
        return
    causes = []
    if kind.influences and np.isinf(uncertainty.df) and m < _FEW_CLUSTERS:
        causes.append(f"there are only {m} clusters")
    if uncertainty.effective is not None:
        effective = np.resize(uncertainty.effective, len(index))
        if (is_few := used & (effective < FEW_EFFECTIVE)).any():
            least = effective[is_few].min()
            causes.append(f"as few as {least:.1f} clusters in effect determine {names(is_few)}")
    if not causes and uncertainty.support is not None and used.any():
        level, marked = _highest_level(uncertainty, used, q)
        if level > MOST_LEVEL:
            causes.append(
                f"for the {m} clusters' leverages, a 5% test of {names(marked)} rejects a true "
                f"null about {level:.0%} of the time"
            )
    if causes:
        remedy = "Refit" if kind.influences else "Fit a cluster-weighted model"
        warn(
            f"Intervals and p-values from cov_type={uncertainty.cov_type!r} may be too confident: "
            f"{', and '.join(causes)}. {remedy} with cov_type='CR2', whose degrees of freedom "
            "allow for that, as those of 'CR3' do not.",
            FewClustersWarning,
        )


def _highest_level(uncertainty: Uncertainty, used: Array, q: int) -> tuple[float, Array]:
    """Return the highest predicted level of these tests, and the parameters in those too high."""
    kind, m, support = COV_TYPES[uncertainty.cov_type], uncertainty.n_clusters, uncertainty.support
    assert support is not None
    by_name = {name: np.resize(values, len(used))[used] for name, values in support.items()}
    levels = np.zeros(len(used))
    levels[used] = predicted_levels(by_name, q, uncertainty.df, kind.factor(m, 0, 0), kind.power)
    return float(levels.max()), levels > MOST_LEVEL


def _warn_of_strata(uncertainty: Uncertainty, used: Array, names: Any) -> bool:
    if uncertainty.support is None or not (lost := uncertainty.support["strata"]).any():
        return False
    # No cov_type allows for this, so the margin is left for their other faults.
    if (is_short := used & (true_level(1, np.inf, np.inf, 1 - lost) > _STRATA_LEVEL)).any():
        warn(
            f"The standard errors of {names(is_short)} are too small under every cov_type: the "
            "strata hold so few clusters each that their baselines absorb up to "
            f"{lost[is_short].max():.0%} of the variance. Pass the strata as groups= too, with "
            "cov_type='CR2', or use fewer strata.",
            FewClustersWarning,
        )
    return bool(is_short.any())


def _warn_of_drift(uncertainty: Uncertainty, used: Array, names: Any) -> None:
    if uncertainty.drift is None:
        return
    gaps, mc_errors = uncertainty.drift
    if (is_off := used & (gaps > _MOST_DRIFT + mc_errors)).any():
        warn(
            f"The averages of {names(is_off)} are up to {gaps[is_off].max():.1f} standard errors "
            "from the cluster-weighted estimates. Either the draws are too few, or each has the "
            f"bias of a fit to only {uncertainty.n_clusters} rows, which averaging keeps. Fit the "
            "cluster-weighted model itself, with cov_type='CR2'.",
            FewClustersWarning,
        )


def warn_of_few_df(what: str, df: float) -> None:
    """Warn of limits whose degrees of freedom are below `LEAST_DF`."""
    warn(
        f"The limits of {what} have as few as {df:.1f} degrees of freedom, and cannot be relied "
        "on: too few clusters inform them. Ask for earlier times, or merge rare levels.",
        FewClustersWarning,
    )


def rests_on_too_few(counts: Any, df: Any, q: int = 1) -> Any:
    """Tell where a test on `df` is unsafe, for estimates from `counts` clusters in effect."""
    true_df = np.maximum(counts - 1, 1) * (q + 1) / 2
    # A normal reference means an uncorrected sandwich, which also runs small.
    plain = true_level(q, np.inf, true_df * _UNEVEN, 1 - 1 / np.maximum(counts, 1))
    return np.where(np.isinf(df), plain, true_level(q, df, true_df)) > MOST_LEVEL
