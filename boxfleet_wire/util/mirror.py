"""A folder of what was fetched from the origin, for a start while that is down."""

import asyncio
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Final

from boxfleet_wire.util.atomic_write import write_whole

_PATIENCE_S: Final = 0.05  # a request waits no longer for the disk; the write goes on without it
_WRITER: Final = ThreadPoolExecutor(1, "mirror")  # so that a slow disk takes no other work's threads


class Mirror:
    """Whoever reads a file checks it, and fetches it again if it is damaged or could not be written."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    async def read(self, name: str) -> bytes | None:
        with suppress(OSError):
            if (file := self.folder / name).exists():
                return await asyncio.to_thread(file.read_bytes)
        return None

    async def write(self, name: str, data: bytes, outdated: Iterable[str] = ()) -> None:
        def work() -> None:
            self.folder.mkdir(0o700, exist_ok=True)
            for each in outdated:
                (self.folder / each).unlink(missing_ok=True)
            write_whole(self.folder / name, data, 0o600, durable=False)

        await asyncio.wait([asyncio.wrap_future(_WRITER.submit(_quietly, work))], timeout=_PATIENCE_S)


def _quietly(work: Callable[[], None]) -> None:
    with suppress(OSError):
        work()
