"""The share of a part's requests that its copies cannot serve.

Each lane of a holder is open to the part with some probability, and otherwise taken by streams that can
go nowhere else. The loss is Erlang's formula, averaged over the binomial number of open lanes.
"""

import functools
import math

import numpy as np

from tracker.placement.adaptive.forecast import Floats, Ints

_LOG_LEAST_LOAD = -7.0
_STEPS_PER_E = 12
_COLUMNS = 14 * _STEPS_PER_E
_MOST_LANES = 256  # beyond this, a part is scaled down to fit the table, load and all


def _erlang_losses() -> Floats:
    """A row for each number of servers, and a column for each load."""
    loads = np.exp(_LOG_LEAST_LOAD + (np.arange(_COLUMNS) + 0.5) / _STEPS_PER_E)
    losses = np.ones((_MOST_LANES + 1, _COLUMNS))
    for servers in range(1, len(losses)):
        overflow = loads * losses[servers - 1]
        losses[servers] = overflow / (servers + overflow)
    return losses


_ERLANG = _erlang_losses()


class LossTable:
    def __init__(self, openness: float) -> None:
        open_lanes = np.zeros((len(_ERLANG), len(_ERLANG)))  # a row for each number of lanes
        open_lanes[0, 0] = 1
        for lanes in range(1, len(open_lanes)):
            open_lanes[lanes] = np.convolve(open_lanes[lanes - 1, :-1], [1 - openness, openness])
        self._lost = open_lanes @ _ERLANG

    def lost(self, loads: Floats, lanes: Ints) -> Floats:
        rows, columns, _ = _cells(loads, lanes)
        return self._lost[rows, columns]

    def averted(self, loads: Floats, lanes: Ints, own: Ints) -> Floats:
        """By how much one copy lowers the loss, if it has `own` of all the `lanes`."""
        rows, columns, scales = _cells(loads, lanes)
        steps = np.minimum(np.ceil(own * scales).astype(np.int64), rows)
        averted = np.maximum(self._lost[rows - steps, columns] - self._lost[rows, columns], 0)
        return averted * own * scales / np.maximum(steps, 1)

    def averted_one(self, load: float, lanes: int, own: int) -> float:
        scale, steps = 1.0, own
        if lanes > _MOST_LANES:
            scale, lanes = _MOST_LANES / lanes, _MOST_LANES
            steps = min(math.ceil(own * scale), lanes)
        column = int((math.log(load * scale + 1e-12) - _LOG_LEAST_LOAD) * _STEPS_PER_E)
        column = 0 if column < 0 else column if column < _COLUMNS else -1
        averted: float = self._lost.item(lanes - steps, column) - self._lost.item(lanes, column)
        return averted * own * scale / steps if averted > 0 else 0.0


def _cells(loads: Floats, lanes: Ints) -> tuple[Ints, Ints, Floats]:
    scales = _MOST_LANES / np.maximum(lanes, _MOST_LANES)
    columns = ((np.log(loads * scales + 1e-12) - _LOG_LEAST_LOAD) * _STEPS_PER_E).astype(np.int64)
    return np.minimum(lanes, _MOST_LANES), np.minimum(np.maximum(columns, 0), _COLUMNS - 1), scales


loss_table = functools.lru_cache(64)(LossTable)
