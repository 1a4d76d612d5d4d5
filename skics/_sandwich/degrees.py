"""The degrees of freedom of CR2: Satterthwaite's for one contrast, Hotelling's for several.

Both come from two moments of the clusters-by-clusters matrix P. For a contrast c let
a_i = B_i^(-1/2) W_i X_i c and z_i = (X_i' a_i, Y_i' a_i), in the notation of `cr2`. Then
P_il = 1(i = l) a_i' a_l - z_i' swap(z_l): a diagonal less a matrix of low rank, never formed.
"""

import numpy as np

from skics._core.arrays import Array, check_memory, spans, times, transposed
from skics._sandwich.geometry import Batch, Geometry, batches, cross_bounds

# How many numbers a temporary array may hold.
_WORKSPACE = 2**22
# Where a_i' a_i is this many times P_ii, leverage is near 1 and the difference would cancel.
_HIGH_LEVERAGE = 1e3
# Degrees of freedom above this may be approximated, to this accuracy, if the exact ones would take
# more multiplications than a fit, which takes about so many times rows times rank^2; and not few.
_LARGE_DF = 200
_ACCURACY = 0.02
_FIT_WORK = 8
_LITTLE_WORK = 1e8


def satterthwaite_df(geometry: Geometry, contrasts: Array) -> Array:
    """Return trace(P)^2 / sum(P^2) for each of (n, rank) contrasts of one outcome."""
    (n_contrasts, rank), parts = contrasts.shape, []
    if n_contrasts > rank**2 and rank**4 <= _WORKSPACE:
        # Both moments are polynomials in the contrast, so one pass serves any number of them.
        trace, squares = _moments(geometry, np.eye(rank)[None, :, None])
        for span in spans(n_contrasts, _WORKSPACE // rank**2):
            pairs = (contrasts[span, :, None] * contrasts[span, None]).reshape(-1, rank**2)
            second = np.einsum("na,na->n", pairs @ squares.reshape(rank**2, -1), pairs)
            parts.append((pairs @ trace.ravel()) ** 2 / second)
        return np.concatenate(parts)
    df = _approximate_df(geometry, contrasts[:, None, None])
    rest = np.flatnonzero(np.isnan(df))
    largest = max(max(len(batch.x) for batch in batches(geometry)), 10 * rank)
    for span in spans(len(rest), _WORKSPACE // (2 * rank * largest)):
        trace, squares = _moments(geometry, contrasts[rest[span], None, None])
        df[rest[span]] = trace.ravel() ** 2 / squares.ravel()
    return df


def hotelling_df(geometry: Geometry, contrasts: Array) -> float:
    """Return the eta of Pustejovsky and Tipton's HTZ test of (q, k, rank) contrasts."""
    q, remedy = len(contrasts), "Test fewer terms, or use cov_type='CR3'."
    if not np.isnan(df := _approximate_df(geometry, contrasts[None])[0]):
        return float(df)
    check_memory(16.0 * contrasts.size**2 + 4.0 * q**4, f"A CR2 test of {q} terms", remedy)
    trace, squares = (moment[0] for moment in _moments(geometry, contrasts[None]))
    inverse = np.linalg.inv(trace)
    # The summed variances of the entries of the standardised covariance estimate.
    total = sum(
        np.einsum(f"abcd,{pairs}->", squares, inverse, inverse) for pairs in ("ad,bc", "ab,cd")
    )
    return float(q * (q + 1) / total)


def _approximate_df(geometry: Geometry, contrasts: Array) -> Array:
    """Return the df of (sets, q, k, rank) contrasts from the P_ii alone; NaN where that won't do.

    P_ii needs no adjustment, as B_i cancels in it. The terms between clusters lie between zero and
    a bound, and half of that is added.
    """
    (n_sets, q, k, rank), none = contrasts.shape, np.full(len(contrasts), np.nan)
    n_clusters, n_rows = np.sum([(len(b.x), b.x[..., 0].size) for b in batches(geometry)], axis=0)
    work = n_sets * n_clusters * (2.0 * q * k * rank) ** 2
    if "map" not in geometry or work < max(_FIT_WORK * n_rows * rank**2, _LITTLE_WORK):
        return none
    contrasts = contrasts @ geometry["map"]
    trace = np.einsum("sakr,sbkr->sab", contrasts @ geometry["q"], contrasts)
    standard = np.linalg.solve(np.linalg.cholesky(trace), contrasts.reshape(n_sets, q, -1))
    standard, within, between = (
        standard.reshape(n_sets, q * k, -1),
        np.zeros(n_sets),
        np.zeros(n_sets),
    )
    for batch, bounds in zip(batches(geometry), cross_bounds(geometry), strict=True):
        m, n, _ = batch.x.shape
        for sets in spans(n_sets, _WORKSPACE // (4 * m * n * q * k)):
            a = standard[sets].reshape(-1, standard.shape[2]) @ batch.weighted.reshape(m * n, -1).T
            a = a.reshape(-1, q, k, m, n).transpose(0, 3, 1, 2, 4).reshape(-1, m, q, k * n)
            traces = entries = np.einsum("sman,sman->sm", a, a) ** 2
            if q > 1:
                small = a @ transposed(a) if q < k * n else transposed(a) @ a
                entries = np.einsum("smab,smab->sm", small, small)
            within[sets] += (traces + entries).sum(axis=1)
            between[sets] += 2 * traces @ bounds
    is_close = (between <= 2 * _ACCURACY * within) & (q * (q + 1) > _LARGE_DF * (within + between))
    return np.where(is_close, q * (q + 1) / (within + between / 2), none)


def _moments(geometry: Geometry, contrasts: Array) -> tuple[Array, Array]:
    """Return sum_i P_ii[a, b] and sum_il P_il[a, b] P_il[c, d] for (sets, q, k, rank) contrasts."""
    n_sets, q, n_outcomes, _ = contrasts.shape
    width = len(geometry["q"])
    swap = np.roll(np.arange(2 * width * n_outcomes).reshape(n_outcomes, -1), width, axis=1).ravel()
    trace, squares, gram, set_aside = np.zeros(()), np.zeros(()), np.zeros(()), []
    waiting: list[Array] = []
    for number, batch in enumerate(batches(geometry)):
        z, diagonal, low_rank, is_high = _diagonal_parts(geometry, number, batch, contrasts)
        set_aside.append(z[is_high])
        z[is_high], low_rank[:, is_high] = 0, 0
        trace = trace + diagonal.sum(axis=1)
        # The sum over all pairs, below, counts each low-rank diagonal where P_ii belongs.
        squares = squares + transposed(diagonal) @ diagonal - transposed(low_rank) @ low_rank
        # The cross-products of a few clusters cost more to add up than to form.
        waiting.append(z)
        if sum(part.size for part in waiting) > _WORKSPACE or number == len(geometry["x"]) - 1:
            gram, waiting = gram + _grams(np.concatenate(waiting)), []
    squares = squares.reshape(n_sets, q, q, q, q) + _all_pairs(gram, gram, swap)
    if len(z := np.concatenate(set_aside)):
        pairs = np.einsum("isar,lsbr->ilsab", z, z[..., swap])[~np.eye(len(z), dtype=bool)]
        squares += _all_pairs(gram, _grams(z), swap) + _all_pairs(_grams(z), gram, swap)
        squares += np.einsum("psab,pscd->sabcd", pairs, pairs)
    return trace.reshape(n_sets, q, q), squares


def _diagonal_parts(
    geometry: Geometry, number: int, batch: Batch, contrasts: Array
) -> tuple[Array, ...]:
    """Return one batch's z_i, its P_ii and z_i' swap(z_i), and which have high leverage."""
    (n_sets, q, n_outcomes, rank), x, y = contrasts.shape, batch.x, batch.y(geometry["q"])
    columns = contrasts.reshape(-1, rank).T
    if "adjusted" in geometry:
        a = times(geometry["adjusted"][number], columns)
    elif columns.shape[1] > rank:
        a = times(batch.adjusted(y, batch.weighted), geometry["map"].T @ columns)
    else:
        a = batch.adjusted(y, times(batch.weighted, geometry["map"].T @ columns))
    a = transposed(a)
    z = (a @ np.dstack([x, y])).reshape(len(x), n_sets, q, n_outcomes, 2, -1)
    half = np.einsum("msakr,msbkr->smab", z[..., 0, :], z[..., 1, :])
    a = a.reshape(len(x), n_sets, q, -1)
    lengths, low_rank = np.einsum("msan,msbn->smab", a, a), half + transposed(half)
    diagonal, flat = lengths - low_rank, (n_sets, len(x), -1)
    is_high = np.einsum("smaa->sma", lengths - _HIGH_LEVERAGE * diagonal).max(axis=(0, 2)) > 0
    return z.reshape(*z.shape[:3], -1), diagonal.reshape(flat), low_rank.reshape(flat), is_high


def _grams(z: Array) -> Array:
    """Return sum_i z_i z_i' for each set of contrasts."""
    by_set = z.reshape(*z.shape[:2], -1).swapaxes(0, 1)
    return transposed(by_set) @ by_set


def _all_pairs(left: Array, right: Array, swap: Array) -> Array:
    """Sum products of the low-rank parts over all pairs of clusters from two `_grams`."""
    n_sets, q = len(left), left.shape[1] // len(swap)
    shape = (n_sets, q, len(swap), q, len(swap))
    left, swapped = (
        part.transpose(0, 1, 3, 2, 4).reshape(n_sets, q * q, -1)
        for part in (left.reshape(shape), right.reshape(shape)[:, :, swap][..., swap])
    )
    return (left @ transposed(swapped)).reshape(n_sets, q, q, q, q).swapaxes(2, 3)
