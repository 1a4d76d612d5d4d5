"""The public call, and how its means are judged and described."""

from typing import Any

import numpy as np

from skics._core.arrays import EPS, Array, Data
from skics._core.checks import check_option
from skics._core.description import Description
from skics._core.distributions import effective_count
from skics._core.docstrings import shared_docs
from skics._core.messages import warn
from skics._core.skewness import Coskewness, Values, skewness_of_errors
from skics._estimates.estimates import check_size
from skics._estimates.levels import Level, Role
from skics._estimators.base import outcome_name, warn_of_arguments_left_out
from skics._estimators.weighted_calls import final_step
from skics._inference.engine import Inference, inference_on_weighted_arms
from skics._inference.influences import InfluenceCovariance, shares_of
from skics._inference.scales import IDENTITY
from skics._inputs.formula.operands import plain_levels
from skics._sandwich.types import COV_TYPES, SANDWICHES
from skics.effects._causal.analysis import Analysis, Question, by_cross_fitting, through_both_fits
from skics.effects._causal.balance import balance_of
from skics.effects._causal.estimator import DoublyRobust
from skics.effects._causal.leaks import warn_of_leaks
from skics.effects._causal.models import Models, name_of
from skics.effects._causal.observed import Observed
from skics.effects._causal.overlap import overlap_biases
from skics.effects._causal.result import CausalMeans
from skics.effects._causal.roles import Roles
from skics.effects._causal.targets import Target
from skics.exceptions import EstimandWarning
from skics.model_selection._candidates import stages_of
from skics.model_selection._compare import as_one_analysis

# A row outside the target keeps this weight, as one of zero would not count in its cluster's size.
_NEGLIGIBLE_WEIGHT = EPS**2
_WHY_MISSING = (
    "a subgroup has an arm in one cluster or in none, or the outcome model needs a combination of "
    "levels that the data lack, that one cluster has or that has no events. Drop an interaction, "
    "or merge rare levels"
)


