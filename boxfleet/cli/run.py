"""boxfleet run"""

import sys

import typer

from boxfleet.cli import options
from boxfleet.cli.flags import JsonFlag, with_scenario
from boxfleet.results import summary
from boxfleet.results.result import Result, failure_of
from boxfleet.scenario import Scenario


def finish(result: Result, as_json: bool) -> None:
    summary.emit(result, as_json)
    if failure := failure_of(result):
        print(f"boxfleet: {summary.printable(failure)}", file=sys.stderr)
        raise typer.Exit(1)


@with_scenario()
def run(scenario: Scenario, as_json: JsonFlag = False, processes: options.Processes = None) -> None:
    """Start origin, tracker, boxes and viewers as processes, play a workload over sockets, and report."""
    from boxfleet.live import run as live

    with summary.progress("Running", 1.0) as update:
        result = live.run(scenario, progress=update, processes=processes)
    finish(result, as_json)
