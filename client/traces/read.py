"""Reads a file of any of the formats, in one pass."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from boxfleet_wire.errors import InputError
from client.traces import logs, stream, viewings
from client.traces.cells import Converter
from client.traces.ledger import Ledger
from client.traces.model import Reading, Trace
from client.traces.oracle import looks_like_oracle, oracle_records
from client.traces.rows import Rows
from client.traces.tables import read_table
from client.traces.times import DAY_S, PER_SECOND

_READERS = {"combined": logs.read_combined, "cloudfront": logs.read_cloudfront, "jsonl": logs.read_jsonl}


def read_file(path: str, reading: Reading, expect: str | None = None) -> Trace:
    """The trace or popularity table at `path`, where - is standard input.

    `expect` is "requests" or "views", and settles files that could be either.
    """
    ledger = Ledger(reading.max_broken)
    try:
        with contextlib.closing(stream.unpacked_blocks(path)) as blocks:
            head = next(blocks, b"")
            stream.refuse_foreign(head)
            if reading.trace_format == "oracle-general" or (
                not reading.trace_format and looks_like_oracle(head)
            ):
                return _read_oracle(itertools.chain([head], blocks), reading, ledger)
            lines = stream.split_lines(stream.decoded(head, blocks, reading.encoding, ledger.notes))
            return _read_text(lines, reading, expect, ledger)
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from None


def _read_oracle(blocks: Iterator[bytes], reading: Reading, ledger: Ledger) -> Trace:
    rows = Rows()
    for records in oracle_records(blocks, ledger):
        titles = rows.numbering.number(list(map(str, records["id"].tolist())))
        batch = {"title": titles, "time": records["time"] / PER_SECOND[reading.time_unit or "s"]}
        rows.append(batch if reading.size_column else batch | {"size": records["size"].astype(np.int64)})
        ledger.kept += len(records)
        ledger.check(finished=False)
    ledger.check(finished=True)
    rows.close()
    return rows.to_trace("oracle-general", ledger)


def _read_text(blocks: Iterator[stream.Lines], reading: Reading, expect: str | None, ledger: Ledger) -> Trace:
    first = next((block for block in blocks if any(map(str.strip, block.texts))), None)
    if first is None:
        raise InputError("it is empty")
    format = reading.trace_format or logs.log_format(first.texts)
    layout, batches = _READERS.get(format or "", read_table)(blocks, first, reading, expect, ledger)
    is_log = layout.format == "cloudfront" or "status" in layout.places or "method" in layout.places

    rows, converter = Rows(), None
    for batch in batches:
        batch = viewings.downloads(batch, ledger) if is_log else batch
        if batch.lines:
            converter = converter or Converter(layout, batch, reading, ledger)
            rows.append(columns := converter.convert(batch, rows.numbering))
            ledger.kept += len(columns["title"])
        ledger.check(finished=False)
    ledger.check(finished=True)
    assert converter is not None
    rows.close()

    if "views" in layout.places:
        table = rows.to_table(layout.format, ledger)
        if not table.views.any():
            raise InputError("no title has any views; check --views-column")
        return table
    converter.times.check_unit()
    shifts = rows.columns.pop("shift", np.zeros(1, np.int16))
    if converter.times.month_first(matters=shifts.min() != shifts.max()):
        rows.columns["time"] += shifts * float(DAY_S)
    if is_log:
        viewings.keep_first_responses(
            rows, reading.viewing_gap, ledger, has_clients="client" in layout.places
        )
    return rows.to_trace(layout.format, ledger)
