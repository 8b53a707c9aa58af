"""The default placement. It is told nothing, and keeps the copies that avert the most cost.

forecast.py    how often each title will be started
reach.py       how many of those viewings get to each stretch of each rendition
demand.py      from both, how often each part will be requested
tastes.py      how that is shared among the zones
stock.py       what the fleet, or a zone, holds of each part
holders.py     how many streams of a part its holders can carry
losses.py      how much of the demand they fail to serve
pressure.py    how scarce slots are, and how long streams last
area.py        from those, how much more the fleet or a zone serves with one more copy
valuation.py   what one copy is worth
markets.py     what room costs on the boxes that can send a part
eviction.py    where a new copy goes, and what it displaces
pushes.py      when to copy box to box
placer.py      whether the boxes of one zone take a copy
placers.py     which zone is offered a miss, and which are reviewed
policy.py      the placement itself, which hands each call to a placer
"""

from tracker.placement.adaptive.policy import Adaptive

__all__ = ["Adaptive"]
