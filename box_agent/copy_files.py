"""The files of copies: their names, and opening, renaming and deleting each one in order."""

import asyncio
import errno
import os
import re
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, Final, TypeVar

from box_agent.copy_map import CopyMap
from box_agent.disk import Disk
from box_agent.held_copy import CopyKey, HeldCopy

COMPLETE: Final = ".copy"
PARTIAL: Final = ".partial"

_NAME: Final = re.compile(r"[0-9a-f]{32}-[0-9]{1,3}\.(copy|partial)")
_PASSING: Final = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)  # these say nothing about the file

T = TypeVar("T")


def _stem(key: CopyKey) -> str:
    return f"{key[0].hex()}-{key[1]}"


def names_of(key: CopyKey) -> tuple[str, str]:
    return _stem(key) + COMPLETE, _stem(key) + PARTIAL


def key_of(name: str) -> CopyKey:
    chunk, _, stripe = name.partition(".")[0].partition("-")
    return bytes.fromhex(chunk), int(stripe)


class CopyFolder:
    """Only `in_turn` is for the event loop. The other methods wait for the disk."""

    def __init__(self, path: str) -> None:
        self._path = path
        self.disk = Disk()
        self.changed: set[CopyKey] = set()  # since the index was last brought up to date

    def in_turn(self, key: CopyKey, work: Callable[[], T]) -> asyncio.Future[T]:
        return self.disk.in_turn(_stem(key), work)

    def path_of(self, name: str) -> str:
        return f"{self._path}/{name}"

    def names(self) -> set[str]:
        os.makedirs(self._path, exist_ok=True)
        with os.scandir(self._path) as entries:
            ours = (entry for entry in entries if _NAME.fullmatch(entry.name))
            return {entry.name for entry in ours if entry.is_file(follow_symlinks=False)}

    def read(self, name: str) -> CopyMap | None:
        """Gives None if the file is missing or damaged. Raises OSError if that cannot be told just now."""
        try:
            with open(os.open(self.path_of(name), os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
                found = CopyMap.read(file)
        except OSError as error:
            if error.errno in _PASSING:
                raise
            return None
        return found if found is not None and name in names_of(found.key) else None

    def open(self, key: CopyKey) -> int:
        complete, unfinished = map(self.path_of, names_of(key))
        with suppress(FileNotFoundError):
            return os.open(complete, os.O_RDWR | os.O_NOFOLLOW)
        return os.open(unfinished, os.O_RDWR | os.O_NOFOLLOW)

    def create(self, key: CopyKey) -> int:
        os.makedirs(self._path, exist_ok=True)
        flags = os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        return os.open(self.path_of(_stem(key) + PARTIAL), flags, 0o644)

    def seal(self, key: CopyKey) -> None:
        complete, unfinished = map(self.path_of, names_of(key))
        with suppress(OSError):  # the scrub finds a file that has been deleted
            os.rename(unfinished, complete)

    def unlink(self, *names: str) -> None:
        for name in names:
            with suppress(OSError):
                os.unlink(self.path_of(name))


class CopyFile:
    """One copy's file, which is open only while somebody uses it."""

    def __init__(self, folder: CopyFolder, held: HeldCopy) -> None:
        self._folder, self._held = folder, held
        self.users = 0
        self.fd = -1  # until the file is made, and if it cannot be opened
        self._opening: asyncio.Future[None] | None = None

    @asynccontextmanager
    async def in_use(self) -> AsyncIterator[None]:
        """Keep the file open, and readable even if it is evicted meanwhile."""
        try:
            await asyncio.shield(self._acquire())
            yield
        finally:
            self._release()

    def _acquire(self) -> asyncio.Future[None]:
        self.users += 1
        if self._opening is None:
            self._opening = self._folder.in_turn(self._held.key, self._open)
        return self._opening

    def _release(self, _: object = None) -> None:
        self.users -= 1
        if not self.users:
            self._opening = None
            self._folder.in_turn(self._held.key, self._close)

    def _open(self) -> None:
        if self._held.has_file and not self._held.gone:
            with suppress(OSError):
                self.fd = self._folder.open(self._held.key)

    def _close(self) -> None:
        fd, self.fd = self.fd, -1
        if fd >= 0:
            with suppress(OSError):
                os.close(fd)

    def is_there(self) -> bool:
        """Open the file if that has failed so far. Raises OSError if it is there and cannot be opened."""
        if self.fd < 0 and self._held.has_file:
            with suppress(FileNotFoundError):
                self.fd = self._folder.open(self._held.key)
        return self.fd >= 0

    def create(self) -> None:
        self.fd = self._folder.create(self._held.key)
        self._held.has_file = True

    async def in_thread(self, work: Callable[..., T], *args: Any) -> T:
        """Run work on the open file, beside any other."""
        return await self._outlast(Disk.run(work, *args))

    async def in_turn(self, work: Callable[[], T]) -> T:
        """Run work on the open file, after all that was given a turn before it."""
        return await self._outlast(self._folder.in_turn(self._held.key, work))

    def _outlast(self, running: asyncio.Future[T]) -> asyncio.Future[T]:
        # The thread outlives a cancelled caller, and its descriptor must not be reused under it.
        self._acquire()
        running.add_done_callback(self._release)
        return asyncio.shield(running)

    def note_change(self) -> None:
        self._folder.changed.add(self._held.key)

    def seal(self) -> asyncio.Future[None]:
        """Mark the copy complete, so that it need not be hashed when it is next loaded."""
        self.note_change()
        return self._folder.in_turn(self._held.key, self._seal)

    def _seal(self) -> None:
        if not self._held.gone:
            self._folder.seal(self._held.key)
