"""Titles with their details, found by the path of any of their files."""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from unicodedata import normalize

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.series import Series
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.errors import Denial
from boxfleet_wire.util.bounded_table import remember


def spellings(path: str) -> tuple[str, ...]:
    """People type an accent as one character; some file systems store it as two."""
    return (path,) if path.isascii() else (path, normalize("NFC", path), normalize("NFD", path))


class Found(NamedTuple):
    title: Title
    place: int  # among the title's files
    file: File


class Catalogue:
    """The titles are in the order in which they came. Of two that have one path, the later has the file."""

    def __init__(self, titles: Iterable[Title] = ()) -> None:
        self.by_path: dict[str, Title] = {}
        self._singles: dict[str, Found] = {}
        self._series: dict[str, list[tuple[Title, Series]]] = {}  # by prefix, the latest first
        self._prefix_lengths = Counter[int]()
        self._measured: OrderedDict[str, File] = OrderedDict()
        for title in titles:
            self.put(title)

    def __iter__(self) -> Iterator[Title]:
        return iter(self.by_path.values())

    def __len__(self) -> int:
        return len(self.by_path)

    def put(self, title: Title) -> None:
        self._forget_files(title.path)
        self.by_path[title.path] = title
        for place, each in title.files.in_order():
            if isinstance(each, File):
                self._singles[each.path] = Found(title, place, each)
            else:
                self._series.setdefault(each.prefix, []).insert(0, (title, each))
                self._prefix_lengths[len(each.prefix)] += 1

    def remove(self, path: str) -> None:
        self._forget_files(path)
        self.by_path.pop(path, None)

    def _forget_files(self, path: str) -> None:
        if (title := self.by_path.get(path)) is None:
            return
        for file in title.singles:
            if (found := self._singles.get(file.path)) and found.title is title:
                del self._singles[file.path]
        self._prefix_lengths -= Counter(len(each.prefix) for each in title.series)
        for prefix in {each.prefix for each in title.series}:
            if others := [pair for pair in self._series.pop(prefix) if pair[0] is not title]:
                self._series[prefix] = others

    def note_measured(self, file: File) -> None:
        """What an upstream has said of a file that its title only names. The oldest are forgotten."""
        self._measured.pop(file.path, None)
        remember(self._measured, file.path, file, limits.MEASURED_FILES)

    def find(self, path: str) -> Found | None:
        for spelling in spellings(path):
            if found := self._singles.get(spelling) or self._in_series(spelling):
                if not found.file.is_measured and (measured := self._measured.get(spelling)):
                    return Found(found.title, found.place, measured)
                return found
        return None

    def _in_series(self, path: str) -> Found | None:
        for length in self._prefix_lengths:
            for title, series in self._series.get(path[:length], ()):
                if (index := series.index_of(path)) is not None:
                    return Found(title, series.first + index, series.file(index))
        return None

    def require(self, path: str) -> Found:
        """Like `find`, for a file that can be had. Raises Denial."""
        if found := self.find(path):
            if found.file.is_absent:
                raise Denial(404, f"a playlist names {path!r}, but the upstream does not have it")
            return found
        title = self.by_path.get(path.rstrip("/"))
        if title is not None and title.is_package:
            raise Denial(404, f"{title.path!r} is a folder; ask for its playlist, {title.front_path!r}")
        raise Denial(404, f"the catalogue has no {path!r}")
