"""Measuring things side by side, so that a change in the machine's speed touches all of them alike."""

from collections.abc import Callable
from statistics import median
from typing import NamedTuple


class Row(NamedTuple):
    what: str
    ours: float
    rival: float | None
    unit: str
    against: str
    target: str


def alternate(rounds: int, *measures: Callable[[], float]) -> list[float]:
    """Run the measures in turn, `rounds` times over, and give each one's median."""
    results = [[measure() for measure in measures] for _ in range(rounds)]
    return [median(column) for column in zip(*results, strict=True)]
