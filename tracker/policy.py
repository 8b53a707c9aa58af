"""The interface between the tracker and its policies, built-in or a user's.

A policy reads a `FleetView` and returns a decision. The core checks the decision before it acts on it.

Boxes and parts are small integers. A part is what a box stores: a chunk, which is a stretch of one rendition
of a title, or a title that is one file. A box that has an uplink counts a slot for each byte a second, and a
stream takes `rate` of them. On any other box a stream takes one slot.

Unless both policies set `knows_chunks`, every part is a whole title and every stream takes one slot. So it
is with `--segments K` too, but a part is then one K-th of a title: title t has parts t*K to t*K+K-1, and
slots and storage in titles are multiplied by K.

`now` is in the driver's seconds, real or virtual: measure time against `FleetView.duration`.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, cast

from tracker.values import Copy, Reject, Repack, Request, Stream, Wait

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

__all__ = [
    "Admission",
    "BoxPool",
    "Copy",
    "FleetView",
    "Placement",
    "Reject",
    "Repack",
    "Request",
    "Stream",
    "Wait",
]


class BoxPool(Protocol):
    """Some boxes as they are now: the whole fleet, or those of one zone."""

    def boxes(self) -> Sequence[int]:
        """The boxes in service: up, and not draining."""

    def idle_boxes(self) -> Iterator[int]:
        """Those with a free slot, the idlest first. Use it up before you return a decision."""

    def holders(self, part: int, /) -> Collection[int]:
        """The boxes in service that can upload it."""

    def idlest_holder(self, part: int, /) -> int | None:
        """The holder with the most free slots; None if no holder can send it."""

    def total_slots(self) -> int:
        """Over the boxes in service."""

    def total_uplink(self) -> int:
        """The part of `total_slots` that is uplink."""

    def total_free_slots(self) -> int:
        """Over the boxes in service."""


class FleetView(BoxPool, Protocol):
    """The fleet as it is now. Titles and boxes can join at any time, so do not size tables in advance."""

    def parts(self) -> Sequence[int]:
        """The parts of all titles in the catalogue."""

    def segments(self) -> int:
        """How many parts a title has, unless it is in chunks."""

    def request(self) -> Request:
        """The request being decided. A policy reads it as `self.request`."""

    def chunked(self) -> bool:
        """Whether there may be chunks, uplinks, relays and partial copies."""

    def continues(self) -> bool:
        """`request().continues`, for a policy that needs no more of each request."""

    def title_count(self) -> int:
        """Titles are numbered from 0, and a number is never used again."""

    def parts_of(self, title: int, /) -> Sequence[int]:
        """Its parts so far. A chunk may be added only when it is first asked for."""

    def title(self, part: int, /) -> int:
        """The title that it belongs to."""

    def rendition(self, part: int, /) -> int:
        """A small number, the same for like rates across titles. It is 0 for a whole title."""

    def position(self, part: int, /) -> float:
        """The play time from the start of its title to its own start."""

    def rate(self, part: int, /) -> int:
        """Its size over its duration, in bytes a second."""

    def share(self, part: int, /) -> float:
        """How much of its title's size it is."""

    def title_duration(self, title: int, /) -> float:
        """The play time of the whole title."""

    def size(self, part: int, /) -> int:
        """In bytes."""

    def duration(self, part: int, /) -> float:
        """Its play time, in the unit of `now`."""

    def popularity(self, part: int, /) -> float:
        """Its title's share of requests. Only for a placement that sets `needs_popularity`."""

    def stream_count(self, part: int, /) -> int:
        """How many slots are uploading it."""

    def streams_per_copy(self) -> "NDArray[np.float64]":
        """A new array, by part: `stream_count` over the number of holders."""

    def holdings(self, box: int, /) -> Collection[int]:
        """The parts that take up its storage, oldest first, with those still arriving."""

    def is_whole(self, box: int, part: int, /) -> bool:
        """False if the box lacks the part, or has only what viewers have read of it."""

    def streams_on(self, box: int, /) -> Collection[Stream]:
        """What it is uploading."""

    def slots(self, box: int, /) -> int:
        """How many streams it can upload at once, or else its uplink."""

    def uplink(self, box: int, /) -> int:
        """In bytes a second; 0 for a box that counts streams."""

    def slots_needed(self, box: int, part: int, /) -> int:
        """What a stream of the part takes on that box: 1, or its rate if the box has an uplink."""

    def can_send(self, box: int, part: int, /) -> bool:
        """Whether the box has that many free slots. It need not hold the part."""

    def free_slots(self, box: int, /) -> int:
        """0 for a box that is not in service."""

    def room(self, box: int, /) -> int:
        """Its unused storage, in the unit of `footprint`."""

    def footprint(self, box: int, part: int, /) -> int:
        """The storage that the part takes on that box: its size, or a count if the box counts titles."""

    def zones(self) -> Sequence[str]:
        """Their names, which never change. There may be none."""

    def zone(self, box: int, /) -> str:
        """Empty for a box that is in no zone. A box may come back in another."""

    def in_zone(self, zone: str, /) -> BoxPool:
        """The boxes of one of `zones()`. The empty name gives those that are in none."""

    def viewer_zone(self) -> str:
        """`request().zone`, for a policy that needs no more of each request."""

    def crossing_cost(self) -> float:
        """Of a byte that a box sends into another zone, where a byte from the origin costs 1."""

    def queue_length(self) -> int:
        """How many requests are waiting, besides the one being decided."""

    def increment(self, counter: str, amount: float = 1, /) -> None:
        """A policy calls it as `self.increment`."""

    def shortest_repack(
        self, part: int, max_moves: int | None = None, most_boxes: int | None = None, /
    ) -> int | Repack | None:
        """The idlest holder, or else the fewest moves that free a slot on one, interrupting nobody.

        The search gives up after `most_boxes`. Where rates are unequal it is bounded in any case.
        """

    def nearest_holder(self, part: int, /) -> int | None:
        """As `idlest_holder`, but in the viewer's zone if it can be, and None if the origin is cheaper."""

    def cheapest_repack(
        self, part: int, max_moves: int | None = None, most_boxes: int | None = None, /
    ) -> int | Repack | None:
        """As `shortest_repack`, and with the same regard for zones as `nearest_holder`.

        It pushes running streams out of their viewers' zones only if that costs less than it saves.
        """

    def vacate(self, box: int, max_moves: int | None = None, part: int | None = None, /) -> Repack | None:
        """The fewest moves, perhaps none, that leave this box with a free slot, or able to send `part`."""


