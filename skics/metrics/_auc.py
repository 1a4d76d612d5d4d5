"""The cluster-weighted area under the ROC curve, with its jackknife error."""

from typing import Any, Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.clusters import Clusters
from skics._core.ties import Ties
from skics._estimates.quantities import Estimate
from skics._estimates.results import TestResult
from skics._estimates.wald import wald_test
from skics._inference.engine import (
    inference_by_jackknife,
)
from skics._inference.scales import IDENTITY, LOGIT
from skics._inputs.keywords import Common, statistic
from skics.metrics._binary import read_binary
from skics.stats._degenerate import why_too_few
from skics.stats._levels import by_level

# Areas come from cumulative sums of weights, which are right to about this.
_ROUNDING = 1e-11


@statistic()
def roc_auc(
    y_true: Data,
    y_score: Data,
    *,
    baseline: Data = None,
    pos_label: Any = None,
    **common: Unpack[Common],
) -> TestResult:
    """Estimate the area under the ROC curve, or compare two scores by it.

    The area is scikit-learn's with the row weights, and its standard error is from the exact
    delete-one-cluster jackknife. The scores are taken as given: it does not allow for fitting them.

    Parameters
    ----------
    {y_true}
    y_score : array-like of shape (n_samples,)
        Higher where a row is likelier to be positive.
    baseline : array-like of shape (n_samples,), default=None
        Other scores of the same rows, to compare with.
    {pos_label}
    {common}

    Returns
    -------
    result : TestResult
        The estimate is the area, which is tested against one half on the logit scale. With a
        ``baseline`` it is the area less the baseline's, tested against zero. The reference is t.

    See Also
    --------
    skics.metrics.diagnostic_accuracy : Sensitivity, specificity and predictive values.
    skics.metrics.calibration : The calibration of predicted probabilities.

    Notes
    -----
    The estimand is :math:`P(S_1 > S_0) + P(S_1 = S_0)/2` for the scores of a positive and a
    negative member, under the row weights. Obuchowski treats the unweighted area; our variance is
    the delete-one-cluster jackknife, with Satterthwaite's degrees of freedom for the two classes
    and an interval on the logit scale. See :ref:`validation`.

    References
    ----------
    {obuchowski_1997}

    Examples
    --------
    >>> from skics import datasets, metrics
    >>> visits = datasets.load_pbc_visits().frame
    >>> result = metrics.roc_auc(visits["stage"] == 4, visits["bili"], groups=visits["id"])
    >>> round(result.estimate, 2), [round(limit, 2) for limit in result.confidence_interval()]
    (0.7, [0.65, 0.74])
    """
    scores = {"y_score": y_score} | ({} if baseline is None else {"baseline": baseline})
    binary = read_binary(y_true, pos_label, common, None, **scores)
    sample, is_positive = binary.sample, binary.is_event
    areas = [_areas(x, is_positive, sample.weights(), sample.clusters) for x in sample.columns]
    values = areas[0] if baseline is None else areas[0] - areas[1]
    inference = inference_by_jackknife(values[1:, None], binary.df_of_classes())
    scale, null = (LOGIT, 0.5) if baseline is None else (IDENTITY, 0.0)
    estimate = Estimate(values[0], inference, scale, null)
    reason = why_too_few(sample, by_level(sample), "y_true")
    if reason is None and not estimate.standard_error > _ROUNDING:
        reason = "the area has no standard error, as leaving out a cluster never changes it"
    return wald_test(estimate, binary.describe("roc_auc"), reason=reason)


def _areas(x: Array, is_positive: Array, weights: Array, clusters: Clusters) -> Array:
    """Return the area, and then the area without each cluster."""
    ties, positive, negative = Ties.exact(x), weights * is_positive, weights * ~is_positive
    positives, negatives = clusters.sum(positive), clusters.sum(negative)
    # The weight of concordant pairs whose positive row, negative row, or both are in a cluster.
    as_positive = clusters.sum(positive * ties.mid_ranks(negative))
    as_negative = clusters.sum(negative * (positives.sum() - ties.mid_ranks(positive)))
    within = (
        ties.within(clusters).mid_ranks(negative)
        - (np.cumsum(negatives) - negatives)[clusters.codes]
    )
    concordant = as_positive.sum() - np.append(
        0, as_positive + as_negative - clusters.sum(positive * within)
    )
    pairs = (positives.sum() - np.append(0, positives)) * (
        negatives.sum() - np.append(0, negatives)
    )
    return np.clip(concordant / np.where(pairs > 0, pairs, np.nan), 0, 1)
