"""Two emulated towns: the crossing bytes against the link's counters, and the cost against the simulation.

python -m benchmarks.zones.towns
"""

import argparse
from typing import Final

import boxfleet
from boxfleet.units import show_bytes

LINK_TOLERANCE: Final = 0.05
COST_TOLERANCE: Final = 0.03

TWO_TOWNS: Final = boxfleet.Scenario.from_dict(
    {
        "titles": 40,
        "duration": "24s",
        "chunk": "4s",
        "segment_duration": "2s",
        "renditions": [{"rate": "0.4Mbit", "share": 0.4}, {"rate": "0.8Mbit", "share": 0.6}],
        "retention": [[0, 1], [0.05, 0.65], [1, 0.25]],
        "load": 0.8,
        "length": 7,
        "warmup": 0.4,
        "crossing_cost": 0.5,
        "zones": [{"name": "north"}, {"name": "south"}],
        "box_groups": [
            {"zone": zone, "count": 4, "uplink": "6Mbit", "storage": "7MB"} for zone in ("north", "south")
        ],
    }
)


def _verdict(gap: float, tolerance: float) -> str:
    return f"{'within' if abs(gap) <= tolerance else 'NOT within'} {tolerance:g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--length", type=float, default=TWO_TOWNS.length, help="in play times of a title")
    scenario = TWO_TOWNS.replace(**vars(parser.parse_args()))
    simulated, live = boxfleet.simulate(scenario), boxfleet.run(scenario, emulate=True)
    assert live.live is not None
    link, reported = live.live["zone_links"], round(live.crossing * live.bytes["viewers"])

    print(f"Reported as crossing: {show_bytes(reported)}. The link counted {link['packets']:,} packets:")
    for key, words in ("bytes", "with their Ethernet, IP and TCP headers"), ("payload_bytes", "without"):
        gap = reported / link[key] - 1
        print(
            f"  {show_bytes(link[key]):>9} {words}; reported is {gap:+.1%}, {_verdict(gap, LINK_TOLERANCE)}"
        )
    print(f"\n{'':10} {'cost':>6} {'origin load':>12} {'crossing':>9}")
    for name, result in ("emulated", live), ("simulated", simulated):
        print(f"{name:10} {result.cost:6.3f} {result.origin_load:12.3f} {result.crossing:9.3f}")
    gap = live.cost - simulated.cost
    print(f"The costs differ by {gap:+.3f}, {_verdict(gap, COST_TOLERANCE)}.")
    print(f"Viewers who failed: {live.failed}. The machine kept up: {live.live['on_time']}.")


if __name__ == "__main__":
    main()
