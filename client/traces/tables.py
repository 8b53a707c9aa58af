"""CSV, TSV and space-separated text, with or without a header."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from boxfleet_wire.errors import InputError
from client.traces import columns, limits
from client.traces.columns import Layout
from client.traces.headers import find_start, is_filler, split_row
from client.traces.ledger import Batch, Ledger
from client.traces.model import Reading
from client.traces.numbers import looks_numeric
from client.traces.stream import Lines
from client.traces.times import looks_like_time

_FORMATS = {"\t": "tsv", " ": "text"}


def read_table(
    blocks: Iterator[Lines], first: Lines, reading: Reading, expect: str | None, ledger: Ledger
) -> tuple[Layout, Iterator[Batch]]:
    start = find_start(first.texts, reading)
    if start.drops_rows:
        ledger.notes.append(
            f"What stands above line {first.first + start.row - bool(start.header)} is not read."
        )
    data = Lines(first.first + start.row, first.texts[start.row :])
    sample = [split_row(text, start.delimiter) for text in data.texts[:200] if not is_filler(text)]
    if not sample:
        raise InputError("it has a header and no rows")
    format = _FORMATS.get(start.delimiter, "csv")
    if start.header:
        header = start.header
        layout = columns.layout_of(format, header, sample, reading, expect)
        ledger.notes += columns.describe(header, layout)
    else:
        header = [""] * sorted(map(len, sample))[len(sample) // 2]
        layout = _by_position(format, header, sample, reading, expect)
        order = ", ".join(f"{place + 1} as {role}" for role, place in layout.places.items())
        ledger.notes.append(f"There is no header: the columns are read {order}.")
    if start.delimiter == ";" or (start.delimiter != "," and any("," in "".join(row) for row in sample)):
        layout.likely_mark = None
    return layout, _batches(itertools.chain([data], blocks), start.delimiter, header, layout, ledger)


def _by_position(
    format: str, header: list[str], sample: list[list[str]], reading: Reading, expect: str | None
) -> Layout:
    """Without a header: time, title and perhaps size; or title and views."""
    rows = [row for row in sample if len(row) == len(header)]
    if len(header) < 2:
        raise InputError("most rows have one cell only; check --delimiter")

    def mostly(place: int, fits: Callable[[str], bool]) -> bool:
        return place < len(header) and 2 * sum(fits(row[place]) for row in rows) > len(rows)

    time_first = mostly(0, looks_like_time) and not (
        expect == "views" and mostly(0, looks_numeric) and len(header) == 2
    )
    dated = mostly(1, lambda cell: not looks_numeric(cell) or bool(re.match(r"\s*1\d{9}", cell)))
    if reading.views_column or not (time_first or dated or reading.time_column):
        guess = {"title": 1, "views": 2}
    elif time_first:
        guess = {"time": 1, "title": 2} | ({"size": 3} if mostly(2, looks_numeric) else {})
    else:
        guess = {"title": 1, "time": 2}
    taken = {columns.chosen(reading, role) for role in columns.FLAGGED}
    flags: dict[str, Any] = {
        f"{role}_column": str(number)
        for role, number in guess.items()
        if not columns.chosen(reading, role) and str(number) not in taken
    }
    numbered = [f"column {place + 1}" for place in range(len(header))]
    return columns.layout_of(format, numbered, rows, replace(reading, **flags), expect)


def _batches(
    blocks: Iterator[Lines], delimiter: str, header: Sequence[str], layout: Layout, ledger: Ledger
) -> Iterator[Batch]:
    held: list[str] = []  # the start of a quoted cell that may end in the next block
    end = 0
    for first, texts in blocks:
        first, texts, held, end = first - len(held), held + texts, [], first + len(texts)
        lines: Sequence[int] = range(first, end)
        joined = delimiter.join(texts)
        if '"' not in joined:
            if cells := _clean_columns(texts, joined, delimiter, len(header), layout):
                yield Batch(lines, cells)
                continue
            rows = [text.split(None if delimiter == " " else delimiter) for text in texts]
        elif delimiter == " " or len(rows := _strictly(texts, delimiter) or []) != len(texts):
            lines, rows, held = _quoted_rows(Lines(first, texts), delimiter, ledger, more=True)
        yield to_batch(lines, rows, header, layout, ledger)
    lines, rows, _ = _quoted_rows(Lines(end - len(held), held), delimiter, ledger, more=False)
    yield to_batch(lines, rows, header, layout, ledger)


def _clean_columns(
    texts: Sequence[str], joined: str, delimiter: str, width: int, layout: Layout
) -> dict[str, Sequence[str]] | None:
    """The quick way, with one split for the whole block, if every line is a full row of data."""
    if set(map(str.count, texts, itertools.repeat(delimiter))) != {width - 1}:
        return None
    cells = joined.split(delimiter)
    keys = cells[layout.key :: width]
    if not "0" <= min(keys) <= max(keys) < ":" or (delimiter == " " and ("\t" in joined or "" in cells)):
        return None
    return {role: cells[place::width] for role, place in layout.places.items()}


def _strictly(texts: Sequence[str], delimiter: str) -> list[list[str]] | None:
    try:
        return list(csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return None


def _quoted_rows(
    block: Lines, delimiter: str, ledger: Ledger, *, more: bool
) -> tuple[list[int], list[list[str]], list[str]]:
    """Row by row, so that a quote that is never closed costs one line and not the rest of the file."""
    lines, rows, texts, at = [], [], block.texts, 0
    while at < len(texts):
        text, used = texts[at], 1
        if text.count('"') % 2 == 0 or _strictly([text], delimiter):
            row = split_row(text, delimiter)
        elif more and len(texts) - at < limits.MOST_LINES_IN_A_CELL:
            break
        else:
            following = texts[at + 1 : at + limits.MOST_LINES_IN_A_CELL]
            used = next((count for count, line in enumerate(following, start=2) if line.count('"') % 2), 1)
            joined = _strictly([" ".join(texts[at : at + used])], delimiter)
            if not joined:
                ledger.broken("a quote is not closed", block.first + at, text)
                at += 1
                continue
            row = joined[0]
        lines.append(block.first + at)
        rows.append(row)
        at += used
    return lines, rows, texts[at:]


def to_batch(
    lines: Sequence[int], rows: list[list[str]], header: Sequence[str], layout: Layout, ledger: Ledger
) -> Batch:
    """The rows of data, by column. A row may be short of cells that are not needed, but never too long."""
    places, key, width = layout.places, layout.key, len(header)
    needed, widest = max(key, places["title"]) + 1, max(places.values()) + 1
    lengths = set(map(len, rows))
    regular = bool(rows) and widest <= min(lengths) and max(lengths) <= width
    if not (regular and all(row[key][:1].isdigit() for row in rows)):
        names = [name.strip().lower() for name in header]
        kept_lines, kept = [], []
        for line, row in zip(lines, rows, strict=True):
            if not (widest <= len(row) <= width and row[key][:1].isdigit()):
                text = " ".join(row)
                if is_filler(text) and not (
                    text.startswith("#") and len(row) >= needed and looks_like_time(row[key])
                ):
                    continue
                if [cell.strip().lower() for cell in row] == names:
                    ledger.passed_over("a repeat of the header", [line])
                    continue
                if len(row) < needed or "".join(row[width:]).strip():
                    ledger.broken(f"too {'few' if len(row) < needed else 'many'} cells", line, text)
                    continue
                row = row + [""] * (widest - len(row))
            kept_lines.append(line)
            kept.append(row)
        lines, rows = kept_lines, kept
    return Batch(lines, {role: [row[place] for row in rows] for role, place in places.items()})
