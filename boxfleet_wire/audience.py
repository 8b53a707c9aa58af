"""Which of a stock player's requests are one viewing. The tracker and the gateway go by the same rule.

A player does not say. One viewing is taken to be one address, one User-Agent, one query and one title,
until the player starts from the top again.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Final, Generic, NamedTuple, TypeVar

from boxfleet_wire import limits
from boxfleet_wire.catalogue import Title

REPLACED: Final = "the title was replaced during this viewing; start it again"

_TELLING: Final = ("viewer", "moves", "signature")
_NO_QUERY: Final = (None,) * len(_TELLING)

V = TypeVar("V")


class Visit(NamedTuple):
    """One request of a player."""

    address: str
    headers: Mapping[str, str]
    query: Mapping[str, str]
    title: Title
    file: int

    def key(self, with_query: bool = True) -> int:
        query = tuple(map(self.query.get, _TELLING)) if with_query else _NO_QUERY
        return hash((self.address, self.headers.get("User-Agent"), self.title.path, query))


class Audience(Generic[V]):
    """Remembers a `V` for each viewing, and forgets the oldest beyond `most`."""

    def __init__(self, most: int, admitted: Callable[[V], bool]) -> None:
        self._most, self._admitted = most, admitted
        self._viewings: OrderedDict[int, tuple[V, bytes, str, float, bool]] = OrderedDict()

    def find(self, visit: Visit, now: float) -> V | None:
        """The viewing that this request goes on with. It may be of a version since replaced."""
        known = self._viewings.get(visit.key())
        if known is None:
            return None
        viewing, version, first_file, began, own_query = known
        replaced = version != visit.title.id
        from_top = visit.headers.get("Range", "bytes=0-").startswith("bytes=0-")
        if from_top and visit.title.files[visit.file].name == first_file:
            probing = own_query and now - began <= limits.PROBE_S and self._admitted(viewing)
            over = replaced or not probing
        else:
            # With If-Range the player itself guards against mixing versions.
            over = (replaced and "If-Range" in visit.headers) or now - began > limits.RESUME_S
        return None if over else viewing

    def begin(self, visit: Visit, viewing: V, now: float) -> V:
        title, own_key = visit.title, visit.key()
        # A segment's relative URL drops the playlist's query.
        for key in (own_key, visit.key(with_query=False)) if title.is_package else (own_key,):
            self._viewings[key] = viewing, title.id, title.files[visit.file].name, now, key == own_key
            self._viewings.move_to_end(key)
        while len(self._viewings) > self._most:
            self._viewings.popitem(last=False)
        return viewing
