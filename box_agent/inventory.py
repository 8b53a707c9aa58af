"""Sorting a box's copies onto the shelves that it shows the tracker when it joins."""

from collections import defaultdict
from collections.abc import Iterable

from box_agent.held_copy import HeldCopy
from boxfleet_wire.protocol.inventory import Held, path_check, shelves_of
from boxfleet_wire.protocol.messages import Shelf


def shelve(copies: Iterable[HeldCopy]) -> list[Shelf]:
    """A copy that does not know its title gets a shelf of its own."""
    by_title = defaultdict[str, list[HeldCopy]](list)
    shelves: list[Shelf] = []
    for held in copies:
        if held.summary.title:
            by_title[held.summary.title].append(held)
        else:
            shelves += shelves_of(held.summary.path, [_row(held)])
    for together in by_title.values():
        shelves += shelves_of(together[0].summary.path, map(_row, together))
    return shelves


def _row(held: HeldCopy) -> Held:
    summary = held.summary
    return Held(
        *held.key, summary.stripes, summary.size, summary.share, path_check(summary.path), held.is_whole
    )
