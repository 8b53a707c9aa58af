"""The tracker as a viewer of its boxes: whether a box's URL leads to it, and how fast its bytes come."""

import asyncio
import time
from bisect import bisect_right
from contextlib import suppress
from typing import Final

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.errors import InputError, PeerError
from boxfleet_wire.http import health
from boxfleet_wire.http.network import NETWORK_ERRORS, check_url, explain
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.lease import box_id
from boxfleet_wire.util.punctuality import Punctuality
from tracker.control.records import BoxRecord
from tracker.plane.control_plane import ControlPlane

RunningChecks = dict[str, asyncio.Task[None]]  # of one link, which may have one of each kind

_CHECKS_AT_ONCE: Final = 64
_SHORTEST_TEST_S: Final = 0.3
_ONCE: Final = {"Connection": "close"}  # an old connection may outlive the port forward that it came by


class BoxChecks:
    def __init__(self, control: ControlPlane, session: aiohttp.ClientSession) -> None:
        self._control, self._session = control, session
        self._checks = asyncio.Semaphore(_CHECKS_AT_ONCE)
        self._tests = asyncio.Semaphore(limits.LINE_TESTS)

    async def before_joining(self, join: messages.Join) -> None:
        """Viewers will be sent to its URL, so see that it leads to this box."""
        try:
            join.url = check_url(join.url, "the box's address")
            trouble = await self._trouble_at(join.url, box_id(join.key))
        except InputError as error:
            trouble = explain(error)
        if trouble is not None:
            raise PeerError(
                f"the tracker cannot reach the box at {join.url}: {trouble}; "
                "check the box's --host and --advertise"
            )

    def follow(self, box: BoxRecord, batch: list[messages.FromBox], running: RunningChecks) -> None:
        """Begin what is due, now that the box has sent these messages."""

        def is_free(kind: str) -> bool:
            return kind not in running or running[kind].done()

        if is_free("reach") and self._control.fitness.needs_check(box, self._control.now()):
            running["reach"] = asyncio.create_task(self._check_again(box))
        for message in batch:
            if isinstance(message, messages.TestWanted):
                if is_free("speed") and not self._tests.locked():
                    running["speed"] = asyncio.create_task(self._test(box, message))
                else:
                    box.send(messages.Tested(None))

    async def _trouble_at(self, url: str, identity: str) -> str | None:
        try:
            async with (
                self._checks,
                asyncio.timeout(limits.CONNECT_S),
                self._session.head(f"{url}/healthz", headers=_ONCE) as response,
            ):
                is_it = response.headers.get(health.BOX_HEADER) == identity
                return None if is_it else "something else answers there"
        except NETWORK_ERRORS as error:
            return explain(error)

    async def _check_again(self, box: BoxRecord) -> None:
        trouble, control = await self._trouble_at(box.url, box.id), self._control
        if control.is_active():
            control.fitness.checked(box, trouble is None, control.now())

    async def _test(self, box: BoxRecord, wanted: messages.TestWanted) -> None:
        url, rate = box.url + health.LINE_TEST_ROUTE + wanted.token, None
        with Punctuality() as punctuality, suppress(*NETWORK_ERRORS):
            async with (
                self._tests,
                asyncio.timeout(limits.CONNECT_S + limits.LINE_TEST_S),
                self._session.get(url, headers=_ONCE, allow_redirects=False) as response,
            ):
                if response.status == 200:
                    rate = await _rate_of(response.content, min(wanted.enough, limits.LINE_TEST_RATE))
        box.send(messages.Tested(rate if punctuality.is_kept else None))


async def _rate_of(body: aiohttp.StreamReader, enough: float) -> float | None:
    """Over the second half of the time, by when TCP is up to speed and any burst is spent."""
    began, times, totals = time.monotonic(), [0.0], [0]
    with suppress(TimeoutError):
        async with asyncio.timeout(limits.LINE_TEST_S):
            async for block in body.iter_any():
                times.append(time.monotonic() - began)
                totals.append(totals[-1] + len(block))
                if times[-1] >= _SHORTEST_TEST_S and (rate := _of_second_half(times, totals)) >= enough:
                    return rate
            return None  # it was cut off
    if times[-1] < limits.LINE_TEST_S / 2:  # nothing came in the second half
        return totals[-1] / limits.LINE_TEST_S
    return _of_second_half(times, totals)


def _of_second_half(times: list[float], totals: list[int]) -> float:
    """From one arrival to another, since bytes come in lumps."""
    middle = bisect_right(times, times[-1] / 2) - 1
    return (totals[-1] - totals[middle]) / (times[-1] - times[middle])
