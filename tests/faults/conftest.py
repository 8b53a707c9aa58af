import logging
import os
import subprocess
import sys

import pytest

from boxfleet_wire import limits
from client.reading.link import TrackerLink
from tests.faults.bench import Bench
from tests.faults.support import Watching
from tests.support.fleet import JOIN_SECRET, until


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """A busy machine must not look like a tracker that is down, and nobody need wait long to retry."""
    monkeypatch.setattr(limits, "ANSWER_S", 20.0)
    monkeypatch.setattr(limits, "UNUSED_S", 120.0)
    monkeypatch.setattr(limits, "BACKOFF_MOST_S", 0.2)


@pytest.fixture
async def watch(fleet):
    """Begins a viewing, and holds it after its first piece. All of them share `watch.link`."""
    begun = []

    async def watch(path):
        if watch.link is None:
            watch.link = TrackerLink(fleet.session, fleet.url)
            await watch.link.open(required=True)
        begun.append(
            watching := Watching(watch.link, fleet.origin_url, fleet.control.titles.by_path[path].title)
        )
        await watching.begin()
        return watching

    watch.link = None
    yield watch
    for watching in begun:
        if hasattr(watching, "pieces"):
            await watching.pieces.aclose()
    if watch.link is not None:
        await watch.link.close()


@pytest.fixture
async def spawn_box(fleet):
    """Starts `boxfleet box` as a process, always on the same cache, and waits until it has joined."""
    processes = []

    async def spawn():
        flags = (
            "--tracker",
            fleet.url,
            "--name",
            "real",
            "--cache-dir",
            fleet.folder / "real",
            "--storage",
            "8",
        )
        command = [sys.executable, "-m", "boxfleet", "box", *flags]
        processes.append(subprocess.Popen(command, env=os.environ | {"BOXFLEET_JOIN_SECRET": JOIN_SECRET}))
        await until(lambda: any(box.up and box.name == "real" for box in fleet.control.roster.by_index), 60)
        return processes[-1], fleet.control.roster.by_name["real"]

    yield spawn
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
async def bench(tmp_path, caplog):
    async with Bench(tmp_path) as bench:
        yield bench
    assert not [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR]
