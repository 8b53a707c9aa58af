"""The user's files that a scenario names. Each is read once, however many runs use it."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

from boxfleet.scenario.settings import READING, Scenario
from boxfleet_wire.errors import InputError
from client.traces import Reading, Trace, read_file


@dataclass(frozen=True)
class Sources:
    """Everything that `prepare` takes from disk, so that a run can be prepared on another host."""

    table: Trace | None = None  # the trace or the popularity table
    media: tuple[tuple[str, int], ...] | None = None


_recent: dict[Hashable, Trace] = {}  # the last one read; a pipe could not be read again


def reading_of(scenario: Scenario) -> Reading:
    return Reading(**{name: getattr(scenario, name) for name in READING})


def read_sources(scenario: Scenario, *, with_media: bool = True) -> Sources:
    media = None
    if scenario.media and with_media:
        from boxfleet.origin.scan import list_titles

        media = tuple(list_titles(Path(scenario.media)))
    path = scenario.trace or scenario.popularity
    if path is None:
        return Sources(None, media)
    table = _read_once(path, reading_of(scenario), "requests" if scenario.trace else "views")
    if scenario.trace and table.times is None:
        raise InputError(f"{path} has no times: it is a popularity table. Give it with --popularity")
    return Sources(table, media)


def _read_once(path: str, reading: Reading, expect: str) -> Trace:
    version: Hashable = None
    if path != "-" and os.path.isfile(path):
        stat = os.stat(path)
        version = (stat.st_dev, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
    key = (path, version, reading, expect)
    if key not in _recent:
        _recent.clear()
        _recent[key] = read_file(path, reading, expect)
    return _recent[key]
