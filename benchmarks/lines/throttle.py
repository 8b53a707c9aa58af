"""A TCP proxy in front of a box, as a launcher's child. Its answers to all viewers share one rate."""

import asyncio
import time
from contextlib import closing, suppress
from typing import Final, NamedTuple

from boxfleet.live.jobs import HOST
from boxfleet.live.worker import Parent

_BLOCK_BYTES: Final = 8192
_BURST_S: Final = 0.1


class ThrottleJob(NamedTuple):
    address: str  # where it listens. The box has the same port, on loopback
    port: int
    rate: float


async def work(job: ThrottleJob, parent: Parent) -> None:
    """Each later order is a new rate."""
    rate, free_at = job.rate, 0.0

    async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, is_limited: bool) -> None:
        nonlocal free_at
        with suppress(OSError), closing(writer):
            while block := await reader.read(_BLOCK_BYTES):
                if is_limited:
                    free_at = max(free_at, time.monotonic() - _BURST_S) + len(block) / rate
                    await asyncio.sleep(free_at - time.monotonic())
                if writer.is_closing():
                    return
                writer.write(block)
                await writer.drain()

    async def serve(from_viewer: asyncio.StreamReader, to_viewer: asyncio.StreamWriter) -> None:
        with suppress(OSError), closing(to_viewer):
            from_box, to_box = await asyncio.open_connection(HOST, job.port)
            await asyncio.gather(pump(from_viewer, to_box, False), pump(from_box, to_viewer, True))

    async with await asyncio.start_server(serve, job.address, job.port):
        while True:
            parent.say("ready")
            rate = await parent.hear()
