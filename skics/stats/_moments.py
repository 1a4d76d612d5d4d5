"""Weighted means, variances and covariances."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, check_covariance_size
from skics._core.clusters import Clusters
from skics._core.messages import undefined
from skics._core.ties import is_constant
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Columns, Sample
from skics.stats._degenerate import ONE_CLUSTER


def centred(x: Array, weights: Array) -> tuple[float, Array]:
    """Return the weighted mean and the deviations from it, accurate far from zero too."""
    rough = weights @ x
    deviations = x - rough
    rest = weights @ deviations
    return float(rough + rest), deviations - rest


def variance_of(sample: Sample) -> float:
    """Return the weighted variance of one column."""
    weights = sample.weights()
    return float(weights @ centred(sample.x, weights)[1] ** 2)


def sem_of(sample: Sample) -> float:
    """Return the CR0 standard error of one column's mean."""
    weights = sample.weights()
    return error_of_mean(weights * centred(sample.x, weights)[1], sample.clusters)


def error_of_mean(scores: Array, clusters: Clusters) -> float:
    """Return the same from the rows' weighted deviations."""
    if clusters.count < 2:
        return undefined(ONE_CLUSTER, "The standard error")
    return float(np.linalg.norm(clusters.sum(scores)))


@statistic()
def mean(x: Data, **common: Unpack[Common]) -> Any:
    r"""Return the weighted mean: by default, the mean of the clusters' means.

    {column_summary}

    See Also
    --------
    skics.stats.sem : The standard error of the mean.
    skics.stats.ttest_1samp : A test and a confidence interval for the mean.

    Notes
    -----
    The estimate is :math:`\bar x = \sum_{ij} w_{ij} x_{ij}`.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.mean([1, 2, 3, 10], groups=["a", "a", "a", "b"])
    6.0
    """
    return Columns.read(x, common).apply(lambda sample: centred(sample.x, sample.weights())[0])


@statistic()
def var(x: Data, **common: Unpack[Common]) -> Any:
    r"""Return the weighted variance about the weighted mean, with no small-sample factor.

    {column_summary}

    See Also
    --------
    skics.stats.std : The weighted standard deviation.
    skics.stats.levene : A comparison of dispersions.

    Notes
    -----
    The estimate is :math:`\sum_{ij} w_{ij} (x_{ij} - \bar x)^2`, where :math:`\bar x` is the
    weighted mean. With one row in each cluster, it is numpy's variance with ``ddof=0``.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.var([1, 3, 10], groups=["a", "a", "b"])
    16.5
    """
    return Columns.read(x, common).apply(variance_of)


@statistic()
def std(x: Data, **common: Unpack[Common]) -> Any:
    r"""Return the square root of ``var``.

    {column_summary}

    See Also
    --------
    skics.stats.var : The weighted variance.
    skics.stats.sem : The standard error of the mean.

    Notes
    -----
    The estimate is :math:`\{\sum_{ij} w_{ij} (x_{ij} - \bar x)^2\}^{1/2}`, where :math:`\bar x` is
    the weighted mean.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.std([2, 2, 10], groups=["a", "a", "b"])
    4.0
    """
    return var(x, **common) ** 0.5


@statistic()
def sem(x: Data, **common: Unpack[Common]) -> Any:
    r"""Return the cluster-robust (CR0) standard error of ``mean``.

    {column_summary}

    See Also
    --------
    skics.stats.mean : The weighted mean.
    skics.stats.ttest_1samp : A test and a confidence interval for the mean.

    Notes
    -----
    The standard error is :math:`(\sum_i s_i^2)^{1/2}`, where
    :math:`s_i = \sum_j w_{ij} (x_{ij} - \bar x)` is a cluster's score. It has no small-sample
    correction.

    {weights_note}

    References
    ----------
    {paper}
    {liang_1986}

    Examples
    --------
    >>> from skics import stats
    >>> round(stats.sem([1, 3, 10], groups=["a", "a", "b"]), 3)
    2.828
    """
    return Columns.read(x, common).apply(sem_of)


@statistic()
def cov(X: Data, **common: Unpack[Common]) -> Any:
    r"""Return the weighted covariance of columns, about their weighted means.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_columns)
        Variables are columns, unlike in ``numpy.cov``. Only complete rows can be used.
    {common}

    Returns
    -------
    covariance : ndarray or DataFrame of shape (n_columns, n_columns)
        A DataFrame for a pandas DataFrame; a float for a 1-D ``X``.

    See Also
    --------
    skics.stats.corrcoef : A matrix of correlations, without tests.
    skics.stats.var : The weighted variance.

    Notes
    -----
    The estimate is :math:`\sum_{ij} w_{ij} (x_{ij} - \bar x)(x_{ij} - \bar x)'`, with no
    small-sample factor.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.cov([[1, 0], [3, 0], [10, 2]], groups=["a", "a", "b"])
    array([[16.5,  4. ],
           [ 4. ,  1. ]])
    """
    columns = Columns.read(X, common, "X")
    return _square(columns, _covariance(columns)[0])


@statistic()
def corrcoef(X: Data, **common: Unpack[Common]) -> Any:
    r"""Return ``cov`` scaled to correlations.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_columns)
        Variables are columns, unlike in ``numpy.corrcoef``. Only complete rows can be used.
    {common}

    Returns
    -------
    correlation : ndarray or DataFrame of shape (n_columns, n_columns)
        A DataFrame for a pandas DataFrame; a float for a 1-D ``X``.

    See Also
    --------
    skics.stats.cov : The weighted covariance matrix.
    skics.stats.pearsonr : The linear correlation, with a test.

    Notes
    -----
    Each entry is :math:`C_{ab} / (C_{aa} C_{bb})^{1/2}`, where
    :math:`C = \sum_{ij} w_{ij} (x_{ij} - \bar x)(x_{ij} - \bar x)'`.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.corrcoef([[1, 0], [3, 0], [10, 2]], groups=["a", "a", "b"]).round(3)
    array([[1.   , 0.985],
           [0.985, 1.   ]])
    """
    columns = Columns.read(X, common, "X")
    covariance, constant = _covariance(columns)
    deviation = np.sqrt(covariance.diagonal())
    if constant.any():
        label = (columns.labels or range(len(deviation)))[constant.argmax()]
        deviation[constant] = undefined(f"column {label!r} of X is constant", "A correlation")
    correlation = np.clip(covariance / deviation / deviation[:, None], -1, 1)
    np.fill_diagonal(correlation, deviation / deviation)
    return _square(columns, correlation)


def _covariance(columns: Columns) -> tuple[Array, Array]:
    """Return the covariance, and which columns are constant."""
    table = columns.values.reshape(len(columns.values), -1)
    check_covariance_size(table.shape[1], "Pass fewer columns.")
    sample = columns.reading.sample(list(table.T), "X")
    weights = sample.weights()
    scaled = np.array([centred(column, weights)[1] for column in sample.columns]) * np.sqrt(weights)
    return scaled @ scaled.T, np.array([is_constant(c[weights > 0]) for c in sample.columns])


def _square(columns: Columns, matrix: Array) -> Any:
    if columns.frame is not None:
        return pd.DataFrame(matrix, index=columns.frame.columns, columns=columns.frame.columns)
    return matrix if columns.values.ndim == 2 else float(matrix[0, 0])
