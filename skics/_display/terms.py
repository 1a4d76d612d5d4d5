"""What a model's coefficients estimate, as data; and what a reader calls that, under any labels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from skics._core.names import level_text, plain_name, relabelled
from skics._display.text import check_labels

TIMES = " \N{MULTIPLICATION SIGN} "
# Beside a product, these would seem to take in its other factor.
_LOOSE_OPERATOR = re.compile(r"[-+<>=&|%]")
_BANDS = re.compile(r"(?:C\()?pd\.q?cut\(([\w.]+|`[^`]+`),")


class TermFactor(NamedTuple):
    """One factor of a term: its text, the table's columns that it reads, and any levels.

    `learned` is a digest of any centre, scale or knots that it took from the data.
    """

    text: str
    variables: tuple[str, ...]
    levels: list[Any] | None = None
    learned: str | None = None

    @property
    def name(self) -> str:
        """What it is, whatever its coding: stage for C(stage)."""
        return self.text if self.variables == (self.text,) else plain_name(self.text)


class Coded(Enum):
    """How a factor enters a column of the design."""

    COMPARED = auto()  # a level's dummy, where the reference has none
    LEVEL = auto()  # a level's dummy, where every level has one
    SLOPE = auto()  # a number
    PIECE = auto()  # one column of a spline, or of contrasts other than dummies


class Part(NamedTuple):
    """A factor's part in a column. `which` is a level's position, or a piece's name."""

    factor: TermFactor
    coded: Coded
    which: Any = None
    has_brackets: bool = True

    @property
    def is_dummy(self) -> bool:
        return self.coded in (Coded.COMPARED, Coded.LEVEL)

    @property
    def is_of_curve(self) -> bool:
        return self.coded is Coded.PIECE and not self.factor.levels

    @property
    def level(self) -> Any:
        return (self.factor.levels or [])[self.which]


class Term(NamedTuple):
    """A product of factors, and by the name of each of its columns in the design, their parts.

    A column may lack some of the factors, where the formula leaves out a margin.
    """

    name: str
    factors: list[TermFactor]
    columns: dict[str, list[Part]]


class Condition(NamedTuple):
    """Where another factor is held: at a level's position, at zero, or averaged over its levels."""

    factor: TermFactor
    level: int | None = None


class Block(NamedTuple):
    """Some columns of a term in which the same factors are coded alike.

    Attributes
    ----------
    conditions : under which each coefficient is the contrast that its parts name. They are None
        if no such contrast is what the coefficient estimates.
    references : by the text of a factor, the position of the level that others are compared with.
    is_whole : whether these are all such columns of the term.
    """

    term: Term
    columns: list[str]
    conditions: list[Condition] | None
    references: dict[str, int]
    is_whole: bool = True

    @property
    def parts(self) -> list[Part]:
        """Those of the first column."""
        return self.term.columns[self.columns[0]]

    @property
    def is_curve(self) -> bool:
        """Whether it holds a spline or a polynomial, whose single columns mean little."""
        return len(self.columns) > 1 and any(one.is_of_curve for one in self.parts)

    @property
    def is_single(self) -> bool:
        """Whether it is one column whose name shows no level."""
        return len(self.columns) == 1 and not any(one.has_brackets for one in self.parts)

    @property
    def compares_nothing(self) -> bool:
        """Whether its coefficients stand in for the intercept, as in y ~ 0 + arm."""
        return bool(self.parts) and all(one.coded is Coded.LEVEL for one in self.parts)


