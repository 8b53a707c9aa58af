"""What moving a stream costs across a long and lossy path."""

import boxfleet
from benchmarks.roles import print_table
from boxfleet.results.figures import ratio

SCENARIO = boxfleet.Scenario(
    boxes=12, slots=4, storage=5, titles=60, title_size="1MB", duration="8s", load=0.9, length=13, warmup=0.25
)
# The rate is ample, so that only the delay and the loss show.
LINE = {"count": 12, "real_uplink": "20Mbit", "delay": "20ms", "packet_loss": "1%"}


def _spread(delays: dict[str, float | None]) -> str:
    return ", ".join(f"{1000 * (delays[key] or 0):.0f} ms" for key in ("median", "p99"))


def measure(seed: int) -> None:
    live = boxfleet.run(SCENARIO, seed=seed, box_groups=[LINE], emulate=True)
    both = live, boxfleet.simulate(SCENARIO, seed=seed)
    rows = [(name, *(f"{getattr(each, name):,}" for each in both)) for name in ("requests", "moves")]
    rows += [(name, *(ratio(each, name) for each in both)) for name in ("origin_load", *live.quality)]
    only_live = {
        "first bytes (median, p99)": _spread(live.live["start_delay_s"]),
        "hand-over gap (median, p99)": _spread(live.live["handover_gap_s"]),
        "stalls, and those after a move": f"{live.live['stalls']}, {live.live['stalls_after_moves']}",
        "failed, corrupt": f"{live.failed}, {live.corrupt}",
        f"the line, by {live.live['impaired_by']}": live.live["lines"][0]["measured"],
    }
    print_table(("", "emulated", "simulated without delay"), rows + [(*row, "") for row in only_live.items()])
    print(*live.notes, sep="\n")
