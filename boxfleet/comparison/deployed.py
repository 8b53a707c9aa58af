"""Works through a grid on a fleet that is already up."""

import asyncio
import functools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

from boxfleet.comparison.grid import build_grid
from boxfleet.comparison.outcome import Comparison
from boxfleet.comparison.runner import Progress, cell_progress
from boxfleet.live import remote
from boxfleet.live.experiment import BorrowedFleet
from boxfleet.live.jobs import Target
from boxfleet.live.survey import survey
from boxfleet.policies.loading import file_digests, given_options
from boxfleet.results.folder import check_writable
from boxfleet.results.result import Result
from boxfleet.scenario import Scenario
from boxfleet.scenario.file import merge
from boxfleet.scenario.lines import refuse_lines
from boxfleet.scenario.rules import flag
from boxfleet.scenario.settings import OF_THE_FLEET, ROLES
from boxfleet_wire.errors import InputError

_WAIT_S: Final = 5.0


def compare_on_fleet(
    file: Mapping[str, Any],
    flags: Mapping[str, Any],
    target: Target,
    caches: str,
    out: Path,
    progress: Progress,
) -> Comparison:
    """A policy that is not named is the fleet's own. `caches` is "empty" or "keep"."""
    if fixed := [name for name in (*OF_THE_FLEET, "crossing_cost") if name in flags]:
        raise InputError(f"{flag(fixed[0])} cannot be set with --tracker, since the fleet has its own")
    if target.admin_token is None:
        raise InputError("--tracker needs the fleet's admin token; set BOXFLEET_ADMIN_TOKEN")
    described = Scenario(box_groups=file.get("box_groups", ()), zones=file.get("zones", ()))
    refuse_lines(described, "a fleet that is already running")
    fleet = asyncio.run(survey(target, 1, _WAIT_S))
    if fleet.summary["experiment"]:
        raise InputError("another experiment has this fleet; if it was killed, try again in a few seconds")
    own = {name: fleet.summary[name] for role in ROLES for name in (role, f"{role}_options")}
    workload = {name: value for name, value in file.items() if name not in OF_THE_FLEET}
    results = []
    with BorrowedFleet(target, len(fleet.boxes), caches) as borrowed:
        base = merge(own | {"boxes": len(fleet.boxes)}, workload)
        grid = build_grid(base, flags, borrowed.check, functools.cache(borrowed.options_of))
        for cell in grid.cells:
            remote.refuse_faults_and_lines(cell.scenario)
        check_writable(out)
        for position, (_, scenario) in enumerate(grid.cells):
            # Every cell takes the fleet as it was first found, and so gets the same requests.
            policies: dict[str, Any] = {role: getattr(scenario, role) for role in ROLES}
            policies |= {f"{role}_options": given_options(scenario, role) for role in ROLES}
            result = remote.load(
                scenario,
                target,
                fleet._replace(summary=fleet.summary | policies),
                cell_progress(progress, grid, position),
                before_run=borrowed.start,
                emptied=caches == "empty",
            )
            borrowed.renew()
            results.append(replace(result, notes=[*result.notes, *_stale_files(scenario, result)]))
    points = [cell.point for cell in grid.cells]
    comparison = Comparison(grid.axes, points, results, grid.left_out, tracker=target.tracker, caches=caches)
    comparison.save(out)
    return comparison


def _stale_files(scenario: Scenario, result: Result) -> list[str]:
    ran = (result.live or {})["fleet"]["policy_files"]
    return [
        f"The tracker ran its own copy of {getattr(scenario, role)}, which differs from the file here."
        for role, digest in file_digests(scenario).items()
        if ran.get(role) != digest
    ]
