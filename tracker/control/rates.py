"""The highest or lowest of many rates that come and go, at a cost that does not grow with their number."""

from collections import Counter
from collections.abc import Callable, Iterable


class Extreme:
    def __init__(self, pick: Callable[[Iterable[float]], float]) -> None:
        self._pick = pick
        self._by_path: dict[str, float] = {}
        self._counts: Counter[float] = Counter()
        self.value: float | None = None

    def set(self, path: str, rate: float | None) -> None:
        old = self._by_path.pop(path, None)
        if rate:
            self._by_path[path] = rate
            self._counts[rate] += 1
            self.value = self._pick((rate, self.value or rate))
        if old is not None:
            self._counts[old] -= 1
            if not self._counts[old]:
                del self._counts[old]
                if old == self.value:
                    self.value = self._pick(self._counts) if self._counts else None
