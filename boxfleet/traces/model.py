"""What the readers give: a `Trace`, and a `Skip` for each reason to leave rows out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from boxfleet.arrays import Floats, Ints
from boxfleet.ladders import Ladders, Stretches
from boxfleet.traces.grouped import largest

_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples cover a second evenly, with no seed
SHORTEST_PLAY_S = 0.001  # stands for a play time of 0, since 0 stands for not known


@dataclass
class Skip:
    """Rows left out for one reason. Broken ones could not be read; the others are not new requests."""

    reason: str
    broken: bool
    rows: int = 0
    lines: list[int] = field(default_factory=list)  # the first few
    example: str = ""
    files: list[str] = field(default_factory=list)  # of each of those lines, if several files were read

    def where(self, most: int | None = None) -> str:
        """The first lines, as far as they are of one file."""
        lines = self.lines[: self.files.count(self.files[0])] if self.files else self.lines
        more = ", ..." * (most is None and self.rows > len(lines))
        return f"line {', '.join(map(str, lines[:most]))}{more}" + "".join(f" of {f}" for f in self.files[:1])


@dataclass(frozen=True, repr=False, eq=False)
class Trace:
    """A request trace or, without times, a popularity table. Titles are in order of views, most first."""

    format: str
    rows: int  # of data, skipped ones included
    names: Sequence[str]
    views: Floats  # by title, as are the next two, where 0 stands for not known
    sizes: Ints | None = None
    durations: Floats | None = None
    times: Floats | None = None  # by request, as are the next two; seconds from the first, ascending
    ranks: Ints | None = None  # the position of the request's title in `names`
    holds: Floats | None = None  # seconds watched, or 0
    skips: Sequence[Skip] = ()
    assumptions: Sequence[str] = ()
    columns: Mapping[str, str] = field(default_factory=dict)  # by role, the name of the column taken for it
    # A log of video has both of these. In a title whose duration is not known, stretches count shares of it.
    ladders: Ladders | None = None
    stretches: Stretches | None = None
    # By request, if it was read with zones and has addresses: places among those zones, or -1 for none.
    zones: Ints | None = None

    @property
    def titles(self) -> int:
        return len(self.names)

    @property
    def requests(self) -> int | None:
        return None if self.times is None else len(self.times)

    @property
    def span_s(self) -> float | None:
        return None if self.times is None else float(self.times[-1])

    @property
    def skipped(self) -> int:
        return sum(skip.rows for skip in self.skips)

    def lasting(self, duration_s: float) -> Self:
        """This trace with every duration and play time filled in, where `duration_s` is the default."""
        assert self.ranks is not None
        known = np.zeros(self.titles) if self.durations is None else self.durations
        durations = np.where(known > 0, known, duration_s)
        holds = durations[self.ranks]
        if (rows := self.stretches) is not None:
            rows = rows.scaled(np.where(known > 0, 1.0, duration_s)[self.ranks[rows.viewings]])
            holds = largest(rows.viewings, rows.delays + rows.stops - rows.starts, len(holds))
        elif self.holds is not None:
            np.copyto(holds, self.holds, where=self.holds > 0)
            durations = np.where(known > 0, known, largest(self.ranks, holds, self.titles))
            np.minimum(holds, durations[self.ranks], out=holds)  # a clip that loops is fetched once
        times = self.times if rows is None or self.times is None else _within_their_seconds(self.times)
        return replace(self, times=times, durations=durations, holds=holds, stretches=rows)

    def notes(self) -> list[str]:
        """What a result that rests on this file should say about it."""
        notes = list(self.assumptions)
        for skip in self.skips:
            where = f" ({skip.where()})" if skip.broken else ""
            notes.append(
                f"Skipped {skip.rows:,} {'row' if skip.rows == 1 else 'rows'}: {skip.reason}{where}."
            )
        return notes

    def __repr__(self) -> str:
        return f"Trace(format={self.format!r}, requests={self.requests}, titles={self.titles})"


def _within_their_seconds(times: Floats) -> Floats:
    """Spreads times that a log gives in whole seconds. Viewers in lockstep would flatter the fleet.

    No time leaves its second, so sorting them leaves each with its own row of the other columns.
    """
    if (times % 1).any():
        return times
    return np.sort(times + np.arange(len(times)) * _GOLDEN_RATIO % 1)
