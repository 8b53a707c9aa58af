"""Converts batches of text into numbers. A row without a readable time, title or views is left out."""

from collections.abc import Callable, Sequence

import numpy as np

from boxfleet.arrays import Bools, Column
from boxfleet.scenario.settings import Settings
from boxfleet.traces.columns.layout import BatchLayout
from boxfleet.traces.columns.numbers import Numbers, decimal_mark, parse_count
from boxfleet.traces.columns.times import Times
from boxfleet.traces.model import SHORTEST_PLAY_S
from boxfleet.traces.skips import Batch, SkipLog
from boxfleet.traces.title_numbering import Numbering, tidy
from boxfleet.units import parse_bytes, parse_seconds

# By role: how a cell with a unit is read, and the largest value that makes sense.
_QUANTITIES: dict[str, tuple[Callable[[str], float], float]] = {
    "views": (parse_count, 1e18),
    "size": (parse_bytes, 1e13),
    "sent": (parse_bytes, 1e13),
    "duration": (parse_seconds, 1e8),
    "runtime": (parse_seconds, 1e8),
    "taken": (parse_seconds, 1e7),
}
_NOT_GIVEN = -0.0  # counts as 0, and can be told from a written 0 by its sign


def _hours(text: str) -> float:
    """In a column of hours, 1:58 is hours and minutes."""
    return parse_seconds(text + ":00" * (text.count(":") == 1))


class Converter:
    """Converts the batches of one file."""

    def __init__(
        self, layout: BatchLayout, first: Batch, reading: Settings, times: Times, skips: SkipLog
    ) -> None:
        self._times, self._skips = times, skips
        mark = {"point": ".", "comma": ","}.get(reading.decimal or "")
        numeric = (cell for role in ("time", *_QUANTITIES) for cell in first.cells.get(role, ())[:1000])
        likely = decimal_mark(numeric) or layout.likely_mark
        self._numbers = {
            role: Numbers(
                role,
                skips.notes,
                mark=mark,
                likely_mark=likely,
                whole=role in ("size", "sent", "views") and layout.units.get(role, "b") in ("b", "bytes"),
                scale=with_unit(f"1 {layout.units[role]}") if role in layout.units else 1,
                with_unit=_hours if layout.units.get(role) == "h" else with_unit,
                blank=np.nan if role == "views" else _NOT_GIVEN,
            )
            for role, (with_unit, _) in _QUANTITIES.items()
        }
        bare = Numbers("time", skips.notes, mark=mark, likely_mark=likely)
        times.begin_file(bare, reading.time_unit, layout.units.get("time"))

    def convert(self, batch: Batch, numbering: Numbering) -> dict[str, Column]:
        cells, lines = batch.cells, batch.lines
        good = np.ones(len(lines), np.bool_)

        def leave_out(bad: Bools, reason: str, texts: Sequence[str]) -> None:
            for row in np.flatnonzero(bad & good).tolist():
                self._skips.broken(reason, lines[row], texts[row])
            good[bad] = False

        columns = batch.numbers | {"line": self._skips.running_numbers(lines)}
        if "time" in cells:
            texts = cells["time"]
            if "date" in cells:
                texts = [
                    f"{day.strip()} {clock.strip()}" for day, clock in zip(cells["date"], texts, strict=True)
                ]
            columns["time"], shifts = self._times.read(texts, lines)
            leave_out(np.isnan(columns["time"]), "the time cannot be read", texts)
            if shifts is not None:
                columns["shift"] = shifts
        names = tidy(cells["title"])
        if not all(names):
            leave_out(np.array([not name for name in names]), "the title is empty", names)
        for role, (_, most) in _QUANTITIES.items():
            if role in cells:
                columns[role] = values = self._numbers[role].read(cells[role], lines)
                bad = ~((values >= 0) & (values <= most))
                if role == "views":
                    leave_out(bad, "the views cannot be read", cells[role])
                for row in np.flatnonzero(bad & good).tolist():
                    self._skips.lost_cell(role, lines[row], cells[role][row])
                values[bad] = _NOT_GIVEN

        if not good.all():
            columns = {role: values[good] for role, values in columns.items()}
            names = [names[row] for row in np.flatnonzero(good).tolist()]
        if "taken" in columns:  # the log's time is the response's end
            columns["time"] -= columns.pop("taken")
        if "time" in columns and "duration" in columns:  # a written 0 is a viewer who left at once
            plays = columns["duration"]
            plays[(plays == 0) & ~np.signbit(plays)] = SHORTEST_PLAY_S
        if "sent" in columns:
            whole = np.rint(columns.get("size", 0 * columns["sent"])).astype(np.int64)
            columns["total"] = np.maximum(whole, columns.get("total", 0))
            columns["size"] = columns.pop("sent")
        if "size" in columns:
            columns["size"] = np.rint(columns["size"]).astype(np.int64)
        return columns | {"title": numbering.number(names)}
