"""Opens a file or standard input, unpacks it, decodes its text and splits that into lines."""

import codecs
import contextlib
import gzip
import io
import itertools
import json
import os
import re
import sys
import zlib
from collections.abc import Generator, Iterator
from typing import IO, NamedTuple, cast

import zstandard

from boxfleet.traces import limits
from boxfleet.units import show_bytes
from boxfleet_wire.errors import InputError

_BLOCK_BYTES = 1 << 20
_SAMPLE_LINES = 20_000
_SAMPLE_CHARACTERS = 2 << 20
_GZIP = b"\x1f\x8b\x08"
_ZSTD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # a frame, or a skippable one
_ZSTD_STEP_BYTES = 512  # unpacks to 16 MiB at the very most
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old kind of workbook; save the sheet as CSV or xlsx",
    b"BZh91AY": "packed with bzip2; pipe it in: bzcat FILE | boxfleet trace -",
    b"\xfd7zXZ\x00": "packed with xz; pipe it in: xzcat FILE | boxfleet trace -",
    b"%PDF-": "a PDF; export the table as CSV",
}
_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_AS_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class NoRows(InputError):
    """The file has nothing to read, as a log has just after its rotation."""


class Damaged(InputError):
    """The file cannot be opened or unpacked."""


class Lines(NamedTuple):
    first: int  # the number of the first one
    texts: list[str]


class _Counted:
    """Reads a stream whose first bytes were already taken, and counts the bytes that it gives."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest, self.given = io.BytesIO(head), rest, 0

    def read(self, size: int) -> bytes:
        data = self._head.read(size) or self._rest.read(size)
        self.given += len(data)
        return data


def unpacked_blocks(path: str) -> Generator[bytes, None, None]:
    """The content in blocks of about a megabyte; only the last may be shorter."""
    try:
        with _opened(path) as file:
            head = file.read(8)
            source = _Counted(head, file)
            if head.startswith(_GZIP):
                pieces = _pieces(gzip.GzipFile(fileobj=cast(IO[bytes], source)))
            else:
                pieces = _zstd_pieces(source) if _ZSTD.match(head) else _pieces(source)
            yield from _within_limits(pieces, source)
    except EOFError:
        raise Damaged("the packed file is cut short; was it copied to its end?") from None
    except (gzip.BadGzipFile, zlib.error, zstandard.ZstdError) as error:
        raise Damaged(f"the packed file is damaged ({error})") from None
    except OSError as error:
        raise Damaged(f"cannot read it: {error.strerror}") from None


def _opened(path: str) -> contextlib.AbstractContextManager[IO[bytes]]:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped in")
        return contextlib.nullcontext(sys.stdin.buffer)
    _check_size(os.stat(path).st_size)
    return open(path, "rb")


def _check_size(size: int) -> None:
    if size > limits.LARGEST_UNPACKED_BYTES:
        raise InputError(
            f"more than the limit of {limits.LARGEST_UNPACKED_BYTES >> 30} GiB; use a part of it"
        )


def _pieces(stream: _Counted | gzip.GzipFile) -> Iterator[bytes]:
    while piece := stream.read(_BLOCK_BYTES):
        yield piece


def _zstd_pieces(source: _Counted) -> Iterator[bytes]:
    """Frame by frame, since the library's stream reader takes a file that is cut short for a whole one."""
    unpacker = zstandard.ZstdDecompressor(max_window_size=1 << 31)
    frame = None
    while data := source.read(_ZSTD_STEP_BYTES):
        while data:
            frame = frame or unpacker.decompressobj()
            yield frame.decompress(data)
            data = b""
            if frame.eof:
                data, frame = frame.unused_data, None
    if frame is not None:
        raise EOFError


