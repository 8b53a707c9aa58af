"""A TCP proxy in front of a box, whose answers to all viewers share one rate."""

import asyncio
import math
import time
from contextlib import closing, suppress
from typing import Any, Final, NamedTuple

from boxfleet.live.jobs import HOST
from boxfleet.live.worker import Parent

_BLOCK_BYTES: Final = 8192
_BURST_S: Final = 0.1


class Throttle:
    def __init__(self, address: str, port: int, box_port: int) -> None:
        """The box listens on loopback."""
        self.address, self.port, self.box_port = address, port, box_port
        self.rate, self._free_at = math.inf, 0.0
        self._relays: set[asyncio.Task[Any] | None] = set()

    async def open(self) -> None:
        self._server = await asyncio.start_server(self._relay, self.address, self.port)

    def close(self) -> None:
        self._server.close()
        for relay in filter(None, self._relays):
            relay.cancel()

    async def _relay(self, from_viewer: asyncio.StreamReader, to_viewer: asyncio.StreamWriter) -> None:
        self._relays.add(asyncio.current_task())
        with suppress(OSError, asyncio.CancelledError), closing(to_viewer):
            from_box, to_box = await asyncio.open_connection(HOST, self.box_port)
            await asyncio.gather(
                self._pump(from_viewer, to_box, False), self._pump(from_box, to_viewer, True)
            )
        self._relays.remove(asyncio.current_task())

    async def _pump(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, is_limited: bool
    ) -> None:
        with suppress(OSError), closing(writer):
            while block := await reader.read(_BLOCK_BYTES):
                if is_limited:
                    self._free_at = max(self._free_at, time.monotonic() - _BURST_S) + len(block) / self.rate
                    await asyncio.sleep(self._free_at - time.monotonic())
                if writer.is_closing():
                    return
                writer.write(block)
                await writer.drain()


class ThrottleJob(NamedTuple):
    address: str  # where it listens. The box has the same port, on loopback
    port: int
    rate: float


async def work(job: ThrottleJob, parent: Parent) -> None:
    """As a launcher's child. Each later order is a new rate."""
    with closing(Throttle(job.address, job.port, job.port)) as throttle:
        throttle.rate = job.rate
        await throttle.open()
        while True:
            parent.say("ready")
            throttle.rate = await parent.hear()
