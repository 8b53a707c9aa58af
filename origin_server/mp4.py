"""The length of an MP4 file, from its boxes (ISO/IEC 14496-12), with no outside program."""

import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Final, NamedTuple

Read = Callable[[int, int], bytes]  # this many bytes from this offset, or fewer at the end

_TABLE_BYTES: Final = 16 << 20


class _Atom(NamedTuple):
    """What the standard calls a box."""

    read: Read
    kind: bytes
    start: int  # of its body
    stop: int

    def children(self) -> Iterator["_Atom"]:
        at = self.start
        while at + 8 <= self.stop:
            (length, kind), body = struct.unpack(">I4s", self.read(at, 8)), at + 8
            if length == 1:
                (length,), body = struct.unpack(">Q", self.read(body, 8)), body + 8
            if 0 < length < 8 or not kind.isascii():
                raise ValueError("not a box")
            at = at + length if length else self.stop
            yield _Atom(self.read, kind, body, min(at, self.stop))

    def all(self, kind: bytes) -> Iterator["_Atom"]:
        return (child for child in self.children() if child.kind == kind)

    def find(self, *kinds: bytes) -> "_Atom":
        return next(self.all(kinds[0])).find(*kinds[1:]) if kinds else self

    def fields(self, layout: str, wide_layout: str = "", at: int = 4) -> tuple[int, ...]:
        """`wide_layout` is that of version 1, which has 64-bit times."""
        is_wide = wide_layout and self.read(self.start, 1) == b"\1"
        shape = struct.Struct(">" + (wide_layout if is_wide else layout))
        return shape.unpack(self.read(self.start + at, shape.size))

    def rows(self, at: int, count: int, columns: int) -> Iterator[tuple[int, ...]]:
        table = self.read(self.start + at, min(4 * columns * count, _TABLE_BYTES))
        return struct.iter_unpack(f">{columns}I", table)


def mp4_duration(read: Read, size: int, horizon: int | None = None) -> float:
    """Seconds, or 0 if it cannot be told. Fragments past `horizon` are taken to be like the others."""
    with suppress(ValueError, LookupError, StopIteration, ZeroDivisionError, struct.error):
        file = _Atom(read, b"", 0, size)
        movie = file.find(b"moov")
        scale, ticks = movie.find(b"mvhd").fields("8xII", "16xIQ")
        extension = next(movie.all(b"mvex"), None)
        if extension is None:
            return 0.0 if ticks == 0xFFFFFFFF else ticks / scale
        ticks = next((header.fields("I", "Q")[0] for header in extension.all(b"mehd")), 0)
        return ticks / scale or _sum_of_fragments(file, movie, extension, horizon or size)
    return 0.0


def _sum_of_fragments(file: _Atom, movie: _Atom, extension: _Atom, horizon: int) -> float:
    scales: dict[int, int] = {}
    ticks: Counter[int] = Counter()  # both by track
    for track in movie.all(b"trak"):
        (number,) = track.find(b"tkhd").fields("8xI", "16xI")
        (scales[number],) = track.find(b"mdia", b"mdhd").fields("8xI", "16xI")
        table = track.find(b"mdia", b"minf", b"stbl", b"stts")  # the first samples may be in the movie itself
        ticks[number] = sum(count * each for count, each in table.rows(8, table.fields("I")[0], 2))
    defaults = {box.fields("I")[0]: box.fields("8xI")[0] for box in extension.all(b"trex")}
    covered = file.stop
    for box in file.children():
        if box.kind == b"moof":
            for fragment in box.all(b"traf"):
                number, length = _fragment_ticks(fragment, defaults)
                ticks[number] += length
        elif box.kind == b"mdat" and box.stop > horizon:
            covered = box.stop
            break
    return max(ticks[number] / scale for number, scale in scales.items()) * file.stop / covered


def _fragment_ticks(fragment: _Atom, defaults: dict[int, int]) -> tuple[int, int]:
    """The track, and the ticks that the fragment adds to it. Flags say which fields are present."""
    header = fragment.find(b"tfhd")
    flags, number = header.fields("II", at=0)
    each = header.fields("I", at=8 + 8 * (flags & 1) + 2 * (flags & 2))[0] if flags & 8 else defaults[number]
    total = 0
    for run in fragment.all(b"trun"):
        flags, count = run.fields("II", at=0)
        if flags & 0x100:
            rows = run.rows(8 + 4 * (flags & 5).bit_count(), count, (flags & 0xF00).bit_count())
            total += sum(row[0] for row in rows)
        else:
            total += count * each
    return number, total
