"""boxfleet trace"""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from boxfleet.cli.flags import JsonFlag, with_scenario
from boxfleet.results import summary
from boxfleet.results.figures import Row, percent, show_count
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import READING
from boxfleet.traces.model import Skip
from boxfleet.units import show_bytes, show_rate, show_seconds
from boxfleet_wire.errors import InputError

_POSITIONS_SHOWN = (0.05, 0.2, 0.5, 0.8, 1.0)


@with_scenario(only=("duration", *READING), file=False)
def trace(
    scenario: Scenario,
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="A trace or popularity table: files, folders, or - for standard input."
        ),
    ],
    write_scenario: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Write the skew, ladder and retention found as a scenario."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what a request trace or a popularity table holds, and what was skipped."""
    from boxfleet.traces.formats.paths import show_paths
    from boxfleet.workload.trace_report import as_scenario, describe, read_trace

    if write_scenario and write_scenario.suffix.lower() != ".toml":  # lest a log be written over
        raise InputError(f"--write-scenario {write_scenario}: give a name that ends in .toml")
    duration_s = scenario.replace(trace=files).duration_s
    found = read_trace(files, **{name: getattr(scenario, name) for name in READING})
    facts = describe(found, duration_s)
    if write_scenario:
        try:
            write_scenario.write_text(as_scenario(facts))
        except OSError as error:
            raise InputError(f"cannot write {write_scenario}: {error.strerror}") from None
    if as_json:
        summary.print_json(facts)
        return
    kind = "popularity table" if found.times is None else "request trace"
    play_time = f"if a title lasts {show_seconds(duration_s)} (--duration)" if found.holds is None else ""
    notes = [note for note in facts["notes"] if not note.startswith("Columns: ")]  # they have a row
    summary.print_rows(f"{show_paths(files)}: a {kind} ({found.format})", _rows(facts, play_time), notes)
    if write_scenario:
        print(f"\nWrote {write_scenario}. Try: boxfleet simulate {write_scenario}")


def _rows(facts: dict[str, Any], play_time: str) -> Iterator[Row]:
    yield "Rows", f"{facts['rows']:,}", ""
    if columns := facts["columns"]:
        yield "Columns", "", ", ".join(f"{role} from {name!r}" for role, name in columns.items())
    if facts["requests"] is None:
        yield "Views", show_count(facts["views"]), ""
    else:
        yield "Requests", f"{facts['requests']:,}", f"over {show_seconds(facts['span_s'])}"
    size = facts["catalogue_bytes"]
    yield "Titles", f"{facts['titles']:,}", f"{show_bytes(size)} in all" if size else ""
    if facts["zipf"] is not None:
        yield "Zipf slope", f"{facts['zipf']:.2f}", "fitted to views against rank; 0 is even"
    if facts["requests"] is not None:
        yield "Peak load", f"{facts['peak_streams']:,}", f"streams at once {play_time}"
        yield "Mean load", f"{facts['mean_streams']:,.1f}", "streams at once"
        yield from _viewing_rows(facts)
    for rank, top in enumerate(facts["top"]):
        yield (
            "" if rank else "Most viewed",
            percent(top["views"] / facts["views"]),
            top["title"][:200],
        )
    yield "Skipped", f"{facts['skipped']:,}", ""
    for skip in facts["skips"]:
        example = f"; the first has {skip['example']!r}" if skip["example"] else ""
        yield (
            "  broken" * skip["broken"],
            f"{skip['rows']:,}",
            f"{skip['reason']}: {Skip(**skip).where()}{example}",
        )


def _viewing_rows(facts: dict[str, Any]) -> Iterator[Row]:
    if facts["watched_s"]:
        size = f"; {show_bytes(facts['watched_bytes'])} in all" if facts["watched_bytes"] else ""
        mean = show_seconds(facts["watched_s"] / facts["requests"])
        yield "Mean viewing", mean, f"of a title of {show_seconds(facts['title_s'])}{size}"
    for rung, rendition in enumerate(facts["renditions"] or ()):
        yield (
            "" if rung else "Ladder",
            percent(rendition["share"]),
            show_rate(rendition["bits_s"] / 8),
        )
    if facts["audio_bits_s"]:
        yield "", "", f"and {show_rate(facts['audio_bits_s'] / 8)} of separate audio"
    for position, share in facts["retention"] or ():
        if position in _POSITIONS_SHOWN:
            label = "Retention" * (position == _POSITIONS_SHOWN[0])
            yield label, percent(share), f"watch {position:.0%} of the title"
