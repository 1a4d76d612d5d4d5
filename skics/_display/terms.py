"""What a reader calls a model's terms and their columns, under the user's labels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from skics._core.names import level_text, plain_name
from skics._display.text import check_labels

TIMES = " \N{MULTIPLICATION SIGN} "


class TermFactor(NamedTuple):
    """One factor of a term: its text, the table's columns that it reads, and any levels.

    `reference` is the position of the level that the others are compared with.
    """

    text: str
    variables: tuple[str, ...]
    levels: list[Any] | None = None
    reference: int | None = None


class Term(NamedTuple):
    """A product of factors, and the names of its columns in the design."""

    name: str
    factors: list[TermFactor]
    columns: list[str]

    def parts(self, column: str) -> list[str | None]:
        """Return what stands in brackets after each factor in a column's name."""
        pattern = ":".join(rf"{re.escape(one.text)}(?:\[(.*)\])?" for one in self.factors)
        match = re.fullmatch(pattern, column, re.DOTALL)
        return list(match.groups()) if match else [None] * len(self.factors)

    @property
    def is_curve(self) -> bool:
        """Whether it holds a spline or a polynomial, whose single columns mean little."""
        pairs = zip(self.factors, self.parts(self.columns[0]), strict=True)
        return len(self.columns) > 1 and any(part and not one.levels for one, part in pairs)


@dataclass(frozen=True)
class Naming:
    """Names terms. A label's key is a column, a pair of a column and a level, or a term."""

    terms: list[Term]
    labels: Mapping[Any, str] = field(default_factory=dict)

    @classmethod
    def of(cls, terms: list[Term], labels: Any, others: list[str]) -> "Naming":
        """`others` holds the names of further parameters, such as the intercept."""
        return cls(terms, check_labels(labels, [*keys_of(terms), *others]))

    def title(self, factor: TermFactor, is_curve: bool = False) -> str:
        """Name a factor. A transformation of one number stays in view, as it sets the unit."""
        text = plain_name(factor.text) if factor.variables != (factor.text,) else factor.text
        for key in (factor.text, text):
            if key in self.labels:
                return self.labels[key]
        known = {name: self.labels[name] for name in factor.variables if name in self.labels}
        if not known:
            return text
        if len(factor.variables) == 1 and (factor.levels or is_curve):
            return known[factor.variables[0]]
        names = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
        text = re.sub(r"\bnp\.", "", text)
        return re.sub(rf"(?<![\w.])(?:{names})(?![\w(])", lambda found: known[found[0]], text)

    def level(self, factor: TermFactor, level: Any) -> str:
        """Name one of a factor's levels."""
        names = (factor.text, plain_name(factor.text), *factor.variables)
        known = (self.labels[name, level] for name in names if (name, level) in self.labels)
        return next(known, level_text(level))

    def within_term(self, term: Term, column: str, with_titles: bool = False) -> str:
        """Name one column of a term by the levels in it."""
        names = []
        for factor, part in zip(term.factors, term.parts(column), strict=True):
            title = self.title(factor, term.is_curve)
            levels = {f"{mark}{v}": v for mark in ("", "T.") for v in factor.levels or []}
            if part is None:
                names.append(title + self._comparison(factor))
            elif part in levels:
                names.append(f"{title}: " * with_titles + self.level(factor, levels[part]))
            else:
                names.append(f"{title}, column {part}")
        return TIMES.join(names)

    def of_parameters(self) -> dict[str, str]:
        """Return the text for each parameter that some label reaches."""
        found: dict[str, str] = {}
        for term in self.terms:
            if any(key in self.labels for key in keys_of([term._replace(columns=[])])):
                found |= {name: self.within_term(term, name, True) for name in term.columns}
        return found | {key: text for key, text in self.labels.items() if isinstance(key, str)}

    def _comparison(self, factor: TermFactor) -> str:
        """Say what the slope of a column of 0 and 1 compares, if both have labels."""
        if (factor.text, 0) in self.labels and (factor.text, 1) in self.labels:
            return f": {self.level(factor, 1)} vs {self.level(factor, 0)}"
        return ""


def keys_of(terms: list[Term]) -> list[Any]:
    """Return all keys of labels that would reach these terms."""
    keys: list[Any] = []
    for term in terms:
        for factor in term.factors:
            names = [plain_name(factor.text), factor.text, *factor.variables]
            keys += [*names, *((name, v) for name in names for v in factor.levels or [0, 1])]
        keys += [term.name, *term.columns]
    return keys
