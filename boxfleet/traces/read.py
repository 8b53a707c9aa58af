"""Reads one file or several, of any of the formats, in one pass."""

import contextlib
import io
import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import replace

import msgspec
import numpy as np

from boxfleet.log_formats import LOG_FORMATS
from boxfleet.scenario.settings import Settings
from boxfleet.scenario.values import errors_about
from boxfleet.traces.columns.addresses import Locator, wants_addresses
from boxfleet.traces.columns.converter import Converter
from boxfleet.traces.columns.layout import BatchLayout
from boxfleet.traces.columns.times import DAY_S, PER_SECOND, Times, long_silence, strays
from boxfleet.traces.formats import decoding, parquet_xlsx, server_logs
from boxfleet.traces.formats.delimited import read_table
from boxfleet.traces.formats.log_templates import own_format
from boxfleet.traces.formats.oracle_general import looks_like_oracle, oracle_records
from boxfleet.traces.formats.paths import Paths, TraceFile, files_of, show_paths
from boxfleet.traces.model import Trace
from boxfleet.traces.rows import Rows
from boxfleet.traces.skips import SkipLog
from boxfleet.traces.viewings.grouping import to_viewings
from boxfleet.traces.viewings.responses import Responses
from boxfleet_wire.errors import InputError


def read_files(paths: Paths, reading: Settings, expect: str | None = None) -> Trace:
    """The trace or popularity table in these files and folders, where - is standard input.

    Of `reading`, only the settings named in READING count, and the zones' networks. What they
    leave out is found from the files.
    `expect` is "requests" or "views", and settles files that could be either.
    """
    files = files_of(paths)
    reader = _Reader(reading, expect, several=len(files) > 1)
    for file in files:
        with errors_about(show_paths(file.path)):
            reader.add(file)
    with errors_about(show_paths(paths)):
        return reader.finish()


def _kind(layout: BatchLayout) -> str:
    if layout.is_log:
        return "an access log"
    return "a popularity table" if "views" in layout.places else "a trace"


