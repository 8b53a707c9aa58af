"""Getting the digests that a chunk came without.

A catalogue lists the digests of its segments apart. A file's id vouches for those, so anybody may supply
them. An upstream's files have none until the origin has hashed their pieces, and only its word counts.
"""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from typing import Final

import aiohttp
from msgspec.structs import replace
from yarl import URL

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.catalogue.files import DIGEST_BYTES, file_id, origin_url
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.catalogue.listing import ANNEX_FOLDER, digests_path
from boxfleet_wire.http.downloads import Gone, fetch_range, read_exactly, skip
from boxfleet_wire.http.network import NETWORK_ERRORS, until_silent

DIGESTS_SELECTOR: Final = "digests"  # after a leased URL and a dot, it asks for those of the whole chunk


class WrongDigests(Gone):
    """They are not the digests that the file's id stands for."""


def vouches_for(extent: Extent, digests: bytes) -> bool:
    return file_id(extent.file_size, extent.piece_size, digests) == extent.file_id


def take_listed(layout: Layout, by_place: Mapping[int, bytes]) -> None:
    """Put listed digests into the chunk's extents. Raises WrongDigests, and then takes none."""
    extents = list(layout.chunk.extents)
    for place, digests in by_place.items():
        if not vouches_for(extents[place], digests):
            raise WrongDigests(f"the digests of {extents[place].path!r} do not match the catalogue")
        extents[place] = replace(extents[place], digests=digests, unhashed=0, listed_in=None)
    layout.describe(replace(layout.chunk, extents=tuple(extents)))


async def learn_listed(
    session: aiohttp.ClientSession, origin: str, layout: Layout, leased: str | None = None
) -> None:
    """Get the listed digests that the chunk lacks: from the box of a `leased` URL, or else the origin."""
    chunk = layout.chunk
    if any(extent.listed_in for extent in chunk.extents):
        at_box = await _listed_at_box(session, leased, chunk) if leased else None
        take_listed(layout, at_box or await _listed_at_origin(session, origin, chunk))


async def _listed_at_box(
    session: aiohttp.ClientSession, leased: str, chunk: Chunk
) -> dict[int, bytes] | None:
    url, starts = f"{leased}.{DIGESTS_SELECTOR}", [first * DIGEST_BYTES for first in chunk.first_pieces]
    with suppress(Gone, *NETWORK_ERRORS):
        async with (
            asyncio.timeout(limits.SILENCE_S),
            fetch_range(session, url, 0, starts[-1], None, from_box=True) as response,
        ):
            digests = await read_exactly(response, starts[-1])
        listed = (place for place, extent in enumerate(chunk.extents) if extent.listed_in)
        return {place: digests[starts[place] : starts[place + 1]] for place in listed}
    return None


async def _listed_at_origin(session: aiohttp.ClientSession, origin: str, chunk: Chunk) -> dict[int, bytes]:
    by_place = {}
    for annex, start, lengths in _adjacent(chunk):
        url, stop = origin_url(origin, digests_path(annex)), start + sum(lengths.values())
        async with fetch_range(session, url, start, stop, limits.ORIGIN_SILENCE_S) as response:
            await skip(response, start if response.status == 200 else 0)
            for place, length in lengths.items():
                by_place[place] = await read_exactly(response, length)
    return by_place


def _adjacent(chunk: Chunk) -> list[tuple[str, int, dict[int, int]]]:
    """Stretches of annexes: the annex, the offset, and by place the length of each extent's digests."""
    stretches: list[tuple[str, int, dict[int, int]]] = []
    end = None
    for place, extent in enumerate(chunk.extents):
        if extent.listed_in is not None:
            (annex, offset), length = extent.listed_in, extent.pieces * DIGEST_BYTES
            if (annex, offset) != end:
                stretches.append((annex, offset, {}))
            stretches[-1][2][place] = length
            end = annex, offset + length
    return stretches


async def learn_digest(session: aiohttp.ClientSession, origin: str, layout: Layout, index: int) -> None:
    """Of this piece of an upstream, unless it is known, and of those after it that the origin has seen."""
    chunk, piece = layout.chunk, layout.piece(index)
    if chunk.digest(piece) is not None:
        return
    place, offset, _ = chunk.locate(piece)
    extent = chunk.extents[place]
    url = origin_url(origin, f"{ANNEX_FOLDER}/digests/{extent.path}", extent.file_id)
    url += f"&first={offset // extent.piece_size}"
    async with session.get(URL(url, encoded=True), timeout=until_silent(limits.ORIGIN_SILENCE_S)) as answer:
        if answer.status in (404, 410):
            raise Gone(f"HTTP {answer.status}")
        answer.raise_for_status()
        digests = await answer.read()
    starts = range(0, len(digests), DIGEST_BYTES)
    for each, at in zip(range(piece, chunk.first_pieces[place + 1]), starts, strict=False):
        chunk.learnt[each] = digests[at : at + DIGEST_BYTES]
