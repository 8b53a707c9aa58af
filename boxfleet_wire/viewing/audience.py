"""Which requests are one viewing.

A session says so. A player of a single file has none, so its viewing is taken to be one address, one
User-Agent, one query and one title, until the file is asked for from its start again. This grants no
access: see sessions.py.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final, Generic, TypeVar

from boxfleet_wire import limits
from boxfleet_wire.errors import Denial
from boxfleet_wire.protocol.messages import Located
from boxfleet_wire.util.bounded_table import remember
from boxfleet_wire.viewing.machine import Viewing
from boxfleet_wire.viewing.requests import PlayerRequest
from boxfleet_wire.viewing.sessions import REPLACED

_TELLING: Final = ("viewer", "moves", "signature")  # the parameters that tell viewings apart
_FROM_THE_START: Final = "bytes=0-"

V = TypeVar("V", bound=Viewing[Any])


@dataclass(slots=True)
class _Known(Generic[V]):
    viewing: V
    version: bytes  # of the file that it first asked for
    began: float
    opening: str  # the range that it first asked for


class Audience(Generic[V]):
    """Remembers viewings. When there are too many, it forgets the one that has been silent for longest."""

    def __init__(self, new_viewing: Callable[[], V]) -> None:
        self._new_viewing = new_viewing
        self._known: OrderedDict[int, _Known[V]] = OrderedDict()

    def viewing_of(
        self, request: PlayerRequest, located: Located, now: float, *, redirects: bool
    ) -> tuple[V, bool]:
        """The request's viewing, and whether it may instead be a second player behind the same address.

        It may if it opens the file just as that viewing did, for a player that only probed would go on with
        another range. It is one if the first is still reading, which only whoever sends the bytes can tell.
        Raises Denial if the viewing's file has been replaced, unless a redirect can lead to the old one.
        """
        known = self._known.get(key := _key(request, located))
        if known is None:
            return self.begin(request, located, now), False
        self._known.move_to_end(key)
        if located.in_package:
            return known.viewing, False
        asked, is_replaced = _range(request), known.version != located.file.id
        if asked.startswith(_FROM_THE_START):
            if is_replaced or now - known.began > limits.PROBE_S or not known.viewing.is_active:
                return self.begin(request, located, now), False
            return known.viewing, asked == known.opening and "viewer" not in request.query
        # With If-Range the player itself guards against mixing versions.
        if (is_replaced and "If-Range" in request.headers) or now - known.began > limits.RESUME_S:
            return self.begin(request, located, now), False
        if is_replaced and not (redirects and known.viewing.is_active):
            raise Denial(410, REPLACED)
        return known.viewing, False

    def begin(self, request: PlayerRequest, located: Located, now: float) -> V:
        key = _key(request, located)
        known = _Known(self._new_viewing(), located.file.id, now, _range(request))
        self._known.pop(key, None)
        return remember(self._known, key, known, limits.REMEMBERED_VIEWERS).viewing


def _range(request: PlayerRequest) -> str:
    return request.headers.get("Range", _FROM_THE_START)


def _key(request: PlayerRequest, located: Located) -> int:
    if request.credentials.session:  # its playlists may name segments of other titles, or single files
        return hash((request.credentials.session, located.in_package or located.title))
    telling = map(request.query.get, _TELLING)
    return hash((request.address, request.headers.get("User-Agent"), located.title, *telling))
