"""The same scenario and seed, live and simulated: python -m benchmarks.agreement [NAME ...]"""

import sys
from pathlib import Path

import boxfleet

_SMALL = {"boxes": 40, "titles": 100, "storage": 5, "slots": 4, "load": 0.8, "length": 20, "warmup": 0.25}
_TIGHT = {"boxes": 100, "titles": 1000, "storage": 10, "load": 0.9, "length": 40, "warmup": 0.5}

CASES = {
    **{
        placement: boxfleet.Scenario(**_SMALL, placement=placement)
        for placement in ("uniform", "proportional", "demand-driven", "lru", "adaptive")
    },
    "adaptive-tight": boxfleet.Scenario(**_TIGHT, title_size="8KiB"),
    "paper": boxfleet.load_scenario(Path(__file__).parents[1] / "examples" / "paper-live.toml", {}),
}


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"no such case: {', '.join(sorted(unknown))}; there are: {', '.join(CASES)}")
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
        print(name, live.live, *live.notes, file=sys.stderr)


if __name__ == "__main__":
    main()
