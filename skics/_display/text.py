"""Numbers as a reader of a paper expects them."""

import math
from collections.abc import Collection, Mapping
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


def interval_texts(rows: Array, is_ratio: bool = False) -> list[str]:
    """Write (n, 3) estimates and limits that are of one kind, with the same decimals for all."""
    needed = [_places_for(low, high, is_ratio) for _, low, high in rows]
    shared = max((places for places in needed if places is not None), default=0)
    texts = []
    for (estimate, low, high), places in zip(rows, needed, strict=True):
        if np.isnan([low, high]).any():
            texts.append("not estimable")
            continue
        digits = max(3, decimals((high - low) / 2) - decimals(abs(estimate)) + 2)
        form = f".{digits}g" if places is None else f"z.{shared}f"
        texts.append(f"{estimate:{form}} ({low:{form}} to {high:{form}})")
    return texts


def estimate_texts(table: pd.DataFrame, is_ratio: bool) -> list[str]:
    """Write the rows of a `wald_table`. One with no reference distribution has no interval."""
    texts = interval_texts(table[["estimate", "ci_low", "ci_high"]].to_numpy(), is_ratio)
    estimates, is_bare = table["estimate"].to_numpy(), lacks_reference(table)
    for row in np.flatnonzero(np.isfinite(estimates) & (is_bare | table["ci_low"].isna())):
        texts[row] = _bare_text(estimates[row]) + ("" if is_bare[row] else " (no interval)")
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

    def text(value: float) -> str:
        if np.isfinite(value):
            return f"{value:.{places}f}"
        return NOT_REACHED if value > 0 else NOT_ESTIMABLE

    return [f"{text(median)} ({text(low)} to {text(high)})" for median, low, high in rows]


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
        raise ValueError(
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
