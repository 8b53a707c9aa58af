"""From batches of text to columns of numbers. A row with an unreadable cell is counted and left out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boxfleet_wire.units import parse_bytes, parse_seconds
from client.traces.columns import Layout
from client.traces.ledger import Batch, Ledger
from client.traces.model import Reading
from client.traces.names import Numbering, hashes_of, tidy
from client.traces.numbers import Numbers, decimal_mark, parse_count
from client.traces.times import Times, strays

_LARGEST = {"size": 1e13, "duration": 1e8, "views": 1e18, "taken": 1e7}
_WITH_UNIT: dict[str, Callable[[str], float]] = {
    "size": parse_bytes,
    "duration": parse_seconds,
    "views": parse_count,
    "taken": parse_seconds,
}


class Converter:
    def __init__(self, layout: Layout, first: Batch, reading: Reading, ledger: Ledger) -> None:
        self._ledger = ledger
        mark = {"point": ".", "comma": ","}.get(reading.decimal or "")
        numeric = (cell for role in ("time", *_LARGEST) for cell in first.cells.get(role, ())[:1000])
        likely = decimal_mark(numeric) or layout.likely_mark
        self._numbers = {
            role: Numbers(
                role,
                ledger.notes,
                mark=mark,
                likely_mark=likely,
                whole=role in ("size", "views") and layout.units.get(role, "b") in ("b", "bytes"),
                scale=with_unit(f"1 {layout.units[role]}") if role in layout.units else 1,
                with_unit=with_unit,
                blank=np.nan if role == "views" else 0,
            )
            for role, with_unit in _WITH_UNIT.items()
        }
        bare = Numbers("time", ledger.notes, mark=mark, likely_mark=likely)
        self.times = Times(
            bare, reading.time_unit or layout.units.get("time"), reading.date_order, ledger.notes
        )

    def convert(self, batch: Batch, numbering: Numbering) -> dict[str, NDArray[Any]]:
        cells, lines = batch.cells, batch.lines
        good = np.ones(len(lines), np.bool_)

        def leave_out(bad: NDArray[np.bool_], reason: str, texts: Sequence[str]) -> None:
            for row in np.flatnonzero(bad & good).tolist():
                self._ledger.broken(reason, lines[row], texts[row])
            good[bad] = False

        columns: dict[str, NDArray[Any]] = {}
        if "time" in cells:
            texts = cells["time"]
            if "date" in cells:
                texts = [
                    f"{day.strip()} {clock.strip()}" for day, clock in zip(cells["date"], texts, strict=True)
                ]
            columns["time"], shifts = self.times.read(texts, lines)
            leave_out(np.isnan(columns["time"]), "the time cannot be read", texts)
            leave_out(strays(columns["time"]), "the time is years from the others", texts)
            if shifts is not None:
                columns["shift"] = shifts
        names = tidy(cells["title"])
        if not all(names):
            leave_out(np.array([not name for name in names]), "the title is empty", names)
        for role, numbers in self._numbers.items():
            if role in cells:
                columns[role] = values = numbers.read(cells[role], lines)
                leave_out(
                    ~((values >= 0) & (values <= _LARGEST[role])), f"the {role} cannot be read", cells[role]
                )
        if "viewer" in cells:
            columns["viewer"] = hashes_of(cells["viewer"]).astype(np.uint32)
            columns["partial"] = np.fromiter(map(bool, cells["partial"]), np.bool_, len(lines))
        if "viewer" in cells or "views" in cells:
            columns["line"] = np.array(lines, np.uint32)

        if not good.all():
            columns = {role: values[good] for role, values in columns.items()}
            names = [names[row] for row in np.flatnonzero(good).tolist()]
        if "taken" in columns:  # the log's time is the response's end
            columns["time"] -= columns.pop("taken")
        if "size" in columns:
            columns["size"] = np.rint(columns["size"]).astype(np.int64)
        return columns | {"title": numbering.number(names)}
