"""Adjusted means, and contrasts between them."""

from dataclasses import dataclass
from typing import Any, ClassVar

from skics._core.arrays import Data
from skics._core.checks import check_option
from skics._core.docstrings import public, shared_docs
from skics._estimates.estimates import Estimates
from skics.effects._setting import find_columns, fit_for_effects, values_for_each
from skics.effects._standardise import describe_means, standardise


@public("skics.effects")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AdjustedMeans(Estimates):
    """The outcome of ``adjusted_means``: ``skics.Estimates`` that say what was set.

    Attributes
    ----------
    by : str, or tuple of str
        The column or columns that were set.
    values : tuple of shape (n_values,)
        What it was set to; for several columns, a tuple of those.
    weighting : str
        That of the model, and so of the means.
    quantity : str
        What is estimated, such as "Risk".
    n_clusters : int
        The number of clusters.

    Examples
    --------
    >>> import skics
    >>> pups = skics.datasets.load_rat_pups().frame
    >>> model = skics.ClusterWeightedLinearRegression(formula="weight ~ treatment", cov_type="CR2")
    >>> means = skics.effects.adjusted_means(model, pups, by="treatment", groups="litter")
    >>> means.contrast().index.tolist()
    ['High - Control', 'Low - Control']
    """

    by: Any
    values: tuple[Any, ...]
    weighting: str
    _is_adjusted: ClassVar[bool] = True


@shared_docs
def adjusted_means(
    estimator: Any,
    X: Data,
    y: Data = None,
    *,
    by: Any,
    within: str | int | None = None,
    values: Data = None,
    times: Data = None,
    average: str = "members",
    groups: Data = None,
    **fit_params: Data,
) -> AdjustedMeans:
    """Estimate the mean outcome had every row one value of a column, for each of some values.

    The model is fitted, the column is set, and the predictions are averaged with the weights of
    the fit. The standard errors allow for the sampling of both covariates and coefficients.

    Parameters
    ----------
    {effects_estimator}
    {X_y_groups}
    by : str or int, or a list of them
        The name or position of each column of ``X`` to set.
    {within_and_times}
    values : array-like of shape (n_values,), or a dict of them by column, default=None
        What to set ``by`` to. None means all that occur, which for numbers must be at most ten.
    average : {"members", "exposure"}, default="members"
        A Poisson mean is the mean of the rows' rates, or the expected events over the exposure.
    {fit_params}

    Returns
    -------
    means : AdjustedMeans
        Means, risks, rates per unit of exposure, survival, or the probability of each class. The
        index is ``by``, then ``within``, then the time or the class.

    See Also
    --------
    skics.effects.trial_means : Each arm's mean under both estimands of a trial.
    skics.Estimates : Estimates with their contrasts, tests and plots.

    Notes
    -----
    {standardisation_note}

    References
    ----------
    {li_2025}

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> model = skics.ClusterWeightedLogisticRegression(formula="I(bili > 3) ~ sex + age")
    >>> means = skics.effects.adjusted_means(model, visits, by="sex", groups="id")
    >>> means.estimate.round(2).to_dict()
    {'f': 0.36, 'm': 0.45}
    """
    check_option("average", average, ("members", "exposure"))
    (columns, apart), given = find_columns(X, by, "by", within), values_for_each(by, values)
    fit = fit_for_effects(estimator, X, y, {"groups": groups, **fit_params})
    found = standardise(fit, columns, given, apart, times, average)
    names, chosen, *_ = zip(*found.levels[: len(columns)], strict=True)
    return found.as_estimates(
        AdjustedMeans,
        fit,
        describe_means(fit, average),
        " and ".join(names),
        by=names[0] if len(columns) == 1 else names,
        values=tuple(chosen[0] if len(columns) == 1 else map(tuple, chosen)),
        weighting=fit.model.weighting,
    )
