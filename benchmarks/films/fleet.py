"""The roles, each started by its public command with the default policies, and the stand-ins behind them."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Final, NamedTuple
from urllib.request import urlopen

from benchmarks.films.film import SEGMENTS
from benchmarks.ports import free_port
from benchmarks.roles import BOXFLEET, Processes, flags

# Four such boxes can carry 2,000 viewers at the films' real rates.
BOX_UPLINK_BYTES: Final = 4_000_000_000 // 8
BOX_STORAGE_BYTES: Final = 4 * 10**12
_PATIENCE_S: Final = 600.0
_POLL_S: Final = 0.05


class Server(NamedTuple):
    process: subprocess.Popen[bytes]
    port: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def pid(self) -> int:
        return self.process.pid

    def read(self, path: str) -> bytes:
        with urlopen(f"{self.url}/{path}", timeout=_PATIENCE_S) as answer:
            return bytes(answer.read())

    def has(self, path: str) -> bool:
        try:
            self.read(path)
        except OSError:
            return False
        return True

    def json(self, path: str) -> Any:
        return json.loads(self.read(path))

    def metric(self, name: str) -> float:
        """The sum over its labels."""
        samples = (line.rsplit(" ", 1) for line in self.read("metrics").decode().splitlines())
        values = [float(value) for key, value in samples if key.partition("{")[0] == f"boxfleet_{name}"]
        if not values:
            raise KeyError(name)
        return sum(values)


class Fleet(Processes):
    """Each method returns once its server is ready, unless it says otherwise."""

    def wait_until(self, what: str, is_so: Callable[[], object], poll_s: float = _POLL_S) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not is_so():
            self.check()
            if time.monotonic() > deadline:
                sys.exit(f"gave up waiting for {what}")
            time.sleep(poll_s)

    def launch(self, *command: object, port: int = 0) -> Server:
        """This does not wait."""
        port = port or free_port()
        return Server(self.start(*command, "--port", port), port)

    def ready(self, server: Server, path: str = "readyz") -> Server:
        self.wait_until(f"{server.process.args!r} to be ready", lambda: server.has(path))
        return server

    def stand_in(self, module: str, **settings: object) -> Server:
        """This does not wait."""
        return self.launch(sys.executable, "-m", f"benchmarks.films.{module}", *flags(**settings))

    def catalogue_origin(self, prepared: Path, films: int, segments: int = SEGMENTS) -> Server:
        return self.ready(
            self.stand_in("catalogue_origin", prepared=prepared, films=films, segments=segments)
        )

    def web_server(self, segments: int = SEGMENTS, delay_s: float = 0.0) -> Server:
        return self.ready(self.stand_in("web_server", segments=segments, delay_s=delay_s), "counts")

    def upstream_origin(self, web_server: Server) -> Server:
        settings = flags(upstream=web_server.url, state_dir=self.folder / "origin")
        return self.ready(self.launch(*BOXFLEET, "origin", *settings))

    def launch_tracker(self, origin: Server, port: int = 0) -> Server:
        """This does not wait."""
        settings = flags(origin=origin.url, state_dir=self.folder / "tracker")
        return self.launch(*BOXFLEET, "tracker", *settings, port=port)

    def tracker(self, origin: Server, port: int = 0) -> Server:
        return self.ready(self.launch_tracker(origin, port))

    def launch_box(self, tracker: Server, cache: Path) -> Server:
        """This does not wait."""
        capacity = flags(uplink=f"{8 * BOX_UPLINK_BYTES}bit", storage=f"{BOX_STORAGE_BYTES}B")
        return self.launch(*BOXFLEET, "box", *flags(tracker=tracker.url, cache_dir=cache), *capacity)

    def boxes(self, tracker: Server, count: int) -> list[Server]:
        launched = [self.launch_box(tracker, self.folder / f"box{number}") for number in range(count)]
        return list(map(self.ready, launched))


def fleet_state(tracker: Server) -> Any:
    return tracker.json("api/v1/fleet")
