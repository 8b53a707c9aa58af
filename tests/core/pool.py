"""One pool of slots with exponential viewings, and its birth-death chain."""

from pathlib import Path

import numpy as np

from boxfleet import Scenario

QUEUE = f"{Path(__file__).parents[2]}/examples/policies/priority_queue.py:PriorityQueue"
SLOTS, PREMIUM = 10, 0.4
POOL = Scenario(
    boxes=2,
    slots=SLOTS // 2,
    titles=1,
    storage=1,
    placement="uniform",
    duration=1,
    holding="exponential",
    load=1.0,
    viewer_classes={"premium": PREMIUM, "free": 1 - PREMIUM},
)
RESERVING = POOL.replace(admission="trunk-reservation", admission_options={"reserve": 0.2})
QUEUEING = POOL.replace(admission=QUEUE, admission_options={"places": 4, "seconds": 60})


def stationary(births):
    """The chance of each number in the system, from the arrival rate in each state but the last."""
    deaths = np.minimum(np.arange(1, len(births) + 1), SLOTS)
    weights = np.cumprod([1, *(np.array(births) / deaths)])
    return weights / weights.sum()
