"""Tell the user which terms a fit could not support, and why."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skics._core.arrays import Array
from skics._core.directions import depends_on
from skics._core.messages import Finding, listing, warn
from skics._fitting.objective import Objective
from skics._fitting.solver import Solution
from skics._inputs.outcomes import USE_TRIALS, Outcome
from skics._sandwich.fitted import ModelCovariance
from skics.exceptions import DegenerateDataWarning, EstimandWarning, SeparationWarning

RANK_LOST = "a column is constant or aliased in the draw, as when a rare level is absent"
SEPARATED = "separation: some outcomes in the draw are predicted perfectly"
_UNBIASED_BY_DUMMIES = ("identity", "log", "gamma")


def why_unusable(solution: Solution) -> str | None:
    """Say why a solution is no estimate for the resampler to average, if it is not."""
    if len(solution.undetermined):
        return SEPARATED if solution.objective.is_smooth else RANK_LOST
    return None if solution.converged else "the solver did not converge within max_iter"


def warn_of_aliasing(objective: Objective, names: list[str]) -> Array:
    """Name the aliased terms, and return which they are."""
    aliased = ~objective.coordinates.is_kept()
    if aliased.any():
        baseline = " and the baseline hazard" * objective.are_rows_linked
        warn(
            f"Aliased columns: {listing(np.array(names, dtype=object)[aliased])}. Each is constant "
            f"or a combination of earlier columns{baseline}, so it gets coefficient 0 and NaN "
            "inference. The other terms stand. To drop them, keep the intercept, and use "
            "OneHotEncoder(drop='first') for dummies, include_bias=False for splines or "
            "polynomials, or in a formula cr(x, df=4, constraints='center'). For prediction "
            "alone, alpha above 0 keeps them all, in the models that take it.",
            DegenerateDataWarning,
        )
    return aliased


def warn_of_estimates(solution: Solution, names: list[str], outcome: Outcome) -> Array | None:
    """Warn of aliasing, separation and the like.

    Return which terms have had their warning, or None if all have.
    """
    objective, terms = solution.objective, np.array(names, dtype=object)
    explained = warn_of_aliasing(objective, names)
    if solution.is_exact and outcome.link == "quantile":
        return None  # the estimates stand, and the model explains its own NaN errors
    if solution.is_exact:
        warn(
            "The scale is zero: most rows lie exactly on the fitted line, as when y is constant or "
            "mostly one value. Standard errors are NaN. If that is not intended, use a larger c or "
            "least squares.",
            DegenerateDataWarning,
        )
        return None
    if len(solution.undetermined):
        loose = depends_on(objective.coordinates.terms(), solution.undetermined)
        explained = explained | loose
        if not objective.is_smooth:
            warn(
                f"The estimates of {listing(terms[loose])} are not unique, as only outliers inform "
                "them; their inference is NaN. Use a larger c, or merge rare levels.",
                DegenerateDataWarning,
            )
        else:
            warn(
                f"There is separation along {listing(terms[loose])}: some outcomes are predicted "
                "perfectly, as when a level has one class only, or no events. These terms have "
                "no finite estimate, and NaN inference. Any other terms' estimates stand. Merge "
                "such levels only with like ones: dropping the columns stops adjusting for them."
                + USE_TRIALS
                * _may_be_counts(outcome),
                SeparationWarning,
            )
    if not solution.converged:
        warn(
            f"The solver did not converge in {solution.n_iter} step(s), so the estimates are "
            "inexact and their inference is NaN. Raise max_iter.",
            ConvergenceWarning,
        )
        return None
    return explained


def _may_be_counts(outcome: Outcome) -> bool:
    return outcome.link == "multinomial" and np.asarray(outcome.classes).dtype.kind in "iuf"


def has_cluster_dummies(inestimable: Array, n_clusters: int) -> bool:
    """Tell whether a model has as many directions without a variance as it has clusters."""
    enough = max(n_clusters - 1, 2)  # a Cox model has no intercept
    return len(inestimable) >= enough and bool(np.linalg.matrix_rank(inestimable, 1e-6) >= enough)


def warn_of_cluster_dummies(link: str) -> None:
    """Warn of Neyman and Scott's incidental parameters: for pairs, a log odds ratio is doubled."""
    if link not in _UNBIASED_BY_DUMMIES:
        warn(
            "The model has a term for each cluster, which biases the other coefficients "
            "unless the clusters are large. To compare rows within clusters, leave those "
            "terms out, and add the cluster mean of each term that varies within them.",
            EstimandWarning,
        )


def warn_of_errors(
    uncertainty: ModelCovariance,
    single_cluster: Array,
    names: list[str],
    explained: Array,
    link: str = "identity",
) -> None:
    """Give a reason for each NaN standard error that has not been `explained` yet."""
    if uncertainty.n_clusters == 1:
        warn(
            "There is only one cluster, so standard errors are NaN: they come from differences "
            "between clusters. Check groups.",
            DegenerateDataWarning,
        )
        return
    terms, contrasts = np.array(names, dtype=object), uncertainty.terms()
    alone = depends_on(contrasts, single_cluster) & ~explained
    has_dummies = has_cluster_dummies(uncertainty.inestimable, uncertainty.n_clusters)
    is_biased = has_dummies and link not in _UNBIASED_BY_DUMMIES
    if has_dummies and np.isfinite(uncertainty.parameter_errors()).any():
        warn_of_cluster_dummies(link)
    if alone.any():
        cause = (
            "as when a column is non-zero in one cluster only, so the inference there is NaN. The "
            "other terms' inference stands. To test these, merge rare levels"
        )
        if has_dummies:
            cause = "as the model has a term for each cluster, so the inference there is NaN"
            cause += "" if is_biased else ". That of terms which vary within clusters stands"
        after = f", {cause}."
        warn(
            Finding.of("one cluster", "Only one cluster determines ", terms[alone].tolist(), after),
            DegenerateDataWarning,
        )
    rest = np.isnan(uncertainty.errors_by_outcome(contrasts)).any(axis=1) & ~alone & ~explained
    if rest.any():
        cause = "The fit is exact, y is constant, or the estimate is the same in all clusters."
        if uncertainty.is_penalised:
            cause = "Under a penalty this happens if the column is constant, or the fit is exact."
        if uncertainty.cov_type == "monte_carlo":
            cause = (
                "The Monte-Carlo formula is a difference; cov_type='sandwich' cannot go negative."
            )
        warn(
            f"The variance of {listing(terms[rest])} came out zero or negative, so the inference "
            f"there is NaN. {cause}",
            DegenerateDataWarning,
        )
