"""Readers of the logs that servers write: lines after a template, W3C's extended format, and JSON Lines."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from boxfleet.log_formats import LOG_FORMATS, W3C_IN_MILLISECONDS, LogFormat
from boxfleet.scenario.settings import Settings
from boxfleet.traces import limits
from boxfleet.traces.columns import roles
from boxfleet.traces.columns.layout import ROWS_TO_JUDGE_BY, BatchLayout, Sample, layout_of
from boxfleet.traces.formats.decoding import Lines
from boxfleet.traces.formats.delimited import to_batch
from boxfleet.traces.formats.log_templates import line_pattern, variables
from boxfleet.traces.formats.table_start import is_filler, spread
from boxfleet.traces.skips import Batch, SkipLog
from boxfleet_wire.errors import InputError

# What syslog, journald or `docker compose logs` put before a line.
_PREFIX = re.compile(
    r"(?:<\d+>)?(?:[A-Z][a-z]{2} +\d\d? [\d:.]{8,15}|\d{4}-\d\d-\d\dT\S+) (?:\S+ )?[\w./-]+(?:\[\d+\])?: "
    r"|<\d+>1 (?:\S+ ){5}- |[\w.-]+ +\| (?=\{)"
)
_FIELDS = re.compile(r'"?#fields:\s*(.*)', re.IGNORECASE)
_W3C_CELL = re.compile(r"""(?:"((?:[^"\\]|\\.|"")*)"|'([^']*)')(?!\S)|(\S+)""")
_JSON = msgspec.json.Decoder(float_hook=str)
_LENIENT_JSON = json.JSONDecoder(parse_float=str, parse_constant=str)
_DEEPEST_KEY = 4
_MOST_KEYS = 1000

Opened = tuple[BatchLayout, Iterator[Batch]]


def _rows_of(first: Lines) -> list[str]:
    """Rows from all over the sample, since another program may have written its first lines."""
    return [text.strip() for text in spread([text for text in first.texts if not is_filler(text)])]


def without_prefixes(first: Lines, blocks: Iterator[Lines]) -> tuple[Lines, Iterator[Lines]]:
    rows = _rows_of(first)
    if 2 * sum(bool(_PREFIX.match(text)) for text in rows) <= len(rows):
        return first, blocks

    def bare(block: Lines) -> Lines:
        return Lines(
            block.first, [text[m.end() :] if (m := _PREFIX.match(text)) else text for text in block.texts]
        )

    return bare(first), map(bare, blocks)


def recognise(first: Lines) -> str | None:
    """Which of these formats the sample is in, if any. A log may be mixed with other programs' lines."""
    if any(map(_FIELDS.match, first.texts)):
        return "w3c"
    rows = _rows_of(first)
    if rows and (rows[0].startswith(("[{", "[ {")) or rows[0] in "[{"):
        return "jsonl"
    patterns = {"jsonl": re.compile(r'\{\s*"')}
    patterns |= {
        each.name: line_pattern(each.template, each.optional) for each in LOG_FORMATS if each.template
    }
    fits = {name: sum(bool(pattern.match(text)) for text in rows) for name, pattern in patterns.items()}
    best = max(fits, key=fits.__getitem__)
    is_unmistakable = best != "jsonl" and fits[best] >= limits.HANDFUL_OF_ROWS
    return best if is_unmistakable or 3 * fits[best] > len(rows) else None


def read_lines(
    format: LogFormat, blocks: Iterator[Lines], first: Lines, reading: Settings, skips: SkipLog
) -> Opened:
    for role in roles.FLAGGED:
        choice = roles.chosen(reading, role)
        if choice and not reading.log_format and (choice.lower() != "none" or role in ("time", "title")):
            raise InputError(
                f"--{role}-column does not apply: a {format.name} log has no columns to choose from"
            )
    match = line_pattern(format.template, format.optional).match
    rows = [
        found.groups("")
        for found in itertools.islice(filter(None, map(match, first.texts)), ROWS_TO_JUDGE_BY)
    ]
    if reading.log_format and not rows:
        raise InputError(f"no line fits --log-format; the first is {''.join(_rows_of(first)[:1])[:200]!r}")
    layout = layout_of(format.name, Sample(variables(format), rows), reading, "requests", format)

    def batches() -> Iterator[Batch]:
        for number, texts in itertools.chain([first], blocks):
            pattern = line_pattern(format.template, format.optional, escapes="\\" in "".join(texts))
            matches = list(map(pattern.match, texts))
            lines: Sequence[int] = range(number, number + len(texts))
            if not all(matches):
                for line, text, found in zip(lines, texts, matches, strict=True):
                    if not found and not is_filler(text):
                        skips.broken(f"not a line of a {format.name} log", line, text)
                lines = list(itertools.compress(lines, matches))
            fitting = list(filter(None, matches))
            groups = ((role, place + 1) for role, place in layout.places.items())
            yield Batch(lines, {role: [found[group] or "" for found in fitting] for role, group in groups})

    return layout, batches()


def _w3c_cells(text: str) -> list[str]:
    if "\t" in text or ('"' not in text and "'" not in text):
        return text.strip().split("\t" if "\t" in text else None)
    return list(map("".join, _W3C_CELL.findall(text)))


