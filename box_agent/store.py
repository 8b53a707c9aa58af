"""A box's cache folder: its identity, its copies and its quota. It touches no file of another name."""

import fcntl
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Final

from box_agent.copy_header import CopyHeader
from box_agent.disk import Disk
from box_agent.stored_copy import StoredCopy
from boxfleet_wire.catalogue.chunks import Chunk
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import explain
from boxfleet_wire.protocol.lease import KEY_BYTES

VERSION: Final = 1
IDENTITY_FILE: Final = "boxfleet-box.json"
_OURS: Final = re.compile(r"[0-9a-f]{32}-[0-9]{1,3}\.(copy|partial)")
_ROUNDING: Final = 1e-6  # the error that is allowed in a sum of shares


class Store:
    """The quota counts video: a copy's header, under 0.3% of a real title, comes on top."""

    def __init__(self, folder: Path, storage_titles: int | None, storage_bytes: int | None) -> None:
        self.storage_titles, self.storage_bytes = storage_titles, storage_bytes
        self.copies: dict[tuple[bytes, int], StoredCopy] = {}
        # Packages that were stored whole and are to be cut into chunks. They are outside the quota.
        self.uncut: dict[bytes, StoredCopy] = {}
        self.used_bytes = 0
        self._disk = Disk()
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
        # The newest are loaded first, so that a lowered quota costs the oldest copies.
        for entry in sorted(entries, key=lambda entry: -entry.stat(follow_symlinks=False).st_mtime):
            copy = StoredCopy.load(self._disk, self._folder, entry.name)
            if copy and copy.version1 and copy.layout.stripes == 1:
                self.uncut[copy.key[0]] = copy
            elif copy and not copy.version1 and copy.key not in self.copies and self.fits(copy.layout):
                self._count(copy)
            else:
                with suppress(OSError):
                    os.unlink(entry.path)

    @property
    def used_titles(self) -> int:
        return int(self._used_titles + _ROUNDING)

    def fits(self, layout: Layout) -> bool:
        if self.storage_titles is None:
            return self.used_bytes + layout.size <= (self.storage_bytes or 0)
        return self._used_titles + _share(layout) <= self.storage_titles + _ROUNDING

    def add(self, layout: Layout, on_demand: bool) -> StoredCopy:
        copy = StoredCopy(self._disk, self._folder, CopyHeader(layout, on_demand))
        self._count(copy)
        return copy

    def _count(self, copy: StoredCopy) -> None:
        self.copies[copy.key] = copy
        self.used_bytes += copy.layout.size
        self._used_titles += _share(copy.layout)

    def describe_anew(self, copy: StoredCopy, chunk: Chunk) -> None:
        """Take a new description of the chunk, whose path at the origin or share of its title may differ."""
        if chunk.is_unhashed and not copy.layout.chunk.is_unhashed:
            return
        chunk.learnt.update(copy.layout.chunk.learnt)
        self._used_titles -= _share(copy.layout)
        copy.layout.chunk = chunk
        self._used_titles += _share(copy.layout)

    def remove(self, copy: StoredCopy) -> None:
        if not copy.gone:
            self._discount(copy)
            copy.delete()

    def set_aside(self, copy: StoredCopy) -> None:
        self._discount(copy)
        self.uncut[copy.key[0]] = copy

    def _discount(self, copy: StoredCopy) -> None:
        del self.copies[copy.key]
        self.used_bytes -= copy.layout.size
        self._used_titles -= _share(copy.layout)

    def close(self) -> None:
        self._disk.flush()
        os.close(self._lock)


def _share(layout: Layout) -> float:
    return layout.chunk.share / layout.stripes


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
