"""The interface between the tracker and its policies, built-in or a user's.

A policy reads a `FleetView` and returns a decision. The core checks the decision before it acts on it.

Boxes and parts are small integers. A part is what a box stores: a whole title, or with `--segments K`
one K-th of it (title t has parts t*K to t*K+K-1, and slots and storage in titles are multiplied by K).
`now` is in the driver's seconds, real or virtual: measure time against `FleetView.duration`.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import msgspec

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

__all__ = ["Admission", "Copy", "FleetView", "Placement", "Repack", "Stream"]


class Stream(msgspec.Struct, eq=False):
    """One part being uploaded in one slot. Policies read it and never change it."""

    part: int
    box: int
    movable: bool
    ends: float  # live, only an estimate: viewers pause and leave
    tag: Any = None  # the driver's own


class Repack(NamedTuple):
    """Free a slot on `box` by making `moves` in order, each a stream and its new box.

    A new box of None interrupts the stream: the origin sends the rest of it.
    """

    box: int
    moves: Sequence[tuple[Stream, int | None]]


class Copy(NamedTuple):
    """Store `part` on `box`, after making `moves` (as in `Repack`) and dropping the parts in `evict`.

    Streams of a dropped part go to `Admission.rescue`. If one is pinned, or the part is still arriving
    from another box, the copy is not made; nor if its box is out of service or its title was retired.

    With no `source` the origin sends the copy, which is usable at once. A `source` is a holder with a
    free slot: the copy takes that slot for as long as a viewing would, and is usable afterwards.
    """

    box: int
    part: int
    evict: Sequence[int] = ()
    source: int | None = None
    moves: Sequence[tuple[Stream, int | None]] = ()


class FleetView(Protocol):
    """The fleet as it is now. Titles and boxes can join at any time, so do not size tables in advance."""

    def boxes(self) -> Sequence[int]:
        """The boxes in service: up, and not draining."""

    def idle_boxes(self) -> Iterator[int]:
        """Those with a free slot, the idlest first. Use it up before you return a decision."""

    def parts(self) -> Sequence[int]:
        """The parts of all titles in the catalogue."""

    def segments(self) -> int:
        """How many parts a title has."""

    def size(self, part: int, /) -> int:
        """In bytes."""

    def duration(self, part: int, /) -> float:
        """The play time of its title, in the unit of `now`."""

    def popularity(self, part: int, /) -> float:
        """Its title's share of requests. Only for a placement that sets `needs_popularity`."""

    def holders(self, part: int, /) -> Collection[int]:
        """The boxes in service that can upload it."""

    def stream_count(self, part: int, /) -> int:
        """How many slots are uploading it."""

    def streams_per_copy(self) -> "NDArray[np.float64]":
        """A new array, by part: `stream_count` over the number of holders."""

    def holdings(self, box: int, /) -> Collection[int]:
        """The parts that take up its storage, oldest first, with those still arriving."""

    def streams_on(self, box: int, /) -> Collection[Stream]:
        """What it is uploading."""

    def slots(self, box: int, /) -> int:
        """How many streams it can upload at once."""

    def free_slots(self, box: int, /) -> int:
        """0 for a box that is not in service."""

    def total_slots(self) -> int:
        """Over the boxes in service."""

    def total_free_slots(self) -> int:
        """Over the boxes in service."""

    def room(self, box: int, /) -> int:
        """Its unused storage, in its own unit: parts or bytes."""

    def footprint(self, box: int, part: int, /) -> int:
        """The storage that the part takes on that box, in the unit of `room`."""

    def idlest_holder(self, part: int, /) -> int | None:
        """The holder with the most free slots; None if no holder has one."""

    def shortest_repack(self, part: int, max_moves: int | None = None, /) -> int | Repack | None:
        """The idlest holder, or else the fewest moves that free a slot on one, interrupting nobody."""

    def vacate(self, box: int, max_moves: int | None = None, /) -> Repack | None:
        """The fewest moves, perhaps none, that leave this box with a free slot; None if none do."""


@dataclass(frozen=True)
class NoOptions:
    pass


class Policy:
    """What both kinds share. Override `setup`, not `__init__`, and draw only from `self.random`."""

    Options: ClassVar[type[Any]] = NoOptions
    """A dataclass whose typed fields are the policy's options. Its instance is `self.options`."""

    def __init__(self, fleet: FleetView, options: Any, random: Random) -> None:
        self.fleet = fleet
        self.options = options
        self.random = random
        self.setup()

    def setup(self) -> None:
        """Called once, before any title or box exists."""


class Admission(Policy):
    """Decides which box serves a request. Only `admit` is required."""

    rescues_evicted: ClassVar[bool] = True
    """False: an eviction interrupts the copy's streams without asking `rescue`."""

    def admit(self, part: int, now: float) -> int | Repack | None:
        """Name a box with a free slot, or the moves that free one.

        If that box lacks the part, the placement is asked to pull it there. On None, the placement may
        pull it through any box; otherwise the origin serves the viewer.
        """
        raise NotImplementedError

    def rescue(self, part: int, now: float) -> int | Repack | None:
        """As `admit`, for a stream that lost its box or its copy. The box must be a holder."""
        return self.fleet.idlest_holder(part)

    def started(self, stream: Stream) -> None:
        """A viewer's stream took a slot."""

    def ended(self, stream: Stream) -> None:
        """It gave the slot up, finished or interrupted. A move is neither a start nor an end."""


class Placement(Policy):
    """Decides which box stores what. Every method is optional."""

    needs_popularity: ClassVar[bool] = False

    def initial(self, box: int) -> Iterable[int]:
        """The parts to preload on a box that joins empty."""
        return ()

    def pull(self, part: int, box: int | None, now: float) -> Copy | None:
        """No holder takes this request: return a copy from the origin to serve it through, or None.

        The copy's box needs a free slot. `box` is the one that the admission policy insists on, if any.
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
        """What should outlive a restart of the tracker: by title, JSON-like, with ages instead of times."""
        return {}

    def restore(self, learnt: Mapping[int, Any], now: float) -> None:
        """Take back what `learnt` returned. Titles may have been renumbered or dropped."""
