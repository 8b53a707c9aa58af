"""Getting the digests that a chunk came without, from the origin that hashed its pieces as they passed."""

import aiohttp
from yarl import URL

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import DIGEST_BYTES, origin_url
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.catalogue.listing import ANNEX_FOLDER
from boxfleet_wire.http.downloads import Gone
from boxfleet_wire.http.network import until_silent


async def learn_digest(session: aiohttp.ClientSession, origin: str, layout: Layout, index: int) -> None:
    """Of this piece, unless it is known, and of those after it that the origin has seen."""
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
