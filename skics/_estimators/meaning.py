"""Work out which contrast of a model's predictions each of its coefficients is.

A column of the design is a product with one part from each factor. So is a claim about it: a
difference of two levels or a slope in each of its own factors, with each other factor held
somewhere. The claim applied to every column gives its row L of the design. It is true if L picks
out that one coefficient, and obeys the relations between aliased columns, which it does not if it
needs a combination of levels that the data lack.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skics._core.arrays import Array
from skics._display.terms import Block, Coded, Condition, Part, Term, TermFactor
from skics._sandwich.fitted import obey_relations

# The names that formulaic gives to the columns of contrasts that add up to zero.
_ADDS_TO_ZERO = re.compile(r"[SHD]\..*|\.[LQC]|\^\d+", re.DOTALL)
# The curves of several columns that are all zero at some value: the lower bound, or zero.
_REACHES_ZERO = re.compile(r"bs\((?!.*include_intercept *= *True)|poly\(.*raw *= *True")
_MOST_CONDITIONS_TRIED = 200


def terms_of(model: Any) -> list[Term]:
    """Describe a fitted model's terms. Without a formula, each column is a term."""
    coding, names = model._coding, model._feature_names()
    if coding is None:
        factors = [TermFactor(name, (name,)) for name in names]
        return [Term(f.text, [f], {f.text: [Part(f, Coded.SLOPE, None, False)]}) for f in factors]
    terms, learned = [], coding.learned()
    for written, (name, positions) in zip(coding.terms, coding.term_columns.items(), strict=True):
        factors = [
            TermFactor(
                text, coding.variables((text, kind)), coding.levels.get(text), learned.get(text)
            )
            for text, kind in written
            if kind != "literal"
        ]
        columns = _parts_of([names[position] for position in positions], factors)
        if len(factors) < len(written):  # a number multiplies it, which its columns do not show
            columns = {column: [] for column in columns}
        terms += [Term(name, factors, columns)] * bool(positions)
    return terms


def blocks_of(model: Any, terms: list[Term]) -> list[Block]:
    """Group the columns of a fitted model's terms, each group with the claim that is true of it."""
    if model._coding is None:
        return [Block(term, [*term.columns], [], {}) for term in terms]
    design, blocks = _Design.of(model, terms), []
    for term in terms:
        kinds: dict[Any, list[str]] = {}
        for column, parts in term.columns.items():
            kinds.setdefault(tuple((one.factor.text, one.coded) for one in parts), []).append(
                column
            )
        for columns in kinds.values():
            conditions, explained = design.best_claim(term, columns)
            others = [column for column in columns if column not in explained]
            for some, claim in ((explained, conditions), (others, None)):
                is_whole = len(some) == len(columns)
                blocks += [Block(term, some, claim, design.references, is_whole)] * bool(some)
    return blocks


def _parts_of(columns: list[str], factors: list[TermFactor]) -> dict[str, list[Part]]:
    """Read the factors' parts from the names of a term's columns."""
    pattern = "".join(rf"(:{re.escape(one.text)}(?:\[(.*?)\])?)?" for one in factors)
    read = {}
    for column in columns:
        match = re.fullmatch(pattern, f":{column}", re.DOTALL)
        groups = match.groups() if match else [None] * 2 * len(factors)
        triples = zip(factors, groups[::2], groups[1::2], strict=True)
        read[column] = [(factor, inside) for factor, found, inside in triples if found]
    parts: dict[str, list[Part]] = {column: [] for column in columns}
    for factor in factors:
        insides = {c: k for c, pairs in read.items() for one, k in pairs if one is factor}
        for column, part in zip(insides, _of_factor(factor, [*insides.values()]), strict=True):
            parts[column].append(part)
    return parts


def _of_factor(factor: TermFactor, insides: list[str | None]) -> Iterator[Part]:
    """Yield a factor's parts, from what stands in its brackets in each column that has it."""
    levels = {str(level): position for position, level in enumerate(factor.levels or [])}
    has_all_levels = bool(levels) and set(levels) <= set(insides)
    for inside in insides:
        if inside is None:  # a boolean goes by its bare name too
            coded = Coded.COMPARED if levels else Coded.SLOPE
            yield Part(factor, coded, levels.get("True"), has_brackets=False)
        elif has_all_levels and inside in levels:
            yield Part(factor, Coded.LEVEL, levels[inside])
        elif inside.startswith("T.") and inside[2:] in levels:
            yield Part(factor, Coded.COMPARED, levels[inside[2:]])
        else:
            yield Part(factor, Coded.PIECE, inside)


