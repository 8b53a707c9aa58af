"""A web server that has every made-up film, and counts its requests. It is run as a process of its own.

It answers HEAD, Range and conditional requests as a static server does. /counts gives the requests so far.
"""

import argparse
import asyncio
import zlib
from collections import Counter

from aiohttp import web

from benchmarks.films.film import contents
from boxfleet.serving.process import run_loop

_MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"


class WebServer:
    def __init__(self, segments: int, delay_s: float) -> None:
        self._segments, self._delay_s = segments, delay_s
        self._requests = 0
        self._playlists_sent = Counter[str]()

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if request.path == "/counts":
            return web.json_response({"requests": self._requests, "playlists_sent": self._playlists_sent})
        self._requests += 1
        await asyncio.sleep(self._delay_s)
        if (data := contents(request.path[1:], self._segments)) is None:
            return web.Response(status=404)
        response = _static_answer(request, data)
        if request.path.endswith(".m3u8") and request.method == "GET" and response.status in (200, 206):
            self._playlists_sent[request.path] += 1
        return response


def _static_answer(request: web.BaseRequest, data: bytes) -> web.Response:
    etag = f'"{zlib.crc32(data):x}-{len(data):x}"'
    headers = {"ETag": etag, "Last-Modified": _MODIFIED, "Accept-Ranges": "bytes"}
    if request.headers.get("If-Match", etag) != etag:
        return web.Response(status=412)
    if request.headers.get("If-None-Match") == etag:
        return web.Response(status=304, headers=headers)
    if "Range" not in request.headers or request.headers.get("If-Range", etag) not in (etag, _MODIFIED):
        return web.Response(body=data, headers=headers)
    start, stop, _ = request.http_range.indices(len(data))
    if start >= stop:
        return web.Response(status=416, headers={"Content-Range": f"bytes */{len(data)}"})
    headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(data)}"
    return web.Response(status=206, body=data[start:stop], headers=headers)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--segments", type=int, required=True)
    parser.add_argument("--delay-s", type=float, required=True, help="added to each request")
    given = parser.parse_args()
    server = web.Server(WebServer(given.segments, given.delay_s).handle, access_log=None)
    listening = await asyncio.get_running_loop().create_server(server, "127.0.0.1", given.port, backlog=1024)
    await listening.serve_forever()


if __name__ == "__main__":
    run_loop(main())
