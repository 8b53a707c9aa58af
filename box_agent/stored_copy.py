"""A copy whose header is loaded: reading and writing its pieces. Nothing is read out unverified."""

import asyncio
import os
from array import array
from contextlib import suppress
from typing import Final

from xxhash import xxh3_64_intdigest

from box_agent.copy_files import CopyFile, CopyFolder
from box_agent.copy_map import CopyMap
from box_agent.disk import DiskTrouble, write_at
from box_agent.held_copy import HeldCopy
from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.http.network import explain

_INLINE_BYTES: Final = 256 * limits.KIB  # up to this, hashing costs less than a thread
_NO_WAIT: Final[int] = getattr(os, "RWF_NOWAIT", 0)


class StoredCopy:
    def __init__(self, folder: CopyFolder, held: HeldCopy, found: CopyMap) -> None:
        self.held, self.map, self.layout = held, found, found.layout
        self.file = CopyFile(folder, held)
        self.have = bytearray([held.is_whole]) * len(self.layout)
        # The paths that a chunk that grows has yet to ask the origin about. A whole one lacks absent files.
        named = self.chunk.extents if self.chunk.grows and not held.is_whole else ()
        self.unmeasured = dict.fromkeys(each.path for each in named if each.path not in found.places)
        self.unwritable = False
        self.describing = asyncio.Lock()  # held while its digests are fetched, or a file is added
        self.is_surveyed = not held.has_file or (held.is_whole and not self.layout.chunk.is_unhashed)
        # SHA-256 is slower than the network. Once it has passed a piece, a fast hash guards later reads.
        self._quick = array("Q", bytes(8 * len(self.layout)))

    @property
    def chunk(self) -> Chunk:
        return self.map.chunk

    @property
    def on_demand(self) -> bool:
        return self.map.on_demand

    @property
    def gone(self) -> bool:
        return self.held.gone

    @property
    def is_whole(self) -> bool:
        return not self.unmeasured and 0 not in self.have

    @property
    def is_kept(self) -> bool:
        return not (self.gone or self.unwritable)

    def add_file(self, extent: Extent) -> None:
        """Append a file that has been measured to a chunk that grows."""
        self.have.extend(bytes(extent.pieces))
        self._quick.extend([0] * extent.pieces)
        self.map.add_file(extent)
        self.unmeasured.pop(extent.path, None)
        self.held.is_whole = False

    async def survey(self) -> None:
        """Find out what the file has. This comes before any read or write, and hashes an unfinished copy."""
        async with self.file.in_use():
            await self.file.in_turn(self._survey)

    def _survey(self) -> None:
        if self.is_surveyed:
            return
        fd = self.file.fd
        with suppress(OSError):  # what cannot be read is fetched again
            self.map.read_digests(fd)
            for index in () if self.held.is_whole else self.map.pieces_with_data(fd):
                data = os.pread(fd, self.layout.length(index), self.map.piece_at(index))
                self.have[index] = self._check(index, data)
        self.is_surveyed = True

    def _check(self, index: int, data: bytes | memoryview) -> bool:
        quick = xxh3_64_intdigest(data)
        if quick != self._quick[index]:
            if not self.layout.matches(index, data):
                return False
            self._quick[index] = quick
        return True

    def _read(self, first: int, stop: int, scratch: bytearray, flags: int) -> memoryview | None:
        offsets = self.layout.offsets
        base = offsets[first]
        length = offsets[stop] - base
        data = memoryview(scratch if len(scratch) >= length else bytearray(length))[:length]
        try:
            whole = os.preadv(self.file.fd, [data], self.map.piece_at(first), flags) == len(data)
        except (OSError, IndexError):  # the latter if the file has yet to be made
            whole = False
        if flags and not whole:
            return None
        for index in range(first, stop):
            if not self._check(index, data[offsets[index] - base : offsets[index + 1] - base]):
                self.have[index], self.held.is_whole = 0, False
                return data[: offsets[index] - base]
        return data

    async def read(self, first: int, stop: int, scratch: bytearray) -> memoryview:
        """Read pieces `first` to `stop`, up to the first damaged one, which the copy then no longer has.

        They are read into `scratch` if they fit, which saves clearing fresh memory for every read. In a
        chunk that grows, they must be of one file.
        """
        offsets = self.layout.offsets
        async with self.file.in_use():
            data = None
            if _NO_WAIT and (self._quick[first] or offsets[stop] - offsets[first] <= _INLINE_BYTES):
                data = self._read(first, stop, scratch, _NO_WAIT)
            if data is None:  # it would wait for the disk, or for SHA-256
                data = await self.file.in_thread(self._read, first, stop, scratch, 0)
        assert data is not None
        return data

    def _save(self) -> None:
        if self.gone:
            return
        try:
            if not self.file.is_there():
                self.map.forget_file()
                pieces = len(self.have)
                self.have[:pieces], self.held.is_whole = bytes(pieces), False
                self.file.create()
            self.map.write_heads(self.file.fd)
        except OSError as error:
            raise DiskTrouble(explain(error)) from None

    async def save(self) -> None:
        """Make the file if there is none, and write the heads that it lacks. Raises DiskTrouble."""
        unsaved = self.held.unsaved
        async with self.file.in_use():
            if self.file.fd < 0 or not self.map.is_written:
                await self.file.in_turn(self._save)
                self.file.note_change()
        if self.held.unsaved is unsaved:
            self.held.unsaved = None

    def _write(self, first: int, pieces: list[bytes], from_origin: bool) -> bool:
        chunk, fd = self.layout.chunk, self.file.fd
        for index, data in enumerate(pieces, first):
            piece = self.layout.piece(index)
            if from_origin:
                chunk.learnt.pop(piece, None)  # the disk may have damaged it
                chunk.trust(piece, data)
            if not self._check(index, data):
                return False
            try:
                if piece in chunk.learnt and (digest_at := self.map.digest_at(index)):
                    write_at(fd, chunk.learnt[piece], digest_at)
                write_at(fd, data, self.map.piece_at(index))
            except OSError as error:
                raise DiskTrouble(explain(error)) from None
            self.have[index] = 1
        return True

    async def write(self, first: int, pieces: list[bytes], from_origin: bool = False) -> bool:
        """Store pieces from `first` on. False if one is not the piece that the catalogue names."""
        async with self.file.in_use():
            await self.save()
            is_right = self.gone or await self.file.in_thread(self._write, first, pieces, from_origin)
        self.file.note_change()
        return is_right

    def seal(self) -> asyncio.Future[None]:
        self.held.is_whole = True
        return self.file.seal()
