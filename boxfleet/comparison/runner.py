"""Works through a grid."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from boxfleet.comparison.cluster import map_on_cluster
from boxfleet.comparison.grid import Grid, build_grid, show_point
from boxfleet.comparison.jobs import Inputs, Job, run_here
from boxfleet.comparison.outcome import Comparison
from boxfleet.comparison.run_cache import RunCache
from boxfleet.results.result import Result, make_result
from boxfleet.scenario import Scenario
from boxfleet.simulator import check_simulable
from boxfleet.simulator.parallel import map_unordered
from boxfleet.workload.prepare import prepare
from boxfleet_wire.errors import InputError
from client.load.tally import Tally

if TYPE_CHECKING:
    from boxfleet.live.venue import Venue

Progress = Callable[[float, str], None]


def compare(
    scenario: Scenario | None = None,
    /,
    *,
    out: str | os.PathLike[str] | None = None,
    live: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    emulate: bool = False,
    hosts: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Comparison:
    """Runs every combination of the settings that are lists: `compare(placement=["lru", "adaptive"])`.

    With `out`, the tables and the report go into that folder, and an interrupted grid resumes from it.
    `workers` is the number of local processes, one a core by default; `scheduler` is a Dask address.
    `progress` is called with the share that is done and a few words on it.
    With `live`, `emulate` and `hosts` are as for `run`.
    """
    base: Mapping[str, Any] = scenario.to_dict() if scenario else {}
    if scenario and settings.get("box_groups"):
        base = {name: value for name, value in base.items() if name != "boxes"}
    return run_grid(build_grid(base, settings), out, live, workers, scheduler, progress, emulate, hosts)


def run_grid(
    grid: Grid,
    out: str | os.PathLike[str] | None,
    live: bool,
    workers: int | None,
    scheduler: str | None,
    progress: Progress | None,
    emulate: bool = False,
    hosts: str | os.PathLike[str] | None = None,
) -> Comparison:
    if not live and (emulate or hosts is not None):
        raise InputError(f"{'--emulate' if emulate else '--hosts'} is for live runs; add --live")
    if hosts is not None and "boxes" in grid.axes:
        raise InputError("--boxes cannot be a list with --hosts, since the file says how many there are")
    if live and (scheduler or workers not in (None, 1)):
        raise InputError(
            "--live runs one cell at a time on this machine; leave out --scheduler and --workers"
        )
    if scheduler and workers:
        raise InputError("--workers counts local processes, and --scheduler uses the cluster's; keep one")
    inputs = Inputs.read(cell.scenario for cell in grid.cells)
    cache = RunCache(None if out is None else Path(out))
    report = progress or (lambda share, text: None)
    if live:
        from boxfleet.live.run import venue_of

        logs = None if out is None or hosts is None else Path(out, "logs")
        results, resumed = _run_live(grid, inputs, cache, venue_of(emulate, hosts, logs), report)
    else:
        results, resumed = _simulate(grid, inputs, cache, workers, scheduler, report)
    comparison = Comparison(grid.axes, [cell.point for cell in grid.cells], results, grid.left_out, resumed)
    if out is not None:
        comparison.save(out)
    return comparison


def _simulate(
    grid: Grid,
    inputs: Inputs,
    cache: RunCache,
    workers: int | None,
    scheduler: str | None,
    report: Progress,
) -> tuple[list[Result], int]:
    for cell in grid.cells:
        check_simulable(cell.scenario)
    runs = [
        {inputs.fingerprint(cell.scenario, run): Job(cell.scenario, run) for run in range(cell.scenario.runs)}
        for cell in grid.cells
    ]
    jobs = {key: job for own in runs for key, job in own.items()}
    tallies = {key: tally for key in jobs if (tally := cache.get(key, Tally))}
    resumed = len(tallies)
    keys = [key for key in jobs if key not in tallies]
    left = [jobs[key] for key in keys]
    if scheduler:
        finished = map_on_cluster(scheduler, inputs, left)
    else:
        finished = map_unordered(functools.partial(run_here, inputs), left, workers)

    def tell() -> None:
        report(len(tallies) / len(jobs), f"{len(tallies):,} of {len(jobs):,} runs")

    tell()
    with contextlib.closing(finished):
        for position, tally in finished:
            cache.put(keys[position], tally)
            tallies[keys[position]] = tally
            tell()
    results = [
        make_result(
            scenario, [tallies[key] for key in own], prepare(scenario, sources=inputs.sources_of(scenario))
        )
        for (_, scenario), own in zip(grid.cells, runs, strict=True)
    ]
    return results, resumed


def cell_progress(report: Progress, grid: Grid, position: int) -> Progress:
    words = f"cell {position + 1} of {len(grid.cells)}: {show_point(grid.cells[position].point)}"
    return lambda done, text: report((position + done) / len(grid.cells), f"{words}; {text}")


def _run_live(
    grid: Grid, inputs: Inputs, cache: RunCache, venue: "Venue", report: Progress
) -> tuple[list[Result], int]:
    from boxfleet.live.run import run_at

    results: list[Result] = []
    resumed = 0
    scenarios = [venue.fit(cell.scenario) for cell in grid.cells]
    for position, scenario in enumerate(scenarios):
        key = inputs.fingerprint(scenario, None) + venue.identity
        if saved := cache.get(key, dict):
            results.append(Result.from_dict(saved))
            resumed += scenario.runs
        else:
            results.append(result := run_at(venue, scenario, cell_progress(report, grid, position)))
            if not (result.failed or result.corrupt) and (result.live or {}).get("on_time", True):
                cache.put(key, result.to_dict())
    return results, resumed
