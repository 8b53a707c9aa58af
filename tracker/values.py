"""What policies are shown, and the decisions that they return."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec


class Stream(msgspec.Struct, eq=False):
    """One part being uploaded in one slot. Policies read it and never change it."""

    part: int
    box: int
    movable: bool
    ends: float  # live, only an estimate: viewers pause and leave
    tag: Any = None  # the driver's own
    viewer_class: str = ""
    zone: str = ""  # of its viewer, or of the box that it fills


class Request(msgspec.Struct, frozen=True, gc=False):
    """What a viewer asks for."""

    part: int
    title: int
    rendition: int
    rate: int  # in bytes a second
    position: float  # the play time from the start of the title to the start of the part
    home: int | None  # the viewer's own box in p2p mode
    continues: bool  # False if it starts a viewing
    viewer_class: str = ""  # such as "premium"; empty if the viewer has none
    waited: float = 0.0  # seconds in the queue so far
    zone: str = ""  # the viewer's; empty if it is in none


class Reject(msgspec.Struct, frozen=True, gc=False):
    """Refuse the request: the origin serves it, nothing is pulled, and it counts as `declined`."""


class Wait(msgspec.Struct, frozen=True, gc=False):
    """Hold the request for at most `seconds`, and never over a minute. After that the origin serves it.

    Whenever there may be room, `admit` is asked about it again: higher priorities first, and then older
    requests. Returning `Wait` again keeps its place and its deadline, and can change its priority.
    """

    seconds: float = math.inf
    priority: float = 0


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
    Pushing a part to a box that has it partly finishes that copy.
    """

    box: int
    part: int
    evict: Sequence[int] = ()
    source: int | None = None
    moves: Sequence[tuple[Stream, int | None]] = ()


class WholeCopy(Copy):
    """A pull that fetches all of its part at once, instead of only what is read. Users are not offered it."""
