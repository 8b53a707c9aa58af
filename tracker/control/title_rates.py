"""A rate for each title, kept in order so that the highest and the lowest are at hand."""

from bisect import bisect_left, insort


class TitleRates:
    def __init__(self) -> None:
        self._by_path: dict[str, float] = {}
        self.sorted: list[float] = []

    def set(self, path: str, rate: float | None) -> None:
        if (old := self._by_path.pop(path, None)) is not None:
            del self.sorted[bisect_left(self.sorted, old)]
        if rate:
            self._by_path[path] = rate
            insort(self.sorted, rate)
