"""The copies whose headers are in memory: those that are in use, and a bounded number of recent ones."""

import io
from collections import OrderedDict
from functools import partial
from typing import Final
from weakref import WeakValueDictionary

from box_agent.copy_files import CopyFolder, names_of
from box_agent.copy_header import CopyHeader
from box_agent.copy_map import CopyMap
from box_agent.held_copy import HeldCopy
from box_agent.stored_copy import StoredCopy
from boxfleet_wire import limits

_WEIGHT_OF_A_FILE: Final = 25  # in pieces: for its description, and for those that it may yet bring


class LoadedCopies:
    """A copy stays loaded for as long as anything refers to it, so there are never two of one file."""

    def __init__(self, folder: CopyFolder) -> None:
        self._folder = folder
        self._alive = WeakValueDictionary[HeldCopy, StoredCopy]()
        self._recent: OrderedDict[StoredCopy, int] = OrderedDict()  # each with its weight
        self._weight = 0

    def __len__(self) -> int:
        return len(self._alive)

    def get(self, held: HeldCopy) -> StoredCopy | None:
        return self._alive.get(held)

    async def load(self, held: HeldCopy) -> StoredCopy | None:
        """Gives None if its file is missing or damaged. Raises OSError if that cannot be told just now."""
        copy = self.get(held)
        if copy is None:
            found = await self._folder.in_turn(held.key, partial(self._read, held)) if held.has_file else None
            copy = self.get(held) or self._admit(held, found)
        if copy is not None and not held.gone:
            self._keep(copy)
        return copy

    def _read(self, held: HeldCopy) -> CopyMap | None:
        return next(filter(None, map(self._folder.read, names_of(held.key))), None)

    def _admit(self, held: HeldCopy, found: CopyMap | None) -> StoredCopy | None:
        newest = CopyHeader.read(io.BytesIO(held.unsaved)) if held.unsaved else None
        if newest is not None and found is not None:
            found.describe(newest.layout.chunk, newest.on_demand)
        elif newest is not None and not held.has_file:
            found = CopyMap(newest)
        if found is None:
            return None
        copy = self._alive[held] = StoredCopy(self._folder, held, found)
        return copy

    def _keep(self, copy: StoredCopy) -> None:
        weight = len(copy.layout) + _WEIGHT_OF_A_FILE * len(copy.chunk.extents)
        self._weight += weight - self._recent.pop(copy, 0)
        self._recent[copy] = weight
        while self._weight > limits.LOADED_PIECES and len(self._recent) > 1:
            self._weight -= self._recent.popitem(last=False)[1]

    def forget(self, held: HeldCopy) -> None:
        if (copy := self.get(held)) is not None:
            self._weight -= self._recent.pop(copy, 0)
