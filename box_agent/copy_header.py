"""The head of a copy's file, which says what the pieces after it are."""

import struct
from typing import BinaryIO, Final, NamedTuple

import msgpack
import msgspec

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.catalogue.version1 import TitleV1

VERSION: Final = 3

_PREFIX: Final = struct.Struct(">8sHBBI")  # magic, version, stripe, stripes, the length of the rest
_MAGIC: Final = b"boxfleet"


class CopyDescription(msgspec.Struct):
    chunk: Chunk
    on_demand: bool


class CopyHeader(NamedTuple):
    layout: Layout
    on_demand: bool = False  # its pieces are fetched only when somebody reads them
    version1: TitleV1 | None = None  # a package that version 1 stored whole, to be cut into chunks

    @property
    def key(self) -> tuple[bytes, int]:
        return self.version1.id if self.version1 else self.layout.chunk.id, self.layout.stripe

    def encode(self) -> bytes:
        layout = self.layout
        rest = msgspec.msgpack.encode(CopyDescription(layout.chunk, self.on_demand))
        return _PREFIX.pack(_MAGIC, VERSION, layout.stripe, layout.stripes, len(rest)) + rest

    @classmethod
    def read(cls, file: BinaryIO) -> "CopyHeader | None":
        """Read a header of any version so far. Gives None if it is damaged."""
        try:
            magic, version, stripe, stripes, length = _PREFIX.unpack(file.read(_PREFIX.size))
            is_ours = magic == _MAGIC and version <= VERSION
            if not is_ours or stripe >= stripes or length > limits.TRACKER_FRAME_BYTES:
                return None
            stored = msgpack.unpackb(file.read(length))
            if version > 1:
                description = msgspec.convert(stored, CopyDescription)
                layout = Layout(description.chunk, stripe, stripes)
                return cls(layout, description.on_demand) if _adds_up(layout) else None
            title = msgspec.convert(stored, TitleV1)
            chunk = Chunk(tuple(map(Extent.of, title.split())))
            return cls(Layout(chunk, stripe, stripes), version1=title if title.is_package else None)
        except (ValueError, struct.error, msgpack.UnpackException, msgspec.ValidationError):
            return None


def _adds_up(layout: Layout) -> bool:
    """Checks what the chunk's id does not cover."""
    pieces = range(layout.stripe, layout.chunk.pieces, layout.stripes)
    return len(layout) == len(pieces) and layout.chunk.share >= 0
