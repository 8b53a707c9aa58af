"""What the catalogue in a media folder says of its files, which spares hashing them again."""

from collections.abc import Iterator
from pathlib import Path
from typing import Final

from msgspec.structs import replace

from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.version1 import TitleV1
from origin_server.catalogue_folder import CatalogueFolder
from origin_server.scan import DiskFile, look_at, stamp_of
from origin_server.scratch import ScratchTables

_SCHEMA: Final = """
create table files (path text primary key, stamp text, size int, piece_size int, digests blob, seconds real);
"""


class Recall:
    def __init__(self, root: Path) -> None:
        self._tables = ScratchTables(_SCHEMA)
        for file, seconds in _listed_files(root):
            row = file.path, file.stamp, file.size, file.piece_size, file.digests, seconds
            self._tables.run("replace into files values (?, ?, ?, ?, ?, ?)", *row)

    def of(self, found: DiskFile) -> tuple[File, float | None] | None:
        """The file, and how long it plays as a title of its own, if it is still as the catalogue has it."""
        stamp = found.stamp
        for piece_size, digests, seconds in self._tables.run(
            "select piece_size, digests, seconds from files where path = ? and stamp = ? and size = ?",
            *(found.path, stamp, found.size),
        ):
            return File(found.path, found.size, piece_size, digests, stamp=stamp), seconds
        return None


def _listed_files(root: Path) -> Iterator[tuple[File, float | None]]:
    for title in CatalogueFolder(root).titles():
        if isinstance(title, TitleV1):  # its durations were wrong for fragmented MP4
            yield from ((file, None) for file in _restamped(title, root))
        else:
            seconds = None if title.is_package else title.duration
            yield from ((file, seconds) for file in title.files if file.stamp and not file.version)


def _restamped(title: TitleV1, root: Path) -> list[File]:
    """Version 1 has one stamp for all of a title's files."""
    files = title.split()
    try:
        found = [each for file in files if (each := look_at(root, file.path))]
    except OSError:
        return []
    names = [name for name, _ in title.files]
    if len(found) < len(files) or stamp_of(zip(names, found, strict=True)) != title.stamp:
        return []
    return [replace(file, stamp=each.stamp) for file, each in zip(files, found, strict=True)]
