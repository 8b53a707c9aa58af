"""The catalogue as files in a media folder, for a static server to serve."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from boxfleet_wire.catalogue.file_format import decode_annex, decode_head
from boxfleet_wire.catalogue.files import CATALOGUE_FILE, annex_id
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.listing import ANNEX_FOLDER, Head, ListingLog, LogPage, annex_path, encode
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.catalogue.version1 import TitleV1
from boxfleet_wire.errors import InputError
from boxfleet_wire.util.atomic_write import write_whole


class CatalogueFolder:
    """It goes on with the log that is there, if that can be read."""

    def __init__(self, root: Path) -> None:
        self._root, self._log, self._written = root, ListingLog(), Catalogue()
        self._version1: list[TitleV1] = []
        with suppress(OSError, InputError):
            head = decode_head((root / CATALOGUE_FILE).read_bytes(), CATALOGUE_FILE)
            if isinstance(head, Head):
                pages = {annex: self._read(annex) for annex in head.pages}
                decoded = (decode_annex(data, LogPage, annex) for annex, data in pages.items())
                entries = [listed for page in decoded for listed in page.titles]
                self._log.resume(pages, entries, head.titles)
            else:
                self._version1 = head

    def _read(self, annex: str) -> bytes:
        """A damaged annex is deleted, so that it is written again."""
        file = self._root / annex_path(annex)
        if annex_id(data := file.read_bytes()) != annex:
            file.unlink()
            raise InputError(f"{file} is damaged")
        return data

    def titles(self) -> Iterator[Title | TitleV1]:
        yield from self._version1
        for annex, listed in self._log.listing.by_annex.items():
            with suppress(OSError, InputError):
                yield listed.details or decode_annex(self._read(annex), Title, annex)

    def write(self, catalogue: Catalogue) -> None:
        """The head comes after what it names, and before the deletion of what it no longer does."""
        log, folder = self._log, self._root / ANNEX_FOLDER
        log.add(log.changes(self._written, catalogue))
        self._written = catalogue
        present = {file.stem for file in folder.glob("?" * 32 + ".json")}
        details = {annex: each.path for annex, each in log.listing.by_annex.items() if each.details is None}
        for annex in (log.pages.keys() | details.keys()) - present:
            folder.mkdir(exist_ok=True)
            data = log.pages.get(annex) or encode(catalogue.by_path[details[annex]])
            write_whole(self._root / annex_path(annex), data)
        write_whole(self._root / CATALOGUE_FILE, log.head())
        for annex in present - log.pages.keys() - details.keys():
            (self._root / annex_path(annex)).unlink(missing_ok=True)
