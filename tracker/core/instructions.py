"""What the core tells its driver to do."""

from typing import Final, NamedTuple

from tracker.policy import Stream

ORIGIN: Final = -1


class Fill(NamedTuple):
    """Copy a part to a box.

    With no `source` it comes from the origin and is usable at once. Otherwise `source` holds a slot on
    the sending box, and the copy is usable after `Core.filled`.
    """

    box: int
    part: int
    source: Stream | None


class Evict(NamedTuple):
    box: int
    part: int


class Move(NamedTuple):
    """Hand a stream over. A target of ORIGIN interrupts it, or cancels the fill that it was feeding."""

    stream: Stream
    source: int
    target: int


Instruction = Fill | Evict | Move
