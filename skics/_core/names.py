"""What to call a level, or a factor of a formula."""

import re

_PLAIN_C = re.compile(r"C\(([\w.]+|`[^`]+`)[,)]")


def level_text(level: object) -> str:
    """Return a level as it was probably typed: 1, not 1.0."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def plain_name(text: str) -> str:
    """Return what a reader would call a factor: stage for C(stage), and a / b for I(a / b)."""
    if match := _PLAIN_C.match(text) or re.fullmatch(r"I\((.*)\)", text):
        text = match[1]
    return text.replace("`", "")
