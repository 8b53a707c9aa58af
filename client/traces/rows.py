"""The rows read so far, as compact columns, and their last step into a `Trace`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from client.traces.ledger import Ledger
from client.traces.model import Trace
from client.traces.names import Names, Numbering

_TOTALS = {"total", "totals", "grand total", "sum", "all", "all titles", "overall", "gesamt", "summe"}
_TOTALS_TOLERANCE = 0.01


class Rows:
    def __init__(self) -> None:
        self.numbering = Numbering()
        self.columns: dict[str, NDArray[Any]] = {}
        self.names: NDArray[Any] = np.empty(0)
        self.keys: NDArray[np.uint32] = np.empty(0, np.uint32)
        self._count = 0

    def append(self, batch: dict[str, NDArray[Any]]) -> None:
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

    def take(self, rows: NDArray[Any]) -> None:
        for name in self.columns:
            self.columns[name] = self.columns[name][rows]

    def _largest(self, name: str) -> NDArray[Any] | None:
        """By title, the largest value of a column, which is then dropped."""
        values = self.columns.pop(name, None)
        if values is None or not values.any():
            return None
        largest = np.zeros(len(self.names), values.dtype)
        np.maximum.at(largest, self.columns["title"], values)
        return largest

    def to_trace(self, format: str, ledger: Ledger) -> Trace:
        """Ties are broken by content alone, so the order of the file's rows changes nothing."""
        columns = self.columns
        sizes = self._largest("size")
        times = columns["time"]
        times -= times.min()
        times.round(6, out=times)  # a time since 1970 is no more exact than this in a float
        firsts = np.full(len(self.names), np.inf, np.float32)
        np.minimum.at(firsts, columns["title"], times.astype(np.float32))
        views = np.bincount(columns["title"], minlength=len(self.names)).astype(np.int32)
        by_views = np.lexsort((self.keys, firsts, -views)).astype(np.int32)
        del firsts, times
        self.keys = np.empty(0, np.uint32)
        views, sizes = views[by_views], None if sizes is None else sizes[by_views]
        ranks = np.empty(len(by_views), np.int32)
        ranks[by_views] = np.arange(len(by_views), dtype=np.int32)
        columns["title"] = ranks[columns["title"]]
        del ranks
        if "duration" in columns and not columns["duration"].any():
            del columns["duration"]
        self.take(np.lexsort([columns[name] for name in ("duration", "title", "time") if name in columns]))
        return Trace(
            format,
            len(columns["time"]) + ledger.skipped,
            Names(self.names, by_views),
            views.astype(np.float64),
            sizes,
            times=columns["time"],
            ranks=columns.pop("title").astype(np.int64),
            holds=columns.get("duration"),
            skips=ledger.skips,
            assumptions=list(dict.fromkeys(ledger.notes)),
        )

    def to_table(self, format: str, ledger: Ledger) -> Trace:
        self._drop_totals(ledger)
        titles = self.columns["title"]
        views = np.bincount(titles, self.columns["views"], len(self.names)).astype(np.float64)
        listed = np.unique(titles)
        if repeats := len(titles) - len(listed):
            ledger.notes.append(f"Rows that repeat a title ({repeats:,}) add to its views.")
        by_views = listed[np.lexsort((self.keys[listed], -views[listed]))]
        sizes, durations = self._largest("size"), self._largest("duration")
        return Trace(
            format,
            len(titles) + ledger.skipped,
            Names(self.names, by_views),
            views[by_views],
            None if sizes is None else sizes[by_views],
            None if durations is None else durations[by_views],
            skips=ledger.skips,
            assumptions=list(dict.fromkeys(ledger.notes)),
        )

    def _drop_totals(self, ledger: Ledger) -> None:
        """A film may be called Total, so a row of totals must also hold at least the sum of the others."""
        views, titles = self.columns["views"], self.columns["title"]
        row = int(views.argmax())
        name = str(self.names[titles[row]]).lower().strip(":* ")
        named = name in _TOTALS or name.startswith(("total (", "total:"))
        if named and len(views) > 1 and views[row] >= (views.sum() - views[row]) * (1 - _TOTALS_TOLERANCE):
            ledger.passed_over("the totals", [int(self.columns["line"][row])])
            self.take(np.arange(len(views)) != row)
