"""Columns of numbers, with either decimal mark, grouped digits and units."""

import contextlib
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from boxfleet.arrays import Floats
from boxfleet_wire.errors import InputError

BLANKS = frozenset({"", "-", "--", "\u2013", "\u2014", "n/a", "na", "#n/a", "null", "none", "nan", "\\n"})
_LONGEST_NUMBER = 64
_NUMBER = re.compile(r"([-+]?[\d.,](?:[\d.,' \u2019]*[\d.,])?)((?:[eE][-+]?\d+)?)\s*(.*)")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPS = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,' \u2019]\d{2,3})*[,' \u2019]\d{3}(?:\.\d*)?"),  # lakhs too
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' \u2019]\d{3})+(?:,\d*)?"),
}
_OTHER = {".": ",", ",": "."}
_MULTIPLES = {"%": 0.01, "k": 1e3, "m": 1e6, "b": 1e9, "views": 1.0}


def parse_count(text: str) -> float:
    """A count as a dashboard shows it: 1.2K, 3M or 45%."""
    number, _, unit = text.partition(" ")
    return float(number) * _MULTIPLES.get(unit.lower(), math.nan)


def _match_number(cell: str) -> re.Match[str] | None:
    """The groups of the match are the digits, the exponent and the unit."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    return _NUMBER.fullmatch(unicodedata.normalize("NFKC", cell).strip().lstrip("'"))


def _plain(digits: str, mark: str) -> str | None:
    """The digits as Python writes them, if they can be read with this decimal mark."""
    if _GROUPS[mark].fullmatch(digits):
        return re.sub(rf"[^-\d{mark}]", "", digits).replace(mark, ".")
    return digits.replace(mark, ".") if re.fullmatch(rf"[-+]?\d*[{mark}]?\d*", digits) else None


def looks_numeric(cell: str) -> bool:
    number = _match_number(cell)
    return bool(
        number and number[3].lower() in ("", *_MULTIPLES) and any(_plain(number[1], mark) for mark in ".,")
    )


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most cells need. 0.5 and 1,234,567 each allow only one; 1.234 allows either."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        if ("." in cell or "," in cell) and (number := _match_number(cell)):
            possible = [mark for mark in votes if _plain(number[1], mark) and (mark in cell or not number[2])]
            if len(possible) == 1:
                votes[possible[0]] += 1
                if votes[possible[0]] == 100:
                    break
    return None if votes["."] == votes[","] else max(votes, key=votes.__getitem__)


@dataclass
class Numbers:
    """Reads one column. A blank cell gives `blank`, and one that is no number gives NaN."""

    role: str
    notes: list[str]
    mark: str | None = None  # the decimal mark, once it is known
    likely_mark: str | None = None  # used if the cells allow either
    whole: bool = False
    scale: float = 1.0  # applies to a number without a unit
    with_unit: Callable[[str], float] | None = None
    blank: float = math.nan
    _first_batch: bool = True

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        joined = "".join(cells)
        if self.mark is None and ("." in joined or "," in joined):
            # The first batch is judged whole. Later cells go one by one, so batch sizes do not matter.
            spans = [slice(None)] if self._first_batch else (slice(at, at + 1) for at in range(len(cells)))
            marks = (decimal_mark(cells[span]) or self._settle(cells[span], lines[span]) for span in spans)
            self.mark = next(filter(None, marks), None)
        self._first_batch = False
        if "_" not in joined and (self.mark != "," or "." not in joined):
            with contextlib.suppress(ValueError):
                values = np.fromiter(map(float, cells), np.float64, len(cells))
                if (np.abs(values) < 1e30).all():
                    return values * self.scale
        return np.fromiter(map(functools.cache(self._read_one), cells), np.float64, len(cells))

    def _settle(self, cells: Sequence[str], lines: Sequence[int]) -> str | None:
        """Chooses the decimal mark for a cell like 1.234, when no other cell in its column shows it."""
        for cell, line in zip(cells, lines, strict=True):
            if (number := _match_number(cell)) and _EITHER.fullmatch(number[1]) and not number[2]:
                if self.whole and not number[3]:
                    self.notes.append(
                        f"The {self.role} {cell.strip()!r} is read as a whole number with grouped digits; "
                        "if it is a fraction, give --decimal."
                    )
                    return _OTHER[number[1][-4]]
                if self.likely_mark is None:
                    raise InputError(
                        f"line {line}: the {self.role} {cell!r} may have a decimal mark or grouped digits; "
                        "give --decimal point or --decimal comma"
                    )
                return self.likely_mark
        return None

    def _read_one(self, cell: str) -> float:
        if cell.strip().lower() in BLANKS:
            return self.blank
        number = _match_number(cell)
        digits = number and _plain(number[1], self.mark or ".")
        if not number or not digits:
            return math.nan
        value = math.nan
        with contextlib.suppress(ValueError, InputError):
            if not number[3]:
                value = float(digits + number[2]) * self.scale
            elif self.with_unit:
                unit = number[3].replace(self.mark or ".", ".")
                value = self.with_unit(digits + number[2] + " " * (unit[0] != ":") + unit)
        return value if abs(value) < 1e30 else math.nan
