"""boxfleet plan"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from boxfleet.cli.flags import JsonFlag, with_scenario
from boxfleet.results import summary
from boxfleet.results.figures import GAP, Row, percent
from boxfleet.scenario import Scenario
from boxfleet.units import show_bytes

if TYPE_CHECKING:
    from boxfleet.planning import Plan
    from boxfleet.planning.search import Sizing

_FLOORS = {
    "slots": ("  slots", "lost by any policy for want of a free slot"),
    "storage": ("  storage", "asks for titles that the fleet has no room for"),
    "fixed_placement": ("  fixed placement", "lost by any placement that never changes"),
    "large_catalogue": ("  large catalogue", "stays however far fleet and catalogue grow together (Lemma 1)"),
    "limit": ("  overload", "stays however far fleet and demand grow together: (1 - 1/load)+"),
}
_ORIGIN_FLOORS = {
    "origin_storage": ("  storage", "of the bytes are of what the fleet has no room for"),
    "origin_slots": ("  streams", "of the bytes are wanted while no box can take another stream"),
    "origin_uplink": ("  uplink", "of the bytes are more than the boxes can send"),
}
_NAMED_TITLES = 5


@with_scenario()
def plan(
    scenario: Scenario,
    offload: Annotated[
        str | None,
        typer.Option(metavar="SHARE", help="Target share of bytes kept off the origin: 0.9 or 90%."),
    ] = None,
    cost: Annotated[
        str | None,
        typer.Option(metavar="SHARE", help="With zones: a target cost, in place of --offload: 0.3 or 30%."),
    ] = None,
    vary: Annotated[
        str | None, typer.Option(metavar="boxes|storage", help="Ask only this question. Default: both.")
    ] = None,
    simulate: Annotated[bool, typer.Option(help="Also answer by simulating the chosen policies.")] = True,
    as_json: JsonFlag = False,
) -> None:
    """Bounds for a scenario, and the boxes or storage that its demand needs for a target offload or cost."""
    from boxfleet import planning

    with summary.progress("Planning", 1.0) as update:
        found = planning.plan(
            scenario, offload=offload, cost=cost, vary=vary, simulate=simulate, progress=update
        )
    if as_json:
        summary.print_json(found.to_dict())
        return
    heading = (
        f"Plan: {found.offered_streams:,.1f} streams of {found.titles:,} titles, "
        f"a load of {found.load:.3g} on {scenario.boxes:,} boxes"
    )
    example = "--cost 30% or --offload 90%" if scenario.zones else "--offload 90%"
    hint = (
        [] if offload or cost else [f"Add {example} to ask how many boxes, or how much storage, that takes."]
    )
    summary.print_rows(heading, _rows(found), [*found.notes, *hint])


def _rows(found: "Plan") -> Iterator[Row]:
    if "cost" in found.bounds:
        meaning = (
            f"origin load plus {found.scenario.crossing_cost:g} times the bytes that cross between zones"
        )
        yield "Cost, at least", percent(found.bounds["cost"]), meaning
    yield "Offload, at most", percent(found.bounds["offload"]), "of the bytes watched, with this fleet"
    if by_bytes := _floors(found, _ORIGIN_FLOORS):
        yield "Origin load, at least", percent(1 - found.bounds["offload"]), "of the bytes watched"
        yield from by_bytes
    if (by_requests := _floors(found, _FLOORS)) or not by_bytes:
        yield "Loss, at least", percent(found.bounds["loss"]), "of the requests need the origin"
        yield from by_requests
    if found.placement:
        yield GAP
        yield from _placement(found.placement, found.scenario.placement)
    for measure, target in (("offload", found.target_offload), ("cost", found.target_cost)):
        if target:
            yield GAP
            yield f"Target {measure}", f"{100 * target:g}%", "for the same requests, by either:"
    if found.boxes:
        yield from _answer("Boxes", "of the same kind", found.boxes, found)
    if found.storage:
        yield from _answer("Storage", f"on each of {found.scenario.boxes:,} boxes", found.storage, found)


def _floors(found: "Plan", meanings: dict[str, tuple[str, str]]) -> list[Row]:
    return [
        (name, percent(found.bounds[key]), meaning)
        for key, (name, meaning) in meanings.items()
        if key in found.bounds
    ]


def _placement(report: dict[str, Any], name: str) -> Iterator[Row]:
    yield "This placement", "", f"{name}, as drawn for this seed, with exact repacking"
    if report["exact_loss"] is not None:
        yield "  exact loss", percent(report["exact_loss"]), "in the long run"
    yield "  limit loss", percent(report["limit_loss"]), "if slots and demand grew together (Kelly)"
    if overloaded := report["overloaded"]:
        titles = overloaded["titles"]
        names = ", ".join(titles[:_NAMED_TITLES]) + ", ..." * (len(titles) > _NAMED_TITLES)
        meaning = "want {streams:,.1f} streams, and their holders have {slots:,.0f} slots".format(
            **overloaded
        )
        yield "  overloaded titles", f"{len(titles):,}", f"{meaning}: {names}"
    else:
        yield "  overloaded titles", "0", "every set of titles has the slots for its mean demand (Hall)"


def _answer(name: str, where: str, answer: "Sizing", found: "Plan") -> Iterator[Row]:
    def show(value: int) -> str:
        if answer.unit == "bytes":
            return show_bytes(value)
        return f"{value:,}" + (" title" + "s" * (value > 1)) * (answer.unit == "titles")

    if answer.at_least is None:
        yield name, "cannot reach it", answer.unreachable or ""
        return
    yield f"{name}, at least", show(answer.at_least), f"{where}; the bounds rule out less"
    policies = f"{found.scenario.placement} and {found.scenario.admission_in_use}"
    if trial := answer.simulated:
        spread = f" ± {percent(trial.ci95)}" if trial.ci95 is not None else ""
        offload, cost = f"offload {trial.offload:.2%}", f"cost {trial.cost:.2%}"
        aim, other = (cost, offload) if found.target_cost else (offload, cost)
        meaning = f"{aim}{spread} with {policies}, at a load of {trial.load:.3g}"
        if found.scenario.zones:
            meaning += f"; {other}, crossing {trial.crossing:.2%}"
        yield f"{name}, simulated", show(trial.value), meaning
    elif answer.unreachable:
        tried = f"tried up to {show(answer.trials[-1].value)} with {policies}: " if answer.trials else ""
        yield f"{name}, simulated", "not reached", tried + answer.unreachable
