"""Combinations of settings that make no sense."""

from collections.abc import Iterator
from typing import NamedTuple

from boxfleet.scenario.settings import ADMISSIONS, DEFAULTS, PLACEMENTS, Settings
from boxfleet.scenario.tables import MOST_RENDITIONS, MOST_TITLES
from boxfleet.scenario.values import SHARES_SLACK
from boxfleet.scenario.zones import zone_problems
from boxfleet.units import show_rate
from boxfleet_wire.errors import InputError


class Scope(NamedTuple):
    """The built-in policies that a setting means something to."""

    role: str
    policies: tuple[str, ...]

    def excludes(self, policy: str) -> bool:
        return policy in PLACEMENTS + ADMISSIONS and policy not in self.policies


SCOPES = {
    "max_moves": Scope("admission", ("exact", "heuristic", "auto")),
    "counter_boxes": Scope("admission", ("counter",)),
    "push_probability": Scope("placement", ("demand-driven",)),
    "sampler": Scope("placement", ("proportional",)),
}


def flag(name: str) -> str:
    """A setting as it is typed on the command line."""
    return "--" + name.replace("_options", "_option").replace("_", "-")


def check(scenario: Settings) -> None:
    checks = _policy_problems, _workload_problems, _viewing_problems, _upload_problems, _fleet_problems
    for problems in (*checks, zone_problems):
        for problem in problems(scenario):
            raise InputError(problem)


def _policy_problems(scenario: Settings) -> Iterator[str]:
    for name, scope in SCOPES.items():
        policy = getattr(scenario, scope.role)
        if getattr(scenario, name) != DEFAULTS[name] and scope.excludes(policy):
            yield (
                f"{flag(name)} has no effect on the {scope.role} {policy}; "
                f"leave it out, or use --{scope.role} {' or '.join(scope.policies)}"
            )
    if (scenario.counter_boxes or 0) > scenario.boxes:
        yield f"--counter-boxes {scenario.counter_boxes} is more than the fleet's {scenario.boxes} boxes"


def _workload_problems(scenario: Settings) -> Iterator[str]:
    sources = {
        "--trace": scenario.trace,
        "--popularity": scenario.popularity,
        "[[classes]]": scenario.classes,
    }
    given = [name for name, value in sources.items() if value]
    if len(given) > 1:
        yield f"{given[0]} and {given[1]} both say how popular the titles are; keep one"
    if scenario.classes and scenario.media:
        yield "[[classes]] and --media both say how many titles there are; keep one"
    if scenario.titles > MOST_TITLES:
        yield f"[[classes]] make {scenario.titles:,} titles; the most is {MOST_TITLES:,}"
    if scenario.trace and scenario.drift:
        yield "--drift changes made-up requests, and those of a --trace are fixed; keep one"
    if scenario.trace and scenario.daily_cycle:
        yield "[daily_cycle] shapes made-up requests, and a --trace has its own cycle; keep one"
    if scenario.media and scenario.title_size:
        yield "--title-size is for made-up titles, and the files of --media have their own sizes; keep one"
    if scenario.title_size and scenario.title_size < scenario.segments:
        yield f"a title of {scenario.title_size} bytes cannot be cut into {scenario.segments} segments"
    if scenario.daily_cycle and not scenario.seconds(scenario.daily_cycle.period):
        yield "daily_cycle: period must be above 0"
    if any(not scenario.seconds(crowd.length) for crowd in scenario.flash_crowds):
        yield "flash_crowds: length must be above 0"


def _viewing_problems(scenario: Settings) -> Iterator[str]:
    rates = [rendition.rate for rendition in scenario.renditions]
    shares = sum(rendition.share for rendition in scenario.renditions)
    if len(rates) > MOST_RENDITIONS:
        yield f"renditions: there are {len(rates)}, and the most is {MOST_RENDITIONS}"
    if rates and abs(shares - 1) > SHARES_SLACK + 1e-9:
        yield f"renditions: the shares add up to {shares:g}, and must add up to 1"
    if twice := [rate for rate in rates if rates.count(rate) > 1]:
        yield f"renditions: the rate {show_rate(twice[0])} is given twice"
    if rates and scenario.title_size:
        yield "--title-size and [[renditions]] both say how large a title is; keep one"
    if scenario.retention and scenario.holding != "fixed":
        yield f"retention and --holding {scenario.holding} both say how long viewers stay; keep one"
    if scenario.player == "adaptive" and (scenario.mode == "p2p" or scenario.segments > 1):
        setting = "--mode p2p" if scenario.mode == "p2p" else "--segments"
        yield f"--player adaptive is an ordinary player, and those cannot watch with {setting}; keep one"
    for name in ("renditions", "retention", "switching"):
        if scenario.trace and getattr(scenario, name):
            yield f"{name} is for made-up viewings, and those of a --trace are as they happened; keep one"


def _upload_problems(scenario: Settings) -> Iterator[str]:
    if scenario.slots and scenario.uplink:
        yield "--uplink and --slots both say what a box can upload; keep one"
    for number, group in enumerate(scenario.box_groups, start=1):
        if group.slots and group.uplink:
            yield f"box_groups: entry {number} has both uplink and slots; keep one"


def _fleet_problems(scenario: Settings) -> Iterator[str]:
    if scenario.boxes < len(scenario.box_groups):
        yield f"--boxes {scenario.boxes} is too few for {len(scenario.box_groups)} [[box_groups]]"
    for fault in scenario.faults:
        if fault.kind == "restart-tracker" and fault.boxes != 1:
            yield "faults: restart-tracker takes no 'boxes'"
        if fault.kind == "slow-box" and fault.to is None:
            yield "faults: slow-box needs 'to', the share of its rate that the line keeps, like to = 0.3"
        if fault.kind != "slow-box" and fault.to is not None:
            yield f"faults: {fault.kind} takes no 'to'"
        if fault.boxes > scenario.boxes:
            yield f"faults: {fault.kind} names {fault.boxes} boxes, and the fleet has {scenario.boxes}"
