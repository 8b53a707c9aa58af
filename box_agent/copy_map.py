"""What a copy's file says of itself, and where each piece lies in it.

The file is a row of sections. Each has a head, then its pieces, and then their digests if the head lacks
those. The first head is the copy's header. A later section either adds a file to a chunk that grows, or has
no pieces and describes the chunk anew. Sections are only ever appended, so a kill can tear only the last.
"""

import os
import struct
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from operator import attrgetter
from typing import BinaryIO, Final, NamedTuple

import msgspec
from msgspec.structs import replace

from box_agent.copy_header import CopyDescription, CopyHeader
from box_agent.disk import write_at
from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.catalogue.files import DIGEST_BYTES
from boxfleet_wire.catalogue.layout import Layout

_PREFIX: Final = struct.Struct(">II")  # of a later head: the length and the CRC-32 of the rest


class _LaterHead(msgspec.Struct, omit_defaults=True):
    file: Extent | None = None
    description: CopyDescription | None = None

    def encode(self) -> bytes:
        rest = msgspec.msgpack.encode(self)
        return _PREFIX.pack(len(rest), zlib.crc32(rest)) + rest

    @classmethod
    def read(cls, file: BinaryIO) -> "_LaterHead | None":
        """Gives None at the file's end, and if the head is damaged."""
        try:
            length, check = _PREFIX.unpack(file.read(_PREFIX.size))
            rest = file.read(min(length, limits.TRACKER_FRAME_BYTES))
            return msgspec.msgpack.decode(rest, type=cls) if zlib.crc32(rest) == check else None
        except (struct.error, msgspec.DecodeError):
            return None


class _Section(NamedTuple):
    """The pieces from `first` up to `stop`, and where they and their digests begin in the file."""

    first: int
    stop: int
    data_at: int
    digests_at: int | None


class CopyMap:
    """The layout of a chunk that grows is the files that the copy has, in the order in which they came."""

    def __init__(self, header: CopyHeader) -> None:
        chunk = header.layout.chunk
        self.key, self.on_demand, self.version1 = header.key, header.on_demand, header.version1
        self.layout = Layout(Chunk(())) if chunk.grows else header.layout
        self.places: dict[str, int] = {}  # of those files in the layout, by path
        self._growing = chunk if chunk.grows else None
        # What is in the file. Only the thread that reads or writes the heads changes these.
        self._sections: list[_Section] = []
        self._end = 0
        self._written: CopyDescription | None = None

    @classmethod
    def read(cls, file: BinaryIO) -> "CopyMap | None":
        """Gives None if the header is damaged. A later head that is damaged counts as the file's end."""
        header = CopyHeader.read(file)
        if header is None:
            return None
        found = cls(header)
        found._note_section(file.tell(), len(found.layout), found.layout.chunk.is_unhashed)
        file.seek(found._end)
        while (head := _LaterHead.read(file)) is not None:
            if head.file is not None:
                found.add_file(head.file)
                found._note_section(file.tell(), head.file.pieces, bool(head.file.unhashed))
            elif head.description is not None:
                found.describe(head.description.chunk, head.description.on_demand)
                found._end = file.tell()
            file.seek(found._end)
        found._written = found._description
        return found

    @property
    def chunk(self) -> Chunk:
        """As the tracker describes it."""
        return self._growing or self.layout.chunk

    @property
    def _description(self) -> CopyDescription:
        return CopyDescription(self.chunk, self.on_demand)

    def describe(self, chunk: Chunk, on_demand: bool) -> None:
        """Take a new description of the same chunk. The digests that the copy has are kept."""
        self.on_demand = on_demand
        if self._growing is not None:
            self._growing = chunk
        else:
            self.layout.describe(
                replace(chunk, extents=tuple(map(_moved, self.chunk.extents, chunk.extents)))
            )

    def add_file(self, extent: Extent) -> None:
        self.layout.append(extent)
        self.places[extent.path] = len(self.layout.chunk.extents) - 1

    def piece_at(self, index: int) -> int:
        section = self._section_of(index)
        return section.data_at + self.layout.offsets[index] - self.layout.offsets[section.first]

    def digest_at(self, index: int) -> int | None:
        """Gives None if the piece's digest is in its section's head."""
        section = self._section_of(index)
        return section.digests_at and section.digests_at + (index - section.first) * DIGEST_BYTES

    def _section_of(self, index: int) -> _Section:
        return self._sections[bisect_right(self._sections, index, key=attrgetter("first")) - 1]

    def _note_section(self, data_at: int, pieces: int, is_unhashed: bool) -> None:
        first = self._sections[-1].stop if self._sections else 0
        data_end = data_at + self.layout.offsets[first + pieces] - self.layout.offsets[first]
        self._sections.append(_Section(first, first + pieces, data_at, data_end if is_unhashed else None))
        self._end = data_end + (pieces * DIGEST_BYTES if is_unhashed else 0)

    def read_digests(self, fd: int) -> None:
        """Learn the digests that follow the sections' pieces."""
        for first, stop, _, digests_at in self._sections:
            kept = os.pread(fd, (stop - first) * DIGEST_BYTES, digests_at) if digests_at else b""
            for index, at in enumerate(range(0, len(kept), DIGEST_BYTES), first):
                if any(digest := kept[at : at + DIGEST_BYTES]):
                    self.layout.chunk.learnt[self.layout.piece(index)] = digest

    def pieces_with_data(self, fd: int) -> Iterator[int]:
        """The pieces that are not holes, of which a copy that is filled on demand may have many."""
        data_at = -1
        for section in self._sections:
            for index in range(section.first, section.stop):
                if data_at < (start := self.piece_at(index)):
                    try:
                        data_at = os.lseek(fd, start, os.SEEK_DATA)
                    except OSError:  # no data is left
                        return
                if data_at < start + self.layout.length(index):
                    yield index

    @property
    def is_written(self) -> bool:
        return len(self._sections) == 1 + len(self.places) and self._written == self._description

    def forget_file(self) -> None:
        """The file is gone, so every head has to be written again."""
        self._sections, self._end, self._written = [], 0, None

    def write_heads(self, fd: int) -> None:
        """Write the heads that the file lacks. Raises OSError, and may then be tried again."""
        layout, description = self.layout, self._description
        if not self._sections:
            described = Layout(description.chunk, layout.stripe, layout.stripes)
            data_at = self._append(fd, CopyHeader(described, description.on_demand).encode())
            self._note_section(data_at, len(described), description.chunk.is_unhashed)
        elif description != self._written:
            brief = replace(description.chunk, extents=tuple(map(_brief, description.chunk.extents)))
            head = _LaterHead(description=CopyDescription(brief, description.on_demand))
            self._end = self._append(fd, head.encode())
        self._written = description
        for extent in layout.chunk.extents[len(self._sections) - 1 : len(self.places)]:
            data_at = self._append(fd, _LaterHead(file=extent).encode())
            self._note_section(data_at, extent.pieces, bool(extent.unhashed))

    def _append(self, fd: int, head: bytes) -> int:
        """Gives the offset after the head. What lay beyond a damaged one is cut off first."""
        os.ftruncate(fd, self._end)
        write_at(fd, head, self._end)
        return self._end + len(head)


def _moved(old: Extent, new: Extent) -> Extent:
    """The extent at its new path, with the better of the two accounts of its digests."""
    is_better = not old.digests and (new.digests or new.listed_in)
    return new if is_better else replace(old, path=new.path)


def _brief(extent: Extent) -> Extent:
    return replace(extent, digests=b"", unhashed=extent.pieces, listed_in=None)
