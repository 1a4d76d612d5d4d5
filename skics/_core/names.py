"""What to call a level, or a factor of a formula."""

import re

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
