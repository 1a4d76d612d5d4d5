"""Judge whether p-values and confidence intervals can be relied on.

The aim is that a 5% test rejects a true null, or a 95% interval misses, at most 8% of the time
without a warning. `concerns_about` holds every threshold, and `_inference.advice` every wording.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Self

import numpy as np

from skics._core.arrays import Array
from skics._core.distributions import type_one_error
from skics._core.skewness import RARE, Skewness
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.support import Support
from skics._sandwich.types import COV_TYPES

MOST_ERROR_RATE = 0.08
# Below this many clusters, a normal reference is known to be anti-conservative.
_FEW_CLUSTERS = 40
# No cov_type allows for small strata, so a margin is left for each one's other faults.
_MOST_RATE_FROM_STRATA = 0.07
# An estimate that is this many standard errors off takes a 5% test to 8%.
MOST_BIAS = 0.5
# By Edgeworth's expansion, so does this skewness. Taking logarithms removes about half of it.
_MOST_SKEWNESS = 0.35
_MOST_SKEWNESS_OF_RATIO = 0.6
# A sample understates a long tail, and most of all when its interval misses.
_MOST_SKEWNESS_OF_TAIL = 0.25
# Below these df, t has no finite fourth moment, and Satterthwaite's match of moments is unreliable.
LEAST_DF = 4


class Cause(Enum):
    """Why inference may mislead."""

    FEW_CLUSTERS = auto()
    FEW_EFFECTIVE_CLUSTERS = auto()
    FEW_DF = auto()
    SMALL_STRATA = auto()
    FEW_EVENTS_FOR_TERMS = auto()
    RARE_EVENTS = auto()
    LONG_TAIL = auto()
    OCCASIONS = auto()
    RESAMPLING_BIAS = auto()
    POOR_OVERLAP = auto()
    ALL_OR_NONE = auto()
    PENALTY = auto()


@dataclass(frozen=True)
class Concern:
    """A cause, the `names` of the estimates that it affects, and the worst of their figures.

    `effective` is the least effective number of clusters among them, where that is known.
    """

    cause: Cause
    names: list[Any]
    figure: float = np.nan
    effective: float = np.inf


@dataclass(frozen=True)
class Evidence:
    """What is known about n estimates that are about to be reported. None is for not known.

    Attributes
    ----------
    names : (n,) what to call each.
    cov_type, n_clusters : of their covariance.
    q, test_df : how many contrasts are tested at a time, and on what df if more than one.
    support : what the design says of each one's sandwich.
    skewness, long_tail : (n,) that of each one's sampling distribution, as in `Support`.
    errors : the skewness of the errors behind them.
    occasions : the names of terms or levels that mark occasions, under weights that ignore that.
    is_ratio : whether they are tested on a log scale.
    df : (n,) where these may be too few.
    resampling_gaps : as in `ModelCovariance`.
    overlap_biases : (n,) in standard errors, from a part of the target that an arm may lack.
    is_all_or_none : (n,) which came out on their bound, with no variance.
    subject : what it is that has any long tail.
    is_penalised : whether they come from a model with a penalty.
    has_level_weights : whether the levels in a cluster share its weight, as in no other method.
    """

    names: Sequence[Any]
    cov_type: str | None = None
    n_clusters: int | None = None
    q: int = 1
    test_df: float = np.inf
    support: Support | None = None
    skewness: Array | None = None
    long_tail: Array | None = None
    errors: Skewness = field(default_factory=Skewness)
    occasions: Sequence[Any] = ()
    is_ratio: bool = False
    df: Array | None = None
    resampling_gaps: Array | None = None
    overlap_biases: Array | None = None
    is_all_or_none: Array | None = None
    subject: str = "The outcome"
    is_penalised: bool = False
    has_level_weights: bool = False

    @classmethod
    def of_terms(
        cls, model: ModelCovariance, names: Sequence[str], is_used: Any, is_ratio: bool
    ) -> Self:
        """Gather the evidence on those of a model's parameters that are used."""
        # A term with no standard error has had a warning of its own.
        used = np.flatnonzero(is_used & ~np.isnan(model.parameter_errors()))
        support = None if model.support is None else model.support.of_parameters(used)
        gaps = None if model.resampling_gaps is None else model.resampling_gaps[:, used]
        df = np.full(len(used), model.hessian_df)
        if model.hessian_df_of_terms is not None:
            df = np.minimum(df, model.hessian_df_of_terms[used])
        return cls(
            names=[names[position] for position in used.tolist()],
            cov_type=model.cov_type,
            n_clusters=model.n_clusters,
            support=support,
            skewness=None if support is None else support.skewness,
            long_tail=None if support is None else support.long_tail,
            errors=Skewness() if support is None else support.errors,
            occasions=[]
            if model.occasions is None
            else [*itertools.compress(names, model.occasions)],
            is_ratio=is_ratio,
            df=df,
            resampling_gaps=gaps,
            is_penalised=model.is_penalised,
        )

    def marked(self, is_marked: Array) -> list[Any]:
        """Return the distinct names of some of the estimates."""
        return list(dict.fromkeys(itertools.compress(self.names, is_marked)))


