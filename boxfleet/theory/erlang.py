"""The loss of one pool of slots that can serve every request."""

import math

import numpy as np

from boxfleet.theory.arguments import amount, count
from boxfleet_wire.errors import InputError

# The sum below takes memory in proportion to the square root of the demand.
_MOST_DEMAND = 1e10


def erlang_loss(demand: float, slots: int) -> float:
    """Erlang's formula: the share of Poisson requests that find all `slots` busy.

    With the whole fleet's demand and slots it is a floor on the loss of every policy.
    """
    demand, slots = amount("demand", demand), count("slots", slots, least=0)
    if demand > _MOST_DEMAND:
        raise InputError(f"demand must be at most {_MOST_DEMAND:g} streams; beyond that use limit_loss")
    if slots == 0:
        return 1.0
    reach = 40 * math.sqrt(demand) + 800  # further from its mean, a Poisson probability underflows
    if demand == 0 or slots > demand + reach:
        return 0.0
    # 1/E is the sum over k of slots (slots - 1) ... (slots - k + 1) / demand^k.
    terms = min(slots, int(max(slots - demand, 0) + reach))
    logs = np.append(0.0, np.cumsum(np.log(slots - np.arange(terms)) - math.log(demand)))
    largest = float(logs.max())
    return math.exp(-largest) / float(np.exp(logs - largest).sum())


def limit_loss(load: float) -> float:
    """(1 - 1/rho)+: the least loss of a very large fleet with outside viewers (Theorem 1)."""
    return 1 - 1 / max(amount("load", load), 1.0)