def read_w3c(blocks: Iterator[Lines], first: Lines, reading: Settings, skips: SkipLog) -> Opened:
    """Each #Fields line applies to the rows below it, so files with different fields can be joined."""
    declared = next(filter(None, map(_FIELDS.match, first.texts)), None)
    if declared is None:
        raise InputError("a W3C or CloudFront log needs its #Fields line, and this has none")
    rows = _rows_of(first)
    remarks = " ".join(text for text in first.texts[: limits.LONGEST_PREAMBLE] if text.startswith("#"))
    in_ms = bool(W3C_IN_MILLISECONDS.search(remarks))
    tabbed = any("\t" in text for text in rows)
    from_cloudfront = reading.trace_format == "cloudfront" or (tabbed and "#software" not in remarks.lower())
    format = LogFormat("cloudfront" if from_cloudfront else "w3c", taken_unit="ms" if in_ms else "s")

    def layout_for(header: list[str]) -> BatchLayout:
        layout = layout_of(format.name, Sample(header, []), reading, "requests", format)
        if {"date", "time"} <= set(names := list(map(str.lower, header))) and not reading.time_column:
            layout.places |= {"date": names.index("date"), "time": names.index("time")}
        return layout

    layout = layout_for(declared[1].split())
    taken = Sample(layout.header, list(map(_w3c_cells, rows))).column(layout.places.get("taken"))
    unit_unknown = bool(taken) and not (in_ms or from_cloudfront or "." in "".join(taken))
    if unit_unknown:
        layout.notes.append("The log does not say whether time-taken is in seconds, so it is not used.")

    def batches(layout: BatchLayout) -> Iterator[Batch]:
        for number, texts in itertools.chain([first], blocks):
            marks = [
                (at, match)
                for at, text in enumerate(texts)
                if "#" in text[:2] and (match := _FIELDS.match(text))
            ]
            start = 0
            for end, match in [*marks, (len(texts), None)]:
                if unit_unknown:
                    layout.places.pop("taken", None)
                rows = list(map(_w3c_cells, texts[start:end]))
                yield to_batch(range(number + start, number + end), rows, layout, skips)
                if match and match[1].split() != layout.header:
                    layout = layout_for(match[1].split())
                start = end + 1

    return layout, batches(layout)


def read_jsonl(
    blocks: Iterator[Lines], first: Lines, reading: Settings, expect: str | None, skips: SkipLog
) -> Opened:
    """The keys of the first objects make the header. A nested key is named like request.uri."""
    records = list(itertools.islice(filter(None, map(_object, first.texts)), 5000))
    if not records:
        raise InputError(
            "no line holds a whole JSON object; for an array: jq -c '.[]' FILE | boxfleet trace -"
        )
    found = dict.fromkeys(path for record in records for path in _paths(record))
    paths = list({tuple(map(roles.plain_name, path)): path for path in found}.values())[:_MOST_KEYS]
    rows = [[_cell(record, path) for path in paths] for record in records[:ROWS_TO_JUDGE_BY]]
    named = next((each for each in LOG_FORMATS if each.name == reading.trace_format), None)
    layout = layout_of("jsonl", Sample(list(map(".".join, paths)), rows), reading, expect, named)
    layout.note_columns()

    def batches() -> Iterator[Batch]:
        for number, texts in itertools.chain([first], blocks):
            lines, records = [], []
            for line, text in enumerate(texts, start=number):
                if (record := _object(text)) is not None:
                    lines.append(line)
                    records.append(record)
                elif not is_filler(text.strip("[] ")) and not text.startswith("//"):
                    skips.broken("not a JSON object", line, text)
            yield Batch(
                lines, {role: _column(records, paths[place]) for role, place in layout.places.items()}
            )

    return layout, batches()


def _object(text: str) -> dict[str, Any] | None:
    text = text.strip(" \t\x1e,[]")
    # The second is slower, and takes the NaN that Python and pandas write for a missing number.
    for decode in (_JSON.decode, _LENIENT_JSON.decode):
        try:
            record = decode(text)
        except (ValueError, msgspec.MsgspecError, RecursionError):
            continue
        return record if isinstance(record, dict) else None
    return None


def _paths(record: dict[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, value in record.items():
        if isinstance(value, str | int) or (isinstance(value, list) and above):  # a header's values
            yield (*above, key)
        elif isinstance(value, dict) and len(above) + 1 < _DEEPEST_KEY:
            yield from _paths(value, (*above, key))


def _column(records: Sequence[dict[str, Any]], path: Sequence[str]) -> list[str]:
    values: list[Any] = list(records)
    with contextlib.suppress(LookupError, TypeError):  # the quick way, if all objects are alike
        for key in path:
            values = [value[key] for value in values]
        if set(map(type, values)) <= {str, int}:
            return list(map(str, values))
    return [_cell(record, path) for record in records]


def _cell(value: Any, path: Sequence[str]) -> str:
    for key in path:
        if not isinstance(value, dict):
            return ""
        if key not in value:  # it may be spelt otherwise in this object
            wanted = roles.plain_name(key)
            key = next((other for other in value if roles.plain_name(other) == wanted), key)
        value = value.get(key)
    if isinstance(value, list) and value:
        value = value[0]
    return str(value) if isinstance(value, str | int) else ""