@shared_docs
def causal_means(
    estimator: Any,
    X: Data,
    y: Data = None,
    *,
    treatment: str | int,
    propensity: Any,
    target: str = "all",
    treated: Any = None,
    within: str | int | None = None,
    cov_type: str = "CR3",
    cv: Any = 5,
    weighting: str | None = None,
    nan_policy: str | None = None,
    groups: Data = None,
    **fit_params: Data,
) -> CausalMeans:
    r"""Estimate the mean outcome under each treatment, where the treatments were not randomised.

    Rows are weighted by their probability of the treatment that they got. With an outcome model
    the estimate is doubly robust: it is consistent if either model is right. Both models are
    fitted with the cluster weights. No weight is clipped or trimmed.

    Parameters
    ----------
    estimator : estimator or None
        The outcome model, which must use the treatment; None for weighting alone. It is cloned.
        The standard errors follow our unpenalised linear, logistic, Poisson and Gamma models
        through their fits. With any other regressor or classifier, both models are cross-fitted.
        One with no formula gets all of ``X`` but the outcome and what other arguments name.
    X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
        The treatment and the covariates.
    y : array-like of shape (n_samples,), or str, default=None
        The outcome or its column's name, unless the formula names it.
    treatment : str or int
        The name or position of the column of ``X`` that holds two or more treatments. It may vary
        within clusters.
    propensity : str or classifier
        The right side of a formula for a logistic model of the treatment, such as "age + sex". Or a
        classifier, which gets the outcome model's covariates, unless it has a formula of its own.
    target : {"all", "treated", "overlap"}, default="all"
        Whom the means describe: everyone, those who got the treatment ``treated``, or the
        population in which every treatment is likely.
    treated : a value of the treatment, default=None
        For ``target="treated"``. It may be left out if the treatment is 0 or 1.
    within : str or int, default=None
        The name or position of a column of ``X`` whose subgroups are averaged apart. Put its
        interactions in the models. Under "omit", a row that lacks it stays in both fits.
    cov_type : {"CR0", "CR1", "CR1S", "CR2", "CR3"}, default="CR3"
        As for the models, whose own is ignored. With "CR2" and "CR3" the degrees of freedom come
        from the clusters' shares of each arm's weight.
    cv : int or splitter, default=5
        The folds of whole clusters for any cross-fitting. An integer means ``ClusterKFold``. A
        splitter that stratifies does so by the treatment.
    weighting : {"cluster", "observation", "first"}, default=None
        That of both models and of the means. None takes the models' own, or else "cluster".
    nan_policy : {"raise", "omit"}, default=None
        "omit" drops the rows that lack a value for either model. None omits if either model would.
    groups : array-like of shape (n_samples,), or str
        Each row's cluster id, or a column's name. Required, unless a model has a ``groups_column``.
    **fit_params
        ``sample_weight``, ``cluster_size``, ``trials``, ``exposure`` or ``members``, as arrays or
        the names of columns. They apply to both models. A rate is averaged over exposure.

    Returns
    -------
    means : CausalMeans
        Means, risks or rates, indexed by the treatment and then by ``within``. ``contrast`` gives
        the effects, and ``balance`` shows what the weights did.

    See Also
    --------
    skics.effects.adjusted_means : Standardised means, from an outcome model alone.
    skics.effects.trial_means : Each arm's mean under both estimands of a trial.
    skics.Estimates : Estimates with their contrasts, tests and plots.

    Notes
    -----
    Let :math:`e_a` be a row's probability of treatment :math:`a`, :math:`m_a` its predicted outcome
    under :math:`a`, and :math:`w` its cluster weight. The tilt :math:`h` is 1 for everyone, the
    probability of the treated level for the treated, and :math:`1 / \sum_a e_a^{-1}` for the
    overlap. Then

    .. math::

        \hat\mu(a) = \frac{\sum w h\, m_a}{\sum w h}
        + \frac{\sum_{A = a} (w h / e_a)(y - m_a)}{\sum_{A = a} w h / e_a}.

    For the treated, the first mean is over the treated rows. :ref:`methods` gives the standard
    errors. The means are causal only if nothing but the covariates confounds the treatment.

    References
    ----------
    {lunceford_2004}
    {li_2018}
    {chernozhukov_2018}

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> model = skics.ClusterWeightedLinearRegression(formula="log_bili ~ hepato + age + albumin")
    >>> means = skics.effects.causal_means(
    ...     model, visits, treatment="hepato", propensity="age + albumin", groups="id",
    ...     nan_policy="omit",
    ... )
    >>> means.contrast().loc["1 - 0", ["estimate", "std_error"]].round(2).tolist()
    [0.7, 0.1]
    """
    Target.check(target, treated)
    check_option("cov_type", cov_type, SANDWICHES)
    arguments = {"groups": groups, **fit_params}
    with as_one_analysis():
        models = Models.read(estimator, propensity, weighting, nan_policy)
        if hasattr(given := final_step(estimator)[1], "_description"):
            warn_of_arguments_left_out(given, arguments, models.weighting)
        roles = Roles.find(models, X, y, arguments, treatment, within).complete(models)
        analyse = by_cross_fitting if models.are_cross_fitted else through_both_fits
        analysis = analyse(models, roles, Question(target, treated, cov_type, cv))
        warn_of_leaks(analysis.means.observed)
        return _result(analysis, models, cov_type)


def _result(analysis: Analysis, models: Models, cov_type: str) -> CausalMeans:
    means, weights = analysis.means, analysis.tilt.of_residuals
    observed, wording = means.observed, means.observed.wording
    levels = [Level(observed.arms.name, plain_levels(observed.arms.labels), Role.COMPARED)]
    if observed.roles.within is not None:
        subgroups = observed.subgroups
        levels.append(Level(subgroups.name, plain_levels(subgroups.labels), Role.SUBGROUP))
    check_size([len(one.values) for one in levels], observed.clusters.count, "Use fewer subgroups.")
    _warn_if_impossible(analysis.values, observed)
    method = "Propensity-weighted" if models.outcome is None else "Doubly robust"
    in_arms = [observed.clusters.sum(observed.weights * weights * got) for got in observed.got]
    inference, probabilities = _inference(analysis, cov_type), analysis.probabilities
    effective = inference.effective_clusters.reshape(len(in_arms), -1)
    biases = overlap_biases(observed, probabilities, analysis.target.h(probabilities), effective)
    return CausalMeans._of(
        wording.quantity,
        analysis.values,
        inference,
        levels,
        wording.scale,
        _description(analysis, models, cov_type),
        null=0.0 if wording.scale == IDENTITY else np.nan,
        offset=means.offset,
        title=f"{method} {wording.quantity.lower()} by {observed.arms.name}",
        facts=_facts(analysis, models),
        n_members=_members_in_cells(observed),
        why_missing=_WHY_MISSING,
        _propensity=observed.lined_up(probabilities.T, np.nan),
        _weights=observed.lined_up(np.maximum(weights, _NEGLIGIBLE_WEIGHT), 0.0),
        _balance=balance_of(observed, weights),
        _effective_in_arms=effective_count(np.transpose(in_arms)),
        _overlap_biases=biases.ravel(),
        _n_at_limit=len(np.unique(observed.rows[weights == 0])),
    )


