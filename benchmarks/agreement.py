"""The same scenario and seed, live and simulated: python -m benchmarks.agreement [NAME ...]"""

import sys
from pathlib import Path

import boxfleet
from benchmarks.harness import Needs, state_needs

_SMALL = {"boxes": 40, "titles": 100, "storage": 5, "slots": 4, "load": 0.8, "length": 20, "warmup": 0.25}
_TIGHT = {"boxes": 100, "titles": 1000, "storage": 10, "load": 0.9, "length": 40, "warmup": 0.5}
_POOL = {
    "boxes": 2,
    "slots": 5,
    "titles": 1,
    "storage": 1,
    "placement": "uniform",
    "title_size": "4KiB",
    "load": 1,
    "holding": "exponential",
    "duration": 0.5,
    "length": 120,
    "warmup": 0.05,
    "viewer_classes": {"premium": 0.4, "free": 0.6},
}
_EXAMPLES = Path(__file__).parents[1] / "examples"

CASES = {
    **{
        placement: boxfleet.Scenario(**_SMALL, placement=placement)
        for placement in ("uniform", "proportional", "demand-driven", "lru", "adaptive")
    },
    "adaptive-tight": boxfleet.Scenario(**_TIGHT, title_size="8KiB"),
    "trunk-reservation": boxfleet.Scenario(
        **_POOL, admission="trunk-reservation", admission_options={"reserve": 0.2}
    ),
    "queue": boxfleet.Scenario(
        **_POOL,
        admission=f"{_EXAMPLES}/policies/priority_queue.py:PriorityQueue",
        admission_options={"places": 4},
    ),
    "paper": boxfleet.load_scenario(_EXAMPLES / "paper-live.toml", {}),
}


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"no such case: {', '.join(sorted(unknown))}; there are: {', '.join(CASES)}")
    state_needs("agreement", Needs(memory_gb=4, disk_gb=2, descriptors=16_384))
    print(
        "| case | requests | loss, live | simulated | origin load, live | simulated "
        "| moves | failed, corrupt | on time |"
    )
    print("|---" * 9 + "|")
    for name in sys.argv[1:] or CASES:
        live, simulated = boxfleet.run(CASES[name]), boxfleet.simulate(CASES[name])
        assert live.live is not None
        ratios = (
            f"{ratio:.4f}" for ratio in (live.loss, simulated.loss, live.origin_load, simulated.origin_load)
        )
        outcome = (
            f"{live.moves:,} | {live.failed}, {live.corrupt} | {'yes' if live.live['on_time'] else 'no'}"
        )
        print(f"| {name} | {live.requests:,} | {' | '.join(ratios)} | {outcome} |", flush=True)
        for kind, entry in live.by_class.items():
            losses = f"{entry['loss']:.4f} | {simulated.by_class[kind]['loss']:.4f}"
            print(f"| {name}, {kind} | {entry['requests']:,} | {losses} |" + " |" * 5, flush=True)
        print(name, live.live, *live.notes, file=sys.stderr)


if __name__ == "__main__":
    main()
