"""Asking for media as players do."""

import asyncio
import time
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
