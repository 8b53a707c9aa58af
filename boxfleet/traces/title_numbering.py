"""Numbers the titles, and keeps their names without a Python object each, as there may be millions."""

import itertools
import unicodedata
from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
import xxhash
from numpy.typing import NDArray

from boxfleet.arrays import Column

_TEXT = np.dtypes.StringDType()
_INVISIBLE = {0: None, 0x200B: None, 0xA0: " ", 0x202F: " ", **dict.fromkeys(range(0xD800, 0xE000), "\ufffd")}


def tidy(cells: Sequence[str]) -> list[str]:
    """One spelling for titles that look the same."""
    joined = "".join(cells)
    if joined.isascii() and joined.isprintable():
        return list(map(str.strip, cells))
    return [unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip() for cell in cells]


def hashes_of(texts: Sequence[str]) -> NDArray[np.uint64]:
    encoded = map(str.encode, texts, itertools.repeat("utf-8"), itertools.repeat("surrogatepass"))
    return np.fromiter(map(xxhash.xxh3_64_intdigest, encoded), np.uint64, len(texts))


class Names(Sequence[str]):
    """Texts packed in one array, seen in some order."""

    def __init__(self, packed: Column, order: Column) -> None:
        self._packed, self._order = packed, order

    def __len__(self) -> int:
        return len(self._order)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        found = self._packed[self._order[index]]
        return list(found.tolist()) if isinstance(index, slice) else str(found)

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), 65536):
            yield from self[start : start + 65536]


class Numbering:
    """Numbers names from 0 as they come. Names are told apart by a 64-bit hash: among ten million, the
    chance that any two are taken for one is 3 in a million."""

    def __init__(self) -> None:
        self.count = 0
        self._packed = np.empty(1024, _TEXT)
        # Sorted runs of (hashes, numbers), each under half as long as the last, so that merging stays cheap.
        self._runs: list[tuple[NDArray[np.uint64], NDArray[np.int32]]] = []

    def number(self, names: Sequence[str]) -> NDArray[np.int32]:
        hashes, firsts, rows = np.unique(hashes_of(names), return_index=True, return_inverse=True)
        numbers = np.full(len(hashes), -1, np.int32)
        for known, their_numbers in self._runs:
            places = np.minimum(np.searchsorted(known, hashes), len(known) - 1)
            found = known[places] == hashes
            numbers[found] = their_numbers[places[found]]
        if len(new := np.flatnonzero(numbers < 0)):
            numbers[new] = np.arange(self.count, self.count + len(new))
            self._store([names[row] for row in firsts[new].tolist()])
            self._remember(hashes[new], numbers[new])
        return numbers[rows]

    def _store(self, names: list[str]) -> None:
        end = self.count + len(names)
        if end > len(self._packed):
            self._packed.resize(end * 9 // 8, refcheck=False)  # in place, so never held twice
        self._packed[self.count : end] = names
        self.count = end

    def _remember(self, hashes: NDArray[np.uint64], numbers: NDArray[np.int32]) -> None:
        while self._runs and len(self._runs[-1][0]) < 2 * len(hashes):
            known, their_numbers = self._runs.pop()
            places = np.searchsorted(known, hashes)
            hashes, numbers = np.insert(known, places, hashes), np.insert(their_numbers, places, numbers)
        self._runs.append((hashes, numbers))

    def finish(self) -> tuple[Column, NDArray[np.uint64]]:
        """By number: the names, and a key that orders them whatever the order in which they came."""
        keys = np.empty(self.count, np.uint64)
        while self._runs:
            hashes, numbers = self._runs.pop()
            keys[numbers] = hashes
        return self._packed[: self.count], keys
