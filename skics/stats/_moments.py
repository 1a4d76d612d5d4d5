"""Weighted means, variances and covariances."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, check_covariance_size
from skics._core.clusters import Clusters
from skics._core.ties import is_constant
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Columns, Sample
from skics.stats._degenerate import ONE_CLUSTER, undefined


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
    """Return the weighted mean: by default, the mean of the clusters' means.

    {column_summary}

    {functional_notes}

    Examples
    --------
    >>> from skics import stats
    >>> stats.mean([1, 2, 3, 10], groups=["a", "a", "a", "b"])
    6.0
    """
    return Columns.read(x, common).apply(lambda sample: centred(sample.x, sample.weights())[0])


@statistic()
def var(x: Data, **common: Unpack[Common]) -> Any:
    """Return the weighted variance about the weighted mean, with no small-sample factor.

    {column_summary}

    {functional_notes}

    Examples
    --------
    >>> from skics import stats
    >>> stats.var([1, 3, 10], groups=["a", "a", "b"])
    16.5
    """
    return Columns.read(x, common).apply(variance_of)


@statistic()
def std(x: Data, **common: Unpack[Common]) -> Any:
    """Return the square root of ``var``.

    {column_summary}

    {functional_notes}

    Examples
    --------
    >>> from skics import stats
    >>> stats.std([2, 2, 10], groups=["a", "a", "b"])
    4.0
    """
    return var(x, **common) ** 0.5


@statistic()
def sem(x: Data, **common: Unpack[Common]) -> Any:
    """Return the cluster-robust (CR0) standard error of ``mean``.

    {column_summary}

    {functional_notes}

    Examples
    --------
    >>> from skics import stats
    >>> round(stats.sem([1, 3, 10], groups=["a", "a", "b"]), 3)
    2.828
    """
    return Columns.read(x, common).apply(sem_of)


@statistic()
def cov(X: Data, **common: Unpack[Common]) -> Any:
    """Return the weighted covariance of columns, about their weighted means.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_columns)
        Variables are columns, unlike in ``numpy.cov``. Only complete rows can be used.
    {common}

    Returns
    -------
    covariance : ndarray or DataFrame of shape (n_columns, n_columns)
        A DataFrame for a pandas DataFrame; a float for a 1-D ``X``.

    {functional_notes}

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
    """Return ``cov`` scaled to correlations.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_columns)
        Variables are columns, unlike in ``numpy.corrcoef``. Only complete rows can be used.
    {common}

    Returns
    -------
    correlation : ndarray or DataFrame of shape (n_columns, n_columns)
        A DataFrame for a pandas DataFrame; a float for a 1-D ``X``.

    {functional_notes}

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
