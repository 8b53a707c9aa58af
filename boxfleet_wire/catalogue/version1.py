"""A title as version 1 of the catalogue and of a box's copy wrote it: files end to end, in equal pieces."""

import posixpath

import msgspec

from boxfleet_wire.catalogue.files import DIGEST_BYTES, Duration, File, PieceSize, Size, content_id
from boxfleet_wire.catalogue.titles import ROOT


class TitleV1(msgspec.Struct, frozen=True, omit_defaults=True):
    path: str
    files: list[tuple[str, Size]]  # names within a package; one empty name for a title that is a file
    piece_size: PieceSize
    digests: bytes
    duration: Duration | None = None
    stamp: str = ""

    @property
    def id(self) -> bytes:
        return content_id((self.piece_size, self.files, self.digests))

    @property
    def is_package(self) -> bool:
        return any(name for name, _ in self.files)

    def split(self) -> list[File]:
        """Its files, each with its own digests. Raises ValueError if they do not add up."""
        files, at = [], 0
        for name, size in self.files:
            start, at = at, at + -(-size // self.piece_size) * DIGEST_BYTES
            path = name if self.path == ROOT else posixpath.join(self.path, name) if name else self.path
            files.append(File(path, size, self.piece_size, self.digests[start:at]))
        if not at or at != len(self.digests):
            raise ValueError(f"{self.path!r} needs one digest for each of its pieces")
        return files
