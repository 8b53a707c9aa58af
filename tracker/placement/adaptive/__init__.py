"""The default placement. It is told nothing, and keeps the copies that avert the most origin traffic.

forecast.py   how often each title will be requested
losses.py     how much of that a number of copies fails to serve
gauges.py     how scarce slots are, and how long viewers stay
appraiser.py  from those, what one copy is worth
shelves.py    where a new copy goes, and what it displaces
policy.py     when to pull, to copy box to box, and to push
"""

from tracker.placement.adaptive.policy import Adaptive

__all__ = ["Adaptive"]
