"""Making a title of one file, with no more of its bytes than a player reads first."""

import asyncio
import posixpath
from concurrent.futures import ThreadPoolExecutor
from typing import Final

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.playlists.roles import plays, role_alone
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.http.media import Unavailable
from origin_server.duration import of_opening, or_assumed
from origin_server.mp4 import mp4_duration
from origin_server.upstream.files import UpstreamFiles

_MOST_READS: Final = 10_000  # for the length of one file
_HORIZON_BYTES: Final = 512 * limits.KIB  # of a fragmented MP4, from which its length is estimated


class SingleFiles:
    def __init__(self, files: UpstreamFiles) -> None:
        self._files = files
        # These threads wait for the spool, so they cannot come from the default pool that it uses.
        self._threads = ThreadPoolExecutor(limits.UPSTREAM_DISCOVERIES)

    async def title_of(self, file: File) -> Title:
        file = replace(file, role=role_alone(file.path, file.size))
        if not file.size and file.role != "extra":
            raise Unavailable(404, "the upstream's file is empty")
        if file.role != "media" or not plays(file.path):
            return Title(file.path, (file,))
        return Title(file.path, (file,), or_assumed(await self._duration(file), file.size))

    async def _duration(self, file: File) -> float:
        """What it reads stays in the spool for the player."""
        if posixpath.splitext(file.path)[1].lower() in (".mkv", ".webm"):
            return await asyncio.to_thread(of_opening, await self._files.read_some(file, 0, file.piece_size))
        loop, reads = asyncio.get_running_loop(), iter(range(_MOST_READS))

        def read(at: int, length: int) -> bytes:
            if next(reads, None) is None:
                return b""
            return asyncio.run_coroutine_threadsafe(self._files.read_some(file, at, length), loop).result()

        return await loop.run_in_executor(self._threads, mp4_duration, read, file.size, _HORIZON_BYTES)
