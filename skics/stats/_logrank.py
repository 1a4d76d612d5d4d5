"""Compare levels' hazards, or their incidences of one cause."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from skics._core.arrays import EPS, Array, Data
from skics._core.messages import Phrase
from skics._estimates.results import TestResult
from skics._estimates.scores import Scores, score_test
from skics._fitting.competing import risk_sets_of
from skics._fitting.design import Design
from skics._fitting.risk_sets import Hazards
from skics._inference.advice import warn_about
from skics._inference.censoring import warn_if_censoring_is_unknown
from skics._inference.concerns import Evidence
from skics._inference.pooled_variance import PooledVariance, check_variance
from skics._inputs.causes import Causes
from skics._inputs.features import Features
from skics._inputs.formula.operands import plain_levels
from skics._inputs.keywords import Common, looked_up, statistic
from skics._inputs.recurrence import ONE_ROW_EACH
from skics._inputs.sample import Sample
from skics._inputs.survival import CENSORING, COUNT, EVENT, Survival, with_causes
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
    sample = _read(common, {"by": by, "strata": strata}, entry, members, time=time, event=event)
    return _score_test("logrank", *follow_up(sample), variance)


@statistic()
def gray_test(
    time: Data,
    cause: Data,
    *,
    by: Data,
    event_of_interest: Any = 1,
    censored: Any = None,
    strata: Data = None,
    variance: str = "auto",
    **common: Unpack[Common],
) -> TestResult:
    r"""Test that two or more levels have the same cumulative incidence of one cause.

    Censoring must be independent of the events within each level, but may differ between them.

    Parameters
    ----------
    {time_and_cause}
    {by}
    {event_of_interest}
    {censored}
    {strata}
    {variance}
    {common}

    Returns
    -------
    result : TestResult
        A chi-square statistic, on one less than the number of levels.

    See Also
    --------
    skics.stats.cumulative_incidence : Curves for competing events.
    skics.stats.logrank : A test of equal rates among those still at risk.
    skics.ClusterWeightedFineGrayRegression : A model of one cause's incidence.

    Notes
    -----
    This is the robust score test of the weighted Fine-Gray model at :math:`\beta = 0`, with
    Breslow's ties, and with censoring estimated within each level and stratum. Its numerator is
    Gray's. We depart from him in the variance, which is from the clusters' score residuals as in
    ``logrank``, and takes the distribution of censoring as known.

    References
    ----------
    {gray_1988}
    {fine_1999}

    Examples
    --------
    >>> from skics import datasets, stats
    >>> d = datasets.load_pbc_visits().frame  # status 1 is a transplant, and 2 is death
    >>> options = {"by": d.trt, "groups": d.id, "event_of_interest": 2}
    >>> round(stats.gray_test(d.futime - d.day, d.status, **options).pvalue, 2)
    0.92
    """
    cause = looked_up(common, cause=cause)["cause"]
    sample = _read(common, {"by": by, "strata": strata, "cause": cause}, None, None, time=time)
    labels = tuple(plain_levels(sample.factors["cause"].labels))
    causes = Causes(event_of_interest, censored).checked(cause, labels)
    is_event = np.array([label != causes.censored for label in labels])
    sample = replace(sample, columns=[sample.x, is_event[sample.factors["cause"].codes]])
    sample, survival = follow_up(sample, remedy=ONE_ROW_EACH)
    used = sample.factors["cause"]
    survival = with_causes(survival, causes, used.codes, used.labels)
    survival.table[:, CENSORING] = sample.by.codes
    survival.table[:, COUNT] = sample.clusters.members_per_row
    return _score_test("gray_test", sample, survival, variance)


def _read(
    common: Common, factors: dict[str, Data], entry: Data, members: Data, **columns: Data
) -> Sample:
    if factors["by"] is None:
        raise ValueError("by must hold each row's level; got None.")
    return read_follow_up(common, factors, entry, members, **columns)


def _score_test(method: str, sample: Sample, survival: Survival, variance: str) -> TestResult:
    """Test the levels' indicators in a proportional hazards model whose coefficients are zero."""
    check_variance(variance)
    has_strata, (event, censored) = "strata" in sample.factors, survival.causes or (None, None)
    check_levels(sample, "by")
    table, weights = survival.table, sample.weights()
    reason = why_too_few(sample, by_level(sample))
    scores = Scores(np.zeros((sample.clusters.count, len(sample.by.labels) - 1)))
    if reason is None and table[:, EVENT].any():
        x = centred_indicators(sample.by, weights)
        hazards = Hazards(
            risk_sets_of(table, efron=False, weights=weights), weights, np.zeros(len(x))
        )
        remedy = "Use fewer strata, so that each has many rows of every level."
        warn_if_censoring_is_unknown(hazards.sets, weights, remedy)
        by_cluster = hazards.cluster_scores(x, sample.clusters)
        by_cluster[np.abs(by_cluster) < 64 * EPS * hazards.event_weights.sum()] = 0
        scores = Scores(by_cluster)
        if has_strata:
            _warn_of_small_strata(sample, x)
        if variance != "robust" and not np.isnan(scores.joint_test().pvalue):
            z, residuals, scales = hazards.row_parts(x)
            own = sample.weights_of_members()
            pooled = PooledVariance(z * own[:, None], residuals, sample.clusters, own, scales)
            if has_strata:
                pooled = replace(pooled, inflation=_for_small_risk_sets(hazards, x, z, own))
            scores = Scores(by_cluster, pooled=pooled.if_wanted(variance))
    return score_test(
        scores,
        sample.describe(
            method, options={"strata": has_strata}, event_of_interest=event, censored=censored
        ),
        levels=sample.by.labels,
        reason=reason,
        why_singular="there are no events, or a level is never at risk beside the others",
    )


def _for_small_risk_sets(hazards: Hazards, x: Array, z: Array, of_members: Array) -> float:
    """Return the factor by which the pooled variance falls short where risk sets are small.

    A member with the share p of a risk set has a residual whose variance is only 1 - p of its
    expected events. And z is its mean of x - xbar(s) over the steps, which lacks their spread.
    """
    expected = of_members @ hazards.expected
    lost = of_members**2 @ hazards.integrals(np.exp(-hazards.log_s0))
    # In these units the choice of the reference level does not matter.
    metric = np.linalg.pinv((z.T * (of_members * hazards.expected)) @ z, hermitian=True)
    of_z, of_means, at_steps = (
        ((v @ metric) * v).sum(axis=1) for v in (z, x - z, hazards.means(x))
    )
    spread = hazards.integrals(at_steps) - hazards.expected * of_means
    return (
        expected
        / (expected - lost)
        * (1 + of_members @ spread / (of_members @ (hazards.expected * of_z)))
    )


def _warn_of_small_strata(sample: Sample, x: Array) -> None:
    """Judge the (n, levels - 1) indicators as the terms of a Cox model are judged."""
    weights, strata = sample.weights(), sample.factors["strata"].codes
    design = Design(Features(x, *x.shape), weights, intercept=True)
    lost = lost_to_strata(strata, design, weights, sample.clusters)[1:]
    support = replace(Support.of_means(np.full(len(lost), np.inf)), strata=lost)
    warn_about(Evidence([Phrase("the scores")] * len(lost), support=support))