@dataclass(frozen=True)
class Naming:
    """Names terms. A label's key is a column, a pair of a column and a level, or a term."""

    terms: list[Term]
    labels: Mapping[Any, str] = field(default_factory=dict)

    @classmethod
    def of(cls, terms: list[Term], labels: Any, others: list[Any]) -> "Naming":
        """`others` holds further keys, such as the intercept and the outcome."""
        return cls(terms, check_labels(labels, [*keys_of(terms), *others]))

    def title(self, factor: TermFactor, is_curve: bool = False) -> str:
        """Name a factor. An expression stays in view, as it decides the levels or the unit."""
        for key in (factor.text, factor.name):
            if key in self.labels:
                return self.labels[key]
        if not any(name in self.labels for name in factor.variables):
            return factor.name
        # A spline has no unit, and bands show their own limits.
        if len(factor.variables) == 1 and (is_curve or _BANDS.match(factor.text)):
            return self.labels[factor.variables[0]]
        declared = re.fullmatch(r"C\(([^,]*)\)", factor.name)
        return relabelled(declared[1] if declared else factor.name, self.labels)

    def operand(self, factor: TermFactor, is_curve: bool = False) -> str:
        """Name a factor of a product, with brackets around a sum or a comparison."""
        title = self.title(factor, is_curve)
        is_named = any(key in self.labels for key in (factor.text, factor.name))
        is_expression = factor.variables != (factor.name,) and not is_named
        return f"({title})" if is_expression and _has_loose_operator(factor.name) else title

    def level(self, factor: TermFactor, level: Any) -> str:
        """Name one of a factor's levels. Those of a column are not those of an expression of it."""
        keys = ((name, level) for name in (factor.text, factor.name))
        return next((self.labels[key] for key in keys if key in self.labels), level_text(level))

    def column(self, parts: list[Part], with_titles: bool = False) -> str:
        """Name one column of a term by the levels in it."""
        names = []
        for part in parts:
            name_of = self.operand if len(parts) > 1 else self.title
            title = name_of(part.factor, part.is_of_curve)
            if not part.has_brackets:
                names.append(title + self._comparison(part.factor))
            elif part.is_dummy:
                names.append(f"{title}: " * with_titles + self.level(part.factor, part.level))
            else:
                names.append(f"{title}, column {part.which}")
        return TIMES.join(names)

    def condition(self, condition: Condition) -> str:
        """Say where a factor is held."""
        factor, title = condition.factor, self.title(condition.factor)
        if factor.levels is None:
            return f"at {title} = {self.level(factor, 0)}"
        if condition.level is None:
            return f"averaged over {title}"
        return f"at {title} = {self.level(factor, factor.levels[condition.level])}"

    def remarks(self, block: Block) -> list[str]:
        """Say what the names of some coefficients leave out: references, and where they hold."""
        if block.conditions is None:
            return ["as coded"]
        compared = (one.factor for one in block.parts if one.coded is Coded.COMPARED)
        references = [
            f"against {self.level(factor, (factor.levels or [])[block.references[factor.text]])}"
            for factor in compared
            if factor.text in block.references
        ]
        return references + [*map(self.condition, block.conditions)]

    def of_parameters(self, blocks: list[Block]) -> dict[str, str]:
        """Return the text for each parameter that some label reaches, and is what its parts say."""
        as_coded = {name for block in blocks if block.conditions is None for name in block.columns}
        found: dict[str, str] = {}
        for term in self.terms:
            if any(key in self.labels for key in keys_of([term._replace(columns={})])):
                found |= {
                    name: self.column(parts, with_titles=True)
                    for name, parts in term.columns.items()
                    if parts and name not in as_coded
                }
        return found | {key: text for key, text in self.labels.items() if isinstance(key, str)}

    def _comparison(self, factor: TermFactor) -> str:
        """Say what the slope of a column of 0 and 1 compares, if both have labels."""
        if (factor.text, 0) in self.labels and (factor.text, 1) in self.labels:
            return f": {self.level(factor, 1)} vs {self.level(factor, 0)}"
        return ""


def _has_loose_operator(expression: str) -> bool:
    """Tell whether one stands outside all brackets."""
    while (outer := re.sub(r"\([^()]*\)", "", expression)) != expression:
        expression = outer
    return bool(_LOOSE_OPERATOR.search(expression))


def keys_of(terms: list[Term]) -> list[Any]:
    """Return all keys of labels that are accepted for these terms."""
    keys: list[Any] = []
    for term in terms:
        for factor in term.factors:
            names = [factor.name, factor.text, *factor.variables]
            keys += [*names, *((name, v) for name in names for v in factor.levels or [0, 1])]
        keys += [term.name, *term.columns]
    return keys
