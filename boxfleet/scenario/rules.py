"""Combinations of settings that make no sense."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from boxfleet.scenario.tables import MOST_TITLES
from boxfleet.scenario.values import defaults_of
from boxfleet_wire.errors import InputError

if TYPE_CHECKING:
    from boxfleet.scenario.settings import Scenario

PLACEMENTS = ("adaptive", "demand-driven", "proportional", "uniform", "independent", "hot-warm-cold", "lru")
ADMISSIONS = ("exact", "heuristic", "idlest", "counter", "hash-ring")


class Audience(NamedTuple):
    """The built-in policies that a setting means something to."""

    role: str
    policies: tuple[str, ...]

    def excludes(self, policy: str) -> bool:
        return policy in PLACEMENTS + ADMISSIONS and policy not in self.policies


AUDIENCES = {
    "max_moves": Audience("admission", ("exact", "heuristic")),
    "counter_boxes": Audience("admission", ("counter",)),
    "push_probability": Audience("placement", ("demand-driven",)),
    "sampler": Audience("placement", ("proportional",)),
}


def flag(name: str) -> str:
    """A setting as it is typed on the command line."""
    return "--" + name.replace("_options", "_option").replace("_", "-")


def check(scenario: "Scenario") -> None:
    for problems in (_policy_problems, _workload_problems, _fleet_problems):
        for problem in problems(scenario):
            raise InputError(problem)


def _policy_problems(scenario: "Scenario") -> Iterator[str]:
    for name, audience in AUDIENCES.items():
        policy = getattr(scenario, audience.role)
        if getattr(scenario, name) != defaults_of(type(scenario))[name] and audience.excludes(policy):
            yield (
                f"{flag(name)} has no effect on the {audience.role} {policy}; "
                f"leave it out, or use --{audience.role} {' or '.join(audience.policies)}"
            )
    if (scenario.counter_boxes or 0) > scenario.boxes:
        yield f"--counter-boxes {scenario.counter_boxes} is more than the fleet's {scenario.boxes} boxes"


def _workload_problems(scenario: "Scenario") -> Iterator[str]:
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


def _fleet_problems(scenario: "Scenario") -> Iterator[str]:
    if scenario.boxes < len(scenario.box_groups):
        yield f"--boxes {scenario.boxes} is too few for {len(scenario.box_groups)} [[box_groups]]"
    for fault in scenario.faults:
        if fault.kind == "restart-tracker" and fault.boxes != 1:
            yield "faults: restart-tracker takes no 'boxes'"
        if fault.boxes > scenario.boxes:
            yield f"faults: {fault.kind} names {fault.boxes} boxes, and the fleet has {scenario.boxes}"
