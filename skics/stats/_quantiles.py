"""Summaries made from the weighted quantile function."""

from typing import Any, Unpack

import numpy as np

from skics._core.arrays import EPS, Data
from skics._core.checks import check_number, check_option
from skics._core.quantiles import distribution, quantile_of
from skics._inputs.keywords import Common, statistic
from skics._inputs.numeric import float_column
from skics._inputs.sample import Columns, Sample
from skics.stats._moments import centred

_METHODS = ("inverted_cdf", "averaged_inverted_cdf")


@statistic()
def quantile(x: Data, q: Data, method: str = "inverted_cdf", **common: Unpack[Common]) -> Any:
    r"""Return the least value at which the weighted distribution function reaches ``q``.

    Parameters
    ----------
    {x_or_table}
    q : float or array-like of shape (n_quantiles,)
        Probabilities from 0 to 1.
    method : {"inverted_cdf", "averaged_inverted_cdf"}, default="inverted_cdf"
        Where the function equals ``q`` over a whole interval, take its lower end or its middle.
    {common}

    Returns
    -------
    value : float or ndarray of shape ([n_quantiles,] [n_columns])
        A Series or DataFrame for a pandas DataFrame.

    See Also
    --------
    skics.stats.median : The weighted median.
    skics.stats.ecdf : The weighted distribution function.

    Notes
    -----
    The estimate is :math:`\min \{t : \hat F(t) \ge q\}`, where
    :math:`\hat F(t) = \sum_{ij} w_{ij} 1(x_{ij} \le t)`.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.quantile([1, 2, 3, 10], [0.25, 0.75], groups=["a", "a", "a", "b"])
    array([ 2., 10.])
    """
    check_option("method", method, _METHODS)
    levels = float_column([q] if np.ndim(q) == 0 else q, "q", "Use probabilities.")
    if ((levels < 0) | (levels > 1)).any():
        raise ValueError(f"q must lie between 0 and 1; got {q!r}. For a quartile, pass 0.25.")
    wanted = levels[0] if np.ndim(q) == 0 else levels
    return Columns.read(x, common).apply(
        lambda sample: quantile_of(sample.x, sample.weights(), wanted, method), levels
    )


@statistic()
def median(x: Data, method: str = "inverted_cdf", **common: Unpack[Common]) -> Any:
    r"""Return the weighted median.

    Parameters
    ----------
    {x_or_table}
    method : {"inverted_cdf", "averaged_inverted_cdf"}, default="inverted_cdf"
        As in ``quantile``. The second agrees with ``numpy.median`` for single-row clusters.
    {common}

    Returns
    -------
    {per_column}

    See Also
    --------
    skics.stats.quantile : Weighted quantiles.
    skics.stats.sign_test : A test of the median.

    Notes
    -----
    The estimate is :math:`\min \{t : \hat F(t) \ge 1/2\}`, where
    :math:`\hat F(t) = \sum_{ij} w_{ij} 1(x_{ij} \le t)`. ``sign_test`` gives its confidence
    interval.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.median([1, 2, 3, 10], groups=["a", "a", "a", "b"])
    3.0
    """
    return quantile(x, 0.5, method, **common)


@statistic()
def trim_mean(x: Data, proportiontocut: float, **common: Unpack[Common]) -> Any:
    r"""Return the mean of the weighted quantile function between two cuts.

    A value that straddles a cut counts in part, where scipy rounds to whole rows.

    Parameters
    ----------
    {x_or_table}
    proportiontocut : float
        The share of weight to cut from each end, from 0 to below 0.5.
    {common}

    Returns
    -------
    {per_column}

    See Also
    --------
    skics.stats.mean : The weighted mean.
    skics.stats.median : The weighted median.
    skics.stats.bootstrap : A confidence interval for any statistic.

    Notes
    -----
    With :math:`\alpha` cut from each end, the estimate is
    :math:`(1 - 2\alpha)^{-1} \int_\alpha^{1 - \alpha} \hat F^{-1}(u)\, du`, where
    :math:`\hat F(t) = \sum_{ij} w_{ij} 1(x_{ij} \le t)`. For continuous data this is the paper's
    trimmed mean. Unlike the paper's form, it stays equivariant under a shift when values are tied.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.trim_mean([0, 2, 4, 100], 0.25, groups=["a", "a", "b", "b"])
    3.0
    """
    cut = check_number("proportiontocut", proportiontocut, 0, 0.5, with_low=True)

    def trimmed(sample: Sample) -> float:
        values, shares = distribution(sample.x, sample.weights())
        inside = np.diff(np.clip(shares, cut, 1 - cut), prepend=cut)
        inside[inside < min(4 * EPS, inside.max())] = 0  # a sliver of a gross outlier would show
        return centred(values[inside > 0], inside[inside > 0] / inside.sum())[0]

    return Columns.read(x, common).apply(trimmed)
