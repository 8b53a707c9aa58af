"""Parquet files and xlsx workbooks, as the bytes of a CSV file. Each needs an optional package."""

import csv
import datetime
import importlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from boxfleet_wire.errors import InputError

MAGIC = {b"PAR1\x15": "parquet", b"PK\x03\x04": "xlsx"}
_ROWS_AT_ONCE = 10_000


def as_csv(format: str, file: IO[bytes], sheet: str | None, notes: list[str]) -> Iterator[bytes]:
    try:
        yield from _parquet(file) if format == "parquet" else _workbook(file, sheet, notes)
    except InputError:
        raise
    except Exception as error:  # these libraries raise all kinds, from zip, XML and Thrift
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"cannot read it as {format} ({cause}); save the sheet as CSV, or unpack it"
        ) from None


def _library(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"reading {extra} needs an extra: pip install 'boxfleet[{extra}]'") from None


def _parquet(file: IO[bytes]) -> Iterator[bytes]:
    arrow, parquet, writer = (_library(f"pyarrow{name}", "parquet") for name in ("", ".parquet", ".csv"))
    for number, batch in enumerate(parquet.ParquetFile(file).iter_batches(_ROWS_AT_ONCE)):
        table = arrow.Table.from_batches([batch])
        while any(map(arrow.types.is_struct, table.schema.types)):
            table = table.flatten()
        texts = {}
        for name, column in zip(table.column_names, table.columns, strict=True):
            if arrow.types.is_timestamp(column.type):
                column = column.cast(arrow.timestamp(column.type.unit))  # in UTC
            if arrow.types.is_duration(column.type):
                unit = column.type.unit
                texts[name] = [None if n is None else f"{n} {unit}" for n in column.cast("int64").to_pylist()]
            elif "binary" in str(column.type) and not arrow.types.is_nested(column.type):
                texts[name] = [cell and cell.decode(errors="backslashreplace") for cell in column.to_pylist()]
            elif not arrow.types.is_nested(column.type):
                texts[name] = column
        written = io.BytesIO()
        writer.write_csv(arrow.table(texts), written, writer.WriteOptions(include_header=number == 0))
        yield written.getvalue()


def _workbook(file: IO[bytes], sheet: str | None, notes: list[str]) -> Iterator[bytes]:
    if not any(name.startswith("xl/") for name in zipfile.ZipFile(file).namelist()):
        raise InputError("this is a zip archive and no xlsx workbook; unpack it, or save the sheet as CSV")
    with warnings.catch_warnings(action="ignore"):  # they are about styles and the like, which go unread
        book = _library("openpyxl", "xlsx").load_workbook(file, read_only=True, data_only=True)
    for each in book.worksheets:
        each.reset_dimensions()  # some programs write them wrong
    used = {each.title: each for each in book.worksheets if any(map(any, each.values))}
    name = sheet or next(iter(used), "")
    listed = ", ".join(map(repr, used))
    if name not in used:
        raise InputError(f"--sheet {sheet}: the sheets with rows are {listed}" if used else "it is empty")
    if len(used) > 1 and not sheet:
        notes.append(f"Of the sheets {listed}, only the first is read; --sheet names another.")
    rows = used[name].values
    while batch := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        written = io.StringIO()
        csv.writer(written).writerows(map(_text, row) for row in batch)
        yield written.getvalue().encode()


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds()} s"
    return "" if cell is None else str(cell).removesuffix(" 00:00:00").replace("\n", " ")
