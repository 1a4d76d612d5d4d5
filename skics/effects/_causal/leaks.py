"""Warn of a covariate that follows from the outcome or the treatment, and of a lost baseline."""

import numpy as np

from skics._core.arrays import Array
from skics._core.messages import listing, warn
from skics._inputs.ids import factorize
from skics.effects._causal.observed import Observed
from skics.exceptions import EstimandWarning

# What fails in this many rows fails in all, and needs no sorting.
_FIRST_ROWS = 64


def warn_of_leaks(observed: Observed) -> None:
    """Check the columns that the models read, and those that were kept from them on a guess."""
    roles, label = observed.roles, observed.roles.rows.table.label
    if lost := [label(at) for at in roles.doubtful if not _follows_outcome(observed, at)]:
        warn(
            f"The models were not given {listing(lost)}, which names the outcome or a part of it. "
            "If it is a baseline, that leaves a confounder out. Make the outcome a column with a "
            "name of its own, and drop from X what was measured after the treatment.",
            EstimandWarning,
        )
    if leaked := [label(at) for at in roles.covariates if _follows_outcome(observed, at)]:
        warn(
            f"The covariate {listing(leaked)} rises or falls exactly with the outcome. If one was "
            "computed from the other, adjusting for it removes the effect. Drop it from X.",
            EstimandWarning,
        )
    # In the propensity model, such a column gives probabilities of zero, which are dealt with.
    of_outcome = (at for at in roles.covariates if at not in roles.confounders)
    if derived := [label(at) for at in of_outcome if _follows_treatment(observed, at)]:
        warn(
            f"The covariate {listing(derived)} has one value throughout an arm, and mostly others "
            "elsewhere. If it was computed from the treatment, it stays as it is when the "
            "treatment is set, so the means are wrong: drop it, and write any interaction in the "
            "formula. Otherwise the arms do not overlap in it, and it belongs in the propensity.",
            EstimandWarning,
        )


def _follows_outcome(observed: Observed, position: int) -> bool:
    column = observed.roles.rows.table.series(position)
    if column.dtype.kind not in "biuf":
        return False
    for rows in (slice(_FIRST_ROWS), slice(None)):
        x = column.take(observed.rows[rows]).to_numpy(float, na_value=np.nan)
        y = observed.y[rows]
        if not (_is_monotone(x, y) or _is_monotone(y, x)):
            return False
    return bool(np.ptp(x) and np.ptp(y))


def _is_monotone(x: Array, y: Array) -> bool:
    """Tell whether y is a function of x that never falls, or never rises."""
    order = np.argsort(x)
    x_steps, y_steps = np.diff(x[order]), np.diff(y[order])
    is_function = not y_steps[x_steps == 0].any() and not np.isnan(x_steps).any()
    return is_function and bool((y_steps >= 0).all() or (y_steps <= 0).all())


def _follows_treatment(observed: Observed, position: int) -> bool:
    column = observed.roles.rows.table.series(position)
    for got in observed.got:
        rows = observed.rows[got]
        if all(column.take(some).nunique() == 1 for some in (rows[:_FIRST_ROWS], rows)):
            codes = factorize(column)[0]
            if np.mean(codes[observed.rows[~got]] != codes[rows[0]]) > 1 / 2:
                return True
    return False
