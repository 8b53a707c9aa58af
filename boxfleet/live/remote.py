"""Playing a workload through a fleet that is already running, here or elsewhere."""

import asyncio
import time
from collections import Counter
from pathlib import Path
from typing import Any, Final, NamedTuple

import aiohttp
import msgspec

from boxfleet.live.children import Children
from boxfleet.live.jobs import LoadJob
from boxfleet.live.playing import Played, Players, Progress, live_result, processes_for
from boxfleet.live.staging import Stage, stage
from boxfleet.prepare import prepare
from boxfleet.result import Result
from boxfleet.scenario import Scenario
from boxfleet.scenario.sources import read_sources
from boxfleet_wire import limits
from boxfleet_wire.catalogue import Catalogue
from boxfleet_wire.errors import BoxfleetError, InputError
from boxfleet_wire.fetching import read_catalogue
from boxfleet_wire.network import NETWORK_ERRORS, explain, open_session
from boxfleet_wire.units import show_seconds

_LONGEST_UNASKED_VIEWING_S: Final = 10.0
_SETTLE_S: Final = 30.0
_TOLERATED_LATE_START_S: Final = 1.0
_POLICIES: Final = ("placement", "admission", "segments")
# What a scenario file says of these gives way to the running fleet.
_OF_THE_FLEET: Final = {
    *("boxes", "slots", "storage", "box_groups", "titles", "media", "title_size", *_POLICIES),
    *("placement_options", "admission_options", "max_moves", "push_probability", "counter_boxes", "sampler"),
}


class Target(NamedTuple):
    tracker: str
    admin_token: str | None
    tls_ca: Path | None


class _Fleet(NamedTuple):
    summary: dict[str, Any]
    boxes: list[dict[str, Any]]
    catalogue: Catalogue


async def _get(session: aiohttp.ClientSession, url: str) -> Any:
    async with asyncio.timeout(limits.REQUEST_HEAD_S), session.get(url, raise_for_status=True) as response:
        return await response.json()


async def _boxes_up(session: aiohttp.ClientSession, api: str) -> list[dict[str, Any]]:
    boxes: list[dict[str, Any]] = []
    while page := (await _get(session, f"{api}/boxes?state=up&limit=1000&offset={len(boxes)}"))["boxes"]:
        boxes += page
    return sorted(boxes, key=lambda box: box["name"])


async def _survey(target: Target, least_boxes: int, wait_s: float) -> _Fleet:
    api, deadline = f"{target.tracker}/api/v1", time.monotonic() + wait_s
    async with open_session(target.tls_ca) as session:
        while True:
            try:
                summary = await _get(session, f"{api}/fleet")
                count = summary["boxes_up"] - summary["boxes_draining"]
                trouble = f"its boxes in service are {count}, and --min-boxes is {least_boxes}"
                if count >= least_boxes and (boxes := await _boxes_up(session, api)):
                    return _Fleet(summary, boxes, await read_catalogue(session, f"{api}/catalogue"))
            except NETWORK_ERRORS as error:
                trouble = explain(error)
            except (KeyError, TypeError, ValueError):
                trouble = "it does not answer as a boxfleet tracker does"
            if time.monotonic() > deadline:
                raise BoxfleetError(f"cannot use the tracker at {target.tracker}: {trouble}")
            await asyncio.sleep(0.25)


async def _settle(target: Target) -> None:
    async with open_session(target.tls_ca) as session:
        try:
            async with asyncio.timeout(_SETTLE_S):
                while not (await _get(session, f"{target.tracker}/api/v1/fleet"))["settled"]:
                    await asyncio.sleep(0.1)
        except NETWORK_ERRORS:
            pass  # the fills that have ended are counted all the same


def _as_found(scenario: Scenario, fleet: _Fleet) -> Scenario:
    """The scenario's workload, with the fleet's own boxes and policies."""
    kinds = Counter(
        (box["slots"], box["storage_titles"] or f"{max(1, box['storage_bytes'] or 0)}B")
        for box in fleet.boxes
    )
    groups = [
        {"count": count, "slots": slots, "storage": storage} for (slots, storage), count in kinds.items()
    ]
    shape = {"boxes": groups[0].pop("count"), **groups[0]} if len(groups) == 1 else {"box_groups": groups}
    kept = {key: value for key, value in scenario.to_dict().items() if key not in _OF_THE_FLEET}
    if scenario.duration is None and not scenario.trace:
        longest_s = max(title.size for title in fleet.catalogue) / fleet.summary["slot_rate"]
        kept["duration"] = min(longest_s, _LONGEST_UNASKED_VIEWING_S)
    policies = {key: fleet.summary[key] for key in _POLICIES}
    return Scenario.from_dict(kept | shape | policies | {"titles": len(fleet.catalogue)})


def load(
    scenario: Scenario,
    target: Target,
    progress: Progress,
    *,
    share: tuple[int, int],
    processes: int | None,
    buffer_s: float,
    start_at: float | None,
    least_boxes: int,
    wait_s: float,
) -> Result:
    if scenario.faults or scenario.churn:
        raise InputError("faults need a fleet that boxfleet has started itself; use `boxfleet run`")
    fleet = asyncio.run(_survey(target, least_boxes, wait_s))
    if fleet.summary["signed_urls"] and target.admin_token is None:
        raise InputError("this fleet admits only signed URLs, so a load needs BOXFLEET_ADMIN_TOKEN")
    if not len(fleet.catalogue):
        raise InputError(f"the catalogue of the fleet at {target.tracker} is empty")
    scenario, slot_rate = _as_found(scenario, fleet), fleet.summary["slot_rate"]
    sources = read_sources(scenario, with_media=False)
    titles = [(title.path, title.size) for title in fleet.catalogue]
    stages, runs, notes = list[Stage](), list[Played](), list[str]()
    began_at = 0.0

    def report(done: float, text: str) -> None:
        nonlocal began_at
        began_at = began_at or time.time()
        progress((len(runs) + done) / scenario.runs, text)

    for number in range(scenario.runs):
        staged = stage(prepare(scenario, number, titles, sources=sources), synthetic=False)
        stages += [staged] * (number == 0)
        requests = staged.requests(
            slice(share[0] - 1, None, share[1]), slot_rate, [box["name"] for box in fleet.boxes]
        )
        job = LoadJob(
            *target, [path for path, _ in titles], requests, staged.span_s, staged.warmup_s, buffer_s
        )
        with Children("error") as children:
            players = Players(children, processes_for(staged, share[1], processes))
            runs.append(players.play(job, report, lambda: asyncio.run(_settle(target)), start_at=start_at))
    first = stages[0]
    if start_at and (late_s := began_at - start_at) > _TOLERATED_LATE_START_S:
        notes.append(f"Share {share[0]}/{share[1]} began {show_seconds(late_s)} after --start-at.")
    if (first.sizes / first.durations).max() > slot_rate * 1.001:
        notes.append(
            f"Viewers leave after {show_seconds(first.durations[0])}, before the longer titles end, "
            "while a fill is of a whole title: origin load comes out high. Raise --duration."
        )
    result = live_result(first, runs, notes)
    assert result.live is not None
    result.live["shares"] = [list(share)]
    result.live["tallies"] = msgspec.to_builtins([run.tally for run in runs], str_keys=True)
    return result
