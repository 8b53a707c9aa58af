"""Which requests without a session are one viewing. The tracker and the gateway go by the same rule.

A player of a single file does not say. One viewing is taken to be one address, one User-Agent, one query
and one title, until the file is asked for from the top again. This grants no access: see sessions.py.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Final, Generic, NamedTuple, TypeVar

from boxfleet_wire import limits
from boxfleet_wire.errors import Denial
from boxfleet_wire.util.bounded_table import remember
from boxfleet_wire.viewing.sessions import REPLACED

_TELLING: Final = ("viewer", "moves", "signature")

V = TypeVar("V")


class Visit(NamedTuple):
    """One request of a player."""

    address: str
    headers: Mapping[str, str]
    query: Mapping[str, str]
    session: str
    title: str
    version: bytes | None  # of a title that is one file

    @property
    def range(self) -> str:
        return self.headers.get("Range", "bytes=0-")

    @property
    def key(self) -> int:
        if self.session:
            return hash(self.session)
        return hash(
            (self.address, self.headers.get("User-Agent"), self.title, *map(self.query.get, _TELLING))
        )


@dataclass(slots=True)
class _Known(Generic[V]):
    viewing: V
    version: bytes | None
    began: float
    opening: str  # the range that it first asked for


class Audience(Generic[V]):
    """Remembers a `V` for each viewing, and forgets the longest unheard of beyond `most`."""

    def __init__(self, most: int, admitted: Callable[[V], bool], *, ends_old: bool) -> None:
        """With `ends_old`, an admitted viewing can go on with a file that has been replaced, from its box."""
        self._most, self._admitted, self._ends_old = most, admitted, ends_old
        self._known: OrderedDict[int, _Known[V]] = OrderedDict()

    def find(self, visit: Visit, now: float) -> V | None:
        """The viewing that this request goes on with. Raises Denial if its file has been replaced."""
        known = self._known.get(key := visit.key)
        if known is None:
            return None
        self._known.move_to_end(key)
        if visit.version is None:
            return known.viewing
        replaced = known.version != visit.version
        if visit.range.startswith("bytes=0-"):
            probing = now - known.began <= limits.PROBE_S and self._admitted(known.viewing)
            return known.viewing if probing and not replaced else None
        # With If-Range the player itself guards against mixing versions.
        if (replaced and "If-Range" in visit.headers) or now - known.began > limits.RESUME_S:
            return None
        if replaced and not (self._ends_old and self._admitted(known.viewing)):
            raise Denial(410, REPLACED)
        return known.viewing

    def of_session(self, token: str) -> V | None:
        known = self._known.get(hash(token)) if token else None
        return None if known is None else known.viewing

    def may_be_another(self, visit: Visit) -> bool:
        """Whether a request opens a file just as a known viewing did. If that one is still reading, this is
        a second player behind the same address; a player that only probed would go on with another range.
        """
        known = self._known.get(visit.key)
        is_alike = known is not None and visit.version is not None and visit.range == known.opening
        return is_alike and visit.range.startswith("bytes=0-") and "viewer" not in visit.query

    def begin(self, visit: Visit, viewing: V, now: float) -> V:
        remember(self._known, key := visit.key, _Known(viewing, visit.version, now, visit.range), self._most)
        self._known.move_to_end(key)
        return viewing
