"""Private objects are typed in memory, and plain values in a pickle."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)

_TAG = "stored_as"
_KINDS: dict[str, Any] = {}
_NAMES: dict[type, str] = {}


def storable(name: str) -> Callable[[Kind], Kind]:
    """Mark a dataclass that pickles hold. The name and its fields' names are part of the format.

    If the class has a method `for_storage`, what that returns is stored in its place.
    """

    def register(kind: Kind) -> Kind:
        _KINDS[name] = kind
        _NAMES[kind] = name
        return kind

    return register


def packed(value: Any) -> Any:
    """Turn a `storable` object, or a list of them, into dicts. Anything else stays as it is."""
    if type(value) is list:
        return [packed(item) for item in value]
    if type(value) not in _NAMES:
        return value
    if hasattr(value, "for_storage"):
        value = value.for_storage()
    contents = {field.name: packed(getattr(value, field.name)) for field in fields(value)}
    return {_TAG: _NAMES[type(value)], **contents}


def unpacked(value: Any) -> Any:
    """Undo `packed`."""
    if type(value) is list:
        return [unpacked(item) for item in value]
    if type(value) is not dict or _TAG not in value:
        return value
    contents = {name: unpacked(item) for name, item in value.items() if name != _TAG}
    return _KINDS[value[_TAG]](**contents)
