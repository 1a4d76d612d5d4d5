"""A number in single precision stands for the decimal that it prints as.

Widening it in the usual way would turn 1.2 into 1.2000000477, which is above a threshold of 1.2.
"""

import numpy as np

from skics._core.arrays import CACHE_SIZE, Array, spans

_MANTISSA_BITS, _BIAS = 23, 127
# Powers of ten are exact in double precision up to this one.
_LARGEST_EXACT_POWER = 22
# By the bits of its exponent: the most decimal places whose steps are wider than a float32's.
_SPACING = 2.0 ** (np.arange(256) - _BIAS - _MANTISSA_BITS)
_PLACES = np.ceil(-np.log10(_SPACING)).astype(int) - 1
# Ten to that power, or NaN where it is no exact whole number; those rare sizes go through text.
_SCALES = np.array(
    [float(10**k) if 0 <= k < _LARGEST_EXACT_POWER else np.nan for k in _PLACES.tolist()]
)


def is_narrow(values: Array) -> bool:
    """Tell whether an array holds floats of less than double precision."""
    return values.dtype.kind == "f" and values.dtype.itemsize < 8


def as_decimals(values: Array) -> Array:
    """Return narrow floats as the float64 of their shortest decimals; others as they are."""
    if not is_narrow(values):
        return values
    if values.dtype != np.float32:
        return values.astype(str).astype(float)
    result = np.empty(values.shape)
    flat, out = values.ravel(), result.ravel()
    for span in spans(len(flat), CACHE_SIZE // 8):
        out[span] = _shortest(flat[span])
    return result


def _shortest(values: Array) -> Array:
    """At most one decimal with `_PLACES` reads back as the number; with one more, some does."""
    wide = values.astype(float)
    scales = _SCALES.take((values.view(np.int32) >> _MANTISSA_BITS) & 255)
    coarse = np.rint(wide * scales) / scales
    scales *= 10
    fine = np.rint(wide * scales) / scales
    found = np.where(coarse.astype(np.float32) == values, coarse, fine)
    if len(rest := np.flatnonzero(found.astype(np.float32) != values)):
        found[rest] = wide[rest]
        rest = rest[np.isfinite(wide[rest]) & (wide[rest] != 0)]
        found[rest] = values[rest].astype(str).astype(float)
    return found
