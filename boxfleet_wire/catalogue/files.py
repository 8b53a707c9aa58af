"""An origin's files: their pieces, digests and ids."""

import hashlib
from functools import cached_property
from typing import Annotated, Final, Literal
from urllib.parse import quote

import msgspec
from msgspec import Meta

from boxfleet_wire import limits

CATALOGUE_FILE: Final = "boxfleet.json"
VERSION_PARAMETER: Final = "boxfleet-version"
DIGEST_BYTES: Final = 32
ID_BYTES: Final = 16
UNMEASURED: Final = "?"  # the version of a file that has only been named so far
ABSENT: Final = "absent"  # the version of a file that a playlist names and the upstream does not have
PLAYLISTS: Final = (".m3u8", ".mpd")

_PIECES_AIMED_AT: Final = 2048
_MOST_PIECES_AIMED_AT: Final = 16384  # past a MiB a piece, more digests cost less than larger buffers
_LEAST_PIECE_BYTES: Final = 16 * limits.KIB
_USUAL_PIECE_BYTES: Final = 64 * limits.KIB

# Boxes store only media. The tracker answers for playlists, keys and init segments, and the origin for
# extras such as subtitles and posters.
Role = Literal["media", "playlist", "key", "init", "extra"]
# Of a playlist upstream. One whose growth is possible is checked at every request, and a live one is passed
# through the origin role.
Growth = Literal["none", "possible", "live"]
Variables = tuple[tuple[str, str], ...]  # of HLS: names with their values
Size = Annotated[int, Meta(ge=0)]
Seconds = Annotated[float, Meta(ge=0)]
Duration = Annotated[float, Meta(ge=1e-6, le=1e9)]
PieceSize = Annotated[int, Meta(ge=1, le=limits.PIECE_BYTES)]
AnnexId = Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")]
DigestsPlace = tuple[AnnexId, Size]  # an annex of digests, and the offset of a file's first one in it


def is_safe_path(path: str) -> bool:
    """Whether a path is relative and stays below its folder."""
    return (
        len(path) <= limits.PATH_CHARS
        and "\0" not in path
        and all(step not in ("", ".", "..") for step in path.split("/"))
    )


def content_id(content: object) -> bytes:
    return hashlib.sha256(msgspec.msgpack.encode(content)).digest()[:ID_BYTES]


def file_id(size: int, piece_size: int, digests: bytes) -> bytes:
    """Caches are filed under it, so what is hashed here must never change."""
    return content_id((piece_size, [("", size)], digests))


def annex_id(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def digests_of(data: bytes, piece_size: int) -> bytes:
    pieces = (data[at : at + piece_size] for at in range(0, len(data), piece_size))
    return b"".join(hashlib.sha256(piece).digest() for piece in pieces)


def piece_size_for(size: int) -> int:
    """A viewer waits for a whole piece before it trusts any, while each piece costs 32 bytes of digest."""
    if size <= limits.MIB:
        return _LEAST_PIECE_BYTES
    wanted = min(limits.MIB, max(_USUAL_PIECE_BYTES, 1 << (size // _PIECES_AIMED_AT).bit_length()))
    return min(limits.PIECE_BYTES, max(wanted, 1 << (size // _MOST_PIECES_AIMED_AT).bit_length()))


def origin_url(origin: str, path: str, version: bytes | None = None) -> str:
    """Our origin refuses the URL once the file is another `version`; other servers ignore its query."""
    return f"{origin}/{quote(path)}" + (f"?{VERSION_PARAMETER}={version.hex()}" if version else "")


class File(msgspec.Struct, frozen=True, dict=True, omit_defaults=True):
    path: str  # from the media folder
    size: Size
    piece_size: PieceSize
    digests: bytes = b""  # each piece's SHA-256, end to end
    role: Role = "media"
    stamp: str = ""  # of its size and time, so that an unchanged file is not hashed again
    version: str = ""  # stands for the content of a file whose digests are not known yet
    growth: Growth = "none"
    variables: Variables = ()  # that a playlist takes from its master playlist
    # In place of its digests, if the origin lists those apart: the id that they give it, and where they are.
    listed_id: bytes = b""
    listed_in: DigestsPlace | None = None

    @classmethod
    def unmeasured(cls, path: str, role: Role = "media") -> "File":
        return cls(path, 1, limits.PIECE_BYTES, role=role, version=UNMEASURED)

    def __post_init__(self) -> None:
        if not is_safe_path(self.path):
            raise ValueError(f"the path {self.path!r} leads out of the media folder")
        if self.pieces > limits.PIECES_PER_TITLE:
            raise ValueError(f"{self.path!r} has {self.pieces} pieces; {limits.PIECES_PER_TITLE} are allowed")
        if len(self.digests) != (0 if self.version or self.listed_in else self.pieces * DIGEST_BYTES):
            raise ValueError(f"{self.path!r} needs one digest for each of its {self.pieces} pieces")

    @cached_property
    def id(self) -> bytes:
        """Of its content. Caches are filed under it, so what is hashed here must never change."""
        if self.version:
            return content_id((self.path, self.version))
        return self.listed_id or file_id(self.size, self.piece_size, self.digests)

    @property
    def is_measured(self) -> bool:
        return self.version != UNMEASURED

    @property
    def is_absent(self) -> bool:
        return self.version == ABSENT

    @property
    def is_document(self) -> bool:
        """Whether a tracker or gateway answers for it from its own copy."""
        is_small = self.size <= limits.DOCUMENT_BYTES
        return self.role in ("playlist", "key", "init") and is_small and not self.is_live

    @property
    def is_live(self) -> bool:
        return self.growth == "live"

    def origin_url(self, origin: str) -> str:
        """Where a player gets it. A live playlist has no version to keep to."""
        return origin_url(origin, self.path, None if self.is_live or not self.is_measured else self.id)

    @property
    def pieces(self) -> int:
        return -(-self.size // self.piece_size)

    def piece_length(self, piece: int) -> int:
        return min(self.piece_size, self.size - piece * self.piece_size)

    @property
    def etag(self) -> str:
        return f'"{self.id.hex()}"'

    def matches(self, data: bytes) -> bool:
        """Whether this is the whole file."""
        return file_id(len(data), self.piece_size, digests_of(data, self.piece_size)) == self.id
