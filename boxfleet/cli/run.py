"""boxfleet run"""

import contextlib
import sys

import typer

from boxfleet import summary
from boxfleet.cli import options
from boxfleet.cli.flags import JsonFlag, with_scenario
from boxfleet.result import Result
from boxfleet.scenario import Scenario


def finish(result: Result, as_json: bool) -> None:
    summary.emit(result, as_json)
    if result.failed or result.corrupt:
        print(f"boxfleet: {result.failed:,} viewers got missing or wrong bytes", file=sys.stderr)
        raise typer.Exit(1)


@with_scenario()
def run(scenario: Scenario, as_json: JsonFlag = False, processes: options.Processes = None) -> None:
    """Start origin, tracker, boxes and viewers as processes, play a workload over sockets, and report."""
    from boxfleet.live import run as live

    # What a user's policy prints as it loads must stay out of the result.
    with summary.progress("Running", 1.0) as update, contextlib.redirect_stdout(sys.stderr):
        result = live.run(scenario, progress=update, processes=processes)
    finish(result, as_json)
