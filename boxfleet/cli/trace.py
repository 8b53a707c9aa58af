"""boxfleet trace"""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from boxfleet import summary
from boxfleet.cli.flags import JsonFlag, with_scenario
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import READING
from boxfleet_wire.units import show_bytes, show_seconds


@with_scenario(only=("duration", *READING), file=False)
def trace(
    scenario: Scenario,
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A trace or popularity table; - is standard input.")
    ],
    as_json: JsonFlag = False,
) -> None:
    """Show what a request trace or a popularity table holds, and what was skipped."""
    from boxfleet.traces import describe, read_trace

    duration_s = scenario.replace(trace=file).duration_s
    found = read_trace(file, **{name: getattr(scenario, name) for name in READING})
    facts = describe(found, duration_s)
    if as_json:
        summary.print_json(facts)
        return
    kind = "popularity table" if found.times is None else "request trace"
    play_time = f"if a viewing lasts {show_seconds(duration_s)} (--duration)" if found.holds is None else ""
    heading = f"{'Standard input' if file == '-' else file}: a {kind} ({found.format})"
    summary.print_rows(heading, _rows(facts, play_time), facts["notes"])


def _rows(facts: dict[str, Any], play_time: str) -> Iterator[summary.Row]:
    yield "Rows", f"{facts['rows']:,}", ""
    if facts["requests"] is None:
        yield "Views", f"{facts['views']:,.10g}", ""
    else:
        yield "Requests", f"{facts['requests']:,}", f"over {show_seconds(facts['span_s'])}"
    size = facts["catalogue_bytes"]
    yield "Titles", f"{facts['titles']:,}", f"{show_bytes(size)} in all" if size else ""
    if facts["zipf"] is not None:
        yield "Zipf slope", f"{facts['zipf']:.2f}", "fitted to views against rank; 0 is even"
    if facts["requests"] is not None:
        yield "Peak load", f"{facts['peak_streams']:,}", f"streams at once {play_time}"
        yield "Mean load", f"{facts['mean_streams']:,.1f}", "streams at once"
    for rank, top in enumerate(facts["top"]):
        yield (
            "" if rank else "Most viewed",
            summary.percent(top["views"] / facts["views"]),
            top["title"][:200],
        )
    yield "Skipped", f"{facts['skipped']:,}", ""
    for skip in facts["skips"]:
        lines = ", ".join(map(str, skip["lines"])) + ", ..." * (skip["rows"] > len(skip["lines"]))
        example = f"; the first has {skip['example']!r}" if skip["example"] else ""
        yield "  broken" * skip["broken"], f"{skip['rows']:,}", f"{skip['reason']}: line {lines}{example}"
