"""Reads a column of times, which are either dates or numbers in some unit."""

import contextlib
import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from boxfleet.arrays import Bools, Floats
from boxfleet.traces.columns.dates import parse_iso, parse_moment
from boxfleet.traces.columns.numbers import Numbers, looks_numeric
from boxfleet.units import show_seconds
from boxfleet_wire.errors import InputError

DAY_S = 86400
PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600, "days": 1 / DAY_S}
EPOCH_FROM_S = 3e8  # 1979: larger times count from 1970, smaller ones from the trace's start
_SECONDS_BELOW = 1e11  # as seconds this is the year 5138, as milliseconds 1973
_FARTHEST_S = 10 * 365 * DAY_S
_SPREADSHEET_DAYS = (36526, 55153)  # the years 2000 to 2050
_EPOCH_SECONDS = (946_684_800, 2_556_144_000)  # the same years
_COMPACT_DATE = re.compile(r"(?:19[7-9]\d|20\d\d)(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?")


def looks_like_time(cell: str) -> bool:
    return looks_numeric(cell) or not all(map(math.isnan, parse_moment(cell)))


def is_date(cell: str) -> bool:
    if looks_numeric(cell):
        return bool(_COMPACT_DATE.fullmatch(cell))
    return any(seconds > DAY_S for seconds in parse_moment(cell))


def _by_magnitude(values: Floats) -> Floats:
    """Seconds, from times since 1970 in whichever of s, ms, us and ns their size suggests."""
    thousands = np.searchsorted([_SECONDS_BELOW, _SECONDS_BELOW * 1e3, _SECONDS_BELOW * 1e6], values, "right")
    seconds: Floats = values / 1000.0**thousands
    return seconds


