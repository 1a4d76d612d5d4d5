"""A model's table as a journal prints it: a heading for each factor, and its levels below."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from skics._core.names import level_text
from skics._display.terms import TIMES, Naming, Term, TermFactor
from skics._display.text import indented, journal_table, pvalue_text

REFERENCE = "Reference"


def journal_layout(
    cells: pd.DataFrame, naming: Naming, joint_pvalue: Callable[[str, Any], float]
) -> pd.DataFrame:
    """Lay out the `text_table` of a model's slopes; several outcomes stand side by side.

    `joint_pvalue` takes the name of a term, and an outcome or None.
    """
    outcomes = [None] if cells.index.nlevels == 1 else cells.index.unique(0).tolist()

    def cells_of(column: str) -> list[str]:
        keys = (column if outcome is None else (outcome, column) for outcome in outcomes)
        return [text for key in keys for text in cells.loc[key]]

    rows = []
    for term in naming.terms:
        is_single = term.columns == [":".join(factor.text for factor in term.factors)]
        heading = naming.within_term(term, term.columns[0]) if is_single else _heading(term, naming)
        heading = naming.labels.get(term.name, heading) if len(term.factors) > 1 else heading
        heading += _conditions(term, naming)
        if is_single:
            rows.append((heading, cells_of(term.columns[0])))
            continue
        pvalues = [pvalue_text(joint_pvalue(term.name, outcome)) for outcome in outcomes]
        rows.append((heading, [text for pvalue in pvalues for text in ("", pvalue)]))
        if term.is_curve:
            continue
        under = [
            (naming.labels.get(column, naming.within_term(term, column)), cells_of(column))
            for column in term.columns
        ]
        first, *others = term.factors
        levels = first.levels or []
        if not others and first.reference is not None and len(term.columns) < len(levels):
            name = naming.level(first, levels[first.reference])
            under.insert(first.reference, (name, [REFERENCE, ""] * len(outcomes)))
        rows += [(indented(label), values) for label, values in under]
    heads = [head if k is None else f"{level_text(k)}: {head}" for k in outcomes for head in cells]
    return journal_table(rows, heads)


def _texts(term: Term) -> frozenset[str]:
    return frozenset(factor.text for factor in term.factors)


def _heading(term: Term, naming: Naming) -> str:
    """Name a term. Where a main effect is absent, it is an effect within each level."""
    margins = {_texts(other) for other in naming.terms}
    inner: list[str] = []
    outer: list[str] = []
    for factor in term.factors:
        lacks_margin = len(term.factors) > 1 and _texts(term) - {factor.text} not in margins
        is_outer = lacks_margin and factor.levels is not None
        (outer if is_outer else inner).append(naming.title(factor, term.is_curve))
    if not inner:
        return "Combinations of " + " and ".join(outer)
    return TIMES.join(inner) + (f" within {' and '.join(outer)}" if outer else "")


def _conditions(term: Term, naming: Naming) -> str:
    """Say where a term that is also part of an interaction holds."""
    others: dict[str, TermFactor] = {}
    for wider in naming.terms:
        if _texts(term) < _texts(wider):
            others |= {one.text: one for one in wider.factors if one.text not in _texts(term)}
    parts = []
    for factor in others.values():
        title = naming.title(factor)
        if factor.levels is None:
            parts.append(f"at {title} = {naming.level(factor, 0)}")
        elif factor.reference is None:  # contrasts that add up to zero
            parts.append(f"averaged over {title}")
        else:
            parts.append(f"at {title} = {naming.level(factor, factor.levels[factor.reference])}")
    return f" ({', '.join(parts)})" if parts else ""
