"""Tables that strangers can fill, and that must therefore forget."""

from collections import OrderedDict
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


def remember(memory: OrderedDict[K, V], key: K, value: V, most: int) -> V:
    """Add an entry, and forget the oldest if there are then more than `most`."""
    memory[key] = value
    if len(memory) > most:
        memory.popitem(last=False)
    return value
