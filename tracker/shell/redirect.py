"""The answer to /watch, written from a template: aiohttp's general way costs more than the admission."""

import functools
import time
from email.utils import formatdate

from aiohttp import HttpVersion11, web
from aiohttp.abc import AbstractStreamWriter

from boxfleet_wire.media import REDIRECT_HEADERS, redirect


@functools.lru_cache(1)
def _head(unix_second: int) -> str:
    headers = {**REDIRECT_HEADERS, "Content-Length": 0, "Date": formatdate(unix_second, usegmt=True)}
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"HTTP/1.1 307 Temporary Redirect\r\n{lines}"


class _Ready(web.StreamResponse):
    """Has only what aiohttp's server calls on a handler's result."""

    keep_alive = True

    def __init__(self, writer: AbstractStreamWriter, data: bytes) -> None:
        self._writer, self._data = writer, data

    async def prepare(self, request: web.BaseRequest) -> None:
        pass

    async def write_eof(self, data: bytes = b"") -> None:
        await self._writer.write_eof(self._data)


def quick_redirect(request: web.BaseRequest, location: str) -> web.StreamResponse:
    if request.version == HttpVersion11 and request.keep_alive and location.isprintable():
        return _Ready(request.writer, f"{_head(int(time.time()))}Location: {location}\r\n\r\n".encode())
    return redirect(location)
