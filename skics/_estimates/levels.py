"""The index levels of estimates, and the comparisons and labels that follow from their roles."""

import itertools
import math
from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array, check_memory
from skics._core.messages import listing
from skics._core.names import level_text
from skics._core.storage import storable
from skics._display.text import check_labels

# From this many times, estimates are drawn as curves.
_TIMES_IN_A_CURVE = 6


@storable("role")
class Role(StrEnum):
    """What an index level is for."""

    COMPARED = "compared"
    SUBGROUP = "subgroup"
    REPEAT = "repeat"  # the same comparison at several times, or of several classes or measures


@storable("level")
class Level(NamedTuple):
    """One level of an index.

    Attributes
    ----------
    is_modifier : for a repeat, whether it makes sense to ask if a contrast changes across it. It
        does for times, but not for classes, whose contrasts add up to zero.
    lacks_term : for a subgroup, whether the model has no term that lets its contrasts differ.
    is_continuous : whether the values are points on a numeric axis, and not categories.
    """

    name: str
    values: list[Any]
    role: Role
    is_modifier: bool = False
    lacks_term: bool = False
    is_continuous: bool = False

    @property
    def is_time(self) -> bool:
        """Whether it holds the times at which a curve is read."""
        return self.name == "time" and self.role is Role.REPEAT

    @property
    def is_curve(self) -> bool:
        """Whether estimates along it are best drawn as a curve."""
        return len(self.values) >= _TIMES_IN_A_CURVE if self.is_time else self.is_continuous


def level_of_times(times: list[float]) -> Level:
    """Return the level for the times at which a curve is read."""
    return Level("time", times, Role.REPEAT, is_modifier=True)


def product_index(levels: Sequence[Sequence[Any]]) -> pd.Index:
    """Return the product of levels, or of pairs of a name and values, each in its own order."""
    if len(levels) == 1:
        return pd.Index(levels[0][1], name=levels[0][0])
    return pd.MultiIndex.from_product([one[1] for one in levels], names=[one[0] for one in levels])


def comparisons(levels: list[Level], reference: Any, sign: str) -> tuple[Array, list[Level]]:
    """Return the matrix that compares the first level's values, and the levels of its rows."""
    compared, *others = levels
    values = compared.values
    if len(values) < 2 or compared.role is Role.REPEAT:
        fault = f"only one value of {compared.name!r}" if len(values) < 2 else "no two of one kind"
        raise ValueError(
            f"These estimates have {fault}, so there is nothing to compare. Pass more values, "
            "several tests, or a column as by=."
        )
    places = range(len(values))
    if reference is None or reference in values:
        base = 0 if reference is None else values.index(reference)
        pairs = [(base, other) for other in places if other != base]
    elif reference == "pairwise":
        pairs = list(itertools.combinations(places, 2))
    else:
        raise ValueError(
            f"reference must be 'pairwise' or one of {listing(values)}; got {reference!r}."
        )
    n_others = math.prod(len(level.values) for level in others)
    check_memory(4.0 * len(pairs) * len(values) * n_others**2, "The contrasts", "Compare fewer.")
    names = [f"{level_text(values[b])} {sign} {level_text(values[a])}" for a, b in pairs]
    unit = np.eye(len(values))
    matrix = np.array([unit[b] - unit[a] for a, b in pairs])
    return np.kron(matrix, np.eye(n_others)), [compared._replace(values=names), *others]


def modifiers(levels: list[Level]) -> list[int]:
    """Return the positions of the levels across which a test of interaction compares contrasts."""
    others = list(enumerate(levels))[1:]
    found = [at for at, level in others if level.role is Role.SUBGROUP]
    found = found or [at for at, one in others if one.is_modifier and len(one.values) > 1][-1:]
    if math.prod(len(levels[at].values) for at in found) < 2:
        raise ValueError(
            f"There is only one comparison of {levels[0].name} for each class, cause or measure, "
            "so no interaction to test. Ask for subgroups, a second column or several times."
        )
    return found


def interactions(levels: list[Level], across: list[int]) -> Array:
    """Return the matrix of differences between contrasts `across` some levels, at each repeat."""
    matrix, of_rows = comparisons(levels, None, "-")
    n_estimates = matrix.shape[1]
    matrix = matrix.reshape(*(len(level.values) for level in of_rows), n_estimates)
    matrix = np.moveaxis(matrix, across, range(len(across)))
    matrix = matrix.reshape(math.prod(matrix.shape[: len(across)]), -1, n_estimates)
    return (matrix[1:] - matrix[0]).reshape(-1, n_estimates)


def labelled(levels: list[Level], labels: Any, others: Sequence[Any] = ()) -> list[Level]:
    """Return the levels as text.

    A key of `labels` is a level's name, or a pair of that and a value. A bare value is the compared
    level's; if that has no such value, it is that of the one level which has. `others` holds any
    further keys that the caller reads.
    """
    pairs = [(level.name, value) for level in levels for value in level.values]
    names = [level.name for level in levels]
    shown = dict(check_labels(labels, [*names, *(value for _, value in pairs), *pairs, *others]))
    for key, text in list(shown.items()):
        owners = [level.name for level in levels if key in level.values]
        if len(owners) > 1 and owners[0] != names[0]:
            raise ValueError(
                f"labels has the key {key!r}, which is a value of each of {listing(owners)}. Say "
                f"which is meant, as in {(owners[0], key)!r}."
            )
        if owners:
            shown.setdefault((owners[0], key), text)
    return [
        level._replace(
            name=shown.get(level.name, level.name),
            values=[shown.get((level.name, value), level_text(value)) for value in level.values],
        )
        for level in levels
    ]
