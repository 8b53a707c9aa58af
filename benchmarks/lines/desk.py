"""A launcher's child on the tracker's host. It notes the boxes' rows, takes uploads, and may be a gateway."""

import asyncio
import time
from contextlib import closing, suppress
from typing import Any, Final, NamedTuple

from boxfleet.live.worker import Parent
from boxfleet_wire.http.network import open_session
from client.gateway.server import Gateway, GatewaySettings

SINK_PORT: Final = 9000
GATEWAY_PORT: Final = 8090


class DeskJob(NamedTuple):
    address: str
    tracker: str
    admin_token: str
    gateway: str  # "carry", "redirect", or empty for none
    drains_all: bool


class Look(NamedTuple):
    at: float  # on the monotonic clock
    boxes: list[dict[str, Any]]  # as /api/v1/boxes gives them


async def _swallow(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(OSError), closing(writer):
        while await reader.read(65536):
            pass


async def work(job: DeskJob, parent: Parent) -> None:
    """When it is asked, it gives its looks."""
    api, token = f"{job.tracker}/api/v1", {"Authorization": f"Bearer {job.admin_token}"}
    looks: list[Look] = []

    async def look() -> None:
        async with session.get(f"{api}/boxes", headers=token, raise_for_status=True) as response:
            looks.append(Look(time.monotonic(), (await response.json())["boxes"]))

    async def keep_looking() -> None:
        while True:
            await asyncio.sleep(1)
            await look()

    async with (
        open_session() as session,
        await asyncio.start_server(_swallow, job.address, SINK_PORT),
        asyncio.TaskGroup() as tasks,
    ):
        await look()
        for box in looks[0].boxes if job.drains_all else ():
            await session.post(f"{api}/drain", json={"box": box["id"]}, headers=token, raise_for_status=True)
        if job.gateway:
            gateway = Gateway(GatewaySettings(job.tracker, redirect=job.gateway == "redirect"), session)
            tasks.create_task(gateway.run(job.address, GATEWAY_PORT))
            await gateway.ready.wait()
        tasks.create_task(keep_looking())
        while True:
            parent.say(looks)
            await parent.hear()
