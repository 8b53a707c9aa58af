"""Cutting a package that version 1 stored whole into today's chunks, without the origin."""

from collections.abc import AsyncIterator, Collection

from box_agent.stored_copy import StoredCopy
from boxfleet_wire import limits


async def _read(former: StoredCopy, path: str, start: int, stop: int) -> bytes:
    """Those bytes of one of its files, or fewer if it lacks any."""
    layout = former.layout
    place = layout.chunk.find(path, start, stop)
    if place is None or start == stop:
        return b""
    base = layout.offsets[layout.chunk.first_pieces[place]]
    first, last = layout.index_at(base + start), layout.index_at(min(base + stop, layout.size) - 1)
    data = await former.read(first, last + 1, bytearray())
    return bytes(data[base + start - layout.offsets[first] :][: stop - start])


async def carry_over(former: StoredCopy, copy: StoredCopy) -> None:
    """Give the copy each of its pieces that the former one has."""
    layout = copy.layout
    async with former.in_use(), copy.in_use():
        for index in range(len(layout)):
            if not (copy.have[index] or copy.gone):
                extent, start = layout.in_file(index)
                await copy.write(
                    index, [await _read(former, extent.path, start, start + layout.length(index))]
                )


async def leftovers(former: StoredCopy, carried: Collection[str]) -> AsyncIterator[tuple[str, bytes]]:
    """Its small files that went into no chunk, such as playlists, with their paths."""
    for extent in former.layout.chunk.extents:
        if extent.path not in carried and extent.file_size <= limits.MIB:
            yield extent.path, await _read(former, extent.path, 0, extent.file_size)
