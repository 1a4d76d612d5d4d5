"""Put concerns into words: what is wrong, for which estimate, and one thing to do."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Array
from skics._core.messages import Notice, listing, warn_once_each
from skics._inference.concerns import Cause, Concern, Evidence, concerns_about
from skics._inference.engine import Inference
from skics._inference.influences import InfluenceCovariance
from skics._sandwich.support import Support
from skics._sandwich.types import OF_DRAWS
from skics.exceptions import (
    DegenerateDataWarning,
    EstimandWarning,
    FewClustersWarning,
    ResamplingBiasWarning,
    SkewnessWarning,
)

_FOR_RARE_EVENTS = "Test with stats.chi2_contingency or stats.logrank, which pool the variance"
_FOR_A_LONG_TAIL = "If a geometric mean answers your question, analyse the logarithm"
_WHY_NOT_PENALISED = (
    "a ridge penalty biases the estimates by an unknown amount, which their standard errors "
    "ignore. For tests and intervals, fit with alpha=0."
)
_CATEGORIES = {
    Cause.RARE_EVENTS: SkewnessWarning,
    Cause.LONG_TAIL: SkewnessWarning,
    Cause.RESAMPLING_BIAS: ResamplingBiasWarning,
    Cause.OCCASIONS: EstimandWarning,
    Cause.PENALTY: DegenerateDataWarning,
}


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


def refuse_if_penalised(alpha: float, what: str) -> None:
    """Refuse something that is only a test or an interval, for a model with a penalty."""
    if alpha:
        raise ValueError(f"{what} cannot be used with alpha={alpha:g}: {_WHY_NOT_PENALISED}")


def warn_about(evidence: Evidence, q: int = 1, remedy: str | None = None) -> None:
    """Warn of each concern about tests of `q` contrasts. A `remedy` replaces the usual one."""
    warn_once_each(_notices(evidence, q, remedy))


def warn_about_combinations(
    inference: Inference[InfluenceCovariance],
    estimates: Reported,
    weights: Array,
    df: Array,
    q: int = 1,
) -> None:
    """Warn of (k, n) combinations of some estimates, on (k,) `df`, tested `q` at a time."""
    is_used = weights != 0
    least_df = np.where(is_used, df[:, None], np.inf).min(axis=0, initial=np.inf)
    is_alone = is_used[is_used.sum(axis=1) == 1].any(axis=0)
    _warn_about_some(inference, estimates, is_used.any(axis=0), is_alone, least_df, q)


def warn_about_each(inference: Inference[InfluenceCovariance], estimates: Reported) -> None:
    """Warn of some estimates, each of which is tested by itself."""
    has_error = inference.covariance.own_errors() > 0
    complete = (inference.imputations or [inference])[0]  # few imputations are no lack of clusters
    df = np.broadcast_to(complete.own_df(), has_error.shape)
    _warn_about_some(inference, estimates, has_error, has_error, df, 1)


def _warn_about_some(
    inference: Inference[InfluenceCovariance],
    estimates: Reported,
    is_used: Array,
    is_alone: Array,
    df: Array,
    q: int,
) -> None:
    """Judge the models behind some estimates, and the clusters of those that have their own."""
    first = inference.imputations[0] if inference.imputations else inference
    found = []
    for source in first.covariance.sources:
        if source.long_tail is not None and not source.model.is_penalised:
            names = [*itertools.compress(estimates.names, is_alone)]
            found.append(Evidence(names, long_tail=source.long_tail[is_alone]))
        found.append(
            Evidence.of_terms(source.model, source.terms, source.is_used, estimates.is_ratio)
        )
    is_counted = is_used & np.isfinite(inference.effective_clusters)
    own = Evidence([*itertools.compress(estimates.names, is_counted)], df=df[is_counted])
    if inference.cov_type is not None:
        own = replace(
            own,
            cov_type=inference.cov_type,
            n_clusters=estimates.n_clusters,
            support=Support.of_means(inference.effective_clusters[is_counted]),
            is_all_or_none=np.count_nonzero(inference.covariance.factor[:, is_counted], 0) == 0,
        )
    notices = [notice for evidence in found for notice in _notices(evidence, q, None)]
    if not any(evidence.is_penalised for evidence in found):
        notices += _notices(own, q, estimates.remedy)
    warn_once_each(notices)


def _notices(evidence: Evidence, q: int, remedy: str | None) -> Iterator[Notice]:
    for concern in concerns_about(evidence, q):
        category = _CATEGORIES.get(concern.cause, FewClustersWarning)
        yield category, _message(concern, evidence, remedy)


def _message(concern: Concern, evidence: Evidence, remedy: str | None) -> str:
    names, figure = _named(concern), concern.figure
    match concern.cause:
        case Cause.FEW_CLUSTERS:
            return _anti_conservative(evidence, f"there are only {figure:.0f} clusters", remedy)
        case Cause.FEW_EFFECTIVE_CLUSTERS:
            return _anti_conservative(evidence, _of_leverage(concern, evidence), remedy)
        case Cause.FEW_DF:
            return (
                f"The confidence intervals of {names} have as few as {figure:.1f} degrees of "
                "freedom and are unreliable, as are any tests, because too few clusters inform "
                f"them. {remedy or 'Ask for earlier times, or merge rare levels'}."
            )
        case Cause.SMALL_STRATA:
            return (
                f"The standard errors of {names} are too small under every cov_type: the strata "
                f"hold so few clusters each that their baselines absorb up to {figure:.0%} of the "
                "variance. Pass the strata as groups= too, with cov_type='CR2', or use fewer."
            )
        case Cause.RARE_EVENTS:
            return (
                f"Too few events inform {names}, so p-values may be too small and intervals too "
                f"narrow, whatever the covariance. {remedy or _FOR_RARE_EVENTS}."
            )
        case Cause.LONG_TAIL:
            return (
                f"{evidence.subject} has a long tail, which makes the estimate of {names} skewed "
                f"(about {figure:.2f}), so its confidence interval may miss too often whatever the "
                f"covariance. {remedy or _FOR_A_LONG_TAIL}."
            )
        case Cause.OCCASIONS:
            return (
                f"{names} seems to mark an occasion, as it never recurs within a cluster. Weights "
                "of one over the counted size do not give the mean at an occasion, because those "
                "who leave early weigh more. Pass the planned number of occasions as cluster_size, "
                "with inverse-probability weights for any drop-out as sample_weight."
            )
        case Cause.RESAMPLING_BIAS:
            return (
                f"The averages of {names} are up to {figure:.1f} standard errors from the "
                "cluster-weighted estimates. Either the draws are too few, or each has the bias of "
                f"a fit to only {evidence.n_clusters} rows, which averaging keeps. Fit the "
                "cluster-weighted model itself, with cov_type='CR2'."
            )
        case Cause.PENALTY:
            return f"The p-values and confidence limits are NaN: {_WHY_NOT_PENALISED}"
        case Cause.ALL_OR_NONE:
            return (
                f"{names} came out as all or none, and so add nothing to the standard errors of "
                "contrasts, which are too small. Use the intervals of summary()."
            )


class Phrase(str):
    """A name that is our own words, such as "the mean", and so is shown without quotes."""


def _named(concern: Concern) -> str:
    is_phrase = bool(concern.names) and isinstance(concern.names[0], Phrase)
    return " and ".join(concern.names) if is_phrase else listing(concern.names)


def _of_leverage(concern: Concern, evidence: Evidence) -> str:
    cause = (
        f"given the {evidence.n_clusters} clusters' leverages, a 5% test of {_named(concern)} "
        f"rejects a true null about {concern.figure:.0%} of the time"
    )
    if concern.effective < (evidence.n_clusters or 0) - 0.05:
        cause += f" (the effective number of clusters is {concern.effective:.1f})"
    return cause


def _anti_conservative(evidence: Evidence, cause: str, remedy: str | None) -> str:
    action = "Fit a cluster-weighted model with" if evidence.cov_type in OF_DRAWS else "Use"
    usual = f"{action} cov_type='CR2', whose degrees of freedom allow for that"
    return (
        f"With cov_type={evidence.cov_type!r}, confidence intervals may be too narrow and p-values "
        f"too small: {cause}. {remedy or usual}."
    )
