"""The chunks of a made-up film, and which of them a box holds.

Cutting a thousand films with `Chunking` would take minutes. These are the same chunks, made by a shorter way.
"""

from functools import cached_property
from typing import Final

import numpy as np
from numpy.typing import NDArray

from benchmarks.films.film import RENDITIONS, SEGMENT_S, SEGMENTS, SOUNDS, Film
from benchmarks.films.outlines import segment_files
from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent

SEGMENTS_PER_CHUNK: Final = round(limits.CHUNK_S / SEGMENT_S)
_CHUNKS_PER_RENDITION: Final = SEGMENTS // SEGMENTS_PER_CHUNK
CHUNKS_PER_FILM: Final = len(RENDITIONS) * _CHUNKS_PER_RENDITION


def holdings(box: int, copies: int, films: int) -> dict[int, NDArray[np.int64]]:
    """By film: the places of the chunks that this box has. They are drawn evenly from the whole catalogue."""
    drawn = np.sort(np.random.default_rng(box).choice(films * CHUNKS_PER_FILM, copies, replace=False))
    by_film = np.split(drawn, np.searchsorted(drawn, np.arange(1, films) * CHUNKS_PER_FILM))
    return {film: its % CHUNKS_PER_FILM for film, its in enumerate(by_film) if len(its)}


def segments_of(place: int) -> tuple[int, range]:
    """The rendition and the segments of the chunk at this place in a film."""
    rendition, number = divmod(int(place), _CHUNKS_PER_RENDITION)
    return rendition, range(number * SEGMENTS_PER_CHUNK, (number + 1) * SEGMENTS_PER_CHUNK)


def first_path(film: Film, place: int) -> str:
    rendition, segments = segments_of(place)
    return film.segment_path(rendition, segments[0])


class Chunks:
    """Those of one film of full length, each with all of its digests."""

    def __init__(self, film: Film) -> None:
        self._film = film
        self._files = [segment_files(film, each) for each in RENDITIONS]

    @cached_property
    def _film_bytes(self) -> int:
        return sum(file.size for files in self._files for file in files)

    def __getitem__(self, place: int) -> Chunk:
        rendition, segments = segments_of(place)
        prefix, files = self._film.segment_prefix(rendition), self._files[rendition]
        extents = tuple(
            Extent(f"{prefix}{index:04}.ts", file.id, file.size, file.piece_size, 0, file.digests)
            for index, file in zip(segments, files[segments.start : segments.stop], strict=True)
        )
        return Chunk(
            extents,
            share=sum(extent.file_size for extent in extents) / self._film_bytes,
            rendition=rendition,
            audio=rendition in SOUNDS,
            at_s=float(segments.start * SEGMENT_S),
            duration=float(len(segments) * SEGMENT_S),
            segment_s=float(SEGMENT_S),
            title=self._film.path,
            number=segments.start // SEGMENTS_PER_CHUNK,
        )
