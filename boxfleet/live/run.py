"""The main job: start a fleet, play a workload through it over sockets, and count."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from boxfleet.live.emulation.venue import Emulation
from boxfleet.live.fleet import LaunchedFleet, share_out
from boxfleet.live.hosts.file import read_hosts
from boxfleet.live.hosts.venue import RemoteHosts
from boxfleet.live.jobs import SETTLE_S, OriginJob, Target, TrackerJob
from boxfleet.live.playing import Played, Players, Progress, live_result, processes_for
from boxfleet.live.staging import StagedRun, stage
from boxfleet.live.testbed import LINK_COUNTS, LinkCounts, Machine, Testbed
from boxfleet.live.venue import Loopback, Venue
from boxfleet.policies.loading import check_policies, policy_file
from boxfleet.results.result import Result
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import ROLES
from boxfleet.workload.demand import time_scale
from boxfleet.workload.faults import FaultEvent
from boxfleet.workload.prepare import prepare
from boxfleet.workload.sources import InputFiles, read_sources
from boxfleet_wire import limits
from boxfleet_wire.errors import InputError


def run(
    scenario: Scenario | None = None,
    /,
    *,
    progress: Progress | None = None,
    processes: int | None = None,
    emulate: bool = False,
    hosts: str | os.PathLike[str] | None = None,
    logs: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Result:
    """Run a scenario live, with `settings` changed: `run(boxes=8, placement="lru")`.

    It runs on this machine's loopback; with `emulate`, in network namespaces on shaped lines; or on the
    machines of a `hosts` file, whose logs go into the folder `logs`.

    `progress` is called now and then with the share that is done and a few words. `processes` is the
    number of load generators, by default as many as the workload needs.
    """
    scenario = scenario.replace(**settings) if scenario else Scenario.from_dict(settings)
    return run_at(venue_of(emulate, hosts, logs), scenario, progress, processes)


def venue_of(
    emulate: bool, hosts: str | os.PathLike[str] | None, logs: str | os.PathLike[str] | None = None
) -> Venue:
    if emulate and hosts is not None:
        raise InputError("--emulate makes up its hosts, and --hosts names real ones; keep one")
    if hosts is not None:
        return RemoteHosts(read_hosts(Path(hosts)), None if logs is None else Path(logs))
    if logs is not None:
        raise InputError("--logs is for --hosts; roles on this machine write to standard error")
    return Emulation() if emulate else Loopback()


def run_at(
    venue: Venue, scenario: Scenario, progress: Progress | None, processes: int | None = None
) -> Result:
    scenario = venue.fit(scenario)
    check_policies(scenario)
    sources = read_sources(scenario)
    runs, audit, links = list[Played](), Counter[str](), defaultdict[str, Counter[str]](Counter)

    def report(done: float, text: str) -> None:
        if progress:
            progress((len(runs) + done) / scenario.runs, text)

    for number in range(scenario.runs):
        staged = stage(prepare(scenario, number, sources=sources), not scenario.media, venue.may_shrink)
        struck = {fault.box for fault in staged.prepared.faults if fault.box >= 0}
        groups = share_out(staged.boxes, scenario.segments, struck)
        count = processes_for(staged, 1, processes)
        with venue.open(staged, partial(report, 0.0)) as testbed:
            if number == 0:
                first, survey = staged, testbed.survey()
            runs.append(_run_once(staged, sources, testbed, groups, count, report, audit, links))
    facts = survey.facts | ({"origin_count": dict(audit)} if audit else {})
    if links:
        in_all = {name: sum(counts[name] for counts in links.values()) for name in LINK_COUNTS}
        facts["zone_links"] = {**in_all, "by_zone": {zone: dict(counts) for zone, counts in links.items()}}
    return live_result(first, runs, survey.notes, **facts)


def _pacing(staged: StagedRun, sources: InputFiles) -> dict[str, float | None]:
    """What makes the tracker play and cut the titles as the workload has them."""
    scenario, real = staged.prepared.scenario, sources.media
    are_long = staged.prepared.durations.mean() > limits.CHUNKS_PER_TITLE * limits.CHUNK_S
    chunk_s = scenario.chunk or (limits.CHUNK_S if are_long else None)
    if not real:
        return {"chunk_s": chunk_s and chunk_s / staged.speedup}
    if scale := time_scale(scenario, real):
        return {"chunk_s": chunk_s and chunk_s / scale, "speedup": staged.speedup / scale}
    return {"play_s": float(staged.durations[0])}


def _run_once(
    staged: StagedRun,
    sources: InputFiles,
    testbed: Testbed,
    groups: list[list[int]],
    processes: int,
    progress: Progress,
    audit: Counter[str],
    links: LinkCounts,
) -> Played:
    """It adds to `audit` and `links` what the origin and the testbed have counted."""
    prepared = staged.prepared
    staged.check_disks(testbed.boxes)
    fleet = LaunchedFleet(testbed, groups, staged.boxes)
    players = Players(testbed.children, testbed.viewers, processes)
    paths = open_fleet(fleet, testbed, staged, sources, progress)
    preload_bytes = fleet.origin_sent()

    def strike(fault: FaultEvent) -> None:
        if fault.kind == "slow":
            testbed.slow(fault.box, fault.share)
        else:
            fleet.strike(fault.kind, fault.box)

    requests = testbed.with_addresses(staged.requests(slice(None)))
    job = staged.load_job(Target(fleet.tracker_url, fleet.admin_token, None), paths, requests)
    in_warmup: LinkCounts = {}
    events: list[tuple[float, Callable[[], None]]] = [
        (staged.warmup_s, lambda: in_warmup.update(testbed.link_counts())),
        *((fault.time / staged.speedup, partial(strike, fault)) for fault in prepared.faults),
    ]
    events.sort(key=lambda event: event[0])
    played = players.play(job, progress, partial(fleet.settle, SETTLE_S), events, fleet=fleet.unstruck)
    for zone, counts in testbed.link_counts().items():
        counts.subtract(in_warmup.get(zone, counts.copy()))  # the last viewer may leave in the warm-up
        links[zone].update(counts)
    played.tally.preload_bytes = preload_bytes
    if all(fault.kind == "slow" for fault in prepared.faults):  # a killed box takes its count with it
        viewers_took = played.tally.taken_from_origin_bytes
        audit.update(
            origin_sent=fleet.origin_sent(), viewers_took=viewers_took, boxes_took=fleet.boxes_took()
        )
    return played


def open_fleet(
    fleet: LaunchedFleet, testbed: Testbed, staged: StagedRun, sources: InputFiles, progress: Progress
) -> list[str]:
    """Returns when it is ready for viewers, with the paths of its titles."""
    prepared = staged.prepared
    paths = _open_origin(fleet, testbed.origin, staged, sources, progress)
    scenario, popularity = _with_policies_on(testbed.tracker, prepared.scenario), prepared.popularity.tolist()
    tracker = TrackerJob(scenario, prepared.seed, popularity, True, _pacing(staged, sources))
    fleet.open_tracker(tracker, partial(progress, 0.0, f"starting {len(staged.boxes):,} boxes"))
    return paths


def _open_origin(
    fleet: LaunchedFleet, machine: Machine, staged: StagedRun, sources: InputFiles, progress: Progress
) -> list[str]:
    scenario = staged.prepared.scenario
    media = machine.media_folder(Path(scenario.media)) if scenario.media else None
    ladders = staged.ladders() if staged.prepared.ladders.is_segmented and not media else ()
    job = OriginJob(
        media, staged.sizes.tolist(), staged.durations.tolist(), scenario.seed, scenario.segments, ladders
    )
    titles = fleet.open_origin(job, partial(progress, 0.0, "starting the origin")).titles
    if media and (odd := set(titles) ^ {title[:2] for title in sources.media or ()}):
        cause = "is not as it is here" if machine.place else "cannot be read, or is changing"
        raise InputError(f"{media / min(odd)[0]}{machine.place} {cause}")
    return [path for path, _ in titles]


def _with_policies_on(machine: Machine, scenario: Scenario) -> Scenario:
    for role in ROLES:
        policy = getattr(scenario, role)
        if path := policy_file(policy):
            scenario = scenario.replace(**{role: f"{machine.copy_of(path)}:{policy.rpartition(':')[2]}"})
    return scenario
