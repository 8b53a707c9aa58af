"""The default placement. It is told nothing, and keeps the copies that avert the most origin traffic.

forecast.py    how often each title will be started
reach.py       how many of those viewings get to each stretch of each rendition
demand.py      from both, how often each part will be requested
holders.py     how many streams of a part its holders can carry
losses.py      how much of the demand they fail to serve
pressure.py    how scarce slots are, and how long streams last
valuation.py   from those, what one copy is worth
markets.py     what room costs on the boxes that can send a part
eviction.py    where a new copy goes, and what it displaces
pushes.py      when to copy box to box
policy.py      when to pull and to relay
"""

from tracker.placement.adaptive.policy import Adaptive

__all__ = ["Adaptive"]
