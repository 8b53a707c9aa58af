"""A box's cache folder: its identity, its copies and its quota. It touches no file of another name."""

import fcntl
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Final

from box_agent.copy import Copy
from boxfleet_wire.errors import InputError
from boxfleet_wire.layout import Layout
from boxfleet_wire.lease import KEY_BYTES
from boxfleet_wire.network import explain

VERSION: Final = 1
IDENTITY_FILE: Final = "boxfleet-box.json"
_OURS: Final = re.compile(r"[0-9a-f]{32}-[0-9]{1,3}\.(copy|partial)")


class Store:
    """The quota counts video: a copy's header, under 0.3% of a real title, comes on top."""

    def __init__(self, folder: Path, storage_titles: int | None, storage_bytes: int | None) -> None:
        self.storage_titles, self.storage_bytes = storage_titles, storage_bytes
        self.copies: dict[tuple[bytes, int], Copy] = {}
        self.used_bytes = 0
        self._used_titles = 0.0
        self._folder = str(folder / "copies")
        try:
            os.makedirs(self._folder, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self.key = _identity(folder / IDENTITY_FILE)
                self._load()
            except BaseException:
                self.close()
                raise
        except BlockingIOError:
            raise InputError(f"another box is using {folder}; give each box its own --cache-dir") from None
        except OSError as error:
            raise InputError(f"cannot keep a cache in {folder}: {explain(error)}") from None

    def _load(self) -> None:
        entries = [
            entry
            for entry in os.scandir(self._folder)
            if _OURS.fullmatch(entry.name) and entry.is_file(follow_symlinks=False)
        ]
        # Newest first, so that a lowered quota costs the oldest copies.
        for entry in sorted(entries, key=lambda entry: -entry.stat(follow_symlinks=False).st_mtime):
            copy = Copy.load(self._folder, entry.name)
            if copy is not None and copy.key not in self.copies and self.fits(copy.layout):
                self._count(copy)
            else:
                with suppress(OSError):
                    os.unlink(entry.path)

    @property
    def used_titles(self) -> int:
        return int(self._used_titles + 1e-6)

    def fits(self, layout: Layout) -> bool:
        if self.storage_bytes is not None and self.used_bytes + layout.size > self.storage_bytes:
            return False
        return (
            self.storage_titles is None or self._used_titles + 1 / layout.parts <= self.storage_titles + 1e-6
        )

    def add(self, layout: Layout) -> Copy:
        copy = Copy(self._folder, layout)
        try:
            os.makedirs(self._folder, exist_ok=True)
            copy.create()
        except OSError:
            copy.delete()
            raise
        self._count(copy)
        return copy

    def _count(self, copy: Copy) -> None:
        self.copies[copy.key] = copy
        self.used_bytes += copy.layout.size
        self._used_titles += 1 / copy.layout.parts

    def remove(self, copy: Copy) -> None:
        if not copy.gone:
            del self.copies[copy.key]
            self.used_bytes -= copy.layout.size
            self._used_titles -= 1 / copy.layout.parts
            copy.delete()

    def close(self) -> None:
        os.close(self._lock)


def _identity(path: Path) -> bytes:
    """The box's secret key. A missing or damaged one is made anew, which costs the box only its id."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError, RecursionError):
        stored = json.loads(path.read_bytes())
        if stored["version"] != VERSION:
            raise InputError(
                f"{path} has format version {stored['version']}; this boxfleet reads version {VERSION}"
            )
        key = bytes.fromhex(stored["key"])
        if len(key) == KEY_BYTES:
            return key
    key = os.urandom(KEY_BYTES)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o600), "w") as file:
        json.dump({"version": VERSION, "key": key.hex()}, file)
    return key
