"""The ping before a redirect judges the box, and not the process that asks."""

import asyncio
import time

from boxfleet_wire import limits
from boxfleet_wire.http.liveness import Liveness


async def test_a_box_is_not_blamed_while_our_own_loop_is_held_up(monkeypatch):
    monkeypatch.setattr(limits, "PING_S", 0.05)

    async def ping(box):
        time.sleep(2 * limits.PING_S)
        for _ in range(4):  # an answer takes some turns of the loop to arrive
            await asyncio.sleep(0)

    assert await Liveness(ping).answers("box")


async def test_a_silent_box_does_not_answer(monkeypatch):
    monkeypatch.setattr(limits, "PING_S", 0.05)
    assert not await Liveness(lambda box: asyncio.Event().wait()).answers("box")
