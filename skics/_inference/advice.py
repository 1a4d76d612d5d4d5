"""Put concerns into words: what is wrong, for which estimate, and one thing to do."""

from skics._core.messages import listing, warn
from skics._inference.concerns import Cause, Concern, Evidence, concerns_about
from skics._sandwich.types import OF_DRAWS
from skics.exceptions import (
    EstimandWarning,
    FewClustersWarning,
    ResamplingBiasWarning,
    SkewnessWarning,
)

_FOR_RARE_EVENTS = "Test with stats.chi2_contingency or stats.logrank, which pool the variance"
_CATEGORIES = {
    Cause.RARE_EVENTS: SkewnessWarning,
    Cause.LONG_TAIL: SkewnessWarning,
    Cause.RESAMPLING_BIAS: ResamplingBiasWarning,
    Cause.OCCASIONS: EstimandWarning,
}


def warn_about(evidence: Evidence, q: int = 1, remedy: str | None = None) -> None:
    """Warn of each concern about tests of `q` contrasts. A `remedy` replaces the usual one."""
    for concern in concerns_about(evidence, q):
        warn(
            _message(concern, evidence, remedy), _CATEGORIES.get(concern.cause, FewClustersWarning)
        )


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
                "freedom and are unreliable, because too few clusters inform them. Ask for earlier "
                "times, or merge rare levels."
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
                f"The outcome has a long tail, which makes the estimate of {names} skewed (about "
                f"{figure:.2f}), so its confidence interval may miss too often whatever the "
                "covariance. If a geometric mean answers your question, analyse the logarithm."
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
