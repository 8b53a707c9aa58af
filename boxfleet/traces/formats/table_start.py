"""Finds a table's delimiter, and where it begins below any report title or export details."""

import csv
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import msgspec

from boxfleet.scenario.settings import Settings
from boxfleet.traces import limits
from boxfleet.traces.columns import roles
from boxfleet.traces.columns.times import looks_like_time
from boxfleet_wire.errors import InputError

T = TypeVar("T")

_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_ROWS_TO_JUDGE_BY = 20
_WIDEST_HEADER = 1000
_SPREAD_LINES = 2000
_GOOD_FIT = 0.7  # a delimiter must fit at least this share of the rows that the best one fits


class Start(NamedTuple):
    delimiter: str
    row: int  # where the data begins, among the first lines
    header: list[str] | None
    drops_rows: bool  # something above it could be data
    width: int  # of its rows


def is_filler(text: str) -> bool:
    """A blank line, bare separators, a comment or a code fence."""
    return not text.strip(' \t\xa0,;|"') or text.startswith(("#", "```"))


def spread(lines: Sequence[T]) -> Sequence[T]:
    """A sample of the lines. It takes runs of them, since every n-th line could miss a regular pattern."""
    run = _ROWS_TO_JUDGE_BY
    starts = range(0, len(lines), run * -(-len(lines) // _SPREAD_LINES) or 1)
    return [line for start in starts for line in lines[start : start + run]]


def split_row(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        return text.split() if delimiter == " " else text.split(delimiter)
    try:
        return next(csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]


def _delimiters(texts: Sequence[str], reading: Settings) -> list[str]:
    if reading.delimiter:
        delimiter = _DELIMITERS.get(reading.delimiter.lower(), reading.delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"--delimiter {reading.delimiter}: give one character, or comma, tab or space")
        return [delimiter]
    if declared := re.fullmatch(r'"?sep=([^"])"?\W*', texts[0], re.IGNORECASE):
        return [declared[1]]
    return {"tsv": ["\t"], "text": [" "], "csv": [*";,|\t"]}.get(reading.trace_format or "", [*"\t;|, "])


class _SplitLines:
    """The first lines, split by one of the possible delimiters."""

    def __init__(self, texts: Sequence[str], rows: Sequence[int], delimiter: str) -> None:
        self._texts, self._rows, self._delimiter = texts, rows, delimiter
        self._table = [split_row(texts[row].removeprefix("# "), delimiter)[:_WIDEST_HEADER] for row in rows]
        self._is_data = [len(cells) > 1 and any(map(looks_like_time, cells[:40])) for cells in self._table]
        self._top = range(min(len(rows), limits.LONGEST_PREAMBLE))

    def by_header(self, reading: Settings) -> Start | None:
        """The first line that names a title and a time or views, unless a better one follows at once."""

        def is_header(at: int) -> bool:
            cells = self._table[at]
            if len(cells) < 2 or (self._delimiter == " " and not self._heads_words(at)):
                return False
            found = roles.candidates(cells, reading)
            return "title" in found and ("time" in found or "views" in found)

        at = next(filter(is_header, self._top), None)
        if at is None:
            return None
        for later in range(at + 1, min(at + 8, len(self._table))):
            cells, header = self._table[later], self._table[at]
            says_more = len(cells) >= len(header) and cells != header
            if says_more and not self._is_data[later] and is_header(later):
                at = later
        above = zip(self._table[:at], self._is_data, strict=False)
        drops_rows = any(is_data and len(cells) == len(self._table[at]) for cells, is_data in above)
        return Start(self._delimiter, self._rows[at] + 1, self._table[at], drops_rows, len(self._table[at]))

    def _heads_words(self, at: int) -> bool:
        """Any sentence splits at spaces, so such a header must have no other delimiter, and data below."""
        plain = not self._is_data[at] and not re.search("[,;|]", self._texts[self._rows[at]])
        return plain and any(self._is_data[at + 1 : at + 4])

    def by_data(self) -> Start | None:
        """The first run of like rows with numbers or dates. The line above may be an unknown header."""
        table, rows = self._table, self._rows
        for at in self._top:
            run = range(at, min(at + _ROWS_TO_JUDGE_BY, len(table)))
            alike = sum(self._is_data[row] and len(table[row]) == len(table[at]) for row in run)
            if self._is_data[at] and not is_filler(self._texts[rows[at]]) and alike >= 0.6 * len(run):
                above = [row for row in range(at) if not is_filler(self._texts[rows[row]])]
                headed = (
                    above[-1:] == [at - 1]
                    and not self._is_data[at - 1]
                    and len(table[at - 1]) >= len(table[at])
                )
                if headed and (self._delimiter != " " or rows[at - 1] + 1 == rows[at]):
                    return Start(self._delimiter, rows[at], table[at - 1], False, len(table[at]))
                return Start(self._delimiter, rows[at], None, bool(above), len(table[at]))
        return None


def _best(named: list[Start], unnamed: list[Start], texts: Sequence[str]) -> Start | None:
    """Of the tables with a known header and those without, the one that fits the whole sample.

    A known header decides, unless it is a row of data in another table: words in a cell may look like one.
    """
    sample = spread([row for row, text in enumerate(texts) if not is_filler(text)])

    def fits(start: Start, row: int) -> bool:
        cells = len(split_row(texts[row], start.delimiter))
        return row >= start.row and (cells == start.width or (start in named and 1 < cells < start.width))

    def is_data_elsewhere(start: Start) -> bool:
        rivals = (each for each in named + unnamed if each.delimiter not in (start.delimiter, " "))
        return any(fits(rival, start.row - 1) and counts[rival[:2]] > counts[start[:2]] for rival in rivals)

    counts = {start[:2]: sum(fits(start, row) for row in sample) for start in unnamed + named}
    starts = [start for start in named if not is_data_elsewhere(start)] or unnamed
    # The likeliest delimiter comes first, and it wins even if some broken rows make another fit better.
    enough = _GOOD_FIT * max((counts[start[:2]] for start in starts), default=0)
    return next((start for start in starts if counts[start[:2]] >= enough), None)


def find_start(texts: Sequence[str], reading: Settings) -> Start:
    used = (row for row, text in enumerate(texts) if text.strip(' \t,;"'))
    rows = list(itertools.islice(used, limits.LONGEST_PREAMBLE + _ROWS_TO_JUDGE_BY))
    # A column chosen by number would fit any line, so it says nothing of where the header is.
    numbered = [role for role in roles.FLAGGED if (roles.chosen(reading, role) or "").isdecimal()]
    by_name = msgspec.structs.replace(reading, **{f"{role}_column": None for role in numbered})
    splits = [_SplitLines(texts, rows, delimiter) for delimiter in _delimiters(texts, reading)]
    named = [start for each in splits if (start := each.by_header(by_name))]
    unnamed = [start for each in splits if (start := each.by_data())]
    if start := _best(named, unnamed, texts):
        return start
    raise InputError(
        f"found no table or log in it; it begins {texts[rows[0] if rows else 0][:60]!r}. "
        "A trace needs columns of times and titles, a popularity table of titles and views; "
        "--trace-format or --delimiter may settle it"
    )
