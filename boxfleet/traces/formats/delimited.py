"""CSV, TSV and space-separated text, with or without a header."""

import csv
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import msgspec

from boxfleet.scenario.settings import Settings
from boxfleet.traces import limits
from boxfleet.traces.columns import role_checks, roles
from boxfleet.traces.columns.layout import ROWS_TO_JUDGE_BY, BatchLayout, Sample, layout_of
from boxfleet.traces.columns.numbers import looks_numeric
from boxfleet.traces.columns.role_checks import mostly
from boxfleet.traces.columns.times import looks_like_time
from boxfleet.traces.formats.decoding import Lines, NoRows
from boxfleet.traces.formats.table_start import find_start, is_filler, split_row
from boxfleet.traces.skips import Batch, SkipLog
from boxfleet_wire.errors import InputError

_URL = r"([a-z]+ )?(/|\w+://).+|.+\.(mp4|webm|mkv|ts|m4s|m3u8|mpd)"
_FORMATS = {"\t": "tsv", " ": "text"}


def read_table(
    blocks: Iterator[Lines],
    first: Lines,
    reading: Settings,
    expect: str | None,
    skips: SkipLog,
    earlier: BatchLayout | None,
) -> tuple[BatchLayout, Iterator[Batch]]:
    """`earlier` is the layout of the file before. A file that was cut in pieces has its header only once."""
    start = find_start(first.texts, reading)
    data = Lines(first.first + start.row, first.texts[start.row :])
    texts = itertools.islice(itertools.filterfalse(is_filler, data.texts), ROWS_TO_JUDGE_BY)
    rows = [split_row(text, start.delimiter) for text in texts]
    if not rows:
        raise NoRows("it has a header and no rows")
    format = _FORMATS.get(start.delimiter, "csv")
    width = sorted(map(len, rows))[len(rows) // 2]
    if earlier and (start.header == earlier.header or (not start.header and width == len(earlier.header))):
        layout = replace(earlier, notes=[])
    elif start.header:
        layout = layout_of(format, Sample(start.header, rows), reading, expect)
        layout.note_columns()
    else:
        sample = Sample(
            [f"column {place + 1}" for place in range(width)], [r for r in rows if len(r) == width]
        )
        layout = layout_of(format, sample, _by_position(sample, reading, expect), expect)
        order = ", ".join(f"{place + 1} as {role}" for role, place in layout.places.items())
        layout.notes.append(f"There is no header: the columns are read {order}.")
    if start.drops_rows:
        layout.notes.append(f"What stands above line {data.first - bool(start.header)} is not read.")
    if start.delimiter == ";" or (start.delimiter != "," and any("," in "".join(row) for row in rows)):
        layout.likely_mark = None
    return layout, _batches(itertools.chain([data], blocks), start.delimiter, layout, skips)


def _by_position(sample: Sample, reading: Settings, expect: str | None) -> Settings:
    """Guesses the column flags for a file without a header: time, title and size, or title and views."""
    cells = [sample.column(place) for place in range(len(sample.header))]
    if len(cells) < 2:
        raise InputError("most rows have one cell only; check --delimiter")
    counted = expect == "views" and mostly(cells[0], looks_numeric) and len(cells) == 2
    time_first = mostly(cells[0], looks_like_time) and not counted
    dated = mostly(cells[1], lambda cell: not looks_numeric(cell)) or mostly(cells[1], r"1\d{9}.*")
    if reading.views_column or not (time_first or dated or reading.time_column):
        guess = {"title": 0, "views": 1}
    elif time_first and len(cells) > 2 and 0 in sample.dated and mostly(cells[1], role_checks.CLOCK):
        guess = {"time": 1, "title": 2}
        sample.header, sample.dated = ["date", *sample.header[1:]], []
    elif time_first:
        guess = {"time": 0, "title": 1}
    else:
        guess = {"title": 0, "time": 1}
    taken = {roles.chosen(reading, role) for role in roles.FLAGGED}
    guess = {r: at for r, at in guess.items() if not roles.chosen(reading, r) and str(at + 1) not in taken}

    def refuse(role: str, cause: str) -> InputError:
        return InputError(
            f"it has no header, and {cause}; choose with --{role}-column, "
            "or for a server's log give --log-format"
        )

    if "time" in guess and sample.dated and guess["time"] not in sample.dated:
        values = role_checks.numbers_in(cells[guess["time"]])
        others = [
            role_checks.numbers_in(cells[at])
            for at in sample.dated
            if at > 2 or not role_checks.in_order(values)
        ]
        if any(not other or max(other) < 1.5 * min(other) for other in others):
            raise refuse(
                "time",
                f"column {sample.dated[0] + 1} looks more like the time than column {guess['time'] + 1}",
            )
    if "title" in guess:
        paths = [at for at, column in enumerate(cells) if mostly(column, _URL)]
        if paths and guess["title"] not in paths:
            raise refuse("title", f"column {paths[0] + 1} has URLs, and column {guess['title'] + 1} has none")
        if objection := role_checks.objection_to_title(cells[guess["title"]]):
            raise refuse("title", f"column {guess['title'] + 1}, where a title usually stands, {objection}")
    sized = time_first and "views" not in guess and not reading.views_column and len(cells) > 2
    third_is_free = not reading.size_column and "3" not in taken and 2 not in guess.values()
    if sized and third_is_free and mostly(cells[2], looks_numeric):
        guess["size"] = 2
    flags = {f"{role}_column": str(at + 1) for role, at in guess.items()}
    return msgspec.structs.replace(reading, **flags)


def _batches(blocks: Iterator[Lines], delimiter: str, layout: BatchLayout, skips: SkipLog) -> Iterator[Batch]:
    held: list[str] = []  # the start of a quoted cell that may end in the next block
    end = 0
    for first, texts in blocks:
        first, texts, held, end = first - len(held), held + texts, [], first + len(texts)
        lines: Sequence[int] = range(first, end)
        joined = delimiter.join(texts)
        if '"' not in joined:
            if cells := _clean_columns(texts, joined, delimiter, layout):
                yield Batch(lines, cells)
                continue
            rows = [text.split(None if delimiter == " " else delimiter) for text in texts]
        elif delimiter == " " or len(rows := _strictly(texts, delimiter) or []) != len(texts):
            lines, rows, held = _quoted_rows(Lines(first, texts), delimiter, skips, more=True)
        yield to_batch(lines, rows, layout, skips)
    lines, rows, _ = _quoted_rows(Lines(end - len(held), held), delimiter, skips, more=False)
    yield to_batch(lines, rows, layout, skips)


def _clean_columns(
    texts: Sequence[str], joined: str, delimiter: str, layout: BatchLayout
) -> dict[str, Sequence[str]] | None:
    """Splits the whole block at once, which is quick. Returns None unless every line is a full row."""
    width = len(layout.header)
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
    block: Lines, delimiter: str, skips: SkipLog, *, more: bool
) -> tuple[list[int], list[list[str]], list[str]]:
    """Reads row by row, so that a quote that is never closed costs one line and not the whole file."""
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
                skips.broken("a quote is not closed", block.first + at, text)
                at += 1
                continue
            row = joined[0]
        lines.append(block.first + at)
        rows.append(row)
        at += used
    return lines, rows, texts[at:]


def to_batch(lines: Sequence[int], rows: list[list[str]], layout: BatchLayout, skips: SkipLog) -> Batch:
    """The rows of data, by column. A row may be short of cells that are not needed, but never too long."""
    places, key, width = layout.places, layout.key, len(layout.header)
    needed, widest = max(key, places["title"]) + 1, max(places.values()) + 1
    names = [name.strip().lower() for name in layout.header]
    kept_lines, kept = [], []
    for line, row in zip(lines, rows, strict=True):
        if not (widest <= len(row) <= width and row[key][:1].isdigit()):
            text = " ".join(row)
            is_data_with_hash = text.startswith("#") and len(row) >= needed and looks_like_time(row[key])
            if is_filler(text) and not is_data_with_hash:
                continue
            if [cell.strip().lower() for cell in row] == names:
                skips.passed_over("a repeat of the header", line)
                continue
            if len(row) < needed or "".join(row[width:]).strip():
                skips.broken(f"too {'few' if len(row) < needed else 'many'} cells", line, text)
                continue
            row = row + [""] * (widest - len(row))
        kept_lines.append(line)
        kept.append(row)
    return Batch(kept_lines, {role: [row[place] for row in kept] for role, place in places.items()})
