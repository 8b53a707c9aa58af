"""Range and conditional requests, as RFC 9110 defines them."""

import re
from collections.abc import Mapping
from typing import Final

from boxfleet_wire import limits

Span = tuple[int, int]  # first byte, and one past the last

_SPEC = re.compile(r"([0-9]*)-([0-9]*)")
_ETAG = re.compile(r'(W/)?("[^"]*")')
_BEYOND = 10**20
ANY_SIZE: Final = 2**62  # stands for a file's size before that is known


def _number(digits: str) -> int:
    digits = digits.lstrip("0") or "0"
    return int(digits) if len(digits) < 20 else _BEYOND


def parse_range(header: str, size: int) -> list[Span] | None:
    """The spans asked for: none if all are unsatisfiable, and None if the header is to be ignored."""
    unit, _, listed = header.partition("=")
    specs = [spec for spec in (spec.strip(" \t") for spec in listed.split(",")) if spec]
    if unit.strip().lower() != "bytes" or not 0 < len(specs) <= limits.RANGES_PER_REQUEST or not size:
        return None
    spans = []
    for spec in specs:
        match = _SPEC.fullmatch(spec)
        if match is None or spec == "-":
            return None
        first, last = match.groups()
        if first and last and _number(last) < _number(first):
            return None
        start = _number(first) if first else max(0, size - _number(last))
        stop = min(size, _number(last) + 1) if first and last else size
        if start < stop:
            spans.append((start, stop))
    # Overlapping spans could ask for a file many times over in one request.
    return None if sum(stop - start for start, stop in spans) > size else spans


def asked_span(headers: Mapping[str, str], size: int) -> Span:
    """From the first byte that a request asks for to the last."""
    spans = parse_range(headers["Range"], size) if "Range" in headers else None
    return (min(spans)[0], max(stop for _, stop in spans)) if spans else (0, size)


def _lists(header: str, etag: str, weak: bool) -> bool:
    return header.strip() == "*" or any(tag == etag and (weak or not w) for w, tag in _ETAG.findall(header))


def evaluate(method: str, headers: Mapping[str, str], size: int, etag: str) -> tuple[int, list[Span]]:
    """The status of the response, and the spans that it describes."""
    if "If-Match" in headers and not _lists(headers["If-Match"], etag, weak=False):
        return 412, []
    if "If-None-Match" in headers and _lists(headers["If-None-Match"], etag, weak=True):
        return 304, []
    # We send no Last-Modified, so a date in If-Range never matches.
    if method == "GET" and "Range" in headers and headers.get("If-Range", etag).strip() == etag:
        spans = parse_range(headers["Range"], size)
        if spans is not None:
            return (206, spans) if spans else (416, [])
    return 200, [(0, size)]
