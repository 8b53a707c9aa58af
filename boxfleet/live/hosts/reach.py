"""Tries whether hosts can reach each other, as a launcher's child. Or a firewall would look like a hang."""

import asyncio
from typing import Final

from boxfleet.live.worker import Parent
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import explain

_CONNECT_S: Final = 8.0  # enough for three lost packets


async def work(job: tuple[str, int], parent: Parent) -> None:
    """Listens at the job's address and says its port. Then it hears others, and says why each fails."""
    try:
        server = await asyncio.start_server(lambda _, writer: writer.close(), *job)
    except OSError as error:
        raise InputError(
            f"cannot listen on {job[0]}, port {job[1]}: {explain(error)}; "
            "check its `address`, `listen` and `first_port`"
        ) from None
    parent.say(server.sockets[0].getsockname()[1])
    parent.say(await asyncio.gather(*(_trouble(*target) for target in await parent.hear())))
    await parent.hear()


async def _trouble(address: str, port: int) -> str | None:
    try:
        async with asyncio.timeout(_CONNECT_S):
            (await asyncio.open_connection(address, port))[1].close()
    except OSError as error:
        return explain(error)
    return None
