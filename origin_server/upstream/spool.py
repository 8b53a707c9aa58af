"""The pieces that came from the upstream most recently, so that all who want one share a fetch."""

import asyncio
import os
import tempfile
from collections import OrderedDict, deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Final

from boxfleet_wire import limits
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.http.network import explain
from boxfleet_wire.util.bounded_table import remember

Key = tuple[str, int]  # a file's version, and a piece

_MOST_PIECES: Final = 150_000  # each takes some memory, however short it is
_WARM_BYTES: Final = 32 * limits.MIB  # of the latest pieces stay in memory too, since readers wait for those


@dataclass(slots=True)
class _Place:
    start: int
    length: int
    is_written: bool = False
    data: bytes | None = None  # while it is warm


class Spool:
    """A ring in a file that has no name, so it never outgrows its size and leaves nothing behind."""

    def __init__(self, folder: Path | None, size: int) -> None:
        self.size = size
        try:
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot make a spool in {folder or 'TMPDIR'}: {explain(error)}") from None
        self._places: OrderedDict[Key, _Place] = OrderedDict()  # the oldest first
        self._warm = deque[_Place]()
        self._end = self._warm_bytes = 0
        self._writer = ThreadPoolExecutor(1, "spool")  # one thread, so that no write overtakes an earlier one

    def __contains__(self, key: Key) -> bool:
        return key in self._places and self._places[key].is_written

    async def get(self, key: Key) -> bytes | None:
        if key not in self:
            return None
        place = self._places[key]
        data = place.data or await asyncio.to_thread(os.pread, self._file.fileno(), place.length, place.start)
        return data if self._places.get(key) is place else None  # else it was written over meanwhile

    async def put(self, key: Key, data: bytes) -> None:
        while key not in self:
            place = self._allot(key, len(data))
            if await asyncio.get_running_loop().run_in_executor(self._writer, self._write, data, place.start):
                place.is_written = True
                self._keep_warm(place, data)
                return
            if not place.start:
                raise Unavailable(503, "the origin has no disk space for its spool")
            self.size = min(self.size, place.start)  # the disk is full

    def _allot(self, key: Key, length: int) -> _Place:
        if self._end + length > self.size:
            self._clear(self._end, float("inf"))
            self._end = 0
        self._clear(self._end, self._end + length)
        self._places.pop(key, None)
        place = remember(self._places, key, _Place(self._end, length), _MOST_PIECES)
        self._end += length
        return place

    def _keep_warm(self, place: _Place, data: bytes) -> None:
        place.data = data
        self._warm.append(place)
        self._warm_bytes += place.length
        while self._warm_bytes > min(_WARM_BYTES, self.size // 2) or len(self._warm) > _MOST_PIECES:
            cold = self._warm.popleft()
            cold.data = None
            self._warm_bytes -= cold.length

    def _write(self, data: bytes, at: int) -> bool:
        try:
            return os.pwrite(self._file.fileno(), data, at) == len(data)
        except OSError:
            return False

    def _clear(self, start: int, stop: float) -> None:
        while self._places and start <= next(iter(self._places.values())).start < stop:
            self._places.popitem(last=False)

    def close(self) -> None:
        self._writer.shutdown(cancel_futures=True)
        self._file.close()
