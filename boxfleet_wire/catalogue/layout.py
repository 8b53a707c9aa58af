"""Where each piece lies in a copy."""

from bisect import bisect_right
from itertools import accumulate

from boxfleet_wire.catalogue.chunks import Chunk, Extent


class Layout:
    """One of a chunk's stripes: with K stripes, every K-th piece, laid end to end.

    A chunk is cut into stripes, and not into thirds or quarters, so that parallel streams deliver it in
    play order. Indexes and offsets count within the stripe. With one stripe they are the chunk's own.
    """

    __slots__ = ("chunk", "offsets", "stripe", "stripes")

    def __init__(self, chunk: Chunk, stripe: int = 0, stripes: int = 1) -> None:
        self.chunk, self.stripe, self.stripes = chunk, stripe, stripes
        lengths = (chunk.locate(piece)[2] for piece in range(stripe, chunk.pieces, stripes))
        self.offsets = [0, *accumulate(lengths)]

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

    def extent_end(self, index: int) -> int:
        """The index after the last piece of this piece's extent."""
        end = self.chunk.first_pieces[self.chunk.locate(self.piece(index))[0] + 1]
        return -(-(end - self.stripe) // self.stripes)

    def run_end(self, first: int, stop: int) -> int:
        """How far the pieces from `first` go on unbroken in one file of the origin, up to `stop`."""
        return first + 1 if self.stripes > 1 else min(stop, self.extent_end(first))
