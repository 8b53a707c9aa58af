"""How a joining box lists its copies: a shelf for each title, with one packed row for each copy.

A row is 39 bytes however long the paths are, and the tracker can keep a shelf just as it came.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice, starmap
from typing import Final, NamedTuple

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk
from boxfleet_wire.errors import PeerError
from boxfleet_wire.protocol.messages import Shelf

ROW: Final = struct.Struct(">16sBBQdI?")


def path_check(path: str) -> int:
    return zlib.crc32(path.encode(errors="replace"))


class Held(NamedTuple):
    """One copy."""

    chunk: bytes
    stripe: int
    stripes: int
    size: int  # of this stripe; of a chunk that grows, the estimate
    share: float  # the whole chunk's, of its title
    path_check: int  # of its first file, so that the tracker can tell if the origin has it elsewhere now
    whole: bool

    @classmethod
    def of(cls, chunk: Chunk, stripe: int, stripes: int, size: int, whole: bool) -> "Held":
        return cls(chunk.id, stripe, stripes, size, chunk.share, path_check(chunk.path), whole)


def shelves_of(path: str, copies: Iterable[Held]) -> Iterator[Shelf]:
    """For the copies of one title. `path` is the first file of any of them."""
    rows = starmap(ROW.pack, copies)
    while packed := b"".join(islice(rows, limits.COPIES_PER_SHELF)):
        yield Shelf(path, packed)


def check_shelves(shelves: Iterable[Shelf]) -> None:
    """Raises PeerError."""
    for shelf in shelves:
        is_rows = shelf.rows and not len(shelf.rows) % ROW.size
        if not (is_rows and all(0 <= row[4] <= 1 for row in ROW.iter_unpack(shelf.rows))):
            raise PeerError(f"malformed message: the shelf of {shelf.path!r} does not list copies")


def copies_on(rows: bytes | bytearray) -> Iterator[Held]:
    return starmap(Held, ROW.iter_unpack(rows))
