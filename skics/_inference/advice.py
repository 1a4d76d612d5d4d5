"""Put concerns into words: what is wrong, for which estimate, and one thing to do."""

from collections.abc import Iterator

from skics._core.messages import Finding, Notice, Phrase, warn_once_each
from skics._core.skewness import Values
from skics._inference.concerns import Cause, Concern, Evidence, concerns_about
from skics._sandwich.types import OF_DRAWS
from skics.exceptions import (
    DegenerateDataWarning,
    EstimandWarning,
    FewClustersWarning,
    ResamplingBiasWarning,
    SkewnessWarning,
)

_WHY_NOT_PENALISED = (
    "a ridge penalty biases the estimates by an unknown amount, which their standard errors "
    "ignore. For tests and intervals, fit with alpha=0."
)
_FOR_RATES = (
    "Give the counts and exposures too; a test of the counts alone would ignore the exposure"
)
_FOR_QUANTILES = "Choose a quantile nearer the median, or give the estimates alone"
_FOR_MEDIANS = "if a median does, use ClusterWeightedQuantileRegressor"
_FOR_RATIOS = (
    ". For a ratio of means, ClusterWeightedGammaRegressor helps if the spread grows with the mean"
)
_TO_KEEP_LEVEL_WEIGHTS = (
    ". Those weight the rows differently. To keep this test's weights, pass as cluster_size= the "
    "number of members that the row's level has in its cluster, times that cluster's number of "
    "levels"
)
_CATEGORIES = {
    Cause.RARE_EVENTS: SkewnessWarning,
    Cause.LONG_TAIL: SkewnessWarning,
    Cause.RESAMPLING_BIAS: ResamplingBiasWarning,
    Cause.OCCASIONS: EstimandWarning,
    Cause.PENALTY: DegenerateDataWarning,
}
# Causes with one remedy make one warning.
_TOPICS = {Cause.FEW_CLUSTERS: Cause.FEW_EFFECTIVE_CLUSTERS}


def refuse_if_penalised(alpha: float, what: str) -> None:
    """Refuse something that is only a test or an interval, for a model with a penalty."""
    if alpha:
        raise ValueError(f"{what} cannot be used with alpha={alpha:g}: {_WHY_NOT_PENALISED}")


def warn_about(evidence: Evidence, remedy: str | None = None) -> None:
    """Warn of each concern. A `remedy` replaces the usual one."""
    warn_once_each(notices_about(evidence, remedy))


def notices_about(evidence: Evidence, remedy: str | None = None) -> Iterator[Notice]:
    """Yield the warnings of `warn_about`."""
    for concern in concerns_about(evidence):
        cause, (before, after) = concern.cause, _words(concern, evidence, remedy)
        gravity = -concern.figure if cause in (Cause.FEW_CLUSTERS, Cause.FEW_DF) else concern.figure
        finding = Finding.of(_TOPICS.get(cause, cause), before, concern.names, after, gravity)
        yield _CATEGORIES.get(cause, FewClustersWarning), finding


