"""Finding the files in a media folder. Hidden files, and links that lead out of the folder, are left out."""

import hashlib
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import CATALOGUE_FILE
from boxfleet_wire.catalogue.listing import ANNEX_FOLDER
from boxfleet_wire.catalogue.playlists.packages import Warn, no_warnings
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import explain


class DiskFile(NamedTuple):
    """A file as it was when it was looked at."""

    path: str  # from the media folder
    size: int
    modified_ns: int
    state: str  # as `state_of` gives it

    @property
    def stamp(self) -> str:
        return stamp_of([("", self)])


def state_of(status: os.stat_result) -> str:
    """It differs once the file has been written to, or another has been put in its place."""
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ino}"


def stamp_of(named: Iterable[tuple[str, DiskFile]]) -> str:
    """Catalogues hold these, so the formula must not change."""
    facts = [(name, file.size, file.modified_ns) for name, file in named]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def is_utf8(path: str) -> bool:
    return path.isascii() or path == path.encode(errors="replace").decode()


def unreadable(error: Exception) -> str:
    return f"it cannot be read ({explain(error)})"


def unreadable_root(root: Path, error: OSError) -> InputError:
    return InputError(f"cannot read the media folder {root}: {explain(error)}")


def entries_of(root: Path, folder: str, skip: Warn) -> Iterator[os.DirEntry[str]]:
    """Those with usable names. `folder` is empty, or a path with a slash at its end. Raises OSError."""
    with os.scandir(root / folder) as entries:
        for entry in entries:
            path = folder + entry.name
            if entry.name.startswith(".") or path in (CATALOGUE_FILE, ANNEX_FOLDER):
                continue
            if not is_utf8(path):
                skip(ascii(path), "its name is not UTF-8")
            elif len(path) > limits.PATH_CHARS:
                skip(path, "its path is too long")
            else:
                yield entry


def look_at(root: Path, path: str, skip: Warn = no_warnings) -> DiskFile | None:
    """None if it is gone or left out. Raises OSError if that cannot be told just now."""
    location = f"{root}/{path}"
    try:
        status = os.lstat(location)
    except (FileNotFoundError, NotADirectoryError):
        return None
    if stat.S_ISLNK(status.st_mode):
        try:
            if not Path(location).resolve().is_relative_to(root.resolve()):
                skip(path, "it links to somewhere outside the media folder")
                return None
            status = os.stat(location)
        except (FileNotFoundError, RuntimeError) as error:  # the latter: links in a circle
            skip(path, unreadable(error))
            return None
    if not stat.S_ISREG(status.st_mode):
        skip(path, "it is not a plain file")
        return None
    return DiskFile(path, status.st_size, status.st_mtime_ns, state_of(status))


def _walk(root: Path, folder: str) -> Iterator[DiskFile]:
    for entry in entries_of(root, folder, no_warnings):
        with suppress(OSError):
            if entry.is_dir(follow_symlinks=False):
                yield from _walk(root, f"{folder}{entry.name}/")
            elif found := look_at(root, folder + entry.name):
                yield found


def scan(root: Path) -> Iterable[DiskFile]:
    """The files that can be read, as they are found. With none, the result is false."""
    files = _walk(root, "")
    try:
        first = next(files, None)
    except OSError as error:
        raise unreadable_root(root, error) from None
    return chain([first], files) if first else ()
