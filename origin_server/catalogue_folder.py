"""The catalogue as files in a media folder, for a static server to serve."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from boxfleet_wire.catalogue import CATALOGUE_FILE, Catalogue, Title
from boxfleet_wire.catalogue_file import decode_head, decode_part
from boxfleet_wire.errors import InputError
from boxfleet_wire.files import write_whole
from boxfleet_wire.listing import PARTS_FOLDER, Head, ListingLog, LogPage, encode, part_id, part_path
from boxfleet_wire.version1 import TitleV1


class CatalogueFolder:
    """It goes on with the log that is there, if that can be read."""

    def __init__(self, root: Path) -> None:
        self._root, self._log, self._written = root, ListingLog(), Catalogue()
        self._version1: list[TitleV1] = []
        with suppress(OSError, InputError):
            head = decode_head((root / CATALOGUE_FILE).read_bytes(), CATALOGUE_FILE)
            if isinstance(head, Head):
                pages = {part: self._read(part) for part in head.pages}
                entries = [
                    each for part, page in pages.items() for each in decode_part(page, LogPage, part).titles
                ]
                self._log.resume(pages, entries, head.titles)
            else:
                self._version1 = head

    def _read(self, part: str) -> bytes:
        """A damaged part is deleted, so that it is written again."""
        file = self._root / part_path(part)
        if part_id(data := file.read_bytes()) != part:
            file.unlink()
            raise InputError(f"{file} is damaged")
        return data

    def titles(self) -> Iterator[Title | TitleV1]:
        yield from self._version1
        for part, listed in self._log.by_part.items():
            with suppress(OSError, InputError):
                yield listed.details or decode_part(self._read(part), Title, part)

    def write(self, catalogue: Catalogue) -> None:
        """The head comes after what it names, and before the deletion of what it no longer does."""
        log, folder = self._log, self._root / PARTS_FOLDER
        log.add(log.changes(self._written, catalogue))
        self._written = catalogue
        present = {file.stem for file in folder.glob("?" * 32 + ".json")}
        details = {part: listed.path for part, listed in log.by_part.items() if listed.details is None}
        for part in (log.pages.keys() | details.keys()) - present:
            folder.mkdir(exist_ok=True)
            data = log.pages.get(part) or encode(catalogue.by_path[details[part]])
            write_whole(self._root / part_path(part), data)
        write_whole(self._root / CATALOGUE_FILE, log.head())
        for part in present - log.pages.keys() - details.keys():
            (self._root / part_path(part)).unlink(missing_ok=True)
