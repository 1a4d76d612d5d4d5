"""A model's table as a journal prints it: a heading for each factor, and its levels below."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from skics._core.names import level_text, plain_name
from skics._display.text import check_labels, indented, journal_table, pvalue_text

_TIMES = " \N{MULTIPLICATION SIGN} "
_REFERENCE = "Reference"


def journal_layout(
    model: Any, cells: pd.DataFrame, labels: Any, joint_pvalue: Callable[[list[Any]], float]
) -> pd.DataFrame:
    """Lay out the `text_table` of a model's slopes; several outcomes stand side by side."""
    coding, names = model._coding, model._feature_names()
    outcomes = [None] if cells.index.nlevels == 1 else cells.index.unique(0).tolist()
    terms = {name: ([name], [name]) for name in names}
    if coding is not None:
        pairs = zip(coding.terms, coding.term_columns.items(), strict=True)
        terms = {
            k: ([text for text, kind in term if kind != "literal"], [names[at] for at in v])
            for term, (k, v) in pairs
            if v
        }
    factors = [text for texts, _ in terms.values() for text in texts]
    shown = check_labels(
        labels, [*map(plain_name, factors), *factors, *terms, *model._term_names()]
    )

    def row(name: str) -> list[str]:
        return [text for k in outcomes for text in cells.loc[name if k is None else (k, name)]]

    def title_of(text: str) -> str:
        return shown.get(text, shown.get(plain_name(text), plain_name(text) if coding else text))

    rows, tested = [], model._whole_terms()
    all_terms = [texts for texts, _ in terms.values()]
    for term, (texts, columns) in terms.items():
        titles = [title_of(text) for text in texts]
        title = shown.get(term, _heading(texts, all_terms, title_of, coding))
        title += _conditions(texts, all_terms, title_of, coding)
        if columns == [":".join(texts)]:
            rows.append((title, row(columns[0])))
            continue
        tests = ([n if k is None else (k, n) for n in tested[term]] for k in outcomes)
        rows.append(
            (title, [text for one in tests for text in ("", pvalue_text(joint_pvalue(one)))])
        )
        under = [
            (shown.get(name, _describe(name, texts, titles, coding)), row(name)) for name in columns
        ]
        reference = coding.reference(texts[0]) if len(texts) == 1 else None
        if reference is not None and len(columns) < len(coding.levels[texts[0]]):
            under.insert(
                reference,
                (level_text(coding.levels[texts[0]][reference]), [_REFERENCE, ""] * len(outcomes)),
            )
        rows += [(indented(label), values) for label, values in under]
    heads = [head if k is None else f"{level_text(k)}: {head}" for k in outcomes for head in cells]
    return journal_table(rows, heads)


def _heading(
    texts: list[str], all_terms: list[list[str]], title_of: Callable[[str], str], coding: Any
) -> str:
    """Name a term. Where a main effect is absent, it is an effect within each level."""
    margins = {frozenset(term) for term in all_terms}
    outer = [
        text
        for text in texts
        if len(texts) > 1 and text in coding.levels and frozenset(texts) - {text} not in margins
    ]
    inner = [text for text in texts if text not in outer]
    if not inner:
        return "Combinations of " + " and ".join(map(title_of, outer))
    heading = _TIMES.join(map(title_of, inner))
    return f"{heading} within {' and '.join(map(title_of, outer))}" if outer else heading


def _conditions(
    texts: list[str], all_terms: list[list[str]], title_of: Callable[[str], str], coding: Any
) -> str:
    """Say where a term that is also part of an interaction holds."""
    wider = (term for term in all_terms if set(texts) < set(term))
    parts = []
    for other in dict.fromkeys(text for term in wider for text in term if text not in texts):
        reference = coding.reference(other)
        if reference is not None:
            parts.append(f"at {title_of(other)} = {level_text(coding.levels[other][reference])}")
        elif other in coding.levels:  # contrasts that add up to zero
            parts.append(f"averaged over {title_of(other)}")
        else:
            parts.append(f"at {title_of(other)} = 0")
    return f" ({', '.join(parts)})" if parts else ""


def _describe(name: str, texts: list[str], titles: list[str], coding: Any) -> str:
    """Name one column of a term by the levels in it."""
    pattern = ":".join(rf"{re.escape(text)}(?:\[(.*)\])?" for text in texts)
    if (match := re.fullmatch(pattern, name, re.DOTALL)) is None:
        return name
    parts = []
    for text, title, inside in zip(texts, titles, match.groups(), strict=True):
        levels = {
            f"{mark}{v}": level_text(v) for mark in ("", "T.") for v in coding.levels.get(text, [])
        }
        parts.append(title if inside is None else levels.get(inside, f"{title}, column {inside}"))
    return _TIMES.join(parts)
