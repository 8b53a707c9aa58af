"""Checks on what callers pass in. Each returns the value in the form that the formulas use."""

import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from boxfleet.arrays import Floats
from boxfleet_wire.errors import InputError

Holdings = Iterable[Collection[int]]


def amount(name: str, value: Any, *, positive: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if number < 0 or (positive and number == 0):
        raise InputError(f"{name} must be {'above 0' if positive else '0 or more'}, not {value}")
    return number


def count(name: str, value: Any, *, least: int = 1) -> int:
    number = amount(name, value)
    if number < least or not number.is_integer():
        raise InputError(f"{name} must be a whole number, {least} or more, not {value}")
    return int(number)


def amounts(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers") from None
    if array.ndim != 1 or not len(array):
        raise InputError(f"{name} must be a flat list of at least one number")
    if len(bad := np.flatnonzero(~np.isfinite(array) | (array < 0))):
        raise InputError(f"{name}[{bad[0]}] must be a finite number, 0 or more, not {array[bad[0]]}")
    return array


def shares(name: str, values: ArrayLike) -> Floats:
    """Weights in any unit, scaled to sum to 1."""
    array = amounts(name, values)
    if not array.any():
        raise InputError(f"{name} must have an entry above 0")
    scaled: Floats = array / array.max()  # so that the sum cannot overflow
    return scaled / float(scaled.sum())


def slots_by_holding(holdings: Holdings, slots: ArrayLike, titles: int) -> dict[frozenset[int], float]:
    """Boxes that hold the same titles act as one box with all their slots."""
    wrong_shape = "holdings must be a list with one collection of titles a box, such as [{0, 1}, {1, 2}]"
    if isinstance(holdings, Mapping):
        raise InputError(wrong_shape)
    try:
        boxes = [frozenset(held) for held in holdings]
    except TypeError:
        raise InputError(wrong_shape) from None
    each = amounts("slots", slots) if np.iterable(slots) else np.full(len(boxes), amount("slots", slots))
    if len(each) != len(boxes):
        raise InputError(
            f"slots has {len(each)} entries for {len(boxes)} boxes: give one number, or one a box"
        )
    merged: dict[frozenset[int], float] = {}
    for box, (held, its_slots) in enumerate(zip(boxes, each.tolist(), strict=True)):
        for title in held:
            if not isinstance(title, int | np.integer) or not 0 <= title < titles:
                raise InputError(f"box {box} holds {title!r}, but the demand covers titles 0 to {titles - 1}")
        merged[held] = merged.get(held, 0.0) + its_slots
    return merged
