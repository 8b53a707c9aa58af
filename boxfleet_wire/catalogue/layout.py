"""Where each piece lies in a copy."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate, chain

from msgspec.structs import replace

from boxfleet_wire.catalogue.chunks import Chunk, Extent


class Layout:
    """One of a chunk's stripes: with K stripes, every K-th piece, laid end to end.

    A chunk is cut into stripes, and not into thirds or quarters, so that parallel streams deliver it in
    play order. Indexes and offsets count within the stripe. With one stripe they are the chunk's own.
    """

    __slots__ = ("chunk", "offsets", "stripe", "stripes")

    def __init__(self, chunk: Chunk, stripe: int = 0, stripes: int = 1) -> None:
        self.chunk, self.stripe, self.stripes = chunk, stripe, stripes
        self.offsets = _offsets(chunk.extents, stripe, stripes)

    def describe(self, chunk: Chunk) -> None:
        """Take another description of the same pieces. What has been learnt of them is kept."""
        chunk.learn_with(self.chunk)
        self.chunk = chunk

    def append(self, extent: Extent) -> None:
        """Add an extent at the end, so that no piece moves."""
        self.describe(replace(self.chunk, extents=(*self.chunk.extents, extent)))
        self.offsets = _offsets(self.chunk.extents, self.stripe, self.stripes)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def size(self) -> int:
        return self.offsets[-1]

    def piece(self, index: int) -> int:
        """The chunk's number for this stripe's `index`-th piece."""
        return index * self.stripes + self.stripe

    def length(self, index: int) -> int:
        return self.offsets[index + 1] - self.offsets[index]

    def index_at(self, offset: int) -> int:
        return bisect_right(self.offsets, offset) - 1

    def matches(self, index: int, data: bytes | bytearray | memoryview) -> bool:
        return self.chunk.matches(self.piece(index), data)

    def in_file(self, index: int) -> tuple[Extent, int]:
        """The extent that holds a piece, and the piece's offset in that file."""
        place, offset, _ = self.chunk.locate(self.piece(index))
        return self.chunk.extents[place], offset

    def extent_start(self, index: int) -> int:
        """The index of the first piece of this piece's extent."""
        return self._index_from(self.chunk.locate(self.piece(index))[0])

    def extent_end(self, index: int) -> int:
        """The index after the last piece of this piece's extent."""
        return self._index_from(self.chunk.locate(self.piece(index))[0] + 1)

    def _index_from(self, place: int) -> int:
        """The first index that lies in the extent at this place, or after it."""
        return -(-(self.chunk.first_pieces[place] - self.stripe) // self.stripes)

    def run_end(self, first: int, stop: int) -> int:
        """How far the pieces from `first` go on unbroken in one file of the origin, up to `stop`."""
        return first + 1 if self.stripes > 1 else min(stop, self.extent_end(first))


def _offsets(extents: Iterable[Extent], stripe: int, stripes: int) -> list[int]:
    lengths = list(chain.from_iterable(map(_piece_lengths, extents)))
    return [0, *accumulate(lengths[stripe::stripes])]


def _piece_lengths(extent: Extent) -> list[int]:
    whole, rest = divmod(extent.stop - extent.start, extent.piece_size)
    return [extent.piece_size] * whole + ([rest] if rest else [])
