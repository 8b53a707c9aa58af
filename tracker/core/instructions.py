"""What the core tells its driver to do."""

from collections.abc import Sequence
from typing import Final, NamedTuple

import msgspec

from tracker.core.queue import Waiter
from tracker.policy import Stream

ORIGIN: Final = -1


class Fill(NamedTuple):
    """Copy a part to a box.

    With no `source` it comes from the origin and is usable at once. Otherwise `source` holds a slot on
    the sending box, and the copy is usable after `Core.filled`. If the box has the part partly, this
    finishes it.

    With `on_demand` the box fetches only what is read. A relay is such a copy from another box, and is
    usable at once. If its source is moved to ORIGIN the copy stays, and goes on from the origin.
    """

    box: int
    part: int
    source: Stream | None
    on_demand: bool = False
    hurry: bool = False  # a whole copy that is fetched as a relay is, and may borrow its source's idle uplink


class Evict(NamedTuple):
    box: int
    part: int


class Move(NamedTuple):
    """Hand a stream over. A target of ORIGIN interrupts it, or cancels the fill that it was feeding."""

    stream: Stream
    source: int
    target: int


Instruction = Fill | Evict | Move
Instructions = Sequence[Instruction]  # in the order to carry them out


class Decision(msgspec.Struct, gc=False):
    """What became of a request."""

    outcome: int  # one of boxfleet_wire.outcomes
    streams: Sequence[Stream]  # none if the origin or the viewer's own box serves it
    instructions: Instructions
    waiter: Waiter | None = None  # if the outcome is WAITING; `Core.wake` gives the real one later
