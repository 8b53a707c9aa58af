"""What crossed between zones, and what that and the origin's bytes cost, for the fleet and for each zone."""

from collections.abc import Sequence
from typing import Any, Final

from boxfleet.results.admissions import sum_of
from boxfleet.results.quality import mean_of
from boxfleet.scenario import Scenario
from client.load.tally import Tally, ZoneTraffic

COSTS: Final = ("origin_load", "crossing", "cost")


def costs_of(run: Tally, crossing_cost: float) -> dict[str, float | None]:
    origin_bytes = run.origin_stream_bytes + run.origin_fill_bytes
    return _costs(ZoneTraffic(run.viewer_bytes, origin_bytes, run.crossing_bytes), crossing_cost)


def _costs(traffic: ZoneTraffic, crossing_cost: float) -> dict[str, float | None]:
    """Each is None if nothing was watched."""
    if not traffic.viewer_bytes:
        return dict.fromkeys(COSTS)
    origin_load = traffic.origin_bytes / traffic.viewer_bytes
    crossing = traffic.crossing_bytes / traffic.viewer_bytes
    return {"origin_load": origin_load, "crossing": crossing, "cost": origin_load + crossing_cost * crossing}


def by_zone(scenario: Scenario, runs: Sequence[Tally]) -> dict[str, dict[str, Any]]:
    """An entry for every zone and, under the empty name, one for whatever was in none."""
    totals = sum_of(Tally(by_zone=run.by_zone) for run in runs)
    seen = sorted(
        (name for name, traffic in totals.by_zone.items() if traffic != ZoneTraffic()), reverse=True
    )
    entries = {}
    for name in dict.fromkeys([*(zone.name for zone in scenario.zones), *seen]):
        total = totals.of_zone(name)
        by_run = [_costs(run.by_zone.get(name, ZoneTraffic()), scenario.crossing_cost) for run in runs]
        entries[name] = {
            "watched_bytes": total.viewer_bytes,
            "origin_bytes": total.origin_bytes,
            "crossing_bytes": total.crossing_bytes,
            **{measure: mean_of(by_run, measure) for measure in COSTS},
        }
    return entries if any(entries) else {}


def zone_label(name: str) -> str:
    """No zone can be called this, since a name has no brackets."""
    return name or "(no zone)"
