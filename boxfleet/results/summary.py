"""Results and progress on the terminal."""

import contextlib
import json
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Protocol

from boxfleet.results.figures import GAP, QUALITY, Row, class_loss, percent, ratio, show_count
from boxfleet.results.live_rows import live_rows
from boxfleet.results.zones import zone_label
from boxfleet.units import show_bytes, show_rate, show_seconds

if TYPE_CHECKING:
    from rich.console import Console

    from boxfleet.results.result import Result

_PLAIN_PROGRESS_EVERY_S = 5.0
_CAUSES = {
    "no_copy": "no box had it",
    "holders_full": "its holders were full",
    "declined": "the admission policy declined",
    "policy_error": "a policy failed",
    "tracker_down": "the tracker was down",
    "timed_out": "no room came in time",
    "queue_full": "the queue was full",
    "left": "the viewer left while waiting",
}


class Update(Protocol):
    def __call__(self, done: float, text: str = "") -> None: ...


def console(*, stderr: bool = False) -> "Console":
    """Prints text as it is, since titles and paths may look like markup."""
    from rich.console import Console

    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=None if terminal else 110)


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2, allow_nan=False), flush=True)


def print_rows(heading: str, rows: Iterable[Row], notes: Iterable[str] = ()) -> None:
    """A heading, aligned rows and notes."""
    from rich.table import Table

    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(justify="right", style="bold", no_wrap=True)
    table.add_column(style="dim", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    out = console()
    with out.capture() as capture:
        out.print(printable(heading), style="bold", end="\n\n")
        out.print(table)
        for position, note in enumerate(notes):
            out.print("\n" * (position == 0) + f"Note: {printable(note)}")
    print("\n".join(line.rstrip() for line in capture.get().splitlines()), flush=True)


def printable(text: str) -> str:
    """Text from a user's file without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def emit(result: "Result", as_json: bool) -> None:
    """Prints a result on standard output."""
    if as_json:
        print_json(result.to_dict())
        return
    scenario = result.scenario
    storage = f"{scenario.storage} titles" if isinstance(scenario.storage, int) else scenario.storage
    upload = show_rate(scenario.uplink) if scenario.uplink else f"{scenario.slots} slots"
    kind = f"in {len(scenario.box_groups)} groups" if scenario.box_groups else f"({upload}, {storage})"
    heading = (
        f"{'Live' if result.live else 'Simulated'}: {scenario.boxes:,} boxes {kind}, "
        f"{result.titles:,} titles, {scenario.placement} placement{_options(scenario.placement_options)}, "
        f"{scenario.admission_in_use} admission"
        + _options(scenario.admission_options)
        + (f", {scenario.runs} runs" if scenario.runs > 1 else "")
    )
    rows = [*_headline(result), GAP, *_quality(result), GAP, *_requests(result), GAP, *_bytes(result)]
    if result.by_zone:
        rows = [*_cost(result), *rows, GAP, ("By zone", "", "cost"), *_zones(result)]
    if result.by_class:
        rows += [GAP, ("By class", "", "loss"), *_classes(result)]
    if result.counters:
        rows += [GAP, ("Policy counters", "", "")]
        rows += [(f"  {name}", show_count(count), "") for name, count in result.counters.items()]
    for name, entries in (("By rendition", result.by_rendition), ("By position", result.by_position)):
        if len(entries) > 1:
            rows += [GAP, (name, "", "origin load"), *_breakdown(entries, result.bytes["viewers"])]
    if result.live:
        rows += live_rows(result, result.live)
    print_rows(heading, rows, result.notes)


def _options(options: dict[str, Any]) -> str:
    return f" ({', '.join(f'{key}={value}' for key, value in options.items())})" if options else ""


def _cost(result: "Result") -> Iterator[Row]:
    cost, crossing = (
        ratio(result, name) if result.bytes["viewers"] else "-" for name in ("cost", "crossing")
    )
    yield "Cost", cost, f"origin load plus {result.scenario.crossing_cost:g} times the crossing"
    if result.cost_floor is not None:
        yield "Its floor", percent(result.cost_floor), "no policy can have a lower cost in the long run"
    yield "Crossing", crossing, "bytes that boxes sent into another zone, over bytes watched"


def _zones(result: "Result") -> Iterator[Row]:
    for name, entry in result.by_zone.items():
        if entry["watched_bytes"]:
            share = percent(entry["watched_bytes"] / result.bytes["viewers"])
            parts = f"origin load {percent(entry['origin_load'])}, crossing {percent(entry['crossing'])}"
            meaning = f"on {share} of the bytes watched: {parts}"
        else:
            taken = show_bytes(entry["origin_bytes"] + entry["crossing_bytes"])
            meaning = f"nothing was watched here, and its boxes took in {taken}"
        yield f"  {zone_label(name)}", percent(entry["cost"]), meaning


def _headline(result: "Result") -> Iterator[Row]:
    load = ratio(result, "origin_load") if result.bytes["viewers"] else "-"
    yield "Origin load", load, "bytes the origin sent, for viewers and fills, over bytes watched"
    if result.origin_floor is not None:
        yield (
            "Its floor",
            percent(result.origin_floor),
            "no policy can have a lower origin load in the long run",
        )
    if result.origin_rate:
        meaning = f"the 95th percentile of its rate, in steps of {show_seconds(result.origin_rate['step_s'])}"
        yield "Origin's peak", ratio(result, "origin_p95_bit_s"), meaning
    loss = ratio(result, "loss") if result.requests else "-"
    yield "Loss", loss, "requests that needed the origin: pulled, rejected or interrupted"
    if result.floor is not None:
        yield "Floor", percent(result.floor), "the least loss possible here in the long run"
    if result.scenario.has_uplinks:
        yield "Uplink use", percent(result.slot_use), "of the fleet's uplink went to viewers, on average"
    else:
        yield "Slot use", percent(result.slot_use), "of the fleet's upload slots were busy, on average"


def _quality(result: "Result") -> Iterator[Row]:
    for measure, (name, meaning, _) in QUALITY.items():
        yield name, ratio(result, measure), meaning


def _breakdown(entries: list[dict[str, Any]], watched: int) -> Iterator[Row]:
    from boxfleet.results.breakdown import entry_name

    for entry in entries:
        share = percent(entry["watched_bytes"] / max(watched, 1))
        yield f"  {entry_name(entry)}", percent(entry["origin_load"]), f"on {share} of the bytes watched"


def _requests(result: "Result") -> Iterator[Row]:
    causes = ", ".join(
        f"{count:,} because {_CAUSES.get(cause, cause)}"
        for cause, count in result.rejections.items()
        if count
    )
    if result.viewings in (None, 0, result.requests):
        yield "Requests", f"{result.requests:,}", "after the warm-up"
    else:
        yield "Viewings", f"{result.viewings:,}", "after the warm-up"
        yield "Requests", f"{result.requests:,}", "one for each chunk that a viewing reaches"
    if result.scenario.mode == "p2p":
        yield "  local", f"{result.local:,}", "from the viewer's own box"
    yield "  served", f"{result.served:,}", "by a box that had a copy"
    yield "  pulled", f"{result.pulled:,}", "through a box that fetched a copy and kept it"
    yield "  rejected", f"{result.rejected:,}", "sent to the origin" + (f": {causes}" if causes else "")
    if result.waits:
        yield "Waited", f"{result.waits['requests']:,}", _waits(result.waits)
    yield "Interrupted", f"{result.interrupted:,}", "began on a box and ended at the origin"
    yield "Moves", f"{result.moves:,}", "running streams handed to another box"


def _waits(waits: dict[str, Any]) -> str:
    return f"for {show_seconds(waits['mean_s'])} on average; 99% within {show_seconds(waits['p99_s'])}"


def _classes(result: "Result") -> Iterator[Row]:
    for name, entry in result.by_class.items():
        meaning = f"of {entry['requests']:,} requests"
        if waits := entry["waits"]:
            meaning += f"; {percent(waits['share'])} waited, {_waits(waits)}"
        yield f"  {name}", class_loss(entry), meaning


def _bytes(result: "Result") -> Iterator[Row]:
    sent = {name: show_bytes(count) for name, count in result.bytes.items()}
    yield "Watched", sent["viewers"], ""
    yield "Origin to viewers", sent["origin_streams"], ""
    preload = f"and {sent['preload']} before the start" if result.bytes["preload"] else ""
    yield "Origin to boxes", sent["origin_fills"], preload
    if result.bytes["box_fills"]:
        yield "Box to box", sent["box_fills"], "copies made with idle uplink"
    if result.by_zone:
        yield "Between zones", sent["crossing"], "from boxes, to viewers and to other boxes"


@contextlib.contextmanager
def progress(description: str, total: float) -> Iterator[Update]:
    """A bar on standard error or, without a terminal, a line every few seconds.

    Whatever a user's policy prints meanwhile goes to standard error too, and so stays out of the result.
    """
    if not sys.stderr.isatty():
        due = time.monotonic() + _PLAIN_PROGRESS_EVERY_S

        def write_line(done: float, text: str = "") -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _PLAIN_PROGRESS_EVERY_S
                share = min(done / total, 1) if total else 1
                print(f"{description}: {share:.0%} {text}".rstrip(), file=sys.stderr, flush=True)

        with contextlib.redirect_stdout(sys.stderr):
            yield write_line
        return

    from rich import progress as bars

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=20),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("{task.fields[text]}", markup=False),
    )
    out = console(stderr=True)
    with bars.Progress(
        *columns, console=out, transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bar:
        task = bar.add_task(description, total=total, text="")
        with contextlib.redirect_stdout(sys.stderr):
            yield lambda done, text="": bar.update(task, completed=done, text=text)
