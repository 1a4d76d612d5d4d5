"""The cluster-average and the participant-average effect of a treatment."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, nan_where
from skics._core.checks import check_confidence_level, check_option
from skics._core.distributions import effective_count
from skics._core.docstrings import shared_docs
from skics._core.messages import collect_warnings, listing, warn, warn_once_each
from skics._core.names import level_text
from skics._core.results import exponentiated, wald_table
from skics._core.skewness import Coskewness, Skewness
from skics._estimates.estimates import Estimates
from skics._estimates.levels import Level, Role, product_index
from skics._estimators.model import Fit
from skics._inference.scales import COMPARISONS
from skics.effects._setting import Column, find_columns, fit_for_effects
from skics.effects._standardise import Standardised, describe_means, standardise
from skics.exceptions import EstimandWarning

# By name, the weighting of each estimand.
_ESTIMANDS = {"cluster_average": "cluster", "participant_average": "observation"}
# A gap whose error is below this share of an effect's own is zero by construction.
_NO_GAP = 1e-6


@shared_docs
def trial_means(
    estimator: Any,
    X: Data,
    y: Data = None,
    *,
    treatment: str | int,
    within: str | int | None = None,
    times: Data = None,
    groups: Data = None,
    **fit_params: Data,
) -> Estimates:
    """Estimate each arm's adjusted mean for the average cluster and for the average participant.

    They are the ``adjusted_means`` of two fits, one with each weighting, with their joint
    covariance. The estimator's own ``weighting`` is ignored. A rate is always the expected events
    over the exposure, as only that is unbiased under a wrong model.

    Parameters
    ----------
    {effects_estimator}
    {X_y_groups}
    treatment : str or int
        The name or position of the column of ``X`` that holds the arms, of which there may be
        more than two. It may vary within clusters.
    {within_and_times}
    {fit_params}

    Returns
    -------
    means : Estimates
        The index is the treatment; the ``estimand``, which is ``cluster_average`` or
        ``participant_average``; any ``within``; and then the time or the class. ``contrast`` gives
        the effects, and ``skics.pool`` combines the results of several imputations.

    See Also
    --------
    skics.effects.treatment_effect : The effect under each estimand, and their difference.
    skics.effects.adjusted_means : Standardised means, risks and rates.
    skics.stats.icc : The intracluster correlation.

    Notes
    -----
    {standardisation_note}

    {trial_note}

    References
    ----------
    {kahan_2023}
    {li_2025}

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> model = skics.ClusterWeightedLinearRegression(formula="log_bili ~ trt + age")
    >>> means = skics.effects.trial_means(model, visits, treatment="trt", groups="id")
    >>> means.contrast().index.tolist()
    [('1 - 0', 'cluster_average'), ('1 - 0', 'participant_average')]
    """
    arguments = {"groups": groups, **fit_params}
    return _trial_means(estimator, X, y, arguments, treatment, within, times, _any_arms)


@shared_docs
def treatment_effect(
    estimator: Any,
    X: Data,
    y: Data = None,
    *,
    treatment: str | int,
    within: str | int | None = None,
    times: Data = None,
    groups: Data = None,
    scale: str = "difference",
    confidence_level: float = 0.95,
    **fit_params: Data,
) -> pd.DataFrame:
    """Estimate a treatment's effect on the average cluster and on the average participant.

    Each is a contrast of ``trial_means``, the second level against the first. The estimator's own
    ``weighting`` is ignored. To pool imputations, pool the results of ``trial_means``.

    For a rate, clusters count by their exposure under both estimands. With one row for each
    cluster the two are therefore equal, unless ``cluster_size`` is the exposure. If the treatment
    varies within clusters, as in a stepped wedge, the model must hold its confounders, such as the
    period. The report of ``trial_means`` says where either applies.

    Parameters
    ----------
    {effects_estimator}
    {X_y_groups}
    treatment : str or int
        The name or position of a column of ``X`` with two values. It may vary within clusters.
    {within_and_times}
    {scale}
    {confidence_level}
    {fit_params}

    Returns
    -------
    table : DataFrame of shape (3 * n_others, 7)
        The columns of a model's ``summary``, for ``cluster_average``, ``participant_average`` and
        their ``gap``: the first less the second, or for a ratio the first over the second. The
        name of that index level says which arms were compared. Any further levels are ``within``,
        and then the time or the class.

    See Also
    --------
    skics.effects.trial_means : Each arm's mean under both estimands of a trial.
    skics.effects.adjusted_means : Standardised means, risks and rates.
    skics.stats.icc : The intracluster correlation.

    Notes
    -----
    {standardisation_note}

    {trial_note}
    An effect is the difference of two such means, on the scale of its test. The influences of
    ``gap`` are the differences of the two effects' influences, and it is referred to :math:`t` on
    :math:`M - 1` degrees of freedom.

    References
    ----------
    {kahan_2023}
    {li_2025}

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> model = skics.ClusterWeightedLinearRegression(formula="log_bili ~ trt + age")
    >>> table = skics.effects.treatment_effect(model, visits, treatment="trt", groups="id")
    >>> table.loc[["cluster_average", "gap"], "std_error"].round(1).tolist()
    [0.1, 0.1]
    """
    check_option("scale", scale, list(COMPARISONS))
    level, arguments = check_confidence_level(confidence_level), {"groups": groups, **fit_params}
    with collect_warnings() as notices:
        means = _trial_means(estimator, X, y, arguments, treatment, within, times, _two_arms)
        effects = means.contrast(scale, None, level)
        gaps = _gaps(means, scale, level, effects["std_error"].to_numpy())
    warn_once_each(notices)
    arms, _, *others = means._levels
    name = "{}: {} vs {}".format(arms.name, *map(level_text, arms.values[::-1]))
    table = pd.concat([effects.reset_index(drop=True), gaps])
    return table.set_axis(product_index([(name, [*_ESTIMANDS, "gap"]), *others]))


def _trial_means(
    estimator: Any,
    X: Data,
    y: Data,
    arguments: dict[str, Data],
    treatment: str | int,
    within: str | int | None,
    times: Data,
    arms_of: Callable[[Column, Fit], list[Any]],
) -> Estimates:
    columns, apart = find_columns(X, [treatment], "treatment", within)
    parts = []
    with collect_warnings() as notices:
        for weighting in _ESTIMANDS.values():
            fit = fit_for_effects(estimator, X, y, arguments, weighting=weighting)
            arms = arms_of(columns[0], fit)
            parts.append(standardise(fit, columns, [arms], apart, times, "exposure"))
    warn_once_each(notices)
    _warn_if_counts_stand_alone(fit)
    description = replace(describe_means(fit, "exposure"), weighting="trial", estimand="trial")
    title = f"{columns[0].name}, under both estimands"
    effective = effective_count(fit.clusters.sum(fit.solution.objective.weights))
    facts = {"Effective clusters": f"{effective:.1f} for the participant average"}
    facts |= _caveats(fit, columns[0])
    return _side_by_side(*parts).as_estimates(Estimates, fit, description, title, facts=facts)


def _warn_if_counts_stand_alone(fit: Fit) -> None:
    """Warn where rows seem to be whole clusters, whose counts then weight both estimands."""
    amounts = fit.data.membership.amounts
    if list(amounts) != ["sample_weight"] or fit.clusters.sizes.max() > 1:
        return
    if np.ptp(weights := amounts["sample_weight"]) and not (weights % 1).any():
        warn(
            "Every cluster has one row, so sample_weight weights both estimands alike. If it "
            "counts each cluster's members, pass the same numbers as cluster_size= too; the "
            "cluster average is otherwise the participant average.",
            EstimandWarning,
        )


def _caveats(fit: Fit, treatment: Column) -> dict[str, str]:
    """Return the lines of a report that say where the two estimands are not the usual ones."""
    amounts, facts = fit.data.membership.amounts, {}
    if "exposure" in amounts and "cluster_size" not in amounts:
        facts["Rates"] = (
            "clusters count by their exposure under both estimands; for the mean of the clusters' "
            "rates, pass each cluster's total exposure as cluster_size="
        )
    arms = treatment.factor(fit)
    has_covariates = fit.solution.objective.rank > len(arms.labels)
    if "exposure" in amounts and has_covariates:
        facts["Exposure"] = (
            "both arms are averaged over all that was observed; if the treatment changes it, as "
            "where follow-up ends at the event, only a model without covariates gives their rates"
        )
    # Its scores balance y / mu, and not y - mu, so each arm's fitted means need not add up to y.
    if fit.outcome.link == "gamma" and has_covariates:
        facts["Model"] = (
            "with covariates, a Gamma model's means are consistent only if the model is right; a "
            "Poisson model's are so in any parallel trial"
        )
    if not fit.clusters.is_constant_within(arms.codes):
        facts["Design"] = (
            "the treatment varies within clusters, so the consistency that a parallel trial has "
            "under a wrong model does not apply; in a stepped wedge or a crossover, the model "
            "must have the period"
        )
    return facts


def _side_by_side(first: Standardised, second: Standardised) -> Standardised:
    """Return both sets of means, with the estimand as their second index level."""
    arms, *others = first.levels

    def joined(one: Array, other: Array) -> Array:
        """Interleave two arrays whose first axis is the estimates."""
        by_arm = [part.reshape(len(arms.values), -1, *part.shape[1:]) for part in (one, other)]
        return np.concatenate(by_arm, axis=1).reshape(-1, *one.shape[1:])

    def padded(own: Array, is_first: bool) -> Array:
        """Add zeros for the other estimand's means."""
        zeros = np.zeros_like(own)
        return joined(own, zeros) if is_first else joined(zeros, own)

    sources, errors, moments = [], [], []
    for part, is_first in ((first, True), (second, False)):
        (source,) = part.sources
        sources.append(replace(source, gradients=padded(source.gradients, is_first)))
        if part.coskewness is not None:
            errors.append(part.coskewness.errors)
            moments.append([padded(padded(v, is_first).T, is_first).T for v in part.coskewness[1:]])
    coskewness = Coskewness(Skewness.worst_of(errors), *np.sum(moments, axis=0)) if errors else None
    baseline_parts = None
    if first.baseline_parts is not None and second.baseline_parts is not None:
        baseline_parts = joined(first.baseline_parts.T, second.baseline_parts.T).T
    return Standardised(
        levels=[arms, Level("estimand", [*_ESTIMANDS], Role.REPEAT, is_modifier=True), *others],
        offset=first.offset,
        means=joined(first.means, second.means + (second.offset - first.offset)),
        influence=joined(first.influence.T, second.influence.T).T,
        effective_clusters=joined(first.effective_clusters, second.effective_clusters),
        sources=sources,
        coskewness=coskewness,
        baseline_parts=baseline_parts,
        n_members=None if first.n_members is None else joined(first.n_members, first.n_members),
    )


