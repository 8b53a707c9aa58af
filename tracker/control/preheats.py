"""The operator's recent preheats, which a later tracker repeats so that its placement knows of them."""

from collections.abc import Callable, Iterable

PreheatRecord = tuple[str, int, float]  # a title's path, its copies, and a time


class Preheats:
    def __init__(self) -> None:
        self.count = 0
        self._made: dict[str, tuple[int, float]] = {}
        self._inherited: list[PreheatRecord] = []

    def note(self, path: str, copies: int, until: float) -> None:
        self.count += 1
        self._made[path] = copies, until

    def hand_on(self, copies_of: Callable[[str], int], now: float) -> list[PreheatRecord]:
        """With the seconds that each has left. Copies that have been evicted since are not made again."""
        self._made = {path: made for path, made in self._made.items() if made[1] > now}
        made = [(path, min(copies, copies_of(path)), until) for path, (copies, until) in self._made.items()]
        return [(path, copies, until - now) for path, copies, until in self._inherited + made if copies]

    def inherit(self, preheats: Iterable[PreheatRecord], now: float) -> None:
        self._inherited = [(path, copies, now + left_s) for path, copies, left_s in preheats]

    def take_inherited(self) -> list[PreheatRecord]:
        """With the time at which each ends."""
        inherited, self._inherited = self._inherited, []
        return inherited
