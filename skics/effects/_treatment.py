"""The cluster-average and the participant-average effect of a treatment."""

from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Data, nan_where
from skics._core.checks import check_confidence_level, check_option
from skics._core.docstrings import shared_docs
from skics._core.messages import collect_warnings, listing, warn_once_each
from skics._core.results import exponentiated, wald_table
from skics._core.text import level_text
from skics._estimates.estimates import Estimates, product_index
from skics._estimates.scales import COMPARISONS
from skics._estimators.model import Fit
from skics.effects._setting import Column, find_columns, fit_for_effects
from skics.effects._standardise import standardise

_ROWS = ["cluster_average", "participant_average", "gap"]
# A gap whose error is below this share of an effect's own is zero by construction.
_NO_GAP = 1e-6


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

    Each is a contrast of ``adjusted_means``, the second level against the first, from a fit with
    the matching weighting. The estimator's own ``weighting`` is ignored. A rate is always the
    expected events over the exposure, as only that is unbiased under a wrong model.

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
    level, (columns, apart) = (
        check_confidence_level(confidence_level),
        find_columns(X, [treatment], "treatment", within),
    )
    tables, parts = [], []
    arms: list[Any] = []
    with collect_warnings() as notices:
        for weighting in ("cluster", "observation"):
            fit = fit_for_effects(
                estimator, X, y, {"groups": groups, **fit_params}, weighting=weighting
            )
            arms = arms or _two_arms(columns[0], fit)
            found = standardise(fit, columns, [arms], apart, times, "exposure")
            means = Estimates(quantity="Mean", n_clusters=fit.clusters.count, **found.fields())
            tables.append(means.contrast(scale, None, level))
            weights, estimate = means._on_scale(means._pairs(scale, None)[0], scale)
            errors = tables[-1]["std_error"].to_numpy()
            parts.append((estimate, nan_where(errors, np.nan_to_num(found.influence) @ weights.T)))
    warn_once_each(notices)
    (first, ours), (second, theirs) = parts
    errors, df = np.linalg.norm(ours - theirs, axis=0), fit.clusters.count - 1.0
    is_zero = errors < _NO_GAP * np.linalg.norm(ours, axis=0)  # as when all clusters have one size
    gap = wald_table(
        (first - second) * ~is_zero, np.where(is_zero, 1, errors), df, level, tables[0].index
    )
    gap.loc[is_zero, ["std_error", "ci_low", "ci_high"]] = 0
    table = pd.concat([*tables, gap if scale == "difference" else exponentiated(gap)])
    name = "{}: {} vs {}".format(columns[0].name, *map(level_text, arms[::-1]))
    return table.set_axis(product_index([(name, _ROWS), *found.levels[1:]]))


def _two_arms(column: Column, fit: Fit) -> list[Any]:
    arms = list(column.factor(fit).labels)
    if len(arms) != 2:
        raise ValueError(
            f"treatment={column.name!r} must have exactly two values, but has {len(arms)}: "
            f"{listing(arms)}. Keep two arms, or use adjusted_means."
        )
    return arms
