"""The line formats that servers write: combined logs, CloudFront's and JSON Lines."""

import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from boxfleet_wire.errors import InputError
from client.traces import columns, limits
from client.traces.columns import Layout
from client.traces.headers import is_filler
from client.traces.ledger import Batch, Ledger
from client.traces.model import Reading
from client.traces.stream import Lines
from client.traces.tables import to_batch

# The common format, optionally with a virtual host in front, and referrer and agent behind.
_COMBINED = re.compile(
    r'\s*+([^\[]++)\[([^\]]{8,40})\]\s++"((?:[^"\\]++|\\.)*+)"\s++(\d{3})\s++(\d++|-)(?!\S)'
    r'(?:\s++"(?:[^"\\]++|\\.)*+"\s++"((?:[^"\\]++|\\.)*+)")?'
)
_COMBINED_ROLES = ("client", "time", "title", "status", "size", "agent")
_FIELDS = re.compile(r'"?#fields:\s*(.*)', re.IGNORECASE)
_JSON = msgspec.json.Decoder(float_hook=str)
_LENIENT_JSON = json.JSONDecoder(parse_float=str, parse_constant=str)
_DEEPEST_KEY = 4
_MOST_KEYS = 1000

Opened = tuple[Layout, Iterator[Batch]]


def log_format(texts: Sequence[str]) -> str | None:
    """Which of these formats the first lines are in, if any."""
    head = list(itertools.islice(filter(str.strip, texts), limits.LONGEST_PREAMBLE))
    if any(map(_FIELDS.match, head)):
        return "cloudfront"
    rows = [text.strip() for text in head if not is_filler(text)]
    if rows and (rows[0].startswith(("[{", "[ {")) or rows[0] in "[{"):
        return "jsonl"
    for format, fits in (("jsonl", re.compile(r'\{\s*"').match), ("combined", _COMBINED.match)):
        if 3 * sum(bool(fits(text)) for text in rows) > len(rows):
            return format
    return None


def read_combined(
    blocks: Iterator[Lines], first: Lines, reading: Reading, expect: str | None, ledger: Ledger
) -> Opened:
    for role in columns.FLAGGED:
        if (choice := columns.chosen(reading, role)) and (
            choice.lower() != "none" or role in ("time", "title")
        ):
            raise InputError(f"--{role}-column does not apply: a combined log has no columns to choose from")
    places = {role: place for place, role in enumerate(_COMBINED_ROLES) if not columns.chosen(reading, role)}

    def batches() -> Iterator[Batch]:
        for number, texts in itertools.chain([first], blocks):
            lines, rows = [], []
            for line, text in enumerate(texts, start=number):
                if match := _COMBINED.match(text):
                    lines.append(line)
                    rows.append(match.groups(""))
                elif not is_filler(text):
                    ledger.broken("not a line of a combined log", line, text)
            yield Batch(lines, {role: [row[place] for row in rows] for role, place in places.items()})

    return Layout("combined", places), batches()


def read_cloudfront(
    blocks: Iterator[Lines], first: Lines, reading: Reading, expect: str | None, ledger: Ledger
) -> Opened:
    """Each #Fields line rules the rows below it, so that files of different years can be joined."""

    def cells(text: str) -> list[str]:
        return text.strip().split("\t" if "\t" in text else None)

    def layout_for(header: list[str]) -> Layout:
        return Layout("cloudfront", columns.assign(header, reading, "requests"))

    declared = next(filter(None, map(_FIELDS.match, first.texts)), None)
    if declared is None:
        raise InputError("a CloudFront log needs its #Fields line, and this has none")

    def batches(header: list[str]) -> Iterator[Batch]:
        layout = layout_for(header)
        for number, texts in itertools.chain([first], blocks):
            marks = [
                (at, match)
                for at, text in enumerate(texts)
                if "#" in text[:2] and (match := _FIELDS.match(text))
            ]
            start = 0
            for end, match in [*marks, (len(texts), None)]:
                rows = list(map(cells, texts[start:end]))
                yield to_batch(range(number + start, number + end), rows, header, layout, ledger)
                if match and match[1].split() != header:
                    layout = layout_for(header := match[1].split())
                start = end + 1

    return layout_for(declared[1].split()), batches(declared[1].split())


def read_jsonl(
    blocks: Iterator[Lines], first: Lines, reading: Reading, expect: str | None, ledger: Ledger
) -> Opened:
    """The keys of the first objects make the header. A nested key is named like request.uri."""
    sample = [_flattened(record) for text in first.texts[:5000] if (record := _object(text))]
    if not sample:
        raise InputError(
            "no line holds a whole JSON object; for an array: jq -c '.[]' FILE | boxfleet trace -"
        )
    header = list(dict.fromkeys(key for record in sample for key in record))[:_MOST_KEYS]
    rows = [[record.get(key, "") for key in header] for record in sample[:200]]
    layout = columns.layout_of("jsonl", header, rows, reading, expect)
    ledger.notes += columns.describe(header, layout)
    keys = {role: header[place] for role, place in layout.places.items()}

    def batches() -> Iterator[Batch]:
        for number, texts in itertools.chain([first], blocks):
            lines, records = [], []
            for line, text in enumerate(texts, start=number):
                if (record := _object(text)) is not None:
                    lines.append(line)
                    records.append(_flattened(record))
                elif not is_filler(text.strip("[] ")) and not text.startswith("//"):
                    ledger.broken("not a JSON object", line, text)
            yield Batch(
                lines, {role: [record.get(key, "") for record in records] for role, key in keys.items()}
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


def _flattened(record: dict[str, Any], prefix: str = "", depth: int = 1) -> dict[str, str]:
    flat = {}
    for key, value in record.items():
        if isinstance(value, str | int):
            flat[prefix + columns.plain_name(key)] = str(value)
        elif isinstance(value, dict) and depth < _DEEPEST_KEY:
            flat |= _flattened(value, f"{prefix}{columns.plain_name(key)}.", depth + 1)
    return flat
