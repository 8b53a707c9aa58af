"""How one setting is read. A reader takes a flag's text, a TOML value or its own output."""

import difflib
import functools
import math
import numbers
import os
import re
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import msgspec

from boxfleet_wire.errors import InputError
from boxfleet_wire.units import parse_bytes, parse_seconds, parse_storage

Reader = Callable[[Any], Any]
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[, '\u00a0\u202f]\d{3})+")


@dataclass(frozen=True)
class Setting:
    """A field's annotation. One with a `metavar` is also a flag."""

    read: Reader
    metavar: str = ""
    help: str = ""


class Table(msgspec.Struct, frozen=True, kw_only=True):
    """A struct that reads and checks its fields when it is made."""

    def __post_init__(self) -> None:
        for name, setting in settings_of(type(self)).items():
            value = getattr(self, name)
            if value is msgspec.UNSET or (value is None and defaults_of(type(self)).get(name, ...) is None):
                continue
            try:
                msgspec.structs.force_setattr(self, name, setting.read(value))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None

    @classmethod
    def from_dict(cls, given: Mapping[str, Any]) -> Self:
        values = known_keys(given, settings_of(cls))
        if missing := [name for name in settings_of(cls) if name not in {**values, **defaults_of(cls)}]:
            raise InputError(f"{missing[0]!r} is missing")
        return cls(**values)


@functools.cache
def settings_of(table: type) -> dict[str, Setting]:
    hints = typing.get_type_hints(table, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items() if hasattr(hint, "__metadata__")}


@functools.cache
def defaults_of(table: Any) -> dict[str, Any]:
    return {
        field.name: field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
        for field in msgspec.structs.fields(table)
        if not field.required or field.default is msgspec.UNSET
    }


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or all of them."""
    known = list(known)
    near = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"


def known_keys(given: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """`given` with its keys spelt as in `known`, whatever their case and dashes."""
    values: dict[str, Any] = {}
    for written, value in given.items():
        key = re.sub(r"[-\s]+", "_", str(written).strip().lower())
        if key not in known:
            raise InputError(f"unknown setting {written!r}; {suggestion(key, known)}")
        if key in values:
            raise InputError(f"{key!r} is given twice")
        values[key] = value
    return values


def _as_float(value: Any) -> float:
    try:
        if isinstance(value, str) and value.strip().endswith("%"):
            return float(value.strip()[:-1]) / 100
        if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
            return float(value)
    except (ValueError, OverflowError):
        pass
    return math.nan


def number(low: float, high: float, *, above: bool = False, below: bool = False) -> Reader:
    """A number from `low` to `high`; `above` and `below` leave those ends out."""

    def read(value: Any) -> float:
        found = _as_float(value)
        if not low <= found <= high or (above and found == low) or (below and found == high):
            start, end = "above" if above else "of at least", "below" if below else "at most"
            raise InputError(f"{value!r} is not a number {start} {low:g} and {end} {high:,.0f}")
        return found

    return read


def whole(low: int, high: int) -> Reader:
    def read(value: Any) -> int:
        digits = re.sub(r"\D", "", value) if isinstance(value, str) and _GROUPED.fullmatch(value) else value
        found: float = _as_float(digits)
        if found.is_integer() and str(digits).strip().isdecimal():
            found = int(digits)  # a float would round a long seed
        if not (low <= found <= high and found == int(found)):
            raise InputError(f"{value!r} is not a whole number from {low} to {high:,}")
        return int(found)

    return read


def text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "" or "\0" in str(value):
        raise InputError(f"{value!r} is not a name")
    return str(value)


def path(value: Any) -> str:
    return os.path.expanduser(text(os.fspath(value) if isinstance(value, os.PathLike) else value))


def choice(*names: str) -> Reader:
    def read(value: Any) -> str:
        word = str(value).strip().lower().replace("_", "-")
        if word not in names:
            raise InputError(f"{value!r} is not known; {suggestion(word, names)}")
        return word

    return read


def policy(built_in: Collection[str]) -> Reader:
    """A built-in's name in any case. Anything else is left for the policy loader to judge."""

    def read(value: Any) -> str:
        if not isinstance(value, str):
            raise InputError(f"{value!r} is not a name; give a built-in policy or 'file.py:Class'")
        word = value.strip().lower().replace("_", "-")
        return word if word in built_in else path(value.strip())

    return read


def seconds(value: Any) -> float:
    found = parse_seconds(value)
    if not 1e-3 <= found <= 1e9:
        raise InputError(f"{value!r} is not a time from 1ms to 30 years")
    return found


def moment(value: Any) -> float | str:
    """A bare number counts title durations; a text with a unit is a time."""
    if isinstance(value, str) and math.isnan(_as_float(value)):
        parse_seconds(value)
        return value.strip()
    return float(number(0, 1e9)(value))


def size(value: Any) -> int:
    found = parse_bytes(value)
    if not 1 <= found <= 10**12:
        raise InputError(f"{value!r} is not a size from 1 byte to 1TB")
    return found


def storage(value: Any) -> int | str:
    """A count of titles as a number; a size stays as it was written."""
    titles, size_bytes = parse_storage(value)
    if (titles or 0) > 10**9 or (size_bytes or 0) > 10**18:
        raise InputError(f"{value!r} is more than a box can have")
    return titles or str(value).strip()


def options(value: Any) -> dict[str, Any]:
    """A table, or a list of KEY=VALUE."""
    if isinstance(value, Mapping):
        try:
            return dict(msgspec.to_builtins(dict(value), str_keys=True))
        except TypeError as error:
            raise InputError(f"options must be numbers, texts or lists ({error})") from None
    found = {}
    for item in value if isinstance(value, list | tuple) else [value]:
        key, equals, written = str(item).partition("=")
        if not (key.strip() and equals):
            raise InputError(f"{item!r} is not KEY=VALUE")
        found[key.strip().replace("-", "_")] = written.strip()
    return found


def table(kind: type[Table]) -> Reader:
    def read(value: Any) -> Table:
        if isinstance(value, kind):
            return value
        if not isinstance(value, Mapping):
            raise InputError(f"expected one table with the keys {', '.join(settings_of(kind))}")
        return kind.from_dict(value)

    return read


def tables(kind: type[Table]) -> Reader:
    def read(value: Any) -> tuple[Table, ...]:
        found = []
        for position, item in enumerate(value if isinstance(value, list | tuple) else [value], start=1):
            try:
                found.append(table(kind)(item))
            except InputError as error:
                raise InputError(f"entry {position}: {error}") from None
        return tuple(found)

    return read
