"""The rows read so far, as compact columns, and the `Trace` that is made of them at the end."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from boxfleet.arrays import Column, Floats, Ints
from boxfleet.ladders import Ladders, Stretches
from boxfleet.traces import grouped
from boxfleet.traces.columns.addresses import zone_places
from boxfleet.traces.model import SHORTEST_PLAY_S, Trace
from boxfleet.traces.skips import SkipLog
from boxfleet.traces.title_numbering import Names, Numbering

_TOTALS = {"total", "totals", "grand total", "sum", "all", "all titles", "overall", "gesamt", "summe"}
_TOTALS_TOLERANCE = 0.01


@dataclass(frozen=True)
class Watched:
    """What a log's viewings watched. Titles and viewings are numbered as they are in the rows."""

    sizes: Ints | None
    durations: Floats  # 0 where the log does not tell; stretches then count shares of the title
    ladders: Ladders
    stretches: Stretches

    @property
    def tells_more(self) -> bool:
        """Whether anyone watched other than a whole title of unknown length."""
        return bool(self.durations.any() or (self.stretches.stops - self.stretches.starts < 1).any())


class Rows:
    def __init__(self) -> None:
        self.numbering = Numbering()
        self.columns: dict[str, Column] = {}
        self.names: Column = np.empty(0)
        self.keys: NDArray[np.uint64] = np.empty(0, np.uint64)
        self.sizes: Ints | None = None  # by title, where they do not come from a column
        self.watched: Watched | None = None
        self._count = 0

    def append(self, batch: dict[str, Column]) -> None:
        """A column that a batch lacks is zero there. Columns grow in place, so none is ever held twice."""
        start, self._count = self._count, self._count + len(batch["title"])
        for name, values in batch.items():
            self.columns.setdefault(name, np.zeros(0, values.dtype))
        for name in self.columns:
            if len(self.columns[name]) < self._count:
                self.columns[name].resize(self._count * 9 // 8, refcheck=False)
            if name in batch:
                self.columns[name][start : self._count] = batch[name]

    def close(self) -> None:
        for name in self.columns:
            self.columns[name].resize(self._count, refcheck=False)
        self.names, self.keys = self.numbering.finish()

    def take(self, rows: Column) -> None:
        for name in self.columns:
            self.columns[name] = self.columns[name][rows]

    def _largest(self, name: str) -> Column | None:
        """By title, the largest value of a column, which is then dropped."""
        values = self.columns.pop(name, None)
        if values is None or not values.any():
            return None
        return grouped.largest(self.columns["title"], values, len(self.names))

    def to_trace(self, skips: SkipLog) -> Trace:
        """Ties are broken by content alone, so the order of the file's rows changes nothing."""
        columns = self.columns
        columns.pop("line", None)
        self.keys = self.keys.astype(np.uint32)
        sizes = self._largest("size") if self.sizes is None else self.sizes
        durations = self._largest("runtime")
        times = columns["time"]
        times -= times.min()
        times.round(6, out=times)  # a time since 1970 is no more exact than this in a float
        firsts = np.full(len(self.names), np.inf, np.float32)
        np.minimum.at(firsts, columns["title"], times.astype(np.float32))
        views = np.bincount(columns["title"], minlength=len(self.names)).astype(np.int32)
        by_views = np.lexsort((self.keys, firsts, -views)).astype(np.int32)[: np.count_nonzero(views)]
        del firsts, times
        self.keys = np.empty(0, np.uint64)
        views, sizes = views[by_views], None if sizes is None else sizes[by_views]
        ranks = np.empty(len(self.names), np.int32)
        ranks[by_views] = np.arange(len(by_views), dtype=np.int32)
        columns["title"] = ranks[columns["title"]]
        del ranks
        if "duration" in columns and columns["duration"].max() <= SHORTEST_PLAY_S:
            del columns["duration"]
        order = np.lexsort(
            [columns[name] for name in ("zone", "duration", "title", "time") if name in columns]
        )
        self.take(order)
        places = np.argsort(order) if self.watched else None
        del order
        trace = Trace(
            "",
            len(columns["time"]) + skips.skipped,
            Names(self.names, by_views),
            views.astype(np.float64),
            sizes,
            None if durations is None else durations[by_views],
            times=columns["time"],
            ranks=columns.pop("title").astype(np.int64),
            holds=np.abs(columns["duration"], out=columns["duration"]) if "duration" in columns else None,
            skips=skips.skips,
            zones=zone_places(columns.pop("zone", None)),
        )
        if self.watched is None or places is None:
            return trace
        stretches = replace(self.watched.stretches, viewings=places[self.watched.stretches.viewings])
        stretches = stretches.rows(np.lexsort((stretches.renditions, stretches.delays, stretches.viewings)))
        durations = self.watched.durations[by_views]
        holds = grouped.largest(
            stretches.viewings, stretches.delays + stretches.stops - stretches.starts, len(places)
        )
        holds *= durations[trace.ranks] > 0
        return replace(
            trace,
            durations=durations if durations.any() else None,
            holds=holds if holds.any() else None,
            ladders=self.watched.ladders.take(by_views.astype(np.int64)),
            stretches=stretches,
        )

    def to_table(self, skips: SkipLog) -> Trace:
        self._drop_totals(skips)
        titles = self.columns["title"]
        views = np.bincount(titles, self.columns["views"], len(self.names)).astype(np.float64)
        listed = np.unique(titles)
        if repeats := len(titles) - len(listed):
            skips.notes.append(f"Rows that repeat a title ({repeats:,}) add to its views.")
        by_views = listed[np.lexsort((self.keys[listed], -views[listed]))]
        sizes = self._largest("size")
        durations = self._largest("runtime" if "runtime" in self.columns else "duration")
        return Trace(
            "",
            len(titles) + skips.skipped,
            Names(self.names, by_views),
            views[by_views],
            None if sizes is None else sizes[by_views],
            None if durations is None else durations[by_views],
            skips=skips.skips,
        )

    def _drop_totals(self, skips: SkipLog) -> None:
        """A film may be called Total, so a row of totals must also hold at least the sum of the others."""
        views, titles = self.columns["views"], self.columns["title"]
        row = int(views.argmax())
        name = str(self.names[titles[row]]).lower().strip(":* ")
        named = name in _TOTALS or name.startswith(("total (", "total:"))
        if named and len(views) > 1 and views[row] >= (views.sum() - views[row]) * (1 - _TOTALS_TOLERANCE):
            skips.taken_back("the totals", self.columns["line"][row : row + 1])
            self.take(np.arange(len(views)) != row)
