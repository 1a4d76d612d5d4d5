"""The cluster-average and the participant-average effect of a treatment."""

from typing import Any, cast

import numpy as np
import pandas as pd

from skics._core.arrays import Data
from skics._core.checks import check_confidence_level, check_option
from skics._core.docstrings import shared_docs
from skics._core.messages import collect_warnings, listing, warn_once_each
from skics._core.text import level_text
from skics._estimators.model import Fit
from skics.effects._setting import Setting, fit_for_effects
from skics.effects._standardise import SCALES, effects_table, standardise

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
    groups: Data = None,
    scale: str = "difference",
    confidence_level: float = 0.95,
    **fit_params: Data,
) -> pd.DataFrame:
    """Estimate a treatment's effect on the average cluster and on the average participant.

    Each is a contrast of ``adjusted_means``, the second level against the first, from a fit with
    the matching weighting. The estimator's own ``weighting`` is ignored.

    Parameters
    ----------
    {effects_estimator}
    {X_y_groups}
    treatment : str or int
        The name or position of a column of ``X`` with two values. It may vary within clusters.
    scale : {"difference", "ratio", "odds_ratio"}, default="difference"
        A ratio is tested on the log scale, where its ``std_error`` stays.
    {confidence_level}
    {fit_params}

    Returns
    -------
    table : DataFrame of shape (3, 7)
        The columns of a model's ``summary``, for ``cluster_average``, ``participant_average`` and
        their ``gap``: the first less the second, or for a ratio the first over the second. The
        name of the index says which levels were compared.

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> model = skics.ClusterWeightedLinearRegression(formula="log_bili ~ trt + age")
    >>> table = skics.effects.treatment_effect(model, visits, treatment="trt", groups="id")
    >>> table.loc[["cluster_average", "gap"], "std_error"].round(1).tolist()
    [0.1, 0.1]
    """
    check_option("scale", scale, SCALES)
    level, setting = check_confidence_level(confidence_level), Setting.of(X, treatment, "treatment")
    parts, arms = [], None
    with collect_warnings() as notices:
        for weighting in ("cluster", "observation"):
            fit = fit_for_effects(
                estimator, X, y, {"groups": groups, **fit_params}, weighting=weighting
            )
            arms = arms or _two_arms(setting, fit)
            found = standardise(fit, setting, arms)
            found.warn_of_few_clusters()
            parts.append(found.contrasts(np.array([[-1.0, 1.0]]), scale))
    warn_once_each(notices)
    estimate, influence, df = (np.hstack(part) for part in zip(*parts, strict=True))
    gap = influence[:, 0] - influence[:, 1]
    is_zero = np.linalg.norm(gap) < _NO_GAP * np.linalg.norm(influence[:, 0])
    first, second = map(level_text, cast(list, arms))
    table = effects_table(
        np.append(estimate, estimate[0] - estimate[1]),
        np.column_stack([influence, influence[:, 0] if is_zero else gap]),
        np.append(df, fit.clusters.count - 1),
        scale,
        level,
        pd.Index(_ROWS, name=f"{setting.name}: {second} vs {first}"),
    )
    if is_zero:  # as when all clusters have one size
        null = float(scale != "difference")
        table.loc["gap"] = [null, 0, 0, fit.clusters.count - 1, 1, null, null]
    return table


def _two_arms(setting: Setting, fit: Fit) -> list[Any]:
    arms = setting.levels(fit)
    if len(arms) != 2:
        raise ValueError(
            f"treatment={setting.name!r} must have exactly two values, but has {len(arms)}: "
            f"{listing(arms)}. Keep two arms, or use adjusted_means."
        )
    return arms
