"""Numbers as a reader of a paper expects them."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._core.messages import listing

# Beyond this many digits on either side of the point, use powers of ten.
MOST_DIGITS = 7
FIXED_SPACE = "\N{NO-BREAK SPACE}"
NOT_REACHED = "NR"
NOT_ESTIMABLE = "NE"
# A spreadsheet runs text that starts with one of these.
FORMULA_MARKS = ("=", "+", "-", "@")
LAYOUTS = ("long", "journal")
MINUS = "\N{MINUS SIGN}"
# A double holds this many digits for sure.
ALL_DIGITS = 15
# A number below this share of its spread is the rounding error of a zero.
_ROUNDING = 1e-9
_BARE_WORDS = ("yes", "no", "true", "false", "y", "n")
_NUMBER = rf"[-{MINUS}]?(?:(?:\d[\d,]*)?\.?\d+(?:e[-+{MINUS}]?\d+)?%?|inf)"
_PART = rf"(?:[<>]?{_NUMBER}|{NOT_REACHED}|{NOT_ESTIMABLE})"
_FIGURES = re.compile(rf"{_PART}(?: to {_PART})?(?: \((?:{_PART}(?: to {_PART})?|no interval)\))?")


class UnusedLabelsError(ValueError):
    """No key of some labels applies."""


def is_figures(text: str) -> bool:
    """Tell whether text is a number, perhaps with its limits, spread or share in brackets."""
    return bool(_FIGURES.fullmatch(text))


def is_bare(value: str) -> bool:
    """Tell whether a level, such as "1" or "yes", means nothing without its variable's name."""
    return is_figures(value) or value.casefold() in _BARE_WORDS


def typeset(text: str) -> str:
    """Give figures true minus signs, and leave any other text as it is."""
    return re.sub(r"-(?=[\d.i])", MINUS, text) if is_figures(text) else text


def number_text(value: float, places: int, digits: int = 1, spread: float = 0.0) -> str:
    """Write a number to some decimal places, or to more if those would show too few `digits`.

    One digit is enough that nothing but zero prints as zero. `spread` tells what is zero.
    """
    if not abs(value) > _ROUNDING * spread or math.isinf(value):
        return f"{0.0 if abs(value) < math.inf else value:.{places}f}"
    text = f"{value:.{places}f}"
    if len(text.replace(".", "").lstrip("-0")) < digits and float(text) != value:
        places = digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2])
        if places > MOST_DIGITS:
            return f"{value:.{digits - 1}e}"
    return f"{value:.{places}f}"


def distinct_texts(values: Array, write: Callable[[float, int], str]) -> list[str]:
    """Write numbers with the fewest further digits at which those that differ still do."""
    exact = [float(f"{value:.{ALL_DIGITS - 3}g}") for value in values]
    for more in range(ALL_DIGITS):
        texts = [write(value, more) for value in values]
        if len({*map(float, texts)}) >= len({*exact}):
            break
    return texts


def percent_text(share: float) -> str:
    """Write a share to one place; only none is 0.0%, and only all is 100.0%."""
    text = f"{share:.1%}"
    if text == "0.0%" and share > 0:
        return "<0.1%"
    return ">99.9%" if text == "100.0%" and share < 1 - _ROUNDING else text


def interval_texts(rows: Array, is_ratio: bool = False) -> list[str]:
    """Write (n, 3) estimates and limits that are of one kind, with the same decimals for all."""
    needed = [_places_for(low, high, is_ratio) for _, low, high in rows]
    shared = max((places for places in needed if places is not None), default=0)
    texts = []
    for row, places in zip(rows, needed, strict=True):
        estimate, low, high = row
        if np.isnan([low, high]).any():
            texts.append("not estimable")
            continue
        if places is None:
            digits = max(3, decimals((high - low) / 2) - decimals(abs(estimate)) + 2)
            write = partial(_in_powers, digits)
        else:
            write = partial(_in_places, shared, 1, 0.0 if is_ratio or low > 0 else high - low)
        texts.append("{} ({} to {})".format(*distinct_texts(row, write)))
    return texts


def _in_powers(digits: int, value: float, more: int) -> str:
    return f"{value:.{digits + more}g}"


