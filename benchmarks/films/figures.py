"""What a part of the benchmark finds, and the table that sets it beside its aim."""

from collections.abc import Sequence
from typing import NamedTuple

from benchmarks.roles import print_table


class Figure(NamedTuple):
    what: str
    value: float
    unit: str = ""
    most: float | None = None  # the aim

    @property
    def misses_aim(self) -> bool:
        return self.most is not None and not self.value <= self.most

    def shown(self, value: float) -> str:
        number = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return f"{number} {self.unit}".strip()


def report(title: str, sizes: tuple[str, str], tenth: Sequence[Figure], full: Sequence[Figure]) -> bool:
    """Print the figures at a tenth of the size and at full size. Gives whether every aim was met."""
    rows = []
    for small, large in zip(tenth, full, strict=True):
        growth = f"{large.value / small.value:.1f}x" if small.value else ""
        aim = "" if large.most is None else f"at most {large.shown(large.most)}"
        verdict = ", MISSED" if small.misses_aim or large.misses_aim else ""
        rows.append([large.what, small.shown(small.value), large.shown(large.value), growth, aim + verdict])
    print_table([title, *sizes, "growth", "aim"], rows)
    return not any(figure.misses_aim for figure in (*tenth, *full))
