"""The tracker's control plane: messages and the time go in, messages come out. It has no socket or clock.

The core knows boxes and titles as numbers. This layer knows who they are, signs the leases, and turns the
core's instructions into orders.
"""

from tracker.control.boxes import BoxHandler
from tracker.control.dispatcher import Dispatcher
from tracker.control.players import PlayerHandler
from tracker.control.viewers import ViewerHandler

__all__ = ["BoxHandler", "Dispatcher", "PlayerHandler", "ViewerHandler"]
