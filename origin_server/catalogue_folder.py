"""The catalogue as files in a media folder, for a static server to serve."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Final

from msgspec.structs import replace

from boxfleet_wire.catalogue.file_format import decode_annex, decode_head
from boxfleet_wire.catalogue.files import CATALOGUE_FILE, annex_id
from boxfleet_wire.catalogue.listing import (
    ANNEX_FOLDER,
    Head,
    Listed,
    ListingLog,
    LogPage,
    annex_path,
    digests_path,
)
from boxfleet_wire.catalogue.series import Series
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.catalogue.version1 import TitleV1
from boxfleet_wire.errors import InputError
from boxfleet_wire.util.atomic_write import write_whole
from origin_server.annex_store import AnnexStore

_ANNEX_NAME: Final = re.compile(r"[0-9a-f]{32}\.(json|bin)")


class CatalogueFolder:
    """It goes on with the log that is there, if that can be read."""

    def __init__(self, root: Path) -> None:
        self._root, self._log = root, ListingLog()
        self._is_version1 = False
        self._sound: set[str] = set()  # the annexes that it has checked or written
        with suppress(OSError, InputError):
            if isinstance(head := self._head(), Head):
                pages = {annex: self._read(annex_path(annex)) for annex in head.pages}
                decoded = (decode_annex(data, LogPage, annex) for annex, data in pages.items())
                entries = [listed for page in decoded for listed in page.titles]
                self._log.resume(pages, entries, head.titles)
            else:
                self._is_version1 = True

    def _head(self) -> Head | list[TitleV1]:
        return decode_head((self._root / CATALOGUE_FILE).read_bytes(), CATALOGUE_FILE)

    def _read(self, path: str) -> bytes:
        file = self._root / path
        if annex_id(data := file.read_bytes()) != file.stem:
            raise InputError(f"{file} is damaged")
        return data

    def titles(self) -> Iterator[Title | TitleV1]:
        """Those that can be read, one at a time, each with the digests that can be."""
        with suppress(OSError, InputError):
            if self._is_version1 and isinstance(old := self._head(), list):
                yield from old
        for annex, listed in self._log.listing.by_annex.items():
            with suppress(OSError, InputError):
                title = listed.details or decode_annex(self._read(annex_path(annex)), Title, annex)
                yield replace(title, series=tuple(map(self._with_digests, title.series)))

    def _with_digests(self, series: Series) -> Series:
        if series.annex is not None:
            with suppress(OSError, ValueError):
                return series.with_digests((self._root / digests_path(series.annex)).read_bytes())
        return series

    def write(self, entries: Mapping[str, Listed], annexes: AnnexStore) -> None:
        """The head comes after what it names, and before the deletion of what it no longer does."""
        by_annex = self._log.listing.by_annex
        if any(by_annex.get(each.annex or "", each) != each for each in entries.values()):
            self._log = ListingLog()  # an entry has been edited, and a log tells entries apart by their ids
        log, folder = self._log, self._root / ANNEX_FOLDER
        log.add([*(Listed(path) for path in log.listing.by_path if path not in entries), *entries.values()])
        pages = {annex_path(annex): page for annex, page in log.pages.items()}
        wanted = pages.keys() | annexes.sizes.keys()
        present = {
            f"{ANNEX_FOLDER}/{file.name}" for file in folder.glob("*") if _ANNEX_NAME.fullmatch(file.name)
        }
        for path in wanted - (self._sound & present):
            if not self._is_sound(path):
                folder.mkdir(exist_ok=True)
                write_whole(self._root / path, pages.get(path) or annexes.read(path))
        self._sound = wanted
        write_whole(self._root / CATALOGUE_FILE, log.head())
        for path in present - wanted:
            (self._root / path).unlink(missing_ok=True)

    def _is_sound(self, path: str) -> bool:
        try:
            self._read(path)
        except (OSError, InputError):
            return False
        return True
