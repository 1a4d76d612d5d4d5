"""Gather the evidence on estimates that are not a model's parameters, and on their contrasts.

It is what was asked for that is judged. A difference of two arms rests on the clusters of both, and
may be symmetric where each arm's own estimate is skewed.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Array
from skics._core.messages import warn_once_each
from skics._inference.advice import notices_about, warn_about
from skics._inference.concerns import Evidence
from skics._inference.df_rules import Satterthwaite
from skics._inference.engine import Inference
from skics._inference.influences import InfluenceCovariance
from skics._sandwich.support import Support


class Reported(NamedTuple):
    """How some estimates are reported.

    Attributes
    ----------
    names : what to call each.
    is_ratio : whether they are tested on a log scale.
    remedy : what to do about too few clusters, if not the usual.
    """

    names: Sequence[Any]
    n_clusters: int
    is_ratio: bool = False
    remedy: str | None = None


class Asked(NamedTuple):
    """Some (k, n) combinations of estimates, with their `names` and the (k,) `df` to be judged.

    They are tested `q` at a time, and if that is more than one, on `test_df`.
    """

    names: Sequence[Any]
    weights: Array
    df: Array
    q: int = 1
    test_df: float = np.inf

    @property
    def is_contrast(self) -> Array:
        return np.count_nonzero(self.weights, axis=1) > 1


def warn_about_combinations(
    inference: Inference[InfluenceCovariance], estimates: Reported, asked: Asked
) -> None:
    """Judge the models behind some combinations, and the clusters of estimates that have none."""
    first = inference.imputations[0] if inference.imputations else inference
    of_models = [*_of_models(first.covariance, asked, estimates.is_ratio)]
    notices = [notice for evidence in of_models for notice in notices_about(evidence)]
    if not any(evidence.is_penalised for evidence in of_models):
        notices += notices_about(_of_skewness(first.covariance, asked, estimates.is_ratio))
        asked = asked._replace(df=_matched_df(first, asked))
        for evidence in _of_clusters(inference, estimates, asked):
            notices += notices_about(evidence, estimates.remedy)
    warn_once_each(notices)


def warn_about_each(inference: Inference[InfluenceCovariance], estimates: Reported) -> None:
    """Warn of some estimates of a test, each of which is tested by itself."""
    has_error = inference.covariance.own_errors() > 0
    complete = (inference.imputations or [inference])[0]  # few imputations are no lack of clusters
    df = np.broadcast_to(complete.own_df(), has_error.shape)
    is_counted = has_error & np.isfinite(inference.effective_clusters)
    evidence = Evidence([*itertools.compress(estimates.names, is_counted)], df=df[is_counted])
    if inference.cov_type is not None:
        support = Support.of_means(inference.effective_clusters[is_counted])
        evidence = replace(
            evidence, cov_type=inference.cov_type, n_clusters=estimates.n_clusters, support=support
        )
    warn_about(evidence, estimates.remedy)


def _of_models(covariance: InfluenceCovariance, asked: Asked, is_ratio: bool) -> Iterator[Evidence]:
    """Yield the evidence on the terms that each model's estimates compare."""
    for source in covariance.sources:
        evidence = Evidence.of_terms(source.model, source.terms, source.is_used, is_ratio)
        if covariance.coskewness is not None:
            evidence = replace(evidence, skewness=None, long_tail=None)
        yield replace(evidence, q=asked.q, test_df=asked.test_df)


def _of_skewness(covariance: InfluenceCovariance, asked: Asked, is_ratio: bool) -> Evidence:
    if (coskewness := covariance.coskewness) is None:
        return Evidence([])
    # Under the null hypothesis the estimates are equal, so a ratio is judged as a difference.
    from_events, from_tail = coskewness.of_combinations(np.sign(asked.weights))
    if is_ratio:  # the interval of one risk or rate holds, on its own scale, with very few events
        from_events = from_events * asked.is_contrast
    return Evidence(
        asked.names,
        skewness=from_events,
        long_tail=from_tail,
        errors=coskewness.errors,
        is_ratio=is_ratio,
    )


def _matched_df(inference: Inference[InfluenceCovariance], asked: Asked) -> Array:
    """Return the df to judge. A contrast's may be cut to one arm's, which only widens it."""
    rule = inference.df_rule
    if not isinstance(rule, Satterthwaite) or rule.means is None:
        return asked.df
    return np.where(
        asked.is_contrast, np.maximum(asked.df, rule.means.each(asked.weights)), asked.df
    )


def _of_clusters(
    inference: Inference[InfluenceCovariance], estimates: Reported, asked: Asked
) -> Iterator[Evidence]:
    """Yield the evidence on the estimates that count their own effective clusters."""
    effective = inference.effective_clusters
    is_used = (asked.weights != 0) & np.isfinite(effective)
    is_judged, is_counted = is_used.any(axis=1), is_used.any(axis=0)
    names = [*itertools.compress(asked.names, is_judged)]
    of_asked = Evidence(names, df=asked.df[is_judged])
    if inference.cov_type is None:
        yield of_asked
        return
    used = [*itertools.compress(estimates.names, is_counted)]
    has_no_variance = np.count_nonzero(inference.covariance.factor[:, is_counted], axis=0) == 0
    yield Evidence(used, is_all_or_none=has_no_variance)
    # Satterthwaite's df allow for few clusters, whatever the covariance.
    if not isinstance((inference.imputations or [inference])[0].df_rule, Satterthwaite):
        of_asked = replace(of_asked, cov_type=inference.cov_type, n_clusters=estimates.n_clusters)
    if asked.q == 1:
        yield replace(of_asked, support=Support.of_means(effective, is_used[is_judged]))
    else:  # many contrasts together rest on each estimate's own variance
        support = Support.of_means(effective[is_counted])
        yield replace(of_asked, names=used, df=None, support=support, q=asked.q)
