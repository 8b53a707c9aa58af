"""The decision core: events and the time go in, instructions come out. No socket, clock or global state."""

from tracker.core.core import Core
from tracker.core.instructions import ORIGIN, Evict, Fill, Move
from tracker.policy import Stream

__all__ = ["ORIGIN", "Core", "Evict", "Fill", "Move", "Stream"]
