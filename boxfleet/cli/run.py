"""boxfleet run"""

import sys
from pathlib import Path
from typing import Annotated, Final

import typer

from boxfleet.cli import options
from boxfleet.cli.flags import JsonFlag, with_scenario
from boxfleet.results import summary
from boxfleet.results.result import Result, failure_of
from boxfleet.scenario import Scenario

_LOGS: Final = Path("boxfleet-logs")


def finish(result: Result, as_json: bool) -> None:
    summary.emit(result, as_json)
    if failure := failure_of(result):
        print(f"boxfleet: {summary.printable(failure)}", file=sys.stderr)
        raise typer.Exit(1)


@with_scenario()
def run(
    scenario: Scenario,
    as_json: JsonFlag = False,
    emulate: options.Emulate = False,
    hosts: options.HostsPath = None,
    logs: Annotated[
        Path | None,
        options.option("--logs", f"With --hosts: where their logs go. Default: {_LOGS}.", "DIR"),
    ] = None,
    processes: options.Processes = None,
) -> None:
    """Start origin, tracker, boxes and viewers as processes, play a workload over sockets, and report."""
    from boxfleet.live import run as live

    logs = logs or (hosts and _LOGS)
    with summary.progress("Running", 1.0) as update:
        result = live.run(
            scenario, progress=update, processes=processes, emulate=emulate, hosts=hosts, logs=logs
        )
    if logs:
        print(f"The hosts' logs are in {logs}.", file=sys.stderr)
    finish(result, as_json)
