"""Sensitivity, specificity and the predictive values of a test."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.messages import listing
from skics._estimates.estimates import Estimates, check_size
from skics._estimates.levels import Level, Role
from skics._inference.engine import inference_on_means
from skics._inference.influences import ratios
from skics._inference.scales import KornGraubard
from skics._inputs.containers import column_labels, columns_of
from skics._inputs.formula.operands import plain_levels
from skics._inputs.keywords import Common, looked_up, statistic
from skics._inputs.sample import Factor
from skics._sandwich.types import SANDWICHES
from skics.metrics._binary import Binary, read_binary

# The cells that count for each measure, and those that count against it. A cell's number is twice
# the truth plus the prediction.
_MEASURES = {
    "sensitivity": ([3], [2]),
    "specificity": ([0], [1]),
    "ppv": ([3], [1]),
    "npv": ([0], [2]),
    "accuracy": ([0, 3], [1, 2]),
}


@statistic()
def diagnostic_accuracy(
    y_true: Data,
    y_pred: Data,
    *,
    pos_label: Any = None,
    cov_type: str = "CR2",
    **common: Unpack[Common],
) -> Estimates:
    """Estimate a test's sensitivity, specificity, predictive values and accuracy.

    Each is a ratio of weighted sums, in which rows keep the weights of their whole clusters.

    Parameters
    ----------
    {y_true}
    y_pred : array-like of shape (n_samples,), or a dict or data frame of them
        The labels of ``y_true``, or booleans that are true for the event. Several tests are
        compared in pairs by ``contrast``, which is the clustered form of McNemar's test.
    {pos_label}
    {cr2_by_default}
    {common}

    Returns
    -------
    estimates : Estimates
        Indexed by the test, if there is a dict, and by the measure: ``sensitivity, specificity,
        ppv, npv, accuracy``. The confidence intervals are Korn and Graubard's.

    See Also
    --------
    skics.metrics.roc_auc : The area under the ROC curve.
    skics.metrics.calibration : The calibration of predicted probabilities.

    Notes
    -----
    Each measure :math:`p` is a ratio of weighted sums, with the cluster sandwich variance
    :math:`v`. Its confidence interval is Clopper and Pearson's at the effective sample size
    :math:`p(1 - p)/v`. That size is capped at the effective size of the weights, and multiplied by
    :math:`(z/t)^2`, the squared ratio of the normal and :math:`t` critical values. Under CR2 the
    degrees of freedom are Satterthwaite's.

    References
    ----------
    {korn_1998}

    Examples
    --------
    >>> from skics import datasets, metrics
    >>> visits = datasets.load_pbc_visits().frame
    >>> found = metrics.diagnostic_accuracy(visits.stage == 4, visits.bili > 2, groups=visits.id)
    >>> found.estimate.round(2).tolist()
    [0.61, 0.69, 0.68, 0.62, 0.65]
    """
    check_option("cov_type", cov_type, SANDWICHES)
    if not isinstance(y_pred, Mapping):
        y_pred = looked_up(common, y_pred=y_pred)["y_pred"]
        if (names := column_labels(y_pred)) is not None:
            y_pred = dict(zip(names, columns_of(y_pred), strict=True))
    is_named = isinstance(y_pred, Mapping)
    tests = {f"y_pred[{k!r}]": v for k, v in y_pred.items()} if is_named else {"y_pred": y_pred}
    if not tests or any(test is None for test in tests.values()):
        raise ValueError("y_pred must hold each row's predicted label, for at least one test.")
    binary = read_binary(y_true, pos_label, common, tests)
    sample, is_event = binary.sample, binary.is_event
    clusters, hits, totals, squares = sample.clusters, [], [], []
    squared_weights = sample.weights() * sample.weights_of_members()
    check_size([len(tests), len(_MEASURES)], clusters.count, "Pass fewer tests.")
    for name in tests:
        cells = 4 * clusters.codes + 2 * is_event + _is_positive(sample.factors[name], binary, name)
        sums = np.bincount(cells, sample.weights(), 4 * clusters.count).reshape(-1, 4)
        squares_by_cell = np.bincount(cells % 4, squared_weights, 4)
        for good, bad in _MEASURES.values():
            squares.append(squares_by_cell[[*good, *bad]].sum())
            hits.append(sums[:, good].sum(axis=1))
            totals.append(hits[-1] + sums[:, bad].sum(axis=1))
    values, influence = ratios(np.transpose(hits), np.transpose(totals))
    levels = [Level("test", plain_levels(list(y_pred)), Role.COMPARED)] if is_named else []
    sample_sizes = np.sum(totals, axis=1) ** 2 / np.maximum(squares, 1e-300)
    return Estimates._of(
        "Probability",
        values,
        inference_on_means(influence, np.transpose(totals), cov_type),
        [*levels, Level("measure", list(_MEASURES), Role.REPEAT)],
        [KornGraubard(size) for size in sample_sizes.tolist()],
        binary.describe("diagnostic_accuracy", cov_type),
        title="Diagnostic accuracy",
        why_missing="no row is in the denominator, or those of one cluster only",
    )


def _is_positive(test: Factor, binary: Binary, name: str) -> Array:
    truth = binary.sample.by
    # To Python, True is 1. But booleans are labels of y_true only if it holds booleans too.
    is_flags = isinstance(test.labels[0], bool) and not isinstance(binary.event, bool)
    if set(test.labels) <= set(truth.labels) and not is_flags:
        return np.array([label == binary.event for label in test.labels])[test.codes]
    if not set(test.labels) <= {0, 1}:
        raise ValueError(
            f"{name} must hold the labels of y_true, {listing(truth.labels)}, or booleans; got "
            f"{listing(test.labels, 4)}. For scores, choose a threshold, as in scores > 0.5; or "
            "use roc_auc."
        )
    return np.array(test.labels, dtype=bool)[test.codes]
