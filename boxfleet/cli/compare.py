"""boxfleet compare"""

import itertools
import os
import re
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from boxfleet.cli import options
from boxfleet.cli.flags import JsonFlag, with_scenario
from boxfleet.results import summary
from boxfleet.results.result import failure_of
from boxfleet.scenario import values
from boxfleet.scenario.file import read_settings
from boxfleet.scenario.rules import flag
from boxfleet.scenario.settings import DEFAULTS, READING
from boxfleet_wire.errors import BoxfleetError, InputError

_MAY_HOLD_COMMAS = ("delimiter", "log_format", "drop_from_path", "keep_query")

_Given = tuple[dict[str, Any], dict[str, Any]]  # the settings of the file, and those of the flags


def _split(name: str, text: str) -> list[str | None]:
    if name in _MAY_HOLD_COMMAS or (name in ("trace", "popularity", "media") and os.path.exists(text)):
        return [text]
    if re.search(r"(?:^|,)[1-9]\d{0,2},0\d\d(?:,|$)", text):
        raise InputError(f"{flag(name)} {text}: here a comma parts a list's values, so write 1000 for 1,000")
    may_be_unset = DEFAULTS.get(name, ...) is None and name not in READING
    items = [item.strip() for item in text.split(",")]
    return [None if may_be_unset and item.lower() == "none" else item for item in items if item]


def _values(name: str, given: Any) -> Any:
    if name == "viewer_classes":  # its commas separate the classes, so each repeat of the flag is one value
        return given
    if name.endswith("_options"):
        return {key: _split(name, listed) for key, listed in values.options(given).items()}
    if isinstance(given, list):  # a repeated flag's files are read as one, and each comma list is an axis
        choices = itertools.product(*(_split(name, text) for text in given))
        return [[path for path in paths if path] or None for paths in choices]
    return _split(name, given)


def _lists(path: Path | None, flags: dict[str, Any]) -> _Given:
    lists = {name: _values(name, given) for name, given in flags.items()}
    return read_settings(path) if path else {}, lists


@with_scenario(build=_lists)
def compare(
    given: _Given,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the report goes. An interrupted grid resumes from it.")
    ],
    live: Annotated[bool, typer.Option("--live", help="Run each cell over sockets, one at a time.")] = False,
    emulate: options.Emulate = False,
    hosts: options.HostsPath = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    tracker: Annotated[
        str | None, typer.Option(metavar="URL", help="Run on this fleet, started with --allow-experiments.")
    ] = None,
    caches: Annotated[
        str | None,
        typer.Option(
            metavar="empty|keep", help="With --tracker: the boxes' copies before each run. Default: empty."
        ),
    ] = None,
    admin_token_file: options.AdminTokenFile = None,
    tls_ca: options.TlsCa = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a grid of settings and write a report. Any flag takes a comma list:

    boxfleet compare --placement lru,adaptive --load 0.6,0.8,1 --runs 5 --out report
    """
    from boxfleet.comparison.grid import build_grid, show_point
    from boxfleet.comparison.report import notes_of
    from boxfleet.comparison.runner import run_grid

    if tracker is not None:
        from boxfleet.comparison.deployed import compare_on_fleet

        if live or workers or scheduler or emulate or hosts:
            raise InputError(
                "--tracker runs one cell at a time on that fleet; "
                "leave out --live, --emulate, --hosts, --workers and --scheduler"
            )
        if caches not in (None, "empty", "keep"):
            raise InputError(f"--caches must be empty or keep, not {caches!r}")
        target = options.target(tracker, admin_token_file, tls_ca)
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the fleet is given back at once
        with summary.progress("Comparing", 1.0) as update:
            comparison = compare_on_fleet(*given, target, caches or "empty", out, update)
    elif caches is not None:
        raise InputError("--caches is for --tracker; every other run starts with empty caches")
    else:
        grid = build_grid(*given)
        try:
            with summary.progress("Comparing", 1.0) as update:
                comparison = run_grid(grid, out, live, workers, scheduler, update, emulate, hosts)
        except KeyboardInterrupt:
            print(f"Finished runs are kept in {out}; the same command resumes.", file=sys.stderr)
            raise

    remarks = [f"Note: {summary.printable(note)}" for note in (*notes_of(comparison), *comparison.left_out)]
    if all(result.ci95 is None for result in comparison.results):
        remarks.append("Note: --runs 5 would give confidence intervals.")
    if comparison.resumed:
        remarks.append(f"Resumed: {comparison.resumed:,} finished runs were taken from {out}.")
    remarks.append(f"Report: {out / 'report.html'} (beside it results.csv, titles.csv and results.json)")
    if hosts:
        remarks.append(f"The hosts' logs are in {out / 'logs'}.")
    if as_json:
        summary.print_json(comparison.to_dict())
    else:
        print(comparison, end="\n\n")
    print("\n".join(remarks), file=sys.stderr if as_json else sys.stdout)
    for point, result in zip(comparison.points, comparison.results, strict=True):
        if failure := failure_of(result):
            raise BoxfleetError(summary.printable(f"with {show_point(point)}, " * bool(point) + failure))