def _within_limits(pieces: Iterator[bytes], source: _Counted) -> Iterator[bytes]:
    total, block = 0, bytearray()
    for piece in pieces:
        total += len(piece)
        _check_size(total)
        if total > max(limits.PACKING_RATIO_APPLIES_FROM_BYTES, limits.HIGHEST_PACKING_RATIO * source.given):
            raise InputError(
                f"{show_bytes(source.given)} of it unpack to {show_bytes(total)}, past the limit of "
                f"{limits.HIGHEST_PACKING_RATIO} to 1; if it really is a trace, unpack it first"
            )
        block += piece
        while len(block) >= _BLOCK_BYTES:
            yield bytes(block[:_BLOCK_BYTES])
            del block[:_BLOCK_BYTES]
    if block:
        yield bytes(block)


def refuse_foreign(head: bytes) -> None:
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"this is {what}")
    if head[257:263] in (b"ustar\0", b"ustar "):
        raise InputError("this is a tar archive; pipe its files in: tar -xOf FILE | boxfleet trace -")


def decoded(head: bytes, rest: Iterator[bytes], encoding: str | None, notes: list[str]) -> Iterator[str]:
    """Text in the encoding that the file marks, or the one given, or UTF-8 with Windows-1252 for the rest."""
    marked = json.detect_encoding(head[:4])
    guessing = encoding is None and marked.startswith("utf-8")
    name = encoding or marked
    try:
        b"text".decode(name, "ignore")  # also refuses codecs that do not give text
        decoder = codecs.getincrementaldecoder(name)("surrogateescape" if guessing else "strict")
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {name} is not known; try utf-8, utf-16, cp1252, gbk or shift-jis"
        ) from None
    for position, block in enumerate(itertools.chain([head], rest, [b""])):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError as error:
            raise InputError(f"not valid {name} ({error}); name its encoding with --encoding") from None
        if position == 0 and len(re.findall("[\0-\x08\x0e-\x19]", text[:4096])) * 10 > len(text[:4096]):
            raise InputError(
                "neither text nor oracleGeneral records; --trace-format or --encoding may settle it"
            )
        if guessing and not text.isascii() and _NOT_UTF8.search(text):
            text = text.translate(_AS_CP1252)
            notes.append(
                "The file is not UTF-8 and was read as Windows-1252; if titles look wrong, give --encoding."
            )
        yield text


def split_lines(texts: Iterator[str]) -> Iterator[Lines]:
    """Splits at any kind of line end, and removes colour codes and byte-order marks wherever they are."""
    number, unfinished = 1, ""
    for text in texts:
        text = unfinished + text.replace("\ufeff", "")
        if "\x1b" in text:
            text = _COLOUR.sub("", text)
        held_back = "\r" * text.endswith("\r")  # its line feed may come next
        if "\r" in text:
            text = text.removesuffix("\r").replace("\r\n", "\n").replace("\r", "\n")
        lines = text.split("\n")
        if max(map(len, lines)) > limits.LONGEST_LINE:
            long = next(index for index, line in enumerate(lines) if len(line) > limits.LONGEST_LINE)
            advice = "; for a JSON array: jq -c '.[]' FILE | boxfleet trace -" * lines[long].startswith("[")
            raise InputError(
                f"line {number + long} is longer than the limit of {limits.LONGEST_LINE:,} characters{advice}"
            )
        unfinished = lines.pop() + held_back
        if lines:
            yield Lines(number, lines)
            number += len(lines)
    if last := unfinished.rstrip("\r\x1a"):
        yield Lines(number, [last])


def with_sample_first(blocks: Iterator[Lines]) -> Iterator[Lines]:
    """Regroups the lines so that the first block, on which all guesses rest, has a fixed size."""
    texts: list[str] = []
    count = characters = 0
    for block in blocks:
        texts += block.texts
        while count < len(texts) and count < _SAMPLE_LINES and characters < _SAMPLE_CHARACTERS:
            characters += len(texts[count])
            count += 1
        if count < len(texts):
            break
    yield Lines(1, texts[:count])
    yield Lines(count + 1, texts[count:])
    yield from blocks
