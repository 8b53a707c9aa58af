"""The user's files that a scenario names. Each is read once, however many runs use it."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import READING, Settings
from boxfleet.scenario.tables import Zone
from boxfleet.traces.formats.paths import Paths, files_of, show_paths
from boxfleet.traces.model import Trace
from boxfleet.workload.real_titles import RealTitle, real_titles
from boxfleet_wire.errors import InputError


@dataclass(frozen=True)
class InputFiles:
    """Everything that `prepare` takes from disk, so that a run can be prepared on another host."""

    table: Trace | None = None  # the trace or the popularity table
    media: tuple[RealTitle, ...] | None = None


_recent: dict[Hashable, Trace] = {}  # the last one read; a pipe could not be read again


def reading_of(scenario: Scenario) -> Settings:
    """Only the settings that say how to read a file, so that no other can change what is read."""
    zones = tuple(Zone(name=zone.name, networks=zone.networks) for zone in scenario.zones if scenario.trace)
    return Settings(zones=zones, **{name: getattr(scenario, name) for name in READING})


def read_sources(scenario: Scenario, *, with_media: bool = True) -> InputFiles:
    media = _read_media(Path(scenario.media), scenario.uses_rates) if scenario.media and with_media else None
    path = scenario.trace or scenario.popularity
    if path is None:
        return InputFiles(None, media)
    table = _read_once(path, reading_of(scenario), "requests" if scenario.trace else "views")
    if scenario.trace and table.times is None:
        raise InputError(
            f"{show_paths(path)} has no times: it is a popularity table. Give it with --popularity"
        )
    return InputFiles(table, media)


def _read_media(folder: Path, uses_rates: bool) -> tuple[RealTitle, ...]:
    """Measuring how long single files play is slow, and needed only where titles keep their own lengths."""
    from origin_server.index import survey

    titles = survey(folder, measure=uses_rates)
    if not uses_rates and len({bool(title.renditions) for title in titles if title.has_media}) > 1:
        titles = survey(folder, measure=True)
    if not (found := real_titles(titles)):
        raise InputError(f"the media folder {folder} holds no files to play")
    return found


def _read_once(path: Paths, reading: Settings, expect: str) -> Trace:
    stats = [os.stat(file.path) for file in files_of(path) if file.path != "-" and os.path.isfile(file.path)]
    versions = [
        (stat.st_dev, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats
    ]
    key = (path, *versions, repr(reading), expect)
    if key not in _recent:
        from boxfleet.traces.read import read_files  # slow to import, and most runs read nothing

        _recent.clear()
        _recent[key] = read_files(path, reading, expect)
    return _recent[key]
