"""Where a redirecting gateway sends a player, by the steps of the viewing's machine."""

import time
from contextlib import closing
from typing import NamedTuple

import aiohttp

from boxfleet_wire.http.liveness import Liveness
from boxfleet_wire.viewing.machine import Action
from boxfleet_wire.viewing.requests import MediaRead
from client.reading.viewing import LinkedViewing


class Destination(NamedTuple):
    box_url: str | None  # None for the origin
    outcome: int | None  # if this very request has asked the tracker
    waited_s: float


class Redirects:
    def __init__(self, session: aiohttp.ClientSession) -> None:
        self._session = session
        self._liveness = Liveness[str](self._ping)

    async def _ping(self, box_url: str) -> None:
        async with self._session.head(f"{box_url}/healthz", raise_for_status=True):
            pass

    async def destination(self, viewing: LinkedViewing, read: MediaRead) -> Destination:
        """Raises Denial."""
        outcome, waited_s = None, 0.0
        async with viewing.turns[read.chunk.rendition]:
            with closing(viewing.redirect(read, time.monotonic())) as steps:
                action, cursor = next(steps)
                while action is not Action.TO_ORIGIN:
                    grant = cursor.reservation.grant
                    if action is Action.RELEASE:
                        cursor.reservation.release()
                    elif action is Action.ADMIT or action is Action.READMIT:
                        await cursor.ask(
                            action, read.request, read.span[0], read.request.lease_flags(cursor.chunk)
                        )
                        if action is Action.ADMIT:
                            outcome, waited_s = cursor.outcome, cursor.reservation.waited_s
                    elif action is Action.MOVE:
                        await cursor.reservation.complain()
                    elif grant and (action is Action.TO_BOX or await self._liveness.answers(grant[0])):
                        return Destination(read.box_url(grant), outcome, waited_s)
                    action, cursor = steps.send(time.monotonic())
        return Destination(None, outcome, waited_s)
