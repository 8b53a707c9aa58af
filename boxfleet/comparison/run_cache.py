"""Finished runs on disk, a file each, so that an interrupted grid resumes."""

import os
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from boxfleet_wire.errors import InputError
from boxfleet_wire.util.atomic_write import write_whole

Entry = TypeVar("Entry")
_FOLDER = ".finished-1"  # the format's version


def check_writable(out: Path, inner: str = "") -> None:
    """Makes the folder, and one in it."""
    try:
        (out / inner).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write into the folder {out}: {error.strerror}") from None
    if not os.access(out / inner, os.W_OK):
        raise InputError(f"cannot write into the folder {out}: Permission denied")


class RunCache:
    def __init__(self, out: Path | None) -> None:
        self._folder = out and out / _FOLDER
        if out is not None:
            check_writable(out, _FOLDER)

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
