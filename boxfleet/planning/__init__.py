"""What theory says of a scenario, and the fleet that its demand needs for a target offload."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from boxfleet.planning.bounds import bounds_of, placement_report
from boxfleet.planning.resize import Knob
from boxfleet.planning.search import Answer, answer
from boxfleet.policies import check_policies
from boxfleet.prepare import prepare
from boxfleet.scenario import Scenario, values
from boxfleet.scenario.fleet import box_specs
from boxfleet.scenario.settings import DEFAULT_LENGTH, DEFAULT_LOAD
from boxfleet.scenario.sources import read_sources
from boxfleet.theory.floors import is_steady, offered_streams
from boxfleet_wire.errors import InputError

SCHEMA = 1
QUESTIONS = ("boxes", "storage")

# A placement that learns has to see the catalogue many times over before it shows what it can do.
_REQUESTS_A_TITLE = 50
_FEWEST_REQUESTS = 30_000
_MOST_REQUESTS = 400_000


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
    boxes: Answer | None
    storage: Answer | None
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        return asdict(self) | {"scenario": self.scenario.to_dict()}


def plan(
    scenario: Scenario | None = None,
    /,
    *,
    offload: float | str | None = None,
    vary: str | None = None,
    simulate: bool = True,
    progress: Callable[[float], None] | None = None,
    **settings: Any,
) -> Plan:
    """Bounds for a scenario and, given a target `offload` (1 - origin load), the fleet that reaches it.

    The demand stays as the scenario has it while either "boxes" or "storage" varies; by default each in
    turn. With `simulate=False` the answer comes from the bounds alone. `progress` gets the share done.
    """
    scenario = scenario.replace(**settings) if scenario else Scenario.from_dict(settings)
    target, questions = _questions(scenario, offload, vary)
    check_policies(scenario)
    sources = read_sources(scenario)
    first = prepare(_briefly(scenario), sources=sources)
    notes = list(first.notes)

    runs = []
    if questions and simulate:
        if is_steady(scenario) and scenario.length is None:
            scenario = scenario.replace(length=_length(len(first.names), offered_streams(first)))
            notes.append(f"Each simulation lasts {scenario.length:g} title durations (--length).")
        runs = [prepare(scenario, run, sources=sources) for run in range(scenario.runs)]

    answers = {}
    for position, question in enumerate(questions):

        def report(done: float, position: int = position) -> None:
            if progress:
                progress((position + done) / len(questions))

        answers[question] = answer(Knob(question, first), target or 0, runs, report)

    offered = offered_streams(first)
    return Plan(
        scenario=scenario,
        titles=len(first.names),
        offered_streams=offered,
        load=offered / sum(box.slots for box in first.boxes),
        bounds=bounds_of(first),
        placement=placement_report(first),
        target_offload=target,
        boxes=answers.get("boxes"),
        storage=answers.get("storage"),
        notes=notes,
    )


def _questions(scenario: Scenario, offload: Any, vary: str | None) -> tuple[float | None, tuple[str, ...]]:
    if vary is not None and vary not in QUESTIONS:
        raise InputError(f"--vary: {vary!r} is not known; {values.suggestion(str(vary), QUESTIONS)}")
    if offload is None:
        if vary:
            raise InputError("--vary needs a target; add one, such as --offload 0.9")
        return None, ()
    try:
        target = values.number(0, 1, above=True, below=True)(offload)
    except InputError as error:
        raise InputError(f"--offload: {error}; give a share such as 0.9 or 90%") from None
    if scenario.faults or scenario.churn:
        raise InputError(
            "faults and churn strike the boxes of one fleet, and --offload tries many; "
            "plan without them, then simulate the answer with them"
        )
    return target, (vary,) if vary else QUESTIONS


def _briefly(scenario: Scenario) -> Scenario:
    """The bounds for steady demand never look at the requests, so a few will do however large the fleet."""
    if not is_steady(scenario) or scenario.faults or scenario.churn:
        return scenario
    streams = (scenario.load or DEFAULT_LOAD) * sum(box.slots for box in box_specs(scenario))
    return scenario.replace(length=min(1000 / streams, 1e6), warmup=0)


def _length(titles: int, streams: float) -> int:
    requests = min(max(_REQUESTS_A_TITLE * titles, _FEWEST_REQUESTS), _MOST_REQUESTS)
    return round(min(max(DEFAULT_LENGTH, requests / streams), 1e6))
