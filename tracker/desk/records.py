"""What the desk keeps about each title, box, stream and viewer."""

from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec

from boxfleet_wire import outcomes
from boxfleet_wire.catalogue import Title
from boxfleet_wire.lease import Signer
from boxfleet_wire.messages import Message
from tracker.core import Stream

Send = Callable[[Message], None]


def nowhere(message: Message) -> None:
    """The `send` of a peer whose link has ended."""


@dataclass(slots=True, eq=False)
class Entry:
    title: Title
    id: bytes
    index: int  # in the core
    size: int
    duration: float
    retired: bool = False
    demand: float = 0.0  # recent requests; see Statistics.demand_of
    outcomes: list[int] = field(default_factory=lambda: [0] * len(outcomes.NAMES))


@dataclass(slots=True, eq=False)
class Box:
    id: str
    index: int  # in the core
    signer: Signer
    name: str = ""
    url: str = ""
    address: str = ""
    slots: int = 0
    storage_titles: int | None = None
    storage_bytes: int | None = None
    send: Send = nowhere
    cut: Callable[[], None] = lambda: None
    up: bool = False
    leaving: bool = False
    clock_offset: float = 0.0  # its clock minus ours
    heard_at: float = 0.0
    complaints: int = 0  # from viewers whom it did not serve
    filling: dict[int, "Ticket | None"] = field(
        default_factory=dict
    )  # by part: the source's stream, if a box


@dataclass(slots=True, eq=False)
class Allowance:
    """What one network address may still ask for."""

    tokens: float
    counted_at: float
    viewings: int = 0


@dataclass(slots=True, eq=False)
class Viewer:
    """The far end of a viewer's link."""

    send: Send
    address: str
    allowance: Allowance | None  # None: it has shown the admin token, and has no limits
    account: int = 0
    viewings: dict[int, list["Ticket"]] = field(default_factory=dict)  # by its own ref
    claims: set[int] = field(default_factory=set)  # its streams on boxes that have not rejoined yet


class Ticket(msgspec.Struct, eq=False):  # made for every request, and several times as fast as a dataclass
    """A stream as the outside knows it. Its id stays the same across moves and pauses."""

    id: int
    stream: Stream
    entry: Entry
    part: int
    flags: int
    placed: int  # the serial of its first lease at its present box
    leased_at: float
    viewer: Viewer | None = None
    ref: int = 0
    allowance: Allowance | None = None  # that it counts against
    serial: int = 0  # of its latest lease
    feeds_a_fill: bool = False
    seen_at: float = 0.0  # when its box last said that it was running
    left: tuple[int, ...] = ()  # the boxes that it has been at, which alone may ask where it is now
