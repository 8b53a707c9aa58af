"""The decision core: events and the time go in, instructions come out. No socket, clock or global state.

core.py            puts the parts together, and lists what a driver may call
stream_request.py  what a driver asks for
requests.py        a request's way: admit, else pull, else reject
queue.py           the requests that the admission has told to wait
waiting.py         what ends their wait
membership.py      titles and boxes coming and going
copies.py          making and evicting copies
mover.py           starting and moving streams
journal.py         the instructions of the call in progress, and taking them back
state.py           who holds and uploads what
pool.py            the boxes of the fleet or of a zone, indexed
parts.py           the titles and their parts
storage_model.py   the adapter for policies that know only whole titles and slots
preheating.py      copies that an operator asks for
search.py          exact repacking of slots
bounded_search.py  repacking of any rates, with a limit on the effort
zone_search.py     repacking at the least cost, where there are zones
view.py            what policies may read
checks.py          whether what a policy names exists
mistakes.py        what happens when a policy is wrong
"""

from tracker.core.core import Core
from tracker.core.instructions import ORIGIN, Decision, Evict, Fill, Instructions, Move
from tracker.core.queue import Waiter
from tracker.core.storage_model import Capacity
from tracker.core.stream_request import NO_HOME, StreamRequest
from tracker.policy import Stream

__all__ = [
    "NO_HOME",
    "ORIGIN",
    "Capacity",
    "Core",
    "Decision",
    "Evict",
    "Fill",
    "Instructions",
    "Move",
    "Stream",
    "StreamRequest",
    "Waiter",
]
