"""The tracker's front desk: messages and the time go in, messages come out. It has no socket and no clock.

The core knows boxes and titles as numbers. The desk knows who they are, signs the leases, and turns the
core's instructions into orders.
"""

from tracker.desk.boxes import BoxDesk
from tracker.desk.fleet import Fleet
from tracker.desk.players import PlayerDesk
from tracker.desk.viewers import ViewerDesk

__all__ = ["BoxDesk", "Fleet", "PlayerDesk", "ViewerDesk"]
