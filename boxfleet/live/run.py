"""The main job: start a fleet, play a workload through it over sockets, and count."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from boxfleet.live.children import Children
from boxfleet.live.fleet import LocalFleet, share_out
from boxfleet.live.jobs import SETTLE_S, OriginJob, Target, TrackerJob
from boxfleet.live.playing import Played, Players, Progress, live_result, processes_for
from boxfleet.live.staging import StagedRun, stage
from boxfleet.policies.loading import check_policies
from boxfleet.results.result import Result
from boxfleet.scenario import Scenario
from boxfleet.workload.demand import time_scale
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
    **settings: Any,
) -> Result:
    """Run a scenario live on this machine, with `settings` changed: `run(boxes=8, placement="lru")`.

    `progress` is called now and then with the share that is done and a few words. `processes` is the
    number of load generators, by default as many as the workload needs.
    """
    scenario = scenario.replace(**settings) if scenario else Scenario.from_dict(settings)
    check_policies(scenario)
    sources = read_sources(scenario)
    runs, audit = list[Played](), Counter[str]()

    def report(done: float, text: str) -> None:
        if progress:
            progress((len(runs) + done) / scenario.runs, text)

    for number in range(scenario.runs):
        staged = stage(prepare(scenario, number, sources=sources), synthetic=not scenario.media)
        if number == 0:
            first = staged
        runs.append(_run_once(staged, sources, report, processes, audit))
    return live_result(first, runs, (), **({"origin_count": dict(audit)} if audit else {}))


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
    staged: StagedRun, sources: InputFiles, progress: Progress, processes: int | None, audit: Counter[str]
) -> Played:
    prepared, scenario = staged.prepared, staged.prepared.scenario
    groups = share_out(
        staged.boxes, scenario.segments, {fault.box for fault in prepared.faults if fault.box >= 0}
    )
    processes = processes_for(staged, 1, processes)
    media = Path(scenario.media) if scenario.media else None
    with Children("error") as children:
        staged.check_disk(children.scratch)
        fleet = LocalFleet(children, groups, staged.boxes, children.scratch)
        players = Players(children, processes)
        ladders = staged.ladders() if prepared.ladders.is_segmented and not media else ()
        origin = OriginJob(
            media, staged.sizes.tolist(), staged.durations.tolist(), scenario.seed, scenario.segments, ladders
        )
        titles = fleet.open_origin(origin, partial(progress, 0.0, "starting the origin")).titles
        if media and (odd := set(titles) ^ {title[:2] for title in sources.media or ()}):
            raise InputError(f"{media / min(odd)[0]} cannot be read, or is changing")
        settings = _pacing(staged, sources)
        tracker = TrackerJob(scenario, prepared.seed, prepared.popularity.tolist(), True, settings)
        fleet.open_tracker(tracker, partial(progress, 0.0, f"starting {len(staged.boxes):,} boxes"))
        preload_bytes = fleet.origin_sent()

        target = Target(fleet.tracker_url, fleet.admin_token, None)
        job = staged.load_job(target, [path for path, _ in titles], staged.requests(slice(None)))
        faults = [
            (fault.time / staged.speedup, partial(fleet.strike, fault.kind, fault.box))
            for fault in prepared.faults
        ]
        played = players.play(job, progress, partial(fleet.settle, SETTLE_S), faults)
        played.tally.preload_bytes = preload_bytes
        if not prepared.faults:  # a killed box takes its count with it
            viewers_took = played.tally.taken_from_origin_bytes
            audit.update(
                origin_sent=fleet.origin_sent(), viewers_took=viewers_took, boxes_took=fleet.boxes_took()
            )
    return played
