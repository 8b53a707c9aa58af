"""The exact loss of a small fleet, from the product-form distribution of its running streams."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from boxfleet.arrays import Floats
from boxfleet.theory.arguments import Holdings, amounts, slots_by_holding
from boxfleet_wire.errors import InputError

# Every state is checked against every set of titles. These keep that to a second or two.
_MOST_TITLES = 14
_MOST_STATES = 1_000_000
_MOST_CHECKS = 200_000_000
_CHECKS_AT_ONCE = 1_000_000


def stationary_loss(holdings: Holdings, slots: ArrayLike, demand: ArrayLike) -> Floats:
    """Each title's long-run loss under exact repacking, whatever the distribution of viewing times.

    `holdings` lists each box's titles; `slots` is one number, or one a box.
    """
    wanted = amounts("demand", demand)
    titles = len(wanted)
    boxes = slots_by_holding(holdings, slots, titles)
    if np.mod(np.asarray(slots, dtype=float), 1).any():
        raise InputError("slots must be whole numbers")
    if titles > _MOST_TITLES:
        raise InputError(f"the exact loss takes at most {_MOST_TITLES} titles, not {titles}: use kelly_loss")

    sets = np.arange(2**titles)  # bit t says whether title t is in the set
    member = (sets >> np.arange(titles)[:, None] & 1).astype(np.float64)
    capacity = np.zeros(len(sets))
    for held, its_slots in boxes.items():
        capacity += its_slots * (sets & sum(1 << int(title) for title in held) > 0)

    states = _feasible_states(member, capacity)
    log_factorial = np.append(0.0, np.cumsum(np.log(np.arange(1, states.max() + 1))))
    logs = states @ np.log(np.maximum(wanted, 1e-300)) - log_factorial[states.astype(int)].sum(axis=1)
    chances = np.exp(logs - logs.max())
    # A request is lost in the states where some set with its title has no slot to spare.
    blocked = np.concatenate([(spare == 0) @ member.T > 0 for spare in _spare(states, member, capacity)])
    return np.asarray(chances @ blocked / chances.sum())


def _feasible_states(member: Floats, capacity: Floats) -> Floats:
    """Every vector of streams a title that meets Hall's condition, built up a title at a time."""
    states = np.zeros((1, 0))
    for title in range(len(member)):
        ending_here = slice(2**title, 2 ** (title + 1))
        spares = _spare(states, member[:title, ending_here], capacity[ending_here])
        choices = np.concatenate([spare.min(axis=1) for spare in spares]) + 1
        most = min(_MOST_STATES, _MOST_CHECKS // len(capacity))
        if choices.sum() > most:
            raise InputError(
                f"this fleet has over {most:,} states, too many for the exact loss: use kelly_loss"
            )
        repeats = choices.astype(int)
        streams = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        states = np.column_stack([np.repeat(states, repeats, axis=0), streams])
    return states


def _spare(states: Floats, member: Floats, capacity: Floats) -> Iterator[Floats]:
    """The slots that each set of titles has left in each state, some states at a time."""
    step = _CHECKS_AT_ONCE // len(capacity)
    for first in range(0, len(states), step):
        yield capacity - states[first : first + step] @ member
