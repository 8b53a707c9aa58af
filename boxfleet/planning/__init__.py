"""What theory says of a scenario, and the fleet that its demand needs for a target offload or cost."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from boxfleet.planning.bounds import bounds_of, placement_report
from boxfleet.planning.resize import Dimension
from boxfleet.planning.search import Sizing, answer
from boxfleet.planning.target import PlanTarget, read_target
from boxfleet.policies.loading import check_policies
from boxfleet.scenario import Scenario, values
from boxfleet.scenario.boxes import box_specs, slots_at
from boxfleet.scenario.lines import refuse_lines
from boxfleet.scenario.settings import ADMISSIONS, DEFAULT_LENGTH, DEFAULT_LOAD, PLACEMENTS
from boxfleet.simulator import check_simulable
from boxfleet.theory.floors import is_steady, offered_streams
from boxfleet.workload.prepare import Prepared, prepare, with_true_duration
from boxfleet.workload.sources import read_sources
from boxfleet_wire.errors import InputError

SCHEMA = 1
QUESTIONS = ("boxes", "storage")

# A placement that learns has to see the catalogue many times over before it shows what it can do.
_REQUESTS_A_TITLE = 50
_FEWEST_REQUESTS = 30_000
_MOST_REQUESTS = 400_000
_WORTH_A_PROCESS = 20_000  # viewings in each trial
_HIGH_RATE = 1e6  # bytes a second; only for a first guess at how many streams an uplink carries


@dataclass(frozen=True, kw_only=True)
class Plan:
    schema: int = SCHEMA
    scenario: Scenario
    titles: int
    offered_streams: float
    load: float
    bounds: dict[str, float]
    placement: dict[str, Any] | None
    target_offload: float | None
    boxes: Sizing | None
    storage: Sizing | None
    notes: list[str]
    target_cost: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        return asdict(self) | {"scenario": self.scenario.to_dict()}


def plan(
    scenario: Scenario | None = None,
    /,
    *,
    offload: float | str | None = None,
    cost: float | str | None = None,
    vary: str | None = None,
    simulate: bool = True,
    progress: Callable[[float], None] | None = None,
    **settings: Any,
) -> Plan:
    """Bounds for a scenario and, given a target `offload` (1 - origin load), the fleet that reaches it.

    The target may be a `cost` instead, which with zones also counts the bytes that cross between them.
    The demand stays as the scenario has it while either "boxes" or "storage" varies; by default each in
    turn. With `simulate=False` the answer comes from the bounds alone. `progress` gets the share done.
    """
    scenario = scenario.replace(**settings) if scenario else Scenario.from_dict(settings)
    target = read_target(scenario, offload, cost)
    questions = _questions(target, vary)
    refuse_lines(scenario, "a plan")
    check_simulable(scenario)
    check_policies(scenario)
    sources = read_sources(scenario)
    scenario = with_true_duration(scenario, sources.media or ())
    first = prepare(_briefly(scenario), sources=sources)
    notes = list(first.notes)

    runs = []
    if questions and simulate:
        if is_steady(scenario) and scenario.length is None:
            scenario = scenario.replace(length=_length(first))
            notes.append(f"Each simulation lasts {scenario.length:g} title durations (--length).")
        runs = [prepare(scenario, run, sources=sources) for run in range(scenario.runs)]

    answers = (
        _answers([Dimension(name, first) for name in questions], target, runs, progress) if target else {}
    )
    offered = offered_streams(first)
    return Plan(
        scenario=scenario,
        titles=len(first.names),
        offered_streams=offered,
        load=offered / first.slots,
        bounds=bounds_of(first),
        placement=placement_report(first),
        target_offload=target.value if target and target.measure == "offload" else None,
        target_cost=target.value if target and target.measure == "cost" else None,
        boxes=answers.get("boxes"),
        storage=answers.get("storage"),
        notes=notes,
    )


def _answers(
    dimensions: list[Dimension],
    target: PlanTarget,
    runs: list[Prepared],
    progress: Callable[[float], None] | None,
) -> dict[str, Sizing]:
    """Long searches get a core each. A user's policy stays in this process, which may have defined it."""
    answers: dict[str, Sizing] = {}

    def report(done: float) -> None:
        if progress:
            progress((len(answers) + done) / len(dimensions))

    is_long = len(dimensions) > 1 and sum(len(run.workload) for run in runs) >= _WORTH_A_PROCESS
    if is_long and runs[0].scenario.placement in PLACEMENTS and runs[0].scenario.admission in ADMISSIONS:
        from boxfleet.simulator.parallel import map_unordered

        for position, sizing in map_unordered(partial(answer, goal=target, runs=runs), dimensions):
            answers[dimensions[position].name] = sizing
            report(0)
    else:
        for dimension in dimensions:
            answers[dimension.name] = answer(dimension, target, runs, report)
    return answers


def _questions(target: PlanTarget | None, vary: str | None) -> tuple[str, ...]:
    if vary is not None and vary not in QUESTIONS:
        raise InputError(f"--vary: {vary!r} is not known; {values.suggestion(str(vary), QUESTIONS)}")
    if target is None:
        if vary:
            raise InputError("--vary needs a target; add one, such as --offload 0.9")
        return ()
    return (vary,) if vary else QUESTIONS


def _briefly(scenario: Scenario) -> Scenario:
    """The bounds for steady demand never look at the requests, so a few will do however large the fleet."""
    if not is_steady(scenario) or scenario.faults or scenario.churn:
        return scenario
    streams = (scenario.load or DEFAULT_LOAD) * slots_at(box_specs(scenario), _HIGH_RATE)
    return scenario.replace(length=min(1000 / streams, 1e6 if scenario.slots else DEFAULT_LENGTH), warmup=0)


def _length(prepared: Prepared) -> int:
    streams = offered_streams(prepared)
    requests = min(max(_REQUESTS_A_TITLE * len(prepared.names), _FEWEST_REQUESTS), _MOST_REQUESTS)
    if prepared.ladders.is_segmented:  # each viewing is many requests
        requests //= 4
    return round(min(max(DEFAULT_LENGTH, requests / streams), 1e6))
