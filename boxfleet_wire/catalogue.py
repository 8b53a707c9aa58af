"""Titles, named by the hash of their content, and the catalogue file that lists them."""

import hashlib
import json
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate
from typing import Annotated, Final
from unicodedata import normalize
from urllib.parse import quote

import msgspec

from boxfleet_wire import limits
from boxfleet_wire.errors import InputError

CATALOGUE_FILE: Final = "boxfleet.json"
VERSION: Final = 1
DIGEST_BYTES: Final = 32
ID_BYTES: Final = 16
ROOT: Final = "."  # the path of a package that is the media folder itself
PLAYLISTS: Final = (".m3u8", ".mpd")
_FRONT_STEMS: Final = ("master", "main", "manifest", "index", "playlist")


def is_safe_path(path: str) -> bool:
    """Whether a path is relative and stays below its folder."""
    return (
        len(path) <= limits.PATH_CHARS
        and "\0" not in path
        and all(step not in ("", ".", "..") for step in path.split("/"))
    )


class File(msgspec.Struct, frozen=True, array_like=True):
    name: str  # within a package; empty for a title that is one file
    size: Annotated[int, msgspec.Meta(ge=0)]


class Title(msgspec.Struct, frozen=True, dict=True, omit_defaults=True):
    """A file, or a package of files laid end to end. No piece spans two files."""

    path: str
    files: tuple[File, ...]
    piece_size: Annotated[int, msgspec.Meta(ge=1, le=limits.PIECE_BYTES)]
    digests: bytes  # each piece's SHA-256, end to end
    duration: Annotated[float, msgspec.Meta(ge=1e-6, le=1e9)] | None = (
        None  # seconds; None if it does not play
    )
    stamp: str = ""  # of the files' sizes and times, so that an unchanged title is not hashed again

    def __post_init__(self) -> None:
        names = [file.name for file in self.files]
        named = self.path == ROOT or is_safe_path(self.path)
        if not (is_safe_path(self.path) if names == [""] else named and all(map(is_safe_path, names))):
            raise ValueError(f"the path {self.path!r}, or a file name in it, leads out of the media folder")
        if len(set(names)) < len(names):
            raise ValueError(f"{self.path!r} lists a file twice")
        pieces = self.first_pieces[-1]
        if not 0 < pieces <= limits.PIECES_PER_TITLE:
            raise ValueError(f"{self.path!r} has {pieces} pieces; 1 to {limits.PIECES_PER_TITLE} are allowed")
        if len(self.digests) != pieces * DIGEST_BYTES:
            raise ValueError(f"{self.path!r} needs one digest for each of its {pieces} pieces")

    @cached_property
    def id(self) -> bytes:
        content = msgspec.msgpack.encode((self.piece_size, self.files, self.digests))
        return hashlib.sha256(content).digest()[:ID_BYTES]

    @cached_property
    def offsets(self) -> list[int]:
        """Where each file starts, and then the title's size."""
        return [0, *accumulate(file.size for file in self.files)]

    @cached_property
    def first_pieces(self) -> list[int]:
        """Each file's first piece, and then the number of pieces."""
        return [0, *accumulate(-(-file.size // self.piece_size) for file in self.files)]

    @cached_property
    def file_index(self) -> dict[str, int]:
        return {file.name: index for index, file in enumerate(self.files)}

    @cached_property
    def largest_file(self) -> int:
        return max(file.size for file in self.files)

    @cached_property
    def front_path(self) -> str:
        """The file that a player opens: the title itself, or a package's topmost playlist."""

        def rank(file: int) -> tuple[bool, int, int, bool]:
            name = self.files[file].name.lower()
            stem = name.rpartition("/")[2].rpartition(".")[0]
            usual = _FRONT_STEMS.index(stem) if stem in _FRONT_STEMS else len(_FRONT_STEMS)
            return not name.endswith(PLAYLISTS), name.count("/"), usual, name.endswith(".mpd")

        return self.file_path(min(range(len(self.files)), key=rank))

    @property
    def size(self) -> int:
        return self.offsets[-1]

    @property
    def pieces(self) -> int:
        return self.first_pieces[-1]

    @property
    def is_package(self) -> bool:
        return self.files[0].name != ""

    def locate(self, piece: int) -> tuple[int, int, int]:
        """The file that holds a piece, the piece's offset in that file, and its length."""
        file = bisect_right(self.first_pieces, piece) - 1
        offset = (piece - self.first_pieces[file]) * self.piece_size
        return file, offset, min(self.piece_size, self.files[file].size - offset)

    def matches(self, piece: int, data: bytes | bytearray | memoryview) -> bool:
        start = piece * DIGEST_BYTES
        return hashlib.sha256(data).digest() == self.digests[start : start + DIGEST_BYTES]

    def file_path(self, file: int) -> str:
        name = self.files[file].name
        return name if self.path == ROOT else f"{self.path}/{name}" if name else self.path

    def etag(self, file: int) -> str:
        return f'"{self.id.hex()}-{file}"' if self.is_package else f'"{self.id.hex()}"'

    def origin_url(self, origin: str, file: int) -> str:
        """Our origin refuses the URL once the title is replaced; other servers ignore its query."""
        return f"{origin}/{quote(self.file_path(file))}?v={self.id.hex()}"


class Catalogue:
    """The titles of an origin, in the order of the file, found by the path of any of their files."""

    def __init__(self, titles: Iterable[Title] = ()) -> None:
        self.by_path = {title.path: title for title in titles}

    def __iter__(self) -> Iterator[Title]:
        return iter(self.by_path.values())

    def __len__(self) -> int:
        return len(self.by_path)

    def find(self, path: str) -> tuple[Title, int] | None:
        """The title that a path belongs to, and which of its files that is."""
        found = self._find(path)
        if found is None and not path.isascii():
            # People type an accent as one character; some file systems store it as two.
            return self._find(normalize("NFC", path)) or self._find(normalize("NFD", path))
        return found

    def _find(self, path: str) -> tuple[Title, int] | None:
        title = self.by_path.get(path)
        if title is not None and not title.is_package:
            return title, 0
        folder = path if len(path) <= limits.PATH_CHARS else ""
        while folder:
            folder = folder.rpartition("/")[0]
            title = self.by_path.get(folder or ROOT)
            if title is not None:
                file = title.file_index.get(path[len(folder) + 1 :] if folder else path)
                return None if file is None or not title.is_package else (title, file)
        return None

    def why_not(self, path: str) -> str:
        """What to tell someone who asked for a path that `find` does not know."""
        title = self.by_path.get(path.rstrip("/"))
        if title is not None and title.is_package:
            return f"{title.path!r} is a folder; ask for its playlist, {title.front_path!r}"
        return f"the catalogue has no {path!r}"

    def encode(self) -> bytes:
        return msgspec.json.encode(_Document(VERSION, list(self))) + b"\n"

    @classmethod
    def decode(cls, data: bytes, source: str) -> "Catalogue":
        try:
            if (encoding := json.detect_encoding(data)) != "utf-8":
                data = data.decode(encoding).encode()
            version = msgspec.json.decode(data, type=_Versioned).version
            if version != VERSION:
                raise InputError(
                    f"{source} has format version {version}; this boxfleet reads version {VERSION}"
                )
            return cls(msgspec.json.decode(data, type=_Document).titles)
        except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
            raise InputError(f"{source} is not a catalogue ({error}); `boxfleet index` writes one") from None


class _Versioned(msgspec.Struct):
    version: int


class _Document(_Versioned):
    titles: list[Title]

    def __post_init__(self) -> None:
        for path, times in Counter(title.path for title in self.titles).items():
            if times > 1:
                raise ValueError(f"the title {path!r} is listed twice")
