"""What a box stores: whole segments of one rendition, or all of a title's media."""

import hashlib
import math
from bisect import bisect_right
from functools import cached_property
from itertools import accumulate
from typing import Annotated

import msgspec
from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import (
    DIGEST_BYTES,
    DigestsPlace,
    File,
    PieceSize,
    Size,
    content_id,
    origin_url,
)


class Extent(msgspec.Struct, frozen=True, array_like=True):
    """A run of whole pieces of one file."""

    path: str
    file_id: bytes
    file_size: Size
    piece_size: PieceSize
    start: Size  # in the file
    digests: bytes
    # How many pieces it has, if it comes without their digests.
    unhashed: Annotated[int, msgspec.Meta(ge=0, le=limits.PIECES_PER_TITLE)] = 0
    # Where the origin lists those, if it does. The extent is then a whole file, so its id vouches for them.
    listed_in: DigestsPlace | None = None

    @classmethod
    def named(cls, path: str) -> "Extent":
        """A whole file of which nothing else is known yet."""
        return cls(path, b"", 0, 1, 0, b"")

    @classmethod
    def of(cls, file: File, start: int = 0, stop: int | None = None) -> "Extent":
        """The pieces that hold these bytes of the file."""
        if file.listed_in is not None:  # its digests can be checked only all together
            return cls(file.path, file.id, file.size, file.piece_size, 0, b"", file.pieces, file.listed_in)
        first, end = start // file.piece_size, file.pieces if stop is None else -(-stop // file.piece_size)
        digests = file.digests[first * DIGEST_BYTES : end * DIGEST_BYTES]
        unhashed = end - first if file.version else 0
        return cls(file.path, file.id, file.size, file.piece_size, first * file.piece_size, digests, unhashed)

    @property
    def pieces(self) -> int:
        return self.unhashed or len(self.digests) // DIGEST_BYTES

    @property
    def stop(self) -> int:
        return min(self.file_size, self.start + self.pieces * self.piece_size)

    @property
    def etag(self) -> str:
        return f'"{self.file_id.hex()}"'

    def origin_url(self, origin: str) -> str:
        return origin_url(origin, self.path, self.file_id)


class Chunk(msgspec.Struct, frozen=True, dict=True, weakref=True, omit_defaults=True):
    """Extents laid end to end. Its id follows from their content alone.

    The exception is a chunk that *grows*. It is of an upstream's segments, which are not measured until
    somebody asks for them. So its extents are only names, its id follows from those, and its size is an
    estimate. A box adds each file to its copy when it is first read, and every reader says which version of
    the file it expects.
    """

    extents: tuple[Extent, ...]
    share: float = 1.0  # of its title's media, for a box whose storage is counted in titles
    rendition: int = 0  # its place in the title's renditions
    audio: bool = False
    at_s: float = 0.0  # from the title's start
    duration: float | None = None
    segment_s: float | None = None  # the longest of its segments; None unless it is fetched in short ones
    title: str = ""  # by which a box sorts its copies onto shelves; those of releases up to 0.2 have none
    estimate: Size = 0  # of its size, if it grows
    number: int = 0  # with its rendition, which of its title's chunks it is; see Chunking.chunk

    @property
    def grows(self) -> bool:
        return self.estimate > 0

    @cached_property
    def id(self) -> bytes:
        if self.grows:
            return content_id([extent.path for extent in self.extents])
        if self.is_file:
            return self.extents[0].file_id
        return content_id([(extent.file_id, extent.start, extent.stop) for extent in self.extents])

    def bare(self) -> "Chunk":
        """With its id and its times, and without its files."""
        bare = replace(self, extents=())
        vars(bare)["id"] = self.id
        return bare

    @property
    def is_file(self) -> bool:
        """Whether it is all of one file."""
        return len(self.extents) == 1 and self.size == self.extents[0].file_size

    @cached_property
    def size(self) -> int:
        return self.estimate or sum(extent.stop - extent.start for extent in self.extents)

    @property
    def path(self) -> str:
        """Of its first file, by which its title can be found."""
        return self.extents[0].path

    @cached_property
    def first_pieces(self) -> list[int]:
        """Each extent's first piece, and then the number of pieces."""
        return [0, *accumulate(extent.pieces for extent in self.extents)]

    @property
    def pieces(self) -> int:
        return self.first_pieces[-1]

    @cached_property
    def _by_path(self) -> dict[str, list[tuple[int, int, float]]]:
        """Each extent's place, and the bytes that a request to it may name."""
        places: dict[str, list[tuple[int, int, float]]] = {}
        for place, extent in enumerate(self.extents):
            stop = math.inf if extent.stop == extent.file_size else extent.stop
            places.setdefault(extent.path, []).append((place, extent.start, stop))
        return places

    def find(self, path: str, start: int, stop: int) -> int | None:
        """Which extent holds all these bytes of a file. `stop` may lie past the file's end."""
        for place, first, end in self._by_path.get(path, ()):
            if first <= start and stop <= end:
                return place
        return None

    def locate(self, piece: int) -> tuple[int, int, int]:
        """Which extent holds a piece, the piece's offset in that file, and its length."""
        place = bisect_right(self.first_pieces, piece) - 1
        extent = self.extents[place]
        offset = extent.start + (piece - self.first_pieces[place]) * extent.piece_size
        return place, offset, min(extent.piece_size, extent.file_size - offset)

    @cached_property
    def learnt(self) -> dict[int, bytes]:
        """By piece: digests that it came without, and that its holder has had from the origin since."""
        return {}

    def digest(self, piece: int) -> bytes | None:
        place = bisect_right(self.first_pieces, piece) - 1
        start = (piece - self.first_pieces[place]) * DIGEST_BYTES
        return self.extents[place].digests[start : start + DIGEST_BYTES] or self.learnt.get(piece)

    def matches(self, piece: int, data: bytes | bytearray | memoryview) -> bool:
        return hashlib.sha256(data).digest() == self.digest(piece)

    def trust(self, piece: int, data: bytes) -> None:
        """Take a piece that has come from the origin as right, unless its digest is known or listed."""
        if self.digest(piece) is None and self.extents[self.locate(piece)[0]].listed_in is None:
            self.learnt[piece] = hashlib.sha256(data).digest()

    @cached_property
    def is_unhashed(self) -> bool:
        """Whether it has pieces whose digests nobody knows until the origin has sent those pieces."""
        return any(extent.unhashed and extent.listed_in is None for extent in self.extents)

    def learn_with(self, other: "Chunk") -> None:
        """From now on, share what is learnt with another description of the same pieces."""
        vars(self)["learnt"] = other.learnt
