"""Compare the survival of levels."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from skics._core.arrays import EPS, Array, Data
from skics._core.messages import Phrase
from skics._estimates.results import TestResult
from skics._estimates.scores import Scores, score_test
from skics._fitting.design import Design
from skics._fitting.risk_sets import Hazards, RiskSets
from skics._inference.advice import warn_about
from skics._inference.concerns import Evidence
from skics._inference.pooled_variance import PooledVariance, check_variance
from skics._inputs.features import Features
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Sample
from skics._inputs.survival import EVENT
from skics._sandwich.support import Support, lost_to_strata
from skics.stats._degenerate import why_too_few
from skics.stats._follow_up import follow_up, read_follow_up
from skics.stats._levels import (
    by_level,
    centred_indicators,
    check_levels,
)


@statistic()
def logrank(
    time: Data,
    event: Data,
    *,
    by: Data,
    entry: Data = None,
    members: Data = None,
    strata: Data = None,
    variance: str = "auto",
    **common: Unpack[Common],
) -> TestResult:
    r"""Test that two or more levels have the same hazard, by the cluster-robust log-rank test.

    It is the score test of a weighted Cox model with Breslow's ties, added up over any strata.

    Parameters
    ----------
    {time_and_event}
    {by}
    {entry}
    {members}
    {strata}
    {variance}
    {common}

    Returns
    -------
    result : TestResult
        A chi-square statistic, on one less than the number of levels.

    See Also
    --------
    skics.stats.kaplan_meier : Survival curves.
    skics.ClusterWeightedCoxRegression : The proportional hazards model.

    Notes
    -----
    This is the robust score test of the weighted Cox model at :math:`\beta = 0`. With :math:`S_i`
    the sum of a cluster's weighted score residuals for all but one of the :math:`k` levels,
    :math:`(\sum_i S_i)' (\sum_i S_i S_i')^{-1} (\sum_i S_i)` is referred to :math:`\chi^2_{k-1}`.
    The pooled variance for rare events is our own; see :ref:`methods` and :ref:`validation`.

    References
    ----------
    {lin_1989}
    {cong_2007}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> d = datasets.load_pbc_visits().frame
    >>> result = stats.logrank(d.futime - d.day, d.status == 2, by=d.stage, groups=d.id)
    >>> round(result.statistic, 1), result.df
    (61.3, 3)
    """
    check_variance(variance)
    if by is None:
        raise ValueError("by must hold each row's level; got None.")
    factors = {"by": by, "strata": strata}
    sample = read_follow_up(common, factors, entry, members, time=time, event=event)
    sample, survival = follow_up(sample)
    check_levels(sample, "by")
    table, weights = survival.table, sample.weights()
    reason = why_too_few(sample, by_level(sample))
    scores = Scores(np.zeros((sample.clusters.count, len(sample.by.labels) - 1)))
    if reason is None and table[:, EVENT].any():
        x = centred_indicators(sample.by, weights)
        hazards = Hazards(RiskSets(table, efron=False), weights, np.zeros(len(x)))
        by_cluster = hazards.cluster_scores(x, sample.clusters)
        by_cluster[np.abs(by_cluster) < 64 * EPS * hazards.event_weights.sum()] = 0
        scores = Scores(by_cluster)
        if strata is not None:
            _warn_of_small_strata(sample, x)
        if variance != "robust" and not np.isnan(scores.joint_test().pvalue):
            z, residuals, scales = hazards.row_parts(x)
            own = sample.weights_of_members()
            pooled = PooledVariance(z * own[:, None], residuals, sample.clusters, own, scales)
            scores = Scores(by_cluster, pooled=pooled.if_wanted(variance))
    return score_test(
        scores,
        sample.describe("logrank", options={"strata": strata is not None}),
        levels=sample.by.labels,
        reason=reason,
        why_singular="there are no events, or a level is never at risk beside the others",
    )


def _warn_of_small_strata(sample: Sample, x: Array) -> None:
    """Judge the (n, levels - 1) indicators as the terms of a Cox model are judged."""
    weights, strata = sample.weights(), sample.factors["strata"].codes
    design = Design(Features(x, *x.shape), weights, intercept=True)
    lost = lost_to_strata(strata, design, weights, sample.clusters)[1:]
    support = replace(Support.of_means(np.full(len(lost), np.inf)), strata=lost)
    warn_about(Evidence([Phrase("the scores")] * len(lost), support=support))
