"""A model's table as a journal prints it: a heading for each factor, and its levels below."""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from skics._core.names import level_text
from skics._display.rows import KeyedRow
from skics._display.terms import TIMES, Block, Coded, Naming, Part, TermFactor
from skics._display.text import pvalue_text

REFERENCE = "Reference"


def journal_rows(
    cells: pd.DataFrame,
    blocks: list[Block],
    naming: Naming,
    joint_pvalue: Callable[[Block, Any], float],
    of_levels: str | None,
) -> tuple[list[KeyedRow], list[str]]:
    """Lay out the `text_table` of a model's slopes, and name its columns.

    Several outcomes stand side by side; `joint_pvalue` takes one of them, or None. `of_levels` is
    what to call coefficients that compare nothing, if they stand among others.
    """
    outcomes = [None] if cells.index.nlevels == 1 else cells.index.unique(0).tolist()

    def cells_of(column: str, is_tested: bool) -> list[str]:
        keys = (column if outcome is None else (outcome, column) for outcome in outcomes)
        pairs = (cells.loc[key].tolist() for key in keys)
        return [text for estimate, pvalue in pairs for text in (estimate, pvalue * is_tested)]

    rows = []
    for block in blocks:
        key, heading = _key(block), _heading(block, naming, of_levels)
        # A mean or an odds has no null value, so its test is that the levels are alike.
        own = {name: cells_of(name, not block.compares_nothing) for name in block.columns}
        if block.is_single or (block.conditions is None and len(own) == 1):
            rows.append(KeyedRow(key, None, heading, own[block.columns[0]]))
            continue
        is_joint = block.is_whole and len(own) > 1
        pvalues = [pvalue_text(joint_pvalue(block, one)) if is_joint else "" for one in outcomes]
        rows.append(KeyedRow(key, None, heading, [text for p in pvalues for text in ("", p)]))
        if not block.is_curve:
            reference = [REFERENCE, ""] * len(outcomes)
            for level, label, column in _levels(block, naming):
                rows.append(
                    KeyedRow(key, level, label, reference if column is None else own[column])
                )
    heads = [head if k is None else f"{level_text(k)}: {head}" for k in outcomes for head in cells]
    return rows, heads


def _levels(block: Block, naming: Naming) -> Iterator[tuple[Any, str, str | None]]:
    """Yield the key, the label and the column of each row under a heading; a reference has none."""
    if block.conditions is None:
        yield from ((name, naming.labels.get(name, name), name) for name in block.columns)
        return
    rows: list[tuple[list[Part], str | None]] = [(block.term.columns[k], k) for k in block.columns]
    first, *others = block.parts
    if not others and first.coded is Coded.COMPARED and first.factor.text in block.references:
        rows.append(([first._replace(which=block.references[first.factor.text])], None))
        rows.sort(key=lambda row: row[0][0].which)
    for parts, column in rows:
        key = tuple(one.level if one.is_dummy else one.which for one in _in_order(parts))
        yield key, naming.labels.get(column) or naming.column(parts), column


def _heading(block: Block, naming: Naming, of_levels: str | None) -> str:
    """Name what some coefficients estimate, or else give them their own name."""
    if block.conditions is None:
        is_one = len(block.columns) == 1 and bool(block.parts)
        name = block.columns[0] if is_one else block.term.name
        # A bare name, as of a slope, would itself be read as a claim.
        return naming.labels.get(name, name) + " (as coded)" * ("[" not in name)
    is_product = sum(one.coded is not Coded.LEVEL for one in block.parts) > 1
    name_of = naming.operand if is_product else naming.title
    titles = [(one.coded, name_of(one.factor, one.is_of_curve)) for one in block.parts]
    within = " and ".join(title for coded, title in titles if coded is Coded.LEVEL)
    heading = TIMES.join(title for coded, title in titles if coded is not Coded.LEVEL)
    if block.is_single:
        heading = naming.column(block.parts)
    elif not heading:
        heading = f"Combinations of {within}" if len(titles) > 1 else within
    elif within:
        heading += f" within {within}"
    if len(titles) == len(block.term.factors) > 1:
        heading = naming.labels.get(block.term.name, heading)
    remark = ", ".join(map(naming.condition, block.conditions))
    if block.compares_nothing and of_levels is not None:
        remark = f"{of_levels} {remark}".strip()
    return f"{heading} ({remark})" if remark else heading


def _key(block: Block) -> tuple[Any, ...]:
    """Return what rows of other models must share with these to stand beside them."""
    if block.conditions is None:
        return ("own name", block.term.name, *block.columns, *map(_coding, block.term.factors))
    factors = []
    for factor, coded, *_ in _in_order(block.parts):
        # A single factor shows its own reference in each column, but a product cannot.
        has_reference = coded is Coded.COMPARED and len(block.parts) > 1
        reference = block.references.get(factor.text) if has_reference else None
        level = None if reference is None else (factor.levels or [])[reference]
        name = factor.text if coded is Coded.PIECE else factor.name
        # A dummy says which level it is, and a curve shows only its test.
        is_plain = block.is_curve or coded in (Coded.COMPARED, Coded.LEVEL)
        factors.append((name, coded.name, level, None if is_plain else _coding(factor)))
    held = [
        (factor.name, factor.learned if at is None else (factor.levels or [])[at])
        for factor, at in sorted(block.conditions, key=lambda one: one.factor.name)
    ]
    return block.is_single, tuple(factors), tuple(held)


def _coding(factor: TermFactor) -> tuple[Any, ...]:
    """Return what decides the meaning of a factor's columns, beside its text."""
    return factor.learned, *(factor.levels or [])


def _in_order(parts: list[Part]) -> list[Part]:
    """Sort the parts, as a:b and b:a are one term."""
    return sorted(parts, key=lambda one: one.factor.name)
