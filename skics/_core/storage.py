"""Private objects are typed in memory, and plain values in a pickle."""

from collections.abc import Callable
from dataclasses import fields
from enum import Enum
from typing import Any, TypeAlias, TypeVar

Kind = TypeVar("Kind", bound=type)
Attributes: TypeAlias = dict[str, Any]

# Pickles carry this number. Raise it whenever a release stores anything in another way.
FORMAT_VERSION = 5
TAG = "stored_as"
_KINDS: dict[str, Any] = {}
_NAMES: dict[type, str] = {}
# By class, what turns the contents of an earlier pickle into attributes. `_earlier_formats` fills
# this, as it knows all the classes and none of them may know it.
CONVERTERS: dict[type, Callable[[Any, Attributes], Attributes]] = {}


class Stored:
    """A public object whose pickle holds its attributes as plain values, and a format number."""

    def __getstate__(self) -> Attributes:
        attributes = {name: packed(value) for name, value in vars(self).items()}
        return attributes | {"_format": FORMAT_VERSION}

    def __setstate__(self, stored: Attributes) -> None:
        version = stored.get("_format", 0)
        if version > FORMAT_VERSION:
            raise ValueError("This object was stored by a later release of skics. Upgrade skics.")
        if version < FORMAT_VERSION:
            convert = next(CONVERTERS[kind] for kind in type(self).__mro__ if kind in CONVERTERS)
            stored = convert(self, dict(stored))
        vars(self).update({k: unpacked(value) for k, value in stored.items() if k != "_format"})


def storable(name: str) -> Callable[[Kind], Kind]:
    """Mark a dataclass, a named tuple or an enumeration that pickles hold.

    The name and its fields' names are part of the format. If the class has a method
    `for_storage`, what that returns is stored in its place.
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
    contents = {name: packed(getattr(value, name)) for name in _field_names(value)}
    return {TAG: _NAMES[type(value)], **contents}


def unpacked(value: Any) -> Any:
    """Undo `packed`."""
    if type(value) is list:
        return [unpacked(item) for item in value]
    if type(value) is not dict or TAG not in value:
        return value
    contents = {name: unpacked(item) for name, item in value.items() if name != TAG}
    return _KINDS[value[TAG]](**contents)


def _field_names(value: Any) -> list[str]:
    if isinstance(value, Enum):
        return ["value"]
    is_tuple = isinstance(value, tuple)
    return [*type(value)._fields] if is_tuple else [field.name for field in fields(value)]
