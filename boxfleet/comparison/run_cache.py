"""Finished runs on disk, a file each, so that an interrupted grid resumes."""

from pathlib import Path
from typing import Any, TypeVar

import msgspec

from boxfleet.results.folder import check_writable
from boxfleet_wire.util.atomic_write import write_whole

Entry = TypeVar("Entry")
_FOLDER = ".finished-1"  # the format's version


class RunCache:
    def __init__(self, out: Path | None) -> None:
        self._folder = out and out / _FOLDER
        if out is not None:
            check_writable(out)
            check_writable(out / _FOLDER)

    def get(self, fingerprint: str, kind: type[Entry]) -> Entry | None:
        """None also for a damaged entry, whose run is then done again."""
        if self._folder is None:
            return None
        try:
            return msgspec.msgpack.decode((self._folder / fingerprint).read_bytes(), type=kind)
        except (OSError, msgspec.MsgspecError, UnicodeError):
            return None

    def put(self, fingerprint: str, entry: Any) -> None:
        if self._folder:
            write_whole(self._folder / fingerprint, msgspec.msgpack.encode(entry))
