"""Checks on the boxes and parts that a policy names. Each returns the plain number, or raises Invalid."""

import operator
from typing import Any

from tracker.core.mistakes import Invalid
from tracker.core.state import FleetState

_ASK_FIRST = "expected one for which self.fleet.can_send(box, part) is true"


def known_box(fleet: FleetState, value: Any) -> int:
    box = _number(value, "box")
    if not 0 <= box < len(fleet.upload):
        raise Invalid(f"named box {box}, which does not exist")
    return box


def known_part(fleet: FleetState, value: Any) -> int:
    part = value if type(value) is int else _number(value, "part")
    if not 0 <= part < len(fleet.holders):
        raise Invalid(f"named part {part}, which is not in the catalogue")
    return part


def free_holder(fleet: FleetState, value: Any, part: int) -> int:
    box = value if type(value) is int else known_box(fleet, value)
    if box not in fleet.holders[part]:
        raise Invalid(f"chose box {known_box(fleet, box)}, which has no usable copy of part {part}")
    if fleet.free[box] < fleet.needs[box][part]:
        raise too_busy(fleet, box, part)
    return box


def too_busy(fleet: FleetState, box: int, part: int) -> Invalid:
    if fleet.uplinks[box]:
        return Invalid(f"chose box {box}, which has too little free uplink for part {part}; {_ASK_FIRST}")
    return Invalid(f"chose box {box}, which has no free slot; {_ASK_FIRST}")


def _number(value: Any, kind: str) -> int:
    if type(value) is int:
        return value
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        if isinstance(value, type):
            raise Invalid(f"gave the class {value.__name__} itself; write {value.__name__}()")
        raise Invalid(f"gave {value!r} where a {kind} was expected; that is a number from self.fleet")
    return operator.index(value)
