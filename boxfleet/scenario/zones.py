"""A scenario's zones: whether they make sense, and how its viewers and boxes are shared among them."""

import heapq
from collections.abc import Iterator, Sequence

from boxfleet.scenario.settings import Settings
from boxfleet.scenario.tables import Zone
from boxfleet.scenario.values import SHARES_SLACK, suggestion
from boxfleet_wire import limits
from boxfleet_wire.zones import NO_ZONES, ZoneTable


def zone_table(scenario: Settings) -> ZoneTable:
    if not scenario.zones:
        return NO_ZONES
    return ZoneTable({zone.name: zone.networks for zone in scenario.zones}, scenario.crossing_cost)


def viewer_shares(zones: Sequence[Zone]) -> list[float]:
    """They add up to exactly 1. If no zone gives a share, all are equal."""
    total = sum(zone.share or 0 for zone in zones)
    return [(zone.share or 0) / total if total else 1 / len(zones) for zone in zones]


def dealt_zones(zones: Sequence[Zone]) -> Iterator[str]:
    """Zones for the boxes that name none, without end. Any run of them keeps close to the viewers' shares."""
    shares = viewer_shares(zones)
    turns = sorted((0.5 / share, place, 0) for place, share in enumerate(shares) if share)
    while True:  # Sainte-Lague's method: a zone's next turn comes after (its boxes + 1/2) / its share
        _, place, boxes = turns[0]
        heapq.heapreplace(turns, ((boxes + 1.5) / shares[place], place, boxes + 1))
        yield zones[place].name


def zone_problems(scenario: Settings) -> Iterator[str]:
    zones = scenario.zones
    if len(zones) > limits.ZONES:
        yield f"zones: there are {len(zones):,}, and the most is {limits.ZONES:,}"
    yield from _repeats(zones)
    yield from _share_problems(zones)
    names = [zone.name for zone in zones]
    for number, group in enumerate(scenario.box_groups, start=1):
        if group.zone and group.zone not in names:
            advice = suggestion(group.zone, names) if names else "list it in `zones`"
            yield f"box_groups: entry {number}: there is no zone {group.zone!r}; {advice}"


def _repeats(zones: Sequence[Zone]) -> Iterator[str]:
    names: set[str] = set()
    owners: dict[str, str] = {}
    for number, zone in enumerate(zones, start=1):
        if zone.name in names:
            yield f"zones: entry {number}: the name {zone.name!r} is given twice"
        names.add(zone.name)
        for network in zone.networks:
            if (owner := owners.setdefault(network, zone.name)) != zone.name:
                yield f"zones: the network {network} is in both {owner!r} and {zone.name!r}; keep it in one"


def _share_problems(zones: Sequence[Zone]) -> Iterator[str]:
    total = sum(zone.share or 0 for zone in zones)
    if any(zone.share is not None for zone in zones) and abs(total - 1) > SHARES_SLACK + 1e-9:
        listed = ", ".join(f"{zone.name} {zone.share or 0:g}" for zone in zones)
        yield f"zones: the shares add up to {total:g}, and must add up to 1 ({listed})"
