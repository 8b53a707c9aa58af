"""boxfleet up"""

import json
import signal
import sys
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Final
from urllib.parse import quote

import typer

from boxfleet import summary
from boxfleet.cli import options
from boxfleet.cli.flags import with_scenario
from boxfleet.cli.options import Level, option
from boxfleet.cli.roles import POLICY_FLAGS
from boxfleet.live.children import Child, Children
from boxfleet.live.fleet import LocalFleet, share_out
from boxfleet.live.jobs import HOST, OriginFigures, OriginJob, TrackerJob
from boxfleet.origin.demo import make_demo
from boxfleet.origin.scan import scan
from boxfleet.policies import check_policies
from boxfleet.scenario import Scenario
from boxfleet.scenario.fleet import box_specs
from boxfleet.scenario.settings import DEFAULTS
from boxfleet_wire.listener import bind
from boxfleet_wire.units import parse_rate

_FLEET_FLAGS: Final = (*POLICY_FLAGS, "boxes", "slots", "storage", "titles", "title_size", "duration")
_SYNTHETIC_BYTES: Final = 256 << 10


@with_scenario(only=_FLEET_FLAGS, file=False)
def up(
    scenario: Scenario,
    media: Annotated[
        Path | None, typer.Argument(metavar="MEDIA_DIR", help="Without it, a demo catalogue.")
    ] = None,
    port: options.Port = 8080,
    slot_rate: options.SlotRate = None,
    state_dir: Annotated[
        Path | None, option("--state-dir", "Keep the boxes' caches here between starts.", "DIR")
    ] = None,
    log_level: options.LogLevel = Level.warning,
    as_json: Annotated[
        bool, typer.Option("--json", help="One line of JSON when the fleet is ready.")
    ] = False,
) -> None:
    """Start a local fleet, and keep it up until Ctrl-C."""
    with redirect_stdout(sys.stderr):
        check_policies(scenario)
    boxes = box_specs(scenario)
    groups = share_out(boxes, scenario.segments, ())
    settings = {"port": port, "slot_rate": parse_rate(slot_rate) if slot_rate else None}
    bind(HOST, port).close()  # a taken port is better found before a large folder is hashed
    if media is not None and not scan(media):
        print(f"{media} holds no titles yet; files are picked up as they are added.", file=sys.stderr)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), Children(log_level) as children:
        with summary.progress("Starting", 3) as update:
            fleet = LocalFleet(children, groups, boxes, state_dir or children.scratch)
            origin = fleet.open_origin(
                _origin_job(scenario, media, children.scratch), partial(update, 1, "indexing")
            )
            job = TrackerJob(scenario.to_dict(), scenario.seed, None, False, settings)
            fleet.open_tracker(job, partial(update, 2, f"{len(boxes):,} boxes"))
        print(_as_json(fleet) if as_json else _in_words(fleet, origin, len(boxes)), flush=True)
        children.on_end = partial(_carry_on, fleet)
        while True:
            children.listen(60)


def _origin_job(scenario: Scenario, media: Path | None, scratch: Path) -> OriginJob:
    made_up = any(getattr(scenario, name) != DEFAULTS[name] for name in ("titles", "title_size", "duration"))
    if media is None and not made_up:
        if make_demo(scratch / "demo"):
            media = scratch / "demo"
        else:
            print("Without ffmpeg, the demo's titles are made-up bytes that do not play.", file=sys.stderr)
    sizes, durations = (
        [scenario.title_size or _SYNTHETIC_BYTES] * scenario.titles,
        [scenario.duration_s] * scenario.titles,
    )
    return OriginJob(media, sizes, durations, scenario.seed, scenario.segments)


def _as_json(fleet: LocalFleet) -> str:
    boxes = list(dict.fromkeys(child.process.pid for child in fleet.boxes.values()))
    pids = {"tracker": fleet.tracker.process.pid, "origin": fleet.origin.process.pid, "boxes": boxes}
    return json.dumps(
        {
            "tracker": fleet.tracker_url,
            "origin": fleet.origin_url,
            "admin_token": fleet.admin_token,
            "pids": pids,
        }
    )


def _in_words(fleet: LocalFleet, origin: OriginFigures, boxes: int) -> str:
    paths = sorted(
        (path for path, _ in origin.titles), key=lambda path: not path.lower().endswith((".mp4", ".webm"))
    )
    example = quote(paths[0]) if paths and paths[0].lower().endswith((".mp4", ".webm", "title-1")) else "PATH"
    return (
        f"{boxes:,} boxes are serving {len(paths):,} titles. Ctrl-C stops them.\n\n"
        f"  Dashboard    {fleet.tracker_url}/\n"
        f"  Watch        {fleet.tracker_url}/watch/{example}\n"
        f"  Admin token  {fleet.admin_token}\n"
    )


def _carry_on(fleet: LocalFleet, child: Child) -> None:
    """A fleet goes on without a box, but not without its tracker or origin."""
    vital = child in (fleet.tracker, fleet.origin)
    print(f"boxfleet: {child.name} has stopped" + "; starting it again" * vital, file=sys.stderr)
    if child is fleet.tracker:
        fleet.strike("kill-tracker")
        fleet.strike("start-tracker")
    elif child is fleet.origin:
        fleet.revive_origin()
