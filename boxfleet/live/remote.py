"""Playing a workload through a fleet that is already running, here or elsewhere."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, Final

import msgspec

from boxfleet.live.children import Children
from boxfleet.live.conditions import Conditions
from boxfleet.live.fleet_zones import fleet_zone_notes, zone_settings
from boxfleet.live.jobs import Target
from boxfleet.live.playing import Played, Players, Progress, live_result, processes_for
from boxfleet.live.staging import stage
from boxfleet.live.survey import Survey, check_gateway, settle, summary_of
from boxfleet.live.testbed import Machine
from boxfleet.policies.offered import POLICY_SETTINGS
from boxfleet.results.result import Result
from boxfleet.scenario import Scenario
from boxfleet.scenario.lines import refuse_lines
from boxfleet.scenario.settings import DEFAULT_LENGTH, OF_THE_FLEET
from boxfleet.units import show_seconds
from boxfleet.workload.demand import time_scale
from boxfleet.workload.prepare import prepare
from boxfleet.workload.real_titles import RealTitles, real_titles
from boxfleet.workload.sources import read_sources
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.media import CLASS_HEADER

_LONGEST_UNASKED_VIEWING_S: Final = 10.0
_NEARLY_ALL: Final = 0.98  # a duration this near the titles' own was meant to be theirs
_TOLERATED_LATE_START_S: Final = 1.0
_AS_REPORTED: Final = ("placement", "admission", "placement_options", "admission_options", "segments")


def _by_kind(fleet: Survey) -> dict[tuple[tuple[str, Any], ...], list[str]]:
    """The names of the boxes that are alike, by the settings of their group."""
    kinds: dict[tuple[tuple[str, Any], ...], list[str]] = {}
    for box in fleet.boxes:
        upload = ("uplink", box["uplink"]) if box.get("uplink") else ("slots", box["slots"])
        storage = box["storage_titles"] or f"{max(1, box['storage_bytes'] or 0)}B"
        zone = [("zone", box["zone"])] if box["zone"] else []
        kinds.setdefault((upload, ("storage", storage), *zone), []).append(box["name"])
    return kinds


def _as_found(scenario: Scenario, fleet: Survey, titles: RealTitles) -> Scenario:
    """The scenario's workload, with the fleet's own boxes, zones and policies."""
    groups = [dict(kind, count=len(names)) for kind, names in _by_kind(fleet).items()]
    is_plain = len(groups) == 1 and not fleet.zones
    shape = {"boxes": groups[0].pop("count"), **groups[0]} if is_plain else {"box_groups": groups}
    shape |= zone_settings(scenario, fleet)
    kept = {
        key: value
        for key, value in scenario.to_dict().items()
        if key not in (*OF_THE_FLEET, *POLICY_SETTINGS)
    }
    policies = {key: fleet.summary[key] for key in _AS_REPORTED}
    found = Scenario.from_dict(kept | shape | policies | {"titles": len(titles)})
    if any(title.ladder.segment_s for title in titles):
        found = found.replace(chunk=fleet.summary.get("chunk_s"))
    if scale := time_scale(found, titles):
        return _in_real_time(found, found.duration_s / scale)
    if scenario.duration is None and not scenario.trace:
        longest_s = max(title.size for title in titles) / fleet.summary["slot_rate"]
        return found.replace(duration=min(longest_s, _LONGEST_UNASKED_VIEWING_S))
    return found


def _in_real_time(scenario: Scenario, true_s: float) -> Scenario:
    """A fleet sends at the titles' true rates, so a shorter `duration` plays only their beginnings."""
    asked_s = scenario.duration or (
        true_s if scenario.retention or scenario.trace else _LONGEST_UNASKED_VIEWING_S
    )
    share = min(asked_s / true_s, 1.0)
    if scenario.trace or share > _NEARLY_ALL:
        return scenario.replace(duration=true_s, speedup=scenario.speedup or 1)
    asked, curve = scenario.replace(duration=asked_s), scenario.retention or ((0, 1), (1, 1))

    def in_seconds(table: Any, *names: str) -> Any:
        return msgspec.structs.replace(
            table, **{name: f"{asked.seconds(getattr(table, name))}s" for name in names}
        )

    return scenario.replace(
        duration=true_s,
        holding="fixed",
        retention=[*((position * share, staying) for position, staying in curve), (share, 0)],
        length=(scenario.length or DEFAULT_LENGTH) * share,
        drift=min(scenario.drift / share, 1000),
        flash_crowds=[in_seconds(crowd, "at", "length") for crowd in scenario.flash_crowds],
        daily_cycle=scenario.daily_cycle and in_seconds(scenario.daily_cycle, "period"),
    )


