"""The pieces that came from the upstream most recently, so that all who want one share a fetch."""

import asyncio
import os
import tempfile
from collections import OrderedDict
from pathlib import Path

from boxfleet_wire.errors import InputError
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.http.network import explain

Key = tuple[str, int]  # a file's version, and a piece


class Spool:
    """A ring in a file that has no name, so it never outgrows its size and leaves nothing behind."""

    def __init__(self, folder: Path | None, size: int) -> None:
        self.size = size
        try:
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot make a spool in {folder or 'TMPDIR'}: {explain(error)}") from None
        self._places: OrderedDict[Key, tuple[int, int]] = OrderedDict()  # start and length, the oldest first
        self._end = 0
        self._writing = asyncio.Lock()

    def __contains__(self, key: Key) -> bool:
        return key in self._places

    async def get(self, key: Key) -> bytes | None:
        if (place := self._places.get(key)) is None:
            return None
        data = await asyncio.to_thread(os.pread, self._file.fileno(), place[1], place[0])
        return data if self._places.get(key) is place else None  # else it was written over meanwhile

    async def put(self, key: Key, data: bytes) -> None:
        async with self._writing:
            while key not in self._places:
                if self._end + len(data) > self.size:
                    self._clear(self._end, float("inf"))
                    self._end = 0
                self._clear(self._end, self._end + len(data))
                if await asyncio.to_thread(self._write, data, self._end):
                    self._places[key] = self._end, len(data)
                    self._end += len(data)
                elif self._end:
                    self.size = self._end  # the disk is full
                else:
                    raise Unavailable(503, "the origin has no disk space for its spool")

    def _write(self, data: bytes, at: int) -> bool:
        try:
            return os.pwrite(self._file.fileno(), data, at) == len(data)
        except OSError:
            return False

    def _clear(self, start: int, stop: float) -> None:
        while self._places and start <= next(iter(self._places.values()))[0] < stop:
            self._places.popitem(last=False)

    def close(self) -> None:
        self._file.close()
