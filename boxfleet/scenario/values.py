"""How one setting is read. A reader takes a flag's text, a TOML value or its own output."""

import contextlib
import difflib
import functools
import ipaddress
import itertools
import math
import numbers
import os
import re
import typing
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import msgspec

from boxfleet.units import parse_bytes, parse_rate, parse_seconds, parse_storage
from boxfleet_wire import limits
from boxfleet_wire.errors import InputError
from boxfleet_wire.util.labels import LABEL_RULE, is_label

Reader = Callable[[Any], Any]
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[, '\u00a0\u202f]\d{3})+")
SHARES_SLACK = 0.02  # shares that were rounded, like 0.33 three times, still count as 1


@contextlib.contextmanager
def errors_about(subject: object) -> Iterator[None]:
    """Puts the subject, such as a file or a setting, before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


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
            with errors_about(name):
                msgspec.structs.force_setattr(self, name, setting.read(value))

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


def label(value: Any) -> str:
    if not is_label(name := text(value).strip()):
        raise InputError(f"must be {LABEL_RULE}, not {value!r}")
    return name


def networks(value: Any) -> tuple[str, ...]:
    """CIDR prefixes, each in its one usual spelling. A bare address is a network of its own."""
    found = []
    for written in value if isinstance(value, list | tuple) else str(value).split(","):
        try:
            given = ipaddress.ip_interface(str(written).strip())
        except ValueError:
            raise InputError(f"{written!r} is not a network like 10.1.0.0/16 or 2001:db8::/32") from None
        network = given.network
        if int(given) != int(network.network_address):
            raise InputError(f"{written!r} has bits set beyond its prefix; did you mean '{network}'?")
        if mapped := getattr(network.network_address, "ipv4_mapped", None):
            network = ipaddress.ip_network((mapped, network.prefixlen - 96))
        found.append(str(network))
    return tuple(found)


def path(value: Any) -> str:
    return os.path.expanduser(text(os.fspath(value) if isinstance(value, os.PathLike) else value))


def paths(value: Any) -> str | tuple[str, ...]:
    """One path, or several to be read as one."""
    found = tuple(map(path, value if isinstance(value, list | tuple) and value else [value]))
    return found[0] if len(found) == 1 else found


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


def seconds_up_to(most: float, example: str) -> Reader:
    def read(value: Any) -> float:
        found = parse_seconds(value)
        if not 0 <= found <= most:
            raise InputError(f"{value!r} is not a time from 0 to {most:g}s; give its unit, like {example}")
        return found

    return read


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


def rate(value: Any) -> int:
    """In bytes a second."""
    found = round(parse_rate(value))
    if not 125 <= found <= 125 * 10**9:
        raise InputError(f"{value!r} is not a rate from 1kbit to 1Tbit; give it with its unit, like 20Mbit")
    return found


def retention(value: Any) -> tuple[tuple[float, float], ...]:
    """Points of (position, share still watching), from the title's start to where the last viewer leaves."""
    is_list = isinstance(value, list | tuple)
    if not is_list or not all(isinstance(point, list | tuple) and len(point) == 2 for point in value):
        raise InputError("write it as pairs of [position, share still watching], like [[0, 1], [1, 0.3]]")
    fraction = number(0, 1)
    try:
        points = tuple((fraction(position), fraction(share)) for position, share in value)
    except InputError as error:
        raise InputError(f"{error}; a position is a share of the title, and both run from 0 to 1") from None
    if not points:
        return ()
    if points[0] != (0, 1):
        raise InputError("the first point must be [0, 1], since everyone is watching at the start")
    for (position, share), (later, later_share) in itertools.pairwise(points):
        if later < position:
            raise InputError(f"positions must be in order, and {later:g} comes after {position:g}")
        if later_share > share:
            raise InputError(f"the share still watching cannot rise, as from {share:g} to {later_share:g}")
    if points[-1][0] < 1 and points[-1][1] > 0:
        raise InputError(f"it stops at position {points[-1][0]:g}; add a point for the title's end, at 1")
    if not any(share and later > at for (at, share), (later, _) in itertools.pairwise(points)):
        raise InputError("everyone leaves at position 0, so nothing is watched")
    return points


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


def class_shares(value: Any) -> dict[str, float]:
    """A table of names and shares, or NAME=SHARE with commas between."""
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        texts = value if isinstance(value, list | tuple) else [value]
        if not all(isinstance(each, str) and "=" in each for each in texts):
            raise InputError(
                'give each class its share, like { premium = 0.2, free = 0.8 } or "premium=20%,free=80%"'
            )
        pairs = [item.partition("=")[::2] for each in texts for item in each.split(",") if item.strip()]
    shares: dict[str, float] = {}
    for written, share in pairs:
        if not is_label(name := str(written).strip()):
            raise InputError(f"a class's name must be {LABEL_RULE}, not {written!r}")
        if name in shares:
            raise InputError(f"{name!r} is given twice")
        with errors_about(f"the share of {name}"):
            shares[name] = number(0, 1)(share)
    if len(shares) > limits.VIEWER_CLASSES:
        raise InputError(f"there are {len(shares)}, and the most is {limits.VIEWER_CLASSES}")
    if shares and abs(sum(shares.values()) - 1) > SHARES_SLACK + 1e-9:
        raise InputError(f"the shares add up to {sum(shares.values()):g}, and must add up to 1")
    return shares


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
            with errors_about(f"entry {position}"):
                found.append(table(kind)(item))
        return tuple(found)

    return read
