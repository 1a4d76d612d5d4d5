"""Adjusted means, and contrasts between them."""

import itertools
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, triangle_of
from skics._core.checks import check_confidence_level, check_option
from skics._core.docstrings import public, shared_docs
from skics._core.messages import listing
from skics._core.plotting import as_text, axes, wrapped
from skics._core.text import level_text, text_table
from skics._estimators.report import WHOM, WORDING
from skics._inputs.formula.operands import plain_levels
from skics.effects._setting import Setting, fit_for_effects
from skics.effects._standardise import SCALES, Standardised, effects_table, standardise

_SIGNS = {"difference": "-", "ratio": "/", "odds_ratio": "/"}


@public("skics.effects")
@dataclass(frozen=True, repr=False, eq=False)
class AdjustedMeans:
    """The outcome of ``adjusted_means``.

    Attributes
    ----------
    by : str
        The column that was set.
    values : tuple of shape (n_values,)
        What it was set to.
    weighting : str
        That of the model, and so of the means.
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

    by: str
    values: tuple[Any, ...]
    weighting: str
    n_clusters: int
    _standardised: dict[str, Any]
    _quantity: str = "mean"

    @shared_docs
    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the means.

        Parameters
        ----------
        {confidence_level}

        Returns
        -------
        table : DataFrame of shape (n_values, 7)
            The columns of a model's ``summary``, with a row for each value.
        """
        index = pd.Index(self.values, name=self.by)
        return self._table(np.eye(len(index)), "difference", confidence_level, index)

    @shared_docs
    def contrast(
        self, scale: str = "difference", reference: Any = None, confidence_level: float = 0.95
    ) -> pd.DataFrame:
        """Compare the means.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            A ratio is tested on the log scale, where its ``std_error`` stays.
        reference : one of ``values``, or "pairwise", default=None
            What to compare each of the others with; None means the first. Nothing is adjusted for
            the number of comparisons.
        {confidence_level}

        Returns
        -------
        table : DataFrame of shape (n_contrasts, 7)
            The columns of a model's ``summary``.
        """
        check_option("scale", scale, SCALES)
        places = range(len(self.values))
        if reference is None or reference in self.values:
            base = 0 if reference is None else self.values.index(reference)
            pairs = [(base, other) for other in places if other != base]
        elif reference == "pairwise":
            pairs = list(itertools.combinations(places, 2))
        else:
            raise ValueError(
                f"reference must be 'pairwise' or one of {listing(self.values)}; got {reference!r}."
            )
        if not pairs:
            raise ValueError("There is only one mean, so nothing to compare. Pass more values.")
        shown, unit = [level_text(value) for value in self.values], np.eye(len(places))
        names = [f"{shown[second]} {_SIGNS[scale]} {shown[first]}" for first, second in pairs]
        matrix = np.array([unit[second] - unit[first] for first, second in pairs])
        return self._table(matrix, scale, confidence_level, pd.Index(names, name=self.by))

    @shared_docs
    def plot(self, ax: Any = None, *, confidence_level: float = 0.95, **style: Any) -> Any:
        """Draw each mean with its interval.

        Parameters
        ----------
        {ax}
        {confidence_level}
        **style
            Passed to ``Axes.errorbar``, such as ``label`` or ``color``.

        Returns
        -------
        ax : matplotlib Axes
            Where it was drawn.
        """
        estimate, low, high = (
            self.summary(confidence_level)[["estimate", "ci_low", "ci_high"]].to_numpy().T
        )
        ax, is_curve = axes(ax), len(low) > 2 and all(isinstance(v, Real) for v in self.values)
        places = np.array(self.values if is_curve else range(len(low)), dtype=float)
        # Means that are drawn on the same axes stand a little apart.
        shift = 0 if is_curve else 0.08 * len(ax.containers)
        ax.errorbar(
            places + shift,
            estimate,
            [estimate - low, high - estimate],
            **{"fmt": "o", "capsize": 3} | style,
        )
        if not is_curve:
            ax.set_xticks(places, [wrapped(level_text(value)) for value in self.values])
            ax.set_xlim(-0.5, len(low) - 0.5)
        as_text(ax.set_xlabel(self.by), *ax.get_xticklabels() * (not is_curve))
        ax.set_ylabel(f"Adjusted {self._quantity}, with {100 * confidence_level:g}% interval")
        return ax

    def _table(self, matrix: Array, scale: str, level: float, index: pd.Index) -> pd.DataFrame:
        level, standardised = check_confidence_level(level), Standardised(**self._standardised)
        standardised.warn_of_few_clusters()
        return effects_table(*standardised.contrasts(matrix, scale), scale, level, index)

    def __repr__(self) -> str:
        table = text_table(self.summary(), "Mean", 0.95, is_ratio=False).iloc[:, :1]
        cov_type = self._standardised["uncertainty"]["cov_type"]
        title = f"Adjusted means by {self.by}, for {WHOM[self.weighting]}"
        basis = f"{self.n_clusters:,} clusters, {cov_type}"
        return f"{title}\n{basis}\n\n{table.to_string(index_names=False)}"


@shared_docs
def adjusted_means(
    estimator: Any,
    X: Data,
    y: Data = None,
    *,
    by: str | int,
    values: Data = None,
    groups: Data = None,
    **fit_params: Data,
) -> AdjustedMeans:
    """Estimate the mean outcome had every row one value of a column, for each of some values.

    The model is fitted, the column is set, and the predictions are averaged with the weights of
    the fit. The errors allow for the sampling of the covariates as well as of the coefficients.

    Parameters
    ----------
    {effects_estimator}
    {X_y_groups}
    by : str or int
        The name or position of the column of ``X`` to set.
    values : array-like of shape (n_values,), default=None
        What to set it to. None means all that occur, which for numbers must be at most ten.
    {fit_params}

    Returns
    -------
    means : AdjustedMeans
        With ``summary``, ``contrast`` and ``plot``. They are risks for a logistic model, and rates
        per unit of exposure for a Poisson one.

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> model = skics.ClusterWeightedLogisticRegression(formula="I(bili > 3) ~ sex + age")
    >>> means = skics.effects.adjusted_means(model, visits, by="sex", groups="id")
    >>> means.summary()["estimate"].round(2).to_dict()
    {'f': 0.36, 'm': 0.45}
    """
    setting = Setting.of(X, by, "by")
    fit = fit_for_effects(estimator, X, y, {"groups": groups, **fit_params})
    chosen = setting.values(fit, values)
    found = standardise(fit, setting, chosen)
    plain_values = tuple(plain_levels(chosen))
    stored = vars(replace(found, influence=triangle_of(found.influence)))
    return AdjustedMeans(
        setting.name,
        plain_values,
        fit.model.weighting,
        fit.clusters.count,
        stored,
        WORDING[fit.model._layout.link].quantity.lower(),
    )
