"""Large degrees of freedom of CR2 from the P_ii alone, with a proof that the rest is small.

P_ii needs no adjustment, as B_i cancels in it. The terms between clusters lie between zero and a
bound, and half of that is added. Single precision is ample for this, and twice as fast.
"""

from collections.abc import Iterator

import numpy as np

from skics._core.arrays import Array, cross_product, spans, times, transposed
from skics._sandwich.geometry import WORKSPACE, Batch, Geometry, batches, remembered, standardised

# Degrees of freedom above this may be approximated, to this accuracy.
_LARGE_DF = 200
_ACCURACY = 0.02
# Contrasts this many times longer than their values on the rows would lose single precision.
_MOST_CANCELLING = 1e3


def approximate_df(geometry: Geometry, contrasts: Array) -> Array:
    """Return the df of each of (sets, q, k, rank) sets of contrasts; NaN where that won't do."""
    (n_sets, q, k, _), width = contrasts.shape, len(geometry["q"])
    standard = standardised(geometry, contrasts) @ geometry["map"]
    lengths = np.sqrt(np.trace(geometry["q"]) * (standard**2).sum(axis=(2, 3)).max(axis=1))
    columns = standard.transpose(3, 2, 0, 1).astype(np.float32, "C")
    within, between = np.zeros((2, n_sets))
    all_bounds = remembered(geometry, "bounds", lambda: _cross_bounds(geometry))
    for batch, bounds in zip(batches(geometry, np.float32), all_bounds, strict=True):
        m, n, _ = batch.x.shape
        for sets in spans(n_sets, WORKSPACE // (4 * m * n * q * k)):
            a = times(batch.weighted, columns[:, :, sets].reshape(width, -1))
            a = a.reshape(m, n * k, -1, q)
            traces = entries = np.einsum("mnsa,mnsa->sm", a, a).astype(float) ** 2
            if q > 1:
                a = a.transpose(2, 0, 1, 3)
                entries = _length(transposed(a) @ a if q < k * n else a @ transposed(a)) ** 2
            within[sets] += (traces + entries).sum(axis=1)
            between[sets] += 2 * traces @ bounds
    is_close = (between <= 2 * _ACCURACY * within) & (lengths < _MOST_CANCELLING)
    is_large = q * (q + 1) > _LARGE_DF * (within + between)
    return np.where(is_close & is_large, q * (q + 1) / (within + between / 2), np.nan)


def _cross_bounds(geometry: Geometry) -> list[Array]:
    """Return, by batch, b_i such that the P_il^2 between clusters sum to at most sum(b_i P_ii^2).

    With D = X Y' + Y X' and any positive s_i, Schur's test gives b_i as the largest eigenvalue of
    (D S D)_ii / s_i, over (1 - that of D_ii)^2. A cluster's typical weight is a good s_i.
    """

    def parts() -> Iterator[tuple[Batch, Array, Array]]:
        for batch in batches(geometry, np.float32):
            mixed, own = (np.einsum("mnp,mnp->m", batch.weighted, rows) for rows in batch)
            scales = np.where(own > 0, own, 1) / np.where(own > 0, mixed, 1)
            yield batch, batch.y(geometry["q"].astype(np.float32)), scales

    is_plain, gram, found = not geometry["weighing"], np.zeros((), np.float32), []
    for batch, y, scales in [] if is_plain else parts():
        swapped = np.dstack([y, batch.x]) * np.sqrt(scales)[:, None, None]
        gram = gram + cross_product(swapped.reshape(-1, swapped.shape[2]))
    for batch, y, scales in parts():
        own = spread = _length(batch.leverage(y))  # without weights, D is a projection
        if not is_plain:
            both = np.dstack([batch.x, y])
            spread = _length(times(both, gram) @ transposed(both)) / scales
        found.append(spread / np.maximum(1 - own, 1e-9) ** 2)
    return found


def _length(stack: Array) -> Array:
    """Return each matrix's root sum of squares, which bounds its eigenvalues."""
    return np.sqrt(np.einsum("...ab,...ab->...", stack, stack, dtype=float))
