"""Holding a request back until its title's details are at hand, once it has shown that it may ask."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from boxfleet_wire import limits
from boxfleet_wire.errors import Denial
from boxfleet_wire.protocol import messages
from boxfleet_wire.util.tasks import each_of
from boxfleet_wire.viewing.requests import PlayerRequest
from boxfleet_wire.viewing.sessions import Credentials
from tracker.catalogue.cache import CatalogueCache
from tracker.control.records import Allowance, ViewerRecord
from tracker.plane.control_plane import ControlPlane

Question = messages.Ask | messages.Describe


class Lookups:
    def __init__(self, details: CatalogueCache, control: ControlPlane) -> None:
        self.details, self._control = details, control

    async def for_player(self, request: PlayerRequest) -> None:
        """Raises Denial."""
        if not self._is_ready(request.path, request.credentials, recheck=True):
            control = self._control
            allowance = None if request.is_admin else control.access.allowance(request.address, control.now())
            await self._check(request.path, request.credentials, allowance)
            if "Range" in request.headers or not self.details.can_go_unmeasured(request.path):
                await self.details.prepare(request.path)

    async def for_viewer(
        self, viewer: ViewerRecord, batch: list[messages.FromViewer], waiting: set[asyncio.Task[None]]
    ) -> None:
        """Hand the messages on, in order. Only a description may be overtaken, while it is `waiting`."""
        control = self._control
        for message in batch:
            if not isinstance(message, Question) or self._is_ready(*_asked(message)):
                control.viewers.receive(viewer, [message], control.now())
                continue
            viewer.send(messages.Pending(message.ref))
            if isinstance(message, messages.Describe) and len(waiting) < limits.LOOKUPS:
                waiting.add(task := asyncio.create_task(self._answer(viewer, message)))
                task.add_done_callback(waiting.discard)
            else:
                await self._answer(viewer, message)

    async def for_streams(self, paths: Iterable[str]) -> None:
        """A box has viewers for these files from before it joined. Its link cannot wait long for them."""
        with suppress(Denial, TimeoutError):
            async with asyncio.timeout(limits.ANSWER_S / 2):
                await each_of(paths, partial(self.details.prepare, recheck=False))

    async def _answer(self, viewer: ViewerRecord, question: Question) -> None:
        path, credentials, recheck = _asked(question)
        try:
            await self._check(path, credentials, None if viewer.proxy else viewer.allowance, viewer)
            await self.details.prepare(path, recheck)
        except Denial as denial:
            viewer.send(messages.Denied(question.ref, denial.status, str(denial)))
        else:
            self._control.viewers.receive(viewer, [question], self._control.now())

    def _playlist(self, credentials: Credentials) -> str | None:
        """The one whose title says what a signed session may fetch."""
        access = self._control.access
        if access.gate.secret is None or not credentials.session:
            return None
        try:
            return access.gate.session_of(credentials.session, access.unix(self._control.now())).playlist
        except Denial:
            return None

    def _is_ready(self, path: str, credentials: Credentials, recheck: bool) -> bool:
        playlist = self._playlist(credentials)
        return self.details.is_ready(path, recheck) and (
            playlist is None or self.details.is_ready(playlist, False)
        )

    async def _check(
        self,
        path: str,
        credentials: Credentials,
        allowance: Allowance | None,
        viewer: ViewerRecord | None = None,
    ) -> None:
        """That it may make us ask the origin. Its session's title is opened on the way. Raises Denial."""
        access, now = self._control.access, self._control.now()
        if allowance is not None:
            access.check_rate(allowance, now)
        # Anyone may read the catalogue over a link, but nobody may add to it without credentials.
        if viewer is None or (viewer.allowance is not None and not self.details.is_listed(path)):
            access.check(path, credentials, now)
        if playlist := self._playlist(credentials):
            await self.details.prepare(playlist, False)


def _asked(question: Question) -> tuple[str, Credentials, bool]:
    """A viewer asks for a stream just after a description, so only that checks the upstream again."""
    return (
        question.path,
        Credentials(question.proof, question.session),
        isinstance(question, messages.Describe),
    )
