"""The real origin server, over a library of made-up films. It is run as a process of its own."""

import argparse
import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Mapping
from functools import cache
from pathlib import Path

import msgspec
from msgspec.structs import replace

from benchmarks.films import outlines
from benchmarks.films.film import PLAYED_SEGMENTS, SEGMENTS, Film, contents
from boxfleet.serving.process import run_loop
from boxfleet_wire.catalogue.files import DIGEST_BYTES, File, annex_id
from boxfleet_wire.catalogue.listing import Listed, ListingLog, encode
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.http.media import Unavailable
from origin_server.library import Library
from origin_server.server import Origin


@cache
def _size_and_start(annex: str) -> tuple[int, bytes]:
    """The size of an annex of digests, and the part of it that is of the played segments."""
    digests = outlines.digests_in(annex)
    return len(digests), digests[: PLAYED_SEGMENTS * DIGEST_BYTES]


class Films(Library):
    """It reads the outlines that are `prepared` in a folder, and makes up others when they are wanted."""

    def __init__(self, count: int, segments: int = SEGMENTS, prepared: Path | None = None) -> None:
        self.listed = ListingLog()
        self._segments, self._prepared = segments, prepared
        self._model = Listed.of(outlines.outline(Film(0, segments)))
        self._details_given = Counter[str]()
        self.listed.add(map(self.entry, range(count)))

    def entry(self, number: int) -> Listed:
        film = Film(number, self._segments)
        if self._prepared and (file := outlines.entry_file(self._prepared, film)).exists():
            return msgspec.json.decode(file.read_bytes(), type=Listed)
        annex, prefixes = annex_id(film.path.encode()), (f"{film.path}/",)
        return replace(self._model, path=film.path, front=film.master_path, prefixes=prefixes, annex=annex)

    async def run(self, ready: Callable[[], None]) -> None:
        ready()
        await asyncio.Future()

    async def details(self, listed: Listed) -> Title:
        self._details_given[listed.path] += 1
        film = Film(int(listed.path.rpartition("/")[2]), self._segments)
        if self._prepared and (file := outlines.details_file(self._prepared, film)).exists():
            return msgspec.json.decode(file.read_bytes(), type=Title)
        return outlines.outline(film)

    def digests_size(self, annex: str) -> int:
        return _size_and_start(annex)[0]

    async def digests(self, annex: str, start: int, stop: int) -> bytes:
        played = _size_and_start(annex)[1]
        return (played if stop <= len(played) else outlines.digests_in(annex))[start:stop]

    async def file(self, path: str, version: str | None) -> File:
        return outlines.described(path, self._contents(path))

    async def read(self, file: File, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        yield self._contents(file.path)[start:stop]

    def _contents(self, path: str) -> bytes:
        if (data := contents(path, self._segments)) is None:
            raise Unavailable(404, f"the catalogue has no {path!r}")
        return data

    async def answer(self, question: str, path: str, query: Mapping[str, str]) -> bytes:
        """boxfleet.d/counts says how often each film's details have been fetched."""
        if question == "counts":
            return encode(self._details_given)
        return await super().answer(question, path, query)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--films", type=int, required=True)
    parser.add_argument("--segments", type=int, required=True)
    parser.add_argument("--prepared", type=Path, required=True)
    given = parser.parse_args()
    await Origin(Films(given.films, given.segments, given.prepared)).run("127.0.0.1", given.port)


if __name__ == "__main__":
    run_loop(main())
