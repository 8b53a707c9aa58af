"""boxfleet up"""

import json
import signal
import sys
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Final
from urllib.parse import quote

import typer

from boxfleet.cli import options
from boxfleet.cli.flags import with_scenario
from boxfleet.cli.options import option
from boxfleet.cli.roles import POLICY_FLAGS
from boxfleet.cli.zones_file import with_zones
from boxfleet.live.children import Child, Children
from boxfleet.live.fleet import LaunchedFleet, share_out
from boxfleet.live.jobs import HOST, OriginJob, OriginStatus, TrackerJob
from boxfleet.live.testbed import on_loopback
from boxfleet.policies.loading import check_policies
from boxfleet.results import summary
from boxfleet.scenario import Scenario
from boxfleet.scenario.boxes import box_specs
from boxfleet.scenario.settings import DEFAULTS
from boxfleet.units import parse_rate, show_rate
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.listener import bind
from origin_server.demo import make_demo
from origin_server.scan import scan
from origin_server.upstream.settings import UpstreamSettings

_FLEET_FLAGS: Final = (
    *POLICY_FLAGS,
    "boxes",
    "slots",
    "uplink",
    "storage",
    "titles",
    "title_size",
    "duration",
)
_SYNTHETIC_BYTES: Final = 256 << 10


@with_scenario(only=_FLEET_FLAGS, file=False)
def up(
    scenario: Scenario,
    source: Annotated[
        str | None,
        typer.Argument(metavar="MEDIA", help="A folder, or an http(s):// or s3:// URL. Without it, a demo."),
    ] = None,
    port: options.Port = 8080,
    slot_rate: options.SlotRate = None,
    state_dir: Annotated[
        Path | None, option("--state-dir", "Keep the boxes' caches here between starts.", "DIR")
    ] = None,
    trusted_proxy: options.TrustedProxies = None,
    class_header: options.ClassHeader = None,
    cors_origin: options.CorsOrigins = None,
    zones: options.ZonesFile = None,
    crossing_cost: options.CrossingCost = None,
    allow_experiments: options.AllowExperiments = False,
    policy_dir: options.PolicyDir = None,
    upstream_header_file: options.UpstreamHeaderFile = None,
    endpoint_url: options.S3Endpoint = None,
    allow_host: options.AllowedHosts = None,
    recheck: options.Recheck = options.RECHECK,
    tls_ca: options.TlsCa = None,
    log_level: options.LogLevel = "warning",
    as_json: Annotated[
        bool, typer.Option("--json", help="One line of JSON when the fleet is ready.")
    ] = False,
) -> None:
    """Start a local fleet, and keep it up until Ctrl-C."""
    scenario = with_zones(scenario, zones, crossing_cost)
    with redirect_stdout(sys.stderr):
        check_policies(scenario)
    boxes = box_specs(scenario)
    groups = share_out(boxes, scenario.segments, ())
    settings: dict[str, Any] = {"port": port, "slot_rate": parse_rate(slot_rate) if slot_rate else None}
    settings |= options.viewer_settings(trusted_proxy, class_header, cors_origin)
    settings |= options.experiment_settings(allow_experiments, policy_dir)
    media, upstream = None, None
    if source is not None and "://" in source:
        given = upstream_header_file, endpoint_url, allow_host, recheck, None, tls_ca
        upstream = options.upstream_settings(source, *given)
    elif source is not None:
        media = Path(source)
    if media is not None and not scan(media):
        print(f"{media} holds no titles yet; files are picked up as they are added.", file=sys.stderr)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), bind(HOST, port) as listening, Children(log_level) as children:
        with summary.progress("Starting", 3) as update:
            folder = state_dir or children.scratch
            fleet = LaunchedFleet(
                on_loopback(children, len(boxes), folder), groups, boxes, listening.fileno()
            )
            if upstream is None:
                origin_job = _origin_job(scenario, media, children.scratch)
            else:
                origin_job = OriginJob(upstream=replace(upstream, state_dir=folder / "origin"))
            origin = fleet.open_origin(origin_job, partial(update, 1, "the origin"))
            if scenario.uplink and scenario.uplink < origin.least_rate:
                raise InputError(
                    f"--uplink {show_rate(scenario.uplink)} is below the lowest bit rate of any title, "
                    f"{show_rate(origin.least_rate)}, so no box could serve anybody"
                )
            job = TrackerJob(scenario, scenario.seed, None, False, settings)
            fleet.open_tracker(job, partial(update, 2, f"{len(boxes):,} boxes"))
        print(_as_json(fleet) if as_json else _in_words(fleet, origin, len(boxes), upstream), flush=True)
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
    sizes = [scenario.title_size or _SYNTHETIC_BYTES] * scenario.titles
    durations = [scenario.duration_s] * scenario.titles
    return OriginJob(media, sizes, durations, scenario.seed, scenario.segments)


def _as_json(fleet: LaunchedFleet) -> str:
    boxes = list(dict.fromkeys(child.pid for child in fleet.boxes.values()))
    pids = {"tracker": fleet.tracker.pid, "origin": fleet.origin.pid, "boxes": boxes}
    return json.dumps(
        {
            "tracker": fleet.tracker_url,
            "origin": fleet.origin_url,
            "admin_token": fleet.admin_token,
            "pids": pids,
        }
    )


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _in_words(
    fleet: LaunchedFleet, origin: OriginStatus, boxes: int, upstream: UpstreamSettings | None
) -> str:
    example = quote(origin.example or "PATH")
    served = upstream.url if upstream else _counted(len(origin.titles), "title", "titles")
    return (
        f"{_counted(boxes, 'box is', 'boxes are')} serving {served}. Ctrl-C stops them.\n\n"
        f"  Dashboard    {fleet.tracker_url}/\n"
        f"  Watch        {fleet.tracker_url}/watch/{example}\n"
        f"  Admin token  {fleet.admin_token}\n"
    )


def _carry_on(fleet: LaunchedFleet, child: Child) -> None:
    """A fleet goes on without a box, but not without its tracker or origin."""
    vital = child in (fleet.tracker, fleet.origin)
    print(f"boxfleet: {child.name} has stopped" + "; starting it again" * vital, file=sys.stderr)
    if child is fleet.tracker:
        fleet.strike("kill-tracker")
        fleet.strike("start-tracker")
    elif child is fleet.origin:
        fleet.revive_origin()
