"""What an origin serves: a folder of real files, or titles made up from a seed."""

import asyncio
import hashlib
import os
from collections.abc import AsyncGenerator, Callable, Sequence
from pathlib import Path
from typing import Final, Protocol

from boxfleet.origin.index import Indexer
from boxfleet_wire import limits
from boxfleet_wire.catalogue import Catalogue, File, Title
from boxfleet_wire.logs import Log
from boxfleet_wire.media import Unavailable

_CHUNK_BYTES: Final = 256 * limits.KIB

log = Log("origin")


class Library(Protocol):
    def refresh(self) -> Catalogue | None:
        """The catalogue, if it has changed. It runs in a thread."""

    def read(self, title: Title, file: int, start: int, stop: int) -> AsyncGenerator[bytes, None]: ...


class Folder:
    def __init__(self, root: Path, hashed: Callable[[int], None] = lambda length: None) -> None:
        self._indexer = Indexer(
            root, lambda path, cause: log.warning("left out", path=path, cause=cause), hashed
        )

    def refresh(self) -> Catalogue | None:
        return self._indexer.catalogue if self._indexer.refresh() else None

    async def read(self, title: Title, file: int, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        """Only from the very file that was hashed: not a newer one, nor a link put in its place."""
        stale = Unavailable(503, "the file has changed, and is about to be indexed again")
        members, current = (
            self._indexer.members.get(title.path),
            self._indexer.catalogue.by_path.get(title.path),
        )
        if members is None or current is None or current.id != title.id or len(members) != len(title.files):
            raise stale
        member = members[file]
        try:
            with open(os.open(member.location, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as opened:
                for at in range(start, stop, _CHUNK_BYTES):
                    data = await asyncio.to_thread(
                        os.pread, opened.fileno(), min(_CHUNK_BYTES, stop - at), at
                    )
                    if not member.matches(os.fstat(opened.fileno())):
                        raise stale
                    yield data
        except OSError:
            raise stale from None


class Synthetic:
    """Each piece is made from the seed when it is asked for, so no disk is needed."""

    def __init__(self, sizes: Sequence[int], durations: Sequence[float], seed: int, parts: int = 1) -> None:
        self._shapes, self._seed, self._parts = list(zip(sizes, durations, strict=True)), seed, parts

    def refresh(self) -> Catalogue | None:
        shapes, self._shapes = self._shapes, []
        titles = [self._title(f"title-{rank}", *shape) for rank, shape in enumerate(shapes, 1)]
        return Catalogue(titles) if titles else None

    def _title(self, path: str, size: int, duration: float) -> Title:
        # A few pieces, and the same number in every part.
        pieces = max(4, min(16, size // 2048), -(-size // limits.MIB))
        piece_size = -(-size // (pieces + -pieces % self._parts))
        starts = range(0, size, piece_size)
        digests = (
            hashlib.sha256(self._piece(path, at, min(piece_size, size - at))).digest() for at in starts
        )
        return Title(path, (File("", size),), piece_size, b"".join(digests), duration)

    def _piece(self, path: str, at: int, length: int) -> bytes:
        block = hashlib.shake_128(f"{self._seed} {path} {at}".encode()).digest(min(length, 4093))
        return (block * -(-length // len(block)))[:length]

    async def read(self, title: Title, file: int, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        step = title.piece_size
        batch = max(1, _CHUNK_BYTES // step) * step
        for first in range(start - start % step, stop, batch):
            starts = range(first, min(first + batch, stop), step)
            data = b"".join(self._piece(title.path, at, min(step, title.size - at)) for at in starts)
            yield data[max(0, start - first) : stop - first]
            await asyncio.sleep(0)
