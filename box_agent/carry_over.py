"""Cutting a package that was stored whole into chunks, without the origin."""

from collections.abc import AsyncIterator, Collection

from box_agent.stored_copy import StoredCopy
from boxfleet_wire import limits


async def _read(package: StoredCopy, path: str, start: int, stop: int) -> bytes:
    """Read a range of one of the package's files. Gives fewer bytes if the package lacks a piece."""
    layout = package.layout
    place = layout.chunk.find(path, start, stop)
    if place is None or start == stop:
        return b""
    base = layout.offsets[layout.chunk.first_pieces[place]]
    first, last = layout.index_at(base + start), layout.index_at(min(base + stop, layout.size) - 1)
    data = await package.read(first, last + 1, bytearray())
    return bytes(data[base + start - layout.offsets[first] :][: stop - start])


async def carry_over(package: StoredCopy, copy: StoredCopy) -> None:
    """Give the copy each of its pieces that the package has."""
    layout = copy.layout
    async with package.in_use(), copy.in_use():
        for index in range(len(layout)):
            if not (copy.have[index] or copy.gone):
                extent, start = layout.in_file(index)
                if data := await _read(package, extent.path, start, start + layout.length(index)):
                    layout.chunk.trust(layout.piece(index), data)  # the package has checked it
                    await copy.write(index, [data])


async def leftovers(package: StoredCopy, carried: Collection[str]) -> AsyncIterator[tuple[str, bytes]]:
    """Give the path and bytes of each small file, such as a playlist, that went into no chunk."""
    for extent in package.layout.chunk.extents:
        if extent.path not in carried and extent.file_size <= limits.MIB:
            yield extent.path, await _read(package, extent.path, 0, extent.file_size)