class Times:
    """Reads batch after batch. Whether 01/02 is in January may show only at the file's end, so a batch
    comes with the days to add if it is; `month_first` then says whether to add them."""

    def __init__(self, order: str | None, notes: list[str]) -> None:
        self._order, self._notes = order, notes
        self._proofs: dict[str, str] = {}  # order: a cell that can only be read so
        self._doubt = ""
        self._lowest, self._highest = math.inf, -math.inf  # of the bare numbers
        self._latest_date = -math.inf
        self.begin_file(Numbers("time", notes), None, None)

    def begin_file(self, numbers: Numbers, given_unit: str | None, header_unit: str | None) -> None:
        self._numbers, self._unit = numbers, given_unit or header_unit
        self._header_unchecked = not given_unit
        self._spelling = ""  # the file's first batch settles it

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Floats, NDArray[np.int16] | None]:
        """Seconds, NaN where a cell cannot be read, and the days to add if the month comes first."""
        if not self._spelling:
            sample = [cell.strip() for cell in cells[:: len(cells) // 50 + 1]]
            compact = sum(bool(_COMPACT_DATE.fullmatch(cell)) for cell in sample) > 0.9 * len(sample)
            numeric = 2 * sum(map(looks_numeric, sample)) > len(sample)
            self._spelling = "compact" if compact and not self._unit else "numbers" if numeric else "dates"
        seconds, shifts = self._read(cells, lines)
        seconds[np.abs(seconds) > _SECONDS_BELOW] = math.nan
        if self._spelling != "numbers":
            self._latest_date = max(self._latest_date, np.fmax.reduce(seconds))
        return seconds, shifts

    def _read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[Floats, NDArray[np.int16] | None]:
        if self._spelling == "compact":
            cells = [f"{cell.strip()[:8]}T{cell.strip()[8:] or '00'}" for cell in cells]
        elif self._spelling == "numbers":
            seconds = self._in_seconds(self._numbers.read(cells, lines))
            for row in np.flatnonzero(np.isnan(seconds)).tolist():
                moment = parse_moment(cells[row], self._order)
                seconds[row] = moment.day_first if moment.day_first == moment.month_first else math.nan
            return seconds, None
        if min(map(len, cells)) >= 10 and all(cell[4] == "-" or cell[8] == "T" for cell in cells):
            with contextlib.suppress(ValueError, OverflowError):
                return np.fromiter(map(parse_iso, cells), np.float64, len(cells)), None
        return self._read_dates(cells, lines)

    def _in_seconds(self, values: Floats) -> Floats:
        if self._unit:
            seconds = values / PER_SECOND[self._unit]
            if self._header_unchecked:
                self._check_header(values, seconds)
            return seconds
        self._lowest = min(self._lowest, np.fmin.reduce(values))
        self._highest = max(self._highest, np.fmax.reduce(values))
        return _by_magnitude(values)

    def _check_header(self, values: Floats, seconds: Floats) -> None:
        """Notes a first batch whose numbers are recent dates, but not in the header's unit."""
        self._header_unchecked = False
        dates = _by_magnitude(values)
        recent = (_EPOCH_SECONDS[0] <= dates) & (dates < _EPOCH_SECONDS[1])
        if (recent & (seconds < EPOCH_FROM_S)).mean() > 0.5:
            self._notes.append(
                f"The times are read in {self._unit}, as the header says, but look like dates in a larger "
                "unit; --time-unit changes that."
            )

    def _read_dates(
        self, cells: Sequence[str], lines: Sequence[int]
    ) -> tuple[Floats, NDArray[np.int16] | None]:
        positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
        moments = np.array([parse_moment(cell, self._order) for cell in positions])
        readings: Floats = moments[list(map(positions.__getitem__, cells))]
        day_first, month_first = readings[:, 0], readings[:, 1]

        def first(rows: Bools) -> str:
            return f"{cells[(row := int(rows.argmax()))]!r} on line {lines[row]}"

        for order, mine, other in (("dmy", day_first, month_first), ("mdy", month_first, day_first)):
            if (only := np.isnan(other) & ~np.isnan(mine)).any():
                self._proofs.setdefault(order, first(only))
        shifts = np.nan_to_num(np.rint((month_first - day_first) / DAY_S)).astype(np.int16)
        if shifts.any():
            self._doubt = self._doubt or first(shifts != 0)
        seconds = np.where(np.isnan(day_first), month_first, day_first)
        if numeric := [
            row for row in np.flatnonzero(np.isnan(seconds)).tolist() if looks_numeric(cells[row])
        ]:
            bare = self._numbers.read([cells[row] for row in numeric], [lines[row] for row in numeric])
            seconds[numeric] = self._in_seconds(bare)
        return seconds, shifts if shifts.any() else None

    def month_first(self, *, matters: bool) -> bool:
        """Call at the end of the file. The order does not matter if every date would move by as much."""
        if len(self._proofs) == 2:
            raise InputError(
                f"{self._proofs['dmy']} has the day first, and {self._proofs['mdy']} the month; "
                "give --date-order dmy or mdy to skip the others"
            )
        if matters and not self._proofs:
            raise InputError(
                f"{self._doubt} may have the day or the month first; give --date-order dmy or mdy"
            )
        return "mdy" in self._proofs

    def check_unit(self) -> None:
        """Refuses or notes a doubtful unit. Call it at the end of the file."""
        if _SPREADSHEET_DAYS[0] <= self._lowest < self._highest <= _SPREADSHEET_DAYS[1]:
            raise InputError(
                f"times like {self._lowest:.15g} may be a spreadsheet's day numbers or seconds; "
                "give --time-unit days or --time-unit s"
            )
        if self._lowest <= self._highest < EPOCH_FROM_S:
            self._notes.append("The times are bare numbers, read as seconds; --time-unit changes that.")
        if 0 <= self._latest_date <= DAY_S:
            self._notes.append("The times have no date, and are all taken to be of one day.")


def strays(seconds: Floats) -> Bools:
    """Marks the times that lie over ten years from most others, such as a zero among real dates."""
    if np.ptp(seconds) <= _FARTHEST_S:
        return np.zeros(len(seconds), np.bool_)
    ordered = np.sort(seconds)
    cuts = np.concatenate([[0], np.flatnonzero(np.diff(ordered) > _FARTHEST_S) + 1, [len(ordered)]])
    most = len(cuts) - 2 - int(np.diff(cuts)[::-1].argmax())
    far: Bools = (seconds < ordered[cuts[most]]) | (seconds > ordered[cuts[most + 1] - 1])
    return far


def long_silence(seconds: Floats) -> list[str]:
    """A note if nearly all of a long span is one gap, which a mistyped date would make."""
    if (span := float(np.ptp(seconds))) < 7 * DAY_S or len(seconds) < 3:
        return []
    early = seconds < seconds.min() + span / 2
    gap = float(seconds.min(where=~early, initial=np.inf) - seconds.max(where=early, initial=-np.inf))
    if gap < 0.9 * span:
        return []
    few = min(int(early.sum()), int((~early).sum()))
    return [f"A gap of {show_seconds(gap)} parts {few:,} of the rows from the rest; check their times."]
