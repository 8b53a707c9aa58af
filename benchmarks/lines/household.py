"""A household's uploads, as a launcher's child on a box's host. Each is one TCP connection at full tilt."""

import asyncio
import socket
from itertools import pairwise
from typing import NamedTuple

from box_agent.line.tcp_info import tcp_info
from boxfleet.live.worker import Parent


class HouseholdUpload(NamedTuple):
    sink: tuple[str, int]
    seconds: int
    congestion_control: str


async def work(upload: HouseholdUpload, parent: Parent) -> None:
    """Says the bytes that were acknowledged in each second."""
    _, writer = await asyncio.open_connection(*upload.sink)
    connection = writer.get_extra_info("socket")
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, upload.congestion_control.encode())

    async def send() -> None:
        while True:
            writer.write(bytes(65536))
            await writer.drain()

    sending, totals = asyncio.create_task(send()), [0]
    for _ in range(upload.seconds):
        await asyncio.sleep(1)
        info = tcp_info(connection)
        totals.append(info.delivered if info else 0)
    sending.cancel()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")  # drop what is unsent
    writer.transport.abort()
    parent.say([after - before for before, after in pairwise(totals)])
    await parent.hear()
