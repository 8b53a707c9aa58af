"""Where each piece lies in a copy."""

from bisect import bisect_right
from itertools import accumulate

from boxfleet_wire.catalogue import Title


class Layout:
    """One of a title's `parts` parts: every `parts`-th piece, end to end.

    Parts are stripes, not thirds or quarters, so that parallel streams deliver the title in play order.
    Indexes and offsets count within the part; with one part they are the title's own.
    """

    __slots__ = ("offsets", "part", "parts", "title")

    def __init__(self, title: Title, part: int = 0, parts: int = 1) -> None:
        self.title, self.part, self.parts = title, part, parts
        lengths = (title.locate(piece)[2] for piece in range(part, title.pieces, parts))
        self.offsets = [0, *accumulate(lengths)]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def size(self) -> int:
        return self.offsets[-1]

    def piece(self, index: int) -> int:
        """The title's number for this part's `index`-th piece."""
        return index * self.parts + self.part

    def length(self, index: int) -> int:
        return self.offsets[index + 1] - self.offsets[index]

    def index_at(self, offset: int) -> int:
        return bisect_right(self.offsets, offset) - 1

    def run_end(self, first: int, stop: int) -> int:
        """How far the pieces from `first` go on unbroken in one file of the origin, up to `stop`."""
        if self.parts > 1:
            return first + 1
        return min(stop, self.title.first_pieces[self.title.locate(first)[0] + 1])
