"""An origin's files, the titles that they make up, and the catalogue file that lists them."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Annotated, Final, Literal
from unicodedata import normalize
from urllib.parse import quote

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.errors import Denial

CATALOGUE_FILE: Final = "boxfleet.json"
VERSION_PARAMETER: Final = "boxfleet-version"
DIGEST_BYTES: Final = 32
ID_BYTES: Final = 16
UNMEASURED: Final = "?"  # the version of a file that has only been named so far; its size is a guess
ABSENT: Final = "absent"  # the version of a file that a playlist names and the upstream does not have
ROOT: Final = "."  # the path of a package that is the media folder itself
PLAYLISTS: Final = (".m3u8", ".mpd")
_TELLING_S: Final = 0.5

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


def digests_of(data: bytes, piece_size: int) -> bytes:
    pieces = (data[at : at + piece_size] for at in range(0, len(data), piece_size))
    return b"".join(hashlib.sha256(piece).digest() for piece in pieces)


def mean_rate(size: int, seconds: float, is_all: bool) -> float | None:
    """Of a rendition, from the segments that have been measured. A few frames say nothing of the rest."""
    return size / seconds if size > 0 and seconds > (0 if is_all else _TELLING_S) else None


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

    def __post_init__(self) -> None:
        if not is_safe_path(self.path):
            raise ValueError(f"the path {self.path!r} leads out of the media folder")
        if self.pieces > limits.PIECES_PER_TITLE:
            raise ValueError(f"{self.path!r} has {self.pieces} pieces; {limits.PIECES_PER_TITLE} are allowed")
        if len(self.digests) != (0 if self.version else self.pieces * DIGEST_BYTES):
            raise ValueError(f"{self.path!r} needs one digest for each of its {self.pieces} pieces")

    @cached_property
    def id(self) -> bytes:
        """Of its content. Caches are filed under it, so what is hashed here must never change."""
        if self.version:
            return content_id((self.path, self.version))
        return file_id(self.size, self.piece_size, self.digests)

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
        return origin_url(origin, self.path, None if self.is_live else self.id)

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
        return digests_of(data, self.piece_size) == self.digests


class Segment(msgspec.Struct, frozen=True, array_like=True):
    """The bytes that a player fetches in one request."""

    file: Size  # its place in the title's files
    start: Size
    stop: Size
    at_s: Seconds = 0.0  # from the title's start
    duration: Seconds = 0.0


class Rendition(msgspec.Struct, frozen=True, omit_defaults=True):
    rate: Annotated[float, Meta(gt=0)]  # bytes a second, on average
    segments: tuple[Segment, ...]  # in play order, without those that another title owns
    audio: bool = False  # sound alone, which a player fetches beside a picture
    inits: tuple[Segment, ...] = ()


class Title(msgspec.Struct, frozen=True, dict=True, omit_defaults=True):
    """One file, or a package: playlists and what they name. The first file is what a player opens."""

    path: str
    files: Annotated[tuple[File, ...], Meta(min_length=1)]
    duration: Duration | None = None  # seconds; None if it does not play
    renditions: tuple[Rendition, ...] = ()  # none for one file, or if the playlists were not understood
    borrowed: frozenset[str] = frozenset()  # the paths that its playlists name and other titles own

    def __post_init__(self) -> None:
        if self.path != ROOT and not is_safe_path(self.path):
            raise ValueError(f"the path {self.path!r} leads out of the media folder")
        for rendition in self.renditions:
            for each in rendition.segments + rendition.inits:
                if each.file >= len(self.files) or not each.start <= each.stop <= self.files[each.file].size:
                    raise ValueError(f"{self.path!r} has a segment outside its files")

    @cached_property
    def id(self) -> bytes:
        return content_id([file.id for file in self.files]) if self.is_package else self.files[0].id

    @cached_property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    @property
    def front_path(self) -> str:
        return self.files[0].path

    @property
    def is_package(self) -> bool:
        return self.files[0].role == "playlist"

    @cached_property
    def has_media(self) -> bool:
        """Whether boxes store any of it."""
        return any(file.role == "media" and file.size for file in self.files)

    def with_files(self, measured: Mapping[str, File]) -> "Title":
        """With files that have been measured since. Until then, each was one whole segment."""
        files = tuple(measured.get(file.path, file) for file in self.files)

        def resize(segment: Segment) -> Segment:
            file = files[segment.file]
            return segment if file is self.files[segment.file] else replace(segment, stop=file.size)

        def resized(segments: tuple[Segment, ...]) -> tuple[Segment, ...]:
            return tuple(each for each in map(resize, segments) if each.stop)

        def remade(rendition: Rendition) -> Rendition:
            segments = resized(rendition.segments)
            known = [each for each in segments if files[each.file].is_measured]
            seconds = sum(each.duration for each in known)
            size = sum(each.stop - each.start for each in known)
            rate = mean_rate(size, seconds, len(known) == len(segments))
            return Rendition(rate or rendition.rate, segments, rendition.audio, resized(rendition.inits))

        return replace(self, files=files, renditions=tuple(map(remade, self.renditions)))


def spellings(path: str) -> tuple[str, ...]:
    """People type an accent as one character; some file systems store it as two."""
    return (path,) if path.isascii() else (path, normalize("NFC", path), normalize("NFD", path))


class Catalogue:
    """Titles with their details, in the order in which they came, found by the path of any of their files."""

    def __init__(self, titles: Iterable[Title] = ()) -> None:
        self.by_path: dict[str, Title] = {}
        self._files: dict[str, tuple[Title, int]] = {}
        for title in titles:
            self.put(title)

    def __iter__(self) -> Iterator[Title]:
        return iter(self.by_path.values())

    def __len__(self) -> int:
        return len(self.by_path)

    def put(self, title: Title) -> None:
        self._forget_files(title.path)
        self.by_path[title.path] = title
        self._files.update((file.path, (title, place)) for place, file in enumerate(title.files))

    def remove(self, path: str) -> None:
        self._forget_files(path)
        self.by_path.pop(path, None)

    def _forget_files(self, path: str) -> None:
        title = self.by_path.get(path)
        for file in title.files if title else ():
            if self._files.get(file.path, (None,))[0] is title:  # else another title has taken it over
                del self._files[file.path]

    def find(self, path: str) -> tuple[Title, int] | None:
        """The title that a path belongs to, and which of its files that is."""
        return self._files.get(path) or next(filter(None, map(self._files.get, spellings(path))), None)

    def require(self, path: str) -> tuple[Title, int]:
        """Like `find`, for a file that can be had. Raises Denial."""
        if found := self.find(path):
            if found[0].files[found[1]].is_absent:
                raise Denial(404, f"a playlist names {path!r}, but the upstream does not have it")
            return found
        title = self.by_path.get(path.rstrip("/"))
        if title is not None and title.is_package:
            raise Denial(404, f"{title.path!r} is a folder; ask for its playlist, {title.front_path!r}")
        raise Denial(404, f"the catalogue has no {path!r}")
