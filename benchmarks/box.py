"""One box agent, started as a user starts it: how fast it uploads, and how much memory it takes."""

import os
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks import rivals
from benchmarks.harness import Row, alternate, peak_memory_mb
from benchmarks.ports import free_port

_UPLOAD_BYTES = 64 << 20
_LARGE_BYTES = 10 * 10**9
_SLOW_READ_S = 15
_open = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


def _wait_for(url: str) -> None:
    while True:
        try:
            with _open(url):
                return
        except OSError:
            time.sleep(0.1)


@contextmanager
def _one_box(media: Path, slot_rate: str) -> Iterator[tuple[str, int]]:
    """The tracker's URL and the box's process id."""
    with ExitStack() as stack:

        def start(*arguments: str) -> tuple[str, int]:
            port = free_port()
            command = [
                sys.executable,
                "-m",
                "boxfleet",
                *arguments,
                "--port",
                str(port),
                "--log-level",
                "error",
            ]
            process = stack.enter_context(rivals.server(command, port))
            _wait_for(f"http://127.0.0.1:{port}/readyz")
            if arguments[0] != "box":
                rivals.pin(process.pid, rivals.CLIENT_CORES)
            return f"http://127.0.0.1:{port}", process.pid

        cache = stack.enter_context(tempfile.TemporaryDirectory())
        origin, _ = start("origin", str(media))
        tracker, _ = start("tracker", "--origin", origin, "--slot-rate", slot_rate)
        _, box = start("box", "--tracker", tracker, "--cache-dir", cache, "--storage", "2")
        yield tracker, box


def _leased(url: str) -> str:
    """As a new viewer. A repeated request would get a lease that is good for one connection only."""
    with _open(f"{url}?viewer={time.monotonic_ns()}") as response:
        response.read()
        if "/v/" not in response.url:
            sys.exit("the request was not served by the box")
        return str(response.url)


def upload(rounds: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        media = Path(scratch)
        (media / "film.mp4").write_bytes(os.urandom(_UPLOAD_BYTES))
        with _one_box(media, "1000GB/s") as (tracker, _), rivals.nginx(media) as nginx:
            ours, theirs = alternate(
                rounds,
                lambda: rivals.wrk(_leased(f"{tracker}/watch/film.mp4"), 3, 4)[1] / 1e6,
                lambda: rivals.wrk(f"{nginx}/film.mp4", 3, 4)[1] / 1e6,
            )
    return [Row("one box's unpaced upload", ours, theirs, "MB/s", "one nginx worker with sendfile", "1x")]


def _read_slowly(url: str, seconds: float) -> None:
    with _open(url) as response:
        for _ in range(int(seconds * 10)):
            response.read(16384)
            time.sleep(0.1)


def memory(rounds: int) -> list[Row]:
    """The peak, once: the box is filling the large title at full speed all the while."""
    with tempfile.TemporaryDirectory() as scratch:
        media = Path(scratch)
        (media / "small.mp4").write_bytes(os.urandom(10**7))
        with (media / "large.mp4").open("wb") as file:
            file.truncate(_LARGE_BYTES)
        with _one_box(media, "1GB/s") as (tracker, box):
            _read_slowly(f"{tracker}/watch/small.mp4", 2)
            small = peak_memory_mb(box)
            _read_slowly(f"{tracker}/watch/large.mp4", _SLOW_READ_S)
            large = peak_memory_mb(box)
    return [
        Row(
            "a box's peak memory, 10 GB title, slow reader",
            large,
            small,
            "MB",
            "itself, 10 MB title",
            "under 80 MB",
        )
    ]