def _words(concern: Concern, evidence: Evidence, remedy: str | None) -> tuple[str, str]:
    """Return the text before the names of the estimates, and that after them."""
    figure = concern.figure
    match concern.cause:
        case Cause.FEW_CLUSTERS:
            return _anti_conservative(evidence, f"there are only {figure:.0f} clusters", "", remedy)
        case Cause.FEW_EFFECTIVE_CLUSTERS:
            return _anti_conservative(evidence, *_of_leverage(concern, evidence), remedy)
        case Cause.FEW_DF if evidence.errors.values is Values.QUANTILE:
            return "Too few members lie near the fitted quantile to inform ", (
                f": as few as {2 * figure:.0f}. Standard errors rest on their density, so "
                "intervals and tests are unreliable. If a group is spread more widely than the "
                "others, model the logarithm, or fit each group apart. Otherwise merge rare "
                "levels, or choose a quantile nearer the median."
            )
        case Cause.FEW_DF:
            return "The confidence intervals of ", (
                f" have as few as {figure:.1f} degrees of freedom and are unreliable, as are any "
                "tests, because too few clusters inform them. "
                f"{remedy or 'Ask for earlier times, or merge rare levels'}."
            )
        case Cause.SMALL_STRATA:
            return "The standard errors of ", (
                " are too small, whatever the covariance: the strata hold so few clusters each "
                f"that their baselines absorb up to {figure:.0%} of the variance. Use fewer "
                "strata, or pass the strata as groups= too, with the original clusters' sizes as "
                "cluster_size, which keeps the weights, and for a model cov_type='CR2'."
            )
        case Cause.FEW_EVENTS_FOR_TERMS:
            return (
                f"Only {evidence.errors.n_clusters_with_events:.0f} clusters have events, which is "
                "too few for a joint test of "
            ), (
                f": it may reject a true null {figure:.0%} of the time, whatever the covariance. "
                "Test the terms one at a time, and allow for their number."
            )
        case Cause.RARE_EVENTS if evidence.errors.values is Values.QUANTILE:
            return "Too few members beyond the quantile inform ", (
                f", so p-values may be too small and intervals too narrow. {_FOR_QUANTILES}."
            )
        case Cause.RARE_EVENTS:
            are_amounts = evidence.errors.values not in (Values.BINARY, Values.TIME_LOST)
            other_cause = ", or a few large values outweigh the rest" * are_amounts
            return "Too few events inform ", (
                f"{other_cause}, so p-values may be too small and intervals too narrow. "
                f"{remedy or _for_rare_events(concern, evidence)}."
            )
        case Cause.LONG_TAIL:
            return f"{evidence.subject} has a long tail, which makes the estimate of ", (
                f" skewed (about {figure:.2f}), so its confidence interval may miss too often "
                "whatever the covariance. "
                f"{remedy or _for_a_long_tail(concern, evidence)}."
            )
        case Cause.OCCASIONS:
            return "", (
                " seems to mark an occasion, as it never recurs within a cluster. Weights of one "
                "over the counted size do not give the mean at an occasion, because those who "
                "leave early weigh more. Pass the planned number of occasions as cluster_size, "
                "with weighting='cluster', and inverse-probability weights for any drop-out as "
                "sample_weight."
            )
        case Cause.RESAMPLING_BIAS:
            return "The averages of ", (
                f" are up to {figure:.1f} standard errors from the cluster-weighted estimates. "
                "Either the draws are too few, or each has the bias of a fit to only "
                f"{evidence.n_clusters} rows, which averaging keeps. Fit the cluster-weighted "
                "model itself, with cov_type='CR2'."
            )
        case Cause.POOR_OVERLAP:
            return "The arms overlap poorly: part of the target had so little chance of the arm ", (
                " that a few clusters stand for it, or none. The mean there rests on them, or on "
                "the outcome model alone, so intervals may miss too often. Use target='overlap', "
                "or restrict the data to those who could have had every treatment."
            )
        case Cause.PENALTY:
            return f"The p-values and confidence limits are NaN: {_WHY_NOT_PENALISED}", ""
        case Cause.ALL_OR_NONE:
            return "", (
                " came out as all or none, and so add nothing to the standard errors of "
                "contrasts, which are too small. Use the intervals of summary()."
            )


# The name of a one-sample mean, whose remedies are one-sample tests.
THE_MEAN = Phrase("the mean")


def _for_rare_events(concern: Concern, evidence: Evidence) -> str:
    values, support = evidence.errors.values, evidence.support
    if values is Values.RATES:
        return _FOR_RATES
    if values is Values.TIME_LOST:
        return "Use cov_type='CR2', whose degrees of freedom count the clusters with events"
    if concern.names == [THE_MEAN]:
        tests = "use stats.chisquare, whose test and intervals allow for that"
    else:
        tests = "test with stats.chi2_contingency, or for times stats.logrank"
        if support is not None and support.is_measurement.any():
            tests += ", or for a measurement stats.pearsonr"
        tests += "; they pool the variance, but adjust for no covariate"
        tests += _TO_KEEP_LEVEL_WEIGHTS * evidence.has_level_weights
    if values is Values.BINARY:
        return tests[0].upper() + tests[1:]
    return f"If it is enough to know who has any event, make that the outcome, and {tests}"


def _for_a_long_tail(concern: Concern, evidence: Evidence) -> str:
    values = evidence.errors.values
    if values is Values.RATES:
        return _FOR_RATES
    if values in (Values.POSITIVE, Values.RELATIVE):
        advice = f"If a geometric mean answers your question, analyse the logarithm; {_FOR_MEDIANS}"
        # With no covariate, a Gamma model would give the same mean and as skewed an estimate.
        is_new = values is Values.POSITIVE and concern.names not in ([THE_MEAN], ["intercept"])
        return advice + _FOR_RATIOS * is_new
    if concern.names == [THE_MEAN]:
        return "If the median answers your question, use stats.sign_test"
    ranks = "If a comparison of ranks answers your question, use stats.ranksums or an ordinal model"
    if not evidence.errors.of_events and not evidence.has_level_weights:  # no pile of zeros
        return f"{ranks}; {_FOR_MEDIANS}"
    return ranks + _TO_KEEP_LEVEL_WEIGHTS * evidence.has_level_weights


def _of_leverage(concern: Concern, evidence: Evidence) -> tuple[str, str]:
    after = f" rejects a true null about {concern.figure:.0%} of the time"
    if concern.effective < (evidence.n_clusters or 0) - 0.05:
        after += f" (the effective number of clusters is {concern.effective:.1f})"
    return f"given the {evidence.n_clusters} clusters' leverages, a 5% test of ", after


def _anti_conservative(
    evidence: Evidence, before: str, after: str, remedy: str | None
) -> tuple[str, str]:
    action = "Fit a cluster-weighted model with" if evidence.cov_type in OF_DRAWS else "Use"
    usual = f"{action} cov_type='CR2', whose degrees of freedom allow for that"
    return (
        f"With cov_type={evidence.cov_type!r}, confidence intervals may be too narrow and p-values "
        f"too small: {before}"
    ), f"{after}. {remedy or usual}."
