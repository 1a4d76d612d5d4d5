"""Weighted ranks and signed ranks."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.ties import Ties, signed_ties
from skics._inputs.keywords import Common, statistic
from skics._inputs.sample import Columns, Sample


@statistic()
def rankdata(x: Data, **common: Unpack[Common]) -> Any:
    r"""Return each value's weighted mid-rank, on a scale from 0 to 1.

    It is the share of weight below the value, plus half the share tied with it. Values that differ
    by rounding error alone are tied.

    {ranking}

    See Also
    --------
    skics.stats.signed_rank : Weighted signed ranks.
    skics.stats.ranksums : A comparison of two levels by ranks.

    Notes
    -----
    The rank of :math:`x` is :math:`\{\hat F(x) + \hat F(x-)\}/2`, where
    :math:`\hat F(t) = \sum_{ij} w_{ij} 1(x_{ij} \le t)`.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.rankdata([1, 2, 10], groups=["a", "a", "b"])
    array([0.125, 0.375, 0.75 ])
    """
    return _per_row(x, common, lambda s: Ties.of(s.x).mid_ranks(s.weights()))


@statistic()
def signed_rank(x: Data, **common: Unpack[Common]) -> Any:
    r"""Return each value's sign times the ``rankdata`` of its size. Zeros stay in, with sign 0.

    {ranking}

    See Also
    --------
    skics.stats.rankdata : Weighted mid-ranks.
    skics.stats.wilcoxon : The signed-rank test.

    Notes
    -----
    The signed rank of :math:`x` is :math:`\mathrm{sign}(x) \{\hat G(|x|) + \hat G(|x|-)\}/2`, where
    :math:`\hat G(t) = \sum_{ij} w_{ij} 1(|x_{ij}| \le t)`.

    {weights_note}

    References
    ----------
    {paper}

    Examples
    --------
    >>> from skics import stats
    >>> stats.signed_rank([1, -2, 10], groups=["a", "a", "b"])
    array([ 0.125, -0.375,  0.75 ])
    """

    def signed(sample: Sample) -> Array:
        sign, ties = signed_ties(sample.x, 0.0)
        return sign * ties.mid_ranks(sample.weights())

    return _per_row(x, common, signed)


def _per_row(x: Data, common: Common, rank: Callable[[Sample], Array]) -> Any:
    def in_place(sample: Sample) -> Array:
        result = np.full(len(sample.kept), np.nan)
        result[sample.kept] = rank(sample)
        return result

    columns = Columns.read(x, common)
    return columns.apply(in_place, None if columns.frame is None else columns.frame.index)
