"""Numbers as a reader of a paper expects them."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skics._core.messages import listing

# Beyond this many digits on either side of the point, use powers of ten.
_MOST_DIGITS = 7
_FIXED_SPACE = "\N{NO-BREAK SPACE}"
LAYOUTS = ("long", "journal")


def interval_text(estimate: float, low: float, high: float, is_ratio: bool = False) -> str:
    """Return text such as "1.31 (0.92 to 1.86)", with two digits of the margin."""
    if np.isnan([low, high]).any():
        return "not estimable"
    sizes = [(high - low) / 2, *([low] if is_ratio else [])]
    places = max(decimals(size) for size in sizes)
    places = max(places, 2) if is_ratio and high < 100 else places
    is_plain = places <= _MOST_DIGITS and max(-low, high) < 10**_MOST_DIGITS
    digits = max(3, decimals(sizes[0]) - decimals(abs(estimate)) + 2)
    form = f"z.{places}f" if is_plain else f".{digits}g"
    return f"{estimate:{form}} ({low:{form}} to {high:{form}})"


def decimals(size: float) -> int:
    """Return how many decimal places show two digits of a number."""
    return max(1 - math.floor(math.log10(size)), 0) if 0 < size < math.inf else 0


def pvalue_text(pvalue: float) -> str:
    """Return a p-value to two places, or three if it is small."""
    if np.isnan(pvalue):
        return ""
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.{3 if pvalue < 0.1 else 2}f}"


def text_table(summary: pd.DataFrame, heading: str, level: float, is_ratio: bool) -> pd.DataFrame:
    """Turn a `wald_table` into a column of estimates with their intervals, and one of p-values."""
    rows = summary[["estimate", "ci_low", "ci_high"]].to_numpy()
    columns = {
        f"{heading} ({100 * level:g}% CI)": [interval_text(a, b, c, is_ratio) for a, b, c in rows],
        "p-value": [pvalue_text(pvalue) for pvalue in summary["pvalue"]],
    }
    return pd.DataFrame(columns, index=summary.index)


def check_labels(labels: Any, names: Collection[Any]) -> Mapping[Any, str]:
    """Require a dict whose keys are among the names, or None."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or any(name not in names for name in labels):
        given = (
            listing(k for k in labels if k not in names) if isinstance(labels, Mapping) else labels
        )
        raise ValueError(
            f"labels must be a dict whose keys are among {listing(dict.fromkeys(names), 30)}; "
            f"got {given}."
        )
    return labels


def relabelled(summary: pd.DataFrame, labels: Any) -> pd.DataFrame:
    """Rename the terms of a table."""
    names = summary.index.get_level_values("term")
    return summary.rename(index=check_labels(labels, names), level="term")


def journal_table(rows: list[tuple[str, list[str]]], columns: list[str]) -> pd.DataFrame:
    """Tabulate labelled rows. No label starts as a formula does, or a LaTeX option."""

    def guarded(text: str) -> str:
        return _FIXED_SPACE * text.startswith(("=", "+", "-", "@", "[")) + text

    cells = [row + [""] * (len(columns) - len(row)) for _, row in rows]
    index = pd.Index([guarded(label) for label, _ in rows], name="Characteristic")
    return pd.DataFrame(cells, index, [guarded(column) for column in columns])


def indented(label: str) -> str:
    """Set a level in under its heading, by spaces that HTML, LaTeX and spreadsheets keep."""
    return 2 * _FIXED_SPACE + label
