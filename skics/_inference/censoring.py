"""Judge Fine and Gray's curves of censoring, which are unknown beyond their own rows.

A Kaplan-Meier curve is unbiased until its rows run out. If the last of them has an event, it stays
level, so the competing rows of that group are never censored afterwards. With the share f of the
risk sets made of such rows, all in one of two equal arms, a log hazard ratio is biased by up to
2 f. From d events its standard error is about 2 / sqrt(d), so that is f sqrt(d) standard errors.
"""

import numpy as np

from skics._core.arrays import Array
from skics._core.messages import warn
from skics._fitting.competing import SubdistributionSets
from skics._fitting.risk_sets import Hazards, RiskSets
from skics._inference.concerns import MOST_BIAS
from skics._inputs.survival import COUNT
from skics.exceptions import DegenerateDataWarning


def warn_if_censoring_is_unknown(sets: RiskSets, weights: Array, remedy: str) -> None:
    """Warn if that bias may matter beside that standard error."""
    if not isinstance(sets, SubdistributionSets) or not sets.extrapolated.any():
        return
    hazards = Hazards(sets, weights, np.zeros(len(weights)))
    share = np.average(sets.extrapolated * np.exp(-hazards.log_s0), weights=hazards.event_weights)
    if share * np.sqrt(sets.table[sets.events, COUNT].sum()) > MOST_BIAS:
        warn(
            f"Censoring is estimated from too few rows: {share:.0%} of the risk sets is rows that "
            "failed of another cause, and stay at risk after their own group's follow-up has "
            f"ended. That may bias the result by more than half a standard error. {remedy}",
            DegenerateDataWarning,
        )
