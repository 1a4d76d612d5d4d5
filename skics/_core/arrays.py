"""Array types, constants and memory bounds that the whole package shares."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# An array, a list, or a column or frame of pandas, polars or Arrow.
Data: TypeAlias = Any

EPS = float(np.finfo(np.float64).eps)
# Temporary arrays of about this many numbers stay in the processor's cache.
CACHE_SIZE = 2**17
# How many numbers a large temporary array may hold.
WORKSPACE = 2**22
# From this many terms, eigenvalues cost more than the passes over the rows, and are avoided.
WIDE = 100


def spans(total: int, step: int) -> Iterator[slice]:
    """Cut ``range(total)`` into slices of at most `step`, but at least one."""
    step = max(step, 1)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def block_rows(width: int) -> int:
    """Return how many rows of this width to handle at a time."""
    return min(max(2 * CACHE_SIZE // (width or 1), 1000), 20_000)


def memory_limit() -> float:
    """Return the bytes that one computation may claim: half of what this process may use."""
    if sys.platform == "win32":
        return 8 * 2**30
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_container_limits()]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0) / 2  # "unlimited" is negative


@cache
def _container_limits(root: Path = Path("/")) -> list[int]:
    """Return the memory limits of this process's Linux control groups, and of their parents."""
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            is_version_1, group = "memory" in controllers.split(","), Path(path.lstrip("/"))
            top = root / "sys/fs/cgroup" / ("memory" if is_version_1 else "")
            name = "memory.limit_in_bytes" if is_version_1 else "memory.max"
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # absent, or "max"
                    limits.append(int((top / folder / name).read_text()))
    return limits


class TooLargeError(ValueError):
    """Some work was refused, as its arrays could not fit in memory."""


def check_memory(n_numbers: float, what: str, remedy: str) -> None:
    """Refuse work whose arrays could not fit, before any of them is allocated."""
    needed, limit = 8 * n_numbers, memory_limit()
    if needed > limit:
        raise TooLargeError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, above the limit of "
            f"{limit / 2**30:,.1f} GiB (half of what this process may use). {remedy}"
        )


def check_covariance_size(n_values: int, remedy: str) -> None:
    """Refuse a covariance that, with its working copies, could not fit in memory."""
    check_memory(8.0 * n_values**2, f"A covariance of {n_values:,} values", remedy)


def nan_where(reference: Any, values: Any) -> Array:
    """Return values, but NaN wherever `reference` is."""
    return np.where(np.isnan(reference), np.nan, values)


def running_sum(values: Array) -> Array:
    """Return cumulative sums whose rounding error does not grow with their number."""
    coarse, fine = exactly_summable(values)
    return np.cumsum(coarse) + np.cumsum(fine)


def exactly_summable(values: Array) -> tuple[Array, Array]:
    """Split values into parts on a binary grid, which add up exactly, and tiny remainders."""
    grid = 2.0 ** (np.frexp(np.abs(values).sum())[1] - 51)
    coarse = np.rint(values / grid) * grid
    return coarse, values - coarse


def triangle_of(rows: Array) -> Array:
    """Return the R of a QR decomposition, for a matrix or a stack of them."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def cross_product(values: Array) -> Array:
    """Return the sum of u_i u_i' for (m, k, rank) influences, outcome after outcome."""
    flat = values.reshape(len(values), -1)
    return flat.T @ flat


def times(stack: Array, matrix: Array) -> Array:
    """Multiply each matrix of a stack by one matrix, in a single BLAS call."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], -1)


def transposed(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return stack.swapaxes(-1, -2)


def condense(earlier: Array | None, rows: Array) -> Array:
    """Join (clusters, n, width) stacks, in few rows that have the same cross-products."""
    rows = rows if earlier is None else np.concatenate([earlier, rows], axis=1)
    return triangle_of(rows) if rows.shape[1] > 2 * rows.shape[2] else rows


def with_identity(matrix: Array, n_more: int) -> Array:
    """Extend a linear map to further coordinates, which it leaves as they are."""
    if not n_more:
        return matrix
    n_rows, n_columns = matrix.shape
    extended = np.eye(n_rows + n_more, n_columns + n_more, n_columns - n_rows)
    extended[:n_rows, :n_columns] = matrix
    return extended


def inverse_triangle(upper: Array) -> Array:
    """Invert an upper triangular matrix, by halves: a sixth of the work of a general inverse."""
    half = len(upper) // 2
    if len(upper) < WIDE:
        return np.linalg.inv(upper)
    first, second = inverse_triangle(upper[:half, :half]), inverse_triangle(upper[half:, half:])
    return np.block([[first, -first @ upper[:half, half:] @ second], [upper[half:, :half], second]])


def is_well_conditioned(matrix: Array, ratio: float, least: float = 0.0) -> bool:
    """Tell cheaply that a wide symmetric matrix has no eigenvalue below `ratio` times its largest.

    Nor any below `least`. False means only that its eigenvalues must be looked at.
    """
    if len(matrix) < WIDE:
        return False
    bound = ratio * np.abs(matrix).sum(axis=0).max() + least
    try:
        np.linalg.cholesky(matrix - bound * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def accumulate(values: Array) -> Array:
    """Replace contiguous rows of floats by their running sums, a block at a time for the cache."""
    # Each addition waits for the one before, so two columns as one complex number take no longer.
    even = values[:1].size // 2 * 2
    parts = [values[:, :even].view(complex), values[:, even:]] if even else [values]
    for span in spans(len(values), CACHE_SIZE // 4 // math.prod(values.shape[1:])):
        if span.start:
            values[span.start] += values[span.start - 1]
        for part in parts:
            np.cumsum(part[span], axis=0, out=part[span])
    return values
