"""One copy on disk: its header, then its pieces. Nothing is read out unverified."""

import asyncio
import os
from array import array
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, Final, TypeVar

from xxhash import xxh3_64_intdigest

from box_agent.copy_header import CopyHeader
from box_agent.disk import Disk, DiskTrouble
from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import DIGEST_BYTES
from boxfleet_wire.http.network import explain

COMPLETE: Final = ".copy"
PARTIAL: Final = ".partial"

_INLINE_BYTES: Final = 256 * limits.KIB  # up to this, hashing costs less than a thread
_NO_WAIT: Final[int] = getattr(os, "RWF_NOWAIT", 0)

T = TypeVar("T")


class StoredCopy:
    """A copy's file is made when it is first used, and is open only while somebody uses it."""

    def __init__(self, disk: Disk, folder: str, header: CopyHeader) -> None:
        self.layout, self.on_demand, self.version1 = header
        self.key = header.key
        self.have = bytearray(len(self.layout))
        self.gone = False
        self.unwritable = False
        self.users = 0
        self._disk = disk
        self._stem = os.path.join(folder, f"{self.key[0].hex()}-{self.key[1]}")
        self._suffix = PARTIAL
        self._data_at = 0
        self._fd: asyncio.Future[int] | None = None  # -1 if the file cannot be opened
        # SHA-256 is slower than the network. Once it has passed a piece, a fast hash guards later reads.
        self._quick = array("Q", bytes(8 * len(self.layout)))

    @classmethod
    def load(cls, disk: Disk, folder: str, name: str) -> "StoredCopy | None":
        """A copy found on disk, or None if its header is damaged. A partial one is hashed at once."""
        named, suffix = os.path.splitext(path := os.path.join(folder, name))
        with suppress(OSError), open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
            header = CopyHeader.read(file)
            if header is not None and (copy := cls(disk, folder, header))._stem == named:
                copy._suffix, copy._data_at = suffix, file.tell()
                if copy.layout.chunk.is_unhashed:
                    copy._read_digests(file.fileno())
                if suffix == COMPLETE:
                    copy.have[:] = b"\1" * len(copy.have)
                else:
                    copy._find_pieces(file.fileno())
                return copy
        return None

    def _digest_at(self, index: int) -> int:
        """Give the offset of a piece's digest. If a chunk came without digests, they follow its pieces."""
        return self._data_at + self.layout.size + index * DIGEST_BYTES

    def _read_digests(self, fd: int) -> None:
        layout = self.layout
        kept = os.pread(fd, len(layout) * DIGEST_BYTES, self._digest_at(0))
        for index, at in enumerate(range(0, len(kept), DIGEST_BYTES)):
            if any(digest := kept[at : at + DIGEST_BYTES]):
                layout.chunk.learnt[layout.piece(index)] = digest

    def _find_pieces(self, fd: int) -> None:
        """Check which pieces the file has. Holes are skipped: a copy filled on demand may have many."""
        layout, index = self.layout, 0
        with suppress(OSError):  # lseek raises it when no data is left
            while index < len(layout):
                data_at = os.lseek(fd, self._data_at + layout.offsets[index], os.SEEK_DATA)
                index = layout.index_at(data_at - self._data_at)
                if index < len(layout):
                    data = os.pread(fd, layout.length(index), self._data_at + layout.offsets[index])
                    self.have[index] = self._check(index, data)
                index += 1

    @property
    def is_whole(self) -> bool:
        return 0 not in self.have

    @property
    def is_kept(self) -> bool:
        return not (self.gone or self.unwritable)

    @asynccontextmanager
    async def in_use(self) -> AsyncIterator[int]:
        """Keep the file open, and readable even if it is evicted meanwhile."""
        try:
            yield await asyncio.shield(self._acquire())
        finally:
            self._release()

    def _acquire(self) -> asyncio.Future[int]:
        self.users += 1
        if self._fd is None:
            self._fd = self._disk.in_turn(self._stem, self._open)
        return self._fd

    def _release(self, _: object = None) -> None:
        self.users -= 1
        if not self.users and self._fd is not None:
            opening, self._fd = self._fd, None
            opening.add_done_callback(lambda _: (fd := opening.result()) >= 0 and Disk.run(os.close, fd))

    def _open(self) -> int:
        if not self.gone:
            with suppress(OSError):
                if self._data_at:
                    with suppress(FileNotFoundError):
                        return os.open(self._stem + self._suffix, os.O_RDWR | os.O_NOFOLLOW)
                return self._create()
        return -1

    def _create(self) -> int:
        header = CopyHeader(self.layout, self.on_demand).encode()
        self.have[:] = bytes(len(self.have))
        self._suffix = PARTIAL
        os.makedirs(os.path.dirname(self._stem), exist_ok=True)
        fd = os.open(self._stem + PARTIAL, os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o644)
        try:
            _write_at(fd, header, 0)
        except OSError:
            os.close(fd)
            raise
        self._data_at = len(header)
        return fd

    async def _in_thread(self, work: Callable[..., T], *args: Any) -> T:
        # The thread outlives a cancelled caller, and its descriptor must not be reused under it.
        self._acquire()
        running = Disk.run(work, *args)
        running.add_done_callback(self._release)
        return await asyncio.shield(running)

    def _check(self, index: int, data: bytes | memoryview) -> bool:
        quick = xxh3_64_intdigest(data)
        if quick != self._quick[index]:
            if not self.layout.matches(index, data):
                return False
            self._quick[index] = quick
        return True

    def _read(self, fd: int, first: int, stop: int, scratch: bytearray, flags: int) -> memoryview | None:
        offsets = self.layout.offsets
        base = offsets[first]
        length = offsets[stop] - base
        data = memoryview(scratch if len(scratch) >= length else bytearray(length))[:length]
        try:
            whole = os.preadv(fd, [data], self._data_at + base, flags) == len(data)
        except OSError:
            whole = False
        if flags and not whole:
            return None
        for index in range(first, stop):
            if not self._check(index, data[offsets[index] - base : offsets[index + 1] - base]):
                self.have[index] = 0
                return data[: offsets[index] - base]
        return data

    async def read(self, first: int, stop: int, scratch: bytearray) -> memoryview:
        """Read pieces `first` to `stop`, up to the first damaged one, which the copy then no longer has.

        They are read into `scratch` if they fit, which saves clearing fresh memory for every read.
        """
        offsets = self.layout.offsets
        async with self.in_use() as fd:
            data = None
            if _NO_WAIT and (self._quick[first] or offsets[stop] - offsets[first] <= _INLINE_BYTES):
                data = self._read(fd, first, stop, scratch, _NO_WAIT)
            if data is None:  # it would wait for the disk, or for SHA-256
                data = await self._in_thread(self._read, fd, first, stop, scratch, 0)
        assert data is not None
        return data

    def _write(self, fd: int, first: int, pieces: list[bytes], from_origin: bool) -> bool:
        if fd < 0:
            raise DiskTrouble("a file cannot be made there")
        chunk = self.layout.chunk
        for index, data in enumerate(pieces, first):
            piece = self.layout.piece(index)
            if from_origin:
                chunk.learnt.pop(piece, None)  # the disk may have damaged it
                chunk.trust(piece, data)
            if not self._check(index, data):
                return False
            try:
                if piece in chunk.learnt:
                    _write_at(fd, chunk.learnt[piece], self._digest_at(index))
                _write_at(fd, data, self._data_at + self.layout.offsets[index])
            except OSError as error:
                raise DiskTrouble(explain(error)) from None
            self.have[index] = 1
        return True

    async def write(self, first: int, pieces: list[bytes], from_origin: bool = False) -> bool:
        """Store pieces from `first` on. False if one is not the piece that the catalogue names."""
        async with self.in_use() as fd:
            return await self._in_thread(self._write, fd, first, pieces, from_origin)

    def seal(self) -> asyncio.Future[None]:
        """Mark the copy complete, so that a restart need not hash it before joining."""

        def rename() -> None:
            if self._suffix == PARTIAL and not self.gone:
                with suppress(OSError):  # the scrub finds a file that has been deleted
                    os.rename(self._stem + PARTIAL, self._stem + COMPLETE)
                    self._suffix = COMPLETE

        return self._disk.in_turn(self._stem, rename)

    def delete(self) -> None:
        def unlink() -> None:
            with suppress(OSError):
                os.unlink(self._stem + self._suffix)

        self.gone = True
        self._disk.in_turn(self._stem, unlink)


def _write_at(fd: int, data: bytes, at: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(fd, rest, at)
        at, rest = at + written, rest[written:]
