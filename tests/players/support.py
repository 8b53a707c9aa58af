"""Asking for media as players do."""

import asyncio
import socket
import time
from contextlib import asynccontextmanager
from http.client import parse_headers
from io import BytesIO
from urllib.parse import quote

from yarl import URL

from boxfleet_wire.viewing.signing import signature
from tests.support.fleet import until
from tests.support.tools import need

VIEWER_SECRET = "a viewer secret"


def watch_url(server, path, query=""):
    return URL(f"{server}/watch/{quote(path)}{query}", encoded=True)


def signed(server, path):
    expires = str(int(time.time()) + 600)
    return watch_url(server, path).with_query(
        expires=expires, signature=signature(VIEWER_SECRET, path, expires)
    )


async def get(fleet, url, method="GET", headers=None, **options):
    """The response, with its bytes as `body`."""
    async with fleet.session.request(method, url, headers=headers, **options) as response:
        response.body = await response.read()
    return response


@asynccontextmanager
async def paused_player(fleet, url):
    """A player with small buffers that has read a response's head, and reads no more until asked."""
    hop = await get(fleet, url, "HEAD", allow_redirects=False)
    if hop.status == 307:
        url = type(url)((await get(fleet, url, allow_redirects=False)).headers["Location"], encoded=True)
    line = socket.socket()
    line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    line.connect((url.host, url.port))
    reader, writer = await asyncio.open_connection(sock=line)
    writer.write(f"GET {url.raw_path_qs} HTTP/1.1\r\nHost: test\r\n\r\n".encode())
    try:
        status, _, head = (await reader.readuntil(b"\r\n\r\n")).partition(b"\r\n")
        assert b" 200 " in status
        yield lambda: reader.readexactly(int(parse_headers(BytesIO(head))["Content-Length"]))
    finally:
        writer.transport.abort()


async def output_of(*command, **options):
    """A program's exit status, output and errors. It runs beside the fleet, and never outlives the test."""
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        *map(str, command), stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe, **options
    )
    try:
        output, errors = await asyncio.wait_for(process.communicate(), 120)
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    return process.returncode, output, errors.decode()


async def decode(source, stream="0:v", *options):
    """The digest of each frame that ffmpeg decodes from one stream."""
    status, output, errors = await output_of(
        need("ffmpeg"), "-v", "error", *options, "-i", source, "-map", stream, "-f", "framemd5", "-"
    )
    assert status == 0, errors
    return [line.rpartition(b",")[2] for line in output.splitlines() if not line.startswith(b"#")]


async def force_move(fleet, after_bytes):
    """Drain the box that is sending, once it has sent this much more. Gives that box."""
    before = fleet.sent_by_box()

    def sender():
        serving = (box for box in fleet.busy_boxes() if box.uploads.sent_bytes >= before[box] + after_bytes)
        return next(serving, None)

    box = await until(sender, 90)
    fleet.drain(box)
    return box


def requests(fleet):
    return sum(fleet.control.statistics.outcomes)
