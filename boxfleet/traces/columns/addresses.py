"""Viewers' addresses, as logs and tables write them, and the zones that those are in."""

import functools
import ipaddress
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from boxfleet.arrays import Column, Ints
from boxfleet.scenario.settings import Settings
from boxfleet.scenario.zones import zone_table
from boxfleet.traces.columns.numbers import BLANKS

_ADDRESS = r"(?:(?:\d{1,3}\.){3}\d{1,3}|[\da-fA-F]{0,4}:[\da-fA-F]{0,4}:[\da-fA-F:.]*)"
# nginx's usual format ends with this header, and HAProxy lists the ones that it captures in braces.
_FORWARDED_IN_EXTRA = re.compile(rf'(?:^\s*|["{{|]|(?i:xff|forwarded[-_]?for)="?)({_ADDRESS})(?=[,"|}}\s]|$)')
_WITH_PORT = re.compile(r"([\d.]+|\[.*\]):\d+")
_REMEMBERED = 1 << 17  # cells, since a viewer's address comes again with each of its segments

# What the column of zones holds. A zone's place counts from the last of these.
_NO_ADDRESS, _NO_ZONE, _FIRST_ZONE = range(3)


def first_address(text: str) -> str:
    """The first of a list of addresses, without its port."""
    first = text.partition(",")[0].partition("%2C")[0].partition(";")[0].strip().lower()
    if ":" in first or "=" in first:
        first = first.removeprefix("for=").strip('"')
        first = (with_port[1] if (with_port := _WITH_PORT.fullmatch(first)) else first).strip("[]")
    return "" if first in BLANKS or first == "unknown" else first


def forwarded_in_extra(text: str) -> str:
    found = _FORWARDED_IN_EXTRA.search(text)
    return found[1] if found else ""


def address_in(text: str) -> str:
    """The IP address in a cell, if any. In a log, a virtual host may stand before it and a user after it."""
    for word in reversed(text.partition(",")[0].split(maxsplit=4)[:4]):
        if len(address := first_address(word)) > 1:
            try:
                ipaddress.ip_address(address)
            except ValueError:
                continue
            return address
    return ""


def wants_addresses(reading: Settings) -> bool:
    return any(zone.networks for zone in reading.zones) and (reading.address_column or "").lower() != "none"


class Locator:
    """Finds the zone of each row. A forwarded address goes before the one that the request came from."""

    def __init__(self, reading: Settings) -> None:
        self._table = zone_table(reading)
        self._codes = {name: code for code, name in enumerate(("", *self._table.names), start=_NO_ZONE)}
        code = functools.lru_cache(_REMEMBERED)(self._find)
        self._readers: dict[str, Callable[[str], int]] = {"address": code}
        if not reading.address_column:
            self._readers |= {"extra": lambda text: code(forwarded_in_extra(text)), "forwarded": code}

    def _find(self, text: str) -> int:
        address = address_in(text)
        return self._codes[self._table.zone_of(address)] if address else _NO_ADDRESS

    def codes(self, cells: Mapping[str, Sequence[str]]) -> Column:
        found = np.full(len(cells["title"]), _NO_ADDRESS, np.int16)
        for role, read in self._readers.items():
            if any(texts := cells.get(role, ())):
                codes = np.fromiter(map(read, texts), np.int16, len(texts))
                np.copyto(found, codes, where=codes != _NO_ADDRESS)
        return found


def zone_places(codes: Column | None) -> Ints | None:
    """Places in the scenario's zones, or -1. None if no row has an address."""
    if codes is None or (codes == _NO_ADDRESS).all():
        return None
    return np.maximum(codes, _NO_ZONE).astype(np.int64) - _FIRST_ZONE
