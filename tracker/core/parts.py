"""The titles, and the parts that boxes store of them: whole titles, stripes or chunks."""

from collections.abc import Sequence


class PartTable:
    def __init__(self, stripes: int) -> None:
        self.stripes = stripes
        self.units_per_title = 1 << 20  # of room, on a box whose storage is counted in titles

        # By title.
        self.parts_of: list[Sequence[int]] = []
        self.title_durations: list[float] = []
        self.title_rates: list[float] = []  # the most that one viewing takes; 0 for a title in chunks

        # By part.
        self.titles: list[int] = []
        self.renditions: list[int] = []
        self.positions: list[float] = []
        self.durations: list[float] = []
        self.sizes: list[int] = []
        self.units: list[int] = []  # its storage on a box that counts titles
        self.rates: list[int] = []
        self.ones: list[int] = []  # what its stream takes on a box that counts slots

        self.retired: set[int] = set()
        self.equal_rates = True
        self._current: tuple[int, ...] | None = None

    def current(self) -> Sequence[int]:
        """The parts that are not retired."""
        if self._current is None:
            self._current = tuple(part for part in range(len(self.sizes)) if part not in self.retired)
        return self._current

    def add_title(self, size: int, duration: float, title_rate: float) -> int:
        title, first, stripes = len(self.parts_of), len(self.sizes), self.stripes
        self.parts_of.append(range(first, first + stripes))
        self.title_durations.append(duration)
        self.title_rates.append(title_rate)
        for _ in range(stripes):
            self._add(title, 0, 0.0, duration, -(-size // stripes), self.units_per_title // stripes)
        return title

    def add_ladder(self, duration: float) -> int:
        self.parts_of.append([])
        self.title_durations.append(duration)
        self.title_rates.append(0.0)
        return len(self.parts_of) - 1

    def add_chunk(
        self, title: int, rendition: int, position: float, duration: float, size: int, share: float
    ) -> int:
        chunks = self.parts_of[title]
        if not isinstance(chunks, list):
            raise ValueError(f"title {title} was added whole, so it cannot have chunks")
        chunks.append(len(self.sizes))
        self._add(title, rendition, position, duration, size, self.units_of(share))
        return len(self.sizes) - 1

    def units_of(self, share: float) -> int:
        """The room that this share of a title takes on a box that counts titles."""
        return int(share * self.units_per_title) or 1

    def _add(
        self, title: int, rendition: int, position: float, duration: float, size: int, units: int
    ) -> None:
        rate = int(size / duration) or 1
        self.titles.append(title)
        self.renditions.append(rendition)
        self.positions.append(position)
        self.durations.append(duration)
        self.sizes.append(size)
        self.units.append(units)
        self.rates.append(rate)
        self.ones.append(1)
        if rate != self.rates[0]:
            self.equal_rates = False
        self._current = None

    def retire(self, part: int) -> None:
        self.retired.add(part)
        self._current = None
