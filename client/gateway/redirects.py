"""Where a redirecting gateway sends a player for a file of a chunk."""

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.http.liveness import Liveness
from boxfleet_wire.protocol.lease import player_url
from client.reading.playback import Playback


class Redirects:
    def __init__(self, session: aiohttp.ClientSession) -> None:
        self._session = session
        self._liveness = Liveness[str](self._ping)

    async def _ping(self, box_url: str) -> None:
        async with self._session.head(f"{box_url}/healthz", raise_for_status=True):
            pass

    async def box_for(self, playback: Playback, extent: int, start: int, path: str) -> str | None:
        """A URL at a box that answers, and not at the one that this very segment was just asked of."""
        reservation = playback.reservation
        last, playback.last_redirect = playback.last_redirect if reservation.chunk.segment_s else None, None
        for tries in range(1, limits.BOXES_TRIED + 1):
            if (grant := reservation.grant) is None:
                break
            if last != (path, start, grant[0]) and await self._liveness.answers(grant[0]):
                playback.last_redirect = path, start, grant[0]
                return player_url(*grant, extent, path.rpartition("/")[2])
            await reservation.complain(grant, hopeless=tries == limits.BOXES_TRIED)
        return None
