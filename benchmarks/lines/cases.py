"""The trials, all on the fleet of examples/slow-lines.toml."""

from collections.abc import Callable
from pathlib import Path
from typing import Final, NamedTuple

from benchmarks.lines.trial import Seen, Trial
from boxfleet import load_scenario

SLOW: Final = load_scenario(Path(__file__).parents[2] / "examples/slow-lines.toml")
HEALTHY: Final = SLOW.replace(box_groups=[{"count": 8}])
TRUTHFUL: Final = SLOW.replace(box_groups=[{"count": 6}, {"count": 2, "uplink": "0.9Mbit"}])
# Load is a share of what is declared, so that fleet needs more of it to get the same viewers.
TRUTHFUL_LOAD: Final = SLOW.load * 8 / (6 + 2 * 0.3)
SHARE, FALLS_AT_S, RECOVERS_AT_S = 0.3, 130.0, 200.0
UPLOADS_AT_S: Final = tuple(range(120, 320, 25))


def _estimates(seen: Seen, at_s: float, share: float) -> str:
    """Of the two boxes that change, over their true rate."""
    look = next(look for look in seen.looks if look.at >= at_s)
    return ", ".join(f"{box['measured_uplink'] / (share * box['uplink']):.2f}" for box in look.boxes[-2:])


def _after_fall(seen: Seen) -> str:
    return f"estimates 20 s after the fall: {_estimates(seen, FALLS_AT_S + 20, SHARE)}"


def _after_recovery(seen: Seen) -> str:
    return f"{_after_fall(seen)}; 2 minutes after the recovery: {_estimates(seen, RECOVERS_AT_S + 120, 1)}"


def _lowest_estimate(seen: Seen) -> str:
    lowest = min(box["measured_uplink"] / box["uplink"] for look in seen.looks for box in look.boxes)
    return f"lowest estimate: {lowest:.2f}"


def _household_shares(seen: Seen) -> str:
    """Of the line, which is a little more than an upload gets alone."""
    shares = (
        f"{upload[9] / SLOW.uplink:.2f}/{sum(upload[10:]) / len(upload[10:]) / SLOW.uplink:.2f}"
        for upload in seen.uploads
    )
    return f"uploads' shares in their 10th second/after it: {' '.join(shares)}"


class Case(NamedTuple):
    trial: Trial
    remark: Callable[[Seen], str] = lambda seen: ""


_TOLD: Final = TRUTHFUL.replace(load=TRUTHFUL_LOAD)
_FALL: Final = [(FALLS_AT_S, SHARE)]
CASES: Final = {
    "healthy": Case(Trial(HEALTHY), _lowest_estimate),
    "truth": Case(Trial(_TOLD), _lowest_estimate),
    "slow": Case(Trial(SLOW)),
    "fall": Case(Trial(HEALTHY, _FALL), _after_fall),
    "auto": Case(Trial(SLOW, is_auto=True)),
    "proxy-slow": Case(Trial(HEALTHY, [(0.0, SHARE)], by_proxy=True)),
    "proxy-fall": Case(Trial(HEALTHY, _FALL, by_proxy=True), _after_fall),
    "gateway-truth": Case(Trial(_TOLD, gateway="carry")),
    "gateway-slow": Case(Trial(SLOW, gateway="carry")),
    "gateway-fall": Case(Trial(HEALTHY, _FALL, gateway="carry"), _after_fall),
    "redirect-fall": Case(Trial(HEALTHY, _FALL, gateway="redirect"), _after_fall),
    "recovery": Case(Trial(HEALTHY, [*_FALL, (RECOVERS_AT_S, 1.0)]), _after_recovery),
    "poor-viewers": Case(Trial(HEALTHY, poor_every=5), _lowest_estimate),
    "household": Case(Trial(HEALTHY, uploads_at=UPLOADS_AT_S), _household_shares),
    "adaptive": Case(Trial(HEALTHY.replace(player="adaptive")), _lowest_estimate),
    "adaptive-origin": Case(Trial(HEALTHY.replace(player="adaptive"), origin_only=True)),
}
