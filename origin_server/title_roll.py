"""The titles that an origin has made so far, of which only the entries stay in memory."""

import posixpath
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from boxfleet_wire.catalogue.listing import Listed
from boxfleet_wire.catalogue.rates import least_rate
from boxfleet_wire.catalogue.titles import ROOT, Title
from origin_server.annex_store import AnnexStore


class StoredTitle(NamedTuple):
    """One that boxes store."""

    listed: Listed
    least_rate: float  # bytes a second, of any viewing; 0 if it does not play


class TitleRoll:
    """A title is known here by its front, since its name depends on what else is in its folder."""

    def __init__(self) -> None:
        self.annexes = AnnexStore()
        self.entries: dict[str, Listed] = {}  # by path, as of the last `publish`
        self.stored: list[StoredTitle] = []  # likewise, and in the same order
        self._by_front: dict[str, Listed] = {}
        self._least_rates: dict[str, float] = {}  # by front, of those that boxes store
        self._packages: dict[str, set[str]] = defaultdict(set)  # by folder: the fronts of those that play
        self._touched: set[str] = set()  # folders

    def __iter__(self) -> Iterator[Title]:
        """The outlines of those that are published."""
        return map(self.annexes.details, self.entries.values())

    def put(self, title: Title) -> None:
        front, folder = title.front_path, posixpath.dirname(title.front_path)
        self._by_front[front] = self.annexes.add(title)
        self._touched.add(folder)
        if title.has_media:
            self._least_rates[front] = least_rate([title])
        if title.is_package and title.duration is not None:
            self._packages[folder].add(front)

    def withdraw(self, fronts: Iterable[str]) -> None:
        for front in filter(self._by_front.__contains__, fronts):
            del self._by_front[front]
            self._least_rates.pop(front, None)
            self._touched.add(folder := posixpath.dirname(front))
            self._packages[folder].discard(front)

    def publish(self, by_path: bool = True) -> list[Listed]:
        """The entries that have changed since the last time, sorted `by_path` or else as they were put."""
        if not self._touched:
            return []
        while self._touched:
            self._name_packages(self._touched.pop())
        fronts = list(self._by_front)
        if by_path:
            fronts.sort(key=lambda front: self._by_front[front].path)
        before, rates = self.entries, self._least_rates
        self.entries = {self._by_front[front].path: self._by_front[front] for front in fronts}
        self.stored = [StoredTitle(self._by_front[front], rates[front]) for front in fronts if front in rates]
        self.annexes.keep_only(self.entries.values())
        gone = [Listed(path) for path in before if path not in self.entries]
        return gone + [each for path, each in self.entries.items() if before.get(path) != each]

    def _name_packages(self, folder: str) -> None:
        """As `group` would if it had them all: only a package that is alone takes its folder's name."""
        fronts = self._packages[folder]
        for front in fronts:
            path, listed = (folder or ROOT) if len(fronts) == 1 else front, self._by_front[front]
            if listed.path != path:
                self._by_front[front] = self.annexes.add(replace(self.annexes.details(listed), path=path))
        if not fronts:
            del self._packages[folder]
