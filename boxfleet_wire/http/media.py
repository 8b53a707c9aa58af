"""Answering a request for a media file, the same way on the origin, a box and the gateway."""

import hashlib
import math
import mimetypes
import os
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import aclosing
from typing import Final

from aiohttp import hdrs, web
from multidict import CIMultiDict

from boxfleet_wire import limits, outcomes
from boxfleet_wire.http.cors import CORS, share
from boxfleet_wire.http.ranges import Span, evaluate

Block = bytes | bytearray | memoryview
Source = Callable[[int, int], AsyncGenerator[Block, None]]

PACE_HEADER: Final = "Boxfleet-Pace"  # "RATE AHEAD": bytes a second, and bytes wanted at once
ACCOUNT_HEADER: Final = "Boxfleet-Account"  # of the viewer, to whom a box charges what it fetches for it
OUTCOME_HEADER: Final = "Boxfleet-Outcome"  # on the redirect of a request that the core decided
WAITED_HEADER: Final = "Boxfleet-Waited"  # beside it, the seconds that the request was held for
CLASS_HEADER: Final = "Boxfleet-Viewer-Class"  # believed beside the admin token
FILE_TROUBLE_HEADER: Final = "Boxfleet-File-Trouble"

_REDIRECT: Final = CIMultiDict(
    {
        "Cache-Control": "no-store",
        "Access-Control-Allow-Origin": "*",
        "Content-Length": "0",
        "Server": "boxfleet",
    }
)
# Python's built-in table, not the host's, which would make boxes disagree.
_TYPES: Final = mimetypes.MimeTypes().types_map[True] | {
    ".aac": "audio/aac",
    ".flv": "video/x-flv",
    ".m2ts": "video/mp2t",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".m4v": "video/mp4",
    ".mkv": "video/x-matroska",
    ".mpd": "application/dash+xml",
    ".ogv": "video/ogg",
    ".srt": "application/x-subrip",
    ".ts": "video/mp2t",
    ".vtt": "text/vtt",
    ".webm": "video/webm",
    ".wmv": "video/x-ms-wmv",
}


class Unavailable(Exception):
    """Raised by a source that cannot go on. The viewer gets this status or, in mid-response, a cut."""

    def __init__(self, status: int, reason: str, location: str | None = None, retry_s: float = 0.0) -> None:
        super().__init__(reason)
        self.status, self.location, self.retry_s = status, location, retry_s

    def response(self) -> web.StreamResponse:
        return redirect(self.location) if self.location else refusal(self.status, str(self), self.retry_s)


class FileTrouble(Unavailable):
    """One file cannot be had just now. Unlike other 503s, it does not ask a box to leave the origin alone."""

    def __init__(self, reason: str) -> None:
        super().__init__(503, reason)

    def response(self) -> web.StreamResponse:
        response = super().response()
        response.headers[FILE_TROUBLE_HEADER] = "1"
        return response


def content_type(name: str) -> str:
    return _TYPES.get(os.path.splitext(name)[1].lower(), "application/octet-stream")


def query_of(request: web.BaseRequest) -> Mapping[str, str]:
    """The general parser takes as long as an admission, and few watch URLs need it."""
    raw = request.rel_url.raw_query_string
    if "%" in raw or "+" in raw:
        return request.query
    return dict(pair.partition("=")[::2] for pair in reversed(raw.split("&"))) if raw else {}


def redirect(location: str, outcome: int | None = None, waited_s: float = 0.0) -> web.StreamResponse:
    response = web.StreamResponse(status=307, headers=_REDIRECT)
    headers = response.headers
    headers[hdrs.LOCATION] = location
    if outcome is not None:
        headers[OUTCOME_HEADER] = outcomes.NAMES[outcome]
        if waited_s:
            headers[WAITED_HEADER] = f"{waited_s:.4f}"
    return response


