"""The thousands of segment files of a rendition, as columns. A `File` is made only when it is asked for."""

import struct
from array import array
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from os.path import commonprefix
from typing import Final, Literal

import msgspec
from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import (
    DIGEST_BYTES,
    ID_BYTES,
    AnnexId,
    File,
    Size,
    annex_id,
    piece_size_for,
)

SeriesRole = Literal["media", "extra"]

LARGEST_FILE: Final = 2**32 - 1
_NUMBER: Final = struct.Struct("<I")


def _packed(numbers: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(numbers)}I", *numbers)


def _unpacked(column: bytes) -> tuple[int, ...]:
    return struct.unpack(f"<{len(column) // _NUMBER.size}I", column)


def _common_start(texts: Sequence[str]) -> str:
    return commonprefix([min(texts), max(texts)])  # noqa: RUF071


class Series(msgspec.Struct, frozen=True, dict=True, omit_defaults=True):
    """Files that follow each other in a title, and are only ever read whole.

    Each path is the `prefix`, one line of `names`, and the `suffix`. A series with no `sizes` is of an
    upstream, and its files have not been measured.
    """

    first: Size  # the place of its first file among the title's
    prefix: str
    names: str  # with a line break before and after each
    suffix: str
    role: SeriesRole = "media"
    sizes: bytes = b""  # four bytes each, the lowest first
    piece_sizes: bytes = b""  # likewise, unless all are the usual ones for their sizes
    ids: bytes = b""
    digests: bytes = b""
    stamps: str = ""  # separated by commas
    annex: AnnexId | None = None  # that holds the digests and then the stamps, in place of those two fields

    @classmethod
    def unmeasured(cls, first: int, paths: Sequence[str], role: SeriesRole = "media") -> "Series":
        """No path may hold a line break."""
        prefix = _common_start(paths)
        ends = "\n".join(["", *paths, ""]).replace(f"\n{prefix}", "\n")
        suffix = _common_start(ends[-2:0:-1].split("\n"))[::-1]
        return cls(first, prefix, ends.replace(f"{suffix}\n", "\n"), suffix, role)

    @classmethod
    def of(cls, first: int, files: Sequence[File]) -> "Series":
        """Of files with one role, which either all have their digests or all are unmeasured."""
        role: SeriesRole = "media" if files[0].role == "media" else "extra"
        named = cls.unmeasured(first, [file.path for file in files], role)
        if not files[0].is_measured:
            return named
        are_usual = all(file.piece_size == piece_size_for(file.size) for file in files)
        return replace(
            named,
            sizes=_packed([file.size for file in files]),
            piece_sizes=b"" if are_usual else _packed([file.piece_size for file in files]),
            ids=b"".join(file.id for file in files),
            digests=b"".join(file.digests for file in files),
            stamps=",".join(file.stamp for file in files) if any(file.stamp for file in files) else "",
        )

    def __post_init__(self) -> None:
        self._check_paths()
        count = len(self) if self.is_measured else 0
        columns = len(self.sizes), len(self.piece_sizes or self.sizes), len(self.ids)
        if columns != (count * _NUMBER.size, count * _NUMBER.size, count * ID_BYTES):
            raise ValueError(f"the files at {self.prefix!r} need one size and one id each")
        for size, step in zip(_unpacked(self.sizes), _unpacked(self.piece_sizes), strict=False):
            if not 0 < step <= limits.PIECE_BYTES or size > step * limits.PIECES_PER_TITLE:
                raise ValueError(f"a file at {self.prefix!r} has pieces of {step} bytes")
        if count and self.annex is None and len(self.digests) != self._digest_starts[-1]:
            raise ValueError(f"the files at {self.prefix!r} need one digest for each of their pieces")
        if self.stamps and self.stamps.count(",") != count - 1:
            raise ValueError(f"the files at {self.prefix!r} need one stamp each")

    def _check_paths(self) -> None:
        """As `is_safe_path`, for all of them at once."""
        prefix, names, suffix = self.prefix, self.names, self.suffix
        if len(names) < 2 or names[0] != "\n" or names[-1] != "\n":
            raise ValueError(f"the names at {prefix!r} need a line break before and after each")
        if len(prefix) + max(map(len, names.split("\n"))) + len(suffix) > limits.PATH_CHARS:
            raise ValueError(f"a path at {prefix[:100]!r} is too long")
        steps = f"/{prefix}" + names[1:-1].replace("\n", f"{suffix}/{prefix}") + f"{suffix}/"
        if any(bad in steps for bad in ("//", "/./", "/../", "\0")):
            raise ValueError(f"a path at {prefix!r} leads out of the media folder")

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _count(self) -> int:
        return self.names.count("\n") - 1

    @property
    def is_measured(self) -> bool:
        return bool(self.sizes)

    @cached_property
    def size(self) -> int:
        """Of all its files, if they have been measured."""
        return sum(_unpacked(self.sizes))

    def file_sizes(self, first: int, stop: int) -> Sequence[int]:
        if not self.sizes:
            return [File.unmeasured("-").size] * (stop - first)
        return _unpacked(self.sizes[first * _NUMBER.size : stop * _NUMBER.size])

    def paths(self) -> list[str]:
        return [f"{self.prefix}{name}{self.suffix}" for name in self.names[1:-1].split("\n")]

    @cached_property
    def _breaks(self) -> Sequence[int]:
        """Where each line break is in the names."""
        return array("I", accumulate((len(name) + 1 for name in self.names[1:-1].split("\n")), initial=0))

    @cached_property
    def _digest_starts(self) -> Sequence[int]:
        sizes = _unpacked(self.sizes)
        steps = _unpacked(self.piece_sizes) or map(piece_size_for, sizes)
        lengths = (-(-size // step) * DIGEST_BYTES for size, step in zip(sizes, steps, strict=True))
        return array("Q", accumulate(lengths, initial=0))

    @cached_property
    def _stamps(self) -> list[str]:
        return self.stamps.split(",")

    def index_of(self, path: str) -> int | None:
        start, stop = len(self.prefix), len(path) - len(self.suffix)
        if start > stop or "\n" in path or not (path.startswith(self.prefix) and path.endswith(self.suffix)):
            return None
        at = self.names.find(f"\n{path[start:stop]}\n")
        return None if at < 0 else bisect_left(self._breaks, at)

    def file(self, index: int) -> File:
        breaks = self._breaks
        path = f"{self.prefix}{self.names[breaks[index] + 1 : breaks[index + 1]]}{self.suffix}"
        if not self.sizes:
            return File.unmeasured(path, self.role)
        at, start = index * _NUMBER.size, self._digest_starts[index]
        (size,) = _NUMBER.unpack_from(self.sizes, at)
        step = _NUMBER.unpack_from(self.piece_sizes, at)[0] if self.piece_sizes else piece_size_for(size)
        if self.annex is not None:
            its_id = self.ids[index * ID_BYTES : (index + 1) * ID_BYTES]
            return File(path, size, step, role=self.role, listed_id=its_id, listed_in=(self.annex, start))
        digests = self.digests[start : self._digest_starts[index + 1]]
        return File(path, size, step, digests, self.role, self._stamps[index] if self.stamps else "")

    def without_digests(self) -> tuple["Series", bytes]:
        """The series as it refers to an annex for them, and that annex."""
        data = self.digests + self.stamps.encode()
        return replace(self, digests=b"", stamps="", annex=annex_id(data)), data

    def with_digests(self, data: bytes) -> "Series":
        """`data` is its annex. Raises ValueError if it is another."""
        if annex_id(data) != self.annex:
            raise ValueError(f"the digests of the files at {self.prefix!r} are damaged")
        end = self._digest_starts[-1]
        return replace(self, digests=data[:end], stamps=data[end:].decode(), annex=None)