def _in_places(places: int, digits: int, spread: float, value: float, more: int) -> str:
    return number_text(value, places + more, digits + more // MOST_DIGITS, spread)


def estimate_texts(table: pd.DataFrame, is_ratio: bool) -> list[str]:
    """Write the rows of a `wald_table`. One with no reference distribution has no interval."""
    texts = interval_texts(table[["estimate", "ci_low", "ci_high"]].to_numpy(), is_ratio)
    estimates, is_alone = table["estimate"].to_numpy(), lacks_reference(table)
    for row in np.flatnonzero(np.isfinite(estimates) & (is_alone | table["ci_low"].isna())):
        texts[row] = _bare_text(estimates[row]) + ("" if is_alone[row] else " (no interval)")
    return texts


def lacks_reference(table: pd.DataFrame) -> Array:
    """Tell which rows have a standard error but no degrees of freedom, as under a penalty."""
    shown = table.reindex(columns=["df", "std_error"])
    return (shown["df"].isna() & shown["std_error"].notna()).to_numpy()


def _bare_text(estimate: float) -> str:
    """Show three digits of a number, or all before the point."""
    places = decimals(abs(estimate) / 10)
    is_long = places > MOST_DIGITS or abs(estimate) >= 10**MOST_DIGITS
    return f"{estimate:.3g}" if is_long else f"{estimate:z.{places}f}"


def _places_for(low: float, high: float, is_ratio: bool) -> int | None:
    """Return the decimals that show two digits of the margin; None if powers of ten are needed."""
    places = decimals((high - low) / 2)
    if is_ratio:
        places = max(places, decimals(low), 2 if high < 100 else 0)
    return places if places <= MOST_DIGITS and max(-low, high) < 10**MOST_DIGITS else None


def median_texts(rows: Array) -> list[str]:
    """Write (n, 3) median times and their limits, of which infinite ones were not reached."""
    finite = np.abs(rows[np.isfinite(rows)])
    is_whole = (finite % 1 == 0).all()
    places = 0 if is_whole else decimals(finite.max() / 10)

    def text(row: Array) -> str:
        is_known = np.isfinite(row)
        parts = np.where(row > 0, NOT_REACHED, NOT_ESTIMABLE).astype(object)
        write = partial(_in_places, places, 1 if is_whole else 2, 0.0)
        parts[is_known] = distinct_texts(row[is_known], write)
        return "{} ({} to {})".format(*parts)

    return [text(row) for row in rows]


def quartiles_text(quartiles: Array, places: int) -> str:
    """Write a median and its quartiles, each to two digits at least."""
    low, median, high = distinct_texts(quartiles, partial(_in_places, places, 2, 0.0))
    return f"{median} ({low} to {high})"


def decimals(size: float) -> int:
    """Return how many decimal places show two digits of a number."""
    return max(1 - math.floor(math.log10(size)), 0) if 0 < size < math.inf else 0


def pvalue_text(pvalue: float) -> str:
    """Return a p-value to two places, or three if it is small."""
    if np.isnan(pvalue):
        return ""
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.{3 if pvalue < 0.1 else 2}f}"


def text_table(
    summary: pd.DataFrame, heading: str, level: float, is_ratio: bool, kinds: Any = 0
) -> pd.DataFrame:
    """Turn a `wald_table` into a column of estimates with their intervals, and one of p-values.

    Rows that have the same value in `kinds` share their decimals.
    """
    kinds, texts = np.broadcast_to(kinds, len(summary)), np.empty(len(summary), dtype=object)
    for kind in set(kinds):
        texts[kinds == kind] = estimate_texts(summary[kinds == kind], is_ratio)
    if not lacks_reference(summary).any():
        heading += f" ({100 * level:g}% CI)"
    columns = {
        heading: texts.tolist(),
        "p-value": [pvalue_text(pvalue) for pvalue in summary["pvalue"]],
    }
    return pd.DataFrame(columns, index=summary.index)


def check_labels(labels: Any, keys: Collection[Any]) -> Mapping[Any, str]:
    """Require None, or a dict of text with some of the `keys`.

    One dict may serve all of a paper's tables, so it may hold other keys as well.
    """
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or (labels and not any(key in keys for key in labels)):
        given = listing(labels) if isinstance(labels, Mapping) else labels
        raise (UnusedLabelsError if isinstance(labels, Mapping) else ValueError)(
            f"labels must be a dict whose keys are among {listing(dict.fromkeys(keys), 30)}; "
            f"got {given}."
        )
    return {key: str(text) for key, text in labels.items()}


def journal_table(rows: list[tuple[str, list[str]]], columns: list[str]) -> pd.DataFrame:
    """Tabulate labelled rows. No label starts as a formula does, or a LaTeX option."""

    def guarded(text: str) -> str:
        return FIXED_SPACE * text.startswith((*FORMULA_MARKS, "[")) + text

    cells = [row + [""] * (len(columns) - len(row)) for _, row in rows]
    index = pd.Index([guarded(label) for label, _ in rows], name="Characteristic")
    return pd.DataFrame(cells, index, [guarded(column) for column in columns])


def indented(label: str) -> str:
    """Set a level in under its heading, by spaces that HTML, LaTeX and spreadsheets keep."""
    return 2 * FIXED_SPACE + label
