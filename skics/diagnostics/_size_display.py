"""A plot of the outcome, or of residuals, against cluster size."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import is_regressor
from sklearn.utils.validation import check_is_fitted

from skics._core.arrays import Array, Data
from skics._core.checks import check_lengths
from skics._core.clusters import Clusters
from skics._core.distributions import critical_value
from skics._core.docstrings import public, shared_docs
from skics._core.messages import listing
from skics._display.axes import as_text, axes, legend_above
from skics._estimators.base import read_to_judge
from skics._inputs.arguments import AMOUNTS
from skics._inputs.features import DROP_OR_IMPUTE
from skics._inputs.numeric import float_column
from skics._inputs.outcomes import read_labels
from skics._inputs.sample import read_sample

# Beyond this many clusters points would hide one another, so their density is shaded instead.
_ROUNDING = 1e-8
_MOST_POINTS = 3000
_POINT_AREA = 18
_LARGEST_AREA = 500


@public("skics.diagnostics")
class ClusterSizeDisplay:
    """Each cluster's mean against its size, with a trend and the two overall means.

    A sloping trend, and a difference between the means, show that size is informative. Make one
    with ``from_data`` or ``from_estimator``.

    Parameters
    ----------
    sizes : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    means : ndarray of shape (n_clusters,)
        The mean of each cluster.
    ylabel : str, default="Cluster mean"
        The label of the vertical axis.

    Attributes
    ----------
    cluster_mean, observation_mean : float
        The mean over clusters, and the mean over rows.
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    points_, trend_ : matplotlib artists
        The clusters, and the means in bins of size with 95% intervals.

    Examples
    --------
    >>> from skics import datasets, diagnostics
    >>> pbc = datasets.load_pbc_visits()
    >>> display = diagnostics.ClusterSizeDisplay.from_data(pbc.frame["bili"], groups=pbc.groups)
    >>> round(display.cluster_mean, 2), round(display.observation_mean, 2)
    (4.46, 3.67)
    """

    def __init__(self, sizes: Array, means: Array, *, ylabel: str = "Cluster mean") -> None:
        self.sizes = np.asarray(sizes)
        self.means = np.asarray(means)
        self.ylabel = ylabel
        self.cluster_mean = float(self.means.mean())
        self.observation_mean = float(np.average(self.means, weights=self.sizes))

    @classmethod
    @shared_docs
    def from_data(cls, y: Data, *, groups: Data, ax: Any = None, nan_policy: str = "raise") -> Self:
        """Plot an outcome against cluster size.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            The outcome.
        {groups}
        {ax}
        {nan_policy}

        Returns
        -------
        display : ClusterSizeDisplay
            The drawn display.
        """
        name = None if isinstance(y, pd.DataFrame) else getattr(y, "name", None)
        label = f"Cluster mean of {name}" if isinstance(name, str) and name else "Cluster mean"
        sample = read_sample({"groups": groups, "nan_policy": nan_policy}, y=y)
        return cls(sample.clusters.sizes, sample.clusters.mean(sample.x), ylabel=label).plot(ax)

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        X: Data,
        y: Data = None,
        *,
        groups: Data = None,
        ax: Any = None,
        **fit_params: Data,
    ) -> Self:
        """Plot a fitted model's residuals against cluster size.

        Parameters
        ----------
        estimator : fitted regressor or binary classifier
            For a classifier, a residual is the 0/1 outcome less its probability.
        {X_y_groups}
        {ax}
        {fit_params}

        Returns
        -------
        display : ClusterSizeDisplay
            The drawn display.
        """
        check_is_fitted(estimator)
        if unknown := set(fit_params) - {*AMOUNTS, "members"}:
            raise TypeError(f"from_estimator takes no {listing(unknown)}. Leave it out.")
        data = read_to_judge(estimator, X, y, {"groups": groups, **fit_params})
        rows, clusters = data.membership, data.membership.clusters
        if not rows.has_ids:
            raise ValueError("groups is required. Pass the cluster ids, or set groups_column.")
        weights = rows.weights("observation")
        residuals = rows.select(_residuals(estimator, data.matching(X), data.y))
        means = clusters.sum(weights * residuals) / clusters.sum(weights)
        return cls(rows.reported_sizes, means, ylabel="Cluster mean of residuals").plot(ax)

    @shared_docs
    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        {ax}

        Returns
        -------
        display : ClusterSizeDisplay
            This object.
        """
        ax = axes(ax)
        is_log = self.sizes.max() > 20 * np.median(self.sizes) or ax.get_xscale() == "log"
        if is_log:
            ax.set_xscale("log")
        elif ax.get_xscale() == "linear":
            from matplotlib.ticker import MaxNLocator

            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        if len(self.sizes) <= _MOST_POINTS:
            self.points_ = self._scatter(ax)
        else:
            self.points_ = self._shade(ax, is_log)
        self.trend_ = ax.errorbar(
            *self._trend(),
            color="black",
            marker="o",
            markersize=4,
            label="Trend, with 95% intervals",
        )
        # A mean of residuals may be zero but for rounding.
        shown = np.array([self.cluster_mean, self.observation_mean])
        shown[np.abs(shown) < _ROUNDING * np.abs(self.means).max()] = 0
        ax.axhline(self.cluster_mean, color="C0", label=f"Mean over clusters: {shown[0]:.3g}")
        ax.axhline(
            self.observation_mean,
            color="C1",
            linestyle="--",
            label=f"Mean over rows: {shown[1]:.3g}",
        )
        as_text(ax.set_xlabel("Cluster size"), ax.set_ylabel(self.ylabel))
        handles, names = ax.get_legend_handles_labels()
        legend_above(ax, dict(zip(names, handles, strict=True)), 2)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _scatter(self, ax: Any) -> Any:
        """Draw each cluster. Where several coincide, the point's area shows how many."""
        places = np.column_stack([self.sizes, self.means.astype(np.float32)])
        _, first, counts = np.unique(places, axis=0, return_index=True, return_counts=True)
        areas = np.zeros(len(places))
        areas[first] = np.maximum(counts * min(_POINT_AREA, _LARGEST_AREA / counts.max()), 6)
        opacity = float(np.clip(8 / np.sqrt(len(counts)), 0.15, 0.6))
        label = "Cluster" if counts.max() == 1 else f"Clusters, up to {counts.max()} a point"
        return ax.scatter(
            self.sizes, self.means, s=areas, c="0.45", alpha=opacity, linewidths=0, label=label
        )

    def _trend(self) -> tuple[Array, Array, Array]:
        """Return the mean size, the mean and its margin in bins of about equally many clusters."""
        n_bins = int(np.clip(np.sqrt(len(self.sizes)) / 1.5, 1, 20))
        ordered = np.sort(self.sizes)
        middles = (
            np.searchsorted(ordered, self.sizes) + np.searchsorted(ordered, self.sizes, "right")
        ) / 2
        bins = Clusters((middles * n_bins / len(ordered)).astype(np.intp))
        means = bins.mean(self.means)
        df = np.where(bins.sizes > 2, bins.sizes - 1, np.nan)
        errors = np.sqrt(bins.sum((self.means - means[bins.codes]) ** 2) / df / bins.sizes)
        return bins.mean(self.sizes), means, critical_value(0.975, df) * errors

    def _shade(self, ax: Any, is_log: bool) -> Any:
        spacing = np.geomspace if is_log else np.linspace
        low, high = self.sizes.min(), self.sizes.max() + 1
        steps = (
            spacing(low, high, 61)
            if is_log
            else np.arange(low, high + (step := -((low - high) // 60)), step)
        )
        # A few wild clusters must not flatten the picture; they are counted in the outer rows.
        means = np.clip(self.means, *np.quantile(self.means, [0.0005, 0.9995]))
        counts, x, y = np.histogram2d(self.sizes, means, [np.unique(np.round(steps)) - 0.5, 60])
        mesh = ax.pcolormesh(
            x,
            y,
            np.ma.masked_equal(counts.T, 0),
            cmap="Greys",
            norm="log",
            alpha=0.55,
            rasterized=True,
        )
        ax.figure.colorbar(mesh, ax=ax, label="Clusters")
        return mesh


def _residuals(estimator: Any, X: Data, y: Data) -> Array:
    if is_regressor(estimator):
        observed, fitted = float_column(y, "y", DROP_OR_IMPUTE), np.ravel(estimator.predict(X))
        check_lengths(X=len(fitted), y=len(observed))
        return observed - fitted
    if len(getattr(estimator, "classes_", ())) != 2 or not hasattr(estimator, "predict_proba"):
        raise ValueError(
            "estimator must be a regressor, or a binary classifier with predict_proba."
        )
    fitted = estimator.predict_proba(X)[:, 1]
    return (read_labels(y, len(fitted)) == estimator.classes_[1]) - fitted