def refusal(status: int, reason: str, retry_s: float = 0.0) -> web.Response:
    retry = {"Retry-After": str(max(1, math.ceil(retry_s)))} if status in (429, 503) else {}
    body = f"{reason}\n".encode(errors="replace")
    headers = {"X-Content-Type-Options": "nosniff", **CORS, **retry}  # the reason may quote a path
    return web.Response(status=status, body=body, content_type="text/plain", charset="utf-8", headers=headers)


def other_method(request: web.BaseRequest) -> web.Response | None:
    """The answer to anything but GET and HEAD: a CORS preflight, or a refusal."""
    if request.method in ("GET", "HEAD"):
        return None
    allowed = "GET, HEAD, OPTIONS"
    headers = {"Allow": allowed, **CORS}
    if request.method != "OPTIONS":
        return web.Response(status=405, headers=headers)
    headers["Access-Control-Allow-Methods"] = allowed
    headers["Access-Control-Allow-Headers"] = request.headers.get("Access-Control-Request-Headers", "Range")
    headers["Access-Control-Max-Age"] = "86400"
    return web.Response(status=204, headers=headers)


def _multipart(spans: list[Span], size: int, kind: str, boundary: str) -> tuple[list[bytes], bytes]:
    opening = f"\r\n--{boundary}\r\nContent-Type: {kind}\r\nContent-Range: bytes "
    heads = [f"{opening}{start}-{stop - 1}/{size}\r\n\r\n".encode() for start, stop in spans]
    return heads, f"\r\n--{boundary}--\r\n".encode()


async def send_media(
    request: web.BaseRequest,
    name: str,
    size: int,
    etag: str,
    source: Source,
    more_headers: Mapping[str, str] | None = None,
) -> web.StreamResponse:
    """Answer from `source(start, stop)`. Headers wait for the first block, which may yet fail."""
    status, spans = evaluate(request.method, request.headers, size, etag)
    headers = {"ETag": etag, "Accept-Ranges": "bytes", "X-Content-Type-Options": "nosniff", **CORS}
    headers.update(more_headers or ())
    if status == 416:
        headers["Content-Range"] = f"bytes */{size}"
    if not spans:
        return web.Response(status=status, headers=headers)

    headers["Content-Type"] = kind = content_type(name)
    heads, tail = [b""], b""
    if len(spans) > 1:
        boundary = os.urandom(12).hex()
        heads, tail = _multipart(spans, size, kind, boundary)
        headers["Content-Type"] = f"multipart/byteranges; boundary={boundary}"
    elif status == 206:
        headers["Content-Range"] = f"bytes {spans[0][0]}-{spans[0][1] - 1}/{size}"
    response = web.StreamResponse(status=status, headers=headers)
    response.content_length = sum(stop - start for start, stop in spans) + sum(map(len, heads)) + len(tail)
    if request.method == "HEAD" or not size:
        return response
    share(request, response)

    try:
        for head, (start, stop) in zip(heads, spans, strict=True):
            async with aclosing(source(start, stop)) as blocks:
                async for block in blocks:
                    if not response.prepared:
                        await response.prepare(request)
                    if head:
                        await response.write(head)
                        head = b""
                    await response.write(block)
        await response.write_eof(tail)
    except Unavailable as trouble:
        if not response.prepared:
            return trouble.response()
        # Closing short of the promised length is how HTTP says that the rest is missing.
        response.force_close()
    except ConnectionError:
        response.force_close()
    return response


class Document:
    """A file in memory. It is sent in blocks, so that a slow reader costs no copy of it."""

    def __init__(self, name: str, data: bytes) -> None:
        self._name, self._data = name, memoryview(data)
        self._etag = f'"{hashlib.sha256(data).hexdigest()[:32]}"'

    async def send(
        self, request: web.BaseRequest, headers: Mapping[str, str] | None = None
    ) -> web.StreamResponse:
        return await send_media(request, self._name, len(self._data), self._etag, self._blocks, headers)

    async def _blocks(self, start: int, stop: int) -> AsyncGenerator[Block, None]:
        for at in range(start, stop, limits.MIB):
            yield self._data[at : min(stop, at + limits.MIB)]