def _gaps(means: Estimates, scale: str, level: float, own_errors: Array) -> pd.DataFrame:
    """Tabulate the cluster-average effects less the participant-average ones, on t(M - 1)."""
    weights, effects = means._on_scale(means._pairs(scale, None)[0], scale)
    influence = nan_where(own_errors, means._inference.covariance.influences(weights))
    (first, second), (of_clusters, of_participants) = np.split(effects, 2), np.hsplit(influence, 2)
    errors = np.linalg.norm(of_clusters - of_participants, axis=0)
    is_zero = errors < _NO_GAP * np.linalg.norm(
        of_clusters, axis=0
    )  # as when all clusters have one size
    gaps, index = (first - second) * ~is_zero, pd.RangeIndex(len(errors))
    df = np.nan if means._description.alpha else means.n_clusters - 1.0
    table = wald_table(gaps, np.where(is_zero, 1, errors), df, level, index)
    table.loc[is_zero, "std_error"] = 0
    table.loc[is_zero, ["ci_low", "ci_high"]] = nan_where(df, 0.0)
    return table if scale == "difference" else exponentiated(table)


def _any_arms(column: Column, fit: Fit) -> list[Any]:
    factor = column.factor(fit)
    if not column.has_levels(fit, factor):
        raise ValueError(
            f"treatment={column.name!r} has {len(factor.labels):,} distinct numbers, which are no "
            "arms. For a dose, use adjusted_means with values=."
        )
    return list(factor.labels)


def _two_arms(column: Column, fit: Fit) -> list[Any]:
    arms = list(column.factor(fit).labels)
    if len(arms) != 2:
        raise ValueError(
            f"treatment={column.name!r} must have exactly two values, but has {len(arms)}: "
            f"{listing(arms)}. Keep two arms, or use trial_means or adjusted_means."
        )
    return arms