def _inference(analysis: Analysis, cov_type: str) -> Inference[InfluenceCovariance]:
    observed, parts = analysis.means.observed, analysis.means.of_residuals.parts
    n_members = observed.membership.sizes.sum()
    factor = COV_TYPES[cov_type].factor(observed.clusters.count, n_members, analysis.n_parameters)
    influences, parts = analysis.influences * np.sqrt(factor), parts.reshape(len(parts), -1)
    inference = inference_on_weighted_arms(influences, parts, cov_type)
    return inference.with_coskewness(_coskewness(analysis.means, shares_of(parts)))


def _coskewness(means: DoublyRobust, shares: Array) -> Coskewness:
    """Measure the mean of the residuals, in which each row bears on one estimate."""
    observed, mean = means.observed, means.of_residuals
    residuals = np.einsum("an,an->n", observed.got, mean.deviations)
    errors = skewness_of_errors(observed.y, residuals, observed.clusters)
    if "exposure" in observed.membership.amounts:
        errors = errors._replace(values=Values.RATES)
    z, (cells, n_cells) = mean.weights.sum(axis=0), _cells(observed)
    of_member = z / observed.clusters.members_per_row
    squares, cubes = (np.bincount(cells, z * of_member**k, n_cells) for k in (1, 2))
    return Coskewness(
        errors, np.diag(squares), np.diag(cubes), shares.T @ shares, shares.T**2 @ shares
    )


def _cells(observed: Observed) -> tuple[Array, int]:
    """Return the estimate that each row bears on, if it is in a subgroup; and their number."""
    n_subgroups = len(observed.subgroups.labels)
    cells = observed.arms.codes * n_subgroups + observed.subgroups.codes.clip(0)
    return cells, len(observed.got) * n_subgroups


def _members_in_cells(observed: Observed) -> Array:
    (cells, n_cells), is_counted = _cells(observed), observed.subgroups.codes >= 0
    return observed.membership.count_members(cells[is_counted], n_cells, is_counted)


def _warn_if_impossible(values: Array, observed: Observed) -> None:
    scale, quantity = observed.wording.scale, observed.wording.quantity.lower()
    high = 1 if quantity == "risk" else scale.high
    if len(outside := values[(values < scale.low) | (values > high)]):
        warn(
            f"A doubly robust {quantity} is {outside[0]:.3g}, which is impossible: the outcome "
            "model extrapolates, or rows with large weights have corrected it too far. Use "
            "target='overlap', or estimator=None, whose means lie among the outcomes.",
            EstimandWarning,
        )


def _facts(analysis: Analysis, models: Models) -> dict[str, str]:
    roles = analysis.means.observed.roles
    propensity = name_of(models.propensity)
    if not roles.are_confounders_named:
        link = "whose first step gets" if stages_of(models.propensity)[0] else "on"
        propensity += f", {link} {_names(roles, roles.confounders)}"
    facts = {
        "Target": analysis.target.words,
        "Outcome model": "none" if models.outcome is None else name_of(models.outcome),
        "Propensity model": propensity,
    }
    if analysis.n_splits is not None:
        facts["Cross-fitting"] = f"{analysis.n_splits} folds of whole clusters"
    return facts


def _names(roles: Roles, positions: list[int], most: int = 12) -> str:
    if roles.rows.table.labels is None or len(positions) > most:
        return f"{len(positions):,} column(s)"
    return ", ".join(map(roles.rows.table.label, positions))


def _description(analysis: Analysis, models: Models, cov_type: str) -> Description:
    observed, coding = analysis.means.observed, analysis.coding
    roles, target = observed.roles, analysis.target
    options: dict[str, Any] = {"target": target.name, "treated": target.treated}
    if "exposure" in observed.membership.amounts:
        options["average"] = "exposure"
    return observed.membership.describe(
        "causal_means",
        models.weighting,
        outcome=outcome_name(None, coding) or roles.rows.outcome_name,
        classes=observed.classes,
        log_base=None if coding is None else coding.log_base(),
        learned={} if coding is None else coding.learned(coding.outcomes),
        cov_type=cov_type,
        options=options,
        n_rows=np.count_nonzero(np.bincount(observed.rows)),
        n_omitted=roles.n_given - roles.rows.n_rows,
    )
