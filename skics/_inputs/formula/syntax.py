"""Parse a formula into plain terms, and refuse spellings that would silently mislead."""

import keyword
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

# One part of a term: its text, and whether that is a "lookup", "python" or a "literal".
Factor: TypeAlias = tuple[str, str]
_ONE: Factor = ("1", "literal")
TEXT_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"])*"|'(?:\\.|[^'])*')|`([^`]*)`""")
_STAND_IN = re.compile(r"_quoted_(\d+)_")


class Parsed(NamedTuple):
    """The outcomes, the terms without the intercept, and whether the formula has one."""

    outcomes: list[Factor]
    terms: list[list[Factor]]
    intercept: bool


def parse(formula: object, available: Sequence[str]) -> Parsed:
    """Read a formula, in which a dot stands for the `available` columns."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f"formula must be text such as 'y ~ a + b' or '~ a + b'; got {formula!r}.")
    context = {"__formulaic_variables_available__": list(available)}
    # formulaic mangles some quoted names inside calls, so it gets a stand-in for each.
    quoted = [match[2] for match in TEXT_OR_BACKTICKS.finditer(formula) if match[2] is not None]
    masked = TEXT_OR_BACKTICKS.sub(lambda m: m[1] or _stand_in(m[2], quoted), formula)

    def unmasked(text: str, kind: str) -> Factor:
        form = "{}" if kind == "lookup" else "`{}`"
        return _STAND_IN.sub(lambda m: form.format(quoted[int(m[1])]), text), kind

    try:
        tokens = DefaultFormulaParser(include_intercept=False).get_tokens(masked)
        _check_operators([unmasked(token.token, token.kind.value) for token in tokens])
        parsed = Formula(masked, _context=context)
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"formula={formula!r} cannot be read: {cause} Put a name that holds spaces or signs "
            "between backticks, as in `body mass`."
        ) from None
    left, right = ([], parsed) if isinstance(parsed, SimpleFormula) else (parsed.lhs, parsed.rhs)
    terms = [[unmasked(f.expr, f.eval_method.value) for f in term.factors] for term in right]
    outcomes = [unmasked(f.expr, f.eval_method.value) for term in left for f in term.factors]
    return Parsed(outcomes, [term for term in terms if term != [_ONE]], [_ONE] in terms)


def _stand_in(name: str, quoted: list[str]) -> str:
    """Return a plain name for a quoted one; itself, where the quotes were not needed."""
    is_plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if is_plain else f"_quoted_{quoted.index(name)}_"


def _check_operators(tokens: list[tuple[str, str]]) -> None:
    is_left = True
    for at, (text, kind) in enumerate(tokens):
        if kind != "operator":
            continue
        if "|" in text:
            raise ValueError(
                "formula holds a |, but there are no random effects or further parts. Pass the "
                "clusters as groups=, and write a logical 'or' inside I(...)."
            )
        if is_left and text.partition("~")[0] not in ("", "+"):
            raise ValueError(
                f"The left side of formula holds {text!r}, which is no arithmetic there. Write it "
                "inside I(...), as in I(after - before). For events out of n, pass trials=."
            )
        is_left &= "~" not in text
        if text in ("^", "**") and not _ends_in_a_sum(tokens[:at]):
            name = next((text for text, kind in tokens[at::-1] if kind in ("name", "python")), "x")
            raise ValueError(
                f"In formula, {text} crosses terms, so it would leave {name} as it is. For a "
                f"power, write I({name} ** 2), or poly({name}, 2)."
            )


def _ends_in_a_sum(tokens: list[tuple[str, str]]) -> bool:
    """Tell whether the last operand is a dot, or a bracket with several terms."""
    depth = 0
    for text, kind in reversed(tokens):
        depth += (kind == "context") * (1 if text == ")" else -1)
        if text == "." or (depth and kind == "operator" and text != ":"):
            return True
        if not depth:
            break
    return False
