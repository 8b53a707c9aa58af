"""A made-up film as a catalogue describes it, made in milliseconds and without reading its bytes.

Every size, digest and id is true of the film's bytes. Only the names of the annexes of digests are made up,
as they would take hashing 9 MB for each film.
"""

import struct
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Final

from msgspec.structs import replace

from benchmarks.films.film import BIT_RATES, PLAYED_SEGMENTS, RENDITIONS, SEGMENT_S, SOUNDS, Film
from boxfleet_wire.catalogue.files import File, digests_of, piece_size_for
from boxfleet_wire.catalogue.listing import Listed, encode
from boxfleet_wire.catalogue.series import Series
from boxfleet_wire.catalogue.titles import Rendition, Title, WholeFiles

_FILMS_PER_TASK: Final = 10


def described(path: str, data: bytes) -> File:
    piece_size = piece_size_for(len(data))
    role: Final = "playlist" if path.endswith(".m3u8") else "media"
    return File(path, len(data), piece_size, digests_of(data, piece_size), role)


@cache
def _zeros(size: int) -> File:
    return described("zeros", bytes(size))


def segment_files(film: Film, rendition: int) -> list[File]:
    """Their contents are right, but those of one size share one `File`, whose path is not theirs."""
    played = (
        described(film.segment_path(rendition, index), film.segment(rendition, index))
        for index in range(PLAYED_SEGMENTS)
    )
    return [*played, *map(_zeros, film.later_sizes(rendition))]


def digests_annex(film: Film, rendition: int) -> str:
    return f"{film.number:016x}{film.segments:08x}{rendition:08x}"


def digests_in(annex: str) -> bytes:
    film, rendition = Film(int(annex[:16], 16), int(annex[16:24], 16)), int(annex[24:], 16)
    return b"".join(file.digests for file in segment_files(film, rendition))


@cache
def _unmeasured_series(segments: int) -> Series:
    return Series(0, "", "".join(f"\n{index:04}" for index in range(segments)) + "\n", ".ts")


def outline(film: Film) -> Title:
    playlists = [described(film.playlist_path(each), film.playlist(each)) for each in RENDITIONS]
    singles = (described(film.master_path, film.master()), *playlists)
    series, renditions = [], []
    for each in RENDITIONS:
        first, files = len(singles) + each * film.segments, segment_files(film, each)
        series.append(
            replace(
                _unmeasured_series(film.segments),
                first=first,
                prefix=film.segment_prefix(each),
                sizes=struct.pack(f"<{len(files)}I", *(file.size for file in files)),
                ids=b"".join(file.id for file in files),
                annex=digests_annex(film, each),
            )
        )
        segments = WholeFiles.of(first, [SEGMENT_S] * film.segments)
        renditions.append(Rendition(BIT_RATES[each] / 8, segments, audio=each in SOUNDS))
    return Title(
        film.path, singles, float(film.segments * SEGMENT_S), tuple(renditions), series=tuple(series)
    )


def details_file(folder: Path, film: Film) -> Path:
    return folder / f"{film.name}-{film.segments}.details"


def entry_file(folder: Path, film: Film) -> Path:
    return details_file(folder, film).with_suffix(".entry")


def prepare(folder: Path, films: list[Film]) -> None:
    """Write the films' outlines and entries, so that a measurement need not pay for making them up."""
    lacking = [film for film in films if not entry_file(folder, film).exists()]
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(_write, folder), lacking, chunksize=_FILMS_PER_TASK))


def _write(folder: Path, film: Film) -> None:
    title = outline(film)
    details_file(folder, film).write_bytes(encode(title))
    entry_file(folder, film).write_bytes(encode(Listed.of(title)))
