"""Helpers for warnings and error messages."""

import contextlib
import inspect
import math
import os
import threading
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Self

from skics.exceptions import DegenerateDataWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# A warning that is given as one of our context managers ends also passes through contextlib.
_OWN_FILES = (_PACKAGE, contextlib.__file__)

Notice = tuple[type[Warning], str]
# Where our own warnings go while they are being collected. Each thread has its own.
_collected: ContextVar[list[Notice] | None] = ContextVar("collected", default=None)


class Phrase(str):
    """A name that is our own words, such as "the mean", and so is shown without quotes."""


class Finding(str):
    """A message that is true of some `names`, which stand between its two parts of text.

    A call gives one warning on each `topic`: the gravest, with the names from all of them.
    """

    topic: Hashable
    before: str
    names: list[Any]
    after: str
    gravity: float

    @classmethod
    def of(
        cls, topic: Hashable, before: str, names: Sequence[Any], after: str, gravity: float = 0.0
    ) -> Self:
        finding = cls(before + listing(names) + after)
        finding.topic, finding.gravity = topic, gravity
        finding.before, finding.names, finding.after = before, list(names), after
        return finding

    def joined(self, other: "Finding") -> "Finding":
        """Return one message that says both."""
        graver = other if other.gravity > self.gravity else self
        names = list(dict.fromkeys(self.names + other.names))
        return Finding.of(self.topic, graver.before, names, graver.after, graver.gravity)


def warn(message: str, category: type[Warning]) -> None:
    """Emit a warning that points at the first caller outside this package."""
    if (notices := _collected.get()) is not None:
        notices.append((category, message))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), category, stacklevel=level)


def is_main_thread() -> bool:
    """Tell whether the warning filters, which all threads share, are ours to change."""
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[Notice]]:
    """Hold back our warnings in a list; other libraries' too, but only in the main thread."""
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        if is_main_thread():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                yield notices
            notices += [(notice.category, str(notice.message)) for notice in caught]
        else:
            yield notices
    finally:
        _collected.reset(token)


def warn_once_each(notices: Iterable[Notice]) -> None:
    """Emit collected warnings, without repeats, and only one `Finding` on each topic."""
    by_topic: dict[Any, Notice] = {}
    for category, message in notices:
        key = category, getattr(message, "topic", message)
        earlier = by_topic[key][1] if key in by_topic else None
        by_topic[key] = category, message
        if isinstance(earlier, Finding) and isinstance(message, Finding):
            by_topic[key] = category, earlier.joined(message)
    for category, message in by_topic.values():
        warn(message, category)


def undefined(reason: str, what: str = "The test") -> float:
    """Warn that something is NaN, and return NaN."""
    warn(f"{what} is NaN: {reason}.", DegenerateDataWarning)
    return math.nan


def listing(items: Iterable[object], most: int = 10) -> str:
    """Return the first few items, quoted and joined."""
    shown = [
        repr(str(item)) if isinstance(item, str) and not isinstance(item, Phrase) else str(item)
        for item in items
    ]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
