"""boxfleet compare"""

import os
import re
import sys
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from boxfleet import summary
from boxfleet.cli.flags import JsonFlag, with_settings
from boxfleet.scenario import values
from boxfleet.scenario.file import read_settings
from boxfleet.scenario.rules import flag
from boxfleet.scenario.settings import DEFAULTS, READING
from boxfleet_wire.errors import BoxfleetError, InputError


class _Given(NamedTuple):
    file: dict[str, Any]
    flags: dict[str, Any]


def _split(name: str, text: str) -> list[str | None]:
    if name == "delimiter" or (name in ("trace", "popularity", "media") and os.path.exists(text)):
        return [text]
    if re.search(r"(?:^|,)[1-9]\d{0,2},0\d\d(?:,|$)", text):
        raise InputError(f"{flag(name)} {text}: here a comma parts a list's values, so write 1000 for 1,000")
    may_be_unset = DEFAULTS.get(name, ...) is None and name not in READING
    items = [item.strip() for item in text.split(",")]
    return [None if may_be_unset and item.lower() == "none" else item for item in items if item]


def _lists(path: Path | None, flags: dict[str, Any]) -> _Given:
    lists = {
        name: {key: _split(name, listed) for key, listed in values.options(text).items()}
        if name.endswith("_options")
        else _split(name, text)
        for name, text in flags.items()
    }
    return _Given(read_settings(path) if path else {}, lists)


@with_settings(_lists)
def compare(
    given: _Given,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the report goes. An interrupted grid resumes from it.")
    ],
    live: Annotated[bool, typer.Option("--live", help="Run each cell over sockets, one at a time.")] = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a grid of settings and write a report. Any flag takes a comma list:

    boxfleet compare --placement lru,adaptive --load 0.6,0.8,1 --runs 5 --out report
    """
    from boxfleet.comparison.grid import build_grid
    from boxfleet.comparison.report import notes_of
    from boxfleet.comparison.runner import run_grid

    grid = build_grid(given.file, given.flags)
    try:
        with summary.progress("Comparing", 1.0) as update:
            comparison = run_grid(grid, out, live, workers, scheduler, update)
    except KeyboardInterrupt:
        print(f"Finished runs are kept in {out}; the same command resumes.", file=sys.stderr)
        raise

    remarks = [f"Note: {summary.printable(note)}" for note in (*notes_of(comparison), *comparison.left_out)]
    if all(result.ci95 is None for result in comparison.results):
        remarks.append("Note: --runs 5 would give confidence intervals.")
    if comparison.resumed:
        remarks.append(f"Resumed: {comparison.resumed:,} finished runs were taken from {out}.")
    remarks.append(f"Report: {out / 'report.html'} (beside it results.csv, titles.csv and results.json)")
    if as_json:
        summary.print_json(comparison.to_dict())
    else:
        print(comparison, end="\n\n")
    print("\n".join(remarks), file=sys.stderr if as_json else sys.stdout)
    if harmed := sum(result.failed + result.corrupt for result in comparison.results):
        raise BoxfleetError(f"{harmed:,} viewers got missing or wrong bytes")
