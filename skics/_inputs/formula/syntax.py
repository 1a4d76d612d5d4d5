"""Parse a formula into plain terms, and refuse spellings that would silently mislead."""

import keyword
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

# One part of a term: its text, and whether that is a "lookup", "python" or a "literal".
Factor: TypeAlias = tuple[str, str]
_ONE: Factor = ("1", "literal")
TEXT_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"])*"|'(?:\\.|[^'])*')|`([^`]*)`""")
_INNERMOST = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_STAND_IN = re.compile(r"_quoted_(\d+)_")


class Parsed(NamedTuple):
    """The outcomes, the terms without the intercept, and whether the formula has one.

    `written` holds the factors that are spelt out: those taken away too, but not those of a dot.
    """

    outcomes: list[Factor]
    terms: list[list[Factor]]
    intercept: bool
    written: list[Factor]


def parse(formula: object, available: Sequence[str]) -> Parsed:
    """Read a formula, in which a dot stands for the `available` columns."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f"formula must be text such as 'y ~ a + b' or '~ a + b'; got {formula!r}.")
    if "as.factor(" in formula:  # which Python cannot parse, as 'as' is a keyword
        raise ValueError("formula calls as.factor(), which it does not know. Write C(x).")
    context = {"__formulaic_variables_available__": list(available)}
    # formulaic mangles some quoted names inside calls, so it gets a stand-in for each.
    quoted = [match[2] for match in TEXT_OR_BACKTICKS.finditer(formula) if match[2] is not None]
    masked = TEXT_OR_BACKTICKS.sub(lambda m: m[1] or _stand_in(m[2], quoted), formula)

    def unmasked(text: str, kind: str) -> Factor:
        form = "{}" if kind == "lookup" else "`{}`"
        return _STAND_IN.sub(lambda m: form.format(quoted[int(m[1])]), text), kind

    try:
        found = DefaultFormulaParser(include_intercept=False).get_tokens(masked)
        tokens = [(token.token, token.kind.value.replace("name", "lookup")) for token in found]
        _check_operators([unmasked(*token) for token in tokens])
        _check_brackets(masked)
        parsed = Formula(masked, _context=context)
    except (FormulaicError, SyntaxError, StopIteration, TypeError, AttributeError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"formula={formula!r} cannot be read: {cause} Put a name that holds spaces or signs "
            "between backticks, as in `body mass`."
        ) from None
    left, right = ([], parsed) if isinstance(parsed, SimpleFormula) else (parsed.lhs, parsed.rhs)
    terms = [[unmasked(f.expr, f.eval_method.value) for f in term.factors] for term in right]
    outcomes = [unmasked(f.expr, f.eval_method.value) for term in left for f in term.factors]
    written = [unmasked(text, kind) for text, kind in tokens if kind in ("lookup", "python")]
    return Parsed(outcomes, [term for term in terms if term != [_ONE]], [_ONE] in terms, written)


def right_side(formula: str) -> str:
    """Return what follows the tilde of a formula that can be parsed."""
    masked = TEXT_OR_BACKTICKS.sub(lambda match: "_" * len(match[0]), formula)
    return formula[masked.index("~") + 1 :].strip()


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
        following = tokens[at + 1] if at + 1 < len(tokens) else _ONE
        name = next((text for text, kind in tokens[at::-1] if kind in ("lookup", "python")), "x")
        if text in ("^", "**") and not _can_cross(operand := _last_operand(tokens[:at])):
            shown = "".join(text for text, _ in operand) if len(operand) > 3 else name
            power = following[0] if following[1] == "value" else "..."
            raise ValueError(
                f"In formula, {text} crosses terms, so it would not make a power of {shown}. For a "
                f"power, write I({shown} ** {power}), or for a polynomial poly({name}, degree)."
            )
        is_number = following[1] == "value" and following[0] not in ("0", "1")
        if text[-1] == "-" and is_number and not any(t in ("^", "**") for t, _ in tokens[at:]):
            raise ValueError(
                f"In formula, - takes away a term, so - {following[0]} would do nothing. For "
                f"arithmetic, write I({name} - {following[0]})."
            )


def _last_operand(tokens: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Return the last token, or all those of the bracket that it closes."""
    depth = 0
    for at, (text, kind) in reversed(list(enumerate(tokens))):
        depth += (kind == "context") * (1 if text == ")" else -1)
        if not depth:
            return tokens[at:]
    return tokens


def _can_cross(operand: list[tuple[str, str]]) -> bool:
    """Tell whether an operand is a dot, or adds up several terms and holds no number."""
    names = {text for text, kind in operand if kind in ("lookup", "python")}
    operators = {text for text, kind in operand if kind == "operator"}
    if any(kind == "value" and text not in ("0", "1") for text, kind in operand):
        return bool(operators & {"^", "**"})
    is_dot = any(text == "." for text, _ in operand)
    return is_dot or (len(names) > 1 and bool(operators & {"+", "*", "/"}))


def _check_brackets(formula: str) -> None:
    """Refuse a comparison beside & or |, which Python would work out first."""
    rest = TEXT_OR_BACKTICKS.sub("_", formula)
    while match := _INNERMOST.search(rest):
        for part in match[1].split(","):
            if re.search(r"[&|]", part) and re.search(r"[<>]|[=!]=", part):
                raise ValueError(
                    f"In formula={formula!r}, & and | bind tighter than the comparison beside "
                    "them. Put each comparison in brackets, as in I((stage > 1) & male)."
                )
        rest = f"{rest[: match.start()]}_{rest[match.end() :]}"
