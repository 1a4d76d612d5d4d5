"""Compare the survival of levels."""

import numpy as np

from skics._core.arrays import EPS, Data, check_memory
from skics._core.docstrings import shared_docs
from skics._core.results import TestResult, quadratic_form
from skics._fitting.risk_sets import Hazards, RiskSets
from skics._inputs.survival import check_events, ranked
from skics.stats._degenerate import undefined, why_too_few
from skics.stats._levels import by_level, chi_square_result, read_levels


@shared_docs
def logrank(
    time: Data,
    event: Data,
    *,
    by: Data,
    groups: Data,
    weighting: str = "cluster",
    nan_policy: str = "raise",
) -> TestResult:
    """Test that two or more levels have the same hazard, by the cluster-robust log-rank test.

    It is the score test of a weighted Cox model with Breslow's ties.

    Parameters
    ----------
    {time_and_event}
    {by}
    {summary_options}

    Returns
    -------
    result : TestResult
        A chi-square statistic, on one less than the number of levels.

    Examples
    --------
    >>> from skics import datasets, stats
    >>> d = datasets.load_pbc_visits().frame
    >>> result = stats.logrank(d.futime - d.day, d.status == 2, by=d.stage, groups=d.id)
    >>> round(result.statistic, 1), result.df
    (53.2, 3)
    """
    sample = read_levels(by, groups, nan_policy, weighting=weighting, time=time, event=event)
    (times, events), k = sample.columns, len(sample.labels)
    check_events(events, "event")
    check_memory(4.0 * len(times) * k, f"A comparison of {k:,} levels", "Merge levels of by.")
    reason, form = why_too_few(sample, by_level(sample)), np.nan
    if reason is None and events.any():
        sets = RiskSets(ranked(times, events).table, efron=False)
        hazards = Hazards(sets, sample.weights(weighting), np.zeros(len(times)))
        scores = hazards.cluster_scores(np.eye(k)[sample.levels, 1:], sample.clusters)
        scores[np.abs(scores) < 64 * EPS * hazards.mass.sum()] = 0
        form = quadratic_form(scores.sum(axis=0), scores.T @ scores)
    if np.isnan(form):
        undefined(reason or "there are no events, or a level is never at risk beside the others")
    return chi_square_result(form, k - 1, sample)