@dataclass(frozen=True)
class NoOptions:
    pass


class _CurrentRequest:
    """Not a property, so that a policy may have an attribute of its own by the same name."""

    def __get__(self, policy: "Policy | None", owner: object = None) -> Request:
        return policy.fleet.request() if policy is not None else cast(Request, self)


class Policy:
    """What both kinds share. Override `setup`, not `__init__`, and draw only from `self.random`."""

    Options: ClassVar[type[Any]] = NoOptions
    """A dataclass whose typed fields are the policy's options. Its instance is `self.options`."""

    knows_chunks: ClassVar[bool] = False
    """Unless both policies set this, they get whole titles, and every stream takes one slot."""

    request = _CurrentRequest()
    """The `Request` being decided, or else the last one. In `rescue`, it describes that stream."""

    def __init__(self, fleet: FleetView, options: Any, random: Random) -> None:
        self.fleet = fleet
        self.options = options
        self.random = random
        self.setup()

    def setup(self) -> None:
        """Called once, before any title or box exists."""

    def after_decision(self, request: Request, outcome: str, now: float) -> None:
        """Learn what became of a request: "local", "served", "pulled", or a cause of rejection.

        It is called once a request, after any wait, and only if it has a parameter named `outcome`.
        """

    def increment(self, counter: str, amount: float = 1) -> None:
        """Add to a counter of your own, which results, reports and /metrics show by this name."""
        self.fleet.increment(counter, amount)


class Admission(Policy):
    """Decides which box serves a request. Only `admit` is required."""

    rescues_evicted: ClassVar[bool] = True
    """False: an eviction interrupts the copy's streams without asking `rescue`."""

    def admit(self, part: int, now: float) -> int | Repack | Reject | Wait | None:
        """Name a box with a free slot, or the moves that free one; or refuse the request, or hold it.

        If that box lacks the part, the placement is asked to pull it there. On None, the placement may
        pull it through any box; otherwise the origin serves the viewer.
        """
        raise NotImplementedError

    def rescue(self, part: int, now: float) -> int | Repack | Reject | Wait | None:
        """As `admit`, for a stream that lost its box or its copy, or was paused.

        The box must be a holder. A stream cannot wait, so `Wait` and `Reject` both send it to the origin.
        """
        return self.fleet.nearest_holder(part)

    def started(self, stream: Stream) -> None:
        """A viewer's stream took a slot."""

    def ended(self, stream: Stream) -> None:
        """It gave the slot up, finished or interrupted. A move is neither a start nor an end."""


class Placement(Policy):
    """Decides which box stores what. Every method is optional."""

    needs_popularity: ClassVar[bool] = False

    relays_crossings: ClassVar[bool] = False
    """True: `relay` is also asked about each request that a box outside the viewer's zone is to serve."""

    def initial(self, box: int) -> Iterable[int]:
        """The parts to preload on a box that joins empty."""
        return ()

    def pull(self, part: int, box: int | None, now: float) -> Copy | None:
        """No holder takes this request: return a copy from the origin to serve it through, or None.

        The copy's box needs a free slot. `box` is the one that the admission policy insists on, if any.
        If both policies know chunks, the box fetches only what is read, so the copy may stay partial.
        """
        return None

    def relay(self, part: int, box: int, now: float) -> Copy | None:
        """The request is about to take the last room on a partial copy: return a copy with it as `source`,
        and the viewer is served through that copy instead. Called only if both policies know chunks.
        """
        return None

    def after_request(self, part: int, box: int | None, home: int | None, now: float) -> Iterable[Copy]:
        """Learn from a request, and return any copies to push.

        `box` serves it (None: the origin does). `home` is the viewer's own box in p2p mode.
        """
        return ()

    def tick(self, now: float) -> Iterable[Copy]:
        """Return any copies to push. Called several times a title duration, at no fixed rate."""
        return ()

    def added(self, box: int, part: int, now: float) -> None:
        """A copy entered `holdings(box)`, for whatever reason. A proposed copy may never do so."""

    def removed(self, box: int, part: int, now: float) -> None:
        """A copy left `holdings(box)`, for whatever reason."""

    def preheated(self, part: int, copies: int, now: float) -> None:
        """An operator expects enough demand to ask for this many copies."""

    def learnt(self, now: float) -> dict[int, Any]:
        """What should outlive a restart of the tracker: by title, JSON-like, with ages instead of times.

        The key -1 is for what belongs to no one title.
        """
        return {}

    def restore(self, learnt: Mapping[int, Any], now: float) -> None:
        """Take back what `learnt` returned. Titles may have been renumbered or dropped."""
