"""What to call a level, a factor of a formula, or the steps of a Pipeline."""

import re
from collections.abc import Mapping
from typing import Any

_PLAIN_C = re.compile(r"C\(([\w.]+|`[^`]+`)[,)]")


def level_text(level: object) -> str:
    """Return a level as it was probably typed: 1 and 33.3, not 1.0 and 33.300000000000004."""
    if not isinstance(level, float):
        return str(level)
    return str(float(f"{level:.15g}")).removesuffix(".0")


def plain_name(text: str) -> str:
    """Return what a reader would call a factor: stage for C(stage), and a / b for I(a / b)."""
    if match := _PLAIN_C.match(text) or re.fullmatch(r"I\((.*)\)", text):
        text = match[1]
    return text.replace("`", "")


def steps_before(estimator: Any) -> str:
    """Name the steps of a Pipeline that make its last step's columns; "" if there are none."""
    steps = []
    while hasattr(estimator, "steps"):
        *earlier, estimator = (step for _, step in estimator.steps)
        steps += earlier
    return " + ".join(type(step).__name__ for step in steps if hasattr(step, "fit"))


def relabelled(text: str, labels: Mapping[Any, str]) -> str:
    """Put labels in the place of the columns and expressions that a formula names."""
    names = sorted((key for key in labels if isinstance(key, str) and key), key=len, reverse=True)
    if not names:
        return text
    name = "|".join(map(re.escape, names))
    declared = rf"(?<![\w.])C\(`?({name})`?(?:, ?[\w.]+(?:\([^()]*\))?)?\)"
    bare = rf"(?<![\w.])`?({name})`?(?![\w(])"

    def label(found: re.Match[str]) -> str:
        key = found[1] or found[2]
        return labels[key] if key else "" if found[0] == "np." else found[0]

    if not re.search(bare, text):
        return text
    return re.sub(rf"""{declared}|{bare}|'[^']*'|"[^"]*"|\bnp\.""", label, text)