class _Reader:
    """Gathers the rows of all files, so that neither their order nor where one ends matters."""

    def __init__(self, reading: Settings, expect: str | None, *, several: bool) -> None:
        self._reading, self._expect, self._several = reading, expect, several
        self._skips, self._rows = SkipLog(reading.max_broken), Rows()
        self._times = Times(reading.date_order, self._skips.notes)
        self._responses = Responses(reading, self._skips)
        self._locator = Locator(reading) if wants_addresses(reading) else None
        self._layouts: list[BatchLayout] = []
        self._left_out: list[str] = []

    def add(self, file: TraceFile) -> None:
        reading, notes = self._reading, self._skips.notes
        if file.in_folder and self._several and re.search(r"error[._-]?log", os.path.basename(file.path)):
            self._left_out.append(f"{file.path}: it is a log of errors")
            return
        self._skips.begin_file(file.path if self._several else "")
        with contextlib.ExitStack() as stack:
            blocks: Iterator[bytes] = stack.enter_context(
                contextlib.closing(decoding.unpacked_blocks(file.path))
            )
            head = next(blocks, b"")
            export = next(
                (name for magic, name in parquet_xlsx.MAGIC.items() if head.startswith(magic)), None
            )
            if export:
                as_it_is = os.path.isfile(file.path) and stack.enter_context(open(file.path, "rb"))
                if not as_it_is or as_it_is.read(4) != head[:4]:
                    as_it_is = io.BufferedReader(io.BytesIO(head + b"".join(blocks)))
                blocks = parquet_xlsx.as_csv(export, as_it_is, reading.sheet, notes)
                head = next(blocks, b"")
                reading = msgspec.structs.replace(
                    reading, trace_format="csv", delimiter=",", encoding="utf-8"
                )
            elif reading.trace_format == "oracle-general" or (
                not reading.trace_format and looks_like_oracle(head)
            ):
                self._add_oracle(itertools.chain([head], blocks))
                return
            try:
                decoding.refuse_foreign(head)
                lines = decoding.split_lines(decoding.decoded(head, blocks, reading.encoding, notes))
                layout, batches = self._open(decoding.with_sample_first(lines), reading)
            except InputError as error:
                if self._several and isinstance(error, decoding.NoRows):
                    return
                if not (self._several and file.in_folder) or isinstance(error, decoding.Damaged):
                    raise
                self._left_out.append(f"{file.path}: {error}")
                return
            if export and layout.format == "csv":
                layout.format = export
            self._admit(layout)
            converter = None
            for batch in batches:
                batch = self._responses.downloads(batch) if layout.is_log else batch
                if batch.lines:
                    if self._locator:
                        batch.numbers["zone"] = self._locator.codes(batch.cells)
                    converter = converter or Converter(layout, batch, reading, self._times, self._skips)
                    self._rows.append(columns := converter.convert(batch, self._rows.numbering))
                    self._skips.kept += len(columns["title"])
                self._skips.check(finished=False)

    def _open(self, blocks: Iterator[decoding.Lines], reading: Settings) -> server_logs.Opened:
        first = next((block for block in blocks if any(map(str.strip, block.texts))), None)
        if first is None:
            raise decoding.NoRows("it is empty")
        first, blocks = server_logs.without_prefixes(first, blocks)
        if reading.log_format:
            return server_logs.read_lines(own_format(reading.log_format), blocks, first, reading, self._skips)
        name = reading.trace_format or server_logs.recognise(first)
        format = next((each for each in LOG_FORMATS if each.name == name), None)
        if format and format.template:
            return server_logs.read_lines(format, blocks, first, reading, self._skips)
        if format or name == "jsonl":
            return server_logs.read_jsonl(blocks, first, reading, self._expect, self._skips)
        if name in ("w3c", "cloudfront"):
            return server_logs.read_w3c(blocks, first, reading, self._skips)
        earlier = self._layouts[-1] if self._layouts else None
        return read_table(blocks, first, reading, self._expect, self._skips, earlier)

    def _admit(self, layout: BatchLayout) -> None:
        if self._layouts and _kind(layout) != _kind(self._layouts[0]):
            raise InputError(
                f"this is {_kind(layout)}, and the file before it {_kind(self._layouts[0])}; "
                "give files of one kind"
            )
        self._layouts.append(layout)
        self._skips.notes += layout.notes

    def _add_oracle(self, blocks: Iterator[bytes]) -> None:
        self._admit(BatchLayout("oracle-general", [], {}))
        for records in oracle_records(blocks, self._skips):
            batch = {
                "title": self._rows.numbering.number(list(map(str, records["id"].tolist()))),
                "time": records["time"] / PER_SECOND[self._reading.time_unit or "s"],
            }
            self._rows.append(
                batch if self._reading.size_column else batch | {"size": records["size"].astype(np.int64)}
            )
            self._skips.kept += len(records)
            self._skips.check(finished=False)

    def finish(self) -> Trace:
        rows, skips = self._rows, self._skips
        if self._left_out and not self._layouts:
            raise InputError(f"none of its files can be read, such as {self._left_out[0]}")
        if self._left_out:
            more = f", and {len(self._left_out) - 1:,} more" * (len(self._left_out) > 1)
            skips.notes.append(f"Left out {self._left_out[0]}{more}.")
        skips.check(finished=True)
        rows.close()
        layout = self._layouts[0]
        if "views" in layout.places:
            trace = rows.to_table(skips)
            if not trace.views.any():
                raise InputError("no title has any views; check --views-column")
        else:
            self._settle_times()
            if layout.is_log:
                has_clients = any({"client", "forwarded"} & each.places.keys() for each in self._layouts)
                to_viewings(rows, self._reading, skips, has_clients=has_clients)
            trace = rows.to_trace(skips)
            skips.notes += self._responses.hints(trace) if layout.is_log else _one_row_each(trace)
        return replace(
            trace,
            format=", ".join(dict.fromkeys(each.format for each in self._layouts)),
            columns=layout.names,
            assumptions=list(dict.fromkeys([*skips.notes, *skips.lost_cells()])),
        )

    def _settle_times(self) -> None:
        rows, skips = self._rows, self._skips
        self._times.check_unit()
        shifts = rows.columns.pop("shift", np.zeros(1, np.int16))
        if self._times.month_first(matters=shifts.min() != shifts.max()):
            rows.columns["time"] += shifts * float(DAY_S)
        if "line" in rows.columns and (far := strays(rows.columns["time"])).any():
            skips.taken_back("the time is years from the others", rows.columns["line"][far], broken=True)
            rows.take(~far)
            skips.check(finished=True)
        skips.notes += long_silence(rows.columns["time"])


def _one_row_each(trace: Trace) -> Iterator[str]:
    if trace.titles >= 3 and trace.views[0] <= 1:
        yield "No title is asked for twice. Check --title-column; for a table of titles, give --views-column."
