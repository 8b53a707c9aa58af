"""The cost of a fleet in zones, beside its two rivals and its floor: python -m benchmarks.zones.costs"""

import argparse

from benchmarks.harness import Needs, state_needs
from benchmarks.origin_load import LADDER
from boxfleet import Admission, Repack, Result, Scenario, simulate
from boxfleet.scenario.boxes import box_specs
from boxfleet.simulator.parallel import map_unordered


def in_zones(*zones: tuple[float, int, str]) -> Scenario:
    """The ladder workload with 1,000 titles. A zone is its share of viewers, its boxes and their uplink."""
    named = {f"zone-{number}": zone for number, zone in enumerate(zones, start=1)}
    return LADDER.replace(
        titles=1000,
        zones=[{"name": name, "share": share} for name, (share, _, _) in named.items()],
        box_groups=[
            {"zone": name, "count": count, "uplink": rate} for name, (_, count, rate) in named.items()
        ],
    )


FLEETS = {
    "equal": (in_zones(*[(0.2, 20, "20Mbit")] * 5), (0.2, 0.5, 1.0)),
    "unequal": (in_zones((0.5, 50, "20Mbit"), (0.3, 30, "7Mbit"), (0.2, 20, "40Mbit")), (0.5,)),
}


class ZoneBlind(Admission):
    """As the default, but any holder is as good as another."""

    knows_chunks = True

    def admit(self, part: int, now: float) -> int | Repack | None:
        return self.fleet.shortest_repack(part, 3, 48)

    rescue = admit


def blind(scenario: Scenario) -> Scenario:
    return scenario.replace(crossing_cost=0, admission=f"{__spec__.name}:ZoneBlind")


def fleet_of(scenario: Scenario, place: int) -> Scenario:
    """One zone alone, with the same viewers that it has in the whole."""
    zone, group = scenario.zones[place], scenario.box_groups[place]
    assert zone.share and scenario.load and group.uplink
    demand = zone.share * scenario.load * sum(box.uplink or 0 for box in box_specs(scenario))
    load = demand / (group.count * group.uplink)
    return scenario.replace(zones=[], box_groups=[], boxes=group.count, uplink=group.uplink, load=load)


def cell(origin_load: float, crossing: float, price: float) -> str:
    return f"{origin_load + price * crossing:.3f} ({origin_load:.2f}, {crossing:.2f})"


def report(name: str, scenario: Scenario, prices: tuple[float, ...]) -> None:
    alone = [fleet_of(scenario, place) for place in range(len(scenario.zones))]
    priced = [scenario.replace(crossing_cost=price) for price in prices]
    jobs = {repr(each): each for each in (*priced, blind(scenario), *alone)}
    results: dict[str, Result] = {}
    for place, result in map_unordered(simulate, jobs.values()):
        results[list(jobs)[place]] = result
    mixed = results[repr(blind(scenario))]
    apart = sum(
        (zone.share or 0) * results[repr(each)].origin_load
        for zone, each in zip(scenario.zones, alone, strict=True)
    )
    for price, each in zip(prices, priced, strict=True):
        ours = results[repr(each)]
        cells = (
            cell(mixed.origin_load, mixed.crossing, price),
            f"{apart:.3f}",
            cell(ours.origin_load, ours.crossing, price),
        )
        print(f"| {name} | {price:g} | {' | '.join(cells)} | {ours.cost_floor:.3f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=float, default=LADDER.length, help="in title durations")
    arguments = parser.parse_args()
    state_needs("costs", Needs(memory_gb=3))
    print("Each cell is the cost, and in brackets the origin load and the crossing share.\n")
    print("| zones | price | blind | a fleet for each zone | boxfleet | floor |\n|---|---|---|---|---|---|")
    for name, (scenario, prices) in FLEETS.items():
        report(name, scenario.replace(length=arguments.length), prices)


if __name__ == "__main__":
    main()