def refuse_faults_and_lines(scenario: Scenario) -> None:
    refuse_lines(scenario, "a fleet that is already running")
    if scenario.faults or scenario.churn:
        raise InputError("faults need a fleet that boxfleet has started itself; use `boxfleet run`")


def load(
    scenario: Scenario,
    target: Target,
    fleet: Survey,
    progress: Progress,
    *,
    share: tuple[int, int] = (1, 1),
    processes: int | None = None,
    start_at: float | None = None,
    gateway: str | None = None,
    before_run: Callable[[Scenario, int], None] | None = None,
    emptied: bool = False,
) -> Result:
    """`before_run` may reset the fleet for each run, and `emptied` says whether that empties the caches."""
    if fleet.summary["signed_urls"] and target.admin_token is None:
        raise InputError("this fleet admits only signed URLs, so a load needs BOXFLEET_ADMIN_TOKEN")
    if fleet.zones and target.admin_token is None:
        raise InputError("this fleet has zones, so a load needs BOXFLEET_ADMIN_TOKEN to put viewers in them")
    if not (titles := real_titles(fleet.catalogue)):
        raise InputError(f"the catalogue of the fleet at {target.tracker} is empty")
    if gateway is not None:
        asyncio.run(check_gateway(gateway, target, fleet.catalogue))
    asked, slot_rate = scenario, fleet.summary["slot_rate"]
    scenario = _as_found(scenario, fleet, titles)
    sources = read_sources(scenario, with_media=False)
    homes = [name for names in _by_kind(fleet).values() for name in names]  # in the scenario's order
    runs: list[Played] = []
    began_at, conditions = 0.0, Conditions(fleet.summary)

    def report(done: float, text: str) -> None:
        nonlocal began_at
        began_at = began_at or time.time()
        progress((len(runs) + done) / scenario.runs, text)

    for number in range(scenario.runs):
        staged = stage(prepare(scenario, number, titles, sources=sources), synthetic=False)
        if number == 0:
            first = staged
        requests = staged.requests(slice(share[0] - 1, None, share[1]), slot_rate, homes)
        job = staged.load_job(target, [title.path for title in titles], requests)
        job = job._replace(counted_share=1 / share[1], gateway=gateway)
        with Children("error") as children:
            players = Players(children, [Machine(children)], processes_for(staged, share[1], processes))
            if before_run is not None:
                before_run(scenario, number)
            before = asyncio.run(summary_of(target)) or conditions.last
            runs.append(players.play(job, report, lambda: asyncio.run(settle(target)), start_at=start_at))
        after = asyncio.run(summary_of(target))
        conditions.add_run(before, after, runs[-1].elapsed_s, len(staged.prepared.workload))
    notes = [*conditions.notes(emptied=emptied), *fleet_zone_notes(asked, fleet)]
    if gateway is not None and scenario.viewer_classes:
        notes.append(f"Classes reach the policies only if the gateway has --class-header {CLASS_HEADER}.")
    if start_at and (late_s := began_at - start_at) > _TOLERATED_LATE_START_S:
        notes.append(f"Share {share[0]}/{share[1]} began {show_seconds(late_s)} after --start-at.")
    if scenario.retention != asked.retention:
        seconds = scenario.retention[-1][0] * scenario.duration_s
        notes.append(f"Viewers leave within {show_seconds(seconds)}, before the titles end (--duration).")
    top_rate = first.prepared.ladders.top_rates.max() * first.speedup
    if not conditions.last["chunked"] and top_rate > slot_rate * 1.001:
        notes.append(
            f"Viewers leave after {show_seconds(first.durations[0])}, before the longer titles end, "
            "while a fill is of a whole title: origin load comes out high. Raise --duration."
        )
    result = live_result(first, runs, notes, **conditions.facts())
    assert result.live is not None
    result.live["shares"] = [list(share)]
    result.live["tallies"] = msgspec.to_builtins([run.tally for run in runs], str_keys=True)
    return result
