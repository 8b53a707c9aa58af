"""boxfleet load and boxfleet merge"""

import json
import re
from pathlib import Path
from typing import Annotated, Final

import typer

from boxfleet import summary
from boxfleet.cli import options
from boxfleet.cli.flags import JsonFlag, with_scenario
from boxfleet.cli.options import option
from boxfleet.cli.run import finish
from boxfleet.result import SCHEMA, Result, merge_results
from boxfleet.scenario import Scenario
from boxfleet.scenario.settings import READING
from boxfleet_wire.errors import InputError
from boxfleet_wire.files import write_whole
from boxfleet_wire.network import check_url, explain
from boxfleet_wire.units import parse_seconds

_WORKLOAD_FLAGS: Final = (
    *("load", "zipf", "zipf_shift", "drift", "trace", "popularity", "mode", "duration", "holding"),
    *("length", "warmup", "runs", "seed", "speedup", *READING),
)


@with_scenario(only=_WORKLOAD_FLAGS, env=True)
def load(
    scenario: Scenario,
    tracker: options.TrackerUrl,
    share: Annotated[
        str, option("--share", "Play only this share of the requests, for one host of several.", "I/N")
    ] = "1/1",
    start_at: Annotated[
        float | None,
        option("--start-at", "Start at this Unix time, so that hosts start together.", "TIME", min=0),
    ] = None,
    buffer: Annotated[
        str, option("--buffer", "A player's buffer, against which stalls are judged.", "TIME")
    ] = "2s",
    min_boxes: Annotated[
        int, option("--min-boxes", "Start only when this many boxes are up.", "N", min=1)
    ] = 1,
    wait: Annotated[
        str, option("--wait", "How long to wait for the tracker and those boxes.", "TIME")
    ] = "5s",
    out: Annotated[Path | None, option("--out", "Also write the result to this JSON file.", "FILE")] = None,
    processes: options.Processes = None,
    admin_token_file: options.AdminTokenFile = None,
    tls_ca: options.TlsCa = None,
    as_json: JsonFlag = False,
) -> None:
    """Play a workload through a running fleet. The admin token lifts the limits on one viewer's address."""
    from boxfleet.live import remote

    match = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", share)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--share must be like 2/3, the second of three hosts, not {share!r}")
    if out is not None and (out.is_dir() or not out.parent.is_dir()):
        raise InputError(f"--out must be a file in a folder that exists, not {out}")
    target = remote.Target(
        check_url(tracker, "--tracker"), options.read_secret("admin token", admin_token_file), tls_ca
    )
    with summary.progress("Loading", 1.0) as update:
        result = remote.load(
            scenario,
            target,
            update,
            share=(int(match[1]), int(match[2])),
            processes=processes,
            buffer_s=parse_seconds(buffer),
            start_at=start_at,
            least_boxes=min_boxes,
            wait_s=parse_seconds(wait),
        )
    try:
        finish(result, as_json)
    finally:
        if out is not None:
            write_whole(out, json.dumps(result.to_dict(), indent=2).encode() + b"\n")


def merge(
    files: Annotated[
        list[Path], typer.Argument(metavar="RESULT.json...", help="Results of `boxfleet load`.")
    ],
    as_json: JsonFlag = False,
) -> None:
    """Add up the results of load generators that ran at the same time."""
    finish(merge_results([_read(file) for file in files]), as_json)


def _read(file: Path) -> Result:
    try:
        document = json.loads(file.read_bytes())
        if document["schema"] != SCHEMA:
            raise InputError(f"{file} has schema {document['schema']}; this boxfleet reads schema {SCHEMA}")
        if document["live"]["tallies"]:
            return Result.from_dict(document)
    except OSError as error:
        raise InputError(f"cannot read {file}: {explain(error)}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(f"{file} is not a result of `boxfleet load --json`")
