"""Turn text into levels."""

from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.messages import listing, warn
from skics._inputs.formula.expressions import Declared
from skics._inputs.formula.operands import plain_levels, unfitted_level
from skics._inputs.ids import MISSING, encode, factorize, plain_word, warn_of_lookalikes
from skics.exceptions import DegenerateDataWarning

# A bound, such as "<65", is no number: it is as often the name of a band.
_NUMBER = r"\s*[-+\u2212(]?[$€£]?\s*[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?[%$€£)-]?\s*"
# A factor with more levels than both of these is an id or a measurement.
_MANY_LEVELS = 20
_SHARE_OF_ROWS = 0.8


def is_factor(values: Any) -> bool:
    """Tell whether evaluated values are levels, not numbers."""
    dtype = None if isinstance(values, pd.DataFrame) else getattr(values, "dtype", None)
    return isinstance(values, Declared) or (dtype is not None and dtype.kind in "OUST")


def refuse_numbers_as_text(values: Data, name: str, remedy: str = "") -> None:
    """Refuse text that is mostly numbers, which would otherwise give a dummy for each."""
    if not is_factor(values) or isinstance(values.dtype, pd.CategoricalDtype):
        return
    counts = pd.Series(values).value_counts(sort=False)
    texts = pd.Series([str(value) for value in counts.index], dtype=object)
    is_number = texts.str.fullmatch(_NUMBER).to_numpy(bool)
    if len(texts) <= _MANY_LEVELS and _are_codes(texts):
        return
    is_mostly_numbers = 2 * counts[is_number].sum() > counts.sum()
    # Most values of an assay may lie below its limit, but most of its distinct ones are numbers.
    has_limit = texts.str.fullmatch(r"\s*[<>=~≤≥]+" + _NUMBER).any()
    is_assay = has_limit and 2 * is_number.sum() > len(texts)
    if is_mostly_numbers or is_assay or is_number.sum() > _MANY_LEVELS:
        unreadable = texts[pd.to_numeric(texts, errors="coerce").isna()]
        raise ValueError(
            f"{name} holds numbers as text, such as {[*unreadable, *texts][0]!r}. Convert it with "
            f"pandas.to_numeric, or give read_csv the right decimal= or na_values=.{remedy}"
        )


def _are_codes(texts: pd.Series) -> bool:
    """Tell labels such as "01" and "7p" from numbers, which have no leading zero or last letter."""
    return bool(
        texts.str.fullmatch(r"\d+[A-Za-z]?").all() and not texts.str.fullmatch(r"0|[1-9]\d*").all()
    )


def warn_of_compared_levels(column: pd.Series, compared: list[Any], name: str) -> None:
    """Warn if a comparison with some levels finds no row, or misses rows that look the same."""
    if column.dtype.kind in "mM" or pd.api.types.infer_dtype(column) == "date":
        return  # text stands for a time there
    levels = factorize(column)[1].tolist()
    found = {plain_word(one): one for one in compared if isinstance(one, str) and one in levels}
    missed = (one for one in levels if isinstance(one, str) and one not in compared)
    if slips := [one for one in missed if plain_word(one) in found]:
        warn_of_lookalikes(name, *sorted([slips[0], found[plain_word(slips[0])]]))
    if absent := [level for level in dict.fromkeys(compared) if level not in levels]:
        warn(
            f"In formula, no row has the level {listing(absent)}. {name} holds {listing(levels)}. "
            "Check the spelling, or leave the level out.",
            DegenerateDataWarning,
        )


def read_factor(values: Data, name: str) -> tuple[Array, list[Any]]:
    """Return codes and the levels that occur, in a Categorical's order or else sorted."""
    codes, distinct = encode(values, name, "Drop those rows.", are_levels=True)
    if len(distinct) > max(_MANY_LEVELS, _SHARE_OF_ROWS * len(codes)):
        raise ValueError(
            f"{name} has {len(distinct):,} levels in {len(codes):,} rows, so nearly every row "
            "has a level of its own. If it is an id, leave it out of formula; or merge levels."
        )
    return codes, plain_levels(distinct)


def learn_levels(declared: Declared, name: str) -> list[Any]:
    """Return the levels of a factor in a formula, in any order that C(...) declares."""
    levels = read_factor(declared.data, name)[1]
    if declared.levels is not None and (
        unlisted := [v for v in levels if v not in declared.levels]
    ):
        raise ValueError(f"{name} has the level {listing(unlisted)}, which levels= lacks. Add it.")
    if len(set(map(str, levels))) < len(levels):
        raise ValueError(
            f"{name} has levels that read the same, as 7 and '7' do. Give it one type."
        )
    if len(levels) == 1:
        warn(
            f"{name} has only one level, {levels[0]!r}, so there is nothing to compare. Drop it.",
            DegenerateDataWarning,
        )
    return levels if declared.levels is None else [v for v in declared.levels if v in levels]


def as_levels(values: Data, levels: list[Any], name: str) -> pd.Series:
    """Return values as a Categorical of exactly these levels."""
    codes, distinct = factorize(values)
    place = {level: at for at, level in enumerate(levels)}
    for level, at in list(place.items()):  # a float32 still matches its own widened value
        if isinstance(level, float) and abs(level) < 1e30 and float(np.float32(level)) == level:
            place.setdefault(float(str(np.float32(level))), at)
    if unknown := [level for level in plain_levels(distinct) if level not in place]:
        raise unfitted_level(name, unknown, levels)
    if (codes == MISSING).any():
        raise ValueError(f"{name} is missing in {np.sum(codes == MISSING)} row(s). Drop them.")
    codes = np.array([place[level] for level in plain_levels(distinct)])[codes]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))
