"""The tracker process: its HTTP front, its timer, and its watch on the origin."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Final

import aiohttp
from aiohttp import web

from boxfleet_wire import health, limits
from boxfleet_wire.errors import PolicyError
from boxfleet_wire.health import Health
from boxfleet_wire.link import BOX_ROUTE, VIEWER_ROUTE
from boxfleet_wire.listener import Handler, Listener
from boxfleet_wire.logs import Log
from boxfleet_wire.media import other_method, refusal
from tracker.desk.door import Denial
from tracker.shell.api import make_app
from tracker.shell.figures import figures
from tracker.shell.links import Links
from tracker.shell.office import Office
from tracker.shell.origin_watch import OriginWatch
from tracker.shell.redirect import quick_redirect
from tracker.shell.settings import TrackerSettings
from tracker.shell.state import StateFolder

WATCH: Final = "/watch/"
_TICK_S: Final = 0.2

log = Log("tracker")


def _query(request: web.Request) -> Mapping[str, str]:
    """The general parser takes as long as an admission, and few watch URLs need it."""
    raw = request.rel_url.raw_query_string
    if "%" in raw or "+" in raw:
        return request.query
    return dict(pair.partition("=")[::2] for pair in reversed(raw.split("&")))


class Tracker:
    """It listens at once, and serves as soon as it has a catalogue."""

    office: Office
    _links: Links
    _api: Handler

    def __init__(self, settings: TrackerSettings, session: aiohttp.ClientSession) -> None:
        self._settings, self._session = settings, session
        self._state = StateFolder(settings.state_dir) if settings.state_dir else None
        self._origin = OriginWatch(session, settings.origin)
        self._health = Health(self._not_ready, lambda: figures(self.office) if self.ready.is_set() else [])
        self._loop = asyncio.get_running_loop()
        self._failure: asyncio.Future[None] = self._loop.create_future()
        make_request = partial(web.Request, loop=self._loop, client_max_size=limits.API_BODY_BYTES)
        self.listener = Listener(self._handle, request_factory=make_request)
        self.ready = asyncio.Event()

    async def run(self) -> None:
        """Serve until cancelled, or until a policy fails in an experiment."""
        settings, tasks = self._settings, []
        try:
            await self.listener.start(settings.host, settings.port, settings.tls)
            await self._open()
            tasks = [
                asyncio.create_task(work) for work in (self._tick(), self._watch_origin(), self._keep_state())
            ]
            done, _ = await asyncio.wait([*tasks, self._failure], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            if self.ready.is_set():
                self._links.closing = True
                if self._state is not None and not self.office.boxes.rejoining(self.office.now()):
                    with suppress(PolicyError):
                        self._state.save_snapshot(self.office.snapshot())
            await self.listener.stop()

    async def _open(self) -> None:
        state = self._state
        while True:
            news = await self._origin.poll()
            catalogue = news[0] if news else state.catalogue() if state else None
            if catalogue is not None:
                break
            await asyncio.sleep(limits.CATALOGUE_POLL_S)
        if news and state:
            state.save_catalogue(news[1])
        self.office = Office(self._settings, catalogue, state.snapshot if state else None)
        self._links = Links(self.office, self._session, self.listener.trust)
        runner = web.AppRunner(make_app(self.office))
        await runner.setup()
        assert runner.server is not None
        self._api = runner.server.request_handler
        self.ready.set()
        log.info("serving", url=self.listener.url, titles=len(catalogue))

    async def _tick(self) -> None:
        while True:
            self.office.tick(self._origin.up)
            await asyncio.sleep(_TICK_S)

    async def _watch_origin(self) -> None:
        while True:
            await asyncio.sleep(limits.CATALOGUE_POLL_S)
            if news := await self._origin.poll():
                self.office.fleet.stock(news[0], self.office.now())
                log.info("new catalogue", titles=len(news[0]))
                if self._state is not None:
                    await asyncio.to_thread(self._state.save_catalogue, news[1])

    async def _keep_state(self) -> None:
        while True:
            await asyncio.sleep(limits.SNAPSHOT_S)
            if self._state is not None and not self.office.boxes.rejoining(self.office.now()):
                await asyncio.to_thread(self._state.save_snapshot, self.office.snapshot())

    def _not_ready(self) -> str | None:
        return (
            None
            if self.ready.is_set()
            else f"waiting for the catalogue: {self._origin.trouble or 'fetching it'}"
        )

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        path = request.path
        if path in health.ROUTES:
            return self._health.answer(path)
        if reason := self._not_ready():
            return refusal(503, reason)
        try:
            if path.startswith(WATCH):
                return self._watch(request, path[len(WATCH) :])
            if path == BOX_ROUTE:
                return await self._links.box(request)
            if path == VIEWER_ROUTE:
                return await self._links.viewer(request)
            return await self._api(request)
        except PolicyError as error:
            if not self._failure.done():
                self._failure.set_exception(error)
            return refusal(500, "a policy failed")

    def _watch(self, request: web.Request, path: str) -> web.StreamResponse:
        office = self.office
        if (answer := other_method(request)) is not None:
            return answer
        try:
            location = office.players.watch(
                request.method, path, _query(request), request.headers, request.remote or "", office.now()
            )
        except Denial as denial:
            return refusal(denial.status, str(denial))
        return quick_redirect(request, location)
