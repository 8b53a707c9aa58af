"""The machines of one live run, and which role runs on each."""

import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Final, NamedTuple

from boxfleet.live.children import Child, Children
from boxfleet.live.jobs import HOST
from client.load.schedule import Scheduled

LINK_COUNTS: Final = ("bytes", "packets", "payload_bytes")
LinkCounts = dict[str, Counter[str]]  # those, by zone


class DiskSpace(NamedTuple):
    name: str
    free_bytes: int


class Machine:
    """This very machine, on its loopback. Subclasses stand for a network namespace or another host."""

    address = listen = HOST  # where the other roles reach it, and where its servers bind
    place = ""  # for messages, such as " on host example.org"
    zone = ""  # whose viewers it plays, if it plays any
    clock_offset_s = 0.0  # how far its monotonic clock is ahead of the launcher's
    round_trip_s = 0.0  # from the launcher

    def __init__(self, children: Children, folder: Path | None = None) -> None:
        self.children, self.folder = children, folder or children.scratch

    def start(self, name: str, role: str, inherits: Sequence[int] = ()) -> Child:
        return self.children.start(name, role, inherits)

    def next_port(self) -> int:
        """For one more server. 0 leaves it to the system."""
        return 0

    def copy_of(self, path: str) -> str:
        """Where its processes can read one of the launcher's small files."""
        return path

    def media_folder(self, path: Path) -> Path:
        """Where it has the videos that the launcher has at this path."""
        return path

    @cached_property
    def disk(self) -> DiskSpace:
        return DiskSpace(str(self.folder.parent), shutil.disk_usage(self.folder).free)


class TestbedFacts(NamedTuple):
    """What a result is to say about its testbed."""

    facts: dict[str, Any]  # for its `live`
    notes: list[str]


@dataclass
class Testbed:
    children: Children
    origin: Machine
    tracker: Machine
    viewers: Sequence[Machine]
    boxes: Sequence[Machine]  # one entry a box

    def survey(self) -> TestbedFacts:
        """Called before any role starts."""
        return TestbedFacts({}, [])

    def with_addresses(self, viewings: list[Scheduled]) -> list[Scheduled]:
        """Gives each viewer an address of its own, where that can be done."""
        return viewings

    def link_counts(self) -> LinkCounts:
        """What has entered each zone from the others so far, if the testbed can tell."""
        return {}

    def slow(self, box: int, share: float) -> None:
        """From now on a box's line has this share of its rate."""
        raise NotImplementedError("its venue should have refused slow-box")


def on_loopback(children: Children, boxes: int, folder: Path | None = None) -> Testbed:
    machine = Machine(children, folder)
    return Testbed(children, machine, machine, [machine], [machine] * boxes)
