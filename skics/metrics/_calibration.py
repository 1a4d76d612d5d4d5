"""How well predicted risks agree with what happened."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from skics._core.arrays import Array, Data
from skics._core.checks import check_confidence_level, check_option
from skics._core.distributions import effective_count
from skics._core.docstrings import public, shared_docs
from skics._core.quantiles import quantile_of
from skics._core.storage import storable
from skics._display.axes import axes, legend_above, styled
from skics._estimates.estimates import Estimates
from skics._estimates.levels import Level, Role
from skics._fitting.linear_predictor import LinearPredictor
from skics._fitting.losses import LogisticLoss
from skics._fitting.solver import solve
from skics._inference.engine import inference_on_means
from skics._inference.influences import ratios
from skics._inference.scales import IDENTITY, LOG, LOGIT
from skics._inference.shares import WeightedMeans
from skics._inputs.features import Features
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Sample
from skics._sandwich.influence import Bread, gathered, plain_influences
from skics._sandwich.types import SANDWICHES
from skics.metrics._binary import read_binary

_MEASURES = {"brier": LOGIT, "observed/expected": LOG, "intercept": IDENTITY, "slope": IDENTITY}
# Their values under perfect calibration. The Brier score has none.
PERFECT = [np.nan, 1.0, 0.0, 1.0]
_WHY_MISSING = "the predictions are constant or separate the outcomes, or there is one cluster"
_N_BINS = 10
# The histogram of the predictions has this many bars, and takes this share of the height.
_N_BARS = 100
_BAR_HEIGHT = 0.12


@storable("calibration bins")
class Bins(NamedTuple):
    """The mean prediction in each bin, and its observed risk with what an interval needs."""

    predicted: Array
    observed: Array
    errors: Array
    df: Array
    effective_clusters: Array


@public("skics.metrics")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Calibration(Estimates):
    """The outcome of ``calibration``: ``skics.Estimates`` whose plot is the calibration curve.

    Attributes
    ----------
    quantity : str
        What is estimated.
    n_clusters : int
        The number of clusters.

    Examples
    --------
    >>> from skics import datasets, metrics
    >>> visits = datasets.load_pbc_visits().frame
    >>> risks = visits.bili / (visits.bili + 2)
    >>> metrics.calibration(visits.stage == 4, risks, groups=visits.id).plot().get_xlabel()
    'Predicted risk'
    """

    _bins: Bins
    _bars: Array

    @shared_docs
    def plot(self, ax: Any = None, *, confidence_level: float = 0.95, **style: Any) -> Any:
        """Draw observed against predicted risk in up to ten bins of equal weight.

        Parameters
        ----------
        {ax}
        {confidence_level}
        **style
            Passed to ``Axes.errorbar``, such as ``color``.

        Returns
        -------
        ax : matplotlib Axes
            Where it was drawn.
        """
        level, bins, ax = check_confidence_level(confidence_level), self._bins, axes(ax, (5, 5.2))
        earlier_top = ax.get_xlim()[1] if ax.has_data() else 0
        observed = bins.observed
        low, high = LOGIT.limits(
            observed, bins.errors, bins.df, (1 + level) / 2, bins.effective_clusters
        )
        top = min(
            1.05 * np.nanmax([*high, *observed, (np.flatnonzero(self._bars)[-1] + 1) / _N_BARS]), 1
        )
        heights = _BAR_HEIGHT * top * self._bars / self._bars.max()
        style = styled({"fmt": "o-", "capsize": 2, "markersize": 4, "label": "Observed"}, style)
        drawn = {
            f"Observed, with {100 * level:g}% interval": ax.errorbar(
                bins.predicted, observed, [observed - low, high - observed], **style
            ),
            "Perfect": ax.plot([0, 1], [0, 1], "--", color="0.4", linewidth=0.9)[0],
            "Predictions": ax.stairs(
                heights, np.linspace(0, 1, _N_BARS + 1), fill=True, color="0.8"
            ),
        }
        top = max(top, earlier_top)
        ax.set(xlim=(0, top), ylim=(0, top), xlabel="Predicted risk", ylabel="Observed risk")
        legend_above(ax, drawn, 3)
        return ax


@statistic()
def calibration(
    y_true: Data,
    y_prob: Data,
    *,
    pos_label: Any = None,
    cov_type: str = "CR2",
    **common: Unpack[Common],
) -> Calibration:
    r"""Estimate the Brier score, observed over expected, and the calibration intercept and slope.

    The intercept is that of a logistic model with the predicted log odds as its offset, and the
    slope that of one with them as its column. For those two, a probability of 0 or 1 is moved in by
    half the least distance from 0 or 1 that any other has. The predictions are taken as given.

    Parameters
    ----------
    {y_true}
    y_prob : array-like of shape (n_samples,)
        Each row's predicted probability of the event.
    {pos_label}
    {cr2_by_default}
    {common}

    Returns
    -------
    estimates : Calibration
        Indexed by ``brier, observed/expected, intercept, slope``. Perfect calibration makes the
        last three 1, 0 and 1, and they are tested against those. The Brier score has no test.

    See Also
    --------
    skics.metrics.roc_auc : The area under the ROC curve.

    Notes
    -----
    The intercept is :math:`a` in :math:`\mathrm{logit}\, P(y = 1) = a + \mathrm{logit}\, \hat p`,
    and the slope is :math:`b` in :math:`a + b\, \mathrm{logit}\, \hat p`. All measures use the row
    weights and the cluster sandwich, with Satterthwaite's degrees of freedom under CR2. The
    predictions are taken as fixed.

    References
    ----------
    {van_calster_2016}

    Examples
    --------
    >>> from skics import datasets, metrics
    >>> visits = datasets.load_pbc_visits().frame
    >>> risks = visits.bili / (visits.bili + 2)
    >>> metrics.calibration(visits.stage == 4, risks, groups=visits.id).estimate.index.tolist()
    ['brier', 'observed/expected', 'intercept', 'slope']
    """
    check_option("cov_type", cov_type, SANDWICHES)
    binary = read_binary(y_true, pos_label, common, None, y_prob=y_prob)
    sample, y = binary.sample, binary.is_event
    risks, weights, clusters = sample.x, sample.weights(), sample.clusters
    margins = np.minimum(risks, 1 - risks)
    if margins.min() < 0 or margins.max() == 0:
        raise ValueError(
            f"y_prob must hold probabilities, not all 0 or 1, but runs from {risks.min():g} to "
            f"{risks.max():g}. Pass predict_proba(X)[:, 1]; for labels, use diagnostic_accuracy."
        )
    least = margins[margins > 0].min() / 2
    log_odds = np.copysign(logit(np.maximum(margins, least)), risks - 0.5)
    squares, events, totals, expected = (
        clusters.sum(weights * v) for v in ((y - risks) ** 2, y, 1, risks)
    )
    values, influence = ratios(
        np.column_stack([squares, events]), np.column_stack([totals, expected])
    )
    intercept, slope = _intercept(sample, y, log_odds), _slope(sample, y, log_odds)
    # All four rest on the clusters that hold the rarer outcome.
    effective_clusters = effective_count(np.column_stack([events, (totals - events).clip(0)])).min()
    working = WeightedMeans(np.full((4, 4), 1 / max(binary.df_of_classes(), 1)), np.ones(4))
    influence = np.column_stack([influence, intercept[1], slope[1]])
    parts = np.tile(totals, (4, 1)).T
    return Calibration._of(
        "Estimate",
        np.append(values, [intercept[0], slope[0]]),
        inference_on_means(influence, parts, cov_type, effective_clusters, working),
        [Level("measure", list(_MEASURES), Role.REPEAT)],
        list(_MEASURES.values()),
        binary.describe("calibration", cov_type),
        null=PERFECT,
        title="Calibration",
        why_missing=_WHY_MISSING,
        _bins=_bins(sample, y, cov_type),
        _bars=np.bincount(
            (risks * _N_BARS).astype(np.intp).clip(max=_N_BARS - 1), weights, _N_BARS
        ),
    )


def _intercept(sample: Sample, y: Array, log_odds: Array) -> tuple[float, Array]:
    """Return the shift of the log odds that makes expected events match, and the influences."""
    weights = sample.weights()
    rate = weights @ y
    bracket = logit(rate) - np.array([log_odds.max() + 1, log_odds.min() - 1])
    shift = brentq(lambda a: weights @ expit(a + log_odds) - rate, *bracket, xtol=1e-12)
    fitted = expit(shift + log_odds)
    return shift, sample.clusters.sum(weights * (y - fitted)) / (weights @ (fitted * (1 - fitted)))


def _slope(sample: Sample, y: Array, log_odds: Array) -> tuple[float, Array]:
    features, weights = Features(log_odds[:, None], len(y), 1), sample.weights().copy()
    objective = LinearPredictor.build(features, y.astype(float), weights, LogisticLoss(), True)
    solution = solve(objective, max_iter=100, tol=1e-8)
    if objective.rank < 2 or len(solution.undetermined) or not solution.converged:
        return np.nan, np.full(sample.clusters.count, np.nan)
    slope = solution.objective.coordinates.terms()[1]
    influences = gathered(plain_influences(Bread.of(solution), sample.clusters)).values[:, 0]
    return float(slope @ solution.theta[:, 0]), influences @ slope


def _bins(sample: Sample, y: Array, cov_type: str) -> Bins:
    """Return the mean prediction in each bin, and what the limits of its observed risk need."""
    weights, m = sample.weights(), sample.clusters.count
    edges = quantile_of(sample.x, weights, np.arange(1, _N_BINS) / _N_BINS)
    cells = sample.clusters.codes * _N_BINS + np.searchsorted(edges, sample.x)
    sums = np.array([np.bincount(cells, weights * v, m * _N_BINS) for v in (1, y, sample.x)])
    sums = sums.reshape(3, m, _N_BINS)
    totals, events, expected = sums[:, :, sums[0].any(axis=0)]
    observed, influence = ratios(events, totals)
    inference, each = inference_on_means(influence, totals, cov_type), np.eye(len(observed))
    errors = inference.standard_errors(each)
    predicted = expected.sum(axis=0) / totals.sum(axis=0)
    df = inference.degrees_of_freedom(each, errors)
    return Bins(predicted, observed, errors, df, inference.effective_clusters)
