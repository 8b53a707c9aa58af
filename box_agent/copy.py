"""One copy on disk: a header with its manifest, then its pieces. Nothing is read out unverified."""

import asyncio
import os
import struct
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Final, TypeVar

import msgpack
import msgspec
from xxhash import xxh3_64_intdigest

from boxfleet_wire import limits
from boxfleet_wire.catalogue import Title
from boxfleet_wire.layout import Layout

VERSION: Final = 1
COMPLETE: Final = ".copy"
PARTIAL: Final = ".partial"

_HEADER: Final = struct.Struct(">8sHBBI")  # magic, version, part, parts, the manifest's length
_MAGIC: Final = b"boxfleet"
_INLINE_BYTES: Final = 256 * limits.KIB  # up to this, a thread costs more than the work
_NO_WAIT: Final[int] = getattr(os, "RWF_NOWAIT", 0)

T = TypeVar("T")


def stem(title: bytes, part: int) -> str:
    return f"{title.hex()}-{part}"


class Copy:
    """The file is open only while somebody uses it, so a box needs no descriptor for an idle copy."""

    __slots__ = ("_data_at", "_fd", "_quick", "_stem", "_suffix", "_users", "gone", "have", "layout")

    def __init__(self, folder: str, layout: Layout) -> None:
        self.layout = layout
        self.have = bytearray(len(layout))
        self.gone = False
        self._stem = os.path.join(folder, stem(layout.title.id, layout.part))
        self._suffix = PARTIAL
        self._data_at = 0
        self._fd = -1
        self._users = 0
        # SHA-256 is slower than the network. Once it has passed a piece, a fast hash guards later reads.
        self._quick = array("Q", bytes(8 * len(layout)))

    @property
    def key(self) -> tuple[bytes, int]:
        return self.layout.title.id, self.layout.part

    def create(self) -> None:
        """Write an empty copy."""
        layout = self.layout
        manifest = msgpack.packb(msgspec.to_builtins(layout.title, builtin_types=[bytes]))
        self.have[:] = bytes(len(layout))
        self._suffix, self._data_at = PARTIAL, _HEADER.size + len(manifest)
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        with open(os.open(self._stem + PARTIAL, flags, 0o644), "wb") as file:
            file.write(_HEADER.pack(_MAGIC, VERSION, layout.part, layout.parts, len(manifest)) + manifest)

    @classmethod
    def load(cls, folder: str, name: str) -> "Copy | None":
        """A copy found on disk, or None if its header is damaged. A partial one is hashed at once."""
        try:
            with open(os.open(os.path.join(folder, name), os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
                magic, version, part, parts, length = _HEADER.unpack(file.read(_HEADER.size))
                if (
                    (magic, version) != (_MAGIC, VERSION)
                    or part >= parts
                    or length > limits.TRACKER_FRAME_BYTES
                ):
                    return None
                title = msgspec.convert(msgpack.unpackb(file.read(length)), Title)
                copy = cls(folder, Layout(title, part, parts))
                named, copy._suffix = os.path.splitext(name)
                copy._data_at = _HEADER.size + length
                for index in range(len(copy.have)):
                    copy.have[index] = copy._suffix == COMPLETE or copy._check(
                        index, file.read(copy.layout.length(index))
                    )
        except (OSError, ValueError, struct.error, msgpack.UnpackException, msgspec.ValidationError):
            return None
        return copy if named == stem(title.id, part) else None

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep the file open, and readable even if it is evicted meanwhile."""
        self._acquire()
        try:
            yield
        finally:
            self._release()

    def _acquire(self) -> None:
        if not self._users:
            if self.gone:
                raise FileNotFoundError("the copy was evicted")
            try:
                self._fd = os.open(self._stem + self._suffix, os.O_RDWR | os.O_NOFOLLOW)
            except FileNotFoundError:
                os.makedirs(os.path.dirname(self._stem), exist_ok=True)
                self.create()
                self._fd = os.open(self._stem + self._suffix, os.O_RDWR | os.O_NOFOLLOW)
        self._users += 1

    def _release(self, _: object = None) -> None:
        self._users -= 1
        if not self._users:
            os.close(self._fd)

    async def _in_thread(self, work: Callable[..., T], *args: Any) -> T:
        # The thread outlives a cancelled caller, and its descriptor must not be reused under it.
        self._acquire()
        running = asyncio.get_running_loop().run_in_executor(None, work, *args)
        running.add_done_callback(self._release)
        return await asyncio.shield(running)

    def _check(self, index: int, data: bytes | memoryview) -> bool:
        quick = xxh3_64_intdigest(data)
        if quick != self._quick[index]:
            if not self.layout.title.matches(self.layout.piece(index), data):
                return False
            self._quick[index] = quick
        return True

    def _read(self, first: int, stop: int, scratch: bytearray, flags: int) -> memoryview | None:
        offsets = self.layout.offsets
        base = offsets[first]
        length = offsets[stop] - base
        data = memoryview(scratch if len(scratch) >= length else bytearray(length))[:length]
        try:
            whole = os.preadv(self._fd, [data], self._data_at + base, flags) == len(data)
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
        """Pieces `first` to `stop`, up to the first damaged one, which the copy then no longer has.

        They are read into `scratch` if they fit, which saves clearing fresh memory for every read.
        """
        offsets = self.layout.offsets
        small = offsets[stop] - offsets[first] <= _INLINE_BYTES
        data = (
            self._read(first, stop, scratch, _NO_WAIT) if _NO_WAIT and (small or self._quick[first]) else None
        )
        if data is None:  # it would wait for the disk, or for SHA-256
            data = await self._in_thread(self._read, first, stop, scratch, 0)
        assert data is not None
        return data

    def _write(self, index: int, data: bytes) -> bool:
        if not self._check(index, data):
            return False
        at, rest = self._data_at + self.layout.offsets[index], memoryview(data)
        while rest:
            written = os.pwrite(self._fd, rest, at)
            at, rest = at + written, rest[written:]
        self.have[index] = 1
        return True

    async def write(self, index: int, data: bytes) -> bool:
        """Store a piece, unless it is not the piece that the manifest names."""
        if len(data) <= _INLINE_BYTES:
            return self._write(index, data)
        return await self._in_thread(self._write, index, data)

    def seal(self) -> None:
        """Mark the copy complete, so that a restart need not hash it before joining."""
        if self._suffix == PARTIAL:
            os.rename(self._stem + PARTIAL, self._stem + COMPLETE)
            self._suffix = COMPLETE

    def delete(self) -> None:
        self.gone = True
        with suppress(OSError):
            os.unlink(self._stem + self._suffix)
