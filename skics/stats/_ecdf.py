"""The weighted empirical distribution function."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from skics._core.arrays import Array, Data, running_sum
from skics._core.checks import check_confidence_level
from skics._core.clusters import Clusters
from skics._core.distributions import critical_value
from skics._core.docstrings import public, shared_docs
from skics._core.messages import Phrase, undefined
from skics._core.results import ConfidenceInterval, plain
from skics._core.ties import Ties
from skics._display.axes import DASHES, as_text, axes, steps_with_band, styled
from skics._display.text import check_labels
from skics._inference.advice import warn_about
from skics._inference.concerns import Evidence
from skics._inputs.keywords import Common, statistic
from skics._inputs.numeric import float_points
from skics._inputs.sample import read_sample
from skics.stats._degenerate import ONE_CLUSTER


@public("skics.stats")
@dataclass(frozen=True, eq=False, repr=False)
class ECDFResult:
    """A weighted distribution function, as ``ecdf`` returns it.

    Attributes
    ----------
    quantiles : ndarray of shape (n_values,)
        The distinct values, sorted.
    probabilities : ndarray of shape (n_values,)
        The share of weight at or below each.
    n_clusters : int
        The number of clusters.

    Examples
    --------
    >>> from skics import stats
    >>> stats.ecdf([1, 2, 10], groups=["a", "a", "b"]).evaluate(5)
    0.5
    """

    quantiles: Array
    probabilities: Array
    n_clusters: int
    _codes: Array  # of the sorted rows, as are the next two
    _weights: Array
    _ends: Array
    _name: str | None = None

    def evaluate(self, t: Data) -> Any:
        """Return the share of weight at or below some points.

        Parameters
        ----------
        t : float or array-like
            The points.

        Returns
        -------
        probabilities : float or ndarray, shaped as ``t``
            NaN where ``t`` is NaN.
        """
        points = float_points(t, "t")
        shares = np.append(0, self.probabilities)[np.searchsorted(self.quantiles, points, "right")]
        return plain(np.where(np.isnan(points), np.nan, shares))

    @shared_docs
    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return pointwise normal intervals from CR0 standard errors, clipped to 0 and 1.

        Parameters
        ----------
        {confidence_level}

        Returns
        -------
        low, high : ndarray of shape (n_values,)
            A named tuple, aligned with ``quantiles``.
        """
        return self._limits(confidence_level, "For the share at a value t, use chisquare of x <= t")

    def _limits(self, level: float, remedy: str) -> ConfidenceInterval:
        critical = critical_value((1 + check_confidence_level(level)) / 2)
        if self.n_clusters > 1:
            warn_about(Evidence([Phrase("the distribution")], "CR0", self.n_clusters), remedy)
        margin = critical * self._standard_errors()
        limits = np.clip([self.probabilities - margin, self.probabilities + margin], 0, 1)
        return ConfidenceInterval(*limits)

    @shared_docs
    def plot(
        self,
        ax: Any = None,
        *,
        confidence_level: float | None = 0.95,
        labels: Mapping[Any, str] | None = None,
        **line_style: Any,
    ) -> list[Any]:
        """Draw the function as steps, over its pointwise confidence band.

        Parameters
        ----------
        {labels}
        {step_options}
        """
        remedy = "Pass confidence_level=None, to draw the function without its band"
        band = None if confidence_level is None else self._limits(confidence_level, remedy)
        ax, points = axes(ax), self.quantiles
        pad = 0.03 * (np.ptp(points) or 1)
        start = points[0] / 1.1 if ax.get_xscale() == "log" and points[0] > 0 else points[0] - pad
        x = np.concatenate([[start], points, [points[-1] + pad]])
        name = self._name or "Value"
        shown = check_labels(labels, [name])
        if shown or not ax.get_xlabel():
            as_text(ax.set_xlabel(shown.get(name, name)))
        ax.set_ylabel("Share at or below")
        look = {"label": "ECDF", "linestyle": DASHES[len(ax.lines) % len(DASHES)]}
        return steps_with_band(ax, x, self.evaluate(x), points, band, styled(look, line_style))

    def _standard_errors(self) -> Array:
        """Sweep over the rows, each of which changes one cluster's part of the variance."""
        if self.n_clusters < 2:
            return np.full(len(self.quantiles), undefined(ONE_CLUSTER, "The interval"))
        clusters, weights, share = Clusters(self._codes), self._weights, self.probabilities
        before = clusters.running_sum(weights) - weights
        totals = clusters.sum(weights)
        # The variance is sum_i (s_i - F totals_i)^2, with s_i the weight of cluster i so far.
        squares = running_sum((2 * before + weights) * weights)[self._ends]
        products = running_sum(weights * totals[clusters.codes])[self._ends]
        variance = squares - 2 * share * products + share**2 * (totals @ totals)
        return np.sqrt(np.maximum(variance, 0)) * (share < 1)

    def __repr__(self) -> str:
        return f"ECDFResult({len(self.quantiles)} distinct values, n_clusters={self.n_clusters})"


@statistic()
def ecdf(x: Data, **common: Unpack[Common]) -> ECDFResult:
    r"""Return the weighted empirical distribution function.

    Parameters
    ----------
    {x}
    {common}

    Returns
    -------
    result : ECDFResult
        With ``quantiles``, ``probabilities``, ``evaluate``, ``confidence_interval`` and ``plot``.

    See Also
    --------
    skics.stats.quantile : Weighted quantiles.

    Notes
    -----
    The estimate is :math:`\hat F(t) = \sum_{ij} w_{ij} 1(x_{ij} \le t)`. Its pointwise confidence
    intervals use the CR0 standard error of that mean and the normal distribution.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.ecdf([1, 2, 10], groups=["a", "a", "b"]).probabilities
    array([0.25, 0.5 , 1.  ])
    """
    sample = read_sample(common, x=x)
    weights = sample.weights()
    rows = np.flatnonzero(weights)
    ties = Ties.exact(sample.x[rows])
    rows = rows[ties.order]
    cumulative = running_sum(weights[rows])[ties.ends]
    return ECDFResult(
        sample.x[rows[ties.ends]],
        cumulative / cumulative[-1],
        sample.clusters.count,
        sample.clusters.codes[rows],
        weights[rows],
        ties.ends,
        sample.names[0],
    )