@dataclass(frozen=True)
class _InColumns:
    """How one factor enters every column: `codes` index its levels, its `pieces`, and then none."""

    factor: TermFactor
    pieces: list[Any]
    codes: Array

    @classmethod
    def of(cls, factor: TermFactor, parts: list[Part | None]) -> Self:
        pieces = [*dict.fromkeys(one.which for one in parts if one and not one.is_dummy)]
        first = len(factor.levels or [])
        codes = [
            -1 if one is None else one.which if one.is_dummy else first + pieces.index(one.which)
            for one in parts
        ]
        return cls(factor, pieces, np.array(codes))

    def held(self, level: int | None) -> Array:
        """Return its part in each column at a level, at zero or on average; NaN where unknown."""
        n_levels = len(self.factor.levels or [])
        if level is not None:
            return self._spread(np.arange(n_levels) == level, np.nan, 1)
        if n_levels:
            is_zero: Any = [bool(_ADDS_TO_ZERO.fullmatch(one)) for one in self.pieces]
        else:
            is_zero = len(self.pieces) == 1 or bool(_REACHES_ZERO.match(self.factor.text))
        return self._spread(1 / max(n_levels, 1), np.where(is_zero, 0, np.nan), 1)

    def claimed(self, part: Part, reference: int | None) -> Array:
        """Return how its part in each column changes in the contrast that `part` names."""
        if part.coded is Coded.LEVEL:
            return self.held(part.which)
        if part.coded is Coded.COMPARED:
            return self.held(part.which) - (np.nan if reference is None else self.held(reference))
        return self._spread(np.nan, [piece == part.which for piece in self.pieces], 0)

    def _spread(self, of_levels: Any, of_pieces: Any, if_absent: float) -> Array:
        n_levels = len(self.factor.levels or [])
        sides = np.broadcast_to(of_levels, n_levels), np.broadcast_to(of_pieces, len(self.pieces))
        return np.concatenate([*sides, [if_absent]])[self.codes]


@dataclass(frozen=True)
class _Design:
    """The columns of a model's design by their `positions`, after any intercept."""

    positions: dict[str, int]
    factors: dict[str, _InColumns]
    references: dict[str, int]
    is_kept: Array
    aliases: Array

    @classmethod
    def of(cls, model: Any, terms: list[Term]) -> Self:
        first = int(model._coding.intercept)
        parts = [list[Part]()] * first + [
            parts for term in terms for parts in term.columns.values()
        ]
        owners = [None] * first + [term for term in terms for _ in term.columns]
        factors, references = {}, {}
        for factor in {one.text: one for term in terms for one in term.factors}.values():
            own = [next((one for one in row if one.factor == factor), None) for row in parts]
            factors[factor.text] = _InColumns.of(factor, own)
            compared = {one.which for one in own if one and one.coded is Coded.COMPARED}
            if compared and len(left := {*range(len(factor.levels or []))} - compared) == 1:
                references[factor.text] = left.pop()
        covariance = model._covariance()
        # Thresholds or a baseline hazard may stand in for the intercept, and classes repeat.
        of_terms = covariance.terms()[: len(model._term_names())].any(axis=1)
        is_kept = np.append([True] * first, of_terms[len(of_terms) + first - len(parts) :]) > 0
        aliases = np.empty((0, len(parts) + 1))
        if covariance.aliases is not None and len(covariance.aliases):
            aliases = covariance.aliases
        if len(aliases) == np.count_nonzero(~is_kept):
            # A main effect that is aliased altogether is as good as left out of the formula.
            is_gone = [
                term is not None
                and len(term.factors) == 1
                and not is_kept[[other is term for other in owners]].any()
                for term in (owners[at] for at in np.flatnonzero(~is_kept))
            ]
            aliases = aliases[~np.array(is_gone, dtype=bool)]
        names = (column for term in terms for column in term.columns)
        positions = {column: at for at, column in enumerate(names, first)}
        return cls(positions, factors, references, is_kept, aliases)

    def best_claim(self, term: Term, columns: list[str]) -> tuple[list[Condition], list[str]]:
        """Return the conditions under which most of some like columns are what their parts say."""
        if not term.columns[columns[0]]:
            return [], []
        kept = [column for column in columns if self.is_kept[self.positions[column]]]
        own = {one.factor.text for one in term.columns[columns[0]]}
        rows = {column: self._claimed(term.columns[column]) for column in kept or columns}
        is_moved = np.logical_or.reduce([row != 0 for row in rows.values()])
        others = [
            one
            for text, one in self.factors.items()
            if text not in own and (one.codes[is_moved] >= 0).any()
        ]
        tried = itertools.product(*map(self._places_to_hold, others))
        best: tuple[list[Condition], list[str]] = [], []
        for number, places in enumerate(itertools.islice(tried, _MOST_CONDITIONS_TRIED)):
            pairs = [*zip(others, places, strict=True)]
            held = _product([np.ones(len(is_moved)), *(one.held(place) for one, place in pairs)])
            true = [one for one in kept if self._is_true(one, _product([rows[one], held]))]
            if len(true) > len(best[1]) or not number:
                best = [Condition(one.factor, place) for one, place in pairs], true
            if len(true) == len(kept):
                break
        # An aliased column shows no number, and so may stand under any heading.
        is_lost = bool(kept) and not best[1]
        return best[0], [c for c in columns if not is_lost and (c in best[1] or c not in kept)]

    def _claimed(self, parts: list[Part]) -> Array:
        texts = (one.factor.text for one in parts)
        pairs = zip(texts, parts, strict=True)
        return _product([self.factors[k].claimed(one, self.references.get(k)) for k, one in pairs])

    def _places_to_hold(self, one: _InColumns) -> list[int | None]:
        """Return where a factor may be held, with the usual place first."""
        usual = self.references.get(one.factor.text)
        return [*dict.fromkeys([usual, *range(len(one.factor.levels or []))])]

    def _is_true(self, column: str, row: Array) -> bool:
        wanted = np.arange(len(row)) == self.positions[column]
        if not np.allclose(row[self.is_kept], wanted[self.is_kept]):
            return False
        return bool(obey_relations(row[None], self.aliases)[0])


def _product(rows: list[Array]) -> Array:
    """Multiply, where zero times something unknown is zero."""
    return np.where(np.equal(rows, 0).any(axis=0), 0, np.prod(rows, axis=0))
