"""Finding the files in a media folder. Hidden files, and links that lead out of the folder, are left out."""

import hashlib
import os
import posixpath
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from boxfleet_wire.catalogue.files import CATALOGUE_FILE, is_safe_path
from boxfleet_wire.catalogue.listing import ANNEX_FOLDER
from boxfleet_wire.catalogue.playlists.packages import Warn, no_warnings
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import explain


class DiskFile(NamedTuple):
    """A file as it was when scanned."""

    path: str  # from the media folder
    location: str
    size: int
    modified_ns: int
    inode: int

    @property
    def stamp(self) -> str:
        return stamp_of([("", self)])

    def matches(self, status: os.stat_result) -> bool:
        return (status.st_size, status.st_mtime_ns, status.st_ino) == self[2:]


def stamp_of(named: Iterable[tuple[str, DiskFile]]) -> str:
    """Catalogues hold these, so the formula must not change."""
    facts = [(name, file.size, file.modified_ns) for name, file in named]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _walk(root: str, folder: str, skip: Warn, fail: Warn) -> Iterator[DiskFile]:
    """Every usable file below a folder, named by its path from the root."""
    try:
        entries = sorted(os.scandir(os.path.join(root, folder)), key=lambda entry: entry.name)
    except OSError as error:
        if not folder:
            raise InputError(f"cannot read the media folder {root}: {explain(error)}") from None
        fail(folder, f"it cannot be read ({explain(error)})")
        return
    for entry in entries:
        path = posixpath.join(folder, entry.name)
        if entry.name.startswith(".") or path in (CATALOGUE_FILE, ANNEX_FOLDER):
            continue
        try:
            if path != path.encode(errors="replace").decode():
                skip(ascii(path), "its name is not UTF-8")
            elif not is_safe_path(path):
                skip(path, "its path is too long")
            elif entry.is_dir(follow_symlinks=False):
                yield from _walk(root, path, skip, fail)
            elif entry.is_symlink() and not Path(entry.path).resolve().is_relative_to(Path(root).resolve()):
                skip(path, "it links to somewhere outside the media folder")
            elif stat.S_ISREG((status := entry.stat()).st_mode):
                yield DiskFile(path, entry.path, status.st_size, status.st_mtime_ns, status.st_ino)
            else:
                skip(path, "it is not a plain file")
        except (OSError, RuntimeError) as error:
            is_gone = isinstance(error, FileNotFoundError | RuntimeError)  # the latter: links in a circle
            (skip if is_gone else fail)(path, f"it cannot be read ({explain(error)})")


def scan(root: Path, skip: Warn = no_warnings, fail: Warn = no_warnings) -> dict[str, DiskFile]:
    """By path. `skip` hears of each path that is left out, and why; `fail` of each that cannot be read."""
    return {file.path: file for file in _walk(str(root), "", skip, fail)}
