"""The HTTP side of /watch."""

import asyncio

from aiohttp import hdrs, web

from boxfleet_wire.errors import Denial
from boxfleet_wire.http.liveness import Liveness
from boxfleet_wire.http.media import CLASS_HEADER, Unavailable, other_method, query_of, redirect, refusal
from boxfleet_wire.http.proxies import Proxies
from boxfleet_wire.util.labels import is_label
from boxfleet_wire.viewing.documents import Documents
from boxfleet_wire.viewing.signing import has_bearer
from tracker.catalogue.lookups import Lookups
from tracker.control.players import Queued, Redirect
from tracker.control.records import BoxRecord
from tracker.plane.control_plane import ControlPlane


class Watch:
    def __init__(
        self,
        control: ControlPlane,
        documents: Documents,
        proxies: Proxies,
        liveness: Liveness[BoxRecord],
        lookups: Lookups,
    ) -> None:
        self._control, self._documents, self._proxies, self._liveness = control, documents, proxies, liveness
        self._lookups = lookups

    async def answer(self, request: web.Request, path: str) -> web.StreamResponse:
        if (other := other_method(request)) is not None:
            return other
        control, headers = self._control, request.headers
        is_admin = hdrs.AUTHORIZATION in headers and has_bearer(request.headers, control.settings.admin_token)
        address = None if is_admin else self._proxies.address(request)
        try:
            if self._lookups.details.is_lazy:
                await self._lookups.for_player(path, query_of(request), address)
            is_plain = request.method == "GET" and headers.get(hdrs.RANGE, "bytes=0-") == "bytes=0-"
            known = control.players.within_chunk(path, address, control.now()) if is_plain else None
            if known is not None and (known.box is None or await self._liveness.answers(known.box)):
                return redirect(known.location)
            return await self._decide(request, path, address, boxes_tried=int(known is not None))
        except Denial as denial:
            return refusal(denial.status, str(denial))
        except Unavailable as trouble:
            return trouble.response()

    async def _decide(
        self, request: web.Request, path: str, address: str | None, boxes_tried: int
    ) -> web.StreamResponse:
        control, headers, viewer_class = self._control, request.headers, self._proxies.viewer_class(request)
        if address is None and is_label(headers.get(CLASS_HEADER)):  # only the admin has no address
            viewer_class = headers[CLASS_HEADER]
        asked, outcome, waited_s = (request.method, path, query_of(request), headers, address), None, 0.0
        while True:
            answer = control.players.watch(*asked, control.now(), boxes_tried, viewer_class)
            if isinstance(answer, Queued):
                answer = await self._wait(answer)
            if not isinstance(answer, Redirect):
                return await self._documents.send(request, *answer, control.settings.origin)
            location, outcome = answer.location, outcome or answer.outcome
            waited_s += answer.waited_s
            if answer.box is None or await self._liveness.answers(answer.box):
                base = self._proxies.base_url(request) if location[0] == "/" else ""
                return redirect(base + location, outcome, waited_s)
            boxes_tried += 1

    async def _wait(self, queued: Queued) -> Redirect:
        """The server cancels this if the player hangs up."""
        decided: asyncio.Future[Redirect] = asyncio.get_running_loop().create_future()
        queued.answer = lambda answer: None if decided.done() else decided.set_result(answer)
        try:
            return await decided
        finally:
            queued.leave(self._control.now())