def concerns_about(evidence: Evidence) -> list[Concern]:
    """Return the concerns about some tests or intervals."""
    if evidence.is_penalised:  # there are then no tests or intervals to judge
        return [*_occasions(evidence), Concern(Cause.PENALTY, [])]
    if not len(evidence.names):
        return []
    concerns = [*_occasions(evidence), *_resampling_bias(evidence), *_all_or_none(evidence)]
    concerns += _poor_overlap(evidence)
    concerns += [*_rare_events(evidence), *_long_tail(evidence)][:1]
    # Each of these makes the next moot, or has a remedy that covers it.
    of_clusters = [
        *_small_strata(evidence),
        *_few_events_for_terms(evidence),
        *_few_clusters(evidence),
        *_few_df(evidence),
    ]
    return concerns + of_clusters[:1]


def _resampling_bias(evidence: Evidence) -> Iterator[Concern]:
    if evidence.resampling_gaps is None:
        return
    gaps, monte_carlo_errors = evidence.resampling_gaps
    is_biased = gaps > MOST_BIAS + monte_carlo_errors
    if is_biased.any():
        yield Concern(Cause.RESAMPLING_BIAS, evidence.marked(is_biased), gaps[is_biased].max())


def _poor_overlap(evidence: Evidence) -> Iterator[Concern]:
    if (biases := evidence.overlap_biases) is not None and (biases > MOST_BIAS).any():
        yield Concern(Cause.POOR_OVERLAP, evidence.marked(biases > MOST_BIAS), biases.max())


def _rare_events(evidence: Evidence) -> Iterator[Concern]:
    if evidence.skewness is None:
        return
    most = _MOST_SKEWNESS_OF_RATIO if evidence.is_ratio else _MOST_SKEWNESS
    is_skewed = evidence.skewness > most
    # With common events a ratio is that skewed only if about ten rows dominate it. The expansion
    # then fails, and the concern is one of few clusters.
    if is_skewed.any() and (not evidence.is_ratio or evidence.errors.of_events > RARE):
        yield Concern(Cause.RARE_EVENTS, evidence.marked(is_skewed), evidence.skewness.max())


def _long_tail(evidence: Evidence) -> Iterator[Concern]:
    if evidence.long_tail is None:
        return
    is_skewed = evidence.long_tail > _MOST_SKEWNESS_OF_TAIL
    if is_skewed.any():
        yield Concern(Cause.LONG_TAIL, evidence.marked(is_skewed), evidence.long_tail.max())


def _occasions(evidence: Evidence) -> Iterator[Concern]:
    if evidence.occasions:
        yield Concern(Cause.OCCASIONS, list(evidence.occasions))


def _all_or_none(evidence: Evidence) -> Iterator[Concern]:
    if evidence.is_all_or_none is not None and evidence.is_all_or_none.any():
        yield Concern(Cause.ALL_OR_NONE, evidence.marked(evidence.is_all_or_none))


def _small_strata(evidence: Evidence) -> Iterator[Concern]:
    if evidence.support is None or not evidence.support.strata.any():
        return
    lost = evidence.support.strata
    is_short = type_one_error(1, np.inf, np.inf, 1 - lost) > _MOST_RATE_FROM_STRATA
    if is_short.any():
        yield Concern(Cause.SMALL_STRATA, evidence.marked(is_short), lost.max())


def _few_events_for_terms(evidence: Evidence) -> Iterator[Concern]:
    """Judge a joint test by the k clusters with rare events, as the others hardly add to it.

    The sandwich of measurements is then the covariance of about k points, on k df. That of a factor
    follows from its levels' counts of events, and adds no such noise.
    """
    support = evidence.support
    if evidence.q == 1 or support is None or not support.is_measurement.any():
        return
    true_df = support.errors.n_clusters_with_events / support.is_measurement.mean()
    if true_df >= evidence.test_df:
        return
    rate = type_one_error(evidence.q, evidence.test_df, true_df)
    if rate > MOST_ERROR_RATE:
        yield Concern(Cause.FEW_EVENTS_FOR_TERMS, [*dict.fromkeys(evidence.names)], rate)


def _few_clusters(evidence: Evidence) -> Iterator[Concern]:
    support, n_clusters = evidence.support, evidence.n_clusters
    if evidence.cov_type is None or n_clusters is None:
        return
    kind = COV_TYPES[evidence.cov_type]
    if kind.has_own_df:
        return
    if support is not None:
        factor = kind.factor(n_clusters, 0, 0)
        rates = support.error_rates(evidence.q, kind.df(n_clusters), factor, kind.power)
        is_high = rates > MOST_ERROR_RATE
        if is_high.any():
            names, effective = evidence.marked(is_high), support.effective[is_high].min()
            yield Concern(Cause.FEW_EFFECTIVE_CLUSTERS, names, rates.max(), effective)
    if kind.influences and kind.reference == "normal" and n_clusters < _FEW_CLUSTERS:
        yield Concern(Cause.FEW_CLUSTERS, [], n_clusters)


def _few_df(evidence: Evidence) -> Iterator[Concern]:
    if evidence.df is None:
        return
    is_short = evidence.df < LEAST_DF
    if is_short.any():
        yield Concern(Cause.FEW_DF, evidence.marked(is_short), evidence.df[is_short].min())
